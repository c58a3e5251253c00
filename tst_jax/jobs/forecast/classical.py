"""The classical forecasters. Each is fitted to a series when that is forecast, so none is saved.

The effects of known inputs are taken out by a ridge regression, and then the seasons, whose pattern
may change slowly and is shrunk by its noise. What is left is forecast by exponential smoothing of
a level and a slope, averaged over a grid of parameters by their likelihood. Series that are often
0, at no set time, have quantiles of intermittent demand.

All of it works in NumPy, which compiles nothing, and in JAX. Time comes first, so that neighbouring
cells are of different series.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from tst_jax.series.gaps import at, count, neighbours
from tst_jax.series.seasons import repeated

NAMES = (
    "damped smoothing with additive seasons",
    "damped smoothing",
    "smoothing with a drift",
    "the Theta method",
    "a smoothed rate",
)
INSTABILITY = 1.5  # how much wider a band is for a step as far ahead as the series is long
MOST_GROWTH = 2  # times its largest factor so far, by which known inputs may multiply a series
DISCORD = 3  # how much the methods' disagreement counts, since a trend may break as well as fade
DISCOUNTS = (1, 0.9, 0.75, 0.55, 0.3)  # the weight of a cycle, beside that of the next nearer one
SHARPNESS = 0.5  # of the weights in `_by_likelihood`; 1 would trust normal errors in full
LEAST_ZEROS = 0.25  # of the readings of intermittent demand
TINY = 1e-14

# Cells that were not seen are 0. Flags are 0 or 1, and have one column if all series share them.
Either = Array | np.ndarray
Steps = Float[Either, "time #series"]
Cycles = Float[Either, "cycles season #series"]
PerSeries = Float[Either, " #series"]
Future = Float[Either, "horizon series"]
Known = Float[Either, "time+horizon series known"]
State = Float[Either, "grid #series"]
Parameter = Float[np.ndarray, "grid 1"]
# What is added to each step, and its leverage: how much of its own noise a reading finds in that.
Pattern = tuple[Steps, PerSeries]


class Grid(NamedTuple):
    """Parameters of smoothing. Variances are shares of that of an error, one step ahead."""

    noise: Parameter
    level_shock: Parameter
    slope_shock: Parameter
    damping: float
    first_slope: float  # its variance; with 0, there is no slope

    @classmethod
    def of(
        cls,
        gains: tuple[float, ...],
        bends: tuple[float, ...] = (0,),
        damping: float = 1,
        first_slope: float = 1,
    ) -> "Grid":
        """Returns every pair of a gain (the usual alpha) and a bend (slope over level shock)."""
        gain, bend = np.array(list(itertools.product(gains, bends)), "f").T[..., None]
        return cls(1 - gain, gain**2, bend * gain**2, damping, first_slope)


GAINS = (0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1.0)
DAMPED = Grid.of(GAINS, (0, 0.01, 0.1), damping=0.98)
DRIFT = Grid.of(GAINS)
LEVEL = Grid.of(GAINS, first_slope=0)
RATE = Grid.of((0, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3), first_slope=0)


def forecast(
    x: Steps, zero: PerSeries, known: Known, seasons: tuple[int, ...]
) -> tuple[Any, Future]:
    """Returns the forecasts of all the methods in `NAMES`.

    Seasons and known inputs multiply a series that is positive, and are added to any other.

    Args:
        x: The past, with NaN for gaps. For precision it is shifted and scaled.
        zero: Where that has put each series' 0.
        known: The inputs that are known ahead. Its length sets the horizon, even without any.
        seasons: In steps, the shortest first.

    Returns:
        Forecasts of (methods, horizon, series), and the standard deviation of their errors, in the
        units of `x`.
    """
    xp = x.__array_namespace__()
    time = len(x)
    horizon = len(known) - time
    seen = (x == x).astype(x.dtype)
    x = xp.nan_to_num(x)
    if xp is np and (seen == seen[:, :1]).all():  # then most of the filter is worked out once
        seen = seen[:, :1]

    # What seasons and inputs explain: as terms, and as factors, which are terms of the logarithm.
    positive = (x > zero).all(axis=0)
    unit = xp.where(positive, -zero, 1)
    logs = unit * xp.log1p((x * positive / unit).clip(1e-7 - 1))
    terms, leverage = _explained(x, seen, known, seasons)
    log_factors, _ = _explained(logs, seen, known, seasons, unit * float(np.log(MOST_GROWTH)))
    growth = xp.expm1((log_factors / unit).clip(-10, 10))
    factor = 1 + growth
    shift = xp.where(positive, unit * growth, terms)

    plain = (x - terms[:time]) * seen
    relative = (x - shift[:time]) / factor[:time] * seen
    width = max((3, *seasons[:1]))
    nearby = _moving_mean(relative, width) / _moving_mean(seen, width).clip(1e-3)
    size = (1 + positive * nearby / unit).clip(0.02)

    def additive(grid: Grid) -> tuple[Future, Future]:
        """Returns the mean and variance, with the terms taken out and put back."""
        mean, variance = smoothed(plain, xp.ones_like(seen), seen, grid, horizon)
        return mean + terms[time:], variance

    def multiplicative(grid: Grid, slope: PerSeries | float = 0.0) -> tuple[Future, Future]:
        """Returns the mean and variance, with the factors and a line taken out and put back."""
        line = slope * _ramp(1 - time, horizon + 1)
        mean, variance = smoothed(relative - line[:time], size, seen, grid, horizon)
        return (mean + line[time:]) * factor[time:] + shift[time:], variance * factor[time:] ** 2

    theta = multiplicative(LEVEL, _slope(relative, seen) / 2)
    methods = additive(DAMPED), multiplicative(DAMPED), multiplicative(DRIFT), theta, additive(RATE)
    values, variances = map(xp.stack, zip(*methods, strict=True))
    # The errors so far flatter, since the seasons were fitted to them.
    leverage = leverage.clip(0, 0.7)
    variance = variances[:-1].mean(axis=0) * (1 + leverage) / (1 - leverage)
    spread = xp.sqrt(variance + DISCORD * values[:-1].var(axis=0) + 1e-20)
    horizon_share = _ramp(3, horizon + 3) / seen.sum(axis=0).clip(1)
    return values, spread * (1 + INSTABILITY * horizon_share.clip(0, 1))


def _ramp(start: int, stop: int) -> Steps:
    """Returns these steps as a column, in single precision."""
    return np.arange(start, stop, dtype="f")[:, None]


def _mean(x: Steps, seen: Steps) -> PerSeries:
    """Returns the mean of the seen cells, or 0."""
    return (x * seen).sum(axis=0) / seen.sum(axis=0).clip(1)


def _moving_mean(x: Steps, width: int) -> Steps:
    """Returns a centred mean, with zeros beyond the ends. An even width ends in half steps."""
    time = len(x)
    half = width // 2
    sums = x.__array_namespace__().pad(x, ((half + 1, half), (0, 0))).cumsum(axis=0)
    early = sums[width : width + time] - sums[:time]
    late = sums[-time:] - sums[-time - width : -width]
    return (early + late) / (2 * width)


def _slope(x: Steps, seen: Steps) -> PerSeries:
    """Returns the slope of the least-squares line."""
    steps = _ramp(0, len(x))
    steps = (steps - _mean(steps, seen)) * seen
    return (steps * x).sum(axis=0) / (steps**2).sum(axis=0).clip(1)


def _by_likelihood(deviances: Any) -> Any:
    """Returns weights along the first axis, from -2 times each candidate's log-likelihood."""
    weights = deviances.__array_namespace__().exp(SHARPNESS / 2 * (deviances.min(0) - deviances))
    return weights / weights.sum(axis=0)


