"""Channels that add up exactly, such as a total and its parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

ROUNDING = 0.01  # the most that a sum may be off, in standard deviations of its steadiest term
LEAST_ROWS, MOST_ROWS, MOST_CHANNELS, MOST_SUMS = 30, 4096, 1000, 32


class Sum(NamedTuple):
    channels: Sequence[int]
    signs: Sequence[int]
    total: float
    slack: float  # the usual size of its rounding


def find(readings: Float[np.ndarray, "rows channels"]) -> list[Sum]:
    """From the complete rows: channels that follow from earlier ones, with weights of ±1."""
    varying = np.flatnonzero(np.fmax.reduce(readings) > np.fmin.reduce(readings))[:MOST_CHANNELS]
    varying = varying[np.isnan(readings[:, varying]).mean(axis=0) < 0.5]
    rows = readings[:, varying][~np.isnan(readings[:, varying]).any(axis=1)]
    if len(rows) < LEAST_ROWS + len(varying) or len(varying) < 2:
        return []
    some = rows[:: -(-len(rows) // MOST_ROWS)] - rows.mean(axis=0)
    follows = abs(np.diag(np.linalg.qr(some, "r"))) < ROUNDING * np.linalg.norm(some, axis=0)
    weights = -np.eye(len(varying))[:, follows]
    weights[~follows] = np.linalg.lstsq(some[:, ~follows], some[:, follows])[0]
    sums = []
    for signs in weights.round().T:
        terms, totals = np.flatnonzero(signs), rows @ signs
        exact = np.ptp(totals) < 2 * ROUNDING * rows[:, terms].std(axis=0).min()
        if exact and abs(signs).max() == 1:
            own = varying[terms].tolist(), signs[terms].astype(int).tolist()
            sums.append(Sum(*own, float(np.median(totals)), float(totals.std())))
    return sums[:MOST_SUMS]


def balanced(sums: Sequence[Sum], values: Any, doubt: Any) -> tuple[Any, Any]:
    """Moves the values so that they add up, each by its `doubt`, which is 0 for a reading.

    It also gives the doubt that is left: none for the only missing term of a sum.
    """
    xp = values.__array_namespace__()
    for channels, own, total, _ in [*sums, *sums]:  # twice, since one sum may settle another
        signs = np.zeros(values.shape[-1], np.float32)
        signs[list(channels)] = own
        shares = doubt * abs(signs)
        shares = shares / xp.maximum(shares.sum(axis=-1, keepdims=True), 1e-18)
        values = values - signs * shares * ((values * signs).sum(axis=-1, keepdims=True) - total)
        doubt = xp.where((shares > 0) & ((shares > 0).sum(axis=-1, keepdims=True) == 1), 0, doubt)
    return values, doubt
