"""Incidents of a whole system: how far its state is from those that training saw."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tst_jax.linear.autoregression import Steps
from tst_jax.linear.detection.sensors import Flags, magnitude, trailing

BANKS, OCCASION = 8, 512  # the memory's parts, and the steps in a row that go into the same one
MOST_STATES, MOST_CELLS = 2048, 2**16  # of a memory; the second counts states times columns

States = Float[Array, "time features columns"]
Memory = Float[Array, "banks states features columns"]


def states(z: Steps, innovations: Steps, seen: Flags, season: int) -> States:
    """Each column's recent levels, its change in a season, and its innovations' mean and size."""
    level, innovations = jnp.arcsinh(z), innovations * seen
    change = level - jnp.pad(level, ((season, 0), (0, 0)), constant_values=np.nan)[: len(z)]
    change = trailing(jnp.nan_to_num(change), 4) * (season > 2)
    level = jnp.nan_to_num(level)
    means = (jnp.arcsinh(trailing(innovations, n) * n**0.5 / 2) for n in (4, 32))
    size = trailing(magnitude(innovations, seen), 8)
    return jnp.stack([level, trailing(level, 16), trailing(level, 64), change, *means, size], 1)


def remembered(rows: Float[np.ndarray, "rows features columns"]) -> np.ndarray:
    """An even sample of the states, with each occasion in one bank."""
    rows = np.resize(rows, (max(len(rows), BANKS), *rows.shape[1:]))
    count = max(min(MOST_STATES, MOST_CELLS // rows.shape[2], len(rows)) // BANKS, 1)
    bank = np.arange(len(rows)) // np.clip(len(rows) // (2 * BANKS), 1, OCCASION) % BANKS
    each = (np.flatnonzero(bank == number) for number in range(BANKS))
    return np.stack([rows[at[np.linspace(0, len(at) - 1, count).astype(int)]] for at in each])


def novelty(memory: Memory, given: States, seen: Flags) -> Float[Array, " time"]:
    """The logarithm of the distance to the second nearest bank, in the columns that are seen.

    So a state is normal only if it occurred twice, and a fault in the training data is not.
    """
    weight = seen / jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
    weighed = (given * weight[:, None]).reshape(len(given), -1)

    def nearer(two: tuple[Array, Array], bank: Array) -> tuple[tuple, None]:
        far = weight @ (bank**2).sum(axis=1).T - 2 * weighed @ bank.reshape(len(bank), -1).T
        far = far.min(axis=1)
        return (jnp.minimum(two[0], far), jnp.clip(far, *two)), None

    endless = jnp.full_like(weight[:, 0], np.inf)
    second = jax.lax.scan(nearer, (endless, endless), memory)[0][1]
    return jnp.log((second + (given**2 * weight[:, None]).sum(axis=(1, 2))).clip(0) + 1e-3) / 2