# Known inputs and seasons.


def _explained(
    x: Steps, seen: Steps, known: Known, seasons: tuple[int, ...], margin: Any = np.inf
) -> Pattern:
    """Returns what the known inputs and the seasons add to each step, past and future.

    The inputs add at most `margin` more than they ever have. A longer season takes what the
    shorter ones leave.
    """
    time = len(x)
    lag = next((season for season in seasons if 2 * season < time), 1)
    effects = _effects(x, seen, known, lag) if known.shape[2] else known.sum(axis=2)
    effects = effects.clip(max=effects[:time].max(axis=0) + margin)
    x = x - effects[:time]
    seasonal = 0 * effects
    leverage = 0 * x[0]
    for season in seasons:
        if season < time:
            pattern, more = _of_season(x - seasonal[:time], seen, season, len(known) - time)
            seasonal = seasonal + pattern
            leverage = leverage + more
    return seasonal + effects, leverage


def within_reach(inputs: Any, low: Any, high: Any) -> Any:
    """Clips inputs whose effect was learnt from `low` to `high`, at as far again on either side."""
    return inputs.clip(2 * low - high, 2 * high - low)


def _effects(x: Steps, seen: Steps, known: Known, lag: int) -> Steps:
    """Returns what the known inputs add, by a ridge regression on changes over `lag` steps.

    If that is a season, neither it nor a trend can mislead the regression.
    """
    xp = x.__array_namespace__()
    time = len(x)
    present = (known == known).astype(x.dtype)
    known = xp.nan_to_num(known)
    known = (known - _mean(known, present)) * present
    known = within_reach(known, known[:time].min(axis=0), known[:time].max(axis=0))
    usable = seen * present[:time].min(axis=2)
    paired = (usable[lag:] * usable[:-lag])[..., None]
    inputs = known[lag:time] - known[: time - lag]
    inputs = xp.moveaxis((inputs - _mean(inputs, paired)) * paired, 0, 2)
    changes = (x[lag:] - x[:-lag]).T[..., None]
    penalty = xp.square(inputs).sum(axis=2) / paired.sum(axis=0).clip(1)  # as much as one reading
    penalty += 1e-3 * xp.square(known).max(axis=0) + 1e-12
    gram = inputs @ inputs.mT + np.eye(known.shape[2], dtype="f") * penalty[..., None]
    weights = xp.linalg.solve(gram, inputs @ changes)[..., 0]
    return (known * weights).sum(axis=2)


