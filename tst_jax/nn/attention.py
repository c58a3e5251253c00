"""Multi-head attention, computed a tile of scores at a time so that memory is linear in length.

Each (sample, head) pair is a *group*. A tile is some groups and some of their queries, against all
of their keys.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from tst_jax.nn.layers import Valid, drop, in_blocks, pad_time

# Scores per tile: a CPU wants them in its second-level cache, an accelerator wants few launches.
CPU_TILE = 2**16
ACCELERATOR_TILE = 2**27
MIN_QUERIES = 128  # fewer, and re-reading the keys costs more than the cache saves
EXCLUDED = -1e9
BATCH_AXIS = "batch"  # of the mesh over which `make_train_step` shards a batch

Heads = Float[Array, "batch time heads width"]
Queries = Float[Array, "groups queries width"]
Keys = Float[Array, "groups keys width"]
Scores = Float[Array, "groups queries keys"]


class Groups(NamedTuple):
    """What some groups attend with."""

    q: Queries
    k: Keys
    v: Keys
    bias: Float[Array, "groups keys"]  # 0, or EXCLUDED on padding
    seeds: UInt32[Array, "groups queries"] | None  # for dropout; None outside training


Attend = Callable[[Groups], Queries]


def attention(
    q: Heads,
    k: Heads,
    v: Heads,
    valid: Valid,
    seeds: UInt32[Array, "batch heads time"] | None = None,
    rate: float = 0.0,
    window: int = 0,
    backend: str | None = None,
) -> Heads:
    """Computes dropout(softmax(q kᵀ / √width)) v.

    Args:
        q: The queries. In full attention, they may be fewer than the keys.
        k: The keys.
        v: The values.
        valid: False for the keys that are padding.
        seeds: For the dropout of each query's weights. None outside training.
        rate: Of that dropout.
        window: A query sees the keys at most this far away, or with 0 all of them.
        backend: The platform to size the tiles for, if not JAX's default one.

    Returns:
        Each query's mixture of the values.
    """
    batch, time, heads, width = q.shape
    window = window if window < time - 1 else 0
    if seeds is None and not window and not backend and _suits_cudnn(q):
        return _by_cudnn(q, k, v, valid)
    q = q * width**-0.5
    q, k, v = (jax.lax.collapse(x.swapaxes(1, 2), 0, 2) for x in (q, k, v))
    bias = jnp.repeat(_bias(valid), heads, axis=0)
    groups = Groups(q, k, v, bias, None if seeds is None else seeds.reshape(bias.shape))

    # Without the hand-written backward pass, inference stays open to forward-mode autodiff.
    tile = partial(_tile if seeds is None else _training_tile, rate, window)
    attend = partial(_in_tiles, tile, tile_size(backend))
    if window:
        attend = partial(_in_bands, attend, window)
    mesh = jax.sharding.get_abstract_mesh()
    if BATCH_AXIS in mesh.auto_axes and batch % mesh.shape[BATCH_AXIS] == 0:
        # XLA cannot share a loop among devices, so each is told to loop over its own samples.
        by_sample = jax.P(BATCH_AXIS)
        attend = jax.shard_map(attend, in_specs=by_sample, out_specs=by_sample, check_vma=False)
    return attend(groups).reshape(batch, heads, time, width).swapaxes(1, 2)


def _suits_cudnn(q: Heads) -> bool:
    """Its fused attention needs half precision, an Ampere GPU or later, and these widths."""
    if q.dtype != jnp.bfloat16 or q.shape[3] % 8 or q.shape[3] > 128:
        return False
    device = jax.local_devices()[0]
    return "cuda" in device.client.platform_version and float(device.compute_capability) >= 8


def _by_cudnn(q: Heads, k: Heads, v: Heads, valid: Valid, implementation: Any = "cudnn") -> Heads:
    """It takes only a count of the valid keys, so those are moved to the front."""
    order = jnp.argsort(~valid, axis=1)[..., None, None]
    k, v = (jnp.take_along_axis(x, order, axis=1) for x in (k, v))
    lengths = jnp.maximum(valid.sum(axis=1, dtype=jnp.int32), 1)
    return jax.nn.dot_product_attention(
        q, k, v, key_value_seq_lengths=lengths, implementation=implementation
    )


def tile_size(backend: str | None) -> int:
    """Returns how many scores are computed together."""
    return CPU_TILE if (backend or jax.default_backend()) == "cpu" else ACCELERATOR_TILE


def _bias(allowed: Array) -> Array:
    """Returns what to add to the scores, so that only the allowed ones get any weight."""
    return jnp.where(allowed, 0, EXCLUDED).astype(jnp.float32)


def _unblocked(blocks: Array, q: Queries) -> Queries:
    """Undoes `in_blocks`, for the outputs of these queries."""
    groups, queries, width = q.shape
    return blocks.reshape(groups, -1, width)[:, :queries]


def _in_tiles(tile: Attend, size: int, groups: Groups) -> Queries:
    """Applies `tile` to about `size` scores at a time."""
    count, queries, _ = groups.q.shape
    keys = groups.k.shape[1]
    # A band's mask is laid out for all of its queries, so only full attention is cut by query.
    blocks = queries // max(MIN_QUERIES, size // keys) if queries == keys else 1
    if blocks > 1:
        tile = partial(_by_queries, tile, -(-queries // blocks))

    most = max(1, size // (queries * keys))
    if jax.export.is_symbolic_dim(count) or count <= most:
        return tile(groups)
    together = next(n for n in range(most, 0, -1) if count % n == 0)
    chunks = jax.tree.map(lambda x: x.reshape(-1, together, *x.shape[1:]), groups)
    return jax.lax.map(tile, chunks).reshape(groups.q.shape)


def _by_queries(tile: Attend, size: int, groups: Groups) -> Queries:
    """Applies `tile` to `size` queries of each group at a time."""
    blocks = jax.tree.map(lambda x: in_blocks(x, size).swapaxes(0, 1), (groups.q, groups.seeds))
    out = jax.lax.map(lambda block: tile(groups._replace(q=block[0], seeds=block[1])), blocks)
    return _unblocked(out.swapaxes(0, 1), groups.q)


def _in_bands(attend: Attend, window: int, groups: Groups) -> Queries:
    """Attends locally: each block of `window` queries is a group with three blocks of keys."""

    def with_neighbours(x: Array) -> Array:
        x = pad_time(in_blocks(x, window), 1, 1)
        return jnp.concatenate([x[:, :-2], x[:, 1:-1], x[:, 2:]], axis=2)

    q, seeds = jax.tree.map(partial(in_blocks, size=window), (groups.q, groups.seeds))
    k, v, real = map(with_neighbours, (groups.k, groups.v, groups.bias == 0))
    bands = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), Groups(q, k, v, _bias(real), seeds))
    return _unblocked(attend(bands), groups.q)


def _dots(a: Queries, b: Keys) -> Scores:
    return jnp.einsum("gqw,gkw->gqk", a, b, preferred_element_type=jnp.float32)


def _scores(window: int, groups: Groups) -> Scores:
    scores = _dots(groups.q, groups.k) + groups.bias[:, None]
    if window:
        distance = np.arange(3 * window) - window - np.arange(window)[:, None]
        scores += np.where(abs(distance) <= window, 0, EXCLUDED).astype(np.float32)
    return scores


def _forward(rate: float, window: int, groups: Groups) -> tuple[Queries, tuple]:
    """Returns a tile's output, and what its backward pass needs."""
    v = groups.v
    scores = _scores(window, groups)
    peak = jax.lax.stop_gradient(scores.max(-1, keepdims=True))
    weights = jnp.exp(scores - peak)
    total = weights.sum(-1, keepdims=True)
    # Dividing the output instead of the weights saves a pass over the tile.
    out = (drop(weights, groups.seeds, rate).astype(v.dtype) @ v / total).astype(v.dtype)
    return out, (groups, out, peak + jnp.log(total))


