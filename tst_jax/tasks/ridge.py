"""Ridge regression on standardised features, with its penalty chosen on folds."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

# Per feature. Precise instruments, such as spectrometers, need the smallest.
PENALTIES = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1, 10)
LARGEST_SQUARE = 3000  # rows are left out where a Gram matrix would cost more than this one

Features = Float[np.ndarray, "n features"]
Targets = Float[np.ndarray, "n outputs"]
Weights = Float[np.ndarray, "features outputs"]
Folds = Sequence[Int[np.ndarray, " some"]]


def fit_on_folds(
    x: Features, y: Targets, kept: Folds, held: Folds, count: int | None = None
) -> tuple[Weights, Targets]:
    """Weights from centred `x` to centred `y`, and the held-out rows' predictions, fold by fold.

    Rows after the first `count` are only ever held out.
    """
    spread = x[:count].std(axis=0)
    scale = np.where(spread > 1e-4, 1 / np.maximum(spread, 1e-4), 0).astype(np.float32)
    standard, truth = x * scale, y[np.concatenate(held)]
    by_fold = []
    for rows, unseen in zip(kept, held, strict=True):
        centre, mean = standard[rows].mean(axis=0), y[rows].mean(axis=0)
        weights = _solve(standard[rows] - centre, y[rows] - mean, PENALTIES)
        by_fold.append((standard[unseen] - centre) @ weights + mean)
    predictions = np.concatenate(by_fold, axis=1)
    best = int(np.square(predictions - truth).mean(axis=(1, 2)).argmin())
    (weights,) = _solve(standard[:count], y[:count], PENALTIES[best : best + 1])
    return scale[:, None] * weights, predictions[best]


def _solve(
    x: Features, y: Targets, penalties: Sequence[float]
) -> Float[np.ndarray, "penalties features outputs"]:
    """By the smaller of the two Gram matrices."""
    most = max(LARGEST_SQUARE, LARGEST_SQUARE**3 // x.shape[1] ** 2)
    some = np.linspace(0, len(x) - 1, min(len(x), most)).astype(int)
    x, y = x[some].astype(float), y[some]
    dual = len(x) < x.shape[1]
    gram, right = (x @ x.T, y) if dual else (x.T @ x, x.T @ y)
    found = []
    for penalty in penalties:
        damped = gram.copy()
        damped[np.diag_indices(len(gram))] += penalty * x.shape[1]
        factor = scipy.linalg.cho_factor(damped.T, overwrite_a=True, check_finite=False)
        solution = scipy.linalg.cho_solve(factor, right)
        found.append(x.T @ solution if dual else solution)
    return np.array(found, np.float32)
