"""The blend weights of `model.fill=linear`."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from tst_jax.scoring.outages import Trial, line
from tst_jax.trained import Trained, filling

CLEARLY_AHEAD = 0.75


def blend_weight(trained: Trained, trials: Iterable[Trial]) -> Float[np.ndarray, "2 channels"]:
    """How far each channel does well to leave the line for the model, by least squares."""
    products, squares = np.zeros((2, 2, trained.arch.channels))
    for name, _, given, truth, outputs in trials:
        if name in ("short", "medium"):
            straight, model = line(trained, given), filling.in_gaps(trained, outputs, given)
            away, row = model - straight + 0 * truth, int(name == "medium")
            products[row] += np.nansum(away * (truth - straight), axis=(0, 1))
            squares[row] += np.nansum(away**2, axis=(0, 1))
    best = np.divide(products, squares, out=np.ones_like(squares), where=squares > 0)
    # Where the model is clearly ahead, holding it back would cost more in the longest outages.
    return np.where(best > CLEARLY_AHEAD, 1, best.clip(0)).astype(np.float32)
