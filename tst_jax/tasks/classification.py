"""Classification: one of several labels for each sample, or for each step."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from ml_collections import ConfigDict

from tst_jax.config import from_section, settled
from tst_jax.data import labels
from tst_jax.data.windows import Windows
from tst_jax.errors import listing
from tst_jax.objectives import Augmentation, Classification
from tst_jax.tasks import labelled
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained
from tst_jax.tasks.trials import WARPS

log = logging.getLogger(__name__)

METHOD = "predict"
FIXED = labelled.FIXED
size_windows, examples = labelled.size_windows, labelled.examples


def size(config: ConfigDict, data: Description) -> ConfigDict:
    spare = labelled.has_spare(config, data)
    in_place = data.in_place and not spare
    if in_place:
        config = settled(config, {"model.head": "flat", "model.num_blocks": 1})
    if not (in_place or data.one_shape):
        config = settled(config, {"augment.warp": WARPS.warp, "augment.scale": WARPS.scale})
    config = settled(config, {"train.self_training": spare})
    return labelled.size(config, data, steps=1600, longer=2 if in_place else 1)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    targets, name = np.asarray(everything.targets), fit.series.name
    classes = labels.find_classes(targets, name)
    counts = np.bincount(labels.class_numbers(targets, classes, name))
    balanced = trained.settings.train.class_weight == "balanced"
    weights = (counts.mean() / counts).tolist() if balanced else []
    trained = labelled.with_outputs(trained, len(classes), fit)
    return trained.replace(
        classes=classes, baseline={"class": int(counts.argmax()), "weights": weights}
    )


def objective(trained: Trained) -> Classification:
    config, weights = trained.settings, tuple(trained.baseline["weights"])
    augmentation, cycles = from_section(Augmentation, config.augment), len(trained.arch.calendar)
    return Classification(augmentation, config.train.label_smoothing, weights, cycles=cycles)


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    truth = np.asarray(trained.encode_targets(found))
    if (truth < 0).any():
        unseen = sorted(set(np.asarray(found.targets)[truth < 0].ravel().astype(str)))
        log.warning(
            "%s has %d samples with labels that training never saw (%s). They count as errors.",
            found.series.name, (truth < 0).sum(), listing(unseen),
        )  # fmt: skip
    probabilities, commonest = trained.scores(found), np.full_like(truth, trained.baseline["class"])
    scores = measure(probabilities.argmax(axis=1), truth) | {"samples": len(truth)}
    return (
        scores | _by_class(probabilities, truth, trained.classes or ()),
        {"name": "the commonest class"} | measure(commonest, truth),
    )


def _by_class(
    probabilities: Float[np.ndarray, "n classes"],
    truth: Int[np.ndarray, " n"],
    names: Sequence[Any],
) -> Metrics:
    """Each class against the rest, and their means. Of two, average precision is the rarer's."""
    rows, predicted = {}, probabilities.argmax(axis=1)
    for i in np.union1d(truth[truth >= 0], predicted):
        own, chosen = truth == i, predicted == i
        size, hits = int(own.sum()), int((own & chosen).sum())
        row = {
            "samples": size,
            "precision": hits / max(int(chosen.sum()), 1),
            "recall": hits / max(size, 1),
        }
        row["f1"] = 2 * hits / (size + int(chosen.sum()))
        if 0 < size < len(own):
            false, recall, precision = curves(probabilities[:, i], own)
            row["auroc"] = float(np.trapezoid(recall, false))
            row["average_precision"] = float(np.diff(recall) @ precision[1:])
        rows[str(names[i])] = row
    ranked = [row for row in rows.values() if "auroc" in row]
    ranked = (
        [min(ranked[::-1], key=lambda row: row["samples"])]
        if ranked and len(names) == 2
        else ranked
    )
    means = {
        key: float(np.mean([row[key] for row in ranked]))
        for key in ("auroc", "average_precision")
        if ranked
    }
    given = np.where(truth < 0, 0, probabilities[np.arange(len(truth)), truth])
    return means | {
        "macro_f1": float(np.mean([row["f1"] for row in rows.values()])),
        "log_loss": float(-np.log(given.clip(1e-15)).mean()),
        "by_class": rows,
    }


def curves(scores: Float[np.ndarray, " n"], own: Bool[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """False-positive rate, recall and precision, from the highest threshold down.

    Importing scikit-learn's would add a second to every command.
    """
    order = np.argsort(-scores)
    taken = np.append(np.flatnonzero(np.diff(scores[order])) + 1, len(order))
    hits = np.cumsum(own[order])[taken - 1]
    false, recall = (np.append(0, x / x[-1]) for x in (taken - hits, hits))
    return false, recall, np.append(1, hits / taken)


def measure(predicted: Int[np.ndarray, " n"], truth: Int[np.ndarray, " n"]) -> Metrics:
    right = predicted == truth
    balanced = np.mean([right[truth == label].mean() for label in np.unique(truth)])
    return {"accuracy": float(right.mean()), "balanced_accuracy": float(balanced)}
