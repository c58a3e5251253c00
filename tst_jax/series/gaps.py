"""Where the readings around a gap are, in (samples, time, channels) arrays of NumPy or JAX."""

from typing import Any, NamedTuple


def neighbours(given: Any) -> tuple[Any, Any]:
    """The steps of each cell's nearest readings; -1, and the length, where there is none."""
    xp, time = given.__array_namespace__(), given.shape[1]
    steps, absent = xp.arange(time)[:, None], xp.isnan(given)
    before = xp.maximum.accumulate(xp.where(absent, -1, steps), axis=1)
    return before, xp.minimum.accumulate(xp.where(absent, time, steps)[:, ::-1], axis=1)[:, ::-1]


def at(given: Any, steps: Any) -> Any:
    xp = given.__array_namespace__()
    return xp.take_along_axis(given, steps.clip(0, given.shape[1] - 1), axis=1)


def other_values(given: Any) -> tuple[Any, Any]:
    """Before and after each cell, the nearest reading of another value. NaN without any."""

    def earlier(x: Any) -> Any:
        xp = x.__array_namespace__()
        previous = xp.concatenate([x[:, :1] * xp.nan, at(x, neighbours(x)[0])[:, :-1]], axis=1)
        changed = xp.where(x != previous, x, xp.nan)
        return at(previous, neighbours(changed)[0])

    return earlier(given), earlier(given[:, ::-1])[:, ::-1]


def distances(given: Any) -> Any:
    """From each cell to the nearest reading."""
    xp, time, (before, after) = given.__array_namespace__(), given.shape[1], neighbours(given)
    steps = xp.arange(time)[:, None]
    behind = xp.where(before < 0, time, steps - before)
    return xp.minimum(behind, xp.where(after == time, time, after - steps))


class Edges(NamedTuple):
    """For each cell, the readings on either side, or the only one twice; NaN without any."""

    start: Any
    end: Any
    behind: Any  # steps since `start`
    length: Any  # steps from `start` to `end`, at least 1

    @classmethod
    def of(cls, given: Any) -> "Edges":
        xp, time, (before, after) = given.__array_namespace__(), given.shape[1], neighbours(given)
        before, after = xp.where(before < 0, after, before), xp.where(after == time, before, after)
        behind = xp.arange(time)[:, None] - before
        return cls(at(given, before), at(given, after), behind, xp.maximum(after - before, 1))

    def line(self, rise: Any = None) -> Any:
        rise = self.end - self.start if rise is None else rise
        return self.start + self.behind / self.length * rise
