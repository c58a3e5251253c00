"""The one ridge solver, and a regression whose penalty is chosen on held-out rows.

Features are standardised, and their Gram matrix is made once: XᵀX, or XXᵀ (the dual form) if there
are fewer rows than features. Every fold and every penalty is then solved from that one matrix.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tst_jax.series import marked
from tst_jax.series.splits import Split
from tst_jax.series.windows import Positions

# Per feature. Precise instruments, such as spectrometers, need the smallest.
PENALTIES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10)
SAFE = PENALTIES.index(0.1)  # where nothing is held out
LARGEST = 3000  # system that is solved in seconds: this many rows, or this many features
SEARCH_COST = 4 * 1200**3  # where systems are large, fewer folds choose the penalty
SMALL = 500  # the largest system that is not worth a Cholesky factorisation
CHUNK = 1024  # rows that are converted to double precision at a time

Features = Float[np.ndarray, "n features"]
Targets = Float[np.ndarray, "n outputs"]
PerFeature = Float[np.ndarray, " features"]
Weights = Float[np.ndarray, "features outputs"]
Gram = Float[np.ndarray, "features features"]


class Ridge(NamedTuple):
    """A fitted regression, which predicts `(x - centre) @ weights + bias`."""

    centre: PerFeature
    weights: Weights
    bias: Float[np.ndarray, " outputs"]
    out_of_fold: Targets  # the held-out rows' predictions, member by member


def solve(gram: Gram, right: Weights, penalty: float | np.ndarray) -> Weights:
    """Returns the weights of a ridge regression, from its normal equations.

    Args:
        gram: XᵀX.
        right: XᵀY.
        penalty: What is added to the diagonal: one number, or one for each feature.

    Returns:
        The weights, in double precision.
    """
    damped = gram.astype(float)
    damped[np.diag_indices(len(gram))] += penalty
    if len(gram) > SMALL:
        import scipy.linalg  # twice as fast, but slow to import

        # Moments that were summed in single precision can be slightly indefinite.
        with contextlib.suppress(np.linalg.LinAlgError):
            factor = scipy.linalg.cho_factor(damped.T, check_finite=False)
            return scipy.linalg.cho_solve(factor, right)
    return np.linalg.solve(damped, right)


def inverse(gram: Gram, penalty: float) -> Gram:
    """Returns the inverse of `gram`, once `penalty` is added to its diagonal."""
    return solve(gram, np.eye(len(gram)), penalty)


def standardiser(x: Features) -> tuple[PerFeature, PerFeature]:
    """Returns what to subtract, and what then to multiply by. Constant features become 0."""
    spread = x.std(axis=0)
    scale = np.where(spread > 1e-4, 1 / np.maximum(spread, 1e-4), 0)
    return x.mean(axis=0), scale.astype(np.float32)


def known_together(y: Targets) -> list[list[int]]:
    """Returns the outputs' numbers, in groups that are missing in the same rows."""
    groups: dict[bytes, list[int]] = {}
    for output, missing in enumerate(np.isnan(y).T):
        groups.setdefault(missing.tobytes(), []).append(output)
    return list(groups.values())


def fit(x: Features, y: Targets, split: Split, learnt: int | None = None) -> Ridge:
    """Returns a ridge regression, with the penalty that best predicts the held-out rows.

    Args:
        x: The features, in any units.
        y: The targets, with NaN where unknown. An output learns only from the rows that have it.
        split: The rows that each member keeps, and those that judge it.
        learnt: Rows after this many are only ever held out.

    Returns:
        The regression on all the learnt rows, and the members' predictions of the held-out ones.
    """
    centre, scale = standardiser(x[:learnt])
    system = _System((x - centre) * scale)
    count = y.shape[1]
    weights = np.zeros((x.shape[1], count))
    bias = np.zeros(count)
    out_of_fold = np.zeros((len(split.all_held), count))
    for outputs in known_together(y):
        penalty, out_of_fold[:, outputs] = _best_penalty(system, y[:, outputs], split)
        rows, (solution,), (intercept,) = system.solved(y[:learnt, outputs], [penalty])
        bias[outputs] = intercept
        weights[:, outputs] = _product(system.x[rows], solution) if system.dual else solution
    return Ridge(centre, scale[:, None] * weights, bias, out_of_fold)


def _best_penalty(system: "_System", y: Targets, split: Split) -> tuple[float, Targets]:
    """Returns the penalty with the least held-out squared error, and its predictions there."""

    def predict(member: int, penalties: Sequence[float]) -> Float[np.ndarray, "p n outputs"]:
        """Returns a member's predictions of its held-out rows, for each penalty."""
        kept = marked(split.kept[member], len(y))[:, None]
        rows, solutions, biases = system.solved(np.where(kept, y, np.nan), penalties)
        return system.basis(split.held[member], rows) @ solutions + biases[:, None]

    members = range(len(split.held))
    judges = max(1, SEARCH_COST // len(system.gram) ** 3)  # the members that try every penalty
    tried = np.concatenate([predict(member, PENALTIES) for member in members[:judges]], axis=1)
    errors = np.square(tried - y[split.all_held[: tried.shape[1]]])
    best = np.nansum(errors, axis=(1, 2)).argmin() if np.isfinite(errors).any() else SAFE
    others = (predict(member, [PENALTIES[best]])[0] for member in members[judges:])
    return PENALTIES[best], np.concatenate([tried[best], *others])


class _System:
    """The smaller of the two Gram matrices. It is made once, and serves any choice of rows."""

    def __init__(self, x: Features) -> None:
        """Makes the Gram matrix of standardised features."""
        self.x = x
        self.dual = len(x) < x.shape[1]
        self.gram = _product(x.T if self.dual else x)

    def basis(self, rows: Positions, fitted: Positions) -> np.ndarray:
        """Returns what a solution for the rows `fitted` multiplies, to predict these `rows`."""
        return self.gram[np.ix_(rows, fitted)] if self.dual else self.x[rows]

    def solved(
        self, y: Targets, penalties: Sequence[float]
    ) -> tuple[Positions, Float[np.ndarray, "p k outputs"], Float[np.ndarray, "p outputs"]]:
        """Returns the rows in which `y` is known; and for each penalty, the solution and bias."""
        rows = np.flatnonzero(~np.isnan(y[:, 0]))
        basis = self.basis(rows, rows)
        count = max(len(rows), 1)
        centre = basis.sum(axis=0, dtype=float) / count
        mean = y[rows].sum(axis=0) / count
        right = y[rows] - mean
        if self.dual:
            gram = basis - centre - centre[:, None] + centre.sum() / count
        else:
            gram = self.gram - _product(np.delete(self.x, rows, axis=0))
            gram -= len(rows) * np.outer(centre, centre)
            right = _product(basis, right)
        width = self.x.shape[1]
        solutions = np.array([solve(gram, right, penalty * width) for penalty in penalties])
        return rows, solutions, mean - centre @ solutions


def _product(x: Features, y: Targets | None = None) -> Weights:
    """Returns XᵀY or XᵀX in double precision, which small penalties need, without copying all X."""
    total = np.zeros((x.shape[1], (x if y is None else y).shape[1]))
    for first in range(0, len(x), CHUNK):
        rows = slice(first, first + CHUNK)
        part = x[rows].astype(float)
        total += part.T @ (part if y is None else y[rows])
    return total
