"""The linear forecast: a ridge regression on each target's past, and on what drives it.

Every step ahead is regressed directly on the target's centred window, the other channels' last
steps, and the inputs that are known ahead. One regression is fitted to all targets, and each
target's is shrunk towards that one. Only XᵀX and XᵀY are kept, so memory does not grow with the
number of windows.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core.network import Cells, interpolate
from tst_jax.core.network import Flags as Seen
from tst_jax.core.ridge import solve
from tst_jax.nn.layers import instance_statistics
from tst_jax.series import marked
from tst_jax.series.examples import Scale
from tst_jax.series.seasons import repeated
from tst_jax.series.windows import Windows

MOST_DRIVER_CELLS = 512  # of the past, and of the future, in the regression
MOST_SEPARATE_FITS = 32  # more targets than this share one regression
MOST_CELLS = 2**26  # that it learns from
BATCH_CELLS = 2**21  # at a time
ROWS_PER_REGRESSOR = 10  # that it gets, however many channels they have
PENALTIES = (1e-4, 1e-2, 0.1, 1, 10)  # per row
SHRINKAGES = (0.03, 0.3, 3, np.inf)  # of each target's fit towards the shared one

PerTarget = Float[Array, "batch targets 1"]
Matrices = Float[np.ndarray, "fits rows columns"]
Moments = list[Matrices]  # XᵀX and XᵀY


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
    def lags(self) -> int:
        """Returns how many of the drivers' last steps are read."""
        affordable = MOST_DRIVER_CELLS // max(len(self.drivers), 1)
        return max(1, min(max(self.horizon, 8), affordable, self.window))

    @property
    def ahead(self) -> np.ndarray:
        """Returns the steps of the known future that are read."""
        hop = -(-self.horizon * len(self.known) // MOST_DRIVER_CELLS) or 1
        return self.window + np.arange(0, self.horizon, hop)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Returns the number of separate regressions, of regressors, and of steps ahead."""
        fits = len(self.targets) if len(self.targets) <= MOST_SEPARATE_FITS else 1
        inputs = self.lags * len(self.drivers) + len(self.ahead) * len(self.known)
        return fits, self.window + inputs + 1, self.horizon


class Past(NamedTuple):
    """All that a forecast may use, with its gaps filled."""

    centred: Float[Array, "batch targets window"]
    centre: PerTarget
    spread: PerTarget
    unit: PerTarget  # of errors
    drivers: Float[Array, "batch window drivers"]
    known: Float[Array, "batch window+horizon known"]
    regressors: Float[Array, "batch targets n"]


def read_past(problem: Problem, means: Float[Array, " channels"], x: Cells) -> Past:
    """Returns what a forecast may read of some windows.

    Args:
        problem: What is forecast.
        means: The channels' scaled means, on which the inputs are centred.
        x: Scaled windows and their horizon, with NaN for gaps.

    Returns:
        The past, and the future of the known channels.
    """
    window = problem.window
    season = problem.season
    is_past = np.arange(window + problem.horizon)[:, None] < window
    seen = ~jnp.isnan(x) & (is_past | marked(problem.known, problem.channels))
    history, observed = (a[:, :window, problem.targets] for a in (x, seen))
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

    # The regressors: the target's window in its unit, the drivers' last steps, the known future, 1.
    cells = drivers[:, -problem.lags :], known[:, problem.ahead], jnp.ones((x.shape[0], 1, 1))
    shared = jnp.hstack([jax.lax.collapse(part, 1, 3) for part in cells])
    shared = shared[..., None].repeat(len(problem.targets), axis=2)
    regressors = jnp.hstack([history / jnp.where(unit > 0, unit, 1), shared])
    return Past(history.mT, centre.mT, spread.mT, unit.mT, drivers, known, regressors.mT)


def _extended_back(x: Cells, seen: Seen, season: int) -> Cells:
    """Returns the windows, with repeats of a series' first season before it begins."""
    steps = jnp.arange(x.shape[1])[:, None]
    first = seen.argmax(axis=1, keepdims=True)
    source = jnp.where(steps < first, first + (steps - first) % season, steps)
    return jnp.take_along_axis(x, source, axis=1, mode="clip")


def unfitted(problem: Problem) -> PyTree:
    """Returns a fit that forecasts each window's mean, with the names and shapes that are saved."""
    return {"means": np.zeros(problem.channels, "f"), "weights": np.zeros(problem.shape, "f")}


@jax.default_matmul_precision("highest")  # its weights can be large, and cancel
def apply(fit: PyTree, past: Past) -> Float[Array, "batch targets horizon"]:
    """Returns the forecasts of a `fit`, centred as `past.centred` is."""
    x = past.regressors
    weights = fit["weights"]
    ahead = x @ weights[0] if len(weights) == 1 else jnp.einsum("btn,tnh->bth", x, weights)
    return ahead * past.unit


def fit(problem: Problem, means: np.ndarray, windows: Windows, scale: Scale) -> PyTree:
    """Returns a ridge regression for each target, shrunk towards one for all of them.

    Args:
        problem: What is forecast.
        means: The channels' scaled means.
        windows: Those to learn from, of which a bounded share is read. The latest quarter choose
            the penalties, and whether weights shrink towards the window's mean or towards a repeat
            of its last season. Then all are fitted.
        scale: What scales their values.

    Returns:
        The arrays that `unfitted` lists.
    """
    fits, regressors, horizon = problem.shape
    least = ROWS_PER_REGRESSOR * regressors * fits // len(problem.targets)
    windows = windows.at_most(max(MOST_CELLS // math.prod(windows.shape), least))
    spans = windows.spans
    order = np.argsort(spans.stop / windows.series.lengths[spans.sample], kind="stable")
    parts = np.split(order, [len(order) * 3 // 4])
    early, late = (_moments(problem, means, windows[part], scale) for part in parts)
    late_gram, late_right = late
    mean, repeat = np.zeros((2, regressors, horizon))
    repeat[problem.window + repeated(problem.season, horizon), range(horizon)] = 1

    def error(weights: Matrices) -> float:
        """Returns the squared error in the later windows, but for a constant."""
        return (weights * (late_gram @ weights - 2 * late_right)).sum()

    def for_all(moments: Moments, choice: tuple) -> Matrices:
        """Returns one regression for all targets, with this prior and penalty."""
        return _towards([moment.sum(axis=0, keepdims=True) for moment in moments], *choice)

    choices = [(prior, penalty) for prior in (mean, repeat) for penalty in PENALTIES]
    choice = min(choices, key=lambda choice: error(for_all(early, choice)))
    shared = for_all(early, choice)
    shrinkages = SHRINKAGES if fits > 1 else [np.inf]
    shrinkage = min(shrinkages, key=lambda penalty: error(_towards(early, shared, penalty)))

    both = list(map(np.add, early, late))
    weights = _towards(both, for_all(both, choice), shrinkage)
    return {"means": means, "weights": np.broadcast_to(weights, problem.shape).astype("f")}


def _towards(moments: Moments, prior: np.ndarray, penalty: float) -> Matrices:
    """Returns the weights of ridge regressions that shrink towards `prior`, and not towards 0."""
    if penalty == np.inf:
        return prior
    grams, right = moments
    rows = np.maximum(grams[:, -1, -1], 1)  # the last regressor is 1
    damping = penalty * rows + 1e-6 * grams.max(axis=(1, 2))
    return prior + np.array(list(map(solve, grams, right - grams @ prior, damping)))


def _moments(problem: Problem, means: np.ndarray, windows: Windows, scale: Scale) -> Moments:
    """Returns XᵀX and XᵀY of each fit. Batches are padded to one size, so they compile once."""
    fits, width, _ = problem.shape
    gram = np.zeros((fits, width, width))
    right = np.zeros(problem.shape)
    size = max(1, min(1024, BATCH_CELLS // math.prod(windows.shape)))
    for part in windows.batches(size):
        cells = np.full((size, *windows.shape), np.nan, "f")
        cells[: len(part)] = scale(part.values)
        x, y = (np.asarray(a).reshape(-1, fits, a.shape[2]) for a in _rows(problem, means, cells))
        for i in range(fits):
            gram[i] += x[:, i].T @ x[:, i]
            right[i] += x[:, i].T @ y[:, i]
    return [gram, right]


@functools.partial(jax.jit, static_argnums=0)
def _rows(problem: Problem, means: Array, x: Cells) -> tuple[Array, Array]:
    """Returns weighted regressors and targets. A row that lacks half its future has no weight."""
    past = read_past(problem, means, x)
    ahead = x[:, -problem.horizon :, problem.targets]
    seen = ~jnp.isnan(ahead)
    unit = jnp.where(past.unit > 0, past.unit, 1)
    y = interpolate(ahead, seen).mT - past.centre
    weight = (seen.mean(axis=1)[..., None] > 0.5) & (past.unit > 0)
    if problem.relative:  # nearer to absolute errors, so that a few wild series do not rule
        repeat = past.centred[..., repeated(problem.season, problem.horizon)]
        surprise = abs(y - repeat) / unit
        weight /= jnp.maximum(surprise.mean(axis=2, keepdims=True), 1)
    return past.regressors * weight, y / unit * weight
