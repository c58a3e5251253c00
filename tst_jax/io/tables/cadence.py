"""The step of a regular series: where timestamps are absent, and which come next."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

JITTER = 0.15  # of a step
WEEK = np.timedelta64(7, "D")
MONTH = np.timedelta64(2_629_746, "s")


@dataclass(frozen=True)
class Cadence:
    step: Any  # a timedelta64 or a number
    regular: bool  # nearly all gaps are whole numbers of steps
    calendar: str | None = None  # a pandas frequency with unequal steps, such as business days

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
            calendar = _frequency(first) if len(np.unique(np.diff(first))) > 1 else None
            calendar = calendar or ("B" if _on_business_days(times, gaps) else None)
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
        if self.calendar:
            unit = to_offset(self.calendar)
        elif stamps.is_month_end.all():
            unit = pd.offsets.MonthEnd(self._months)
        else:
            unit = pd.DateOffset(months=self._months)
        moved = (stamp + int(count) * unit for stamp, count in zip(stamps, counts, strict=True))
        return np.array([stamp.to_datetime64() for stamp in moved], "M8[us]")

    @property
    def _months(self) -> int:
        if not isinstance(self.step, np.timedelta64) or not self.step % WEEK:
            return 0
        months = self.step / MONTH
        return round(months) if abs(months - round(months)) < 0.08 else 0

    def __str__(self) -> str:
        if self.calendar:
            return f"frequency {self.calendar}"
        if self._months:
            return f"every {self._months} month(s)"
        dated = isinstance(self.step, np.timedelta64)
        step = pd.Timedelta(self.step).to_pytimedelta() if dated else f"{self.step:g}"
        return f"every {step}" if self.regular else f"irregular, typically every {step}"


def _frequency(times: np.ndarray) -> str | None:
    with warnings.catch_warnings(action="ignore"):  # that pandas 4 gives an offset, not its name
        found = pd.infer_freq(pd.DatetimeIndex(times))
    return to_offset(found).freqstr if found else None


def _on_business_days(times: np.ndarray, gaps: np.ndarray) -> bool:
    """Even with holidays left out."""
    daily = gaps[0] == gaps[len(gaps) // 2] == WEEK // 7
    return bool(daily and len(gaps) >= 15 and np.is_busday(times.astype("M8[D]")).all())
