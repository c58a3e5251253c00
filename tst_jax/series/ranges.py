"""The values that each channel can take. A range that was merely observed is no limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tst_jax.errors import InputError
from tst_jax.series import wild
from tst_jax.series.series import Values, channel_number

LEAST_PILE = 10  # readings at a channel's extreme, for that to be a limit
REPEATS = 4  # seasons on either side, which show whether a channel is at rest

Pairs = Float[np.ndarray, "2 channels"]  # low and high, infinite where there is none


@dataclass(frozen=True, eq=False)
class Ranges:
    """Its methods take (samples, time, channels) in NumPy or JAX, and the readings `given`."""

    bounds: Pairs  # from `data.bounds`
    limits: Pairs  # 0, or where readings pile up; each holds while no reading passes it
    usual: Pairs  # these two are the `wild.Fences`
    outer: Pairs
    least: Float[np.ndarray, " channels"]  # reading of a channel that is always positive, or 0
    trace: Float[np.ndarray, " channels"]  # half the least reading of one that is mostly 0, or 0
    rests: Int[np.ndarray, " channels"]  # the season, if a part of it is spent at the low limit

    @classmethod
    def of(cls, readings: Values, bounds: Pairs, season: int) -> "Ranges":
        fences = wild.Fences.pooled(readings, bounds)
        usual = np.where(np.isinf(bounds), fences.usual, bounds)
        columns = zip(np.moveaxis(readings, 2, 0), usual.T, strict=True)
        parts = zip(
            *(_surveyed(own, low, high, season) for own, (low, high) in columns), strict=True
        )
        limits, *rest = (np.array(part).T for part in parts)
        return cls(bounds, limits, *fences, *rest)

    def __getitem__(self, channels: slice) -> "Ranges":
        return Ranges(*(part[..., channels] for part in vars(self).values()))

    def unlimited(self, angles: Sequence[int], meters: Sequence[int]) -> "Ranges":
        """An angle's interval may cross the seam, and a meter outgrows every range."""
        circular, counting = (np.isin(np.arange(len(self.least)), x) for x in (angles, meters))
        free, none = circular | counting, [[-np.inf], [np.inf]]
        limits = np.where([circular, free], none, self.limits)
        rest = (part * ~free for part in (self.least, self.trace, self.rests))
        return Ranges(self.bounds, limits, self.usual, np.where(counting, none, self.outer), *rest)

    def wild(self, given: Any, seasons: Sequence[int]) -> Any:
        return wild.find(given, wild.Fences(self.usual, self.outer), self.bounds, seasons)

    def kept(self, estimates: Any, given: Any, quantile: bool) -> Any:
        """A mean may be a mere trace of rain, so that totals are right. A quantile is then dry."""
        xp, (floor, ceiling) = estimates.__array_namespace__(), self.limits
        lowest = xp.where(xp.isnan(given), np.inf, given).min(axis=1, keepdims=True)
        floor = xp.where(lowest < floor, -np.inf, floor)
        ceiling = xp.where((given > ceiling).any(axis=1, keepdims=True), np.inf, ceiling)
        # Below half the least reading, a positive channel bends towards 0 and never reaches it.
        knee = xp.minimum(lowest, self.least).clip(0) / 2
        below = (knee > 0) & (estimates < knee)
        estimates = xp.where(
            below, knee / xp.where(below, 2 - estimates / (knee + ~below), 1), estimates
        )
        if quantile:
            estimates = xp.where((estimates < self.trace) & (floor == 0), 0, estimates)
        if self.rests.any():
            estimates = xp.where(self._at_rest(given), self.limits[0], estimates)
        return xp.clip(xp.clip(estimates, floor, ceiling), *self.bounds)

    def _at_rest(self, given: Any) -> Any:
        """Where the same step of the nearest seasons is at the limit, as sunlight is at night."""
        xp, season, time = given.__array_namespace__(), int(self.rests.max()), given.shape[1]
        padding = ((0, 0), (REPEATS * season,) * 2, (0, 0))
        votes = xp.where(given == self.limits[0], 1, xp.where(xp.isnan(given), 0, -2 * REPEATS))
        votes = xp.pad(votes, padding)
        total = sum(votes[:, i * season :][:, :time] for i in range(2 * REPEATS + 1))
        return (self.rests > 0) & (total >= 2)


def parsed_bounds(entries: Sequence[str], channels: Sequence[str]) -> Pairs:
    bounds = np.tile([[-np.inf], [np.inf]], len(channels))
    for entry in entries:
        name, _, both = entry.rpartition("=")
        try:
            ends = zip(both.split(":"), ("-inf", "inf"), strict=True)
            low, high = (float(end.strip() or otherwise) for end, otherwise in ends)
        except ValueError:
            low = high = np.nan
        if not (name and low < high):
            raise InputError(
                f"data.bounds has {entry!r}. Write CHANNEL=LOW:HIGH with the lower number first, "
                "as in power=0:3600 or flow=0:."
            )
        bounds[:, channel_number(channels, name.strip(), "data.bounds")] = low, high
    return bounds


def _surveyed(x: Float[np.ndarray, "samples time"], low: float, high: float, season: int) -> tuple:
    """One channel's `limits`, `least`, `trace` and `rests`, from its readings in this range."""
    values, counts = np.unique(x[(x >= low) & (x <= high)], return_counts=True)
    if len(values) < 2:
        return (-np.inf, np.inf), 0.0, 0.0, 0
    piled = counts[[0, -1]] >= np.maximum(LEAST_PILE, 2 * counts[[1, -2]])
    floor = values[0] if piled[0] else 0 if values[0] >= 0 else -np.inf
    trace = values[1] / 2 if piled[0] and not floor else 0.0
    days = x[:, : x.shape[1] // season * season].reshape(-1, season)
    resting, read = (days == floor).sum(axis=0), (~np.isnan(days)).sum(axis=0)
    rests = ((resting == read) & (read >= 2 * REPEATS)).any() and (4 * resting < read).any()
    return (floor, values[-1] if piled[1] else np.inf), max(values[0], 0), trace, season * rests
