"""Series with gaps, in JAX: their nearest readings, straight lines between those, and moments."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Cells = Float[Array, "batch time channels"]
Seen = Bool[Array, "batch time channels"]
Valid = Bool[Array, "batch time"]  # false on padding
PerChannel = Float[Array, "batch 1 channels"]
Places = Int[Array, "batch time channels"]


def nearest_seen(seen: Seen) -> tuple[Places, Places]:
    """Returns the steps of each cell's nearest readings, before it and after it.

    They are -1 and the length where there is none. Unlike `series.gaps.neighbours`, this runs in
    parallel over the steps, which a train step needs.
    """
    time = seen.shape[1]
    steps = jnp.arange(time)[:, None]
    before = jax.lax.cummax(jnp.where(seen, steps, -1), axis=1)
    return before, jax.lax.cummin(jnp.where(seen, steps, time), axis=1, reverse=True)


def interpolate(x: Cells, seen: Seen) -> Cells:
    """Returns straight lines between the `seen` cells of `x`.

    They are level beyond the outermost, and 0 where a channel has none.
    """
    time = x.shape[1]
    steps = jnp.arange(time)[:, None]
    before, after = nearest_seen(seen)
    left = jnp.where(before < 0, after, before)
    right = jnp.where(after == time, before, after)
    x = jnp.where(seen, x, 0)
    start, end = (jnp.take_along_axis(x, edge, axis=1, mode="clip") for edge in (left, right))
    return start + (end - start) * (steps - left) / jnp.maximum(right - left, 1)


def instance_statistics(x: Cells, seen: Seen, kind: str) -> tuple[PerChannel, PerChannel]:
    """Returns the centre and spread of each sample's channels.

    Args:
        x: The samples.
        seen: The cells that count.
        kind: "standard" measures both, "centre" only the mean, and "none" neither.

    Returns:
        The mean, or 0; and the standard deviation, or 1.
    """
    centre = jnp.zeros_like(x[:, :1])
    spread = jnp.ones_like(centre)
    count = jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
    if kind != "none":
        centre = jnp.where(seen, x, 0).sum(axis=1, keepdims=True) / count
    if kind == "standard":
        squares = jnp.where(seen, x - centre, 0) ** 2
        spread = jnp.sqrt(squares.sum(axis=1, keepdims=True) / count + 1e-5)
    return centre, spread


def last_real(x: Cells, valid: Valid) -> Float[Array, "batch channels"]:
    """Returns each sample's last step before its padding."""
    return x[jnp.arange(x.shape[0]), valid.sum(axis=1) - 1]