def _of_season(x: Steps, seen: Steps, season: int, horizon: int) -> Pattern:
    """Returns one season's pattern around the trend, with its last cycle repeated ahead.

    The trend is a moving mean: first where a whole cycle was seen, then without the pattern.
    """
    xp = x.__array_namespace__()
    time = len(x)
    x, seen = (xp.pad(a, ((-time % season, 0), (0, 0))) for a in (x, seen))
    slope = _mean(x[season:] - x[:-season], seen[season:] * seen[:-season]) / season
    level = x - slope * _ramp(-len(x), 0)  # or a part of a cycle would lag
    share = _moving_mean(seen, season)
    cycles = len(x) // season, season, -1
    values = 0 * x
    for least_share in (0.9, 0.3):
        trend = _moving_mean((level - values) * seen, season) / share.clip(1e-3)
        usable = seen * (share > least_share)
        values, leverage = _across_cycles((level - trend).reshape(cycles), usable.reshape(cycles))
    return values[np.r_[-time:0, repeated(season, horizon)]], leverage


def _across_cycles(x: Cycles, seen: Cycles) -> Pattern:
    """Returns each cycle's pattern: a discounted mean of the nearby cycles, without its noise."""
    xp = x.__array_namespace__()
    cycles, season, _ = x.shape
    apart = abs(np.arange(cycles)[:, None] - np.arange(cycles))
    kernels = (np.array(DISCOUNTS)[:, None, None] ** apart + 1e-6).astype("f")

    # The discounts count by how well they foretell each cycle from the earlier ones.
    sums, counts = (xp.tensordot(np.tril(kernels, -1), a, 1) for a in (x * seen, seen))
    scored = seen * (counts[0] > 0)
    errors = (x - sums / counts.clip(1e-9)) * scored
    n = scored.sum(axis=(0, 1))
    weights = _by_likelihood(n * xp.log(xp.square(errors).sum(axis=(1, 2)) + TINY))

    def blended(by_discount: Any) -> Any:
        """Returns the weighted mean over the discounts."""
        return (weights[:, None, None] * by_discount).sum(axis=0)

    sums, counts = (blended(xp.tensordot(kernels, a, 1)) for a in (x * seen, seen))
    harmonics = xp.fft.rfft(sums / counts.clip(1e-9), axis=1)

    # Each harmonic keeps the share of its power that noise cannot explain.
    filled = seen.mean(axis=1, keepdims=True)
    total, squares = (xp.tensordot(a, filled, 1) for a in (kernels, kernels**2))
    effective_cycles = blended(total**2 / squares.clip(1e-9))
    noise = _power(xp.fft.rfft(blended(errors), axis=1)).sum(axis=0) * season / (n - 2).clip(1)
    kept = (1 - noise / (effective_cycles + 1) / (_power(harmonics) + TINY)).clip(0) * (n > 2)
    shrunk = xp.pad(harmonics[:, 1:] * kept, ((0, 0), (1, 0), (0, 0)))
    values = xp.fft.irfft(shrunk, season, axis=1).reshape(cycles * season, -1)
    return values, kept[-1].mean(0) / effective_cycles[-1, 0].clip(1)


