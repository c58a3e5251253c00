"""Channels that are not plain measurements: angles, cumulative meters, and states."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from tst_jax.errors import InputError
from tst_jax.series.gaps import Edges, other_values
from tst_jax.series.series import Values, channel_number

NAMES = ("angle", "meter", "state", "plain")
MOST_STATES, MOST_NAMED_STATES = 12, 64
LEAST_EVIDENCE = 20  # rises of a meter, or readings for each state
CIRCLES = ((0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi))  # start, and a whole turn
CAPACITIES = np.sort([*10.0 ** np.arange(1, 16), *256.0 ** np.arange(1, 7)])  # at which meters wrap

Column = Float[np.ndarray, "samples time"]


@dataclass(frozen=True)
class Kinds:
    """Its methods take (samples, time, channels) in NumPy or JAX, and the readings `given`."""

    angles: Sequence[int] = ()
    meters: Sequence[int] = ()
    states: Sequence[int] = ()
    values: Sequence[Sequence[float]] = ()  # of each state
    circles: Sequence[Sequence[float]] = ()  # of each angle, as in `CIRCLES`
    rates: Sequence[float] = ()  # each meter's usual rise in a step; with 0 it just goes straight

    @classmethod
    def of(cls, readings: Values, names: Sequence[str], given: dict[int, str]) -> "Kinds":
        """`given` has some channels' kinds, by number. The others are judged by their values."""
        columns = np.moveaxis(readings, 2, 0)
        kinds = np.array([given.get(i) or _detected(own) for i, own in enumerate(columns)])
        angles, meters, states = (np.flatnonzero(kinds == kind).tolist() for kind in NAMES[:3])
        states = [i for i in states if not np.isnan(columns[i]).all()]
        values = [np.unique(columns[i][~np.isnan(columns[i])]).tolist() for i in states]
        for i, own in zip(states, values, strict=True):
            if len(own) > MOST_NAMED_STATES:
                raise InputError(
                    f"{names[i]} has {len(own):,} different values, and a state has "
                    f"at most {MOST_NAMED_STATES}. Take it out of data.kinds."
                )
        circles = [_circle(columns[i]) or CIRCLES[int((columns[i] < 0).any())] for i in angles]
        return cls(angles, meters, states, values, circles, [_rate(columns[i]) for i in meters])

    def __getitem__(self, channels: slice) -> "Kinds":
        def within(numbers: Sequence[int], details: Sequence) -> tuple[list, list]:
            kept = [k for k, i in enumerate(numbers) if channels.start <= i < channels.stop]
            return [numbers[k] - channels.start for k in kept], [details[k] for k in kept]

        angles, circles = within(self.angles, self.circles)
        meters, rates = within(self.meters, self.rates)
        return Kinds(angles, meters, *within(self.states, self.values), circles, rates)

    def trusted(self, given: Any) -> Any:
        """Without a meter's readings that are out of order, after which it counts on as before."""
        if not any(self.rates):
            return given
        xp, own = given.__array_namespace__(), given[..., np.array(self.meters)]
        (before, after), rates = other_values(own), np.array(self.rates)
        lapses = (before <= after) & ((own < before - rates) | (own > after + rates))
        return xp.where(_placed(lapses, self.meters, given.shape[2]), np.nan, given)

    def estimated(self, estimates: Any, given: Any, modelled: Sequence[int] = ()) -> Any:
        """Meters count from reading to reading. Angles go the short way, unless `modelled`."""
        xp = estimates.__array_namespace__()
        if self.angles:
            own, (start, turn) = given[..., np.array(self.angles)], np.transpose(self.circles)
            edges = Edges.of(own)
            short = edges.line(_around(edges.end - edges.start, -turn / 2, turn))
            turned = xp.where(
                np.isin(self.angles, modelled), estimates[..., np.array(self.angles)], short
            )
            # The file's own convention wins over that of training.
            start = xp.where((own > 0.51 * turn).any(axis=1, keepdims=True), 0, start)
            start = xp.where((own < 0).any(axis=1, keepdims=True), -turn / 2, start)
            estimates = _replaced(estimates, self.angles, _around(turned, start, turn))
        if self.meters:
            estimates = _replaced(estimates, self.meters, self._counted(given)[0])
        return estimates

    def bounded(self, estimates: Any, given: Any) -> Any:
        """Meters stay between their readings, and states at a value, while `given` has no other."""
        xp = estimates.__array_namespace__()
        if self.meters:
            own = xp.clip(estimates[..., np.array(self.meters)], *self._counted(given)[1:])
            estimates = _replaced(estimates, self.meters, own)
        if self.states:
            own, read = (self._snapped(x[..., np.array(self.states)]) for x in (estimates, given))
            others = abs(read - given[..., np.array(self.states)]) > 1e-6 * (1 + abs(read))
            own = xp.where(others.any(axis=1, keepdims=True), np.nan, own)
            estimates = _replaced(estimates, self.states, own)
        return estimates

    def errors(self, estimates: Values, truth: Values) -> Values:
        errors = estimates - truth
        for i, (_, turn) in zip(self.angles, self.circles, strict=True):
            errors[..., i] = _around(errors[..., i], -turn / 2, turn)
        return errors

    def _counted(self, given: Any) -> tuple[Any, Any, Any]:
        """Each meter's count, and the least and most that it can be.

        One that fell has wrapped, if it was about to, and otherwise has started again from 0.
        """
        xp, rate = given.__array_namespace__(), np.array(self.rates)
        start, end, behind, length = edges = Edges.of(given[..., np.array(self.meters)])
        fell = (rate > 0) & (end >= 0) & (end < start / 2)
        full = xp.asarray(CAPACITIES)[xp.searchsorted(CAPACITIES[:-1], start, side="right")]
        wraps = full - start < 3 * rate * length
        before = xp.where(wraps, edges.line(end + full - start), start + rate * behind)
        after = xp.where(wraps, before - full, end - rate * (length - behind))
        anew = fell & (after >= 0)
        low = xp.where(anew, 0, xp.where(fell, start, xp.minimum(start, end)))
        high = xp.where(fell, xp.where(wraps, full, np.inf), xp.maximum(start, end))
        high = xp.where(anew, end, high)
        return xp.where(anew, after, xp.where(fell, before, edges.line())), low, high

    def _snapped(self, x: Any) -> Any:
        most = max(map(len, self.values))
        table = np.array([np.pad(own, (0, most - len(own)), "edge") for own in self.values]).T
        nearest = table[0] + 0 * x
        for lower, higher in itertools.pairwise(table):
            nearest = x.__array_namespace__().where(x > (lower + higher) / 2, higher, nearest)
        return nearest


