"""What classification and regression share: a label per sample, or per window's last step."""

import logging

import numpy as np
from ml_collections import ConfigDict

from tst_jax.core import ridge
from tst_jax.errors import InputError
from tst_jax.linear import LINEAR_FILLS
from tst_jax.series import labels, seasons
from tst_jax.series.series import Series
from tst_jax.series.windows import Spans, Windows, ending_at, ending_within, samples
from tst_jax.sizing import Description, Rule, Values, cutting
from tst_jax.sizing.notices import LABELS, keys, section
from tst_jax.sizing.samples import ENCODER, PRETRAINING, pretraining_length
from tst_jax.trained import Trained

log = logging.getLogger(__name__)

KEYS = (
    *LABELS, *section("augment"), *keys("head closed_form features calendar", "model"),
    "pretrain.always",
)  # fmt: skip
FIXED: Values = {
    "data.horizon": None,
    "model.shared_channels": False,
    "train.catch_up": False,
    "data.known_columns": (),
}
FOLDS, ENSEMBLE = 4, 3
FEW_VALIDATION_SAMPLES = 200
FEW_FEATURES = 1920


def _folds(config: ConfigDict, data: Description) -> Values:
    """Folds validate on every sample and give an ensemble, so only a wish for others ends them."""
    ensemble = config.model.network is not False and (config.train.ensemble or 1) > 1
    other = config.validation.fraction or ensemble
    labelled = data.labelled * config.data.label_fraction
    thorough = config.effort == "thorough" and labelled >= 4 * FOLDS
    most = 2 * FOLDS if thorough else FOLDS
    by_group = config.validation.split == "group" and not data.has_validation
    folds = min(most, data.training_groups) if by_group else most
    return {"train.folds": folds if labelled >= FOLDS and folds > 1 and not other else 0}


def _windows(config: ConfigDict, data: Description) -> Values:
    """A window's label belongs to its last step, which must stay in its place."""
    if config.data.window and not data.labels_steps:
        raise InputError(
            f"data.window does not apply to {config.task} with a label per sample. Leave it unset."
        )
    if not data.labels_steps:
        return {}
    window = cutting.window_for_labels(data)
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
    values: Values = {"model.closed_form": not config.model.network}
    values |= {"train.ensemble": 1 if config.train.refit is False else ENSEMBLE}
    if 0 < data.validation < FEW_VALIDATION_SAMPLES and config.train.schedule == "cosine":
        # About the standard error of a few samples' loss, whose lowest point is mostly luck.
        values |= {"validation.tolerance": round(data.validation**-0.5, 2)}
    return values


def _features(config: ConfigDict, data: Description) -> Values:
    """A ridge regression is quick while it has either few samples or few features."""
    return {"model.features": FEW_FEATURES} if data.examples > ridge.LARGEST else {}


CUTTING: tuple[Rule, ...] = (_windows, _folds)
RULES: tuple[Rule, ...] = (*PRETRAINING, _on_held_out, _features, *ENCODER, pretraining_length)


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    labels.require(series)
    length = config.model.max_length
    if series.labels_steps:
        windows = ending_within(series, spans, spans.start + length, length)
    elif config.data.window:  # a label for the last step only
        windows = ending_at(series, spans.sample, spans.stop, length)
    else:
        windows = samples(series, spans, length)
    return windows[labels.is_known(np.asarray(windows.targets))]


def with_outputs(trained: Trained, count: int, fit: Windows) -> Trained:
    arch = trained.arch
    if trained.settings.model.calendar:
        if (
            cycles := arch.periods.cycles
            if arch.inputs.fill in LINEAR_FILLS
            else seasons.cycles(fit)
        ):
            return trained.with_head(arch.head, count, cycles=cycles, dated=True)
        log.warning(
            "model.calendar is not used: %s spans too little time, or has no timestamps.",
            fit.series.name,
        )
    return trained.with_head(arch.head, count)