def _power(harmonics: Any) -> Any:
    """Returns the power of all but the mean, pooled with neighbours, since one alone is noisy."""
    orders: Any = _ramp(1, harmonics.shape[1])
    near = (1 + abs(orders - orders.T)) ** -2
    power = (harmonics * harmonics.conj()).real[:, 1:]
    return near / near.sum(axis=1, keepdims=True) @ power


# Exponential smoothing.


class _Belief(NamedTuple):
    """The state of a Kalman filter, and the terms of its likelihood so far."""

    level: State
    slope: State
    level_variance: State
    covariance: State
    slope_variance: State
    squares: State  # the sum of the squared errors, each over its variance
    log_variances: State


def smoothed(x: Steps, size: Steps, seen: Steps, grid: Grid, horizon: int) -> tuple[Future, Future]:
    """Returns the forecast of exponential smoothing, and the variance of its error.

    It is written as a Kalman filter, whose gains settle at the usual constants. So it needs no
    starting values, skips gaps, and knows the variance of its forecasts.

    Args:
        x: The past.
        size: What each step's variance is taken to be in proportion to.
        seen: 1 for a reading, and 0 for a gap.
        grid: The parameters to average over.
        horizon: How many steps to forecast.

    Returns:
        The mean and the variance of each step ahead.
    """
    xp = x.__array_namespace__()
    by_series, shared = (xp.zeros((len(grid.noise), a.shape[1]), x.dtype) for a in (x, seen))
    start = _Belief(by_series, by_series, shared, shared, shared, by_series, shared)
    step = functools.partial(_kalman_step, grid)
    begun = seen.cumsum(axis=0) > seen
    rows = x, size**-0.5, seen, begun
    if xp is np:
        end = functools.reduce(step, zip(*rows, strict=True), start)
    else:
        end, _ = jax.lax.scan(lambda belief, row: (step(belief, row), None), start, rows)

    n = (seen.sum(axis=0) - 1).clip(1)
    scale = end.squares / n + TINY
    weights = _by_likelihood(n * xp.log(scale) + end.log_variances)
    damped = (grid.damping ** _ramp(0, horizon)).cumsum(axis=0)  # of the slope
    bent = grid.slope_shock * damped.T**2
    shocks = (grid.level_shock + bent).cumsum(axis=1) - bent + grid.noise
    scale = weights * scale * size[-1]
    moments = end.level_variance, end.covariance, end.slope_variance
    of_level, of_both, of_slope = ((scale * moment).sum(axis=0) for moment in moments)
    level, slope = ((weights * mean).sum(axis=0) for mean in (end.level, end.slope))
    variance = of_level + 2 * damped * of_both + damped**2 * of_slope + shocks.T @ scale
    return level + damped * slope, variance


