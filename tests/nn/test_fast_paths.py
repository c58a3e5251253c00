"""Each fast path against the plain formulation, in outputs and gradients."""

import itertools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import assert_trees_close
from tst_jax.core import objectives
from tst_jax.core.network import interpolate
from tst_jax.nn import attention
from tst_jax.nn.layers import BatchNorm, Dropout, Layer, batch_norm, drop, patches, split_seeds
from tst_jax.series.examples import Batch


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def value_and_grads(function, *args):
    def run(*args):
        out, backward = jax.vjp(function, *args)
        return out, backward(normal(*out.shape, seed=9))

    return jax.jit(run)(*args)


def plain_attention(q, k, v, valid, seeds, rate, window):
    steps = np.arange(q.shape[1])
    allowed = valid[:, None, None] & (abs(steps - steps[:, None]) <= (window or len(steps)))
    weights = jax.nn.softmax(
        jnp.einsum("bqhw,bkhw->bhqk", q, k) / q.shape[-1] ** 0.5, where=allowed
    )
    return jnp.einsum("bhqk,bkhw->bqhw", drop(weights, seeds, rate), v)


@pytest.mark.parametrize(
    ("tile", "backend", "rate", "window"),
    [
        (2**16, "cpu", 0.3, 0),  # one tile
        (1500, "cpu", 0.3, 0),  # tiles of groups
        (100, "cpu", 0.3, 0),  # tiles of queries, the last one padded
        (100, "cpu", None, 0),  # inference
        (100, "gpu", 0.0, 0),
        (100, "gpu", 0.3, 0),
        (100, "cpu", 0.0, 4),  # local
        (100, "cpu", 0.0, 21),  # local, with only the corners cut off
    ],
)
def test_attention(monkeypatch, tile, backend, rate, window):
    for name, value in (("CPU_TILE", tile), ("ACCELERATOR_TILE", tile), ("MIN_QUERIES", 4)):
        monkeypatch.setattr(attention, name, value)
    q, k, v = normal(3, 3, 23, 2, 4)
    valid = np.arange(23) < np.array([[23], [9], [1]])
    head_seeds = jnp.arange(6, dtype=jnp.uint32).reshape(3, 2)
    seeds = None if rate is None else split_seeds(head_seeds, 23, "")
    real = valid[..., None, None]
    fast = value_and_grads(
        lambda *x: real * attention.attention(*x, valid, seeds, rate or 0, window, backend), q, k, v
    )
    plain = value_and_grads(
        lambda *x: real * plain_attention(*x, valid, seeds, rate, window), q, k, v
    )
    assert_trees_close(fast, plain, 2e-5)


def test_local_attention_is_full_attention_when_the_series_fits_its_window():
    q, k, v = normal(3, 2, 40, 2, 4)
    valid = np.arange(40) < np.array([[9], [5]])
    local, full = (
        jax.jit(attention.attention, static_argnames="window")(q, k, v, valid, window=w)
        for w in (8, 0)
    )
    np.testing.assert_allclose(local[valid], full[valid], atol=1e-5)


def test_attention_memory_is_linear_in_length():
    def scratch_bytes(length):
        x = jax.ShapeDtypeStruct((1, length, 2, 8), jnp.float32)
        seeds = jnp.zeros((1, 2, length), jnp.uint32)
        grad = jax.grad(
            lambda *x: attention.attention(*x, jnp.ones((1, length), bool), seeds, 0.1).sum(),
            (0, 1, 2),
        )
        return jax.jit(grad).lower(x, x, x).compile().memory_analysis().temp_size_in_bytes

    assert scratch_bytes(8192) < 4.5 * scratch_bytes(2048)


def test_batch_norm():
    valid = np.arange(30)[:, None] < 21

    def plain(x, scale, bias):
        return (x - x[:21].mean(0)) / jnp.sqrt(x[:21].var(0) + 1e-5) * scale + bias

    args = 2 * normal(30, 5) + 1, normal(5, seed=1), normal(5, seed=2)
    fast = value_and_grads(lambda x, *affine: batch_norm(x, valid * 1.0, *affine, None)[0], *args)
    assert_trees_close(fast, value_and_grads(plain, *args), 2e-5)


def test_running_statistics_follow_pytorch_and_skip_padding():
    inputs = jnp.array([[1.0], [3.0], [99.0]]), jnp.array([[True, True, False]])
    variables = BatchNorm().init(jax.random.key(0), *inputs, False)
    _, updated = BatchNorm().apply(variables, *inputs, True, mutable="batch_stats")
    assert updated["batch_stats"]["mean"] == pytest.approx(0.1 * 2)
    assert updated["batch_stats"]["variance"] == pytest.approx(0.9 + 0.1 * 2)  # unbiased


@pytest.mark.parametrize(
    ("kernel", "stride", "dilation", "before"),
    [(3, 1, 1, 1), (4, 2, 1, 1), (3, 3, 2, 1), (1, 2, 1, 0)],
)
def test_patches_make_a_convolution(kernel, stride, dilation, before):
    x, weights = normal(2, 11, 3), normal(kernel, 3, 5, seed=1)
    plain = jax.lax.conv_general_dilated(
        x, weights, (stride,), [(before, 9)], None, (dilation,), ("NWC", "WIO", "NWC")
    )
    fast = (patches(x, kernel, stride, dilation) @ weights.reshape(-1, 5)).reshape(2, -1, 5)
    np.testing.assert_allclose(fast, plain[:, : -(-11 // stride)], atol=1e-5)


def test_gelu_is_exact():
    x = jnp.linspace(-6, 6, 101)
    np.testing.assert_allclose(Layer().activate(x), jax.nn.gelu(x, approximate=False), atol=1e-6)


def test_interpolation():
    x = np.array([[np.nan, 1, np.nan, np.nan, 7, np.nan], [np.nan] * 6]).T[None]
    np.testing.assert_allclose(
        jax.jit(interpolate)(x, ~np.isnan(x))[0].T, [[1, 1, 3, 5, 7, 7], [0] * 6]
    )


class TwoLayers(nn.Module):
    @nn.compact
    def __call__(self, seeds):
        return [Dropout(0.1)(jnp.ones((len(seeds), 50, 64)), seeds) for _ in range(2)]


def test_dropout_has_its_rate_and_is_independent_every_way():
    @jax.jit
    def outputs(step):
        key = jax.random.fold_in(jax.random.key(0), step)
        keys = objectives.sample_keys(key, Batch(None, None, None, None, jnp.arange(100)))
        return TwoLayers().apply({}, jax.random.key_data(keys)[:, 0])

    kept = np.array([outputs(step) for step in range(2)])  # step, layer, sample, token, feature
    np.testing.assert_allclose(np.unique(kept), [0, 1 / 0.9])
    dropped = kept == 0
    assert dropped.mean() == pytest.approx(0.1, abs=0.001)
    for axis in range(5):
        along = np.moveaxis(dropped, axis, 0)
        assert (along[1:] & along[:-1]).mean() == pytest.approx(0.01, abs=0.0005), axis
    pairs = np.corrcoef(dropped.reshape(-1, 64).T)
    assert max(abs(pairs[i, j]) for i, j in itertools.combinations(range(64), 2)) < 0.04


def test_the_fused_attention_takes_padding_anywhere():
    q, k, v = normal(3, 4, 7, 2, 8)
    valid = np.random.default_rng(0).random((4, 7)) < 0.6
    fused = attention._by_cudnn(q, k, v, valid, implementation="xla")
    np.testing.assert_allclose(fused, attention.attention(q, k, v, valid), atol=1e-5)
