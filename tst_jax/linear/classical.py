"""The classical forecasters. Each is fitted to a series when that is forecast, so none is saved.

They work in NumPy, which compiles nothing, and in JAX.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from tst_jax.linear import seasonality, smoothing
from tst_jax.linear.seasonality import PerSeries, Steps, mean, moving_mean
from tst_jax.linear.smoothing import Future, Grid

NAMES = (
    "damped smoothing with additive seasons",
    "damped smoothing",
    "smoothing with a drift",
    "the Theta method",
    "a smoothed rate",
)
GAINS = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
DAMPED, DRIFT = Grid.of(GAINS, (0, 0.01, 0.1), damping=0.98), Grid.of(GAINS)
LEVEL, RATE = (Grid.of(x, first_slope=0) for x in (GAINS, (0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3)))
INSTABILITY = 1.5  # how much wider a band is for a step as far ahead as the series is long
MOST_GROWTH = 2  # times its largest factor so far, by which known inputs may multiply a series
DISCORD = 3  # how much the methods' disagreement counts, since a trend may break as well as fade

Known = Float[Array | np.ndarray, "time+horizon series known"]


class Forecasts(NamedTuple):
    values: Float[Array | np.ndarray, "horizon series methods"]  # in the order of `NAMES`
    spread: Future  # the standard deviation of an error


def forecast(x: Steps, zero: PerSeries, known: Known, seasons: tuple[int, ...]) -> Forecasts:
    """`x` has NaN for gaps. For precision it is shifted and scaled, which has put 0 at `zero`.

    Seasons and known inputs multiply a series that is positive, and are added to any other.
    """
    xp, time, horizon = x.__array_namespace__(), len(x), len(known) - len(x)
    x, seen = xp.nan_to_num(x), (x == x).astype(x.dtype)
    if xp is np and (seen == seen[:, :1]).all():  # then most of the filter is worked out once
        seen = seen[:, :1]
    positive = (x > zero).all(axis=0)
    unit = xp.where(positive, -zero, 1)
    logs = unit * xp.log1p((x * positive / unit).clip(1e-7 - 1))
    added = _explained(x, seen, known, seasons)
    log_factors = _explained(logs, seen, known, seasons, unit * float(np.log(MOST_GROWTH)))
    growth = xp.expm1((log_factors.values / unit).clip(-10, 10))
    factor, shift = 1 + growth, xp.where(positive, unit * growth, added.values)

    plain, relative = (x - added.values[:time]) * seen, (x - shift[:time]) / factor[:time] * seen
    width, even = max((3, *seasons[:1])), xp.ones_like(seen)
    nearby = moving_mean(relative, width) / moving_mean(seen, width).clip(1e-3)
    size = (1 + positive * nearby / unit).clip(0.02)

    def additive(grid: Grid) -> tuple[Future, Future]:
        value, variance = smoothing.forecast(plain, even, seen, grid, horizon)
        return value + added.values[time:], variance

    def multiplicative(grid: Grid, slope: PerSeries | float = 0.0) -> tuple[Future, Future]:
        line = slope * np.arange(1 - time, horizon + 1, dtype="f")[:, None]
        value, variance = smoothing.forecast(relative - line[:time], size, seen, grid, horizon)
        return (value + line[time:]) * factor[time:] + shift[time:], variance * factor[time:] ** 2

    theta = multiplicative(LEVEL, _slope(relative, seen) / 2)
    methods = additive(DAMPED), multiplicative(DAMPED), multiplicative(DRIFT), theta, additive(RATE)
    values, variances = (xp.stack(each, axis=2) for each in zip(*methods, strict=True))
    # The errors so far flatter, since the seasons were fitted to them.
    leverage = added.leverage.clip(0, 0.7)
    variance = variances[..., :-1].mean(axis=2) * (1 + leverage) / (1 - leverage)
    spread = xp.sqrt(variance + DISCORD * values[..., :-1].var(axis=2) + 1e-20)
    reach = np.arange(3, horizon + 3, dtype="f")[:, None] / seen.sum(axis=0).clip(1)
    return Forecasts(values, spread * (1 + INSTABILITY * reach.clip(0, 1)))


def _explained(
    x: Steps, seen: Steps, known: Known, seasons: tuple[int, ...], margin: Any = np.inf
) -> seasonality.Pattern:
    """What the known inputs and the seasons add to each step, past and future.

    The inputs add at most `margin` more than they ever have.
    """
    time, lag = len(x), next((season for season in seasons if 2 * season < len(x)), 1)
    effects = _effects(x, seen, known, lag) if known.shape[2] else known.sum(axis=2)
    effects = effects.clip(max=effects[:time].max(axis=0) + margin)
    pattern = seasonality.find(x - effects[:time], seen, seasons, len(known) - time)
    return pattern._replace(values=pattern.values + effects)


def within_reach(inputs: Any, low: Any, high: Any) -> Any:
    """An effect that was learnt from `low` to `high` is trusted for as far again on either side."""
    return inputs.clip(2 * low - high, 2 * high - low)


def _effects(x: Steps, seen: Steps, known: Known, lag: int) -> Steps:
    """A ridge regression on changes over a season, which neither that nor a trend can mislead."""
    xp, time, given = x.__array_namespace__(), len(x), (known == known).astype(x.dtype)
    known = (xp.nan_to_num(known) - mean(xp.nan_to_num(known), given)) * given
    known = within_reach(known, known[:time].min(axis=0), known[:time].max(axis=0))
    usable = seen * given[:time].min(axis=2)
    paired = (usable[lag:] * usable[:-lag])[..., None]
    inputs, changes = known[lag:time] - known[: time - lag], (x[lag:] - x[:-lag])[..., None]
    inputs = xp.moveaxis((inputs - mean(inputs, paired)) * paired, 0, 2)
    penalty = xp.square(inputs).sum(axis=2) / paired.sum(axis=0).clip(1)  # as much as one reading
    penalty += 1e-3 * xp.square(known).max(axis=0) + 1e-12
    gram = inputs @ inputs.mT + np.eye(known.shape[2], dtype="f") * penalty[..., None]
    return (known * xp.linalg.solve(gram, inputs @ changes.swapaxes(0, 1))[..., 0]).sum(axis=2)


def _slope(x: Steps, seen: Steps) -> PerSeries:
    steps = np.arange(len(x), dtype="f")[:, None]
    steps = (steps - mean(steps, seen)) * seen
    return (steps * x).sum(axis=0) / (steps**2).sum(axis=0).clip(1)
