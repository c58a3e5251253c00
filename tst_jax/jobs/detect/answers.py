"""The verb `detect`: a score for each row, and a list of events. And `impute`, with repairs."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from tst_jax.core import plots
from tst_jax.core.answers import Cutting
from tst_jax.core.model import Fitted
from tst_jax.core.network import Calendar, Cells
from tst_jax.core.plots import BLUE, GREY, ORANGE, Figure
from tst_jax.errors import InputError, number
from tst_jax.jobs.detect import detector
from tst_jax.jobs.impute import filling
from tst_jax.jobs.impute.answers import Imputation, OfImputer
from tst_jax.series import Series, Values
from tst_jax.series.wild import Flags
from tst_jax.series.windows import Positions, Spans

FALSE_ALARMS = 0.01
LULL = 3  # rows without an alarm, which do not yet end an event
WORST = 5  # events that are shown
MOST_NAMED = 5  # channels of an event
LEAST_CONTEXT = 36  # steps drawn on either side of an event


@dataclass(frozen=True, eq=False)
class Detection(OfImputer):
    """The readings that look wrong. Its options are those of `Model.detect`."""

    NAME = "detect"
    NEEDS = (
        "--task=imputation and model.fill unset, in a new --workdir. "
        "An imputer of an earlier release may have no detector"
    )

    false_alarms: Any = FALSE_ALARMS
    causal: bool = False
    by_channel: bool = False
    whole_system: bool = False

    def __post_init__(self) -> None:
        share = self.false_alarms
        if not (isinstance(share, numbers.Real) and 0 < float(share) <= 0.5):
            raise InputError(
                f"The share of false alarms cannot be {share!r}. Give a number above 0 and up to "
                "0.5, such as 0.01 for one normal row in a hundred."
            )

    @classmethod
    def adopt(cls, model: Fitted) -> Fitted | None:
        return model if isinstance(model.state, detector.DetectorState) else None

    def precompile(self) -> None:
        """Compiles what the events' expected values need."""
        gaps = np.full((2, 1, self.model.network.channels), np.nan)
        filling.impute(self.model, Series(gaps, np.ones(2, int)))

    @cached_property
    def scores(self) -> Values:
        """The score of each reading."""
        return detector.score(self.model, self.source.series, self.causal, self.whole_system)

    @cached_property
    def blamed(self) -> Flags:
        """The readings that alarm."""
        return self.scores > -np.log10(float(self.false_alarms))

    @cached_property
    def without_blamed(self) -> Series:
        """The series, with gaps for those readings."""
        series = self.source.series
        values = np.where(self.blamed, np.nan, series.values)
        return series.replace(values=values, rejected=self.blamed)

    @cached_property
    def expected(self) -> Values:
        """The imputer's fill, with the blamed readings hidden."""
        return filling.impute(self.model, self.without_blamed)[0]

    def columns(self) -> dict[str, Any]:
        """Returns each row's score, alarm and suspect. One with nothing to judge has no suspect."""
        scores = self.scores[self.rows]
        worst = scores.max(axis=1)
        suspect = np.array([*self.names, None], object)[np.where(worst, scores.argmax(axis=1), -1)]
        alarm = self.blamed[self.rows].any(axis=1).astype(np.int8)
        columns = {"score": worst, "alarm": alarm, "suspect": suspect}
        if self.by_channel:
            columns |= zip((f"{name}_score" for name in self.names), scores.T, strict=True)
        return columns

    @cached_property
    def spans(self) -> Spans:
        """The steps of each event, the worst first."""
        sample, step = np.nonzero(self.blamed.any(axis=2))
        if not len(step):
            return Spans(sample, step, step)
        begins = (np.diff(sample, prepend=-1) > 0) | (np.diff(step, prepend=0) > LULL + 1)
        first = np.flatnonzero(begins)
        last = np.append(first[1:], len(step)) - 1
        peaks = np.maximum.reduceat(self.scores[sample, step].max(axis=1), first)
        return Spans(sample[first], step[first], step[last] + 1)[np.argsort(-peaks, kind="stable")]

    def peaks(self, spans: Spans) -> tuple[Positions, Positions, Positions]:
        """Returns the sample, step and channel of each event's highest score."""
        events = zip(spans.sample, spans.start, spans.stop, strict=True)
        cells = np.array([self.scores[i, start:stop].argmax() for i, start, stop in events], int)
        step, channel = np.divmod(cells, len(self.names))
        return spans.sample, spans.start + step, channel

    def events(self, most: int | None = None) -> pd.DataFrame:
        """Returns a row for each event, the worst first."""
        spans = self.spans[:most]
        series = self.source.series
        peaks = self.peaks(spans)
        return pd.DataFrame({
            "id": series.sample_ids[spans.sample],
            "start": self._moments(spans.sample, spans.start),
            "end": self._moments(spans.sample, spans.stop - 1),
            "peak": self._moments(*peaks[:2]),
            "steps": spans.sizes,
            "score": self.scores[peaks],
            "channels": list(map(self._channels, spans.sample, spans.start, spans.stop)),
            "suspect": [self.names[channel] for channel in peaks[2]],
            "reading": series.values[peaks],
            "expected": self.expected[peaks].astype(np.float32) if len(spans) else [],
        })  # fmt: skip

    def _moments(self, sample: Positions, step: Positions) -> Any:
        """Returns times as the source spells them, if it does so in one column."""
        series = self.source.series
        if series.times is None or not len(step):
            return step
        first, *others = series.stamps(sample, step).values()
        return series.times[sample, step] if others else first

    def _channels(self, sample: int, start: int, stop: int) -> str:
        """Names an event's channels. Those that are blamed in most rows come first."""
        counts = self.blamed[sample, start:stop].sum(axis=0)
        order = np.argsort(-counts, kind="stable")[: (counts > 0).sum()]
        more = f", {len(order) - MOST_NAMED} more" if len(order) > MOST_NAMED else ""
        return ", ".join(self.names[i] for i in order[:MOST_NAMED]) + more

    def _when(self, event: int) -> str:
        """Says in which series an event is, when it starts, and how long it lasts."""
        series = self.source.series
        span: Any = self.spans[np.array(event)]
        whose = f"{series.sample_ids[span.sample]}, " if len(series) > 1 else ""
        length = f", for {span.sizes:,} steps" if span.sizes > 1 else ""
        return whose + series.moment(span.sample, span.start) + length

    def lines(self) -> list[str]:
        """Returns a summary, and a line for each of the worst events."""
        if not self.spans:
            return ["No step alarms."]
        alarms = self.blamed.any(axis=2).sum()
        steps = max(self.source.series.observed_steps.sum(), alarms)
        events = f"{len(self.spans):,} events. The worst are:" if self.spans[1:] else "one event:"
        lines = [f"{alarms:,} of the {steps:,} steps ({alarms / steps:.1%}) alarm, in {events}"]
        for event, row in enumerate(self.events(WORST).itertuples()):
            others = f" The event involves {row.channels}." if row.channels != row.suspect else ""
            lines.append(
                f"{event + 1}. {self._when(event)}, score {row.score:.1f}: {row.suspect} read "
                f"{number(row.reading)} where {number(row.expected)} was expected.{others}"
            )
        return lines

    def picture(self) -> Figure:
        """Draws a panel for each of the worst events, with the channel that is blamed most."""
        series = self.source.series
        spans = self.spans[:WORST]
        rows = len(spans) or 1
        figure, axes = plots.panels(rows, 1, (9, 0.6 + 1.7 * rows))
        if not spans:
            axes[0].set_axis_off()
            axes[0].text(0.5, 0.5, self.lines()[0], ha="center")
            return figure
        panels = zip(axes, *self.peaks(spans), strict=True)
        for event, (axis, sample, peak, channel) in enumerate(panels):
            context = max(spans.sizes[event], LEAST_CONTEXT)
            stop = min(spans.stop[event] + context, series.lengths[sample])
            steps = np.arange(max(spans.start[event] - context, 0), stop)
            x = steps if series.times is None else series.times[sample, steps]
            cells = sample, steps, channel
            readings = series.values[cells]
            blamed = self.blamed[cells]
            beside = np.convolve(blamed, np.ones(3))[1:-1] > 0
            expected = np.where(beside, self.expected[cells], np.nan)
            axis.plot(x, readings, color=BLUE, lw=1.2, label="read")
            axis.plot(x[blamed], readings[blamed], ".", color=ORANGE, label="blamed")
            axis.plot(x, expected, "--", color=GREY, label="expected")
            title = f"{self._when(event)}, score {self.scores[sample, peak, channel]:.1f}"
            axis.set_title(plots.literal(title, 90), fontsize=10, loc="left")
            axis.set_ylabel(plots.channel_label(self.names[channel]))
        return plots.finish_series(figure, axes, x, series.axis.elapsed)

    def cutting(self, step_seconds: float) -> Cutting:
        return Cutting(detector.HOP)

    @property
    def variables(self) -> PyTree:
        return detector.variables(self.model)

    @property
    def steps(self) -> tuple[int, int]:
        return detector.MARGIN, 0

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        return detector.pure_score(self.model, variables, x, calendar, dated, self.causal).max(2)


@dataclass(frozen=True, eq=False)
class Repair(Imputation):
    """Fills the gaps, and replaces the readings that `detect` blames."""

    false_alarms: Any = FALSE_ALARMS

    def __post_init__(self) -> None:
        if not Detection.adopt(self.model):
            raise InputError(
                f"This model cannot detect wrong readings. Train with {Detection.NEEDS}."
            )
        Detection(self.model, self.false_alarms)  # refuses a bad share
        super().__post_init__()

    @cached_property
    def series(self) -> Series:
        return Detection(self.model, self.false_alarms, source=self.source).without_blamed

    def notes(self) -> list[str]:
        rejected: Any = self.series.rejected
        return [*super().notes(), f"Repaired {rejected.sum():,} readings."]

    def cutting(self, step_seconds: float) -> Cutting:
        cutting = super().cutting(step_seconds)
        return cutting._replace(margin=cutting.margin + detector.MARGIN)
