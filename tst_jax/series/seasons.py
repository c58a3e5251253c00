"""What repeats in a series: its seasons in steps, and the calendar where it has timestamps."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from tst_jax.series.series import Series
from tst_jax.series.windows import Spans, Windows

HOUR = np.timedelta64(1, "h")
DAY, WEEK, YEAR = 24.0, 168.0, 8765.82  # in hours
CYCLES = (DAY / 3, DAY / 2, DAY, WEEK / 2, WEEK, YEAR)
LEAST_REPEATS = 1.4  # of a cycle in the training data, or it could not be told from a trend
LONGEST_FOUND = 400
LEAST_DAYS, LEAST_HOURS, STRAY = 7, 3, 0.02  # see `unseen_hours`
SERIES_COMPARED, STEPS_COMPARED = 50, 8192


def step_hours(series: Series) -> float | None:
    """The mean time between steps, so that a week of business days has five."""
    if series.times is None or series.times.dtype.kind != "M" or series.lengths.max() < 2:
        return series.step_hours
    longest = series.lengths.argmax()
    times = series.times[longest, : series.lengths[longest]]
    hours = float((times[-1] - times[0]) / HOUR) / (len(times) - 1)
    return hours if hours > 0 else None


def find(series: Series, spans: Spans) -> tuple[int, ...]:
    """A day, a week and a year in steps; or else the lag at which the series most repeat."""
    hours = step_hours(series)
    counts = [period / hours for period in (DAY, WEEK, YEAR)] if hours else []
    whole = [round(n) for n in counts if n > 1.5 and abs(n / round(n) - 1) < 0.05]
    if hours and series.times is not None and (kept := _by_timetable(series)):
        whole = [*kept, round(YEAR / hours)]
    fitting = tuple(n for n in whole if n <= series.lengths.max() // 2)
    return fitting or _repeating_lag(series, spans)


def _by_timetable(series: Series) -> list[int]:
    """The steps of a day and a week, if they are uneven and yet always as many."""
    longest = series.lengths.argmax()
    times = np.asarray(series.times)[longest, : min(series.lengths[longest], STEPS_COMPARED)]

    def steps_in(hours: float) -> int:
        later = np.searchsorted(times, times + int(hours) * HOUR).clip(0, len(times) - 1)
        steps = (later - np.arange(len(times)))[times[later] == times + int(hours) * HOUR]
        return int(steps[0]) if len(steps) and not np.ptp(steps) else 0

    day, week = steps_in(DAY), steps_in(WEEK)
    counts = [n for n in (day, week) if n > 1 and not (week % n)]
    return counts if np.ptp(np.diff(times)) else []


def _repeating_lag(series: Series, spans: Spans) -> tuple[int, ...]:
    """From the first three fifths of each series, as far as the spans reach."""
    lags = min(LONGEST_FOUND, int(np.median(series.lengths)) // 3)
    correlation, count = np.zeros(lags + 2), 0
    some = spans[:: max(1, -(-len(spans) // SERIES_COMPARED))]
    for sample, stop in zip(some.sample, some.stop, strict=True):
        steps = min(series.lengths[sample] * 3 // 5, stop, STEPS_COMPARED)
        for x in np.asarray(series.values[sample, :steps, :SERIES_COMPARED], float).T:
            seen = np.flatnonzero(~np.isnan(x))
            if len(seen) < lags + 4 or not np.ptp(x[seen]):
                continue
            x = np.nan_to_num(x - np.polyval(np.polyfit(seen, x[seen], 1), np.arange(steps)))
            products = np.fft.irfft(abs(np.fft.rfft(x, 2 * steps)) ** 2)[: lags + 2]
            correlation, count = correlation + products / (products[0] or 1), count + 1
    correlation /= max(count, 1)
    peaks = 1 + np.flatnonzero(np.diff(np.sign(np.diff(correlation))) < 0)
    rises = (correlation - np.minimum.accumulate(correlation))[peaks]
    clear = peaks[(rises > 0.2) & (rises > 0.8 * rises.max(initial=0))]
    return tuple(clear[:1].tolist())


def cycles(windows: Windows) -> tuple[float, ...]:
    """The periods of the calendar that these windows resolve, and span often enough."""
    hours, times = step_hours(windows.series), windows.series.times
    if not hours or times is None:
        return ()
    sample, start, stop = windows.spans.sample, windows.spans.start, windows.spans.stop
    span = times[sample, stop - 1].max() - times[sample, start.clip(0)].min()
    return tuple(cycle for cycle in CYCLES if 2.5 * hours < cycle <= span / HOUR / LEAST_REPEATS)


def hour_of_day(times: np.ndarray) -> Int[np.ndarray, "..."]:
    return times.astype("M8[h]").astype(int) % 24


def unseen_hours(windows: Windows) -> list[list[int]]:
    """For each channel, the hours of the day at which it has no more than stray readings.

    Both they and the others must come in runs, unlike those of a channel that is read now and then.
    """
    step, times, spans = step_hours(windows.series), windows.series.times, windows.spans
    if not step or step > 1.01 or times is None:
        return []
    values, valid = windows.take()
    steps = (spans.start[:, None] + np.arange(windows.length)).clip(0, times.shape[1] - 1)
    hours, read = hour_of_day(times[spans.sample[:, None], steps])[valid], ~np.isnan(values[valid])
    counts = np.stack([read[hours == hour].sum(axis=0) for hour in range(24)])
    rare, most = counts <= STRAY * counts.max(axis=0), counts.max(axis=0)

    def in_runs(flags: np.ndarray) -> np.ndarray:
        ends = np.all([np.roll(flags, i, axis=0) for i in range(LEAST_HOURS)], axis=0)
        return np.any([np.roll(ends, -i, axis=0) for i in range(LEAST_HOURS)], axis=0)

    unseen = in_runs(rare) & in_runs(~rare).any(axis=0) & (most * step >= LEAST_DAYS)
    return [np.flatnonzero(column).tolist() for column in unseen.T]


def calendar(windows: Windows, periods: Sequence[float]) -> Float[np.ndarray, "n time 2*periods"]:
    """The sine and cosine of each step's place in each period; NaN where its time is unknown."""
    times, spans = windows.series.times, windows.spans
    hours = np.full((len(windows), windows.length), np.nan)
    if periods and times is not None and times.dtype.kind == "M":
        steps = spans.start[:, None] + np.arange(windows.length)
        inside = (steps >= 0) & (steps < times.shape[1])
        when = times[spans.sample[:, None], steps.clip(0, times.shape[1] - 1)]
        hours = np.where(inside, (when - np.datetime64("2000-01-01")) / HOUR, np.nan)
    turns = hours[..., None] / np.array(periods)
    angles = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=-1)
