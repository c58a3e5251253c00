"""Error codes and other wild readings, which should not bend the fill of a gap."""

from typing import Any

import numpy as np
from jaxtyping import Float

from tst_jax.data.gaps import at, neighbours

LEAST_VALUES = 20  # different ones, for a channel to have a usual range
MOST_CODES, MOST_SHARE = 3, 0.001  # different values beyond it; or their share of the readings


def usual_range(readings: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """The readings' range, without a few values that lie far from all the others."""
    if not len(readings):
        return -np.inf, np.inf
    values, few = np.unique(readings), max(MOST_CODES, round(MOST_SHARE * len(readings)))
    if len(values) < LEAST_VALUES + 2 * few:
        return (values[0], values[-1]) if len(values) >= LEAST_VALUES else (-np.inf, np.inf)
    steps, (quarter, most) = np.diff(values), np.quantile(readings, [0.25, 0.75])
    low, high = few, len(values) - 1 - few
    # Each end moves outwards until the next value is further off than the range is wide.
    for _ in range(2):
        while low and (steps[low - 1] < values[high] - values[low] or values[low] > quarter):
            low -= 1
        while high < len(steps) and (
            steps[high] < values[high] - values[low] or values[high] < most
        ):
            high += 1
    return values[low], values[high]


def excess(usual: Float[np.ndarray, "2 channels"], given: Any) -> Any:
    """How far a reading is outside its usual range, if that is more than the range's width."""
    xp, (low, high) = given.__array_namespace__(), usual
    outside = xp.maximum(low - given, given - high)
    return xp.where(outside > high - low, outside, 0)


def leaps(usual: Float[np.ndarray, "2 channels"], given: Any) -> Any:
    """Readings far out, with a leap on either side. A drift or a new level has none."""
    far = excess(usual, given)
    if isinstance(far, np.ndarray) and not far.any():
        return far > 0
    xp, (before, after) = given.__array_namespace__(), _others(given)
    near = (abs(given - before) < far / 2) | (abs(given - after) < far / 2)
    return (far > 0) & ~near & ~(xp.isnan(before) & xp.isnan(after))


def lapses(rates: Float[np.ndarray, " channels"], given: Any) -> Any:
    """Readings of meters that are out of order, after which the count goes on as before."""
    before, after = _others(given)
    return (before <= after) & ((given < before - rates) | (given > after + rates))


def _others(given: Any) -> tuple[Any, Any]:
    """The nearest readings of another value, since a code may repeat. NaN without any."""

    def earlier(x: Any) -> Any:
        xp = x.__array_namespace__()
        previous = xp.concatenate([x[:, :1] * np.nan, at(x, neighbours(x)[0])[:, :-1]], axis=1)
        changed = xp.where(x != previous, x, np.nan)
        return at(previous, neighbours(changed)[0])

    return earlier(given), earlier(given[:, ::-1])[:, ::-1]
