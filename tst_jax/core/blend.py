"""Weighing a model's members on held-out data, and calibrating its intervals there.

A member is a closed form or a network. Whatever the job, the answer is `combine` of their outputs,
and the weights are those with the least held-out loss, shrunk towards safe ones by how little
evidence there is. What differs is the loss, and how that evidence is counted.
"""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import scipy  # whose parts are slow to import, and load on first use
from jaxtyping import Float

from tst_jax.core import ridge
from tst_jax.core.ridge import Targets

# Before any evidence, a weight is expected this near to its safe value. For classes that is in
# logits, for scores of unit size.
PRIOR_STD = 0.4
WARY_PRIOR_STD = 0.15  # times the weights' sum, if less: a few labels' faint scores prove little
CORRECTION_PRIOR_STD = 0.2
L2_PENALTY = 1.0  # what it costs, in log-likelihood, to move a whole convex weight
LEAST_WEIGHT = 0.05  # times the safe share, so that a classifier never answers with a tie
NEWTON_STEPS = 12
LEVELS = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])  # calibrated
BAND = 0.05, 0.95  # the interval that is scored and drawn
STD_PER_MAE = 1.25  # of normal errors

Members = Float[np.ndarray, "members n outputs"]
Weights = Float[np.ndarray, " members"]
Square = Float[np.ndarray, "members members"]


def combine(weights: Iterable[Any], members: Iterable[Any], origin: Any = 0) -> Any:
    """Returns the weighted sum of some outputs, in NumPy or JAX.

    Weights that add up to 1 may measure from an `origin` among the members. The result is then
    exact where all of them agree.
    """
    return origin + sum(weight * (x - origin) for weight, x in zip(weights, members, strict=True))


def softmax(scores: Any) -> Any:
    """Returns probabilities along the last axis, in NumPy or JAX."""
    weights = scores.__array_namespace__().exp(scores - scores.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def log_softmax(scores: np.ndarray) -> np.ndarray:
    """Returns log probabilities along the last axis. SciPy's takes 0.1 s to import."""
    scores = scores - scores.max(axis=-1, keepdims=True)
    return scores - np.log(np.exp(scores).sum(axis=-1, keepdims=True))


def shrinkage(n_effective: float, n_half: float) -> float:
    """Returns the share of an estimate that is believed. It is a half at `n_half`."""
    return n_effective / (n_effective + n_half)


def quantile(errors: Float[np.ndarray, "channels levels"], level: float) -> np.ndarray:
    """Returns each channel's error at a level, from those at the calibrated `LEVELS`."""
    return np.array([np.interp(level, LEVELS, channel) for channel in errors])


def stacking_weights(
    members: Members, truth: Targets, classes: bool, safe: Weights, wary: bool = False
) -> Float[np.ndarray, "members outputs"]:
    """Returns non-negative weights for predictions of independent samples.

    Their common size is not shrunk, so that they calibrate too.

    Args:
        members: Held-out logits or scaled targets.
        truth: The targets, or a column for each class with the sample's weight in its own.
        classes: Which of the two they are.
        safe: The shares to shrink towards.
        wary: Whether there are only a few labels.

    Returns:
        A weight for each member and output. Outputs that are known in the same rows share theirs.
    """
    weights = np.repeat(safe[:, None], truth.shape[1], axis=1)
    for outputs in ridge.known_together(truth):
        rows = ~np.isnan(truth[:, outputs[0]])
        if rows.any():
            problem = members[:, rows][..., outputs], truth[rows][:, outputs], safe
            best = _for_classes(*problem, wary) if classes else _for_numbers(*problem)
            weights[:, outputs] = best[:, None]
    return weights


def _for_classes(members: Members, truth: Targets, safe: Weights, wary: bool) -> Weights:
    """Fits a logistic regression on the members' scores, by Newton's method."""
    scores = members - members.mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.square(scores).mean(axis=(1, 2))) + 1e-9
    scores = scores / sizes[:, None, None]
    # As in Platt scaling, n right answers leave room for one wrong.
    wrong = 1 / (len(truth) + 2)
    wanted = np.where(truth > 0, 1 - wrong, wrong / max(truth.shape[1] - 1, 1))
    counts = truth.max(axis=1)  # a row counts as its class's weight

    def log_chances(weights: Weights) -> Targets:
        return log_softmax(np.tensordot(weights, scores, 1))

    def loss(prior: Square, weights: Weights) -> float:
        return weights @ prior @ weights / 2 - counts @ (wanted * log_chances(weights)).sum(axis=1)

    weights = np.zeros(len(safe))
    for _ in range(NEWTON_STEPS):
        std = min(PRIOR_STD, WARY_PRIOR_STD * weights.sum() + 1e-3) if wary else PRIOR_STD
        prior = _prior(safe, std)
        chances = np.exp(log_chances(weights))
        gradient = np.einsum("kno,no->k", scores, (chances - wanted) * counts[:, None])
        centred = scores - (chances * scores).sum(axis=2, keepdims=True)
        curvature = np.einsum("kno,jno->kj", centred * (chances * counts[:, None]), centred)
        step = _non_negative(curvature + prior, curvature @ weights - gradient) - weights
        # A whole step can overshoot where the classes are nearly separated.
        weights = min(weights + step, weights + step / 4, key=partial(loss, prior))
        if abs(step).max() < 1e-3:
            break
    return np.maximum(weights, LEAST_WEIGHT * safe) / sizes


