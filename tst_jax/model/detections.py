"""Wrong readings: a table of rows, a list of events, and a source without them."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.errors import InputError
from tst_jax.io.source import Source
from tst_jax.model import answer_tables, answers
from tst_jax.series.series import Values
from tst_jax.series.wild import Flags
from tst_jax.series.windows import Spans
from tst_jax.trained import Trained, detection, estimates

FALSE_ALARMS = 0.01
LULL = 3  # rows without an alarm, which do not yet end an event
MOST_NAMED = 5  # channels of an event


def limit_for(false_alarms: Any) -> float:
    """The score above which a row alarms."""
    share = FALSE_ALARMS if false_alarms is None else false_alarms
    if not (isinstance(share, numbers.Real) and 0 < float(share) <= 0.5):
        raise InputError(
            f"The share of false alarms cannot be {share!r}. Give a number above 0 and up to 0.5, "
            "such as 0.01 for one normal row in a hundred."
        )
    return float(-np.log10(float(share)))


def to_fill(trained: Trained, source: Source, repair: bool, false_alarms: Any) -> Source:
    """With `repair`, the readings that are blamed become gaps."""
    if repair:
        return Detection(trained, source, limit_for(false_alarms)).without_blamed
    if false_alarms is not None:
        raise InputError("The share of false alarms is for repairs. Add --repair, or leave it out.")
    return source


@dataclass(frozen=True, eq=False)
class Detection:
    trained: Trained
    source: Source
    limit: float
    causal: bool = False
    whole_system: bool = False

    def __post_init__(self) -> None:
        answers.require(self.trained, "detect")

    @cached_property
    def scores(self) -> Values:
        return detection.score(self.trained, self.source.series, self.causal, self.whole_system)

    @cached_property
    def blamed(self) -> Flags:
        return self.scores > np.float64(self.limit)

    @cached_property
    def without_blamed(self) -> Source:
        values = np.where(self.blamed, np.nan, self.source.series.values)
        return self.source.with_series(values=values, rejected=self.blamed)

    @cached_property
    def expected(self) -> Values:
        """The imputer's fill, with the blamed readings hidden."""
        return estimates.impute(self.trained, self.without_blamed.series)[0]

    @property
    def names(self) -> tuple[str, ...]:
        return self.trained.names_in(self.source.series)

    def table(self, by_channel: bool = False) -> pd.DataFrame:
        """A row for each of the source's. One with nothing to judge has no suspect."""
        sample, step = self.source.rows or Spans.whole(self.source.series).steps
        scores = self.scores[sample, step]
        worst = scores.max(axis=1)
        suspect = np.array([*self.names, None], object)[np.where(worst, scores.argmax(axis=1), -1)]
        alarm = self.blamed[sample, step].any(axis=1).astype(np.int8)
        columns = answer_tables.keys(self.source, sample, step)
        columns |= {"score": worst, "alarm": alarm, "suspect": suspect}
        if by_channel:
            columns |= zip((f"{name}_score" for name in self.names), scores.T, strict=True)
        return pd.DataFrame(columns)

    @cached_property
    def spans(self) -> Spans:
        """Of the events, the worst first."""
        sample, step = np.nonzero(self.blamed.any(axis=2))
        first = np.flatnonzero(
            (np.diff(sample, prepend=-1) > 0) | (np.diff(step, prepend=0) > LULL + 1)
        )
        if not len(first):
            return Spans(sample, step, step)
        peaks = np.maximum.reduceat(self.scores[sample, step].max(axis=1), first)
        last = np.append(first[1:], len(step)) - 1
        return Spans(sample[first], step[first], step[last] + 1)[np.argsort(-peaks, kind="stable")]

    def peak(self, event: int) -> tuple[int, int, int]:
        """The sample, step and channel of its highest score."""
        sample, start, stop = (int(x[event]) for x in vars(self.spans).values())
        step, channel = divmod(int(self.scores[sample, start:stop].argmax()), len(self.names))
        return sample, start + step, channel

    def events(self, most: int | None = None) -> pd.DataFrame:
        spans, series = self.spans[:most], self.source.series
        peaks = tuple(np.array([self.peak(i) for i in range(len(spans))], int).reshape(-1, 3).T)
        ends = {"start": spans.start, "end": spans.stop - 1, "peak": peaks[1]}
        columns: dict[str, Any] = {"id": series.sample_ids[spans.sample]}
        columns |= {name: self._moments(spans.sample, step) for name, step in ends.items()}
        return pd.DataFrame(
            columns
            | {
                "steps": spans.sizes,
                "score": self.scores[peaks],
                "channels": list(map(self._channels, spans.sample, spans.start, spans.stop)),
                "suspect": [self.names[channel] for channel in peaks[2]],
                "reading": series.values[peaks],
                "expected": self.expected[peaks].astype(np.float32) if len(spans) else [],
            }
        )

    def _moments(self, sample: np.ndarray, step: np.ndarray) -> Any:
        """As the source spells them, if it does so in one column."""
        times = self.source.series.times
        if times is None or not len(step):
            return step
        _, *spelled = answer_tables.keys(self.source, sample, step).values()
        return spelled[0] if len(spelled) == 1 else times[sample, step]

    def _channels(self, sample: int, start: int, stop: int) -> str:
        """Those that are blamed in most rows come first."""
        counts = self.blamed[sample, start:stop].sum(axis=0)
        order = np.argsort(-counts, kind="stable")[: (counts > 0).sum()]
        more = [f"{len(order) - MOST_NAMED} more"] * (len(order) > MOST_NAMED)
        return ", ".join([*(self.names[i] for i in order[:MOST_NAMED]), *more])