def _around(angle: Any, start: Any, turn: Any) -> Any:
    return (angle - start) % turn + start


def _placed(flags: Any, channels: Sequence[int], count: int) -> Any:
    """Some channels' columns, among all."""
    places = np.zeros(count, int)
    places[list(channels)] = np.arange(len(channels))
    return flags[..., places] * np.isin(np.arange(count), channels)


def _replaced(x: Any, channels: Sequence[int], new: Any) -> Any:
    """Except where `new` is NaN."""
    xp, count = x.__array_namespace__(), x.shape[-1]
    return xp.where(_placed(~xp.isnan(new), channels, count), _placed(new, channels, count), x)


def parsed_kinds(entries: Sequence[str], channels: Sequence[str]) -> dict[int, str]:
    return dict(_parsed(entry, channels) for entry in entries)


def _parsed(entry: str, channels: Sequence[str]) -> tuple[int, str]:
    name, _, kind = entry.rpartition("=")
    if not name or kind.strip() not in NAMES:
        raise InputError(f"data.kinds has {entry!r}. Write CHANNEL={', or '.join(NAMES)}.")
    return channel_number(channels, name.strip(), "data.kinds"), kind.strip()


def _detected(x: Column) -> str:
    known, steps = x[~np.isnan(x)], np.diff(x, axis=1)
    if len(known) < LEAST_EVIDENCE:
        return "plain"
    values, counts = np.unique(known, return_counts=True)
    if 1 < len(values) <= min(MOST_STATES, len(known) / LEAST_EVIDENCE):
        # Sparse counts are mostly 0, and do not stay where they are. Their totals matter.
        events = steps[(x[:, :-1] != 0) & ~np.isnan(steps)]
        sparse = (
            len(values) > 2
            and not values[0]
            and 2 * counts[0] > len(known)
            and 3 * events.astype(bool).sum() > len(events)
        )
        # Evenly spaced fractions are a measurement with a coarse resolution.
        spacing = np.diff(values)
        coarse = len(values) > 3 and (values % 1).any() and np.allclose(spacing, spacing[0], 1e-3)
        return "plain" if sparse or coarse else "state"
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if _circle(x):
        return "angle"
    drops = ((steps < 0) & (x[:, 1:] >= 0) & (x[:, 1:] < x[:, :-1] / 10)).sum()
    # A meter may wrap or be reset now and then.
    counts_up = rises >= LEAST_EVIDENCE and falls - min(drops, rises / 100) <= rises / 200
    return "meter" if counts_up else "plain"


def _circle(x: Column) -> tuple[float, float] | None:
    """An angle fills its circle, and crosses the seam more often than it turns right round."""
    for start, turn in CIRCLES:
        degrees = (x - start) * 360 / turn
        low, high, steps = (
            np.fmin.reduce(degrees, None),
            np.fmax.reduce(degrees, None),
            abs(np.diff(degrees)),
        )
        crossings, reversals = (steps > 300).sum(), (abs(steps - 180) < 30).sum()
        if -0.1 <= low <= 20 and 335 <= high <= 360.1 and crossings >= max(3, reversals / 2):
            return start, turn
    return None


def _rate(x: Column) -> float:
    rises = np.diff(x, axis=1)
    rises = rises[rises >= 0]
    return float(rises.clip(max=np.quantile(rises, 0.98)).mean()) if len(rises) else 0.0
