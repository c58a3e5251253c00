"""What classification and regression share: a label per sample, or per window's last step."""

import dataclasses
import logging

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import changed, settled
from tst_jax.data import labels, seasons, windows
from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError
from tst_jax.tasks import sizing
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Trained

log = logging.getLogger(__name__)

FIXED = {
    "data.horizon": None,
    "model.shared_channels": False,
    "train.catch_up": False,
    "data.known_columns": (),
}
RECIPE = {
    "model.input": "pyramid",
    "model.head": "cosine",
    "train.learning_rate": 3e-3,
    "train.weight_decay": 1.0,
}
# Only an epoch that is clearly worse is given up, since the rate's decay is worth waiting for.
ON_FOLDS = {"augment.rate": 0.8, "validation.tolerance": 0.2, "model.closed_form": True}
FOLDS, ENSEMBLE = 4, 3
FOLD_STEPS, SELF_TRAINING_STEPS = 850, 560  # of each member, before its refit
CONTRAST_STEPS, CONTRAST_FLOPS = 1200, 2e12
UNLABELLED_BATCH, MOST_SELF_TAUGHT = 64, 10_000
FEW_VALIDATION_SAMPLES = 200


def size_windows(config: ConfigDict, data: Description) -> ConfigDict:
    train = config.train
    chosen = [train.epochs, train.ensemble]
    chosen += [] if data.has_validation else [train.refit, config.validation.fraction]
    enough = data.labelled * config.data.label_fraction >= 2 * FOLDS
    folds = min(FOLDS, data.groups if data.groups > 1 and not data.has_validation else FOLDS)
    config = settled(config, {"train.folds": folds if enough and set(chosen) == {None} else 0})
    if config.train.folds:
        config = settled(config, {"validation.fraction": 0.0, "train.ensemble": 1})
    if data.labels_steps:
        window = window_for(data)
        if data.series >= sizing.MANY_SERIES and not data.dated:  # such as engines, or trials
            config = settled(config, {"validation.split": "group"})
        # The label belongs to the last step, which must stay in its place.
        return settled(config, {"data.window": window, "model.head": "flat", "augment.warp": 0.0})
    if config.data.window:
        raise InputError(
            f"data.window does not apply to {config.task} with a label per sample. Leave it unset."
        )
    return config


def window_for(data: Description) -> int:
    part, most = (5, 48) if data.series >= sizing.MANY_SERIES else (20, 24)
    return data.parent_length or int(np.clip(data.typical_length // part, 1, most))


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    labels.require(series)
    length = config.model.max_length
    if series.labels_steps:
        found = windows.ending_within(series, spans, spans.start + length, length)
    elif config.data.window:  # a label for the last step only
        found = windows.ending_at(series, spans.sample, spans.stop, length)
    else:
        found = (
            windows.samples(series, spans, length)
            if scoring
            else whole_samples(config, series, spans)
        )
    return found[labels.is_known(np.asarray(found.targets))]


def whole_samples(config: ConfigDict, series: Series, spans: Spans) -> Windows:
    """To train on."""
    found = windows.samples(series, spans, config.model.max_length)
    if (lengths := found.spans.stop).max(initial=0) > found.length:
        raise InputError(
            f"{series.name} has a series of {lengths.max()} steps (sample "
            f"{lengths.argmax()}), and the model takes at most {found.length}. Shorten it, or "
            f"train with --config.model.max_length={lengths.max()}."
        )
    return found


def encoder(config: ConfigDict, data: Description) -> ConfigDict:
    if not config.data.window and data.fit_series < sizing.MANY_SAMPLES:
        config = settled(config, {"model.num_blocks": 1})
    return sizing.encoder(settled(config, RECIPE), data)


def has_spare(config: ConfigDict, data: Description) -> bool:
    """Whether there is enough unlabelled data to learn from, and no word on how to."""
    enough = data.unlabelled or 2 * data.without_label >= data.examples
    return bool(enough) and config.pretrain.epochs is None


def size(config: ConfigDict, data: Description, steps: int, longer: int = 1) -> ConfigDict:
    """`steps` are those of a run without folds. One on folds takes `longer` times its usual."""
    spare = has_spare(config, data)
    config = settled(config, {"data.scaling": "step"} if data.one_shape else {})
    if spare:
        objective = "masked" if config.model.fill == "linear" else "contrastive"
        config = settled(
            config, {"pretrain.objective": objective, "train.batch_size": UNLABELLED_BATCH}
        )
    if config.train.self_training:  # so few labels cannot tell the epochs apart
        config = settled(config, {"validation.tolerance": 10.0, "train.patience": 0})
    if config.train.folds:
        config = settled(config, ON_FOLDS)
    elif 0 < data.validation < FEW_VALIDATION_SAMPLES and config.train.schedule == "cosine":
        # About the standard error of a few samples' loss, whose lowest point is mostly luck.
        config = settled(config, {"validation.tolerance": round(data.validation**-0.5, 2)})
    config = encoder(config, data)
    several = config.train.epochs is None and config.train.refit
    config = settled(config, {"train.ensemble": ENSEMBLE if several else 1})
    unlabelled = data.unlabelled + data.without_label
    if spare:
        every = dataclasses.replace(data, examples=data.examples + unlabelled)
        alone = changed(config, {"train.epochs": None, "train.folds": 0, "data.stride": 1})
        epochs = sizing.schedule(alone, every, CONTRAST_FLOPS, CONTRAST_STEPS).train.epochs
        config = settled(config, {"pretrain.epochs": epochs})
    if config.train.self_training:
        mixed = min(unlabelled, MOST_SELF_TAUGHT)
        data = dataclasses.replace(
            data, examples=mixed + data.examples * repeats(data.examples, mixed)
        )
    on_folds = SELF_TRAINING_STEPS if config.train.self_training else longer * FOLD_STEPS
    return sizing.schedule(config, data, 3e12, on_folds if config.train.folds else steps)


def with_outputs(trained: Trained, count: int, fit: Windows) -> Trained:
    arch = trained.arch
    if trained.settings.model.calendar:
        if cycles := arch.cycles if arch.fill == "linear" else seasons.cycles(fit):
            return trained.with_head(arch.head, count, cycles=cycles, dated=True)
        log.warning(
            "model.calendar is not used: %s has no timestamps, or they span too little.",
            fit.series.name,
        )
    return trained.with_head(arch.head, count)


def repeats(labelled: int, unlabelled: int) -> int:
    """How often an epoch of self-training takes each labelled sample: a third of it is those."""
    return max(1, round(unlabelled / 2 / labelled))
