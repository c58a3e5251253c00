"""From a model's spreads to quantiles, by how its errors on held-out data compared with them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from tst_jax.errors import InputError
from tst_jax.series.series import Values

LEVELS = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])
# Steps to the nearest reading, or steps ahead, at which a new class of distances begins.
DISTANCES = np.unique(np.round(1.5 ** np.arange(18)))

Calibration = dict[str, np.ndarray]  # `errors` by channel and level, and `widths` by distance
Distances = Int[np.ndarray, "#n time #channels"]


def checked_levels(given: Any) -> list[float]:
    try:
        words = given.split(",") if isinstance(given, str) else np.ravel(given)
        levels = [float(word) for word in words]
    except (TypeError, ValueError):
        levels = []
    distinct = len({f"{level:g}" for level in levels}) == len(levels)  # as their columns are named
    if not (levels and distinct and all(0.01 <= x <= 0.99 for x in levels)):
        raise InputError(
            f"Quantiles {given!r} should be different levels from 0.01 to 0.99, as in 0.05,0.95."
        )
    return levels


def offsets(
    calibration: Calibration, spread: Values, distances: Distances, levels: Sequence[float]
) -> Iterable[Values]:
    """How far each quantile lies from the estimate. They rise with the level, so never cross."""
    widths = distances.__array_namespace__().asarray(calibration["widths"])
    size = spread * widths[distance_classes(distances)]
    for level in levels:
        yield size * np.array([np.interp(level, LEVELS, own) for own in calibration["errors"]])


def distance_classes(distances: Any) -> Any:
    """In NumPy or JAX."""
    return distances.__array_namespace__().searchsorted(DISTANCES, distances, "right").clip(1) - 1
