"""The steps of a pandas time index: those that it skips, those that follow, and those asked for."""

from typing import Any

import numpy as np
import pandas as pd

from tst_jax.errors import InputError
from tst_jax.io.tables import clocks
from tst_jax.io.tables.cadence import Cadence
from tst_jax.io.tables.timeline import MOST_STEPS_PER_ROW
from tst_jax.io.tables.timetable import Timetable

LONGEST_HORIZON = 2**16


def complete(index: pd.Index, ahead: int = 0, frequency: Any = None) -> pd.Index:
    """Every step from first to last, and then `ahead` more. A lone date needs `frequency`."""
    if isinstance(index, pd.PeriodIndex):
        whole = pd.period_range(index[0], index[-1] + ahead)
    elif isinstance(index, pd.DatetimeIndex):
        whole = _dates(index, ahead, index.freq or frequency)
    else:  # sktime counts on in ones, whatever the step
        past = np.arange(index[0], index[-1] + 1, np.gcd.reduce(np.diff(index)) or 1)
        whole = pd.Index(np.append(past, index[-1] + 1 + np.arange(ahead)))
    if len(whole) - ahead > MOST_STEPS_PER_ROW * len(index):  # as for a table
        whole = index.append(whole[len(whole) - ahead :])
    return whole.rename(index.name)


def _dates(index: pd.DatetimeIndex, ahead: int, frequency: Any) -> pd.DatetimeIndex:
    if frequency and index.isin(past := pd.date_range(index[0], index[-1], freq=frequency)).all():
        return pd.date_range(index[0], periods=len(past) + ahead, freq=frequency, unit=index.unit)
    local, times = clocks.naive(index.tz_localize(None)), clocks.naive(index)
    timetable = Timetable.find(local)
    by_clock = timetable or (np.diff(local) >= np.timedelta64(1, "D")).all()
    times = local if by_clock else times
    if not (cadence := timetable or Cadence.of(times, np.ones(len(times) - 1, bool))):
        raise InputError("A series has one date and no frequency. Give its index a freq.")
    counts = np.append(cadence.steps_between(times), ahead + 1)
    later = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    times = np.repeat(times, counts)
    times[later > 0] = cadence.after(times[later > 0], later[later > 0])
    whole = pd.DatetimeIndex(times).as_unit(index.unit)
    return (
        whole.tz_localize(index.tz) if by_clock or not index.tz else clocks.in_zone(whole, index.tz)
    )


def asked(fh: Any, index: pd.Index, frequency: Any = None) -> np.ndarray:
    """How many steps after the end of `index` each entry of sktime's horizon `fh` lies."""
    wanted = fh.to_pandas()
    if fh.is_relative and wanted.dtype.kind in "iu":
        return wanted.to_numpy()
    wanted = pd.Index([index[-1] + delay for delay in wanted]) if fh.is_relative else wanted
    future = complete(index, 16, frequency)[-16:]
    while future[-1] < wanted.max() and len(future) < LONGEST_HORIZON:
        future = complete(index, 4 * len(future), frequency)[-4 * len(future) :]
    steps = future.get_indexer(wanted) + 1
    for time in wanted[steps == 0][:1]:
        raise InputError(
            f"fh asks for {time}, which is not one of the steps after {index[-1]}. The next are "
            f"{future[0]} and {future[1]}. Give fh as numbers of steps, such as [1, 2]."
        )
    return steps
