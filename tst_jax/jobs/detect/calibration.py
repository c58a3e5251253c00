"""What is usual in normal data, and the scores that follow from it.

`fit` measures each column by statistics that a few wrong readings hardly move. `calibrate` then
measures the evidence of held-out rows. Those may have faults too, so only the bulk of their
evidence is measured, and its tail is taken to be that of a normal distribution. A score is minus
the logarithm, to base 10, of how often normal rows have as much evidence.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.jobs.detect.evidence import GATE, Errors, Evidence, Signals
from tst_jax.jobs.detect.faults import LASTING, LONGEST_SHIFT, USUAL, remembered
from tst_jax.jobs.impute.autoregression import Problem
from tst_jax.jobs.impute.fitting import precisions

RESTS = 4  # values at which a column may rest without being stuck
LEAST_REST = 8  # steps for which such a value is held
LEAST_RETURNS = 3  # and how many times
FREQUENCIES = 8 * LONGEST_SHIFT
LEAST_SIZE = 0.05  # where the model expects 1
MOST_WANDERING = 0.45  # over the size of a single reading's departure

SURE = 2.4  # standard deviations, or a little under one row in a hundred
HEAVY = 5  # beyond that, a sensor's evidence counts this many times less, since its tail is long
IMPOSSIBLE = 5.0  # for a reading that cannot be right

Columns = Float[np.ndarray, "rows columns"]
Column = Float[np.ndarray, " rows"]
Calibration = Float[np.ndarray, "tests 2"]  # the median and the spread of sensors, noise, novelty


class Test(NamedTuple):
    """How the spread of one kind of evidence is measured."""

    quantile: float  # that measures the spread, with the median
    least_spread: float
    widening: float  # a test's share of the false alarms is smaller the more it is widened
    memory: int  # steps that go together. With few such stretches held out, it is widened more


TESTS = Test(0.75, 0.12, 1.0, 128), Test(0.9, 0.03, 1.7, 16), Test(0.9, 0.03, 1.3, 128)


def fit(
    problem: Problem, fitted: PyTree, z: Columns, signals: Callable[[PyTree], Signals]
) -> PyTree:
    """Returns what is usual in each column, and a memory of the system's states.

    Args:
        problem: The autoregression's sizes.
        fitted: Its arrays.
        z: Training rows, as `autoregression.modelled` has them.
        signals: Returns the signals of those rows, from what is so far known to be usual.

    Returns:
        The "usual" and the "memories" that `evidence.weighed` takes.
    """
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
    usual = {name: array.astype("f") for name, array in usual.items()}

    # Only steps at which a column moves count, so that rain and switches get fitting sizes.
    raw = signals(usual)
    by_error = [[_size(x[raw.moved[:, i], i]) for i in range(count)] for x in raw.errors]
    sizes = np.array(by_error, "f")
    sizes[0] = sizes[0].clip(1)
    # A column that wanders by itself, as a switch does, must not raise the limit for the others.
    sizes[-1] = np.maximum(sizes[-1], _wanderings(raw.errors.departures) / MOST_WANDERING)
    usual |= {"sizes": sizes, "gates": GATE * Errors(*sizes).surprises}
    states = signals(usual).states[raw.seen.any(axis=1) | ~raw.seen.any()].swapaxes(0, 1)
    return {"usual": usual, "memories": np.stack(list(map(remembered, states)))}


def _size(errors: Column) -> float:
    """Returns a robust standard deviation, from the 90th percentile of the errors' sizes."""
    return max(np.quantile(abs(errors), 0.9) / 1.645, LEAST_SIZE) if len(errors) else 1.0


def _wanderings(departures: Columns) -> Float[np.ndarray, " columns"]:
    """Returns the usual size of each column's drifts."""
    from scipy.ndimage import uniform_filter1d  # slow to import

    lately, usually = (uniform_filter1d(departures, 2 * n, axis=0) for n in (LASTING, USUAL))
    return np.array([_size(drift) for drift in (lately - usually).T])


