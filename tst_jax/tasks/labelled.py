"""What classification and regression share: a label per sample, or per window's last step."""

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.data import labels, windows
from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError
from tst_jax.tasks import sizing
from tst_jax.tasks.sizing import Description

FIXED = {"data.horizon": None, "model.shared_channels": False}
RECIPE = {
    "model.input": "pyramid",
    "model.head": "cosine",
    "train.learning_rate": 3e-3,
    "train.weight_decay": 1.0,
}
# Only an epoch that is clearly worse is given up, since the rate's decay is worth waiting for.
ON_FOLDS = {"augment.rate": 0.8, "validation.tolerance": 0.2, "model.closed_form": True}
FOLDS, ENSEMBLE = 4, 3
FOLD_STEPS = 850  # of each member, before its refit
FEW_VALIDATION_SAMPLES = 200


def size_windows(config: ConfigDict, data: Description) -> ConfigDict:
    train = config.train
    chosen = (train.epochs, train.refit, train.ensemble, config.validation.fraction)
    enough = data.labelled * config.data.label_fraction >= 2 * FOLDS
    config = settled(config, {"train.folds": FOLDS if enough and set(chosen) == {None} else 0})
    if config.train.folds:
        config = settled(config, {"validation.fraction": 0.0, "train.ensemble": 1})
    if data.labels_steps:
        window = data.parent_length or int(np.clip(data.typical_length // 20, 1, 24))
        # The label belongs to the last step, which must stay in its place.
        return settled(config, {"data.window": window, "model.head": "flat", "augment.warp": 0.0})
    if config.data.window:
        raise InputError(
            f"data.window does not apply to {config.task} with a label per sample. Leave it unset."
        )
    return config


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    labels.require(series)
    length = config.model.max_length
    if series.labels_steps:
        found = windows.ending_within(series, spans, spans.start + length, length)
    else:
        found = whole_samples(config, series, spans)
    return found[labels.is_known(np.asarray(found.targets))]


def whole_samples(config: ConfigDict, series: Series, spans: Spans) -> Windows:
    found = windows.samples(series, spans, config.model.max_length)
    require_length(config, series, found.spans.stop)
    return found


def require_length(config: ConfigDict, series: Series, lengths: np.ndarray) -> None:
    if lengths.max(initial=0) > (most := config.model.max_length):
        key = "data.window" if config.data.window else "model.max_length"
        raise InputError(
            f"{series.name} has a series of {lengths.max()} steps (sample "
            f"{lengths.argmax()}), and the model takes at most {most}. Shorten it, or train "
            f"with --config.{key}={lengths.max()}."
        )


def size(config: ConfigDict, data: Description, steps: int) -> ConfigDict:
    if not config.data.window and data.fit_series < sizing.MANY_SAMPLES:
        config = settled(config, {"model.num_blocks": 1})
    if config.train.folds:
        config = settled(config, ON_FOLDS)
    elif 0 < data.validation < FEW_VALIDATION_SAMPLES and config.train.schedule == "cosine":
        # About the standard error of a few samples' loss, whose lowest point is mostly luck.
        config = settled(config, {"validation.tolerance": round(data.validation**-0.5, 2)})
    config = sizing.encoder(settled(config, RECIPE), data)
    several = config.train.epochs is None and config.train.refit
    config = settled(config, {"train.ensemble": ENSEMBLE if several else 1})
    return sizing.schedule(config, data, 3e12, FOLD_STEPS if config.train.folds else steps)
