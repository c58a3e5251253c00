"""A series' time axis: how many steps lie between two times, and which time follows another.

Times are datetime64, or plain numbers. `io/axes.py` finds the axis that some times keep to.
"""

import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

Times = Shaped[np.ndarray, "..."]
Counts = Int[np.ndarray, "..."]

SECOND = 1_000_000  # in ticks
DAY = 86_400 * SECOND
WEEK = 7 * DAY
MONTH = 2_629_746 * SECOND  # on average
LAST_DAY = 31 * DAY  # the slot of any month's last day
ALIKE = 1.15  # the ratio of two steps that count as one


def ticks(times: Times) -> Float[np.ndarray, "..."]:
    """Returns dates as microseconds since 1970, and numbers as they are."""
    if times.dtype.kind == "M":
        times = times.astype("M8[us]", copy=False).view(np.int64)
    return times.astype(float)


class TimeAxis(NamedTuple):
    """The steps on which a table's rows are placed. A step without a row is a gap.

    Attributes:
        step: In seconds if the times are dates. None if there are too few to tell.
        dated: Whether they are.
        regular: Whether the rows lie near the steps. If not, the step only suits their pace.
        utc_offset: In hours, at the latest time. None if no zone is known.
        even: Whether a series' times are exactly its steps'. If not, each row has a step of its
            own and keeps its own time, so a number of steps is only roughly a length of time.
        origin: The ticks of some step. If None, each row is counted on from the one before, which
            suits clocks that drift, and series that each have their own phase.
        pooled: Whether rows may share a step. If not, such a row takes the next.
        binned: Whether a step has the times from its own up to the next, and not the nearest.
        by_clock: Whether steps are counted on the local clock, and not in elapsed time.
        zone: The name of that clock's zone, if it is known.
        period: "day", "week" or "month", if a timetable repeats so.
        slots: That timetable's ticks since the period began. Only these times are steps.
        roll: For steps of months that keep to the month's "end", or to its first or last working
            day, "forward" and "backward".
        shortened: Whether some pauses have fewer steps than they lasted, to bound the memory.
        elapsed: Whether the times are durations, which are kept as dates from 1970 on.
    """

    step: float | None = None
    dated: bool = False
    regular: bool = True
    utc_offset: float | None = None
    even: bool = True
    origin: float | None = None
    pooled: bool = False
    binned: bool = False
    by_clock: bool = False
    zone: str | None = None
    period: str = ""
    slots: tuple[int, ...] = ()
    roll: str = ""
    shortened: bool = False
    elapsed: bool = False

    @property
    def complete(self) -> bool:
        """Whether the steps without a row are just the times that a regular table lacks."""
        return bool(self.step) and self.regular and not self.shortened

    @property
    def size(self) -> float:
        """The step in ticks."""
        step = self.step or 1
        return round(step * SECOND, 3) if self.dated else step

    @property
    def months(self) -> int:
        """The step in months, or 0 if it is not so many."""
        return int(self.size // MONTH) if self.dated and not self.size % MONTH else 0

    def moves(self, before: Times, after: Times) -> Counts:
        """Returns the steps from each time to another."""
        if self.origin is None and not self.slots:
            return np.rint((ticks(after) - ticks(before)) / self.size).astype(int)
        return self._numbers(after) - self._numbers(before)

    def after(self, times: Times, counts: Counts | int) -> Times:
        """Returns the times of the steps that are so many after those of `times`."""
        if self.slots:
            return self._on_timetable(self._numbers(times) + counts)
        if self.months:
            return self._months_after(times, counts * self.months)
        start = ticks(times)
        if self.origin is not None:
            start = self.origin + self._numbers(times) * self.size
        later = start + counts * self.size
        return np.rint(later).astype("M8[us]") if self.dated else later

    def place(self, times: Times) -> tuple[Counts, Counts]:
        """Returns the number of each time's period of the timetable, and its ticks in that."""
        since = ticks(self._replace(slots=()).after(times, 0)).astype(int)
        if self.period != "month":
            return np.divmod(since, self._span)
        months = times.astype("M8[M]")
        since -= ticks(months).astype(int)
        last = (times + np.timedelta64(1, "D")).astype("M8[M]") > months
        return months.astype(int), np.where(last, LAST_DAY + since % DAY, since)

    def is_like(self, other: "TimeAxis") -> bool:
        """Returns whether both have the same step, as far as can be told."""
        if not (self.step and other.step) or self.dated != other.dated:
            return True
        return 1 / ALIKE <= self.step / other.step <= ALIKE

    @property
    def step_in_words(self) -> str:
        """The step, as messages give it."""
        if not self.dated:
            return f"{self.step:.4g}"
        units = {"month": MONTH * bool(self.months), "day": DAY, "hour": 3600e6, "minute": 60e6}
        unit = next((name for name, size in units.items() if 0 < size <= self.size), "second")
        count = f"{self.size / units.get(unit, SECOND):.4g}"
        return f"{count} {unit}{'' if count == '1' else 's'}"

    @property
    def zone_in_words(self) -> str:
        """The UTC offset, as messages give it."""
        if self.utc_offset is None:
            return "no zone"
        return str(datetime.timezone(datetime.timedelta(hours=self.utc_offset)))

    def __str__(self) -> str:
        if self.slots:
            return f"{len(self.slots)} set times a {self.period}"
        return f"{'every' if self.regular else 'uneven, on steps of'} {self.step_in_words}"

    @property
    def _span(self) -> int:
        return WEEK if self.period == "week" else DAY

    def _numbers(self, times: Times) -> Counts:
        """Returns each time's step, counted from the origin."""
        if self.slots:
            number, place = self.place(times)
            return number * len(self.slots) + np.searchsorted(self.slots, place, "right") - 1
        lead = 1e-9 if self.binned else 0.5  # so that 0.3 / 0.1 is 3
        return np.floor((ticks(times) - (self.origin or 0)) / self.size + lead).astype(int)

    def _on_timetable(self, numbers: Counts) -> Times:
        number, slot = np.divmod(numbers, len(self.slots))
        place = np.array(self.slots)[slot]
        if self.period != "month":
            return (number * self._span + place).astype("M8[us]")
        last = place >= LAST_DAY
        return (number + last).astype("M8[M]") + (place - last * (LAST_DAY + DAY)).astype("m8[us]")

    def _months_after(self, times: Times, months: Counts | int) -> Times:
        """Keeps the day of the month, as far as the later month has it, and the time of day."""
        days = times.astype("M8[D]")
        start = times.astype("M8[M]")
        first = (start + months).astype("M8[D]")
        last = (start + months + 1).astype("M8[D]") - 1
        later = np.minimum(first + (days - start), last)
        if self.roll:
            later = first if self.roll == "forward" else last
        if self.roll in ("forward", "backward"):
            later = np.busday_offset(later, 0, "forward" if self.roll == "forward" else "backward")
        return later + (times - days)