def _surveyed(column: Column) -> tuple[np.ndarray, float, np.ndarray]:
    """Returns the values at which it often rests, the longest usual run of another, and tails."""
    column = column[~np.isnan(column)]
    rests = np.full(RESTS, np.inf)
    if not len(column):
        return rests, np.inf, np.zeros(4)
    starts = np.flatnonzero(np.diff(column, prepend=np.nan))
    values = column[starts]
    runs = np.diff(starts, append=len(column))
    held, times = np.unique(values[runs >= LEAST_REST], return_counts=True)
    often = np.argsort(-times)[: min(RESTS, (times >= LEAST_RETURNS).sum())]
    rests[: len(often)] = held[often]
    longest = 6 + 4 * np.quantile(np.append(runs[values != rests[0]], 1), 0.995)
    return rests, longest, np.quantile(column, [0.005, 0.05, 0.95, 0.995])


def _spreads(problem: Problem, fitted: PyTree) -> Float[np.ndarray, "lengths columns"]:
    """Returns the standard deviation of the summed gradient in a stretch of each length."""
    frequencies = np.pi * (np.arange(FREQUENCIES) + 0.5) / FREQUENCIES
    lengths = np.arange(1, LONGEST_SHIFT + 1)[:, None]
    power = (np.sin(lengths * frequencies / 2) / np.sin(frequencies / 2)) ** 2
    return np.sqrt(power @ precisions(problem, fitted, frequencies) / FREQUENCIES)


def calibrate(rows: Evidence) -> Calibration:
    """Returns the median and spread of each test, in `rows` that are mostly normal."""
    read = rows.unrest.max(axis=1) >= 0
    if not read.any():
        return np.array([[1e9, 1]] * len(TESTS), "f")

    def measured(test: Test, evidence: np.ndarray) -> tuple[float, float]:
        """Returns one test's median, and its widened spread."""
        median, upper = np.quantile(evidence[read], [0.5, test.quantile])
        spread = max((upper - median) / NormalDist().inv_cdf(test.quantile), test.least_spread)
        return median, spread * test.widening * (1 + test.memory / read.sum())

    tested = rows.sensor.max(axis=1), rows.noise, rows.novelty
    return np.array(list(map(measured, TESTS, tested)), "f")


def scores(calibration: Calibration, evidence: Evidence, impossible: Any) -> Any:
    """Returns each reading's score, in NumPy or JAX.

    Args:
        calibration: What `calibrate` returned.
        evidence: That of any rows.
        impossible: Flags the readings that cannot be right.

    Returns:
        The scores, with 0 for a gap. The evidence against a whole row goes to its likeliest cause.
    """
    xp = evidence.sensor.__array_namespace__()
    tests = zip((evidence.sensor, evidence.noise, evidence.novelty), calibration, strict=True)
    sensor, noise, novelty = ((x - median) / spread for x, (median, spread) in tests)
    sensor = xp.minimum(sensor, SURE + (sensor - SURE) / HEAVY)
    stuck = xp.where(evidence.stuck > 1, SURE + xp.log(evidence.stuck.clip(1)) / 2, -np.inf)
    of_cell = xp.maximum(xp.maximum(sensor, stuck), xp.where(impossible, IMPOSSIBLE, -np.inf))

    worst = of_cell.max(axis=-1, keepdims=True)
    of_row = xp.maximum(xp.maximum(noise, novelty)[..., None], worst)
    cause = xp.where(worst > 2, of_cell, evidence.unrest).argmax(axis=-1, keepdims=True)
    blamed = (xp.arange(of_cell.shape[-1]) == cause) & (of_cell > -np.inf)
    return _rarity(xp.where(blamed, of_row, of_cell))


def of_novelty(calibration: Calibration, evidence: Evidence) -> Float[np.ndarray, "rows channels"]:
    """Returns what `scores` does, by the test of novelty alone.

    That suits a system whose single channels leap and drift in normal use.
    """
    median, spread = calibration[-1]
    unrest = evidence.unrest
    blamed = (np.arange(unrest.shape[1]) == unrest.argmax(axis=1, keepdims=True)) & (unrest >= 0)
    return blamed * _rarity((evidence.novelty[:, None] - median) / spread)


def _rarity(deviations: Any) -> Any:
    """Returns -log10 of the chance that a standard normal is as large."""
    if isinstance(deviations, np.ndarray):
        from scipy.special import log_ndtr
    else:
        from jax.scipy.special import log_ndtr
    return (deviations > -np.inf) * -log_ndtr(-deviations.clip(-10)) / np.float32(np.log(10))
