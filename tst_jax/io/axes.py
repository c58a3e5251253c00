"""Finding the time axis that some rows keep to, and placing the rows on it.

Rows that lie near a regular step are put on it, however many are late or absent. Uneven rows get a
round step that suits their pace. Times are sorted within each series, and `sample` says whose
each is.
"""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

from tst_jax.errors import InputError
from tst_jax.series.time import ALIKE, DAY, MONTH, SECOND, WEEK, Counts, TimeAxis, Times, ticks

# How well stamps fit a step is the mean cosine of their phases: 1 if exactly, and 0 if by chance.
LEAST_FIT = 0.45  # which stamps have that are anywhere within 0.3 steps of their own
LEAST_DRIFTING_FIT = 0.75  # of the times between them, where no one phase suits them all
EXACT_FIT = 0.998
MOST_SHARED = 0.05  # of the rows, that may fall on the step of another
MOST_ROWS = 100_000  # that are looked at, in stretches from all over
FEW_ROWS = 30  # say little of their pace
PACE = 4  # by which uneven rows may be quicker or slower than in training, and their steps too
STEPS_PER_ROW = 20  # at most; longer pauses are shortened, which bounds the memory
LEAST_STEPS = 256  # that a series may always have
_DECADES = np.outer(10.0 ** np.arange(-9, 13), [1, 2, 5]).ravel()
_DIALS = np.outer([SECOND, 60 * SECOND], [1, 2, 5, 10, 15, 20, 30]).ravel()
_ROUND_DATES = np.r_[
    _DECADES[_DECADES < SECOND], _DIALS, DAY // np.array([24, 12, 8, 6, 4, 2, 1]),
    2 * DAY, WEEK * np.array([1, 2, 4, 13, 52]),
]  # fmt: skip
_MONDAY = 4 * DAY  # 1970 began on a Thursday

MOST_SLOTS = {"week": 7 * 24 * 60, "day": 24 * 60, "month": 6}
LEAST_FILLED = 0.8  # of a timetable's slots
RARE = 0.2  # of the periods, in which a slot that is none has a row
MOST_STRAYS = 0.05  # of the times


