"""What is known of channels apart from any model, which keeps their estimates possible.

- `Kinds`: angles go round a circle, meters count up, and states take one of a few values.
- `Ranges`: a channel may have limits, such as 0. A range that was merely observed is no limit.
- `Sum`: channels may add up exactly, as a total and its parts do.

All three are found in the training readings, and applied in NumPy or JAX. The `estimates` and
`readings` that their methods take are (samples, time, channels), and readings have NaN for gaps.
A `clock` is that of `gaps.Edges`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tst_jax.core.saved import saveable
from tst_jax.errors import InputError
from tst_jax.series import Values, channel_number, marked, wild
from tst_jax.series.gaps import Edges, other_values
from tst_jax.series.wild import Pairs

NAMES = ("angle", "meter", "state", "plain")
MOST_STATES = 12  # values of a channel that is taken for a state
MOST_NAMED_STATES = 64  # and of one that `data.kinds` calls a state
LEAST_EVIDENCE = 20  # rises of a meter, or readings for each state
CIRCLES = ((0, 360), (-180, 360), (0, 2 * np.pi), (-np.pi, 2 * np.pi))  # start, and a whole turn
CAPACITIES = np.sort([*10.0 ** np.arange(1, 16), *256.0 ** np.arange(1, 7)])  # at which meters wrap

LEAST_PILE = 10  # readings at a channel's extreme, for that to be a limit
REPEATS = 4  # seasons on either side, which show whether a channel is at rest

ROUNDING = 0.01  # the most that a sum may be off, in standard deviations of its steadiest term
LEAST_ROWS = 30  # complete ones, beyond one for each channel, in which sums are looked for
MOST_ROWS = 4096
MOST_CHANNELS = 1000
MOST_SUMS = 32

Column = Float[np.ndarray, "samples time"]


@saveable
@dataclass(frozen=True)
class Kinds:
    """The channels that are not plain measurements: angles, cumulative meters, and states."""

    angles: Sequence[int] = ()
    meters: Sequence[int] = ()
    states: Sequence[int] = ()
    values: Sequence[Sequence[float]] = ()  # of each state
    circles: Sequence[Sequence[float]] = ()  # of each angle, as in `CIRCLES`
    rates: Sequence[float] = ()  # each meter's usual rise in a step; with 0 it just goes straight

    @classmethod
    def of(cls, readings: Values, names: Sequence[str], declared: dict[int, str]) -> "Kinds":
        """Returns the kinds of all channels.

        Args:
            readings: The training readings.
            names: The channels' names, for messages.
            declared: What `parsed_kinds` returned. Other channels are judged by their values.
        """
        columns = np.moveaxis(readings, 2, 0)
        kinds = np.array([declared.get(i) or _detected(x) for i, x in enumerate(columns)])
        angles, meters, states = (np.flatnonzero(kinds == kind).tolist() for kind in NAMES[:3])
        states = [i for i in states if not np.isnan(columns[i]).all()]
        values = [np.unique(x[~np.isnan(x)]).tolist() for x in columns[states]]
        for i, distinct in zip(states, values, strict=True):
            if len(distinct) > MOST_NAMED_STATES:
                raise InputError(
                    f"{names[i]} has {len(distinct):,} different values, and a state has "
                    f"at most {MOST_NAMED_STATES}. Take it out of data.kinds."
                )
        circles = [_circle(x) or CIRCLES[int((x < 0).any())] for x in columns[angles]]
        return cls(angles, meters, states, values, circles, [_rate(columns[i]) for i in meters])

    def __getitem__(self, channels: slice) -> "Kinds":
        """Returns the kinds of a run of channels, which are numbered from its start."""

        def within(numbers: Sequence[int], details: Sequence) -> tuple[list, list]:
            """Returns the new numbers and the details of the channels in the run."""
            kept = [k for k, i in enumerate(numbers) if channels.start <= i < channels.stop]
            return [numbers[k] - channels.start for k in kept], [details[k] for k in kept]

        angles, circles = within(self.angles, self.circles)
        meters, rates = within(self.meters, self.rates)
        return Kinds(angles, meters, *within(self.states, self.values), circles, rates)

    def trusted(self, readings: Any) -> Any:
        """Returns the readings without a meter's lapses, after which it counts on as before."""
        if not any(self.rates):
            return readings
        xp = readings.__array_namespace__()
        counts = readings[..., self.meters]
        before, after = other_values(counts)
        rates = np.array(self.rates)
        lapses = (before <= after) & ((counts < before - rates) | (counts > after + rates))
        return xp.where(_replaced(xp.zeros_like(readings), self.meters, lapses), np.nan, readings)

    def estimated(
        self, estimates: Any, readings: Any, modelled: Sequence[int] = (), clock: Any = None
    ) -> Any:
        """Returns the estimates, with meters that count from reading to reading.

        Angles are put on their circle. They go the short way round, unless they are `modelled`.
        """
        xp = estimates.__array_namespace__()
        if self.angles:
            read = readings[..., self.angles]
            start, turn = np.transpose(self.circles)
            edges = Edges.of(read, clock)
            short_way = edges.line(_wrapped(edges.end - edges.start, -turn / 2, turn))
            is_modelled = np.isin(self.angles, modelled)
            angles = xp.where(is_modelled, estimates[..., self.angles], short_way)
            # The file's convention wins over that of training.
            start = xp.where(_ever(read > 0.51 * turn), 0, start)
            start = xp.where(_ever(read < 0), -turn / 2, start)
            estimates = _replaced(estimates, self.angles, _wrapped(angles, start, turn))
        if self.meters:
            estimates = _replaced(estimates, self.meters, self._counted(readings, clock)[0])
        return estimates

    def bounded(self, estimates: Any, readings: Any, clock: Any = None) -> Any:
        """Returns the estimates, with meters between their readings and states at a known value.

        A state is left as it is in a sample whose readings have some other value.
        """
        xp = estimates.__array_namespace__()
        if self.meters:
            _, low, high = self._counted(readings, clock)
            counts = xp.clip(estimates[..., self.meters], low, high)
            estimates = _replaced(estimates, self.meters, counts)
        if self.states:
            read = readings[..., self.states]
            nearest = self._snapped(read)
            unknown = abs(nearest - read) > 1e-6 * (1 + abs(nearest))
            states = self._snapped(estimates[..., self.states])
            estimates = _replaced(estimates, self.states, xp.where(_ever(unknown), np.nan, states))
        return estimates

    def errors(self, estimates: Values, truth: Values) -> Values:
        """Returns the estimates less the truth, the short way round for angles."""
        errors = estimates - truth
        for i, (_, turn) in zip(self.angles, self.circles, strict=True):
            errors[..., i] = _wrapped(errors[..., i], -turn / 2, turn)
        return errors

    def _counted(self, readings: Any, clock: Any) -> tuple[Any, Any, Any]:
        """Returns each meter's count, and the least and most that it can be.

        One that fell has wrapped, if it was about to, and otherwise has started again from 0.
        """
        xp = readings.__array_namespace__()
        rate = np.array(self.rates)
        edges = Edges.of(readings[..., self.meters], clock)
        start, end, behind, length = edges
        fell = (rate > 0) & (end >= 0) & (end < start / 2)
        capacity = xp.asarray(CAPACITIES)[xp.searchsorted(CAPACITIES[:-1], start, side="right")]
        wraps = capacity - start < 3 * rate * length
        # The count if the fall is still to come, and if it is past.
        before = xp.where(wraps, edges.line(end + capacity - start), start + rate * behind)
        after = xp.where(wraps, before - capacity, end - rate * (length - behind))
        anew = fell & (after >= 0)
        count = xp.where(anew, after, xp.where(fell, before, edges.line()))
        low = xp.where(fell, start, xp.minimum(start, end))
        high = xp.where(fell, xp.where(wraps, capacity, np.inf), xp.maximum(start, end))
        return count, xp.where(anew, 0, low), xp.where(anew, end, high)

    def _snapped(self, x: Any) -> Any:
        """Returns the nearest known value, for the states' columns."""
        most = max(map(len, self.values))
        table = np.array([np.pad(row, (0, most - len(row)), "edge") for row in self.values]).T
        nearest = table[0] + 0 * x
        for lower, higher in itertools.pairwise(table):
            nearest = x.__array_namespace__().where(x > (lower + higher) / 2, higher, nearest)
        return nearest


