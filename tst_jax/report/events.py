"""The worst events that `detect` finds, in words and in a picture."""

from typing import TYPE_CHECKING

import numpy as np

from tst_jax.io.source import Source
from tst_jax.model.detections import Detection, limit_for
from tst_jax.report.drawings import BLUE, GREY, ORANGE
from tst_jax.report.summary import number
from tst_jax.series.windows import Spans, Windows
from tst_jax.trained import Trained

if TYPE_CHECKING:  # Matplotlib is slow to import, and the words do not need it
    from matplotlib.figure import Figure

WORST, REPORTED_CELLS = 5, 2**21
LEAST_CONTEXT = 36  # steps drawn on either side of an event


def in_training_data(trained: Trained, source: Source) -> Detection:
    """Of a large file, only the beginning."""
    series, rows = source.series, REPORTED_CELLS // source.series.num_channels
    length = int(min(series.lengths.max(), rows))
    whole = Spans.whole(series)[: rows // length]
    part = Windows(series, whole, length).as_series()
    part = part.replace(ids=series.sample_ids[whole.sample], channels=series.channels)
    return Detection(trained, Source(part, source.reading), limit_for(None))


def lines(found: Detection) -> list[str]:
    series, count = found.source.series, len(found.spans)
    alarms, steps = found.blamed.any(axis=2).sum(), series.lengths.sum()
    if not count:
        return ["No step alarms."]
    events = f"{count:,} events. The worst are:" if count > 1 else "one event:"
    said = [f"{alarms:,} of the {steps:,} steps ({alarms / steps:.1%}) alarm, in {events}"]
    for event, row in enumerate(found.events(WORST).itertuples()):
        others = f" The event involves {row.channels}." * (row.channels != row.suspect)
        said.append(
            f"{event + 1}. {_when(found, event)}, score {row.score:.1f}: {row.suspect} read "
            f"{number(row.reading)} where {number(row.expected)} was expected.{others}"
        )
    return said


def _when(found: Detection, event: int) -> str:
    series, spans = found.source.series, found.spans
    sample, size = spans.sample[event], int(spans.sizes[event])
    whose = f"{series.sample_ids[sample]}, " if len(series) > 1 else ""
    return whose + series.moment(sample, spans.start[event]) + f", for {size:,} steps" * (size > 1)


def picture(found: Detection) -> "Figure":
    """A panel for each of the worst events, with the channel that is blamed most."""
    from tst_jax.report import plots

    series, spans = found.source.series, found.spans[:WORST]
    figure, axes = plots.panels(max(len(spans), 1), 1, (9, 0.6 + 1.7 * max(len(spans), 1)))
    if not len(spans):
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, lines(found)[0], ha="center")
        return figure
    for event, axis in enumerate(axes):
        (sample, peak, channel), context = found.peak(event), max(spans.sizes[event], LEAST_CONTEXT)
        first = max(spans.start[event] - context, 0)
        steps = np.arange(first, min(spans.stop[event] + context, series.lengths[sample]))
        x, cells = (
            steps if series.times is None else series.times[sample, steps],
            (sample, steps, channel),
        )
        read, blamed = series.values[cells], found.blamed[cells]
        axis.plot(x, read, color=BLUE, lw=1.2, label="read")
        axis.plot(x[blamed], read[blamed], ".", color=ORANGE, label="blamed")
        beside = np.convolve(blamed, np.ones(3))[1:-1] > 0
        axis.plot(
            x, np.where(beside, found.expected[cells], np.nan), "--", color=GREY, label="expected"
        )
        title = f"{_when(found, event)}, score {found.scores[sample, peak, channel]:.1f}"
        axis.set_title(plots.literal(title, 90), fontsize=10, loc="left")
        axis.set_ylabel(plots.channel_label(found.names[channel]))
        if x.dtype.kind == "M":
            plots.with_dates(axis)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.align_ylabels()
    return figure
