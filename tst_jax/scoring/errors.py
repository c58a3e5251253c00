"""Errors of numbers, and of cells by channel."""

import numpy as np
from jaxtyping import Float

from tst_jax.scoring import Metrics
from tst_jax.series import labels
from tst_jax.series.windows import Windows
from tst_jax.trained import Trained

Targets = Float[np.ndarray, "*n targets"]


def true_values(windows: Windows) -> Targets:
    return labels.real_numbers(np.asarray(windows.targets), windows.series.name)


def measure(estimate: Targets, truth: Targets) -> Metrics:
    errors = estimate - truth
    return {"rmse": float(np.sqrt(np.nanmean(errors**2))), "mae": float(np.nanmean(abs(errors)))}


def coverage(trained: Trained, truth: np.ndarray, low: np.ndarray, high: np.ndarray) -> Metrics:
    """The share of the readings that lie within their intervals."""
    inside, counts = ((low <= truth) & (truth <= high)).sum((0, 1)), (truth == truth).sum((0, 1))
    channels = zip(trained.channel_names, inside.tolist(), counts.tolist(), strict=True)
    return {
        "coverage": float(inside.sum() / max(counts.sum(), 1)),
        "coverage_by_channel": {name: hits / count for name, hits, count in channels if count},
    }


class Errors:
    """Running totals per channel. `mse` and `mae` are in standard deviations of training."""

    def __init__(self, trained: Trained) -> None:
        self.trained = trained
        self.totals = np.zeros((3, trained.arch.channels))  # squares, sizes and their count

    def add(self, errors: np.ndarray) -> None:
        """Errors in original units, NaN where there is nothing to score."""
        terms = (errors**2, abs(errors), ~np.isnan(errors))
        self.totals += [np.nansum(term, axis=(0, 1)) for term in terms]

    def metrics(self) -> Metrics:
        squared, absolute, counts = self.totals
        std, cells = self.trained.statistics.scaler().scale, max(counts.sum(), 1)
        rmse = np.sqrt(squared / np.maximum(counts, 1)).tolist()
        channels = zip(self.trained.channel_names, rmse, counts, strict=True)
        return {
            "mse": float((squared / std**2).sum() / cells),
            "mae": float((absolute / std).sum() / cells),
            "rmse_by_channel": {name: value for name, value, count in channels if count},
        }
