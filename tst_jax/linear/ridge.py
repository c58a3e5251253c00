"""The one ridge solver, and a regression whose penalty is chosen on held-out rows."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tst_jax.series.splits import Split
from tst_jax.series.windows import Positions

# Per feature. Precise instruments, such as spectrometers, need the smallest.
PENALTIES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10)
SAFE = PENALTIES.index(0.1)  # where nothing is held out
LARGEST = 3000  # system that is solved in seconds: this many rows, or this many features
SEARCH_COST = 4 * 1200**3  # where systems are large, fewer folds choose the penalty
SMALL, CHUNK = 500, 1024

Features = Float[np.ndarray, "n features"]
Targets = Float[np.ndarray, "n outputs"]


class Ridge(NamedTuple):
    centre: Float[np.ndarray, " features"]
    weights: Float[np.ndarray, "features outputs"]
    bias: Float[np.ndarray, " outputs"]
    out_of_fold: Targets  # the held-out rows' predictions, member by member

    def centred_on(self, centre: Float[np.ndarray, " features"]) -> "Ridge":
        """The same regression, for features that have another centre taken from them."""
        return self._replace(centre=centre, bias=self.bias + (centre - self.centre) @ self.weights)


def solve(
    gram: Float[np.ndarray, "k k"], right: Float[np.ndarray, "k m"], penalty: float | np.ndarray
) -> Float[np.ndarray, "k m"]:
    """The weights from XᵀX and XᵀY. The penalty is one number, or one for each weight."""
    damped = gram.astype(float)
    damped[np.diag_indices(len(gram))] += penalty
    if len(gram) > SMALL:
        import scipy.linalg  # twice as fast, but slow to import

        # Moments that were summed in single precision can be slightly indefinite.
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = scipy.linalg.cho_factor(damped.T, check_finite=False)
            return scipy.linalg.cho_solve(factor, right)
    return np.linalg.solve(damped, right)


def inverse(gram: Float[np.ndarray, "k k"], penalty: float) -> Float[np.ndarray, "k k"]:
    return solve(gram, np.eye(len(gram)), penalty)


def standardiser(x: Features) -> tuple[Float[np.ndarray, " features"], ...]:
    """What to subtract, and what then to multiply by. Constant features become 0."""
    spread = x.std(axis=0)
    scale = np.where(spread > 1e-4, 1 / np.maximum(spread, 1e-4), 0)
    return x.mean(axis=0), scale.astype(np.float32)


def known_together(y: Targets) -> list[Positions]:
    """The outputs, in groups that are missing in the same rows."""
    patterns = np.array([column.tobytes().hex() for column in np.packbits(np.isnan(y), axis=0).T])
    return [np.flatnonzero(patterns == pattern) for pattern in np.unique(patterns)]


def fit(x: Features, y: Targets, split: Split, learnt: int | None = None) -> Ridge:
    """On standardised features. Each output learns only from the rows in which it is known.

    Rows after the first `learnt` are only ever held out.
    """
    centre, scale = standardiser(x[:learnt])
    system, count = _System((x - centre) * scale), y.shape[1]
    weights, bias = np.zeros((x.shape[1], count)), np.zeros(count)
    out_of_fold = np.zeros((len(split.all_held), count))
    for outputs in known_together(y):
        penalty, out_of_fold[:, outputs] = _best_penalty(system, y[:, outputs], split)
        rows, (solution,), (bias[outputs],) = system.solved(y[:learnt, outputs], [penalty])
        weights[:, outputs] = _product(system.x[rows], solution) if system.dual else solution
    return Ridge(centre, scale[:, None] * weights, bias, out_of_fold)


def _best_penalty(system: "_System", y: Targets, split: Split) -> tuple[float, Targets]:
    """And its predictions of the held-out rows."""

    def unseen(member: int, penalties: Sequence[float]) -> Float[np.ndarray, "p n outputs"]:
        kept = np.isin(np.arange(len(y)), split.kept[member])[:, None]
        rows, solutions, biases = system.solved(np.where(kept, y, np.nan), penalties)
        return system.basis(split.held[member], rows) @ solutions + biases[:, None]

    members, judges = range(len(split.held)), max(1, SEARCH_COST // len(system.gram) ** 3)
    tried = np.concatenate([unseen(member, PENALTIES) for member in members[:judges]], axis=1)
    errors = np.square(tried - y[split.all_held[: tried.shape[1]]])
    best = np.nansum(errors, axis=(1, 2)).argmin() if np.isfinite(errors).any() else SAFE
    others = (unseen(member, [PENALTIES[best]])[0] for member in members[judges:])
    return PENALTIES[best], np.concatenate([tried[best], *others])


class _System:
    """The smaller of the two Gram matrices. It is made once, and serves any choice of rows."""

    def __init__(self, x: Features) -> None:
        self.x, self.dual = x, len(x) < x.shape[1]
        self.gram = _product(x.T if self.dual else x)

    def basis(self, rows: Positions, fitted: Positions) -> np.ndarray:
        """What a solution for the rows `fitted` multiplies, to predict these rows."""
        return self.gram[np.ix_(rows, fitted)] if self.dual else self.x[rows]

    def solved(
        self, y: Targets, penalties: Sequence[float]
    ) -> tuple[Positions, Float[np.ndarray, "p k outputs"], Float[np.ndarray, "p outputs"]]:
        """The rows in which `y` is known; and for each penalty, the solution and the bias."""
        rows = np.flatnonzero(~np.isnan(y[:, 0]))
        basis, count = self.basis(rows, rows), max(len(rows), 1)
        centre, mean = basis.sum(axis=0, dtype=float) / count, y[rows].sum(axis=0) / count
        if self.dual:
            gram, right = basis - centre - centre[:, None] + centre.sum() / count, y[rows] - mean
        else:
            gram = self.gram - _product(np.delete(self.x, rows, axis=0))
            gram -= len(rows) * np.outer(centre, centre)
            right = _product(basis, y[rows] - mean)
        solutions = np.array([solve(gram, right, each * self.x.shape[1]) for each in penalties])
        return rows, solutions, mean - centre @ solutions


def _product(x: Features, y: Targets | None = None) -> Float[np.ndarray, "features outputs"]:
    """XᵀY or XᵀX in double precision, which small penalties need, without a copy of all of X."""
    total = np.zeros((x.shape[1], (x if y is None else y).shape[1]))
    for rows in (slice(first, first + CHUNK) for first in range(0, len(x), CHUNK)):
        part = x[rows].astype(float)
        total += part.T @ (part if y is None else y[rows])
    return total
