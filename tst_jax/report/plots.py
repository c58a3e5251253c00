"""Matplotlib figures. They are built without pyplot, so they need no display and share no state."""

import io
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tst_jax.errors import InputError
from tst_jax.report.drawings import BLUE, GREY, MOST_TICKS, ORANGE, shortened

MOST_CHANNELS = 6
FORMATS = ("png", "svg", "pdf")


def literal(text: object, longest: int = 24) -> str:
    """Users' text as a label: short, and never read as mathematics."""
    return shortened(text, longest).replace("$", r"\$")


def channel_label(name: str) -> str:
    return literal(f"channel {name}" if name.isdecimal() else name, 16)


def check_format(suffix: str) -> str:
    if suffix.lower().lstrip(".") not in FORMATS:
        raise InputError(f"A plot cannot be saved as {suffix!r}. Use .png, .svg or .pdf.")
    return suffix.lower().lstrip(".")


def to_bytes(figure: Figure, form: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=110)
    return buffer.getvalue()


def panels(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def with_dates(axis: Axes) -> None:
    axis.xaxis.set_major_formatter(ConciseDateFormatter(axis.xaxis.get_major_locator()))


def learning_curves(history: pd.DataFrame, losses: dict[str, str], members: int = 1) -> Figure:
    """A panel per stage; `losses` names each stage's loss. A refit has a line for each member."""
    figure, axes = panels(1, len(losses), (min(9, 5.5 * len(losses)), 3))
    for axis, (stage, loss) in zip(axes, losses.items(), strict=True):
        for column, colour in (("train", BLUE), ("validation", ORANGE)):
            values = history[history.stage == stage].set_index("epoch")[f"{column}_loss"].dropna()
            if len(values):
                y = values.to_numpy(float).reshape(members if stage == "refit" else 1, -1).T
                x = values.index[: len(y)]
                lines = axis.plot(x, y, color=colour, marker="o" if len(x) < 15 else "", ms=3)
                lines[0].set_label(column)
        axis.set(title=stage, xlabel="epoch", ylabel=loss)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
        axis.legend(frameon=False)
    return figure


def overlay(
    x: np.ndarray,
    known: np.ndarray,
    estimate: np.ndarray,
    names: Sequence[str],
    label: str,
    truth: np.ndarray | None = None,
    bands: Sequence[np.ndarray] = (),
) -> Figure:
    """(time, channels) estimates over the known series, for the channels with most of them."""
    channels = np.sort(np.argsort(np.isnan(estimate).sum(axis=0), kind="stable")[:MOST_CHANNELS])
    figure, axes = panels(len(channels), 1, (9, 1 + 1.3 * len(channels)), sharex=True)
    for axis, channel in zip(axes, channels, strict=True):
        if len(bands):
            low, high = (edge(bands, axis=0)[:, channel] for edge in (np.min, np.max))
            axis.fill_between(x, low, high, color=ORANGE, alpha=0.22, linewidth=0, label="interval")
        if truth is not None:
            axis.plot(x, truth[:, channel], color=GREY, lw=1, label="truth, hidden from the model")
        axis.plot(x, known[:, channel], ".-", color=BLUE, lw=1.4, ms=2, label="observed")
        axis.plot(x, estimate[:, channel], ".-", color=ORANGE, lw=1.2, ms=4, label=label)
        axis.set_ylabel(channel_label(names[channel]))
    dated = x.dtype.kind == "M"
    if dated:
        with_dates(axes[-1])
    part = f"; {len(channels)} of {len(names)} channels" if len(channels) < len(names) else ""
    axes[-1].set_xlabel(f"{'time' if dated else 'step'} (values in original units{part})")
    lines, labels = axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside upper center", ncols=4, frameon=False)
    figure.align_ylabels()
    return figure


def embedding_map(
    vectors: np.ndarray, colours: np.ndarray, legend: str, classes: Sequence[object] | None
) -> Figure:
    """The first two principal components, coloured by class number or by a quantity."""
    left, spread, _ = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    (x, y), shares = (left[:, :2] * spread[:2]).T, spread**2 / max((spread**2).sum(), 1e-12)
    figure, (axis,) = panels(1, 1, (7, 5))
    if classes is None:
        figure.colorbar(axis.scatter(x, y, c=colours, s=12, linewidths=0), label=legend)
    else:
        cycle = matplotlib.colormaps["tab10" if len(classes) <= 10 else "tab20"]
        palette = cycle(np.arange(len(classes)) % 20)
        axis.scatter(x, y, c=palette[colours], s=12, linewidths=0)
        # Names on the clusters stay readable where a legend would not.
        for number in np.unique(colours)[:MOST_TICKS]:
            box = {"facecolor": "white", "edgecolor": palette[number], "alpha": 0.85, "pad": 1.5}
            middle = np.median(x[colours == number]), np.median(y[colours == number])
            name = literal(classes[number], 14)
            axis.text(*middle, name, ha="center", va="center", fontsize=8, bbox=box)
    axis.set_xlabel(f"first component ({shares[0]:.0%} of variance)")
    axis.set_ylabel(f"second component ({shares[1]:.0%})")
    return figure


def attention_maps(maps: Sequence[np.ndarray], titles: Sequence[str], stride: int) -> Figure:
    figure, axes = panels(1, len(maps), (3 * len(maps), 2.9))
    for axis, weights, title in zip(axes, maps, titles, strict=True):
        steps = len(weights) * stride
        image = axis.imshow(weights, cmap="magma", vmin=0, extent=(0, steps, steps, 0))
        figure.colorbar(image, shrink=0.7).ax.tick_params(labelsize=7)
        axis.set_title(literal(title), fontsize=10)
        axis.set(xlabel="step attended to", ylabel="step attending")
    return figure


def small_series(samples: np.ndarray, titles: Sequence[str], rows: int) -> Figure:
    figure, axes = panels(rows, len(samples) // rows, (9, 1.5 * rows), sharex=True, sharey="row")
    for axis, sample, title in zip(axes, samples, titles, strict=True):
        axis.plot(sample[:, :MOST_CHANNELS], linewidth=1)
        axis.set_title(literal(title), fontsize=8)
        axis.tick_params(labelsize=7)
    return figure
