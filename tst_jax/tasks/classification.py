"""Classification: one of several labels for each sample, or for each step."""

import dataclasses
import logging
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import from_section
from tst_jax.core import ridge
from tst_jax.errors import listing
from tst_jax.objectives import Augmentation, Classification
from tst_jax.scoring import Metric, Metrics
from tst_jax.scoring.classes import by_class, measure
from tst_jax.series import labels
from tst_jax.series.windows import Windows
from tst_jax.sizing import Description, Values, network, samples
from tst_jax.sizing.description import MANY_SAMPLES
from tst_jax.tasks import labelled
from tst_jax.trained import Trained, blending

log = logging.getLogger(__name__)

METHOD = "predict"
SENTENCE = (
    "It gets {score:.1%} of the samples right, where always naming {name} gets {baseline:.1%}."
)
METRICS = (Metric("accuracy", "accuracy", higher_is_better=True, sentence=SENTENCE),)
KEYS = (*labelled.KEYS, "train.label_smoothing", "train.class_weight")
FIXED, CUTTING = labelled.FIXED, labelled.CUTTING
examples, finish = labelled.examples, blending.finish
FOLD_STEPS = 560  # of each member, before its refit
SELF_TRAINING_STEPS = 280  # of larger batches
BRIEF_WIDTH = 48
LONGEST_IN_PLACE = 64  # up to which the pyramid convolves at every step


def _warps(config: ConfigDict, data: Description) -> Values:
    """They teach that a pattern may move, so they go where each step has a scale of its own."""
    adapt = 0.35 if data.examples < MANY_SAMPLES else 0.1  # many are not learnt by heart
    values = {"augment.warp": 0.3, "augment.scale": 0.15, "augment.adapt": adapt}
    return {} if config.data.scaling == "step" else values


def _self_training(config: ConfigDict, data: Description) -> Values:
    """Thousands of labels gain nothing from guesses."""
    few = data.guessable > 0 and data.examples <= ridge.LARGEST
    return {"train.self_training": few and samples.uses_unlabelled(config, data)}


def _reading(config: ConfigDict, data: Description) -> Values:
    """Many short samples can teach what each step means. Else a lone channel is read by its shapes.

    Among several channels, it matters more how their values go together.
    """
    short = data.typical_length == data.longest <= LONGEST_IN_PLACE and not config.data.window
    if short and data.examples >= MANY_SAMPLES:
        return {"model.head": "flat"}
    return {"model.input": "shapes"} if data.channels == 1 and not config.data.window else {}


def _brief(config: ConfigDict, data: Description) -> Values:
    """A small network's short training ends before it overfits, so no epoch need be chosen."""
    if not config.train.folds:
        return {}
    values: Values = {"model.dropout": 0.0}
    values |= {} if config.train.patience or data.has_validation else {"validation.every": 0}
    if config.effort == "thorough":
        return values | {"train.optimizer": "muon"}
    width = network.encoder(config, data, BRIEF_WIDTH)["model.d_model"]
    return values | {"model.d_model": width, "model.num_blocks": 1}


def _schedule(config: ConfigDict, data: Description) -> Values:
    """Members share the time that one network would get. Similar classes repay far more."""
    longer = 3 if config.effort == "thorough" else 2 if data.examples >= MANY_SAMPLES else 1
    steps = FOLD_STEPS * longer
    if config.train.self_training:
        mixed = min(data.guessable, samples.MOST_SELF_TAUGHT)
        drawn = mixed + data.examples * samples.repeats(data.examples, mixed)
        data = dataclasses.replace(data, examples=drawn)
        steps = SELF_TRAINING_STEPS * (2 if drawn >= MANY_SAMPLES else 1)
    return network.schedule(config, data, steps=steps if config.train.folds else 1600)


RULES = (
    labelled.by_step,
    _self_training,
    _warps,
    _reading,
    _brief,
    *labelled.RULES,
    _schedule,
)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    targets, name = np.asarray(everything.targets), fit.series.name
    classes = labels.find_classes(targets, name)
    counts = np.bincount(labels.class_numbers(targets, classes, name))
    balanced = trained.settings.train.class_weight == "balanced"
    weights = (counts.mean() / counts).tolist() if balanced else []
    trained = labelled.with_outputs(trained, len(classes), fit)
    baseline = {"class": int(counts.argmax()), "weights": weights}
    return trained.replace(classes=classes, baseline=baseline)


def objective(trained: Trained) -> Classification:
    config, weights = trained.settings, tuple(trained.baseline["weights"])
    augmentation, cycles = from_section(Augmentation, config.augment), len(trained.arch.calendar)
    smoothing, classes = config.train.label_smoothing, trained.arch.outputs
    return Classification(augmentation, smoothing, weights, classes, cycles=cycles)


def answer(trained: Trained, outputs: Any, given: Any = None) -> Any:
    """The classes' probabilities."""
    weights = outputs.__array_namespace__().exp(outputs - outputs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def score(trained: Trained, windows: Windows) -> tuple[Metrics, Metrics]:
    truth = np.asarray(trained.encode_targets(windows))
    if (truth < 0).any():
        unseen = sorted(set(np.asarray(windows.targets)[truth < 0].ravel().astype(str)))
        log.warning(
            "%s has %d samples with labels that training never saw (%s). They count as errors.",
            windows.series.name, (truth < 0).sum(), listing(unseen),
        )  # fmt: skip
    probabilities = answer(trained, trained.predicted(windows))
    scores = measure(probabilities.argmax(axis=1), truth) | {"samples": len(truth)}
    baseline = measure(np.full_like(truth, trained.baseline["class"]), truth)
    scores |= by_class(probabilities, truth, trained.classes or ())
    return scores, {"name": "the commonest class"} | baseline
