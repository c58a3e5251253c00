"""Labels: a class or some numbers for each sample, or for the last step of each window.

This file has the defaults that `classification.py` and `regression.py` share. `members.py` says how
a prediction is made, and how the members are fitted and blended. They read `features.py`, and may
learn from unlabelled samples by `self_training.py`. `answers.py` has the verbs and the pictures.
"""

import dataclasses
import logging
import math
from functools import partial

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import changed, checks
from tst_jax.config.sizing import Description, Rule, Values, window_for_labels
from tst_jax.core import ridge, sizing
from tst_jax.core.job import Job
from tst_jax.core.model import Fitted
from tst_jax.core.ridge import Features, Targets
from tst_jax.errors import InputError
from tst_jax.jobs.label import answers, features, members
from tst_jax.series import Series, labels, seasons, splits
from tst_jax.series.examples import Inputs
from tst_jax.series.scaling import Scaler, Statistics
from tst_jax.series.windows import Spans, Windows, ending_at, ending_within, samples

log = logging.getLogger(__name__)

KEYS = (
    *checks.LABELS,
    *checks.keys("warp scale rate speed", "augment"),
    *checks.keys("head closed_form features calendar", "model"),
    "pretrain.always",
)
FOLDS = 4
ENSEMBLE = 3
FEW_VALIDATION_SAMPLES = 200
FEW_FEATURES = 1920
CONTRAST_BUDGET = 3e12, 400  # arithmetic and steps
# The budget of pre-training on labelled samples alone.
LABELLED_EPOCHS = 100
LABELLED_FLOPS = 6e12
LONG_RUN = 8  # of hidden steps
LEAST_TRIAL = 16  # samples
TRIAL_SAMPLES = 400
TRIAL_CELLS = 2**23
LEAST_SHARED = 2 / 3  # of the variance; with less, scaling by step changes little


def _folds(config: ConfigDict, data: Description) -> Values:
    """Folds validate on every sample and give an ensemble, so they are used unless ruled out."""
    ensemble = config.model.network is not False and (config.train.ensemble or 1) > 1
    unwanted = config.validation.fraction or ensemble
    labelled = data.labelled * config.data.label_fraction
    thorough = config.effort == "thorough" and labelled >= 4 * FOLDS
    most = 2 * FOLDS if thorough else FOLDS
    by_group = config.validation.split == "group" and not data.has_validation
    folds = min(most, data.training_groups) if by_group else most
    return {"train.folds": folds if labelled >= FOLDS and folds > 1 and not unwanted else 0}


def _windows(config: ConfigDict, data: Description) -> Values:
    """A window's label belongs to its last step, which must stay in its place."""
    if config.data.window and not data.labels_steps:
        raise InputError(
            f"data.window does not apply to {config.task} with a label per sample. Leave it unset."
        )
    if not data.labels_steps:
        return {}
    window = window_for_labels(data)
    values = {"data.window": window, "model.head": "flat", "augment.warp": 0.0}
    # Many series without dates are units such as engines or trials, and are held out whole.
    return values | ({"validation.split": "group"} if data.many and not data.dated else {})


def by_step(config: ConfigDict, data: Description) -> Values:
    """A large shape that all samples share would drown their differences."""
    return {"data.scaling": "step"} if data.one_shape else {}


def _on_held_out(config: ConfigDict, data: Description) -> Values:
    """Only a clearly worse epoch is given up, since the rate's decay is worth waiting for."""
    if config.train.folds:
        return {"validation.tolerance": 0.2, "augment.rate": 0.8, "model.closed_form": True}
    ensemble = 1 if config.train.refit is False else ENSEMBLE
    values: Values = {"model.closed_form": not config.model.network, "train.ensemble": ensemble}
    if 0 < data.validation < FEW_VALIDATION_SAMPLES and config.train.schedule == "cosine":
        # About the standard error of a few samples' loss, whose lowest point is mostly luck.
        values["validation.tolerance"] = round(data.validation**-0.5, 2)
    return values


def _features(config: ConfigDict, data: Description) -> Values:
    """A ridge regression is quick while it has either few samples or few features."""
    return {"model.features": FEW_FEATURES} if data.examples > ridge.LARGEST else {}


def has_unlabelled(data: Description) -> bool:
    """Returns whether there is a further file, or a third of the samples lack a label."""
    return bool(data.unlabelled) or 2 * data.without_label >= data.examples


def _pretraining(config: ConfigDict, data: Description) -> Values:
    """With unlabelled samples, contrast helps more than restoring cells. It needs a big batch."""
    if not has_unlabelled(data) or config.pretrain.epochs == 0:
        return {}
    return {
        "pretrain.objective": "masked" if config.model.fill == "autoregression" else "contrastive",
        "pretrain.optimizer": "muon",
        "pretrain.dropout": 0.0,
        "train.batch_size": sizing.CONTRAST_BATCH,
    }


def _hard_masks(config: ConfigDict, data: Description) -> Values:
    """A short gap is restored from its edges, which teaches little that a label needs."""
    if config.pretrain.objective == "contrastive":
        return {}
    length = sizing.input_length(config, data)
    run = max(min(LONG_RUN, length / 3), length / sizing.FEW_TOKENS, 1)
    return {"mask.rate": 0.3, "mask.mean_length": round(run, 1)}


