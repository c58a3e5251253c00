"""What the tasks that restore cells share: masks from a config, and errors per channel."""

import dataclasses

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import from_section, settled
from tst_jax.data.series import channel_numbers
from tst_jax.objectives import Augmentation, Contrast, Estimation, Masking, Reconstruction
from tst_jax.tasks.trained import Metrics, Trained

VIEWS = Augmentation(warp=0.2, scale=0.12)
FIXED = {
    "train.self_training": False,
    "train.ensemble": 1,
    "train.folds": 0,
    "data.label_fraction": 1.0,
}


def catching_up(config: ConfigDict) -> ConfigDict:
    """Unless told about a refit, the model goes on with the whole file once it has been scored."""
    config = settled(config, {"train.catch_up": config.train.refit is None})
    return settled(config, {"train.refit": False} if config.train.catch_up else {})


def restoring(trained: Trained) -> Reconstruction:
    """The objective of imputation, and of masked pre-training for any task."""
    config = trained.settings
    kept = channel_numbers(trained.channel_names, config.mask.keep_channels, "mask.keep_channels")
    usual = tuple(trained.baseline.get("gaps", ()))
    masking = from_section(
        Masking,
        config.mask,
        hide_channels=trained.hide_channels,
        keep_channels=kept,
        usual_gaps=usual,
    )
    if trained.arch.fill == "linear":
        return Estimation(masking, config.train.huber_delta, trained.arch.channels, evens_out=True)
    return Reconstruction(masking, config.train.huber_delta)


def contrasting(trained: Trained) -> Contrast:
    """Whole tokens are hidden, since single cells are too easy to restore."""
    plain = restoring(trained)
    masking = dataclasses.replace(plain.masking, mean_length=trained.arch.stride)
    return Contrast(masking, plain.huber_delta, VIEWS)


def coverage(trained: Trained, truth: np.ndarray, low: np.ndarray, high: np.ndarray) -> Metrics:
    """The share of the readings that lie within their intervals."""
    inside, counts = ((low <= truth) & (truth <= high)).sum((0, 1)), (truth == truth).sum((0, 1))
    channels = zip(trained.channel_names, inside.tolist(), counts.tolist(), strict=True)
    return {
        "coverage": float(inside.sum() / max(counts.sum(), 1)),
        "coverage_by_channel": {name: own / count for name, own, count in channels if count},
    }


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
