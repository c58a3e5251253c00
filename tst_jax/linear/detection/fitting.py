"""What is usual in each column, by statistics that a few wrong readings hardly move."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.linear import fill_spectra
from tst_jax.linear.detection import incidents
from tst_jax.linear.detection.evidence import GATE, Errors, Signals
from tst_jax.linear.detection.sensors import LASTING, LONGEST_SHIFT, USUAL
from tst_jax.linear.fill import Problem

RESTS, LEAST_REST, LEAST_RETURNS = 4, 8, 3  # values; and the steps and times that each is held
FREQUENCIES = 8 * LONGEST_SHIFT
LEAST_SIZE = 0.05  # where the model expects 1
MOST_WANDERING = 0.45  # over the size of a single reading's departure

Columns = Float[np.ndarray, "rows columns"]


def fit(
    problem: Problem, fitted: PyTree, z: Columns, signals: Callable[[PyTree], Signals]
) -> PyTree:
    """What is `usual`, and the `memories` of states. `signals` gives those of the rows `z`."""
    count = z.shape[1]
    rests, runs, quantiles = map(np.transpose, zip(*map(_surveyed, z.T), strict=True))
    usual = {
        "rests": rests,
        "runs": runs,
        "ends": quantiles[[0, 3]],
        "tails": np.diff(quantiles, axis=0)[::2] + LEAST_SIZE,
        "spreads": _spreads(problem, fitted),
        "sizes": np.ones((len(Errors._fields), count)),
        "gates": np.full(count, np.inf),
    }
    usual = {name: own.astype("f") for name, own in usual.items()}

    # Only steps at which a column moves count, so that rain and switches have their own sizes.
    raw = signals(usual)
    sizes = np.array(
        [[_size(x[raw.moved[:, i], i]) for i in range(count)] for x in raw.errors], "f"
    )
    sizes[0] = sizes[0].clip(1)
    # A column that wanders by itself, as a switch does, must not raise the limit for the others.
    sizes[-1] = np.maximum(sizes[-1], _wanderings(raw.errors.departures) / MOST_WANDERING)
    usual |= {"sizes": sizes, "gates": GATE * Errors(*sizes).surprises}
    states = signals(usual).states[raw.seen.any(axis=1) | ~raw.seen.any()].swapaxes(0, 1)
    return {"usual": usual, "memories": np.stack(list(map(incidents.remembered, states)))}


def _size(errors: Float[np.ndarray, " n"]) -> float:
    return max(np.quantile(abs(errors), 0.9) / 1.645, LEAST_SIZE) if len(errors) else 1.0


def _wanderings(departures: Columns) -> Float[np.ndarray, " columns"]:
    """The usual size of each column's drifts."""
    from scipy.ndimage import uniform_filter1d  # slow to import

    lately, usually = (uniform_filter1d(departures, 2 * n, axis=0) for n in (LASTING, USUAL))
    return np.array([_size(own) for own in (lately - usually).T])


def _surveyed(column: Float[np.ndarray, " rows"]) -> tuple[np.ndarray, float, np.ndarray]:
    """The values at which it often rests, the longest usual run of another, and its tails."""
    column, rests = column[~np.isnan(column)], np.full(RESTS, np.inf)
    if not len(column):
        return rests, np.inf, np.zeros(4)
    starts = np.flatnonzero(np.diff(column, prepend=np.nan))
    values, runs = column[starts], np.diff(starts, append=len(column))
    held, times = np.unique(values[runs >= LEAST_REST], return_counts=True)
    often = np.argsort(-times)[: min(RESTS, (times >= LEAST_RETURNS).sum())]
    rests[: len(often)] = held[often]
    longest = 6 + 4 * np.quantile(np.append(runs[values != rests[0]], 1), 0.995)
    return rests, longest, np.quantile(column, [0.005, 0.05, 0.95, 0.995])


def _spreads(problem: Problem, fitted: PyTree) -> Float[np.ndarray, "lengths columns"]:
    """The standard deviation of the summed pull in a stretch of each length."""
    frequencies = np.pi * (np.arange(FREQUENCIES) + 0.5) / FREQUENCIES
    lengths = np.arange(1, LONGEST_SHIFT + 1)[:, None]
    power = (np.sin(lengths * frequencies / 2) / np.sin(frequencies / 2)) ** 2
    return np.sqrt(power @ fill_spectra.precisions(problem, fitted, frequencies) / FREQUENCIES)
