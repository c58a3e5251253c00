"""The linear forecast: a ridge regression on each target's past, and on what drives it.

Every step ahead is regressed directly on the target's centred window, the other channels' last
steps, and the inputs that are known ahead. One regression is fitted to all targets, and each
target's is shrunk towards that one. Only XᵀX and XᵀY are kept, so memory does not grow with the
number of windows.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tst_jax.core.network import Cells, interpolate
from tst_jax.core.network import Flags as Seen
from tst_jax.core.ridge import solve
from tst_jax.nn.layers import instance_statistics

MOST_DRIVER_CELLS = 512  # of the past, and of the future, in the regression
MOST_SEPARATE_FITS = 32  # more targets than this share one regression
PENALTIES = (1e-4, 1e-2, 0.1, 1, 10)  # per row
SHRINKAGES = (0.03, 0.3, 3, np.inf)  # of each target's fit towards the shared one

PerTarget = Float[Array, "batch targets 1"]
Matrices = Float[np.ndarray, "fits rows columns"]
Moments = tuple[Matrices, ...]  # XᵀX and XᵀY
Batches = Iterable[Float[np.ndarray, "batch window+horizon channels"]]


class Problem(NamedTuple):
    """What is forecast from what. It is static under `jax.jit`."""

    channels: int
    window: int
    horizon: int
    targets: tuple[int, ...]
    known: tuple[int, ...]  # the channels that are known ahead
    season: int
    relative: bool  # series differ in scale, so each has a unit of its own

    @property
    def drivers(self) -> list[int]:
        """Returns the channels that are only inputs."""
        return sorted(set(range(self.channels)) - set(self.targets))

    @property
    def future(self) -> Bool[np.ndarray, "window+horizon channels"]:
        """Flags the cells that a forecast may not read."""
        ahead = np.arange(self.window + self.horizon)[:, None] >= self.window
        return ahead & ~np.isin(np.arange(self.channels), self.known)


class Past(NamedTuple):
    """All that a forecast may use, with its gaps filled."""

    centred: Float[Array, "batch targets window"]
    centre: PerTarget
    spread: PerTarget
    unit: PerTarget  # of errors
    drivers: Float[Array, "batch window drivers"]
    known: Float[Array, "batch window+horizon known"]

    @property
    def standard(self) -> Float[Array, "batch targets window"]:
        """Returns each target's window, standardised."""
        return self.centred / self.spread

    def size(self, problem: Problem) -> PerTarget:
        """Returns the size of a typical error."""
        return self.unit if problem.relative else self.spread


def read_past(problem: Problem, means: Float[Array, " channels"], x: Cells) -> Past:
    """Returns what a forecast may read of some windows.

    Args:
        problem: What is forecast.
        means: The channels' scaled means, on which the inputs are centred.
        x: Scaled windows and their horizon, with NaN for gaps. Any further columns are ignored.

    Returns:
        The past, and the future of the known channels.
    """
    window = problem.window
    season = problem.season
    x = x[..., : problem.channels]
    seen = ~jnp.isnan(x) & ~problem.future
    history, observed = (a[:, :window, np.array(problem.targets)] for a in (x, seen))
    centre, _ = instance_statistics(history, observed, "centre")
    history = _extended_back(interpolate(history - centre, observed), observed, season)
    spread = jnp.sqrt(jnp.square(history).mean(axis=1, keepdims=True))
    if problem.relative:  # the unit is the error of a seasonal repeat, as in MASE
        errors = abs(history[:, season:] - history[:, :-season])
        unit, _ = instance_statistics(errors, observed[:, :-season], "centre")
        unit = jnp.where(unit > 0, unit, spread) + 0.01 * spread
        unit *= spread > 1e-5 * abs(centre)
        spread += 1e-4 * abs(centre) + 1e-30
    else:
        unit = jnp.ones_like(spread)
        spread += 3e-3
    inputs = interpolate(x - means, seen)
    drivers = inputs[:, :window, np.array(problem.drivers, int)]
    known = inputs[..., np.array(problem.known, int)]
    return Past(history.mT, centre.mT, spread.mT, unit.mT, drivers, known)


def _extended_back(x: Cells, seen: Seen, season: int) -> Cells:
    """Returns the windows, with repeats of a series' first season before it begins."""
    steps = jnp.arange(x.shape[1])[:, None]
    first = seen.argmax(axis=1, keepdims=True)
    source = jnp.where(steps < first, first + (steps - first) % season, steps)
    return jnp.take_along_axis(x, source, axis=1, mode="clip")


def regressors(problem: Problem, past: Past) -> Float[Array, "batch targets n"]:
    """Returns the target's window in its unit, the drivers' last steps, the known future, and 1."""
    batch, targets, _ = past.centred.shape
    lags, ahead = _driver_steps(problem)
    cells = past.drivers[:, -lags:], past.known[:, np.array(ahead)], jnp.ones((batch, 1, 1))
    shared = jnp.concatenate([a.reshape(batch, 1, a.shape[1] * a.shape[2]) for a in cells], -1)
    history = past.centred / jnp.where(past.unit > 0, past.unit, 1)
    return jnp.concatenate([history, jnp.repeat(shared, targets, axis=1)], axis=-1)


