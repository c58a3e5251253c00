"""The dynamic regression: one forecast for all steps ahead, from a few summaries of the past.

The ridge regression has weights of its own for every step ahead and every step behind, so it needs
many horizons to learn from. Here a step's regressors are what happened at like times and what the
known inputs have lately been, with the same weights at every step. What was unusual at the origin
counts too, and fades at several rates. It is fitted to absolute errors, and to the square roots of
amounts, in which effects that multiply nearly add.

Forecasts work in NumPy and in JAX.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tst_jax.core.blend import softmax
from tst_jax.core.model import Fitted
from tst_jax.core.ridge import solve
from tst_jax.jobs.forecast.ridge import BATCH_CELLS
from tst_jax.series.gaps import latest
from tst_jax.series.windows import Windows

CYCLES = 6  # of a season that are averaged
ANALOGUES = 42  # the most cycles among which like ones are looked for
SHARPNESS = 7  # of their weights
MOST_KNOWN_MEANS = 48  # of all known inputs together
ORIGINS = 2000  # that it learns from, for one target
STEPS = 16  # ahead of each
PENALTIES = (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1)  # per row
FOLDS = 4
REWEIGHTINGS = 4

Cells = Float[Any, "n time channels"]
Past = Float[Any, "n series history"]
Steps = Int[np.ndarray, " steps"]  # ahead
Weights = Float[Any, "fits regressors"]


class Regressors(NamedTuple):
    """A forecast is `centre + unit * (by_step @ a + at_origin @ B @ fading.T)`."""

    by_step: Float[Any, "n targets steps features"]
    at_origin: Float[Any, "n targets features"]
    fading: Float[np.ndarray, "steps rates"]
    centre: Float[Any, "n 1 targets"]
    unit: Float[Any, "n 1 targets"]


def _rooted(model: Fitted, x: Any, undo: bool = False) -> Any:
    """Returns the targets, with the roots of those that were never negative; or undoes that.

    The root is straightened near 0, where its slope would be infinite.
    """
    learnt = model.statistics[model.state.targets]
    bend = 0.1 * learnt.scaler().scale ** 0.5
    changed = x * (abs(x) + 2 * bend) if undo else x / ((abs(x) + bend**2) ** 0.5 + bend)
    return x.__array_namespace__().where(learnt.minimum >= 0, changed, x)


def regressors(model: Fitted, cells: Cells, steps: Steps) -> Regressors:
    """Returns those of some steps ahead. Of the horizon, only the known inputs are read."""
    xp = cells.__array_namespace__()
    state = model.state
    horizon = model.network.horizon
    history = cells.shape[1] - horizon
    seasons = [season for season in state.seasons if 2 * season <= history]
    reach = min(history, max(96, 2 * horizon, *(2 * s for s in seasons if s <= 200)))
    scales = 3 ** np.arange(int(math.log(reach, 3)) + 1)

    past, _ = state.split(cells)
    seen = past == past
    past = _rooted(model, xp.nan_to_num(past))
    learnt = model.statistics[state.targets]
    mean = _rooted(model, learnt.mean)
    unit = _rooted(model, learnt.mean + learnt.std) - mean
    if state.network.relative:
        mean = _mean(past, seen)
        unit = _mean(abs(past - mean), seen)
    x = _filled((past - mean) / xp.where(unit > 0, unit, np.inf), seen, min(seasons, default=1)).mT
    level = x[..., -reach:].mean(axis=2, keepdims=True)
    x = x - level

    known = model.statistics[state.known].scaler().apply(cells[..., np.array(state.known, int)])
    known = xp.nan_to_num(latest(known)).mT.astype("f")
    widths = scales[: max(1, MOST_KNOWN_MEANS // max(1, len(state.known)))]
    lately = _means(known, history + np.append(0, steps + 1), widths)
    usual = _means(known, history + 0 * steps, reach)[..., 0]
    inputs = [*xp.moveaxis(lately[:, :, 1:], 3, 0), usual]
    by_step = [level, xp.ones_like(level)]
    at_origin = [_means(x, [history], scales)[:, :, 0]]
    for season in seasons:
        ends = history - season * np.arange(min(CYCLES, history // season))
        like = ends[:, None] - season + steps % season
        by_step += [x[..., like[0]], x[..., like].mean(axis=2), xp.median(x[..., like], axis=2)]
        inputs += [known[..., like[0]], known[..., like].mean(axis=2)]
        if season > seasons[0]:  # so that a holiday can be told from the weekday that it fell on
            by_step.append(x[..., (like - seasons[0]).clip(0)].mean(axis=2))
        means = _means(x, ends, scales)
        at_origin.append(means[:, :, 0] - means[:, :, 1:].mean(axis=2))
    for followed, misfit in _analogues(x, seasons, steps, horizon, scales[::2]):
        by_step.append(followed)
        at_origin.append(misfit)

    by_step = [xp.stack([part + 0 * steps for part in by_step], 3), xp.hstack(inputs).mT[:, None]]
    at_origin.append(xp.concatenate(xp.unstack(lately[:, :, :1], axis=3), axis=1).mT)
    fading = np.exp(-steps[:, None] / np.append(np.inf, scales[scales <= horizon])).astype("f")
    return Regressors(_joined(by_step), _joined(at_origin), fading, mean + unit * level.mT, unit)


def _joined(parts: list[Any]) -> Any:
    """Returns the features side by side, where some are shared by all targets."""
    xp = parts[0].__array_namespace__()
    full = [xp.broadcast_to(x, (*parts[0].shape[:-1], x.shape[-1])) for x in parts]
    return xp.concatenate(full, axis=-1, dtype="f")


def _mean(x: Any, seen: Any) -> Any:
    """Returns the mean of the seen cells along the second axis, or 0."""
    return (x * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True).clip(1)


def _filled(x: Cells, seen: Cells, season: int) -> Cells:
    """Returns the series with the season's mean pattern in their gaps.

    What was unusual about the last reading fades over a season.
    """
    xp = x.__array_namespace__()
    samples, time, channels = x.shape
    centre = _mean(x, seen)
    shape = samples, -(-time // season), season, channels
    cycles = (xp.pad(a, ((0, 0), (-time % season, 0), (0, 0))) for a in (x - centre, seen))
    pattern = (
        centre + _mean(*(a.reshape(shape) for a in cycles))[:, 0, np.arange(-time, 0) % season]
    )
    now = np.arange(time)[:, None]
    last, unusual = (xp.nan_to_num(latest(xp.where(seen, a, np.nan))) for a in (now, x - pattern))
    return (pattern + unusual * xp.exp((last - now) / max(season, 8))).astype("f")


def _means(x: Past, ends: Any, widths: Any) -> Float[Any, "n series ends widths"]:
    """Returns the means of the last steps before each end."""
    sums = x.__array_namespace__().pad(x, ((0, 0), (0, 0), (1, 0))).cumsum(axis=2)
    ends = np.array(ends)[:, None]
    starts = (ends - widths).clip(0)
    return (sums[..., ends] - sums[..., starts]) / (ends - starts).astype("f")


def _analogues(
    x: Past, seasons: list[int], steps: Steps, horizon: int, scales: np.ndarray
) -> Iterator[tuple[Any, Any]]:
    """Yields what followed the earlier cycles that began most like this one, and how they differed.

    Recent cycles count for more. With a longer season, a second mean favours those in its phase.
    """
    xp = x.__array_namespace__()
    history = x.shape[2]
    season = min(seasons, default=history)
    lags = np.arange(horizon + -horizon % season, history - season + 1, season)[:ANALOGUES]
    if not len(lags):
        return
    before = history - np.arange(1, season + 1)
    nearness = np.exp(-3 * np.arange(season) / season).astype("f")
    distances = xp.square(x[..., None, before] - x[..., before - lags[:, None]]) @ nearness
    distances /= xp.median(distances, axis=2, keepdims=True) + 1e-9
    means = _means(x, history - np.append(0, lags), scales)
    for longer in seasons[:2]:
        costs = distances + 0.3 * lags / lags[-1] + 0.5 * (lags % longer > 0)
        weights = softmax(-SHARPNESS * costs)[..., None]
        followed = (weights * x[..., history + steps - lags[:, None]]).sum(axis=2)
        yield followed, means[:, :, 0] - (weights * means[:, :, 1:]).sum(axis=2)


def apply(model: Fitted, weights: Weights, cells: Cells) -> Float[Any, "n horizon targets"]:
    """Returns the forecasts from windows of history and horizon, in original units."""
    x = regressors(model, cells, np.arange(model.network.horizon))
    count = x.by_step.shape[3]
    lasting = (x.by_step * weights[:, None, :count]).sum(axis=3)
    rates = weights[:, count:].reshape(len(weights), -1, x.fading.shape[1])
    fading = ((x.at_origin[..., None] * rates).sum(axis=2)[:, :, None] * x.fading).sum(axis=3)
    return _rooted(model, x.centre + x.unit * (lasting + fading).mT, undo=True)


def fit(model: Fitted, windows: Windows) -> Weights:
    """Returns the weights of each target, or of all together, from a few steps of each window."""
    fits, _, horizon = model.state.network.problem.shape
    windows = windows.at_most(ORIGINS * min(fits, 8) // len(model.state.targets))
    windows = windows.longer(model.config.data.window + horizon)
    place = windows.spans.stop / windows.series.lengths[windows.spans.sample]
    folds = place.argsort().argsort() * FOLDS // len(place)
    # Each batch has other steps ahead, and lies all over the data.
    batches = max(len(windows) * math.prod(windows.shape) // BATCH_CELLS, 24)
    rng = np.random.default_rng(0)
    rows = []
    for first in range(min(batches, len(windows))):
        cells = windows[first::batches].values
        steps = rng.permutation(horizon)[:STEPS]
        x = regressors(model, cells, steps)
        truth = _rooted(model, model.state.split(cells)[1][:, steps])
        y = ((truth - x.centre) / np.where(x.unit > 0, x.unit, np.nan)).mT[..., None]
        fading = (x.at_origin[:, :, None, :, None] * x.fading[:, None]).reshape(*y.shape[:3], -1)
        table = _joined([x.by_step, fading, y, folds[first::batches, None, None, None]])
        rows.append(table.swapaxes(0, 1).reshape(fits, -1, table.shape[3]))
    return np.array([_least_deviations(np.vstack(parts)) for parts in zip(*rows, strict=True)])


def _least_deviations(table: Float[np.ndarray, "rows regressors+2"]) -> np.ndarray:
    """Fits absolute errors by reweighted ridge regressions. Stretches of time choose the penalty.

    The table's first column is the level, and its last two are the target and the fold.
    """
    table = table[~np.isnan(table[:, -2])]
    folds = [table[:, -1] == fold for fold in range(FOLDS)]
    rows = table[:, :-1]

    def solved(moments: np.ndarray, penalty: Any) -> np.ndarray:
        """Returns the weights and then -1, so that a product with rows gives their errors."""
        return np.append(solve(moments[:-1, :-1], moments[:-1, -1], penalty), -1).astype("f")

    weights = np.ones(len(rows), "f")
    for _ in range(REWEIGHTINGS):
        scaled = rows * np.sqrt(weights / weights.sum())[:, None]
        moments = np.array([part.T @ part for part in (scaled[fold] for fold in folds)], float)
        total = moments.sum(axis=0)
        errors = abs(rows @ solved(total, 0.05))
        weights = 1 / errors.clip(0.3 * np.median(np.append(errors, np.float32(0))) + 1e-6)

    def error(fold: int, learnt: np.ndarray, penalty: Any) -> float:
        """Returns that in one fold, of a fit to these moments."""
        return abs(rows @ solved(learnt, penalty)) @ folds[fold]

    penalty = min(
        PENALTIES, key=lambda x: sum(error(i, total - moments[i], x) for i in range(FOLDS))
    )
    # Whether the series returns to its old level shows only in later folds, from the earlier ones.
    options = penalty, np.where(np.arange(len(total) - 1), penalty, 1e9)
    early = moments[: FOLDS // 2].sum(axis=0)
    level, no_level = (sum(error(i, early, x) for i in range(FOLDS // 2, FOLDS)) for x in options)
    return solved(total, options[0 if level < 0.98 * no_level else 1])[:-1]
