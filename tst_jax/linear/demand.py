"""Intermittent demand: series that are often 0, at no set time. It works in NumPy and JAX."""

from typing import Any

import numpy as np

from tst_jax.series.gaps import neighbours

LEAST_ZEROS = 0.25  # of the readings


def intermittent(past: Any, season: int) -> Any:
    """(samples, 1, channels). Zeros before a launch, after a stop or every night do not count."""
    xp, time = past.__array_namespace__(), past.shape[1]
    if xp is np and not (past == 0).any():
        return past[:, :1] == 0
    positive = past > 0
    before, after = neighbours(xp.where(positive, past, np.nan))
    cycles = xp.pad(positive, ((0, 0), (-time % season, 0), (0, 0)))
    cycles = cycles.reshape(past.shape[0], -(-time // season), season, past.shape[2])
    active = (before >= 0) & (after < time) & cycles.any(axis=1)[:, np.arange(-time, 0) % season]
    idle, demands, zeros = (
        flags.sum(axis=1, keepdims=True) for flags in (active & (past == 0), positive, past == 0)
    )
    often = (idle > LEAST_ZEROS * (idle + demands)) | (zeros > 9 * demands)
    return often & ~(past < 0).any(axis=1, keepdims=True)


def quantile(past: Any, rate: Any, level: float) -> Any:
    """0, or one of the past sizes of demand, which occur as often as gives this mean `rate`.

    From 0.95 on it is at least the smallest size, so that the band of a rare demand holds its mean.
    """
    xp, positive = past.__array_namespace__(), past > 0
    sizes, count = xp.sort(xp.where(positive, past, np.inf), axis=1), positive.sum(1, keepdims=True)
    usual = xp.where(positive, past, 0).sum(axis=1, keepdims=True) / count.clip(1)
    chance = (rate / xp.where(count > 0, usual, 1)).clip(1e-9, 1)
    rank = ((1 - (1 - level) / chance) * count).clip(0, (count - 1).clip(0)).astype(int)
    occurs = (count > 0) & ((chance > 1 - level) | (level >= 0.95) & (rate > 0))
    return xp.where(occurs, xp.take_along_axis(sizes, rank, axis=1), 0)
