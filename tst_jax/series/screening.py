"""The wild readings of a run's series, judged after the split and within one part of it."""

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config.tasks import TASKS
from tst_jax.series import seasons, wild
from tst_jax.series.series import Series
from tst_jax.series.targets import channels_of
from tst_jax.series.wild import parsed_bounds
from tst_jax.series.windows import Spans, surveyed


def trusted(
    config: ConfigDict, series: Series, spans: Spans | None = None, tell: bool = True
) -> Series:
    """Returns the series with gaps for the wild readings of its `spans`, going by those alone.

    Samples to label or embed are left whole, since a peak may be their very point.
    """
    if not TASKS[config.task].continuous:
        return series
    flags = _wild_readings(config, series, Spans.whole(series) if spans is None else spans)
    if tell:
        wild.warn(series, flags, "Nothing is learnt from such readings, but scores include them.")
    return wild.without(series, flags)


def _wild_readings(config: ConfigDict, series: Series, spans: Spans) -> wild.Flags:
    """An imputer has fences for each channel. A forecaster has them for each series too."""
    bounds = parsed_bounds(config.data.bounds, series.channel_names)
    periods = seasons.find(series, spans)
    if TASKS[config.task].forecasts:
        return wild.in_each_series(series, spans, bounds, periods, *channels_of(config, series))
    fences = wild.Fences.pooled(surveyed(series, spans).take()[0], bounds)

    def flag(readings: np.ndarray, _: slice) -> np.ndarray:
        return wild.find(readings, fences, bounds, periods)

    return wild.in_chunks(series, spans, flag)
