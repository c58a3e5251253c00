"""Each example's prediction by the member that did not train on it, and what is decided on those:
how sure a classifier should be, and how much weight closed-form fits get beside the networks.
"""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Float, PyTree

from tst_jax.data.windows import Windows
from tst_jax.nn import methods, random_features
from tst_jax.tasks import ridge
from tst_jax.tasks.trained import TASK, Trained
from tst_jax.training.loop import Stage

MOST_FEATURE_CELLS = 2**26  # that a closed-form fit learns from
SAMPLES_FOR_THRESHOLDS = 64

Outputs = Float[np.ndarray, "n outputs"]


@dataclass(frozen=True, eq=False)
class OutOfFold(Trained):
    """Stands in for a model when its validation windows are scored, and knows no others."""

    predictions: Outputs = field(kw_only=True)

    def predicted(self, found: Windows) -> Outputs:
        assert len(found) == len(self.predictions)
        return self.predictions


class Rows(NamedTuple):
    """The training windows and then any of the user's validation data, numbered as one."""

    sources: list[Windows]
    truth: Outputs
    kept: ridge.Folds
    held: ridge.Folds

    def at_most(self, most: int, rng: np.random.Generator) -> "Rows | None":
        """All that are held out, and others at random. None if too few others would fit."""
        if len(self.truth) <= most:
            return self
        chosen = np.isin(np.arange(len(self.truth)), np.concatenate(self.held))
        if 2 * chosen.sum() > most:
            return None
        chosen[rng.permutation(np.flatnonzero(~chosen))[: most - chosen.sum()]] = True
        (first, *others), number = self.sources, np.cumsum(chosen) - 1
        kept, held = ([number[own[chosen[own]]] for own in each] for each in (self.kept, self.held))
        return Rows([first[chosen[: len(first)]], *others], self.truth[chosen], kept, held)


def complete(model: Trained, stage: Stage, on_folds: PyTree) -> tuple[Trained, Trained, Trained]:
    """The final model; and stand-ins to score the validation windows, for it and for its networks.

    `on_folds` has the members as they were before they saw their own folds.
    """
    validated = model.replace(variables={TASK: on_folds})
    assert stage.validation
    parts, found, kept, held = [stage.examples], stage.validation.sources[0], stage.kept, stage.held
    if stage.validation is stage.examples:
        members = zip(validated.members, held, strict=True)
        outputs = np.concatenate([one.predicted(found[own]) for one, own in members if len(own)])
    else:  # the user's validation data, which no member saw
        parts, kept, held = [*parts, stage.validation], kept[:1], [len(stage.examples) + held[0]]
        outputs = validated.predicted(found)
    truth, order = np.concatenate([own.targets for own in parts]), np.concatenate(held)
    if model.classes:
        truth = np.equal.outer(truth, range(len(model.classes))).astype(float)
        truth *= model.baseline.get("weights") or 1

    # Calibration becomes part of the networks' last layer.
    sharpness = weigh(outputs[None], truth[order], bool(model.classes))[0]
    outputs, variables = sharpness * outputs, _scaled(model.variables[TASK], sharpness)
    blended = outputs
    if model.settings.model.closed_form:
        rng = np.random.default_rng(stage.entropy("kernels", 0))
        rows = Rows([own.sources[0] for own in parts], truth, kept, held)
        fit, blended = _closed_form(model, rng, rows, outputs)
        variables |= {methods.CLOSED_FORM: fit} if fit else {}

    shared: dict[str, Any] = {own.name: getattr(model, own.name) for own in fields(model)}
    return (
        model.replace(variables=model.variables | {TASK: variables}),
        OutOfFold(**shared, predictions=blended),
        OutOfFold(**shared, predictions=outputs),
    )


def _scaled(variables: PyTree, factor: float) -> PyTree:
    def scaled(member: PyTree) -> PyTree:
        out = {name: np.float32(factor) * x for name, x in member["params"]["head"]["out"].items()}
        return member | {"params": member["params"] | {"head": {"out": out}}}

    return methods.ensemble(list(map(scaled, methods.members(variables))))


def _closed_form(
    model: Trained, rng: np.random.Generator, rows: Rows, outputs: Outputs
) -> tuple[PyTree | None, Outputs]:
    """A ridge regression on each kind of `random_features`, all as a single linear map."""
    found = rows.sources[0]
    values, valid = found.take(rng.permutation(len(found))[:SAMPLES_FOR_THRESHOLDS])
    values = model.input_scaler.apply(values)
    detectors = random_features.draw_detectors(rng, values, valid)
    if not model.classes:  # amounts often follow a sample's extremes, or its latest readings
        detectors |= random_features.draw_peaks(rng, values, valid)
    sizes = [
        own.shape[1] for own in jax.eval_shape(random_features.by_kind, detectors, values, valid)
    ]
    if not (some := rows.at_most(MOST_FEATURE_CELLS // sum(sizes), rng)):
        return None, outputs

    (sources, truth, kept, held), count = some, len(some.sources[0])
    x = np.concatenate([own for part in sources for _, own in model.features(detectors, part)])
    centre, mean = x[:count].mean(axis=0), np.nanmean(truth[:count], axis=0)
    x -= centre
    y = np.nan_to_num(truth - mean)
    kinds = np.split(x, np.cumsum(sizes[:-1]), axis=1)
    fits = [ridge.fit_on_folds(kind, y, kept, held, count) for kind in kinds]

    candidates = np.stack([outputs, *(predictions + mean for _, predictions in fits)])
    shares = weigh(candidates, truth[np.concatenate(held)], bool(model.classes))
    weights = np.concatenate(
        [share * own for share, (own, _) in zip(shares[1:], fits, strict=True)]
    )
    fit = {
        "network": shares[0],
        "centre": centre,
        "weights": weights,
        "bias": shares[1:].sum() * mean,
    }
    fit = {name: np.asarray(x, np.float32) for name, x in fit.items()}
    return detectors | fit if weights.any() else None, np.tensordot(shares, candidates, 1)


def weigh(
    candidates: Float[np.ndarray, "k n outputs"], truth: Outputs, classes: bool
) -> Float[np.ndarray, " k"]:
    """The weights under which their sum has the least loss.

    Those of regressors add up to at least 1: an ensemble needs less shrinking than its members.
    """
    count = len(candidates)
    # As in Platt scaling, n right answers leave room for one wrong.
    doubt = 1 / (len(truth) + 2)
    softened = np.where(truth > 0, 1 - doubt, doubt / max(truth.shape[1] - 1, 1))
    softened *= truth.max(axis=1, keepdims=True)  # its class's weight
    first, variance = np.eye(count)[0], np.nanvar(truth) or 1

    def loss(weights: np.ndarray) -> float:
        total = np.tensordot(weights, candidates, 1)
        if not classes:
            return float(np.log(np.nanmean((total - truth) ** 2) / variance + 1e-12))
        surprise = np.logaddexp.reduce(total, axis=1, keepdims=True) - total
        return float((softened * surprise).sum(axis=1).mean())

    whole = () if classes else scipy.optimize.LinearConstraint(np.ones(count), 1)
    bounds = [(0.05 * own, 20) for own in first]  # the networks always keep a voice
    best = scipy.optimize.minimize(loss, first, method="SLSQP", bounds=bounds, constraints=whole).x
    return np.where(best > 1e-3, best, 0)