def find(times: Times, sample: Counts, pooled: bool, before: TimeAxis | None = None) -> TimeAxis:
    """Returns the axis that some times keep to.

    Args:
        times: Those of the rows, which may repeat.
        sample: Each row's series.
        pooled: Whether rows may share a step.
        before: That of a model's training data, which holds unless the rows show another.
    """
    axis = TimeAxis(dated=times.dtype.kind == "M", pooled=pooled)
    pairs = np.flatnonzero((np.diff(sample) == 0) & (np.diff(ticks(times)) > 0))
    before = before if before and before.step and before.dated == axis.dated else None
    if not len(pairs):
        return before or axis
    stretch = np.arange(len(pairs))[::-1] // (MOST_ROWS // 100)
    pairs = pairs[stretch % (1 + len(pairs) // MOST_ROWS) == 0]
    stamps = times[pairs], times[pairs + 1]
    gaps = ticks(stamps[1]) - ticks(stamps[0])
    median, quartile = np.quantile(gaps, [0.5, 0.25], method="lower")
    sizes = [x for size in (median, quartile) for x in _steps_near(axis, size, gaps)]
    fitted = (_fitted(_sized(axis, size, gaps), *stamps) for size in dict.fromkeys(sizes))
    # Rows with steps of their own need a fine one, and pooled rows one that is seldom empty.
    mean = gaps.clip(max=np.quantile(gaps, 0.99)).mean()
    pace = _rounded(axis, mean if pooled else max(quartile, mean / PACE))
    axis = next(filter(None, fitted), _uneven(_sized(axis, pace)))
    if not (before and _suits(before, axis, len(pairs))):
        return axis
    as_before = TimeAxis(before.step, axis.dated, pooled=pooled)
    return (before.regular and _fitted(as_before, *stamps)) or _uneven(as_before)


def _uneven(axis: TimeAxis) -> TimeAxis:
    """Returns the axis for rows that do not keep to its steps."""
    return axis._replace(regular=False, even=axis.pooled, binned=axis.pooled, origin=0)


def _suits(trained: TimeAxis, found: TimeAxis, count: int) -> bool:
    """Returns whether a model's step may be that of so many rows, which seem to have another."""
    ratio = found.size / trained.size
    if found.regular and trained.regular:  # a few may be further apart by chance
        return ratio > ALIKE and count * np.log(ratio) < 7
    return count < FEW_ROWS or 1 / PACE <= ratio <= PACE


def of_step(step: str, dated: bool) -> TimeAxis:
    """Returns the axis that `data.step` asks for: a length of time, or else a number."""
    size = duration(step) if dated else pd.to_numeric(step, errors="coerce")
    if not size > 0:
        remedy = "a time such as 10s, 15min, 1h or 1d" if dated else "a number, as the times are"
        raise InputError(f"data.step cannot be {step!r}. Give {remedy}.")
    origin = _MONDAY if dated and not size * SECOND % WEEK else 0
    return TimeAxis(float(size), dated, origin=origin, pooled=True, binned=True)


def duration(text: str) -> float:
    """Returns the seconds of a time such as "6h", or NaN.

    pandas would take a bare number for nanoseconds, and M for minutes.
    """
    singular = re.sub(r"(sec|min|hr)s", r"\1", text.lower())
    spelt = re.sub(r"(?<![a-z])(w(eeks?)?|d)\b", lambda unit: unit[0][0].upper(), singular)
    with contextlib.suppress(ValueError):
        if re.fullmatch(r"(\d+\.?\d*\s*(?!M\b)[a-zA-Z]+\s*)+", text):
            return pd.Timedelta(spelt).total_seconds()
    return np.nan


def _rounded(axis: TimeAxis, size: float) -> float:
    """Returns the nearest step that a person would choose."""
    options = _ROUND_DATES if axis.dated else _DECADES
    return options[abs(np.log(options / size)).argmin()]


def _steps_near(axis: TimeAxis, size: float, gaps: np.ndarray) -> tuple[float, float]:
    """Returns two steps to try, where one of the gaps between rows has this size.

    Late rows make any one gap inexact, but not their mean. A round step is preferred to that mean,
    and so is the gap itself, if they are within its error.
    """
    moves = np.rint(gaps / size)
    gaps, moves = gaps[moves <= 3], moves[moves <= 3]
    mean = gaps.sum() / moves.sum()
    error = 3 * np.std(gaps - moves * mean) / np.sqrt(len(gaps)) + 1e-9 * mean
    rounded = _rounded(axis, size)
    whole = [unit * round(mean / unit) for unit in (60 * SECOND, SECOND) if axis.dated]
    near = (x for x in (rounded, *whole, size, mean) if x and abs(x - mean) <= error)
    return next(near), rounded


def _sized(axis: TimeAxis, size: float, gaps: np.ndarray | None = None) -> TimeAxis:
    """Returns the axis with a step of so many ticks, or of the months that the `gaps` mean."""
    months = round(size / MONTH)
    if axis.dated and gaps is not None and abs(size / MONTH - months) < 0.09 * bool(months):
        size = months * MONTH if (gaps % WEEK).any() else size
    return axis._replace(step=float(size / SECOND if axis.dated else size))


def _fitted(axis: TimeAxis, before: Times, after: Times) -> TimeAxis | None:
    """Returns the axis with its origin, if these neighbours lie near its steps."""
    size = axis.size
    stamps = ticks(after)
    drifting = np.cos(2 * np.pi * (stamps - ticks(before)) / size).mean()
    if axis.months:
        return axis._replace(roll=_roll(after)) if drifting > LEAST_DRIFTING_FIT else None
    phase = np.exp(2j * np.pi * (np.append(stamps, ticks(before[:1])) % size) / size).mean()
    fit, least = drifting, LEAST_DRIFTING_FIT
    if drifting < min(abs(phase) + 1e-9, 1 - 1e-9):
        fit, least = abs(phase), LEAST_FIT
        centre = np.angle(phase) / 2 / np.pi * size
        axis = axis._replace(origin=_origin(stamps % size, centre, size))
    chance = 1.5 / np.sqrt(len(stamps))
    shared = np.mean(_unshared(axis.moves(before, after))[0] == 0)
    if fit < min(least + chance, 0.97) or shared > MOST_SHARED:
        return None
    return axis._replace(even=bool(axis.pooled or fit > EXACT_FIT))


def _origin(rests: np.ndarray, centre: float, size: float) -> float:
    """Returns the phase that many stamps have, or else the round one if they are all near that."""
    nearby = rests - size * np.rint((rests - centre) / size)
    median = np.quantile(nearby, 0.5, method="lower")
    near_round = np.mean(abs(rests / size - 0.5) > 0.03) > 0.99 and abs(median) < 0.4 * size
    return 0.0 if near_round and np.mean(nearby == median) < 0.25 else float(median)


def _roll(times: Times) -> str:
    """Returns the day of their months that monthly times keep to, as `TimeAxis.roll`."""
    rolled = (TimeAxis(MONTH / SECOND, True, roll=roll) for roll in ("end", "backward", "forward"))
    varies = np.ptp(times.astype("M8[D]") - times.astype("M8[M]"))
    kept = (axis.roll for axis in rolled if (axis.after(times, 0) == times).all())
    return next((roll for roll in kept if varies or roll == "end"), "")


def with_timetable(axis: TimeAxis, times: Times, before: TimeAxis | None) -> TimeAxis:
    """Returns the axis with any timetable that these dates keep: that from `before`, or another."""
    times = np.unique(times)
    as_written = axis._replace(regular=True, even=True, binned=False, origin=None)
    rounded = as_written._replace(origin=axis.origin) if axis.regular else as_written
    # Series that each have their own phase fill slots between each other's steps.
    least_gap = 0.6 * axis.size * axis.regular
    if before and before.slots and axis.is_like(before):
        known = [
            x._replace(period=before.period, slots=before.slots) for x in (as_written, rounded)
        ]
        best = min(known, key=lambda x: off_timetable(x, times).sum())
        if off_timetable(best, times).mean() <= 4 * MOST_STRAYS:
            return best
    # Late rows are rounded to their steps, but a timetable's own times may lie between those.
    if found := next(_timetables(as_written, times, least_gap), None):
        kept = times[~off_timetable(found, times)]
        if rounded.origin is None or np.mean(rounded.after(kept, 0) != kept) > RARE:
            return found
    return next(_timetables(rounded, times, least_gap), axis)


def on_working_days(axis: TimeAxis, times: Times) -> TimeAxis:
    """Returns a daily axis without weekends, if they have no rows. Few rows need no other gap."""
    if axis.size != DAY or axis.slots:
        return axis
    times = np.unique(times)
    slots = DAY * np.array([0, 1, 4, 5, 6]) + int(ticks(times[0]) % DAY)
    working = axis._replace(period="week", slots=tuple(slots.tolist()))
    if off_timetable(working, times).any():
        return axis
    weekends = (np.diff(ticks(times)) >= 3 * DAY).any()
    complete = (working.moves(times[:-1], times[1:]) == 1).all()
    return working if weekends and (complete or len(times) > 15) else axis


def off_timetable(axis: TimeAxis, times: Times) -> Bool[np.ndarray, " rows"]:
    """Flags the times that are none of a timetable's."""
    return ~np.isin(axis.place(times)[1], axis.slots)


def _timetables(axis: TimeAxis, times: Times, least_gap: float) -> Iterator[TimeAxis]:
    """Yields those whose breaks recur, and too often to be rows that are missing by chance."""
    for period, most in MOST_SLOTS.items():
        number, place = axis._replace(period=period).place(times)
        slots, counts = np.unique(place, return_counts=True)
        usual = counts > RARE * counts.max()
        if not 1 < usual.sum() <= most or counts[~usual].sum() > MOST_STRAYS * len(times):
            continue
        found = axis._replace(period=period, slots=tuple(slots[usual].tolist()))
        kept = times[~off_timetable(found, times)]
        steps = int(found.moves(kept[0], kept[-1])) + 1
        filled = len(kept) / steps
        repeats = steps // len(found.slots)
        chance = max(1 - filled, 1 / steps) ** repeats * len(found.slots)
        gaps = np.diff(ticks(found.after(kept[0], np.arange(2 * len(found.slots)))))
        recurs = np.ptp(number) >= 2 if period == "month" else repeats >= 2 and chance < 0.1
        if np.ptp(gaps) and np.median(gaps) >= least_gap and recurs and filled >= LEAST_FILLED:
            yield found


def strays(times: Times, sample: Counts, reach: float) -> Bool[np.ndarray, " rows"]:
    """Flags the few times that are further from the rest of their series than `reach` spans."""
    counts = np.bincount(sample)
    stop = np.cumsum(counts)
    few = np.maximum(counts // 100, counts >= 20)
    moments = ticks(times)
    low = moments[stop - counts + few][sample]
    high = moments[stop - 1 - few.clip(max=2)][sample]  # more late rows are a series that goes on
    return (np.maximum(low - moments, moments - high) > reach * (high - low)) & (high > low)


def place(axis: TimeAxis, times: Times, sample: Counts, most: int) -> tuple[Counts, Times, bool]:
    """Places distinct times on an axis.

    Args:
        axis: The axis.
        times: Those of the rows.
        sample: Each row's series.
        most: The steps that a series may have for each row of the longest.

    Returns:
        The steps from each row to the next, which are 0 between series; the time of each row's
        step; and whether any pause was shortened.
    """
    follows = np.diff(sample) == 0
    moves = np.where(follows, axis.moves(times[:-1], times[1:]), 1)
    if not axis.binned:
        moves, earlier = _unshared(moves)
        times = axis.after(times, -earlier) if axis.pooled and axis.origin is not None else times
    elif len(times):
        times = axis.after(times, 0)
    moves = moves.clip(0 if axis.pooled else 1) * follows
    bounded = shortened(moves, sample[1:], max(most * np.bincount(sample).max(), LEAST_STEPS))
    return bounded, times, bool((bounded < moves).any())


def _unshared(moves: Counts) -> tuple[Counts, Counts]:
    """Moves a row back a step if that is free and its own is the next row's, since it was late.

    Returns:
        The moves, and for each row how far it went back.
    """
    late = np.pad((moves[:-1] > 1) & (moves[1:] == 0), 1)[: len(moves) + 1].astype(int)
    return moves - np.diff(late), late


def shortened(moves: Counts, sample: Counts, most: int) -> Counts:
    """Returns the moves, with each series' longest ones halved until it has at most so many."""
    longest = np.full(sample.max(initial=0) + 1, moves.max(initial=1))
    while True:
        bounded = np.minimum(moves, longest[sample])
        too_long = (np.bincount(sample, bounded, len(longest)) > most) & (longest > 1)
        if not too_long.any():
            return bounded
        longest[too_long] //= 2