def _driver_steps(problem: Problem) -> tuple[int, range]:
    """Returns how many of the drivers' last steps, and which of the known future's, are read."""
    lags = min(max(problem.horizon, 8), MOST_DRIVER_CELLS // max(len(problem.drivers), 1))
    hop = -(-problem.horizon * len(problem.known) // MOST_DRIVER_CELLS) or 1
    ahead = range(problem.window, problem.window + problem.horizon, hop)
    return max(1, min(lags, problem.window)), ahead


def unfitted(problem: Problem) -> PyTree:
    """Returns a fit that forecasts each window's mean, with the names and shapes that are saved."""
    lags, ahead = _driver_steps(problem)
    targets = len(problem.targets)
    fits = targets if targets <= MOST_SEPARATE_FITS else 1
    width = problem.window + lags * len(problem.drivers) + len(ahead) * len(problem.known) + 1
    return {
        "means": np.zeros(problem.channels, np.float32),
        "weights": np.zeros((fits, width, problem.horizon), np.float32),
    }


def apply(problem: Problem, fit: PyTree, past: Past) -> Float[Array, "batch targets horizon"]:
    """Returns the forecasts of a `fit`, centred as `past.centred` is."""
    x = regressors(problem, past)
    weights = fit["weights"]
    ahead = x @ weights[0] if len(weights) == 1 else jnp.einsum("btn,tnh->bth", x, weights)
    return ahead * past.unit


def fit(problem: Problem, means: np.ndarray, earlier: Batches, later: Batches) -> PyTree:
    """Returns a ridge regression for each target, shrunk towards one for all of them.

    Args:
        problem: What is forecast.
        means: The channels' scaled means.
        earlier: Scaled windows and their horizon, with NaN for gaps.
        later: More of them. They choose the penalties, and whether weights shrink towards the
            window's mean or towards a repeat of its last season. Then both are fitted.

    Returns:
        The arrays that `unfitted` lists.
    """
    early = _moments(problem, means, earlier)
    late = _moments(problem, means, later)
    late_gram, late_right = late
    ahead = np.arange(problem.horizon)
    mean, repeat = np.zeros((2, *late_right.shape[1:]))
    repeat[problem.window - problem.season + ahead % problem.season, ahead] = 1

    def error(weights: Matrices) -> float:
        """Returns the squared error in the later windows, but for a constant."""
        return (weights * (late_gram @ weights - 2 * late_right)).sum()

    def pooled(moments: Moments) -> Moments:
        """Returns those of one regression for all targets."""
        return tuple(moment.sum(axis=0, keepdims=True) for moment in moments)

    choices = [(prior, penalty) for prior in (mean, repeat) for penalty in PENALTIES]
    choice = min(choices, key=lambda choice: error(_towards(pooled(early), *choice)))
    shared = _towards(pooled(early), *choice)
    shrinkages = SHRINKAGES if len(late_gram) > 1 else [np.inf]
    shrinkage = min(shrinkages, key=lambda penalty: error(_towards(early, shared, penalty)))

    both = tuple(map(np.add, early, late))
    shared = _towards(pooled(both), *choice)
    weights = np.broadcast_to(_towards(both, shared, shrinkage), late_right.shape)
    return unfitted(problem) | {"means": means, "weights": weights.astype(np.float32)}


def _towards(moments: Moments, prior: np.ndarray, penalty: float) -> Matrices:
    """Returns the weights of ridge regressions that shrink towards `prior`, and not towards 0."""
    if penalty == np.inf:
        return prior
    grams, right = moments
    rows = np.maximum(grams[:, -1, -1], 1)  # the last regressor is 1
    damping = penalty * rows + 1e-6 * grams.max(axis=(1, 2))
    return prior + np.array(list(map(solve, grams, right - grams @ prior, damping)))


def _moments(problem: Problem, means: np.ndarray, batches: Batches) -> Moments:
    """Returns XᵀX and XᵀY of each fit."""
    fits, width, horizon = unfitted(problem)["weights"].shape
    gram = np.zeros((fits, width, width))
    right = np.zeros((fits, width, horizon))
    for cells in batches:
        x, y = (np.asarray(a).reshape(-1, fits, a.shape[2]) for a in _rows(problem, means, cells))
        for i in range(fits):
            gram[i] += x[:, i].T @ x[:, i]
            right[i] += x[:, i].T @ y[:, i]
    return gram, right


@functools.partial(jax.jit, static_argnums=0)
def _rows(problem: Problem, means: Array, x: Cells) -> tuple[Array, Array]:
    """Returns weighted regressors and targets. A row that lacks half its future has no weight."""
    past = read_past(problem, means, x)
    ahead = x[:, -problem.horizon :, np.array(problem.targets)]
    seen = ~jnp.isnan(ahead)
    unit = jnp.where(past.unit > 0, past.unit, 1)
    y = interpolate(ahead, seen).mT - past.centre
    weight = (seen.mean(axis=1)[..., None] > 0.5) & (past.unit > 0)
    if problem.relative:  # nearer to absolute errors, so that a few wild series do not rule
        repeat = past.centred[..., np.arange(problem.horizon) % problem.season - problem.season]
        surprise = abs(y - repeat) / unit
        weight /= jnp.maximum(surprise.mean(axis=2, keepdims=True), 1)
    return regressors(problem, past) * weight, y / unit * weight
