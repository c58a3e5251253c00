"""Classification: one of several labels for each sample, or for each step."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from ml_collections import ConfigDict

from tst_jax.config import from_section
from tst_jax.config.sizing import BY_SAMPLE, MANY_SAMPLES, Description, Values
from tst_jax.core import blend, ridge, sizing
from tst_jax.core.job import Metric, Metrics
from tst_jax.core.model import Fitted
from tst_jax.core.objectives import Augmentation
from tst_jax.core.saved import saveable
from tst_jax.errors import listing
from tst_jax.jobs import label
from tst_jax.jobs.label import members
from tst_jax.series import labels
from tst_jax.series.examples import Batch
from tst_jax.series.scaling import Statistics
from tst_jax.series.windows import Windows
from tst_jax.training import Mean
from tst_jax.training.loop import Apply, Context, Objective

log = logging.getLogger(__name__)

SENTENCE = (
    "It gets {score:.1%} of the samples right, where always naming {name} gets {baseline:.1%}."
)
FOLD_STEPS = 560  # of each member, before its refit
BRIEF_WIDTH = 48
LONGEST_IN_PLACE = 64  # up to which the pyramid convolves at every step
STRENGTH = "augmentation"  # its logarithm, which is one of a network's running statistics
ADAPTING_PACE = 0.05
WEAKEST = -5.0  # that logarithm's lowest value


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class ClassifierState(members.LabellerState):
    """What a classifier has learnt."""

    commonest: int  # class, which the baseline always names
    class_weights: tuple[float, ...] = ()

    def encode(self, windows: Windows) -> Int[np.ndarray, " n"]:
        return labels.class_numbers(np.asarray(windows.targets), self.classes, windows.series.name)

    def decode(self, outputs: Any) -> Any:
        return blend.softmax(outputs)

    def regression_targets(self, windows: Windows) -> ridge.Targets:
        """Returns a column for each class, with its weight in the rows of its own samples."""
        is_class = np.equal.outer(self.encode(windows), range(len(self.classes)))
        return is_class * np.asarray(self.class_weights or 1.0)


def _warps(config: ConfigDict, data: Description) -> Values:
    """They teach that a pattern may move, so they go where each step has a scale of its own."""
    adapt = 0.35 if data.examples < MANY_SAMPLES else 0.1  # many are not learnt by heart
    values = {"augment.warp": 0.3, "augment.scale": 0.15, "augment.adapt": adapt}
    return {} if config.data.scaling == "step" else values


def _unlabelled(config: ConfigDict, data: Description) -> Values:
    """The closed form learns from guesses, unless labels are many. Pre-training adds nothing."""
    guesses = label.has_unlabelled(data) and data.examples <= ridge.LARGEST
    epochs = None if config.pretrain.always else 0  # None leaves them to a later rule
    return {"train.self_training": guesses, "pretrain.epochs": epochs}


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
    return {
        "model.dropout": 0.0,
        "model.d_model": sizing.encoder(config, data, BRIEF_WIDTH)["model.d_model"],
        "model.num_blocks": 1,
        "validation.every": None if config.train.patience or data.has_validation else 0,
    }


def _schedule(config: ConfigDict, data: Description) -> Values:
    """Members share the time that one network would get. Similar classes repay far more."""
    longer = 3 if config.effort == "thorough" else 2 if data.examples >= MANY_SAMPLES else 1
    return sizing.schedule(config, data, steps=FOLD_STEPS * longer if config.train.folds else 1600)


def survey(
    config: ConfigDict, data: Description, windows: Windows, statistics: Statistics
) -> Description:
    """Returns the description with whether scaling by step pays."""
    trial = label.trial(config, windows, by_class=True)
    if not trial:
        return data
    names = np.asarray(trial[0].targets).ravel().astype(str)
    y = np.equal.outer(names, np.unique(names)).astype(float)
    return dataclasses.replace(data, one_shape=label.steps_pay(config, *trial, y, statistics))


def prepare(model: Fitted, fit: Windows, everything: Windows, data: Description) -> Fitted:
    """Returns the model with its classes, and a network that has an output for each."""
    targets = np.asarray(everything.targets)
    classes = labels.find_classes(targets, fit.series.name)
    counts = np.bincount(labels.class_numbers(targets, classes, fit.series.name))
    balanced = model.config.train.class_weight == "balanced"
    return model.as_kind(
        ClassifierState,
        network=label.predictor(model, len(classes), fit),
        classes=classes,
        commonest=int(counts.argmax()),
        class_weights=tuple((counts.mean() / counts).tolist()) if balanced else (),
    )


@dataclass(frozen=True)
class CrossEntropy(Objective):
    """A classifier's loss. Its augmentation grows weaker while the loss stays high.

    Warps teach that a pattern may move, but they erase classes that differ in details.
    """

    name = "cross-entropy"

    classes: int
    augmentation: Augmentation
    label_smoothing: float = 0.0
    class_weights: tuple[float, ...] = ()

    def __call__(self, apply: Apply, batch: Batch, key: PRNGKeyArray, context: Context) -> Mean:
        adapts = self.augmentation.adapt
        strength = jnp.exp(context.variables["batch_stats"][STRENGTH]) if adapts else 1.0
        logits = members.augmented_outputs(apply, batch, key, context, self.augmentation, strength)
        truth = jax.nn.one_hot(batch.targets, self.classes)
        wanted = optax.smooth_labels(truth, self.label_smoothing)
        if self.class_weights:
            wanted *= (truth @ jnp.array(self.class_weights))[:, None]
        real = batch.valid.any(axis=1)
        losses = optax.softmax_cross_entropy(logits, wanted)
        return Mean((losses * real).sum(), real.sum(dtype=jnp.float32))

    def adapted(self, variables: PyTree, loss: Float[Array, ""] | None = None) -> PyTree:
        if not self.augmentation.adapt:
            return variables
        statistics = {STRENGTH: np.float32(0)} | variables.get("batch_stats", {})
        if loss is not None:
            others = self.classes - 1
            wrong = self.label_smoothing / self.classes
            shares = np.array([1 - others * wrong, *[wrong] * others])
            least = float(-shares @ np.log(shares.clip(1e-30)))  # that smoothing allows
            room = self.augmentation.adapt - (loss - least) / (np.log(self.classes) - least)
            statistics[STRENGTH] = jnp.clip(statistics[STRENGTH] + ADAPTING_PACE * room, WEAKEST, 0)
        return variables | {"batch_stats": statistics}


def objective(model: Fitted[ClassifierState]) -> CrossEntropy:
    """Returns the loss that the model's config asks for."""
    state = model.state
    augmentation = from_section(Augmentation, model.config.augment)
    smoothing = model.config.train.label_smoothing
    return CrossEntropy(len(state.classes), augmentation, smoothing, state.class_weights)


