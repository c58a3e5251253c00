"""The step of a regular series: where timestamps are absent, and which come next."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

JITTER = 0.15  # of a step
MONTH = np.timedelta64(2_629_746, "s")


@dataclass(frozen=True)
class Cadence:
    step: Any  # a timedelta64 or a number
    regular: bool  # nearly all gaps are whole numbers of steps
    calendar: str | None = (
        None  # a pandas frequency with steps of unequal size, such as business days
    )

    @classmethod
    def of(cls, times: np.ndarray, same_series: np.ndarray) -> "Cadence | None":
        """From sorted times. `same_series` says which neighbours belong to one id."""
        gaps = np.diff(times)[same_series]
        gaps = np.sort(gaps[gaps > np.zeros((), gaps.dtype)])
        if not len(gaps):
            return None
        step, calendar = gaps[(len(gaps) - 1) // 2], None
        if times.dtype.kind == "M" and step >= np.timedelta64(1, "h") and gaps[0] != gaps[-1]:
            first = times[: 1 + (len(same_series) if same_series.all() else same_series.argmin())]
            calendar = pd.infer_freq(pd.DatetimeIndex(first)) if len(first) >= 3 else None
            calendar = calendar if calendar and len(np.unique(np.diff(first))) > 1 else None
        ratio = gaps / step
        whole = (abs(ratio - ratio.round()) <= JITTER) & (ratio.round() > 0)
        return cls(step, bool(calendar) or whole.mean() >= 0.95, calendar)

    def steps_between(self, times: np.ndarray) -> np.ndarray:
        if self.calendar or not self.regular:
            return np.ones(len(times) - 1, int)
        unit = self._months * MONTH if self._months else self.step
        return np.clip(np.round(np.diff(times) / unit), 1, 1e12).astype(int)

    def after(self, times: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Each time, moved on by its count of steps."""
        if not self.calendar and not self._months:
            return times + counts * self.step
        stamps = pd.DatetimeIndex(times)
        unit = (
            pd.offsets.MonthEnd(self._months)
            if stamps.is_month_end.all()
            else pd.DateOffset(months=self._months)
        )
        unit = pd.tseries.frequencies.to_offset(self.calendar) if self.calendar else unit
        return np.array(
            [
                (stamp + int(count) * unit).to_datetime64()
                for stamp, count in zip(stamps, counts, strict=True)
            ],
            "M8[us]",
        )

    @property
    def _months(self) -> int:
        if not isinstance(self.step, np.timedelta64) or self.step % np.timedelta64(
            7, "D"
        ) == np.timedelta64(0, "D"):
            return 0
        months = self.step / MONTH
        return round(months) if abs(months - round(months)) < 0.08 else 0

    def __str__(self) -> str:
        if self.calendar or self._months:
            return (
                f"frequency {self.calendar}" if self.calendar else f"every {self._months} month(s)"
            )
        step = (
            str(pd.Timedelta(self.step).to_pytimedelta())
            if isinstance(self.step, np.timedelta64)
            else f"{self.step:g}"
        )
        return f"every {step}" if self.regular else f"irregular, typically every {step}"