def _kalman_step(grid: Grid, now: _Belief, row: Any) -> _Belief:
    """Returns the belief after one more step. The first reading becomes the level."""
    xp = now.level.__array_namespace__()
    reading, weight, seen, begun = row

    # Predict.
    level = now.level + now.slope
    # After a long gap, rounding can leave a variance below 0.
    drifted = now.level_variance + 2 * now.covariance + now.slope_variance
    level_variance = drifted.clip(0) + grid.level_shock
    covariance = grid.damping * (now.covariance + now.slope_variance)
    slope_variance = grid.damping**2 * now.slope_variance + grid.slope_shock

    # Update.
    scored = seen * begun
    error = reading - level
    error_variance = level_variance + grid.noise
    precision = scored / error_variance
    kept = 1 - scored + grid.noise * precision  # 1 less the gain, without cancellation
    return _Belief(
        level + xp.where(begun, level_variance * precision, 1) * error,
        grid.damping * now.slope + covariance * precision * error,
        xp.where(begun, level_variance * kept, grid.noise),
        xp.where(begun, covariance * kept, 0),
        xp.where(begun, (slope_variance - covariance**2 * precision).clip(0), grid.first_slope),
        now.squares + xp.square(weight * error) * precision,
        now.log_variances + scored * xp.log(error_variance),
    )


# Intermittent demand. These arrays are (samples, time, channels).


def intermittent(past: Any, season: int) -> Any:
    """Returns whether each series is often 0, at no set time, and never negative.

    Args:
        past: The readings, with NaN for gaps.
        season: In steps. Zeros every night do not count, nor those before a launch or after a stop.

    Returns:
        Flags of (samples, 1, channels).
    """
    xp = past.__array_namespace__()
    zero = past == 0
    if xp is np and not zero.any():
        return zero[:, :1]
    samples, time, channels = past.shape
    positive = past > 0
    before, after = neighbours(xp.where(positive, past, np.nan))
    cycles = xp.pad(positive, ((0, 0), (-time % season, 0), (0, 0)))
    cycles = cycles.reshape(samples, -(-time // season), season, channels)
    in_season = cycles.any(axis=1)[:, np.arange(-time, 0) % season]
    active = (before >= 0) & (after < time) & in_season
    idle, demands, zeros = map(count, (active & zero, positive, zero))
    often = (idle > LEAST_ZEROS * (idle + demands)) | (zeros > 9 * demands)
    return often & (count(past < 0) == 0)


def demand_quantile(past: Any, rate: Any, level: float) -> Any:
    """Returns a quantile of intermittent demand.

    Args:
        past: The readings, with NaN for gaps.
        rate: The forecast mean. The past sizes of demand occur as often as makes this mean.
        level: From 0 to 1. From 0.95 on, the quantile is at least the smallest size, so that the
            band of a rare demand holds its mean.

    Returns:
        0, or one of the past sizes, for each cell of `rate`.
    """
    xp = past.__array_namespace__()
    positive = past > 0
    sizes = xp.sort(xp.where(positive, past, np.inf), axis=1)
    demands = count(positive)
    usual = xp.where(positive, past, 0).sum(axis=1, keepdims=True) / demands.clip(1)
    chance = (rate / xp.where(demands > 0, usual, 1)).clip(1e-9, 1)
    rank = xp.minimum((1 - (1 - level) / chance) * demands, demands - 1).clip(0).astype(int)
    occurs = (demands > 0) & ((chance > 1 - level) | (level >= 0.95) & (rate > 0))
    return xp.where(occurs, at(sizes, rank), 0)
