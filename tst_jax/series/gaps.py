"""Where the readings around a gap are.

Arrays are (samples, time, channels), NumPy's or JAX's, and `readings` have NaN for gaps.
"""

from typing import Any, NamedTuple


def count(flags: Any) -> Any:
    """Returns how many steps are flagged, as (samples, 1, channels)."""
    return flags.sum(axis=1, keepdims=True)


def _before(readings: Any) -> Any:
    """Returns the step of each cell's latest reading, or -1."""
    xp = readings.__array_namespace__()
    steps = xp.arange(readings.shape[1])[:, None]
    return xp.maximum.accumulate(xp.where(xp.isnan(readings), -1, steps), axis=1)


def neighbours(readings: Any) -> tuple[Any, Any]:
    """Returns the steps of each cell's nearest readings, before it and after it.

    They are -1 and the length where there is none. A reading is its own neighbour.
    """
    return _before(readings), readings.shape[1] - 1 - _before(readings[:, ::-1])[:, ::-1]


def latest(readings: Any) -> Any:
    """Returns each cell's latest reading, which is NaN before the first."""
    return at(readings, _before(readings))


def at(readings: Any, steps: Any) -> Any:
    """Returns each channel's cells at these steps, which are clipped to the series."""
    xp = readings.__array_namespace__()
    return xp.take_along_axis(readings, steps.clip(0, readings.shape[1] - 1), axis=1)


def other_values(readings: Any) -> tuple[Any, Any]:
    """Returns the nearest reading of another value before each cell, and after it; or NaN."""

    def earlier(x: Any) -> Any:
        """Returns the reading before each cell's run of equal values."""
        xp = x.__array_namespace__()
        previous = xp.hstack([x[:, :1] * xp.nan, latest(x)[:, :-1]])
        return at(previous, _before(xp.where(x != previous, x, xp.nan)))

    return earlier(readings), earlier(readings[:, ::-1])[:, ::-1]


def distances(readings: Any) -> Any:
    """Returns the steps from each cell to the nearest reading, or the length without any."""
    xp = readings.__array_namespace__()
    time = readings.shape[1]
    before, after = neighbours(readings)
    steps = xp.arange(time)[:, None]
    behind = xp.where(before < 0, time, steps - before)
    return xp.minimum(behind, xp.where(after == time, time, after - steps))


class Edges(NamedTuple):
    """For each cell, the readings on either side, or the only one twice; NaN without any."""

    start: Any
    end: Any
    behind: Any  # steps since `start`, which may be fractions
    length: Any  # steps from `start` to `end`, above 0

    @classmethod
    def of(cls, readings: Any, clock: Any = None) -> "Edges":
        """Returns the edges of every cell's gap. A `clock` has the steps' times, if uneven."""
        xp = readings.__array_namespace__()
        time = readings.shape[1]
        before, after = neighbours(readings)
        left = xp.where(before < 0, after, before)
        right = xp.where(after == time, before, after)
        ends = at(readings, left), at(readings, right)
        if clock is None:
            return cls(*ends, xp.arange(time)[:, None] - left, xp.maximum(right - left, 1))
        since = at(clock, left)
        length = (at(clock, right) - since).clip(1e-9)
        return cls(*ends, (clock - since).clip(0, length), length)  # a clock may be put back

    def line(self, rise: Any = None) -> Any:
        """Returns straight lines from each `start`: to its `end`, or by another `rise`."""
        rise = self.end - self.start if rise is None else rise
        return self.start + self.behind / self.length * rise
