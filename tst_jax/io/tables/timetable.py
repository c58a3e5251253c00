"""Times that keep to a timetable, such as opening hours, working days, or the 1st and the 15th."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tst_jax.io.tables.cadence import Cadence

DAY = 86_400_000_000  # in microseconds, as slots are
LAST_DAY = 31 * DAY  # stands for the last of any month
MOST_SLOTS = {"week": 7 * 24 * 60, "day": 24 * 60, "month": 6}
LEAST_FILLED, RARE, MOST_STRAYS = 0.8, 0.2, 0.05  # shares of slots, of periods and of times


@dataclass(frozen=True)
class Timetable(Cadence):
    """Only its slots are steps. The times between them are no gaps, and are not forecast."""

    period: str = "week"
    slots: tuple[int, ...] = ()  # since the period began

    @classmethod
    def saved(cls, record: tuple[Any, ...] | None) -> "Timetable | None":
        return cls(None, True, None, record[0], tuple(record[1:])) if record else None

    @property
    def record(self) -> tuple[Any, ...]:
        return self.period, *self.slots

    @classmethod
    def find(cls, times: np.ndarray, before: tuple[Any, ...] | None = None) -> "Timetable | None":
        """The one from `before`, if these times keep to it. Evenly spaced ones have none."""
        times = np.unique(times)
        if (known := cls.saved(before)) and known.strays(times).mean() <= 4 * MOST_STRAYS:
            return known
        for period, most in MOST_SLOTS.items():
            number, place = _split(times, period)
            periods = int(number[-1] - number[0]) + 1
            slots, counts = np.unique(place, return_counts=True)
            usual = counts > RARE * counts.max()
            if not 1 < usual.sum() <= most or counts[~usual].sum() > MOST_STRAYS * len(times):
                continue
            table = cls(None, True, None, period, tuple(slots[usual].tolist()))
            if table._is_borne_out(times[~table.strays(times)], periods):
                return table
        return None

    def _is_borne_out(self, times: np.ndarray, periods: int) -> bool:
        """Its breaks recur, and too often to be rows that are missing by chance."""
        steps = int(self.steps_between(times).sum()) + 1
        filled, repeats = len(times) / steps, steps // len(self.slots)
        if self.period == "month":
            return filled >= LEAST_FILLED and periods >= 3 and len(np.unique(np.diff(times))) > 1
        gaps = np.diff([*self.slots, self.slots[0] + DAY * (7 if self.period == "week" else 1)])
        chance = max(1 - filled, 1 / steps) ** repeats * len(self.slots)
        return bool(np.ptp(gaps)) and filled >= LEAST_FILLED and repeats >= 2 and chance < 0.1

    def strays(self, times: np.ndarray) -> np.ndarray:
        return ~np.isin(_split(times, self.period)[1], self.slots)

    def steps_between(self, times: np.ndarray) -> np.ndarray:
        return np.diff(self._steps(times)).clip(1)

    def after(self, times: np.ndarray, counts: np.ndarray) -> np.ndarray:
        number, slot = np.divmod(self._steps(times) + counts, len(self.slots))
        place = np.array(self.slots)[slot]
        if self.period != "month":
            return (number * DAY * (7 if self.period == "week" else 1) + place).astype("M8[us]")
        last = place >= LAST_DAY
        return (number + last).astype("M8[M]") + (place - last * (LAST_DAY + DAY)).astype("m8[us]")

    def _steps(self, times: np.ndarray) -> np.ndarray:
        number, place = _split(times, self.period)
        return number * len(self.slots) + np.searchsorted(self.slots, place, "right") - 1

    def __str__(self) -> str:
        return f"{len(self.slots)} set times a {self.period}"


def _split(times: np.ndarray, period: str) -> tuple[np.ndarray, np.ndarray]:
    """The number of each time's period, and its place in that."""
    if period != "month":
        return np.divmod(times.astype("M8[us]").astype(int), DAY * (7 if period == "week" else 1))
    months = times.astype("M8[M]")
    place = (times - months).astype("m8[us]").astype(int)
    last = (times + np.timedelta64(1, "D")).astype("M8[M]") > months
    return months.astype(int), np.where(last, LAST_DAY + place % DAY, place)
