"""Wild readings: those that lie far from the others, and that nothing speaks for.

Arrays are (samples, time, channels). Functions that take no `Series` work in NumPy and JAX.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.errors import listing
from tst_jax.series import limits
from tst_jax.series.gaps import at, neighbours, other_values
from tst_jax.series.series import Series, chunks, whole_channels
from tst_jax.series.windows import Spans

log = logging.getLogger(__name__)

LEAST_READINGS = 8  # of a series, for any to be wild
LEAST_VALUES = 20  # different ones; among fewer, a value that recurs is a state
AMPLE_READINGS = 14  # with so few, a fence is twice as far out as with many
FEW_VALUES, FEW_SHARE = 3, 0.001  # the most that lie beyond each end of the usual range
HEAVY_TAIL = 4  # interquartile ranges from the median; normal readings reach about 3
HEAVY_REACH = 100  # widths of the usual range by which a reading may pass the end of such a tail
LASTING = 3  # equal readings at the end of a series, which make a new level
LAG = 3  # steps within which another channel follows
MARGIN = 512  # steps on either side of a chunk, for the neighbours of its readings
MOST_NAMED = 5

Cells = Any  # NumPy's or JAX's; what goes in comes out
Ends = Any  # low and high, each of a shape that broadcasts to the cells
Flags = Bool[np.ndarray, "samples time channels"]


class Fences(NamedTuple):
    usual: Ends  # the range of the readings, without a few that lie far from all the others
    outer: Ends  # beyond which a reading needs something to speak for it

    @classmethod
    def of(cls, readings: Cells) -> "Fences":
        """Returns those of each sample and channel, with ends of (samples, 1, channels)."""
        xp, count = readings.__array_namespace__(), _count(readings == readings)
        ordered = xp.sort(readings, axis=1)
        steps = xp.nan_to_num(xp.diff(ordered, axis=1, prepend=ordered[:, :1]))
        low, high = _usual_range(ordered, steps, count)
        width = xp.where(high > low, high - low, abs(high))
        # Few readings, or few different ones, say little of how far the next may lie.
        evidence = xp.minimum(count, 2 + 2 * _count(steps > 0)).clip(1)
        reach = 1 + (AMPLE_READINGS / evidence) ** 2

        # The quartiles leave out a pile at the bottom, as the dry hours of a rain gauge are. What
        # lies above such a pile are amounts, which show a heavy tail sooner.
        pile = _count(ordered <= low)
        first, median, third = (at(ordered, pile + (count - pile) * n // 4) for n in (1, 2, 3))
        tails = xp.stack([median - low, high - median])
        tails = xp.where(4 * pile > count, xp.stack([0 * low, 2 * tails[1]]), tails)
        reach = xp.where(tails > HEAVY_TAIL * (third - first), HEAVY_REACH + reach, reach)

        judged = (count >= LEAST_READINGS) & (width > 0)
        below, above = xp.where(judged, reach * width, np.inf)
        low, high = xp.nan_to_num(low), xp.nan_to_num(high)
        return cls(xp.stack([low, high]), xp.stack([low - below, high + above]))

    @classmethod
    def pooled(cls, readings: np.ndarray, bounds: Ends) -> "Fences":
        """Returns those of each channel, over all samples, with ends of (channels,)."""
        rows = blanked(readings, bounds).reshape(1, -1, readings.shape[2])
        return cls(*(ends[:, 0, 0] for ends in cls.of(rows)))


def _usual_range(ordered: Cells, steps: Cells, count: Cells) -> tuple[Cells, Cells]:
    """Each end starts a few values in, and moves out while the next is nearer than the other end.

    `steps` has each sorted reading's distance from the one before.
    """
    xp, place = ordered.__array_namespace__(), np.arange(ordered.shape[1])[:, None]
    rank = xp.cumsum(steps > 0, axis=1, dtype=np.int32)  # among the different values
    few = xp.maximum(FEW_VALUES, FEW_SHARE * count)
    outside = xp.where(rank[:, -1:] < LEAST_VALUES, xp.maximum(2, count // 500), count // 4)
    low = xp.minimum(_count(rank < few), outside)
    high = xp.maximum(_count(rank <= rank[:, -1:] - few) - 1, count - 1 - outside)
    if xp is np and (steps.max(1, keepdims=True) < at(ordered, high) - at(ordered, low)).all():
        return ordered[:, :1], at(ordered, count - 1)  # as nearly always, and far quicker
    for _ in range(2):
        apart = (place <= low) & (steps > 0) & (steps >= at(ordered, high) - ordered)
        low = xp.where(apart, place, 0).max(axis=1, keepdims=True)
        apart = (place > high) & (steps > 0) & (2 * steps >= ordered - at(ordered, low))
        high = xp.where(apart, place, count).min(axis=1, keepdims=True) - 1
    return at(ordered, low), at(ordered, high)


def find(
    given: Cells,
    fences: Fences,
    bounds: Ends,
    seasons: Sequence[int],
    targets: Sequence[int] = (),
    known: Sequence[int] = (),
) -> Cells:
    """Flags the wild readings, of the `targets` if there are any. A user's bound alone decides.

    A reading beyond its fence is spoken for by a neighbour that is half as far out or beyond the
    fence too, by such a reading a season away, by a leap in another channel, or by a rare mark in
    a `known` one. An equal neighbour may be the same fault, unless the series ends on that level.
    """
    xp, (low, high) = given.__array_namespace__(), fences.usual
    judged = np.isin(np.arange(given.shape[2]), targets) | (not targets)
    outer = [xp.where(np.isinf(bounds[i]), fences.outer[i], bounds[i]) for i in (0, 1)]
    far = beyond(outer, given) & judged
    if xp is np and not far.any():
        return far
    excess, (before, after) = xp.maximum(low - given, given - high), other_values(given)
    last_run = xp.isnan(after) & (given == given)
    spoken_for = last_run & (xp.isnan(before) | (_count(last_run) >= LASTING))
    for neighbour in (before, after):
        spoken_for |= abs(given - neighbour) < excess / 2
        spoken_for |= xp.where(given > high, neighbour > outer[1], neighbour < outer[0])
    for season in seasons:
        spoken_for |= _shifted(far, season) | _shifted(far, -season)
    spoken_for |= _followed(given) | _marked(given[..., np.array(known, int)])
    return far & (beyond(bounds, given) | ~spoken_for)


def beyond(ends: Ends, given: Cells) -> Cells:
    return (given < ends[0]) | (given > ends[1])


def blanked(given: np.ndarray, ends: Ends | None) -> np.ndarray:
    """Returns the readings with NaN for those beyond these ends, if there are any."""
    return given if ends is None else np.where(beyond(ends, given), np.nan, given)


def _followed(given: Cells) -> Cells:
    """Flags the cells near which another channel leaps, by twice its largest usual change.

    Channels that leap to the very same value share a logger's fault, and do not count.
    """
    xp, latest = given.__array_namespace__(), at(given, neighbours(given)[0])
    changes = abs(given - _shifted(latest, 1, np.nan))
    count = _count(changes == changes)
    leaps = changes > 2 * at(xp.sort(changes, axis=1), count - 1 - xp.maximum(4, count // 100))
    others = leaps.sum(axis=2, keepdims=True) > leaps
    near = xp.stack([_shifted(others, lag) for lag in range(-LAG, LAG + 1)]).any(axis=0)
    lowest = leaps & (given == xp.where(leaps, given, np.inf).min(axis=2, keepdims=True))
    shared = (lowest == leaps).all(axis=2, keepdims=True) & (leaps.sum(axis=2, keepdims=True) > 1)
    return near & ~shared


def _marked(known: Cells) -> Cells:
    marks = abs(known) > 0
    return (marks & (4 * _count(marks) < _count(known == known))).any(axis=2, keepdims=True)


def _shifted(cells: Cells, lag: int, fill: Any = False) -> Cells:
    """Each step gets the cell of `lag` steps before it."""
    xp, padding = cells.__array_namespace__(), ((0, 0), (max(lag, 0), max(-lag, 0)), (0, 0))
    return xp.pad(cells, padding, constant_values=fill)[:, max(-lag, 0) :][:, : cells.shape[1]]


def _count(flags: Cells) -> Cells:
    return flags.sum(axis=1, keepdims=True)


def in_chunks(
    series: Series, spans: Spans, flag: Callable[[np.ndarray, slice], np.ndarray]
) -> Flags:
    """Returns what `flag(readings, samples)` finds, in bounded memory. It sees only the `spans`."""
    found = np.zeros(series.values.shape, bool)
    for samples, steps in chunks(series.values):
        first = max(steps.start - MARGIN, 0)
        flags = flag(spans.readings(series, samples, slice(first, steps.stop + MARGIN)), samples)
        inner = flags[:, steps.start - first : steps.stop - first]
        found[samples, steps][inner] = True  # pages that are never written take no memory
    return found


def in_each_series(
    series: Series,
    spans: Spans,
    bounds: Float[np.ndarray, "2 channels"],
    seasons: Sequence[int],
    targets: Sequence[int],
    known: Sequence[int],
) -> Flags:
    """Flags the wild readings within `spans`, each by the fences of its own series there."""
    ends = np.zeros((2, 2, len(series), 1, series.num_channels))
    for samples, steps, channels in whole_channels(series.values):
        readings = spans.readings(series, samples, steps, channels)
        ends[:, :, samples, :, channels] = Fences.of(readings)

    def flag(readings: np.ndarray, samples: slice) -> np.ndarray:
        return find(readings, Fences(*ends[:, :, samples]), bounds, seasons, targets, known)

    return in_chunks(series, spans, flag)


def without(series: Series, flags: Flags) -> Series:
    """Returns a copy with gaps in their place, unless there are none or it would be too large."""
    if series.values.size > limits.CELLS or not flags.any():
        return series
    return series.replace(values=np.where(flags, np.nan, series.values))


def warn(series: Series, flags: Flags, effect: str) -> None:
    if count := int(flags.sum()):
        log.warning(
            "%s has %s: %s. %s If that is wrong, train with limits that include such readings, as "
            "in --config.data.bounds=COLUMN=LOW:HIGH.",
            series.name, "a wild reading" if count == 1 else f"{count:,} wild readings",
            named(series, flags), effect,
        )  # fmt: skip


def named(series: Series, flags: Flags) -> str:
    def described(sample: int, step: int, channel: int) -> str:
        reading = f"{series.channel_names[channel]} = {series.values[sample, step, channel]:.12g}"
        whose = f" in {series.sample_ids[sample]}" if len(series) > 1 else ""
        return f"{reading} at {series.moment(sample, step)}{whose}"

    places = np.argwhere(flags)
    first, more = (described(*place) for place in places[:MOST_NAMED]), len(places) - MOST_NAMED
    return listing(first) + (f" and {more:,} more" if more > 0 else "")
