"""Hints for a gap, by attention to the like steps of its window at which the channel was read.

They come from the readings at hand and not from weights, so they hold on data that has drifted.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tst_jax.core.gaps import Cells, interpolate
from tst_jax.jobs.impute.autoregression import Fill

PLACE = 16  # the dimensions in which like steps lie close
MOST_STEPS = 512  # that attend to each other; a longer window is cut into blocks
FAINT = 1e-3  # support below this counts for little

Places = Float[Array, "batch time width"]


def hints(
    places: Places, nearness: Float[Array, " 2"], given: Fill, season: int
) -> tuple[list[Cells], Cells]:
    """Ways in which the truth may differ from the linear fill, and the support for them.

    `nearness` says how much the season's phase and the time between two steps count.
    """
    batch, time, _ = places.shape
    turns = np.arange(time) / season * 2 * np.pi
    phase, when = np.stack([np.cos(turns), np.sin(turns)], 1), np.arange(time)[:, None] / 128
    clock = jnp.hstack([nearness[0] * phase, nearness[1] * when])
    places = jnp.concatenate([places, jnp.broadcast_to(clock, (batch, time, 3))], axis=-1)

    own = given.unexplained, given.standard
    terms = jnp.concatenate([given.seen, *(x * given.seen for x in own)], axis=-1)
    support, *totals = jnp.split(over_others(places, terms), 3, axis=-1)
    level = (given.line * given.seen).sum(1, keepdims=True) + given.line[:, :1]
    level /= given.seen.sum(1, keepdims=True) + 1
    found = [given.line - given.values, level - given.values]
    for total, x in zip(totals, own, strict=True):
        shift = (total - x * support) / (support + FAINT) * given.scale
        found += [shift, shift - interpolate(shift, given.seen)]  # the second meets the gap's edges
    return found, support + FAINT


def over_others(places: Places, terms: Cells) -> Cells:
    """For each step, the sum of the others' terms, weighted by exp(-distance² / 2)."""
    batch, time, _ = places.shape
    blocks = -(-time // MOST_STEPS)

    def cut(x: Array) -> Array:
        x = jnp.pad(x, ((0, 0), (0, -time % blocks), (0, 0)))
        return x.reshape(batch * blocks, -(-time // blocks), x.shape[2])

    places, terms = cut(places).astype(jnp.float32), cut(terms)
    places -= places[:, :1]  # small numbers, since their squares cancel
    halves = -(places**2).sum(axis=-1, keepdims=True) / 2
    queries = jnp.concatenate([places, halves, jnp.ones_like(halves)], axis=-1)
    keys = jnp.concatenate([places, jnp.ones_like(halves), halves], axis=-1)
    closeness = jnp.einsum("bqw,bkw->bqk", queries, keys, precision="highest")
    weights = jnp.exp(jnp.minimum(closeness, 0)) * ~jnp.eye(places.shape[1], dtype=bool)
    return (weights @ terms).reshape(batch, -1, terms.shape[2])[:, :time]
