"""Calibrating intervals on held-out errors."""

from collections.abc import Iterable
from statistics import NormalDist

import numpy as np

from tst_jax.series.series import Values
from tst_jax.trained import Trained
from tst_jax.trained.quantiles import DISTANCES, LEVELS, Calibration, Distances, distance_classes

LEAST_ERRORS = 100  # of a channel or a distance, for it to be calibrated on its own


def scored_levels(trained: Trained) -> tuple[float, ...]:
    """Those of the interval whose coverage is reported."""
    return (0.05, 0.95) if trained.calibration else ()


def calibrate(
    trials: Iterable[tuple[Values, Distances]], channels: int, pooled: float = 0.0
) -> Calibration:
    """Each trial has (truth - estimate) / spread, with NaN where nothing is scored.

    Each channel's quantiles are moved by the share `pooled` towards those of all channels.
    """
    parts = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for errors, distances in trials:
        scored = np.isfinite(errors)
        far = distance_classes(np.broadcast_to(distances, errors.shape)[scored])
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
    by_channel += pooled * (np.quantile(errors / widths[far], LEVELS) - by_channel)
    return {"errors": by_channel, "widths": widths}


def _quantiles_by(
    values: np.ndarray, group: np.ndarray, groups: int, levels: float | np.ndarray
) -> np.ndarray:
    overall, sizes = np.quantile(values, levels), np.bincount(group, minlength=groups)
    each = np.split(values[np.argsort(group, kind="stable")], np.cumsum(sizes)[:-1])
    return np.array([np.quantile(x, levels) if len(x) >= LEAST_ERRORS else overall for x in each])