def _for_numbers(members: Members, truth: Targets, safe: Weights) -> Weights:
    """Fits least squares, with weights that add up to at least 1: an ensemble shrinks enough."""
    x = members.reshape(len(safe), -1).astype(float)
    gram = x @ x.T
    right = x @ truth.ravel()
    noise = np.square(truth.ravel() - _non_negative(gram, right) @ x).mean()
    gram += noise * _prior(safe, PRIOR_STD)
    weights = _non_negative(gram, right)
    stiff = 1e4 * (gram.max() + 1)  # the weight of one more equation, by which they add up to 1
    return weights if weights.sum() >= 1 else _non_negative(gram + stiff, right + stiff)


def _prior(safe: Weights, std: float) -> Square:
    """Returns the precision of a Gaussian that holds weights near a multiple of the safe ones."""
    return (np.eye(len(safe)) - np.outer(safe, safe) / (safe @ safe)) / std**2


def _non_negative(gram: Square, right: Weights) -> Weights:
    """Solves non-negative least squares, by trying every choice of zeros.

    With so few weights, that takes less time than importing SciPy's solver.
    """
    allowed = []
    for free in map(np.array, itertools.product((False, True), repeat=len(right))):
        weights = np.zeros(len(right))
        weights[free] = ridge.solve(gram[free][:, free], right[free], 1e-9 + 1e-12 * gram.max())
        if (weights >= 0).all():
            allowed.append(weights)
    return min(allowed, key=lambda weights: weights @ (gram @ weights / 2 - right))


def convex_weights(
    errors: Float[np.ndarray, "cells members"], safe: Weights, n_effective: Any, power: int
) -> Weights:
    """Returns the likeliest weights that add up to 1, for errors that go together.

    Args:
        errors: Each member's, on held-out data.
        safe: The weights to shrink towards.
        n_effective: How many independent errors those amount to, in all or for each member.
        power: 2 for errors that are normal, and 1 for Laplacian ones.

    Returns:
        A non-negative weight for each member.
    """

    def cost(weights: Weights) -> tuple[float, Weights]:
        """Returns the penalised negative log-likelihood of one error, and its gradient."""
        error = errors @ weights
        loss = np.mean(abs(error) ** power) + 1e-12
        slope = np.sign(error) * abs(error) ** (power - 1) @ errors / len(error) / loss
        shift = weights - safe
        penalty = L2_PENALTY / n_effective * shift
        return np.log(loss) / power + penalty @ shift, slope + 2 * penalty

    total = scipy.optimize.LinearConstraint(np.ones(len(safe)), 1, 1)
    result = scipy.optimize.minimize(
        cost, safe, jac=True, bounds=[(0, 1)] * len(safe), constraints=total
    )
    weights = result.x.clip(0)
    return weights / weights.sum()


def correction_weights(sums: Float[np.ndarray, "3 blocks n"], safe: Any) -> Float[np.ndarray, " n"]:
    """Returns the share that each column takes of a correction, shrunk by its standard error.

    Args:
        sums: Over independent blocks: of the correction times what it should have been, and of the
            squares of each.
        safe: The share to shrink towards.

    Returns:
        A share from 0 to 1 for each column.
    """
    products, squares, wanted = sums
    total = squares.sum(axis=0) + 1e-12
    slope = products.sum(axis=0) / total
    variance = ((products - slope * squares) ** 2).sum(axis=0) / total**2
    # A few blocks may agree by luck, but not about a correction that dwarfs the errors.
    luck = (wanted.sum(axis=0) + 1e-12) / total
    variance += luck.clip(max=1) / ((squares > 0).sum(axis=0) + 1e-3) ** 2
    return (safe + shrinkage(CORRECTION_PRIOR_STD**2, variance) * (slope - safe)).clip(0, 1)
