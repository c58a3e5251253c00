"""Features for a regressor, whose target often follows extremes, or several levels together.

Each is how far a random mix rises above a floor, which is a value that training samples have.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.linear.kernels import Cells, Features, places

PEAKS_PER_CHANNEL, MOST_PEAKS = 128, 1024
MIXED = 4  # channels or statistics in a mix
QUANTILES, PARTS = 5, 4
DATES_SHARE = 0.25  # of what is mixed, where the model has a calendar

Dates = Float[Any, "batch 2*cycles"]  # the calendar at each sample's end


def draw_peaks(rng: np.random.Generator, steps: Float[np.ndarray, "steps channels"]) -> PyTree:
    """Mixes of about `MIXED` channels."""
    channels = steps.shape[1]
    shape = (channels, min(PEAKS_PER_CHANNEL * channels, MOST_PEAKS))
    mixes = rng.normal(size=shape) * (rng.random(shape) < min(MIXED / channels, 0.5))
    floors = (rng.choice(steps, shape[1]).T * mixes).sum(axis=0)
    return {"mixes": mixes.astype(np.float32), "floors": floors.astype(np.float32)}


def peaks(drawn: PyTree, x: Cells) -> list[Features]:
    """Of the highest step, and of the last."""
    xp, highest = x.__array_namespace__(), (x[:, places(x.shape[1])] @ drawn["mixes"]).max(axis=1)
    return [xp.maximum(mix - drawn["floors"], 0) for mix in (highest, x[:, -1] @ drawn["mixes"])]


def draw_interactions(rng: np.random.Generator, x: Cells, dates: Dates, count: int) -> PyTree:
    """Mixes of a sample's statistics, such as one channel's peak, another's mean and the season."""
    table, picks = np.hstack([dates, statistics(x)]), rng.random((MIXED, count))
    dated = rng.random(picks.shape) < (DATES_SHARE if dates.size else 0)
    picks = (picks * np.where(dated, dates.shape[1], table.shape[1])).astype(np.int32)
    spread = table.std(axis=0)
    weights = rng.normal(size=picks.shape) / np.where(spread > 1e-3, spread, 1)[picks]
    floors = (table[rng.integers(len(x), size=count), picks] * weights).sum(axis=0)
    return {"picks": picks, "weights": weights.astype("f"), "floors": floors.astype("f")}


def interactions(drawn: PyTree, x: Cells, dates: Dates) -> Features:
    xp = x.__array_namespace__()
    picked = xp.take(xp.hstack([dates, statistics(x)]), drawn["picks"], axis=1)
    return ((picked * drawn["weights"]).sum(axis=1) - drawn["floors"]).clip(0)


def statistics(x: Cells) -> Features:
    """Each channel's quantiles, ends, standard deviation, and means of the whole and its parts."""
    xp, time = x.__array_namespace__(), x.shape[1]
    ranks = np.linspace(0, time - 1, QUANTILES).round().astype(int)
    parts = [x[:, i * time // PARTS : -(-(i + 1) * time // PARTS)] for i in range(PARTS)]
    each = [x[:, 0], x[:, -1], x.std(axis=1), *(part.mean(axis=1) for part in (x, *parts))]
    return xp.concatenate([xp.sort(x, axis=1)[:, ranks].reshape(x.shape[0], -1), *each], axis=1)
