"""The step and the zone of a source's times, by which a later source is compared with it."""

import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from tst_jax.series import Series

COMPARED_STEPS = 2**16
JITTER = 0.15  # of a step; a month's length stays within it
IRREGULAR_FACTOR = 4  # by which the pace of a log of events may change
IRREGULAR_STEPS = 30  # fewer say nothing of its pace


class Timing(NamedTuple):
    step: float | None = None  # the median; in seconds if dated
    dated: bool = False
    regular: bool = True
    utc_offset: float | None = None  # in hours, at its latest time; None if no zone is known

    @classmethod
    def of(cls, times: Shaped[np.ndarray, "samples time"] | None) -> "Timing":
        """From the first times, which are padded with NaT or NaN."""
        if times is None:
            return cls()
        dated = times.dtype.kind == "M"
        steps = np.diff(times[: max(1, COMPARED_STEPS // times.shape[1]), :COMPARED_STEPS])
        steps = steps / np.timedelta64(1, "s") if dated else steps
        if not len(steps := np.sort(steps[steps > 0])):
            return cls(dated=dated)
        step = float(steps[(len(steps) - 1) // 2])
        regular = bool((abs(steps / step - 1) <= JITTER).mean() >= 0.6)
        return cls(step, dated, regular)

    def has_step_of(self, other: "Timing", series: Series) -> bool:
        """As far as can be told. `series` is what this describes."""
        if not (self.step and other.step) or self.dated != other.dated:
            return True
        ratio = max(self.step / other.step, other.step / self.step)
        if other.regular and self.regular:
            return ratio <= 1 + JITTER
        return ratio <= IRREGULAR_FACTOR or series.lengths.sum() < IRREGULAR_STEPS

    @property
    def step_in_words(self) -> str:
        if not self.dated:
            return f"{self.step:.4g}"
        seconds = self.step or 0
        units = {"day": 86_400, "hour": 3600, "minute": 60}
        unit = next((name for name, size in units.items() if seconds >= size), "second")
        count = f"{seconds / units.get(unit, 1):.4g}"
        return f"{count} {unit}{'' if count == '1' else 's'}"

    @property
    def zone_in_words(self) -> str:
        if self.utc_offset is None:
            return "no zone"
        return str(datetime.timezone(datetime.timedelta(hours=self.utc_offset)))
