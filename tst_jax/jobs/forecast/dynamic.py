"""The dynamic regression: one forecast for all steps ahead, from a few summaries of the past.

The ridge regression has weights of its own for every step ahead and every step behind, so it needs
many horizons to learn from. Here a step's regressors are what happened at like times and what the
known inputs have lately been, with the same weights at every step. What was unusual at the origin
counts too, and fades at several rates. It is fitted to absolute errors, and to the square roots of
amounts, in which effects that multiply nearly add.

Forecasts work in NumPy and in JAX. Within this file, time is the last axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tst_jax.core.ridge import solve
from tst_jax.series.gaps import latest
from tst_jax.series.scaling import Statistics, root, square
from tst_jax.series.windows import Windows

CYCLES = 6  # of a season that are averaged
ANALOGUES = 42  # the most cycles among which like ones are looked for
SHARPNESS = 7  # of their weights
MOST_KNOWN_MEANS = 48  # of all known inputs together
MOST_SEPARATE_FITS = 32  # more targets than this share one regression
ORIGINS = 2000  # that it learns from, for one target
STEPS = 16  # ahead of each
BATCH_CELLS = 2**19
PENALTIES = (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1)  # per row
FOLDS = 4
REWEIGHTINGS = 3

Cells = Float[Any, "n history+horizon channels"]
Past = Float[Any, "n series history"]
Steps = Int[np.ndarray, " steps"]  # ahead
Weights = Float[Any, "fits regressors"]


class Problem(NamedTuple):
    """What is forecast from what."""

    horizon: int
    targets: tuple[int, ...]
    known: tuple[int, ...]
    seasons: tuple[int, ...]
    statistics: Statistics
    relative: bool  # series differ in scale, so each has a unit of its own

    def rooted(self, x: Any, function: Any = root) -> Any:
        """Returns the targets, with the roots of those that have never been negative."""
        amounts = self.statistics.minimum[list(self.targets)] >= 0
        return x.__array_namespace__().where(amounts, function(x), x)


class Regressors(NamedTuple):
    """A forecast is `centre + unit * (by_step @ a + at_origin @ B @ fading.T)`."""

    by_step: Float[Any, "n targets steps features"]
    at_origin: Float[Any, "n targets features"]
    fading: Float[np.ndarray, "steps rates"]
    centre: Float[Any, "n 1 targets"]
    unit: Float[Any, "n 1 targets"]


def regressors(problem: Problem, cells: Cells, steps: Steps) -> Regressors:
    """Returns those of some steps ahead. Of the horizon, only the known inputs are read."""
    xp = cells.__array_namespace__()
    history = cells.shape[1] - problem.horizon
    periods = [season for season in problem.seasons if 2 * season <= history]
    reach = min(history, max(96, 2 * problem.horizon, *(2 * s for s in periods if s <= 200)))
    scales = 3 ** np.arange(int(np.log(reach) / np.log(3)) + 1)

    past = problem.rooted(cells[:, :history, problem.targets])
    learnt = problem.statistics[problem.targets]
    mean = problem.rooted(learnt.mean)
    unit = problem.rooted(learnt.mean + learnt.std) - mean
    if problem.relative:
        mean = _mean(past, axis=1)[:, None]
        unit = xp.sqrt(_mean(xp.square(past - mean), axis=1))[:, None]
    x = _filled((past - mean) / xp.where(unit > 0, unit, np.inf), min(periods, default=1)).mT
    level = x[..., -reach:].mean(axis=2, keepdims=True)
    x = x - level

    known = (
        problem.statistics[problem.known].scaler().apply(cells[..., np.array(problem.known, int)])
    )
    known = xp.nan_to_num(latest(known)).mT.astype("f")
    widths = scales[: max(1, MOST_KNOWN_MEANS // max(1, len(problem.known)))]
    lately = _means(known, history + np.append(0, steps + 1), widths)
    usual = known[..., history - reach : history].mean(axis=2, keepdims=True)
    inputs = [*xp.moveaxis(lately[:, :, 1:], 3, 0), usual + 0 * steps]
    by_step = [level, xp.ones_like(level)]
    at_origin = [_means(x, [history], scales)[:, :, 0]]
    for season in periods:
        count = min(CYCLES, history // season)
        like = history + steps % season - season * np.arange(1, count + 1)[:, None]
        by_step += [x[..., like[0]], x[..., like].mean(axis=2), xp.median(x[..., like], axis=2)]
        inputs += [known[..., like[0]], known[..., like].mean(axis=2)]
        if season > periods[0]:  # so that a holiday can be told from the weekday that it fell on
            by_step.append(x[..., (like - periods[0]).clip(0)].mean(axis=2))
        ends = history - season * np.arange(count)
        means = _means(x, ends, scales)
        at_origin.append(means[:, :, 0] - means[:, :, 1:].mean(axis=2))
    for analogue, misfit in _analogues(x, periods, steps, problem.horizon, scales[::2]):
        by_step.append(analogue)
        at_origin.append(misfit)

    shared = xp.concatenate(inputs, axis=1).mT[:, None]
    by_step = xp.stack([part + 0 * steps for part in by_step], axis=3)
    lately = lately[:, :, 0].reshape(len(cells), 1, -1)
    fading = np.exp(-steps[:, None] / np.append(np.inf, scales[scales <= problem.horizon]))
    return Regressors(
        _joined([by_step, shared]),
        _joined([*at_origin, lately]),
        fading.astype("f"),
        mean + unit * level.mT,
        unit + 0 * level.mT,
    )


def _joined(parts: list[Any]) -> Any:
    """Returns the features side by side, where some are shared by all targets."""
    xp = parts[0].__array_namespace__()
    full = [xp.broadcast_to(x, (*parts[0].shape[:-1], x.shape[-1])) for x in parts]
    return xp.concatenate(full, axis=-1, dtype="f")


def _mean(x: Any, axis: int) -> Any:
    """Returns the mean of the readings, or 0."""
    return x.__array_namespace__().nansum(x, axis) / (x == x).sum(axis).clip(1)


def _filled(x: Cells, season: int) -> Cells:
    """Returns the series, with the season's mean pattern in their gaps."""
    xp = x.__array_namespace__()
    samples, time, channels = x.shape
    centre = _mean(x, axis=1)[:, None]
    cycles = xp.pad(x - centre, ((0, 0), (-time % season, 0), (0, 0)), constant_values=np.nan)
    pattern = _mean(cycles.reshape(samples, -(-time // season), season, channels), axis=1)
    pattern = centre + pattern[:, np.arange(-time, 0) % season]
    # What was unusual about the last reading fades over a season.
    now = np.arange(time)[:, None] + 0 * x
    fading = xp.exp((latest(now) - now) / max(season, 8))
    return (pattern + xp.nan_to_num(latest(x - pattern) * fading)).astype("f")


def _means(x: Past, ends: Any, widths: np.ndarray) -> Float[Any, "n series ends widths"]:
    """Returns the means of the last steps before each end."""
    sums = x.__array_namespace__().pad(x, ((0, 0), (0, 0), (1, 0))).cumsum(axis=2)
    ends = np.array(ends)[:, None]
    starts = (ends - widths).clip(0)
    return (sums[..., ends] - sums[..., starts]) / (ends - starts).astype("f")


def _analogues(x: Past, periods: list[int], steps: Steps, horizon: int, scales: np.ndarray) -> Any:
    """Yields what followed the earlier cycles that began most like this one, and how they differed.

    Recent cycles count for more. With a longer season, a second mean favours those in its phase.
    """
    xp = x.__array_namespace__()
    history = x.shape[2]
    for longer in periods[:2]:
        season = periods[0]
        lags = np.arange(horizon + -horizon % season, history - season + 1, season)[:ANALOGUES]
        if not len(lags):
            return
        before = history - np.arange(1, season + 1)
        nearness = np.exp(-3 * np.arange(season) / season).astype("f")
        distances = xp.square(x[..., None, before] - x[..., before - lags[:, None]]) @ nearness
        distances /= xp.median(distances, axis=2, keepdims=True) + 1e-9
        distances += 0.3 * lags / lags[-1] + 0.5 * (lags % longer > 0)
        weights = xp.exp(SHARPNESS * (distances.min(axis=2, keepdims=True) - distances))
        weights = (weights / weights.sum(axis=2, keepdims=True))[..., None]
        means = _means(x, history - np.append(0, lags), scales)
        followed = (weights * x[..., history + steps - lags[:, None]]).sum(axis=2)
        yield followed, means[:, :, 0] - (weights * means[:, :, 1:]).sum(axis=2)


def apply(problem: Problem, weights: Weights, cells: Cells) -> Any:
    """Returns the forecasts, as (n, horizon, targets) in original units."""
    x = regressors(problem, cells, np.arange(problem.horizon))
    count = x.by_step.shape[3]
    lasting = (x.by_step * weights[:, None, :count]).sum(axis=3)
    rates = weights[:, count:].reshape(len(weights), -1, x.fading.shape[1])
    fading = ((x.at_origin[..., None] * rates).sum(axis=2)[:, :, None] * x.fading).sum(axis=3)
    return problem.rooted(x.centre + x.unit * (lasting + fading).mT, square)


def fit(problem: Problem, windows: Windows) -> Weights:
    """Returns the weights of each target, or of all together, from a few steps of each window."""
    targets = len(problem.targets)
    fits = targets if targets <= MOST_SEPARATE_FITS else 1
    windows = windows.at_most(ORIGINS * min(fits, 8) // targets)
    place = windows.spans.stop / windows.series.lengths[windows.spans.sample]
    windows = windows[np.argsort(place, kind="stable")]
    # Each batch has other steps ahead, and lies all over the data.
    batches = max(-(-len(windows) * math.prod(windows.shape) // BATCH_CELLS), 24)
    rng = np.random.default_rng(0)
    rows = []
    for first in range(min(batches, len(windows))):
        cells = windows[first::batches].values
        steps = rng.permutation(problem.horizon)[:STEPS]
        x = regressors(problem, cells, steps)
        fading = x.at_origin[:, :, None, :, None] * x.fading[:, None]
        truth = problem.rooted(cells[:, steps - problem.horizon][..., problem.targets])
        y = ((truth - x.centre) / np.where(x.unit > 0, x.unit, np.nan)).mT[..., None]
        fold = (np.arange(first, len(windows), batches) * FOLDS // len(windows))[
            :, None, None, None
        ]
        columns = _joined([x.by_step, fading.reshape(*y.shape[:3], -1), y, fold])
        rows.append(columns.swapaxes(0, 1).reshape(fits, -1, columns.shape[3]))
    return np.array([_least_deviations(np.vstack(table)) for table in zip(*rows, strict=True)], "f")


def _least_deviations(table: Float[np.ndarray, "rows regressors+2"]) -> np.ndarray:
    """Fits absolute errors by reweighted ridge regressions. Stretches of time choose the penalty.

    The table's last two columns are the target and the fold.
    """
    table = table[~np.isnan(table[:, -2])]
    folds = [table[table[:, -1] == fold, :-1] for fold in range(FOLDS)]

    def solved(moments: np.ndarray, penalty: float) -> np.ndarray:
        """Returns the weights and then -1, so that a product with rows gives their errors."""
        return np.append(solve(moments[:-1, :-1], moments[:-1, -1], penalty), -1).astype("f")

    weights = [np.ones(len(rows), "f") for rows in folds]
    for _ in range(REWEIGHTINGS + 1):
        total = sum(map(np.sum, weights)) + 1e-9
        scaled = (
            rows * np.sqrt(w / total)[:, None] for rows, w in zip(folds, weights, strict=True)
        )
        moments = np.array([rows.T @ rows for rows in scaled], float)
        errors = [abs(rows @ solved(moments.sum(axis=0), 1e-2)) for rows in folds]
        least = 0.3 * np.median(np.concatenate([[0], *errors])) + 1e-6
        weights = [1 / error.clip(least) for error in errors]

    def held_out_error(penalty: float) -> float:
        others = moments.sum(axis=0) - moments
        return sum(
            abs(rows @ solved(m, penalty)).sum() for rows, m in zip(folds, others, strict=True)
        )

    return solved(moments.sum(axis=0), min(PENALTIES, key=held_out_error))[:-1]
