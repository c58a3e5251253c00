"""The seasonal pattern of each series, which may change slowly and is shrunk by its own noise.

It works in NumPy and JAX. Time comes first, so that neighbouring cells are of different series.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

DISCOUNTS = (1, 0.9, 0.75, 0.55, 0.3)  # the weight of a cycle, beside that of the next nearer one
SHARPNESS = 0.5  # of the weights in `by_likelihood`; 1 would trust normal errors in full
TINY = 1e-14

# Cells that were not seen are 0. Flags are 0 or 1, and have one column if all series share them.
Steps = Float[Array | np.ndarray, "time #series"]
Cycles = Float[Array | np.ndarray, "cycles season #series"]
PerSeries = Float[Array | np.ndarray, " #series"]


class Pattern(NamedTuple):
    values: Float[Array | np.ndarray, "time+horizon series"]
    leverage: PerSeries  # how much of its own noise a reading finds in the pattern


def find(x: Steps, seen: Steps, seasons: tuple[int, ...], horizon: int) -> Pattern:
    """The sum of a pattern for each season. A longer one takes what the shorter ones leave."""
    xp, time = x.__array_namespace__(), len(x)
    total = Pattern(xp.zeros((time + horizon, x.shape[1]), x.dtype), 0 * x[0])
    for season in (season for season in seasons if season < time):
        more = _of_season(x - total.values[:time], seen, season, horizon)
        total = Pattern(total.values + more.values, total.leverage + more.leverage)
    return total


def mean(x: Steps, seen: Steps) -> PerSeries:
    return (x * seen).sum(axis=0) / seen.sum(axis=0).clip(1)


def moving_mean(x: Steps, width: int) -> Steps:
    """Centred, with zeros beyond the ends. An even width has half a step on either side."""
    xp, time, half = x.__array_namespace__(), len(x), width // 2
    sums = xp.pad(x, ((half + 1, half), (0, 0))).cumsum(axis=0)
    early, late = (
        sums[width : width + time] - sums[:time],
        sums[-time:] - sums[-time - width : -width],
    )
    return (early + late) / (2 * width)


def by_likelihood(deviances: Any) -> Any:
    """Weights along the first axis, from -2 times each candidate's log-likelihood."""
    weights = deviances.__array_namespace__().exp(SHARPNESS / 2 * (deviances.min(0) - deviances))
    return weights / weights.sum(axis=0)


def _of_season(x: Steps, seen: Steps, season: int, horizon: int) -> Pattern:
    """The trend is a moving mean: first where a whole cycle was seen, then without the pattern."""
    xp, time = x.__array_namespace__(), len(x)
    x, seen = (xp.pad(a, ((-time % season, 0), (0, 0))) for a in (x, seen))
    slope = mean(x[season:] - x[:-season], seen[season:] * seen[:-season]) / season
    level = x - slope * np.arange(-len(x), 0, dtype="f")[:, None]  # or a part of a cycle would lag
    share, pattern = moving_mean(seen, season), Pattern(0 * x, 0 * slope)
    for least in (0.9, 0.3):
        trend = moving_mean((level - pattern.values) * seen, season) / share.clip(1e-3)
        parts = level - trend, seen * (share > least)
        pattern = _across_cycles(*(a.reshape(len(a) // season, season, -1) for a in parts))
    ahead = pattern.values[np.arange(horizon) % season - season]
    return pattern._replace(values=xp.concatenate([pattern.values[-time:], ahead]))


def _across_cycles(x: Cycles, seen: Cycles) -> Pattern:
    """A mean of the nearby cycles. The discounts count by how well they foretell the next cycle."""
    xp, (cycles, season, _) = x.__array_namespace__(), x.shape
    apart = abs(np.arange(cycles)[:, None] - np.arange(cycles))
    kernels = (np.array(DISCOUNTS)[:, None, None] ** apart + 1e-6).astype("f")

    sums, counts = (xp.tensordot(np.tril(kernels, -1), a, 1) for a in (x * seen, seen))
    scored = seen * (counts[0] > 0)
    errors, count = (x - sums / counts.clip(1e-9)) * scored, scored.sum(axis=(0, 1))
    weights = by_likelihood(count * xp.log(xp.square(errors).sum(axis=(1, 2)) + TINY))

    def blended(each: Any) -> Any:
        return (weights[:, None, None] * each).sum(axis=0)

    sums, counts = (blended(xp.tensordot(kernels, a, 1)) for a in (x * seen, seen))
    harmonics = xp.fft.rfft(sums / counts.clip(1e-9), axis=1)

    # Each harmonic keeps the share of its power that noise cannot explain.
    filled = seen.mean(axis=1, keepdims=True)
    total, squares = (xp.tensordot(a, filled, 1) for a in (kernels, kernels**2))
    evidence = blended(total**2 / squares.clip(1e-9))  # in cycles
    noise = _power(xp.fft.rfft(blended(errors), axis=1)).sum(axis=0) * season / (count - 2).clip(1)
    kept = (1 - noise / (evidence + 1) / (_power(harmonics) + TINY)).clip(0) * (count > 2)
    pattern = xp.fft.irfft(
        xp.pad(harmonics[:, 1:] * kept, ((0, 0), (1, 0), (0, 0))), season, axis=1
    )
    return Pattern(pattern.reshape(cycles * season, -1), kept[-1].mean(0) / evidence[-1, 0].clip(1))


def _power(harmonics: Any) -> Any:
    """Of each but the mean, pooled with its neighbours', since one alone is a poor estimate."""
    orders = np.arange(1, harmonics.shape[1], dtype="f")
    near = (1 + abs(orders - orders[:, None])) ** -2
    power = harmonics.real[:, 1:] ** 2 + harmonics.imag[:, 1:] ** 2
    return near / near.sum(axis=1, keepdims=True) @ power
