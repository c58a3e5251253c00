"""Regression: one or more numbers for each sample, or for each step."""

import dataclasses

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from tst_jax.config import from_section, settled
from tst_jax.data import labels
from tst_jax.data.scaling import Scaler
from tst_jax.data.windows import Windows
from tst_jax.errors import InputError
from tst_jax.objectives import Augmentation, Regression
from tst_jax.tasks import labelled, sizing
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained

METHOD = "predict"
FIXED = labelled.FIXED | {"train.self_training": False}
size_windows, examples = labelled.size_windows, labelled.examples

Targets = Float[np.ndarray, "*n targets"]


def size(config: ConfigDict, data: Description) -> ConfigDict:
    short = sizing.input_length(config, data) <= sizing.MOST_TOKENS
    if short and not (config.model.kernel or config.model.stride):
        config = settled(config, {"model.input": "linear", "model.head": "pool"})
    return labelled.size(config, data, steps=2000)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    numbers = true_values(fit)
    for absent in np.flatnonzero(np.isnan(numbers).all(axis=0)):
        raise InputError(
            f"Target {absent + 1} of {fit.series.name} is missing in all the training samples. "
            "Leave it out of data.target_column."
        )
    outputs, spread = numbers.shape[1], np.nanstd(numbers, axis=0)
    scaler = Scaler(np.nanmean(numbers, axis=0), np.where(spread > 0, spread, 1.0))
    if not trained.settings.data.scale_targets:
        scaler = Scaler(np.zeros(outputs), np.ones(outputs))
    mean = np.nanmean(true_values(everything), axis=0)
    trained = labelled.with_outputs(trained, outputs, fit)
    return trained.replace(target_scaler=scaler, baseline={"mean": mean.tolist()})


def objective(trained: Trained) -> Regression:
    config, scaler = trained.settings, trained.target_scaler
    augmentation, cycles = from_section(Augmentation, config.augment), len(trained.arch.calendar)
    objective = Regression(augmentation, config.train.huber_delta, cycles=cycles)
    if not (config.augment.speed and scaler):
        return objective
    zeros = tuple(scaler.apply(0.0).tolist())
    return dataclasses.replace(objective, speed=config.augment.speed, zeros=zeros)


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    trained.encode_targets(found)  # refuses targets that do not fit the model
    truth = true_values(found)
    return (
        measure(trained.scores(found), truth) | {"samples": len(truth)},
        {"name": "the training mean"} | measure(np.array(trained.baseline["mean"]), truth),
    )


def true_values(found: Windows) -> Targets:
    return labels.real_numbers(np.asarray(found.targets), found.series.name)


def measure(estimate: Targets, truth: Targets) -> Metrics:
    errors = estimate - truth
    return {"rmse": float(np.sqrt(np.nanmean(errors**2))), "mae": float(np.nanmean(abs(errors)))}
