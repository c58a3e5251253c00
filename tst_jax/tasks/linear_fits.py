"""Fitting the linear fill and the linear forecast, in closed form."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.data.windows import Windows
from tst_jax.nn import Architecture, gaps, linear_fill, linear_forecast
from tst_jax.tasks.trained import Trained
from tst_jax.training import devices
from tst_jax.training.feed import inputs

FILL_CELLS, FORECAST_CELLS, CHUNK_CELLS = 2**22, 2**26, 2**21
FILL_ROUNDS = 3
PENALTIES = (1e-4, 1e-2, 0.1, 1, 10)  # per row
OWN_PENALTIES = (0.03, 0.3, 3, np.inf)  # on how a target's fit differs from the shared one

Matrices = Float[np.ndarray, "fits rows columns"]


def fill(trained: Trained, found: Windows) -> PyTree:
    """Gaps in the training data are filled by the fit so far, and the fit is repeated."""
    apart = found[:: found.length if len(found) > len(found.series) else 1]
    x, valid = inputs(apart.at_most(FILL_CELLS // math.prod(found.shape)), trained.scaler)
    seen, channels = ~np.isnan(x), x.shape[2]
    fit, moved = linear_fill.unfitted(channels), valid[:, 1:]
    for _ in range(1 if seen[valid].all() else FILL_ROUNDS):
        filled = np.asarray(_filled(fit, np.nan_to_num(x), seen))
        lagged = linear_fill.lagged(filled)
        rows = lagged[valid]
        means = rows.mean(axis=0)
        levels = _on_the_others(rows - means, 3)
        bias = means[channels : 2 * channels] - means @ levels
        left = x - lagged @ levels - bias
        pairs, squares = left[:, 1:] * left[:, :-1], (left[:, 1:] ** 2 + left[:, :-1] ** 2) / 2
        memory = np.nansum(pairs, axis=(0, 1)) / (np.nansum(squares, axis=(0, 1)) + 1e-9)
        changes = _on_the_others(np.diff(filled, axis=1)[moved], 1)
        fit |= {
            "levels": levels,
            "changes": changes,
            "bias": bias,
            "memory": memory.clip(0.01, 0.999),
        }
        fit = {name: own.astype(np.float32) for name, own in fit.items()}
    return fit


@functools.partial(jax.jit, compiler_options=devices.RUNS_ONCE)
def _filled(fit: PyTree, x: jax.Array, seen: jax.Array) -> jax.Array:
    return linear_fill.fill(fit, x, seen).values


def _on_the_others(rows: Float[np.ndarray, "n lags*channels"], lags: int) -> np.ndarray:
    """Each channel's middle lag on all lags of the others, from one inverse for all of them."""
    rows, width = rows.astype(float), rows.shape[1]
    gram = rows.T @ rows
    penalty = (3e-3 + 3 * width / max(len(rows), 1)) * gram.diagonal() + 1e-9
    precision, weights = np.linalg.inv(gram + np.diag(penalty)), []
    for own in np.arange(width).reshape(lags, -1).T:
        column = -precision[:, own] @ np.linalg.inv(precision[np.ix_(own, own)])[lags // 2]
        column[own] = 0
        weights.append(column)
    return np.stack(weights, axis=1)


def forecast(trained: Trained, found: Windows) -> PyTree:
    """A ridge regression for all targets, and each one's own departure from it.

    The last quarter of the windows chooses the penalties, and whether weights shrink towards the
    window's mean or towards a repeat of its last season.
    """
    arch = trained.arch
    means = trained.scaler.apply(trained.statistics.mean).astype(np.float32)
    found = found.at_most(FORECAST_CELLS // math.prod(found.shape))
    order = np.argsort(found.spans.stop / found.series.lengths[found.spans.sample], kind="stable")
    early, late = (
        _moments(trained, found[own], means) for own in np.split(order, [len(order) * 3 // 4])
    )

    season = arch.season
    mean, repeat = np.zeros((2, *late[1].shape[1:]))
    repeat[arch.window - season + np.arange(arch.horizon) % season, np.arange(arch.horizon)] = 1

    def error(weights: Matrices) -> float:
        return float((weights * (late[0] @ weights - 2 * late[1])).sum())

    pooled = tuple(own.sum(axis=0, keepdims=True) for own in early)
    choices = [(prior, penalty) for prior in (mean, repeat) for penalty in PENALTIES]
    prior, penalty = min(choices, key=lambda choice: error(_ridge(pooled, *choice)))
    shared = _ridge(pooled, prior, penalty)
    own = min(
        OWN_PENALTIES[-1 if len(early[0]) == 1 else 0 :],
        key=lambda own: error(_ridge(early, shared, own)),
    )

    both = tuple(map(np.add, early, late))
    shared = _ridge(tuple(x.sum(axis=0, keepdims=True) for x in both), prior, penalty)
    weights = np.broadcast_to(_ridge(both, shared, own), both[1].shape)
    return {"means": means, "weights": weights.astype(np.float32), "trust": np.float32(1)}


def _ridge(moments: tuple[Matrices, ...], prior: np.ndarray, penalty: float) -> Matrices:
    if penalty == np.inf:
        return prior
    gram, right = moments
    rows = np.maximum(gram[:, -1:, -1:], 1)  # the last regressor is 1
    damping = penalty * rows + 1e-6 * gram.max(axis=(1, 2), keepdims=True)
    return prior + np.linalg.solve(gram + damping * np.eye(gram.shape[1]), right - gram @ prior)


def _moments(trained: Trained, found: Windows, means: np.ndarray) -> tuple[Matrices, Matrices]:
    """XᵀX and XᵀY of each fit."""
    arch = trained.arch
    fits, width, horizon = linear_forecast.unfitted(arch)["weights"].shape
    gram, right = np.zeros((fits, width, width)), np.zeros((fits, width, horizon))
    size = max(1, min(1024, CHUNK_CELLS // math.prod(found.shape)))
    for first in range(0, len(found), size):
        cells = inputs(found[first : first + size], trained.scaler)[0]
        cells = np.pad(cells, ((0, size - len(cells)), (0, 0), (0, 0)), constant_values=np.nan)
        x, y = (
            np.asarray(own).reshape(-1, fits, own.shape[2]) for own in _rows(arch, means, cells)
        )
        for i in range(fits):
            gram[i] += x[:, i].T @ x[:, i]
            right[i] += x[:, i].T @ y[:, i]
    return gram, right


@functools.partial(jax.jit, static_argnums=0)
def _rows(arch: Architecture, means: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weighted regressors and targets. Rows that lack half of their future have no weight."""
    past = linear_forecast.read_past(arch, means, x)
    ahead = x[:, -arch.horizon :, np.array(arch.forecast_channels)].swapaxes(1, 2)
    seen, unit = ~jnp.isnan(ahead), jnp.where(past.unit > 0, past.unit, 1)
    y = gaps.interpolate(ahead.swapaxes(1, 2), seen.swapaxes(1, 2)).swapaxes(1, 2) - past.centre
    weight = (seen.mean(axis=2, keepdims=True) > 0.5) & (past.unit > 0)
    if arch.relative:  # nearer to absolute errors, so that a few wild series do not rule
        season = arch.season
        surprise = abs(y - past.own[..., np.arange(arch.horizon) % season - season]) / unit
        weight /= jnp.maximum(surprise.mean(axis=2, keepdims=True), 1)
    return linear_forecast.regressors(arch, past) * weight, y / unit * weight