def parsed_kinds(entries: Sequence[str], channels: Sequence[str]) -> dict[int, str]:
    """Returns the kinds that `data.kinds` declares.

    Args:
        entries: Texts such as "wind=angle".
        channels: The names of all channels.

    Returns:
        One of `NAMES` for each channel that is named, by its number.
    """
    kinds = {}
    for entry in entries:
        name, _, kind = entry.rpartition("=")
        if not name or kind.strip() not in NAMES:
            raise InputError(f"data.kinds has {entry!r}. Write CHANNEL={', or '.join(NAMES)}.")
        kinds[channel_number(channels, name.strip(), "data.kinds")] = kind.strip()
    return kinds


def _detected(x: Column) -> str:
    """Returns the kind that a channel's values suggest."""
    known = x[~np.isnan(x)]
    if len(known) < LEAST_EVIDENCE:
        return "plain"
    steps = np.diff(x, axis=1)
    values, counts = np.unique(known, return_counts=True)
    if 1 < len(values) <= min(MOST_STATES, len(known) / LEAST_EVIDENCE):
        # Sparse counts are mostly 0, and do not stay where they are. Their totals matter.
        events = steps[(x[:, :-1] != 0) & ~np.isnan(steps)]
        mostly_zero = not values[0] and 2 * counts[0] > len(known)
        sparse = len(values) > 2 and mostly_zero and 3 * np.count_nonzero(events) > len(events)
        # Evenly spaced fractions are a measurement with a coarse resolution.
        spacing = np.diff(values)
        coarse = len(values) > 3 and (values % 1).any() and np.allclose(spacing, spacing[0], 1e-3)
        return "plain" if sparse or coarse else "state"
    if _circle(x):
        return "angle"
    rises = (steps > 0).sum()
    falls = (steps < 0).sum()
    # A meter may wrap or be reset now and then.
    resets = ((steps < 0) & (x[:, 1:] >= 0) & (x[:, 1:] < x[:, :-1] / 10)).sum()
    counts_up = rises >= LEAST_EVIDENCE and falls - min(resets, rises / 100) <= rises / 200
    return "meter" if counts_up else "plain"


