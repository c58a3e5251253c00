"""Quantiles of fixed intervals of a sample, its differences and its spectrum.

They are those of QUANT (Dempster et al. 2024), which gives them to trees. Here each feature says
whether a quantile is above some level, which a linear model can use as a tree would.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from tst_jax.linear.kernels import MOST_CHANNELS, Cells, Features
from tst_jax.series.windows import GOLDEN

DEPTH = 5  # a sample is cut into 1, 2, 4, 8 and 16 intervals
MOST_QUANTILES, STEPS_PER_QUANTILE = 16, 4
SOFTNESS = 0.1  # the width of a feature's edge, in standard deviations of its quantile


def draw(rng: np.random.Generator, x: Cells, count: int) -> Float[np.ndarray, "2 count"]:
    """The level and the width of each feature's edge."""
    quantiles = _quantiles(x, count)
    between = quantiles[rng.integers(len(x), size=(2, count)), np.arange(count)].mean(axis=0)
    # The mean of normalised samples differs only by rounding, which a narrow edge would magnify.
    spread = quantiles.std(axis=0)
    return np.array([between, np.where(spread > 1e-4, SOFTNESS * spread + 1e-4, 1)], np.float32)


def apply(edges: Float[Any, "2 count"], x: Cells) -> Features:
    """Each is from -1 to 1."""
    levels, widths = edges
    return ((_quantiles(x, len(levels)) - levels) / widths).clip(-1, 1)


def _quantiles(x: Cells, count: int) -> Features:
    """An even choice of `count` among all of them, which repeats some if there are fewer."""
    xp, x = x.__array_namespace__(), x[..., :: -(-x.shape[2] // MOST_CHANNELS)].swapaxes(1, 2)
    first = xp.diff(x, prepend=x[..., :1])
    spectrum = abs(xp.fft.rfft(x, norm="ortho"))
    parts = [
        _of_intervals(view, 2**depth).reshape(x.shape[0], -1)
        for view in (x, first, xp.diff(first, prepend=first[..., :1]), spectrum)
        for depth in range(min(DEPTH, view.shape[2].bit_length()))
    ]
    every = xp.concatenate(parts, axis=1)
    return every[:, (np.arange(count) * GOLDEN % 1 * every.shape[1]).astype(int)]


def _of_intervals(x: Float[Any, "batch c time"], count: int) -> Float[Any, "batch c count _"]:
    """Every other quantile is measured from its interval's mean."""
    xp, width = x.__array_namespace__(), x.shape[2] // count
    starts = np.linspace(0, x.shape[2] - width, count).round().astype(int)
    ordered = xp.sort(xp.take(x, starts[:, None] + np.arange(width), axis=2), axis=3)
    number = min(MOST_QUANTILES, -(-width // STEPS_PER_QUANTILE))
    ranks = np.linspace(0, width - 1, number).round() if number > 1 else np.array([width // 2])
    odd = (np.arange(number) % 2).astype(np.float32)
    return ordered[..., ranks.astype(int)] - odd * ordered.mean(axis=3, keepdims=True)
