"""Wild readings: those that lie far from the others, and that nothing speaks for.

A channel's usual range is that of its readings, without a few that lie far from the rest. Its outer
fences are a width or more beyond that, and much further for a heavy tail. A reading outside them is
wild, unless its neighbours, its season or another channel show that something really happened.

Arrays are (samples, time, channels). Functions that take no `Series` work in NumPy and JAX.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.errors import InputError, listing
from tst_jax.series import Series, channel_number, chunks, marked, whole_channels
from tst_jax.series.gaps import at, count, latest, other_values
from tst_jax.series.windows import Spans

log = logging.getLogger(__name__)

LEAST_READINGS = 8  # of a series, for any to be wild
LEAST_VALUES = 20  # different ones; among fewer, a value that recurs is a state
AMPLE_READINGS = 14  # with so few, a fence is twice as far out as with many
FEW_VALUES = 3  # the most that lie beyond each end of the usual range
FEW_SHARE = 0.001  # or this share of the readings, if that is more
HEAVY_TAIL = 4  # interquartile ranges from the median; normal readings reach about 3
HEAVY_REACH = 100  # widths of the usual range by which a reading may pass the end of such a tail
LASTING = 3  # equal readings at the end of a series, which make a new level
LAG = 3  # steps within which another channel follows
MARGIN = 512  # steps on either side of a chunk, for the neighbours of its readings
MOST_COPIED_CELLS = 2**29  # a larger series is memory-mapped
MOST_NAMED = 5  # in a message

Cells = Any  # NumPy's or JAX's; what goes in comes out
Ends = Any  # low and high, each of a shape that broadcasts to the cells
Pairs = Float[np.ndarray, "2 channels"]  # low and high, infinite where there is none
Flags = Bool[np.ndarray, "samples time channels"]


def parsed_bounds(entries: Sequence[str], channels: Sequence[str]) -> Pairs:
    """Returns the bounds that `data.bounds` declares.

    Args:
        entries: Texts such as "power=0:3600" or "flow=0:".
        channels: The names of all channels.

    Returns:
        The low and high bound of each channel.
    """
    bounds = np.tile([[-np.inf], [np.inf]], len(channels))
    for entry in entries:
        name, _, ends = entry.rpartition("=")
        try:
            start, end = map(str.strip, ends.split(":"))
            low = float(start or "-inf")
            high = float(end or "inf")
        except ValueError:
            low = high = np.nan
        if not (name and low < high):
            raise InputError(
                f"data.bounds has {entry!r}. Write CHANNEL=LOW:HIGH with the lower number first, "
                "as in power=0:3600 or flow=0:."
            )
        bounds[:, channel_number(channels, name.strip(), "data.bounds")] = low, high
    return bounds


class Fences(NamedTuple):
    """Where a channel's readings are expected."""

    usual: Ends  # the range of the readings, without a few that lie far from all the others
    outer: Ends  # beyond which a reading needs something to speak for it

    @classmethod
    def of(cls, readings: Cells) -> "Fences":
        """Returns those of each sample and channel, with ends of (samples, 1, channels)."""
        xp = readings.__array_namespace__()
        n = count(readings == readings)
        ordered = xp.sort(readings, axis=1)
        steps = xp.nan_to_num(xp.diff(ordered, axis=1, prepend=ordered[:, :1]))
        low, high = _usual_range(ordered, steps, n)
        width = xp.where(high > low, high - low, abs(high))
        # Few readings, or few different ones, say little of how far the next may lie.
        evidence = xp.minimum(n, 2 + 2 * count(steps > 0)).clip(1)
        reach = 1 + (AMPLE_READINGS / evidence) ** 2

        # The quartiles leave out a pile at the bottom, as the dry hours of a rain gauge are. What
        # lies above such a pile are amounts, which show a heavy tail sooner.
        pile = count(ordered <= low)
        first, median, third = (at(ordered, pile + (n - pile) * i // 4) for i in (1, 2, 3))
        tails = xp.stack([median - low, high - median])
        tails = xp.where(4 * pile > n, xp.stack([0 * low, 2 * tails[1]]), tails)
        reach = xp.where(tails > HEAVY_TAIL * (third - first), HEAVY_REACH + reach, reach)

        judged = (n >= LEAST_READINGS) & (width > 0)
        below, above = xp.where(judged, reach * width, np.inf)
        usual = xp.nan_to_num(xp.stack([low, high]))
        return cls(usual, usual + xp.stack([-below, above]))

    @classmethod
    def pooled(cls, readings: np.ndarray, bounds: Ends) -> "Fences":
        """Returns those of each channel, over all samples, with ends of (channels,)."""
        rows = blanked(readings, bounds).reshape(1, -1, readings.shape[2])
        return cls(*(ends[:, 0, 0] for ends in cls.of(rows)))


def _usual_range(ordered: Cells, steps: Cells, n: Cells) -> tuple[Cells, Cells]:
    """Returns the ends of `n` sorted readings, without a few that lie far from the rest.

    Each end starts a few values in, and moves out while the next is nearer than the other end.
    `steps` has each reading's distance from the one before.
    """
    xp = ordered.__array_namespace__()
    place = np.arange(ordered.shape[1])[:, None]
    rank = xp.cumsum(steps > 0, axis=1, dtype=np.int32)  # among the different values
    few = xp.maximum(FEW_VALUES, FEW_SHARE * n)
    outside = xp.where(rank[:, -1:] < LEAST_VALUES, xp.maximum(2, n // 500), n // 4)
    low = xp.minimum(count(rank < few), outside)
    high = xp.maximum(count(rank <= rank[:, -1:] - few) - 1, n - 1 - outside)
    if xp is np and (steps.max(1, keepdims=True) < at(ordered, high) - at(ordered, low)).all():
        return ordered[:, :1], at(ordered, n - 1)  # as nearly always, and far quicker
    for _ in range(2):
        apart = (place <= low) & (steps > 0) & (steps >= at(ordered, high) - ordered)
        low = xp.where(apart, place, 0).max(axis=1, keepdims=True)
        apart = (place > high) & (steps > 0) & (2 * steps >= ordered - at(ordered, low))
        high = xp.where(apart, place, n).min(axis=1, keepdims=True) - 1
    return at(ordered, low), at(ordered, high)


def find(
    readings: Cells,
    fences: Fences,
    bounds: Ends,
    seasons: Sequence[int],
    targets: Sequence[int] = (),
    known: Sequence[int] = (),
) -> Cells:
    """Flags the wild readings.

    A reading beyond its fence is spoken for by a neighbour that is half as far out or beyond the
    fence too, by such a reading a season away, by a leap in another channel, or by a rare mark in
    a known one. An equal neighbour may be the same fault, unless the series ends on that level.

    Args:
        readings: With NaN for gaps.
        fences: Those of each channel, or of each sample and channel.
        bounds: A user's. Where there is one, it alone decides.
        seasons: In steps.
        targets: The only channels to judge, if there are any.
        known: Channels that may mark events, such as promotions.

    Returns:
        A flag for each cell.
    """
    xp = readings.__array_namespace__()
    low, high = fences.usual
    judged = marked(targets, readings.shape[2]) | (not targets)
    outer = [xp.where(np.isinf(bounds[i]), fences.outer[i], bounds[i]) for i in (0, 1)]
    far = beyond(outer, readings) & judged
    if xp is np and not far.any():
        return far
    excess = xp.maximum(low - readings, readings - high)
    before, after = other_values(readings)
    last_run = xp.isnan(after) & (readings == readings)
    spoken_for = last_run & (xp.isnan(before) | (count(last_run) >= LASTING))
    for neighbour in (before, after):
        spoken_for |= abs(readings - neighbour) < excess / 2
        spoken_for |= xp.where(readings > high, neighbour > outer[1], neighbour < outer[0])
    for season in seasons:
        spoken_for |= _shifted(far, season) | _shifted(far, -season)
    spoken_for |= _followed(readings) | _eventful(readings[..., np.array(known, int)])
    return far & (beyond(bounds, readings) | ~spoken_for)


def beyond(ends: Ends, readings: Cells) -> Cells:
    """Flags the readings that are below the low end or above the high one."""
    return (readings < ends[0]) | (readings > ends[1])


def blanked(readings: np.ndarray, ends: Ends | None) -> np.ndarray:
    """Returns the readings with NaN for those beyond these ends, if there are any."""
    return readings if ends is None else np.where(beyond(ends, readings), np.nan, readings)


def _followed(readings: Cells) -> Cells:
    """Flags the cells near which another channel leaps, by twice its largest usual change.

    Channels that leap to the very same value share a logger's fault, and do not count.
    """
    xp = readings.__array_namespace__()
    changes = abs(readings - _shifted(latest(readings), 1, np.nan))
    n = count(changes == changes)
    largest_usual = at(xp.sort(changes, axis=1), n - 1 - xp.maximum(4, n // 100))
    leaps = changes > 2 * largest_usual
    leaping = leaps.sum(axis=2, keepdims=True)
    others = leaping > leaps
    near = xp.stack([_shifted(others, lag) for lag in range(-LAG, LAG + 1)]).any(axis=0)
    lowest = leaps & (readings == xp.where(leaps, readings, np.inf).min(axis=2, keepdims=True))
    shared = (lowest == leaps).all(axis=2, keepdims=True) & (leaping > 1)
    return near & ~shared


def _eventful(known: Cells) -> Cells:
    """Flags the steps at which a channel that is mostly 0 is not."""
    marks = abs(known) > 0
    return (marks & (4 * count(marks) < count(known == known))).any(axis=2, keepdims=True)


def _shifted(cells: Cells, lag: int, fill: Any = False) -> Cells:
    """Returns at each step the cell of `lag` steps before it, or `fill`."""
    xp = cells.__array_namespace__()
    lead = max(-lag, 0)
    padded = xp.pad(cells, ((0, 0), (max(lag, 0), lead), (0, 0)), constant_values=fill)
    return padded[:, lead : lead + cells.shape[1]]


def in_chunks(
    series: Series, spans: Spans, flag: Callable[[np.ndarray, slice], np.ndarray]
) -> Flags:
    """Returns what `flag(readings, samples)` finds, in bounded memory. It sees only the `spans`."""
    flagged = np.zeros(series.values.shape, bool)
    for samples, steps in chunks(series.values):
        first = max(steps.start - MARGIN, 0)
        flags = flag(spans.readings(series, samples, slice(first, steps.stop + MARGIN)), samples)
        inner = flags[:, steps.start - first : steps.stop - first]
        flagged[samples, steps][inner] = True  # pages that are never written take no memory
    return flagged


def in_each_series(
    series: Series,
    spans: Spans,
    bounds: Pairs,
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
        """Flags a chunk, by the fences of its samples."""
        return find(readings, Fences(*ends[:, :, samples]), bounds, seasons, targets, known)

    return in_chunks(series, spans, flag)


def without(series: Series, flags: Flags) -> Series:
    """Returns a copy with gaps at the flags; or the series, if it has none or is too large."""
    if series.values.size > MOST_COPIED_CELLS or not flags.any():
        return series
    return series.replace(values=np.where(flags, np.nan, series.values))


def warn(series: Series, flags: Flags, effect: str) -> None:
    """Warns of any flagged readings. `effect` is a sentence that says what becomes of them."""
    total = flags.sum()
    if total:
        log.warning(
            "%s has %s: %s. %s If that is wrong, train with limits that include such readings, as "
            "in --config.data.bounds=COLUMN=LOW:HIGH.",
            series.name, "a wild reading" if total == 1 else f"{total:,} wild readings",
            named(series, flags), effect,
        )  # fmt: skip


def named(series: Series, flags: Flags) -> str:
    """Returns the first few flagged readings, as a message lists them."""

    def described(sample: int, step: int, channel: int) -> str:
        """Returns one reading's channel, value, time and series."""
        reading = f"{series.channel_names[channel]} = {series.values[sample, step, channel]:.12g}"
        return f"{reading} at {series.moment(sample, step)}{series.whose(sample, 'in')}"

    places = np.argwhere(flags)
    first = (described(*place) for place in places[:MOST_NAMED])
    more = len(places) - MOST_NAMED
    return listing(first) + (f" and {more:,} more" if more > 0 else "")