def _circle(x: Column) -> tuple[float, float] | None:
    """Returns which of `CIRCLES` a channel goes round, if any.

    An angle fills its circle, and crosses the seam more often than it turns right round.
    """
    for start, turn in CIRCLES:
        degrees = (x - start) * 360 / turn
        low = np.fmin.reduce(degrees, None)
        high = np.fmax.reduce(degrees, None)
        steps = abs(np.diff(degrees))
        crossings = (steps > 300).sum()
        reversals = (abs(steps - 180) < 30).sum()
        if -0.1 <= low <= 20 and 335 <= high <= 360.1 and crossings >= max(3, reversals / 2):
            return start, turn
    return None


def _rate(x: Column) -> float:
    """Returns a meter's mean rise in a step, with its largest rises clipped."""
    rises = np.diff(x, axis=1)
    rises = rises[rises >= 0]
    return float(rises.clip(max=np.quantile(rises, 0.98)).mean()) if len(rises) else 0.0


def _wrapped(angle: Any, start: Any, turn: Any) -> Any:
    """Returns the same angle within one `turn` from `start`."""
    return (angle - start) % turn + start


def _ever(flags: Any) -> Any:
    """Returns whether each sample and channel is flagged at any step."""
    return flags.any(axis=1, keepdims=True)


def _replaced(x: Any, channels: Sequence[int], new: Any) -> Any:
    """Returns `x` with `new` columns for these channels, except where those are NaN."""
    xp = x.__array_namespace__()
    places = np.full(x.shape[-1], -1)
    places[list(channels)] = range(len(channels))
    new = new[..., places]
    return xp.where((places < 0) | xp.isnan(new), x, new)


