"""Exponential smoothing of a level and a slope, averaged over a grid of its parameters.

It is written as a Kalman filter, whose gains settle at the usual constants. So it needs no starting
values, skips gaps, and knows the variance of its forecasts. It works in NumPy and JAX.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from tst_jax.linear.seasonality import TINY, Steps, by_likelihood

State = Float[Array | np.ndarray, "grid #series"]
Future = Float[Array | np.ndarray, "horizon series"]


class Grid(NamedTuple):
    """Variances are shares of that of an error, one step ahead."""

    noise: Float[np.ndarray, "grid 1"]
    level_shock: Float[np.ndarray, "grid 1"]
    slope_shock: Float[np.ndarray, "grid 1"]
    damping: Float[np.ndarray, "grid 1"]
    first_slope: Float[np.ndarray, "grid 1"]  # its variance; with 0, there is no slope

    @classmethod
    def of(
        cls,
        gains: tuple[float, ...],
        bends: tuple[float, ...] = (0,),
        damping: float = 1,
        first_slope: float = 1,
    ) -> "Grid":
        """A gain is the usual alpha, and a bend is the slope's shock beside the level's."""
        gain, bend = np.array(list(itertools.product(gains, bends)), "f").T[..., None]
        return cls(1 - gain, gain**2, bend * gain**2, damping + 0 * gain, first_slope + 0 * gain)


class _Belief(NamedTuple):
    level: State
    slope: State
    level_variance: State
    covariance: State
    slope_variance: State
    squares: State  # the sum of the errors so far, each over its variance
    log_variances: State


def forecast(x: Steps, size: Steps, seen: Steps, grid: Grid, horizon: int) -> tuple[Future, Future]:
    """The mean, and its error's variance. Variances are taken to be in proportion to `size`."""
    xp, earlier = x.__array_namespace__(), seen.cumsum(axis=0) - seen
    each, shared = (xp.zeros((len(grid.noise), a.shape[1]), x.dtype) for a in (x, seen))
    belief = _Belief(each, each, shared, shared, shared, each, shared)
    step, readings = functools.partial(_step, grid), (x, size**-0.5, seen, earlier > 0)
    if xp is np:
        end = functools.reduce(step, zip(*readings, strict=True), belief)
    else:
        end = jax.lax.scan(lambda *given: (step(*given), None), belief, readings)[0]

    count = (seen.sum(axis=0) - 1).clip(1)
    scale = end.squares / count + TINY
    weights = by_likelihood(count * xp.log(scale) + end.log_variances)
    reach = (grid.damping ** np.arange(horizon, dtype="f")).cumsum(axis=1)  # of the slope
    bent = grid.slope_shock * reach**2
    shocks = (grid.level_shock + bent).cumsum(axis=1) - bent + grid.noise
    scale = weights * scale * size[-1]
    variance = (
        (scale * end.level_variance).sum(axis=0)
        + 2 * reach.T @ (scale * end.covariance)
        + reach.T**2 @ (scale * end.slope_variance)
        + shocks.T @ scale
    )
    return (weights * end.level).sum(axis=0) + reach.T @ (weights * end.slope), variance


def _step(grid: Grid, now: _Belief, given: Any) -> _Belief:
    """The first reading becomes the level."""
    xp, (reading, weight, seen, begun) = now.level.__array_namespace__(), given
    a = now.level_variance + 2 * now.covariance + now.slope_variance + grid.level_shock
    b = grid.damping * (now.covariance + now.slope_variance)
    c = grid.damping**2 * now.slope_variance + grid.slope_shock
    level, scored = now.level + now.slope, seen * begun
    error, precision = reading - level, scored / (a + grid.noise)
    return _Belief(
        level + xp.where(begun, a * precision, 1) * error,
        grid.damping * now.slope + b * precision * error,
        xp.where(begun, a - a * a * precision, grid.noise),
        xp.where(begun, b - a * b * precision, 0),
        xp.where(begun, c - b * b * precision, grid.first_slope),
        now.squares + xp.square(weight * error) * precision,
        now.log_variances + scored * xp.log(a + grid.noise),
    )