def score(model: Fitted[ClassifierState], windows: Windows) -> tuple[Metrics, Metrics]:
    """Returns the model's scores, and those of always naming the commonest class."""
    state = model.state
    truth = state.encode(windows)
    unseen = np.asarray(windows.targets)[truth < 0].ravel().astype(str)
    if len(unseen):
        log.warning(
            "%s has %d samples with labels that training never saw (%s). They count as errors.",
            windows.series.name, len(unseen), listing(sorted(set(unseen))),
        )  # fmt: skip

    def measure(chances: np.ndarray) -> Metrics:
        return accuracies(chances.argmax(axis=1), truth) | by_class(chances, truth, state.classes)

    baseline = {"name": "the commonest class"} | accuracies(state.commonest, truth)
    return members.scores_by_part(model, windows, measure), baseline


def accuracies(predicted: Int[np.ndarray, " n"] | int, truth: Int[np.ndarray, " n"]) -> Metrics:
    """Returns the share of right answers, and its mean over the true classes."""
    right = np.equal(predicted, truth)
    balanced = np.mean([right[truth == i].mean() for i in np.unique(truth)])
    return {"accuracy": float(right.mean()), "balanced_accuracy": float(balanced)}


def by_class(
    probabilities: Float[np.ndarray, "n classes"], truth: Int[np.ndarray, " n"], names: Any
) -> Metrics:
    """Scores each class against the rest.

    Args:
        probabilities: The model's.
        truth: Each sample's class, or -1 for one that the model does not know.
        names: Of the classes.

    Returns:
        A row for each class, and means over them. Of two classes, only the rarer one is ranked.
    """
    rows = {}
    predicted = probabilities.argmax(axis=1)
    for i in np.union1d(truth[truth >= 0], predicted):
        true = truth == i
        chosen = predicted == i
        size, calls, hits = np.sum([true, chosen, true & chosen], axis=1).tolist()
        row = {
            "samples": size,
            "precision": hits / max(calls, 1),
            "recall": hits / max(size, 1),
            "f1": 2 * hits / (size + calls),
        }
        if 0 < size < len(true):
            false, recall, precision = labels.curves(probabilities[:, i], true)
            row["auroc"] = float(np.trapezoid(recall, false))
            row["average_precision"] = float(np.diff(recall) @ precision[1:])
        rows[str(names[i])] = row
    ranked = [row for row in rows.values() if "auroc" in row]
    if ranked and len(names) == 2:
        ranked = [min(ranked[::-1], key=lambda row: row["samples"])]
    keys = ("auroc", "average_precision") if ranked else ()
    means = {key: float(np.mean([row[key] for row in ranked])) for key in keys}
    of_truth = np.where(truth < 0, 0, probabilities[np.arange(len(truth)), truth])
    return means | {
        "macro_f1": float(np.mean([row["f1"] for row in rows.values()])),
        "log_loss": float(-np.log(of_truth.clip(1e-15)).mean()),
        "by_class": rows,
    }


JOB = label.job(
    fixed=BY_SAMPLE,
    keys=(*label.KEYS, "train.label_smoothing", "train.class_weight", "augment.adapt"),
    survey=survey,
    rules=(label.by_step, _unlabelled, _warps, _reading, _brief, *label.RULES, _schedule),
    prepare=prepare,
    objective=objective,
    finish=members.finish,
    score=score,
    metrics=(Metric("accuracy", "accuracy", higher_is_better=True, sentence=SENTENCE),),
)