def _backward(rate: float, window: int, saved: tuple, d_out: Queries) -> tuple[Groups]:
    """Returns the gradients. It recomputes the weights, which would take quadratic memory."""
    groups, out, log_total = saved
    q, k, v, _, seeds = groups
    weights = jnp.exp(_scores(window, groups) - log_total)
    d_weights = drop(_dots(d_out, v), seeds, rate)
    centre = (out * d_out).sum(-1, keepdims=True, dtype=jnp.float32)
    d_scores = (weights * (d_weights - centre)).astype(q.dtype)
    kept = drop(weights, seeds, rate).astype(v.dtype)
    d_keys = _transposed_product(d_scores, q)
    d_values = _transposed_product(kept, d_out)
    return (Groups(d_scores @ k, d_keys, d_values, None, None),)  # type: ignore[arg-type]


def _transposed_product(scores: Scores, x: Queries) -> Keys:
    """Returns scoresᵀ x as (xᵀ scores)ᵀ. XLA's fast CPU kernels cannot transpose on the left."""
    keep_apart = jax.lax.optimization_barrier
    return keep_apart(keep_apart(x.mT) @ scores).mT


def _tile(rate: float, window: int, groups: Groups) -> Queries:
    return _forward(rate, window, groups)[0]


_training_tile = jax.custom_vjp(_tile, nondiff_argnums=(0, 1))
_training_tile.defvjp(_forward, _backward)