def _pretraining_length(config: ConfigDict, data: Description) -> Values:
    """With unlabelled samples, a few hundred steps: longer gives the labels nothing more."""
    if not has_unlabelled(data) or config.pretrain.epochs == 0:
        flops = 3 * sizing.encoder_flops(sizing.encoder_of(config), data.channels)
        budget = sizing.budget(config, data)  # more passes over the same samples gain ever less
        epochs = min(LABELLED_EPOCHS * budget**0.5, budget * LABELLED_FLOPS / flops / data.examples)
        return {"pretrain.epochs": math.ceil(epochs)} if config.pretrain.always else {}
    every = dataclasses.replace(data, examples=data.examples + data.unlabelled + data.without_label)
    alone = changed(config, {"train.folds": 0})
    examples, _, draws = sizing.allowance(alone, every, *CONTRAST_BUDGET)
    epochs, stride = sizing.epochs_and_stride(draws, examples, 1, config.pretrain.stride)
    masked = config.pretrain.objective == "masked" and stride == 1  # and so follows data.stride
    return {"pretrain.epochs": epochs} | ({} if masked else {"pretrain.stride": stride})


RULES: tuple[Rule, ...] = (
    _pretraining,
    _hard_masks,
    _on_held_out,
    _features,
    *sizing.SAMPLE_ENCODER,
    _pretraining_length,
)


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    """Returns the samples, or the windows, whose label is known."""
    labels.require(series)
    length = config.model.max_length
    if series.labels_steps:
        windows = ending_within(series, spans, spans.start + length, length)
    elif config.data.window:  # a label for the last step only
        windows = ending_at(series, spans.sample, spans.stop, length)
    else:
        windows = samples(series, spans, length)
    return windows[labels.is_known(np.asarray(windows.targets))]


def predictor(model: Fitted, outputs: int, fit: Windows) -> members.Predictor:
    """Returns the model's network with a head for labels.

    Args:
        model: Whose config says which head, and whether the calendar is read.
        outputs: How many classes or targets there are.
        fit: The training examples, which show the calendar's cycles.

    Returns:
        The network, without weights.
    """
    network = model.network
    cycles: tuple[float, ...] = ()
    if model.config.model.calendar:
        cycles = network.filler.cycles if network.filler else seasons.cycles(fit)
        if not cycles:
            log.warning(
                "model.calendar is not used: %s spans too little time, or has no timestamps.",
                fit.series.name,
            )
    head = {"outputs": outputs, "pooling": model.config.model.head}
    return network.as_kind(members.Predictor, cycles=cycles, dated=bool(cycles), **head)


def trial(
    config: ConfigDict, windows: Windows, by_class: bool
) -> tuple[Windows, splits.Split] | None:
    """Returns a few samples and their folds for a quick trial, unless there are too few."""
    few = splits.drawn(windows, min(TRIAL_SAMPLES, TRIAL_CELLS // math.prod(windows.shape)))
    if len(few) < LEAST_TRIAL:
        return None
    split = splits.Splitter(config.validation.split, by_class=by_class).folds(few, FOLDS)
    return (few, split) if all(map(len, split.kept)) else None


def trial_features(windows: Windows, scaler: Scaler, numbers: bool) -> list[Features]:
    """Returns a small set of each kind of features, with a regressor's kinds for `numbers`."""
    rng = np.random.default_rng(0)
    first = Inputs.of(windows[:32], scaler.apply)
    detectors = features.draw(rng, first, members.FEW_FEATURES, numbers)
    return features.by_kind(detectors, Inputs.of(windows, scaler.apply))


def steps_pay(
    config: ConfigDict, windows: Windows, split: splits.Split, y: Targets, statistics: Statistics
) -> bool:
    """Returns whether the samples share one shape, and a ridge does better with it scaled away.

    The ridge reads random kernels, which see shapes as the stem does.

    Args:
        config: With its windows settled.
        windows: The samples of a `trial`.
        split: Their folds.
        y: Their targets, with a column for each class if those are classes.
        statistics: Of the training data.

    Returns:
        Whether `data.scaling` should be "step".
    """
    if config.data.window or config.data.scaling:
        return False
    channels = statistics.scaler()
    steps = statistics.step_scaler(windows)
    unshared = np.ma.masked_invalid((windows.values - steps.offset) / channels.scale) ** 2
    if not 0 < unshared.mean(axis=(0, 1)).sum() < (1 - LEAST_SHARED) * np.sum(channels.varies):
        return False
    y = y / spread_of(y)

    def error(scaler: Scaler) -> float:
        _, patterns = trial_features(windows, scaler, numbers=False)
        predicted = ridge.fit(patterns, y, split).out_of_fold
        return np.nanmean((predicted - y[split.all_held]) ** 2)

    return error(steps) < error(channels)


def spread_of(y: Targets) -> np.ndarray:
    """Returns each target's standard deviation, which is never 0."""
    return np.ma.masked_invalid(y).std(axis=0).filled(0).clip(1e-30)


# A `Job` with the verbs that classification and regression share.
job = partial(
    Job,
    cutting=(_windows, _folds),
    examples=examples,
    targets=members.encode,
    alongside=members.fit_regressions,
    verb=answers.Prediction,
    pictures=answers.pictures,
)
