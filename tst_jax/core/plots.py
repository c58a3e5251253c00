"""What all figures share. They are built without pyplot, so they need no display.

Matplotlib is slow to import, so that waits until a figure is made.
"""

import io
from typing import Any

import numpy as np

from tst_jax.errors import InputError
from tst_jax.series.windows import Windows

Figure = Any  # Matplotlib's
Axes = Any

BLUE, ORANGE, GREEN, GREY = "#2563a8", "#e06c1f", "#2e8b57", "#8a8f98"
MOST_CHANNELS, MOST_TICKS, MOST_POINTS = 6, 40, 2000
FORMATS = ("png", "svg", "pdf")


def literal(text: object, longest: int = 24) -> str:
    """Returns users' text as a label: short, and never read as mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def channel_label(name: str) -> str:
    return literal(f"channel {name}" if name.isdecimal() else name, 16)


def check_format(suffix: str) -> str:
    """Returns the format that a file's extension names."""
    if suffix.lower().lstrip(".") not in FORMATS:
        raise InputError(f"A plot cannot be saved as {suffix!r}. Use .png, .svg or .pdf.")
    return suffix.lower().lstrip(".")


def to_bytes(figure: Figure, form: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.get_layout_engine().execute(figure)
    figure.set_layout_engine(None)  # or `savefig` would draw everything twice
    figure.savefig(buffer, format=form, dpi=110)
    return buffer.getvalue()


def panels(
    rows: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Returns a figure of this size in inches, and its panels row by row."""
    import matplotlib.figure

    figure = matplotlib.figure.Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).ravel())
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def finish_series(figure: Figure, axes: list[Axes], x: np.ndarray, elapsed: bool) -> Figure:
    """Gives panels of series over `x` one legend, aligned labels, and short dates."""
    from matplotlib.dates import ConciseDateFormatter

    for axis in axes if x.dtype.kind == "M" else ():
        dates = ConciseDateFormatter(axis.xaxis.get_major_locator())
        axis.xaxis.set_major_formatter(_duration if elapsed else dates)
    lines, labels = axes[0].get_legend_handles_labels()
    figure.legend(lines, labels, loc="outside upper center", ncols=4, frameon=False)
    figure.align_ylabels()
    return figure


def _duration(days: float, _: object) -> str:
    minutes, seconds = divmod(round(86_400 * days), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}".removesuffix(":00")


def titles(windows: Windows, windowed: bool) -> list[str]:
    """Returns what to call each window."""
    if windowed:
        return [f"from step {start}" for start in windows.spans.start]
    return [f"sample {name}" for name in windows.series.sample_ids[windows.spans.sample]]
