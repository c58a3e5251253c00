"""Bayesian regressions whose shrinkage is chosen by the evidence (MacKay 1992)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

FIRST_VARIANCE, LEAST_NOISE = 0.1, 1e-6


class Regression(NamedTuple):
    """The moments of one target and its regressors, each of which is of a kind and a source."""

    gram: Float[np.ndarray, "k k"]
    right: Float[np.ndarray, " k"]
    squares: float
    rows: float
    kind: Int[np.ndarray, " k"]
    source: Int[np.ndarray, " k"]
    caution: Float[np.ndarray, " k"]  # multiplies the penalty


class Prior(NamedTuple):
    """A weight's variance is its kind's times its source's, so either can be switched off."""

    by_kind: Float[np.ndarray, "targets kinds"]
    by_source: Float[np.ndarray, "targets sources"]
    noise: Float[np.ndarray, " targets"]  # the variance that is left

    @classmethod
    def first(cls, targets: int, kinds: int, sources: int) -> "Prior":
        by_kind = np.full((targets, kinds), FIRST_VARIANCE)
        return cls(by_kind, np.full((targets, sources), 1 / sources), by_kind[:, 0].copy())


def fit(
    regressions: Sequence[Regression], prior: Prior, rounds: int
) -> tuple[list[np.ndarray], Prior]:
    """Each one's weights, and a prior that has moved towards the one that the data support."""
    for turn in range(rounds):
        each = zip(regressions, *prior, strict=True)
        weights, *parts = zip(*(_posterior(*one) for one in each), strict=True)
        noise, by_kind, by_source = map(np.array, parts)
        # Both are updated as if one more weight of the usual size had been seen.
        free, squares = by_kind[:, 0], by_kind[:, 1] * prior.by_kind
        usual = (squares.sum(axis=0) + 1e-9) / (free.sum(axis=0) + 1e-6)
        prior = prior._replace(
            noise=noise, by_kind=((squares + usual) / (free + 1)).clip(1e-9, 1e4)
        )
        if turn % 2:
            free, squares = by_source[:, 0], by_source[:, 1] * prior.by_source
            prior = prior._replace(by_source=(squares + 1 / free.shape[1]) / (free + 1))
    return list(weights), prior


def _posterior(
    own: Regression, by_kind: np.ndarray, by_source: np.ndarray, noise: float
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """The weights and the noise; and by kind and source, the free weights and their squares."""
    from scipy.linalg import lapack  # slow to import, and only fitting needs it

    sizes = own.gram.diagonal() / max(own.rows, 1) + 1e-9
    variance = by_kind[own.kind] * by_source[own.source] / sizes
    penalty = own.caution * noise / variance + 1e-7 * own.rows * sizes
    root = lapack.dtrtri(np.linalg.cholesky(own.gram + np.diag(penalty)), lower=1)[0]
    weights, free = root.T @ (root @ own.right), 1 - penalty * (root**2).sum(axis=0)
    left = max(own.squares - weights @ (2 * own.right - own.gram @ weights), 0)
    noise = (left + noise) / (max(own.rows - free.sum(), 0) + 1) + LEAST_NOISE

    def by(label: np.ndarray, count: int) -> np.ndarray:
        return np.array([np.bincount(label, x, count) for x in (free, weights**2 / variance)])

    return weights, noise, by(own.kind, len(by_kind)), by(own.source, len(by_source))
