"""Ridge regressions on kinds of features, weighed with any networks by held-out predictions."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core import ridge
from tst_jax.core.ridge import Ridge, Targets

# Before any evidence, a weight is expected this near to its safe value. For classes that is in
# logits, for scores of unit size.
DOUBT = 0.4
WARY_DOUBT = (
    0.15  # times the weights' sum, if that is less: a few labels' faint scores prove little
)
NETWORKS_SHARE, STUDENTS_SHARE = 0.6, 0.33  # the safe one; and if they learnt from guesses
LEAST_WEIGHT = 0.05  # times the safe share, so that a classifier never answers with a tie
NEWTON_STEPS = 12

Matrix = TypeVar("Matrix", np.ndarray, Array)
Candidates = Float[np.ndarray, "k n outputs"]
Weights = Float[np.ndarray, " k"]


def apply(fit: PyTree, networks: Matrix, features: Matrix) -> Matrix:
    """The networks' outputs with the regressions' added."""
    return fit["network"] * networks + (features - fit["centre"]) @ fit["weights"] + fit["bias"]


def fit(
    ridges: Sequence[Ridge],
    taught: Ridge | None,
    networks: Targets | None,
    truth: Targets,
    classes: bool,
    doubt: float,
) -> tuple[PyTree, Targets]:
    """One linear map for all the kinds, and the blend's predictions of the held-out rows.

    `taught` is a second regression on the last kind, which has also learnt from unlabelled rows.
    `networks` has their predictions of the held-out rows, unless the model has no network.
    """
    # The first kind is the plain values, which must earn their weight.
    safe = np.append(0, np.full(len(ridges) - 1, 1 / (len(ridges) - 1)))
    candidates = [one.out_of_fold for one in ridges]
    if taught:  # it leans on the labels already, so they too must earn more
        candidates.append(taught.out_of_fold)
        safe = np.append(0 * safe, 1)
    if networks is not None:
        candidates.insert(0, networks)
        share = STUDENTS_SHARE if taught else NETWORKS_SHARE
        safe = np.append(share, (1 - share) * safe)
    weights = blend_weights(np.stack(candidates), truth, classes, safe, doubt, wary=bool(taught))
    weighed = list(zip(weights[networks is not None :], ridges, strict=False))
    blend: PyTree = {
        "network": 0 if networks is None else weights[0],
        "centre": np.concatenate([one.centre for one in ridges]),
        "weights": np.concatenate([weight * one.weights for weight, one in weighed]),
        "bias": sum(weight * one.bias for weight, one in weighed),
    }
    if taught:
        blend["weights"][-len(taught.weights) :] += weights[-1] * taught.weights
        blend["bias"] += weights[-1] * taught.centred_on(ridges[-1].centre).bias
    blend = {name: np.asarray(part, np.float32) for name, part in blend.items()}
    return blend, (weights[:, None] * candidates).sum(axis=0)


def blend_weights(
    candidates: Candidates,
    truth: Targets,
    classes: bool,
    safe: Weights,
    doubt: float = DOUBT,
    wary: bool = False,
) -> Float[np.ndarray, "k outputs"]:
    """Those with the least loss, shrunk towards the `safe` shares by how little evidence there is.

    Their common size is not shrunk, so that they calibrate too.
    """
    weights = np.repeat(safe[:, None], truth.shape[1], axis=1)
    for outputs in ridge.known_together(truth):
        if (rows := ~np.isnan(truth[:, outputs[0]])).any():
            own = candidates[:, rows][..., outputs], truth[rows][:, outputs], safe, doubt
            best = _for_classes(*own, wary) if classes else _for_numbers(*own)
            weights[:, outputs] = best[:, None]
    return weights


def _for_classes(
    candidates: Candidates, truth: Targets, safe: Weights, doubt: float, wary: bool
) -> Weights:
    """A logistic regression on the candidates' scores, by Newton's method."""
    scores = candidates - candidates.mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.square(scores).mean(axis=(1, 2))) + 1e-9
    scores = scores / sizes[:, None, None]
    # As in Platt scaling, n right answers leave room for one wrong.
    wrong = 1 / (len(truth) + 2)
    wanted = np.where(truth > 0, 1 - wrong, wrong / max(truth.shape[1] - 1, 1))
    counts, weights = truth.max(axis=1), np.zeros(len(safe))  # a row counts as its class's weight

    def beliefs(weights: Weights) -> Targets:
        logits = np.tensordot(weights, scores, 1)
        logits -= logits.max(axis=1, keepdims=True)
        return logits - np.log(np.exp(logits).sum(axis=1, keepdims=True))

    def loss(prior: Float[np.ndarray, "k k"], weights: Weights) -> float:
        return weights @ prior @ weights / 2 - counts @ (wanted * beliefs(weights)).sum(axis=1)

    for _ in range(NEWTON_STEPS):
        near = min(doubt, WARY_DOUBT * weights.sum() + 1e-3) if wary else doubt
        chances, prior = np.exp(beliefs(weights)), _prior(safe, near)
        gradient = np.einsum("kno,no->k", scores, (chances - wanted) * counts[:, None])
        centred = scores - (chances * scores).sum(axis=2, keepdims=True)
        curvature = np.einsum("kno,jno->kj", centred * (chances * counts[:, None]), centred)
        step = _least(curvature + prior, curvature @ weights - gradient) - weights
        weights = min((weights + share * step for share in (1, 0.25)), key=partial(loss, prior))
        if abs(step).max() < 1e-3:
            break
    return np.maximum(weights, LEAST_WEIGHT * safe) / sizes


def _for_numbers(candidates: Candidates, truth: Targets, safe: Weights, doubt: float) -> Weights:
    """They add up to at least 1: an ensemble needs less shrinking than its members."""
    x, y = candidates.reshape(len(safe), -1).astype(float), truth.ravel()
    gram, right = x @ x.T, x @ y
    noise = np.square(y - _least(gram, right) @ x).mean()
    gram += noise * _prior(safe, doubt)
    if (weights := _least(gram, right)).sum() >= 1:
        return weights
    stiff = 1e4 * (gram.max() + 1)
    return _least(gram + stiff, right + stiff)


def _prior(safe: Weights, doubt: float) -> Float[np.ndarray, "k k"]:
    """The precision of a Gaussian that holds weights near some multiple of the safe ones."""
    return (np.eye(len(safe)) - np.outer(safe, safe) / (safe @ safe)) / doubt**2


def _least(gram: Float[np.ndarray, "k k"], right: Weights) -> Weights:
    """Non-negative least squares. With so few weights, every choice of zeros can be tried."""
    tried = []
    for free in map(np.array, itertools.product((False, True), repeat=len(right))):
        tried.append(weights := np.zeros(len(right)))
        weights[free] = ridge.solve(
            gram[np.ix_(free, free)], right[free], 1e-9 + 1e-12 * gram.max()
        )
    allowed = (weights for weights in tried if (weights >= 0).all())
    return min(allowed, key=lambda weights: weights @ (gram @ weights / 2 - right))
