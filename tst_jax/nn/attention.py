"""Multi-head attention, computed a tile of scores at a time so that memory is linear in length.

Each (sample, head) pair is a *group*. A tile is some groups and some of their queries, against all
of their keys.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from tst_jax.nn.layers import drop

# Scores per tile: a CPU wants them in its second-level cache, an accelerator wants few launches.
CPU_TILE = 2**16
ACCELERATOR_TILE = 2**27
MIN_QUERIES = 128  # fewer, and re-reading the keys costs more than the cache saves
EXCLUDED = -1e9
BATCH_AXIS = "batch"  # of the mesh over which `make_train_step` shards a batch

Heads = Float[Array, "batch time heads width"]
Queries = Float[Array, "groups queries width"]
Keys = Float[Array, "groups keys width"]
Bias = Float[Array, "groups keys"]
RowSeeds = UInt32[Array, "groups queries"] | None
Scores = Float[Array, "groups queries keys"]
Attend = Callable[[Queries, Keys, Keys, Bias, RowSeeds], Queries]


def attention(
    q: Heads,
    k: Heads,
    v: Heads,
    valid: Bool[Array, "batch time"],
    seeds: UInt32[Array, "batch heads time"] | None = None,
    rate: float = 0.0,
    window: int = 0,
    backend: str | None = None,
) -> Heads:
    """Returns dropout(softmax(q kᵀ / √width)) v.

    Args:
        q: The queries.
        k: The keys.
        v: The values.
        valid: False for the keys that are padding.
        seeds: For the dropout of each query's weights. None outside training.
        rate: Of that dropout.
        window: A query sees the keys at most this far away, or with 0 all of them.
        backend: The platform to size the tiles for, if not JAX's default one.
    """
    batch, time, heads, width = q.shape
    window = window if window < time - 1 else 0
    q = q * width**-0.5
    q, k, v = (x.swapaxes(1, 2).reshape(batch * heads, time, width) for x in (q, k, v))
    bias = jnp.repeat(jnp.where(valid, 0, EXCLUDED).astype(jnp.float32), heads, axis=0)
    row_seeds = None if seeds is None else seeds.reshape(batch * heads, time)

    # Without the hand-written backward pass, inference stays open to forward-mode autodiff.
    tile = functools.partial(_tile if seeds is None else _training_tile, rate, window)
    attend = functools.partial(_in_tiles, tile, tile_size(backend))
    if window:
        attend = functools.partial(_in_bands, attend, window)
    mesh = jax.sharding.get_abstract_mesh()
    if BATCH_AXIS in mesh.auto_axes and batch % mesh.shape[BATCH_AXIS] == 0:
        # XLA cannot share a loop among devices, so each is told to loop over its own samples.
        by_sample = jax.sharding.PartitionSpec(BATCH_AXIS)
        attend = jax.shard_map(attend, in_specs=by_sample, out_specs=by_sample, check_vma=False)
    return attend(q, k, v, bias, row_seeds).reshape(batch, heads, time, width).swapaxes(1, 2)


def tile_size(backend: str | None) -> int:
    """Returns how many scores are computed together."""
    return CPU_TILE if (backend or jax.default_backend()) == "cpu" else ACCELERATOR_TILE


def _blocks(x: Array, size: int) -> Array:
    """Reshapes (groups, time, ...) to (groups, blocks, size, ...), padded with zeros."""
    padded = jnp.pad(x, [(0, 0), (0, -x.shape[1] % size)] + [(0, 0)] * (x.ndim - 2))
    return padded.reshape(x.shape[0], padded.shape[1] // size, size, *x.shape[2:])


def _in_tiles(
    tile: Attend, size: int, q: Queries, k: Keys, v: Keys, bias: Bias, seeds: RowSeeds
) -> Queries:
    """Applies `tile` to about `size` scores at a time."""
    groups, queries, keys = q.shape[0], q.shape[1], k.shape[1]
    # A band's mask is laid out for all of its queries, so only full attention is cut by query.
    blocks = max(1, queries // max(MIN_QUERIES, size // keys)) if queries == keys else 1

    def over_queries(q: Queries, k: Keys, v: Keys, bias: Bias, seeds: RowSeeds) -> Queries:
        if blocks == 1:
            return tile(q, k, v, bias, seeds)
        rows = jax.tree.map(lambda x: _blocks(x, -(-queries // blocks)).swapaxes(0, 1), (q, seeds))
        out = jax.lax.map(lambda row: tile(row[0], k, v, bias, row[1]), rows)
        return out.swapaxes(0, 1).reshape(q.shape[0], -1, q.shape[2])[:, :queries]

    fit = max(1, size // (queries * keys))
    if jax.export.is_symbolic_dim(groups) or groups <= fit:
        return over_queries(q, k, v, bias, seeds)
    together = next(n for n in range(fit, 0, -1) if groups % n == 0)
    chunks = jax.tree.map(lambda x: x.reshape(-1, together, *x.shape[1:]), (q, k, v, bias, seeds))
    return jax.lax.map(lambda chunk: over_queries(*chunk), chunks).reshape(q.shape)


def _in_bands(
    attend: Attend, window: int, q: Queries, k: Keys, v: Keys, bias: Bias, seeds: RowSeeds
) -> Queries:
    """Attends locally: each block of `window` queries is a group with three blocks of keys."""

    def with_neighbours(x: Array) -> Array:
        x = _blocks(x, window)
        x = jnp.pad(x, [(0, 0), (1, 1)] + [(0, 0)] * (x.ndim - 2))
        return jnp.concatenate([x[:, :-2], x[:, 1:-1], x[:, 2:]], axis=2)

    banded = (
        _blocks(q, window),
        with_neighbours(k),
        with_neighbours(v),
        jnp.where(with_neighbours(bias == 0), 0, EXCLUDED).astype(jnp.float32),
        None if seeds is None else _blocks(seeds, window),
    )
    out = attend(*jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), banded))
    return out.reshape(q.shape[0], -1, q.shape[2])[:, : q.shape[1]]


def _dots(a: Queries, b: Keys) -> Scores:
    return jnp.einsum("gqw,gkw->gqk", a, b, preferred_element_type=jnp.float32)


def _scores(window: int, q: Queries, k: Keys, bias: Bias) -> Scores:
    scores = _dots(q, k) + bias[:, None]
    if window:
        distance = np.arange(3 * window) - window - np.arange(window)[:, None]
        scores += np.where(abs(distance) <= window, 0, EXCLUDED).astype(np.float32)
    return scores


def _forward(
    rate: float, window: int, q: Queries, k: Keys, v: Keys, bias: Bias, seeds: RowSeeds
) -> tuple[Queries, tuple]:
    scores = _scores(window, q, k, bias)
    peak = jax.lax.stop_gradient(scores.max(-1, keepdims=True))
    weights = jnp.exp(scores - peak)
    total = weights.sum(-1, keepdims=True)
    # Dividing the output instead of the weights saves a pass over the tile.
    out = (drop(weights, seeds, rate).astype(v.dtype) @ v / total).astype(v.dtype)
    return out, (q, k, v, bias, seeds, out, peak + jnp.log(total))


def _backward(rate: float, window: int, saved: tuple, d_out: Queries) -> tuple:
    """Returns the gradients. It recomputes the weights, which would take quadratic memory."""
    q, k, v, bias, seeds, out, log_total = saved
    weights = jnp.exp(_scores(window, q, k, bias) - log_total)
    d_weights = drop(_dots(d_out, v), seeds, rate)
    centre = (out * d_out).sum(-1, keepdims=True, dtype=jnp.float32)
    d_scores = (weights * (d_weights - centre)).astype(q.dtype)
    kept = drop(weights, seeds, rate).astype(v.dtype)
    d_keys, d_values = _transposed_product(d_scores, q), _transposed_product(kept, d_out)
    return d_scores @ k, d_keys, d_values, None, None


def _transposed_product(scores: Scores, x: Queries) -> Keys:
    """Returns scoresᵀ x as (xᵀ scores)ᵀ. XLA's fast CPU kernels cannot transpose on the left."""
    keep_apart = jax.lax.optimization_barrier
    return keep_apart(keep_apart(x.swapaxes(1, 2)) @ scores).swapaxes(1, 2)


def _tile(
    rate: float, window: int, q: Queries, k: Keys, v: Keys, bias: Bias, seeds: RowSeeds
) -> Queries:
    return _forward(rate, window, q, k, v, bias, seeds)[0]


_training_tile = jax.custom_vjp(_tile, nondiff_argnums=(0, 1))
_training_tile.defvjp(_forward, _backward)
