"""What the tasks that restore cells share: masks from a config, and errors per channel."""

import numpy as np

from tst_jax.config import from_section
from tst_jax.data.series import channel_numbers
from tst_jax.objectives import Masking, Reconstruction
from tst_jax.tasks.trained import Metrics, Trained

FIXED = {"train.ensemble": 1, "train.folds": 0, "data.label_fraction": 1.0}


def restoring(trained: Trained) -> Reconstruction:
    """The objective of imputation, and of pre-training for any task."""
    config = trained.settings
    kept = channel_numbers(trained.channel_names, config.mask.keep_channels, "mask.keep_channels")
    masking = from_section(
        Masking, config.mask, hide_channels=trained.hide_channels, keep_channels=kept
    )
    return Reconstruction(masking, config.train.huber_delta)


class Errors:
    """Running totals per channel.

    `mse` and `mae` are in standard deviations of the training data.
    """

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