@saveable
@dataclass(frozen=True, eq=False)
class Ranges:
    """The values that each channel can take."""

    bounds: Pairs  # from `data.bounds`
    limits: Pairs  # 0, or where readings pile up; each holds while no reading passes it
    usual: Pairs  # these two are the `wild.Fences`
    outer: Pairs
    least: Float[np.ndarray, " channels"]  # reading of a channel that is always positive, or 0
    trace: Float[np.ndarray, " channels"]  # half the least reading of one that is mostly 0, or 0
    rests: Int[np.ndarray, " channels"]  # the season, if a part of it is spent at the low limit

    @classmethod
    def of(cls, readings: Values, bounds: Pairs, season: int, kinds: Kinds) -> "Ranges":
        """Returns the ranges of all channels.

        Args:
            readings: The training readings.
            bounds: The user's.
            season: In steps.
            kinds: The channels' kinds. Angles cross a seam and meters grow, so they lose limits.
        """
        usual, outer = wild.Fences.pooled(readings, bounds)
        low, high = np.where(np.isinf(bounds), usual, bounds)
        surveys = map(_surveyed, np.moveaxis(readings, 2, 0), low, high, itertools.repeat(season))
        limits, least, trace, rests = map(np.transpose, zip(*surveys, strict=True))
        circular = marked(kinds.angles, len(low))
        counting = marked(kinds.meters, len(low))
        plain = ~circular & ~counting
        endless = [[-np.inf], [np.inf]]
        limits = np.where([circular, ~plain], endless, limits)
        outer = np.where(counting, endless, outer)
        return cls(bounds, limits, usual, outer, plain * least, plain * trace, plain * rests)

    def __getitem__(self, channels: slice) -> "Ranges":
        """Returns the ranges of a run of channels."""
        return Ranges(*(part[..., channels] for part in vars(self).values()))

    def trusted(self, readings: Any, seasons: Sequence[int]) -> Any:
        """Returns the readings with NaN for the wild ones, by the fences of training."""
        flags = wild.find(readings, wild.Fences(self.usual, self.outer), self.bounds, seasons)
        return readings.__array_namespace__().where(flags, np.nan, readings)

    def kept(self, estimates: Any, readings: Any, quantile: bool) -> Any:
        """Returns the estimates within the bounds, and the limits that no reading has passed.

        A mean may be a mere trace of rain, so that totals are right. A `quantile` is then dry.
        """
        xp = estimates.__array_namespace__()
        floor, ceiling = self.limits
        lowest = xp.where(xp.isnan(readings), np.inf, readings).min(axis=1, keepdims=True)
        floor = xp.where(lowest < floor, -np.inf, floor)
        ceiling = xp.where(_ever(readings > ceiling), np.inf, ceiling)
        # Below half the least reading, a positive channel bends towards 0 and never reaches it.
        knee = xp.minimum(lowest, self.least).clip(0) / 2
        below = (knee > 0) & (estimates < knee)
        bent = knee / xp.where(below, 2 - estimates / (knee + ~below), 1)
        estimates = xp.where(below, bent, estimates)
        if quantile:
            estimates = xp.where((estimates < self.trace) & (floor == 0), 0, estimates)
        if self.rests.any():
            estimates = xp.where(self._at_rest(readings), self.limits[0], estimates)
        return xp.clip(xp.clip(estimates, floor, ceiling), *self.bounds)

    def _at_rest(self, readings: Any) -> Any:
        """Flags the steps that are at the limit in the nearest seasons, as sunlight is at night."""
        xp = readings.__array_namespace__()
        season = int(self.rests.max())
        vetoes = xp.where(xp.isnan(readings), 0, -2 * REPEATS)
        votes = xp.where(readings == self.limits[0], 1, vetoes)
        votes = xp.pad(votes, ((0, 0), (REPEATS * season,) * 2, (0, 0)))
        total = sum(votes[:, i * season :][:, : readings.shape[1]] for i in range(2 * REPEATS + 1))
        return (self.rests > 0) & (total >= 2)


