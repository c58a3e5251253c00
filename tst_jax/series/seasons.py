"""What repeats in a series: its seasons in steps, and the calendar where it has timestamps."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from tst_jax.series import Series
from tst_jax.series.windows import Spans, Windows

HOUR = np.timedelta64(1, "h")
DAY = 24.0  # hours
WEEK = 168.0
YEAR = 8765.82
CYCLES = (DAY / 3, DAY / 2, DAY, WEEK / 2, WEEK, YEAR)
LEAST_REPEATS = 1.4  # of a cycle in the training data, or it could not be told from a trend
LONGEST_FOUND = 400  # season, in steps, that is looked for without timestamps
SERIES_COMPARED = 50  # and as many channels of each
STEPS_COMPARED = 8192
LEAST_DAYS = 7  # of readings, for hours to count as unseen
LEAST_HOURS = 3  # in a run of seen or unseen ones
STRAY = 0.02  # the most readings in an unseen hour, beside those in the best one


def repeated(season: int, horizon: int) -> Int[np.ndarray, " horizon"]:
    """Returns, for each step ahead, its like in the last season, counted back from the end."""
    return np.arange(horizon) % season - season


def _dates(series: Series) -> np.ndarray:
    """Returns the times of the longest sample."""
    longest = series.lengths.argmax()
    return np.asarray(series.times)[longest, : series.lengths[longest]]


def step_hours(series: Series) -> float | None:
    """Returns the mean hours between steps, so that a week of business days has five; or None."""
    if not series.dated or series.lengths.max() < 2:
        axis = series.axis  # which a file without times may declare
        return axis.step / 3600 if axis.step and axis.dated and series.times is None else None
    times = _dates(series)
    hours = float((times[-1] - times[0]) / HOUR) / (len(times) - 1)
    return hours if hours > 0 else None


def find(series: Series, spans: Spans) -> tuple[int, ...]:
    """Returns the seasons of a series, in steps.

    Args:
        series: The data.
        spans: The part of it whose values may be looked at.

    Returns:
        A day, a week and a year, as far as each fits twice; or else the lag at which the series
        most repeat; or none.
    """
    hours = step_hours(series)
    counts = [period / hours for period in (DAY, WEEK, YEAR)] if hours else []
    whole = [round(n) for n in counts if n > 1.5 and abs(n / round(n) - 1) < 0.05]
    scheduled = _by_timetable(_dates(series)[:STEPS_COMPARED]) if hours and series.dated else []
    if hours and scheduled:
        whole = [*scheduled, round(YEAR / hours)]
    fitting = tuple(n for n in whole if n <= series.lengths.max() // 2)
    return fitting or _repeating_lag(series, spans)


def _by_timetable(times: np.ndarray) -> list[int]:
    """Returns the steps of a day and a week, if they are uneven and yet always as many."""

    def steps_in(hours: float) -> int:
        """Returns how many steps always make up so many hours, or 0."""
        shifted = times + int(hours) * HOUR
        later = np.searchsorted(times, shifted).clip(0, len(times) - 1)
        steps = (later - np.arange(len(times)))[times[later] == shifted]
        return int(steps[0]) if len(steps) and not np.ptp(steps) else 0

    day = steps_in(DAY)
    week = steps_in(WEEK)
    counts = [n for n in (day, week) if n > 1 and not (week % n)]
    return counts if np.ptp(np.diff(times)) else []


def _repeating_lag(series: Series, spans: Spans) -> tuple[int, ...]:
    """Returns the first clear peak of the mean autocorrelation, if there is one.

    It reads the first three fifths of each series, as far as the spans reach.
    """
    lags = min(LONGEST_FOUND, int(np.median(series.lengths)) // 3)
    correlation = np.zeros(lags + 2)
    count = 0
    compared = spans[:: max(1, -(-len(spans) // SERIES_COMPARED))]
    for sample, _, stop in compared.rows:
        steps = min(series.lengths[sample] * 3 // 5, stop, STEPS_COMPARED)
        for x in np.asarray(series.values[sample, :steps, :SERIES_COMPARED], float).T:
            seen = np.flatnonzero(~np.isnan(x))
            if len(seen) < lags + 4 or not np.ptp(x[seen]):
                continue
            trend = np.polyval(np.polyfit(seen, x[seen], 1), np.arange(steps))
            x = np.nan_to_num(x - trend)
            products = np.fft.irfft(abs(np.fft.rfft(x, 2 * steps)) ** 2)[: lags + 2]
            correlation += products / (products[0] or 1)
            count += 1
    correlation /= max(count, 1)
    peaks = 1 + np.flatnonzero(np.diff(np.sign(np.diff(correlation))) < 0)
    rises = (correlation - np.minimum.accumulate(correlation))[peaks]
    clear = peaks[(rises > 0.2) & (rises > 0.8 * rises.max(initial=0))]
    return tuple(clear[:1].tolist())


def cycles(windows: Windows) -> tuple[float, ...]:
    """Returns the calendar's periods, in hours, that the windows resolve and span often enough."""
    hours = step_hours(windows.series)
    times = windows.series.times
    if not hours or times is None:
        return ()
    spans = windows.spans
    first = times[spans.sample, spans.start.clip(0)].min()
    last = times[spans.sample, spans.stop - 1].max()
    longest = (last - first) / HOUR / LEAST_REPEATS
    return tuple(cycle for cycle in CYCLES if 2.5 * hours < cycle <= longest)


def hour_of_day(times: np.ndarray) -> Int[np.ndarray, "..."]:
    """Returns each time's hour, from 0 to 23."""
    return times.astype("M8[h]").astype(int) % 24


def unseen_hours(windows: Windows) -> list[list[int]]:
    """Returns, for each channel, the hours of the day at which it has only stray readings.

    Both they and the others must come in runs, unlike those of a channel that is read now and then.
    """
    step = step_hours(windows.series)
    times = windows.series.times
    if not step or step > 1.01 or times is None:
        return []
    values, valid = windows.take()
    hours = hour_of_day(windows.cut(times))[valid]
    read = ~np.isnan(values[valid])
    counts = np.stack([read[hours == hour].sum(axis=0) for hour in range(24)])
    most = counts.max(axis=0)
    rare = counts <= STRAY * most

    def in_runs(flags: np.ndarray) -> np.ndarray:
        """Keeps the flags that lie in a run of `LEAST_HOURS`, round the clock."""
        ends = np.all([np.roll(flags, i, axis=0) for i in range(LEAST_HOURS)], axis=0)
        return np.any([np.roll(ends, -i, axis=0) for i in range(LEAST_HOURS)], axis=0)

    unseen = in_runs(rare) & in_runs(~rare).any(axis=0) & (most * step >= LEAST_DAYS)
    return [np.flatnonzero(column).tolist() for column in unseen.T]


def calendar(windows: Windows, periods: Sequence[float]) -> Float[np.ndarray, "n time 2*periods"]:
    """Returns the sine and cosine of each step's place in each period; NaN without its time."""
    times = windows.series.times
    hours = np.full((len(windows), windows.length), np.nan)
    if periods and times is not None and windows.series.dated:
        elapsed = windows.cut(times) - np.datetime64("2000-01-01")
        steps = windows.steps
        hours = np.where((steps >= 0) & (steps < times.shape[1]), elapsed / HOUR, np.nan)
    turns = hours[..., None] / periods
    angles = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=-1)
