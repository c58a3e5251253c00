"""The plain charts of a classifier's or regressor's report, as SVG.

Importing Matplotlib and drawing them with it would take longer than a quick run itself.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from tst_jax.report.summary import number

BLUE, ORANGE, GREY = "#2563a8", "#e06c1f", "#8a8f98"
COLOURS = (BLUE, ORANGE, "#2e9e5b", "#c23b4f", "#8659b5", GREY)
MOST_TICKS = 40
MARGIN = 70


def shortened(text: object, longest: int = 24) -> str:
    text = str(text)
    return text if len(text) <= longest else text[: longest - 1] + "…"


def confusion(truth: np.ndarray, predicted: np.ndarray, classes: Sequence[object]) -> str:
    """The darker a cell, the larger its share of the true class."""
    size, names = len(classes), [shortened(name, 16) for name in classes]
    cell, left = float(np.clip(130 + 24 * size, 300, 760)) / size, 35 + 7 * max(map(len, names))
    side, parts = size * cell, []
    cells, counts = np.unique(np.stack([truth, predicted], axis=1), axis=0, return_counts=True)
    for (row, column), count in zip(cells, counts, strict=True):
        x, y, share = left + column * cell, 10 + row * cell, count / (truth == row).sum()
        parts.append(_box(x, y, cell, cell, opacity=0.1 + 0.9 * share))
        if size <= MOST_TICKS:
            colour = "white" if share > 0.5 else "black"
            parts.append(_text(x + cell / 2, y + cell / 2, count, colour=colour))
    for i in range(0, size, -(-size // MOST_TICKS)):
        parts.append(_text(left - 5, 10 + (i + 0.5) * cell, names[i], "end"))
        parts.append(_text(left + (i + 0.5) * cell, side + 15, names[i], "end", turned=True))
    parts.append(_text(left + side / 2, side + left - 2, "predicted class"))
    parts.append(_text(10, 10 + side / 2, "true class", turned=True))
    return _svg(left + side + 10, side + left + 10, [*parts, _frame(left, 10, side, side)])


def rankings(curves: dict[str, tuple[np.ndarray, ...]]) -> str:
    roc, exact = (_Axes(MARGIN + 400 * i, 320, 260, (0, 1), (0, 1)) for i in range(2))
    parts = [*roc.drawn("false-positive rate", "recall"), *exact.drawn("recall", "precision")]
    for i, (name, (false, recall, precision)) in enumerate(curves.items()):
        parts += [roc.line(false, recall, COLOURS[i]), exact.line(recall, precision, COLOURS[i])]
        parts.append(_text(MARGIN + 310, 255 - 15 * i, shortened(name), "end", COLOURS[i]))
    return _svg(MARGIN + 740, 315, parts)


def predicted_against_true(truth: np.ndarray, predicted: np.ndarray, names: Sequence[str]) -> str:
    shown, parts = min(len(names), 3), []
    side = 400 if shown == 1 else 230
    for i, name in enumerate(map(shortened, names[:shown])):
        points = np.stack([truth[:, i], predicted[:, i]])
        points = points[:, np.isfinite(points).all(axis=0)]
        ends = (points.min(), points.max()) if points.size else (0, 1)
        axes = _Axes(MARGIN + i * (side + MARGIN + 15), side, side, ends, ends)
        parts += [*axes.drawn(f"true {name}", f"predicted {name}"), axes.line(ends, ends, GREY)]
        dot = '<circle cx="{:.1f}" cy="{:.1f}" r="2.2" fill="{}" opacity="0.45"/>'
        parts += [dot.format(x, y, BLUE) for x, y in zip(*axes.at(*points), strict=True)]
    return _svg(shown * (side + MARGIN + 15) + 10, side + 55, parts)


def reliance(channels: dict[str, float], edges: np.ndarray, by_steps: Sequence[float]) -> str:
    height, label = max(160, 16 * len(channels)), "mean change of the outputs"
    left = _Axes(180, 280, height, (0, max(channels.values())), (0, 1))
    right = _Axes(480 + MARGIN, 300, height, (0, edges[-1]), (0, max(by_steps)))
    parts, bar = [*left.drawn(label), *right.drawn("step", label)], height / len(channels)
    for i, (name, change) in enumerate(channels.items()):
        parts.append(_box(180, 10 + (i + 0.1) * bar, left.at(change, 0)[0] - 180, 0.8 * bar))
        parts.append(_text(175, 10 + (i + 0.5) * bar, shortened(name), "end"))
    sides, tops = right.at(edges, by_steps)
    for start, stop, top in zip(sides, sides[1:], tops, strict=False):
        parts.append(_box(start, top, stop - start, 10 + height - top))
    return _svg(800 + MARGIN, height + 55, parts)


@dataclass(frozen=True)
class _Axes:
    left: float
    width: float
    height: float
    x: Sequence[float]  # the values at its two ends
    y: Sequence[float]

    def at(self, x: object, y: object) -> tuple[np.ndarray, np.ndarray]:
        across, up = np.interp(x, self.x, (0, 1)), np.interp(y, self.y, (0, 1))  # type: ignore[call-overload]
        return self.left + self.width * across, 10 + self.height * (1 - up)

    def line(self, x: object, y: object, colour: str) -> str:
        points = " ".join(dict.fromkeys(map("{:.0f},{:.0f}".format, *self.at(x, y))))
        return f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="1.5"/>'

    def drawn(self, below: str, beside: str = "") -> Iterator[str]:
        yield _frame(self.left, 10, self.width, self.height)
        yield _text(self.left + self.width / 2, self.height + 42, below)
        yield _text(self.left - MARGIN + 10, 10 + self.height / 2, beside, turned=True)
        for tick in _ticks(*self.x):
            yield _text(float(self.at(tick, 0)[0]), self.height + 22, number(tick))
        for tick in _ticks(*self.y) if beside else ():
            yield _text(self.left - 5, float(self.at(0, tick)[1]), number(tick), "end")


def _ticks(low: float, high: float) -> np.ndarray:
    """A few round numbers."""
    if not high > low:
        return np.array([low])
    steps = 10 ** np.floor(np.log10(high - low)) * np.array([0.2, 0.5, 1, 2, 5])
    step = steps[(high - low) / steps <= 6][0]
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _text(
    x: float, y: float, words: object, anchor: str = "middle", colour: str = "black",
    turned: bool = False,
) -> str:  # fmt: skip
    words = escape("".join(letter if letter.isprintable() else " " for letter in str(words)))
    place = f"translate({x:.1f} {y:.1f}) rotate({-90 * turned})"
    return f'<text transform="{place}" dy="4" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def _box(x: float, y: float, width: float, height: float, opacity: float = 1) -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    return f'<rect {place} fill="{BLUE}" fill-opacity="{opacity:.2f}"/>'


def _frame(x: float, y: float, width: float, height: float) -> str:
    return f'<g stroke="{GREY}">{_box(x, y, width, height, opacity=0)}</g>'


def _svg(width: float, height: float, parts: Iterable[str]) -> str:
    size = f'width="{width:.0f}" height="{height:.0f}" viewBox="0 0 {width:.0f} {height:.0f}"'
    style = 'font-family="sans-serif" font-size="12"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size} {style}>{"".join(parts)}</svg>'
