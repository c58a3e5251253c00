"""Classification: one of several labels for each sample, or for each step."""

import logging

import numpy as np
from jaxtyping import Int
from ml_collections import ConfigDict

from tst_jax.config import from_section, settled
from tst_jax.data import labels
from tst_jax.data.windows import Windows
from tst_jax.errors import listing
from tst_jax.objectives import Augmentation, Classification
from tst_jax.tasks import labelled
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained

log = logging.getLogger(__name__)

METHOD = "predict"
FIXED = labelled.FIXED
size_windows, examples = labelled.size_windows, labelled.examples


def size(config: ConfigDict, data: Description) -> ConfigDict:
    config = settled(config, {"augment.warp": 0.3, "augment.scale": 0.15})
    return labelled.size(config, data, steps=1600)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    targets, name = np.asarray(everything.targets), fit.series.name
    classes = labels.find_classes(targets, name)
    commonest = np.bincount(labels.class_numbers(targets, classes, name)).argmax()
    trained = trained.with_head(trained.arch.head, len(classes))
    return trained.replace(classes=classes, baseline={"class": int(commonest)})


def objective(trained: Trained) -> Classification:
    config = trained.settings
    return Classification(from_section(Augmentation, config.augment), config.train.label_smoothing)


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    truth = np.asarray(trained.encode_targets(found))
    if (truth < 0).any():
        unseen = sorted(set(np.asarray(found.targets)[truth < 0].ravel().astype(str)))
        log.warning(
            "%s has %d samples with labels that training never saw (%s). They count as errors.",
            found.series.name, (truth < 0).sum(), listing(unseen),
        )  # fmt: skip
    commonest = float((truth == trained.baseline["class"]).mean())
    return (
        measure(trained.scores(found).argmax(axis=1), truth) | {"samples": len(truth)},
        {"name": "the commonest class", "accuracy": commonest},
    )


def measure(predicted: Int[np.ndarray, " n"], truth: Int[np.ndarray, " n"]) -> Metrics:
    right = predicted == truth
    balanced = np.mean([right[truth == label].mean() for label in np.unique(truth)])
    return {"accuracy": float(right.mean()), "balanced_accuracy": float(balanced)}