def _surveyed(x: Column, low: float, high: float, season: int) -> tuple:
    """Returns a channel's `limits`, `least`, `trace` and `rests`, from its readings in a range."""
    values, counts = np.unique(x[(x >= low) & (x <= high)], return_counts=True)
    if len(values) < 2:
        return (-np.inf, np.inf), 0.0, 0.0, 0
    piled_low, piled_high = counts[[0, -1]] >= np.maximum(LEAST_PILE, 2 * counts[[1, -2]])
    floor = values[0] if piled_low else 0 if values[0] >= 0 else -np.inf
    ceiling = values[-1] if piled_high else np.inf
    trace = values[1] / 2 if piled_low and not floor else 0.0
    cycles = x[:, : x.shape[1] // season * season].reshape(-1, season)
    resting = (cycles == floor).sum(axis=0)
    read = (~np.isnan(cycles)).sum(axis=0)
    rests = ((resting == read) & (read >= 2 * REPEATS)).any() and (4 * resting < read).any()
    return (floor, ceiling), max(values[0], 0), trace, season * rests


@saveable
class Sum(NamedTuple):
    """Channels that, times their signs, always add up to one total."""

    channels: Sequence[int]
    signs: Sequence[int]
    total: float
    slack: float  # the usual size of its rounding


def find_sums(readings: Float[np.ndarray, "rows channels"]) -> list[Sum]:
    """Returns the sums that hold in all complete rows of the `readings`.

    A QR factorisation finds the channels that follow from earlier ones. Such a relation is a sum
    if it stays exact with weights of ±1.
    """
    varying = np.flatnonzero(np.fmax.reduce(readings) > np.fmin.reduce(readings))[:MOST_CHANNELS]
    varying = varying[np.isnan(readings[:, varying]).mean(axis=0) < 0.5]
    rows = readings[:, varying]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < LEAST_ROWS + len(varying) or len(varying) < 2:
        return []
    centred = rows[:: -(-len(rows) // MOST_ROWS)] - rows.mean(axis=0)
    unexplained = abs(np.diag(np.linalg.qr(centred, "r")))
    follows = unexplained < ROUNDING * np.linalg.norm(centred, axis=0)
    weights = -np.eye(len(varying))[:, follows]
    weights[~follows] = np.linalg.lstsq(centred[:, ~follows], centred[:, follows])[0]
    sums = []
    for signs in weights.round().T:
        terms = np.flatnonzero(signs)
        totals = rows @ signs
        exact = np.ptp(totals) < 2 * ROUNDING * rows[:, terms].std(axis=0).min()
        if exact and abs(signs).max() == 1:
            relation = varying[terms].tolist(), signs[terms].astype(int).tolist()
            sums.append(Sum(*relation, float(np.median(totals)), float(totals.std())))
    return sums[:MOST_SUMS]


def balanced(
    sums: Sequence[Sum], estimates: Any, spread: Any, readings: Any, std: np.ndarray
) -> tuple[Any, Any]:
    """Moves estimates until they add up with the readings.

    Args:
        sums: The sums that must hold.
        estimates: Of the missing cells.
        spread: The size of their errors.
        readings: These do not move.
        std: Each channel's standard deviation. An estimate moves in proportion to its variance.

    Returns:
        The readings and the moved estimates; and the spread, which is only that of rounding for
        the one missing term of a sum.
    """
    xp = readings.__array_namespace__()
    values = xp.where(xp.isnan(readings), estimates, readings)
    doubt = variance = xp.isnan(readings) * (std / std.max()) ** 2
    slack = np.zeros(len(std))
    for relation in [*sums, *sums]:  # twice, since one sum may settle another
        signs = np.zeros(len(std), np.float32)
        signs[list(relation.channels)] = relation.signs
        slack = np.maximum(slack, relation.slack * abs(signs))
        shares = doubt * abs(signs)
        shares = shares / xp.maximum(shares.sum(axis=-1, keepdims=True), 1e-18)
        excess = (values * signs).sum(axis=-1, keepdims=True) - relation.total
        values = values - signs * shares * excess
        moved = shares > 0
        doubt = xp.where(moved & (moved.sum(axis=-1, keepdims=True) == 1), 0, doubt)
    return values, xp.where(doubt < variance, slack, spread)
