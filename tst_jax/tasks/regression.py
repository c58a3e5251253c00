"""Regression: one or more numbers for each sample, or for each step."""

import dataclasses
import logging
from typing import Any

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from tst_jax.config import from_section
from tst_jax.errors import InputError, listing
from tst_jax.objectives import Augmentation, Regression
from tst_jax.scoring import Metric, Metrics
from tst_jax.scoring.errors import measure, true_values
from tst_jax.series import wild
from tst_jax.series.scaling import Scaler, root, shortfall, square
from tst_jax.series.windows import Windows
from tst_jax.sizing import Description, Values, network
from tst_jax.tasks import labelled
from tst_jax.trained import Finished, HeldOut, Trained, blending

log = logging.getLogger(__name__)

METHOD, METRICS = "predict", (Metric("rmse", "RMSE"),)
KEYS = {*labelled.KEYS, "train.huber_delta", "data.scale_targets", "data.root_targets"}
KEYS -= {"augment.adapt"}
FIXED, CUTTING = {**labelled.FIXED, "train.self_training": False}, labelled.CUTTING
examples = labelled.examples
FOLD_STEPS = 850  # of each member, before its refit


def _short(config: ConfigDict, data: Description) -> Values:
    """A few steps need no stem, unless the config gives it something to do."""
    model = config.model
    plain = max(model.kernel or 1, model.stride or 1, model.dilation or 1) == 1
    values = {"model.head": "pool"} | ({"model.input": "linear"} if plain else {})
    return values if network.input_length(config, data) <= network.MOST_TOKENS else {}


def _roots(config: ConfigDict, data: Description) -> Values:
    """Amounts such as concentrations err more where they are larger. Their roots err evenly."""
    as_given = config.augment.speed or not config.data.scale_targets
    return {"data.root_targets": data.skewed and not as_given}


def _schedule(config: ConfigDict, data: Description) -> Values:
    """Members share the time that one network would get."""
    return network.schedule(config, data, steps=FOLD_STEPS if config.train.folds else 2000)


RULES = (labelled.by_step, _roots, _short, *labelled.RULES, _schedule)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    limits = _limits(everything)
    numbers = wild.blanked(true_values(fit), limits)
    numbers = root(numbers) if trained.settings.data.root_targets else numbers
    for absent in np.flatnonzero(np.isnan(numbers).all(axis=0)):
        raise InputError(
            f"Target {absent + 1} of {fit.series.name} is missing in all the training samples. "
            "Leave it out of data.target_column."
        )
    outputs, spread = numbers.shape[1], np.nanstd(numbers, axis=0)
    scaler = Scaler(np.nanmean(numbers, axis=0), np.where(spread > 0, spread, 1.0))
    if not trained.settings.data.scale_targets:
        scaler = Scaler(np.zeros(outputs), np.ones(outputs))
    mean = np.nanmean(wild.blanked(true_values(everything), limits), axis=0)
    trained = labelled.with_outputs(trained, outputs, fit)
    baseline = {"mean": mean.tolist()} | ({} if limits is None else {"limits": limits.tolist()})
    return trained.replace(target_scaler=scaler, baseline=baseline)


def _limits(windows: Windows) -> Float[np.ndarray, "2 outputs"] | None:
    """Returns the targets' fences if some target is wild, widened to hold those that are not.

    The examples stand in a row as steps do, beside the channels that may speak for a target.
    """
    targets, series = true_values(windows), windows.series
    unbounded = np.array([[-np.inf], [np.inf]])
    if not wild.beyond(wild.Fences.of(targets[None]).outer, targets).any():
        return None
    if series.labels_steps:
        inputs = series.values[windows.spans.sample, windows.spans.stop - 1]
    else:
        peaks = (np.fmax.reduce(abs(series.values[sample])) for sample in windows.spans.sample)
        inputs = np.array(list(peaks))
    cells, places = np.hstack([targets, inputs])[None], range(targets.shape[1])
    fences = wild.Fences.of(cells)
    flags = wild.find(cells, fences, unbounded, (), places)[0, :, : len(places)]
    if not flags.any():
        return None
    log.warning(
        "%s has wild targets: %s. Nothing is learnt from them, but scores include them.",
        series.name, listing((f"{x:.12g}" for x in targets[flags]), wild.MOST_NAMED),
    )  # fmt: skip
    (low, high), kept = fences.outer[:, 0, 0, : len(places)], np.where(flags, np.nan, targets)
    return np.nan_to_num([np.fmin(low, np.fmin.reduce(kept)), np.fmax(high, np.fmax.reduce(kept))])


def objective(trained: Trained) -> Regression:
    config, scaler = trained.settings, trained.target_scaler
    augmentation, cycles = from_section(Augmentation, config.augment), len(trained.arch.calendar)
    objective = Regression(augmentation, config.train.huber_delta, cycles=cycles)
    if not (config.augment.speed and scaler):
        return objective
    zeros = tuple(scaler.apply(0.0).tolist())
    return dataclasses.replace(objective, speed=config.augment.speed, zeros=zeros)


def finish(trained: Trained, held_out: HeldOut) -> Finished:
    """Estimates of roots are enlarged, so that their squares are right on average."""
    model, validated, windows = finished = blending.finish(trained, held_out)
    if not (trained.settings.data.root_targets and windows and (scaler := model.target_scaler)):
        return finished
    truth = wild.blanked(true_values(windows), model.baseline.get("limits"))
    size = shortfall(scaler.undo(validated.predicted(windows)), root(truth))
    larger = Scaler(size * scaler.offset, size * scaler.scale)
    scored = validated.replace(target_scaler=larger)
    scored = scored.answering(windows, validated.predictions(windows))
    return Finished(model.replace(target_scaler=larger), scored, windows)


def answer(trained: Trained, outputs: Any, given: Any = None) -> Any:
    assert trained.target_scaler
    numbers = trained.target_scaler.undo(outputs)
    return square(numbers) if trained.settings.data.root_targets else numbers


def score(trained: Trained, windows: Windows) -> tuple[Metrics, Metrics]:
    trained.encode_targets(windows)  # refuses targets that do not fit the model
    truth = true_values(windows)
    return (
        measure(answer(trained, trained.predicted(windows)), truth) | {"samples": len(truth)},
        {"name": "the training mean"} | measure(np.array(trained.baseline["mean"]), truth),
    )
