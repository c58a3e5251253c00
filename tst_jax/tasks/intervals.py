"""From a network's spreads to quantiles, by how its errors on held-out data compared with them."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tst_jax.errors import InputError

LEVELS = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])
SCORED = (0.05, 0.95)  # the interval whose coverage is reported
# Steps to the nearest reading, or steps ahead, at which a new class of distances begins.
DISTANCES = np.unique(np.round(1.5 ** np.arange(18)))
LEAST_ERRORS = 100  # of a channel or a distance, for it to be calibrated on its own

Calibration = dict[str, np.ndarray]  # `errors` by channel and level, and `widths` by distance
Cells = Float[np.ndarray, "n time channels"]
Distances = Int[np.ndarray, "#n time #channels"]


def checked_levels(given: Any) -> list[float]:
    try:
        words = given.split(",") if isinstance(given, str) else np.ravel(given)
        levels = [float(word) for word in words]
    except (TypeError, ValueError):
        levels = []
    if not levels or not all(0.01 <= own <= 0.99 for own in levels) or len({*levels}) < len(levels):
        raise InputError(
            f"Quantiles {given!r} should be different levels from 0.01 to 0.99, as in 0.05,0.95."
        )
    return levels


def calibrate(trials: Iterable[tuple[Cells, Distances]], channels: int) -> Calibration:
    """Each trial has (truth - estimate) / spread, with NaN where nothing is scored."""
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for errors, distances in trials:
        scored = np.isfinite(errors)
        far = _classes(np.broadcast_to(distances, errors.shape)[scored])
        parts.append((errors[scored], np.nonzero(scored)[2], far))
    errors, channel, far = map(np.concatenate, zip(*parts, strict=True))
    if len(errors) < 20:  # a spread is then taken at its word, as the mean size of a normal error
        normal = [1.25 * NormalDist().inv_cdf(level) for level in LEVELS]
        return {"errors": np.tile(normal, (channels, 1)), "widths": np.ones(len(DISTANCES))}

    sizes = _quantiles_by(abs(errors), far, len(DISTANCES), 0.9)
    met = np.flatnonzero(np.bincount(far) >= LEAST_ERRORS)
    widths = np.interp(np.arange(len(sizes)), met, sizes[met]) if len(met) else sizes
    widths = np.maximum(widths, 1e-3)
    by_channel = _quantiles_by(errors / widths[far], channel, channels, LEVELS)
    return {"errors": by_channel, "widths": widths}


def offsets(
    calibration: Calibration, spread: Cells, distances: Distances, levels: Sequence[float]
) -> Iterable[Cells]:
    """How far each quantile lies from the estimate. They rise with the level, so never cross."""
    size = spread * calibration["widths"][_classes(distances)]
    for level in levels:
        yield size * [np.interp(level, LEVELS, own) for own in calibration["errors"]]


def _classes(distances: np.ndarray) -> np.ndarray:
    return np.searchsorted(DISTANCES, distances, "right").clip(1) - 1


def _quantiles_by(values: np.ndarray, group: np.ndarray, groups: int, levels: Any) -> np.ndarray:
    overall, sizes = np.quantile(values, levels), np.bincount(group, minlength=groups)
    each = np.split(values[np.argsort(group, kind="stable")], np.cumsum(sizes)[:-1])
    return np.array([np.quantile(x, levels) if len(x) >= LEAST_ERRORS else overall for x in each])
