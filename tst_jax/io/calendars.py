"""The calendar of some timestamps, as a model reads it beside its channels."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tst_jax.errors import InputError
from tst_jax.io import mismatch
from tst_jax.io.schema import Schema
from tst_jax.io.tables import clocks
from tst_jax.series import Series, seasons
from tst_jax.series.time import TimeAxis
from tst_jax.series.windows import Spans, Windows


def features(
    times: Any, schema: Schema, periods: tuple[float, ...]
) -> Float[np.ndarray, "time features"]:
    """Returns the sines and cosines of these periods. An unknown time, NaT, gives NaN."""
    index = _index(times)
    zone = schema.timezone
    if not len(index):
        return np.zeros((0, 2 * len(periods)), np.float32)
    if zone and not index.tz:
        written, index = index, clocks.from_wall_clock(index.to_numpy(), zone)
        for skipped in written[index.isna() & written.notna()][:1]:
            raise InputError(
                f"{skipped} does not occur in {zone}, the model's data.timezone. "
                "Give the times with their zone."
            )
    offset = None
    if index.tz and index.notna().any():
        index = index.tz_convert(zone or index.tz if schema.local_clock else "UTC")
        offset = index.max().utcoffset().total_seconds() / 3600
    if periods:
        mismatch.warn_of_zone("the index", schema, TimeAxis(dated=True, utc_offset=offset))
    count = len(index)
    series = Series(
        np.empty((1, count, 0)), np.array([count]), times=index.tz_localize(None).to_numpy()[None]
    )
    return seasons.calendar(Windows(series, Spans.whole(series), count), periods)[0]


def _index(times: Any) -> Any:
    index = pd.Index(times) if pd.api.types.is_list_like(times) and np.ndim(times) == 1 else times
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex):
        given = (
            f"values of type {index.dtype}" if isinstance(index, pd.Index) else type(times).__name__
        )
        raise InputError(
            f"A calendar needs one series' timestamps, and got {given}. Pass a pandas "
            "DatetimeIndex, such as frame.index or pandas.to_datetime(frame['time'])."
        )
    return index
