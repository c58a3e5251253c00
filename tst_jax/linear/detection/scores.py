"""From evidence to scores: minus the logarithm, to base 10, of how often normal rows have as much.

The held-out rows may have faults of their own. So only the bulk of their evidence is measured, and
its tail is taken to be that of a normal distribution.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tst_jax.linear.detection.evidence import Evidence

SURE = 2.4  # standard deviations, or a little under one row in a hundred
HEAVY = 5  # beyond that, a sensor's evidence counts this many times less, since its tail is long
IMPOSSIBLE = 5.0  # for a reading that cannot be right


class Test(NamedTuple):
    quantile: float  # that measures the spread, with the median
    least_spread: float
    widening: float  # a test's share of the false alarms is smaller the more it is widened
    memory: int  # steps that go together. With few such stretches held out, it is widened more


TESTS = Test(0.75, 0.12, 1.0, 128), Test(0.9, 0.03, 1.7, 16), Test(0.9, 0.03, 1.3, 128)

Calibration = Float[np.ndarray, "tests 2"]  # the median and the spread of sensors, noise, novelty


def calibrate(rows: Evidence) -> Calibration:
    read = rows.unrest.max(axis=1) >= 0
    if not read.any():
        return np.array([[1e9, 1]] * len(TESTS), "f")

    def measured(test: Test, evidence: np.ndarray) -> tuple[float, float]:
        median, upper = np.quantile(evidence[read], [0.5, test.quantile])
        spread = max((upper - median) / NormalDist().inv_cdf(test.quantile), test.least_spread)
        return median, spread * test.widening * (1 + test.memory / read.sum())

    return np.array(list(map(measured, TESTS, _tested(rows, rows.sensor.max(axis=1)))), "f")


def scores(calibration: Calibration, given: Evidence, impossible: Any) -> Any:
    """Each reading's, in NumPy or JAX. A row's own evidence goes to its likeliest cause."""
    xp = given.sensor.__array_namespace__()
    each = zip(_tested(given, given.sensor), calibration, strict=True)
    sensor, noise, novelty = ((evidence - median) / spread for evidence, (median, spread) in each)
    sensor = xp.minimum(sensor, SURE + (sensor - SURE) / HEAVY)
    stuck = xp.where(given.stuck > 1, SURE + xp.log(given.stuck.clip(1)) / 2, -np.inf)
    own = xp.maximum(xp.maximum(sensor, stuck), xp.where(impossible, IMPOSSIBLE, -np.inf))

    worst = own.max(axis=-1, keepdims=True)
    cause = xp.where(worst > 2, own, given.unrest).argmax(axis=-1, keepdims=True)
    row = xp.maximum(xp.maximum(noise, novelty)[..., None], worst)
    blamed = (xp.arange(own.shape[-1]) == cause) & (own > -np.inf)
    return _rarity(xp.where(blamed, row, own))


def of_novelty(calibration: Calibration, given: Evidence) -> Float[np.ndarray, "rows channels"]:
    """That test alone, for a system whose single channels leap and drift in normal use."""
    (median, spread), unrest = calibration[-1], given.unrest
    blamed = (np.arange(unrest.shape[1]) == unrest.argmax(axis=1, keepdims=True)) & (unrest >= 0)
    return blamed * _rarity((given.novelty[:, None] - median) / spread)


def _tested(given: Evidence, sensor: Any) -> tuple[Any, Any, Any]:
    return sensor, given.noise, given.novelty


def _rarity(deviations: Any) -> Any:
    if isinstance(deviations, np.ndarray):
        from scipy.special import log_ndtr  # slow to import
    else:
        from jax.scipy.special import log_ndtr
    return (deviations > -np.inf) * -log_ndtr(-deviations.clip(-10)) / np.float32(np.log(10))
