"""The public modules behave as any Flax module does. Only public names are used."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import assert_trees_close
from tst_jax.nn import (
    Block,
    Positions,
    PredictionHead,
    Projection,
    ReconstructionHead,
    TimeSeriesTransformer,
)

KEY = jax.random.key(0)
X = np.random.default_rng(0).normal(size=(3, 10, 8)).astype(np.float32)
VALID = np.arange(10) < np.array([[10], [7], [4]])
SMALL = TimeSeriesTransformer(8, 2, 1, 16, 10)
MODULES = {  # each with the shape that it gives a sample
    "encoder": (TimeSeriesTransformer(d_model=64), (10, 64)),
    "projection": (Projection(16), (10, 16)),
    "convolution": (Projection(16, kernel_size=3, stride=4), (3, 16)),
    "learned positions": (Positions(12), (10, 8)),
    "sinusoids": (Positions(12, "sinusoidal"), (10, 8)),
    "block": (Block(), (10, 8)),
    "reconstruction": (ReconstructionHead(2), (10, 2)),
    "prediction": (PredictionHead(5), (5,)),
    "pooled prediction": (PredictionHead(5, "pool"), (5,)),
}
READ_VALID = SMALL, Block(), PredictionHead(5, max_length=10), PredictionHead(5, "last")


def class_name(module):
    return type(module).__name__


def in_training(module, variables, key, *inputs):
    return module.apply(
        variables, *inputs, train=True, rngs={"dropout": key}, mutable=["batch_stats"]
    )


@pytest.mark.parametrize("name", MODULES)
def test_init_apply_vmap_and_grad(name):
    module, shape = MODULES[name]
    variables = jax.jit(module.init)(KEY, X)
    assert set(variables) <= {"params", "batch_stats"}
    y = jax.jit(module.apply)(variables, X)
    assert (y.shape, y.dtype) == ((3, *shape), np.float32)
    singly = jax.jit(jax.vmap(module.apply, (None, 0)))(variables, X[:, None])
    np.testing.assert_allclose(singly[:, 0], y, atol=1e-4)
    grads = jax.jit(jax.grad(lambda *x: jnp.sin(module.apply(*x)).sum(), (0, 1)))(variables, X)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(grads))
    assert grads[1].any()


def test_it_runs_without_jit_on_numpys_own_types():
    module = SMALL.clone(num_blocks=0)
    x = X.astype(float)
    variables = module.init(KEY, x, VALID.astype(int), train=True)
    expected = jax.jit(module.apply)(variables, X, VALID)
    np.testing.assert_allclose(module.apply(variables, x, VALID.astype(int)), expected, atol=1e-5)


@pytest.mark.parametrize(
    "module", [SMALL, Block(), ReconstructionHead(2), PredictionHead(5)], ids=class_name
)
def test_dropout_follows_its_key_and_training_records_statistics(module):
    variables = jax.jit(module.init)(KEY, X)
    run = jax.jit(partial(in_training, module, variables))
    y, updated = run(KEY, X)
    np.testing.assert_array_equal(run(KEY, X)[0], y)
    assert not np.allclose(run(jax.random.key(1), X)[0], y)
    before = variables.get("batch_stats", {})
    changed = jax.tree.map(np.not_equal, before, updated.get("batch_stats", {}))
    assert all(leaf.all() for leaf in jax.tree.leaves(changed))
    with pytest.raises(Exception, match='needs PRNG for "dropout"'):
        jax.eval_shape(partial(module.apply, train=True, mutable=True), variables, X)


def test_training_needs_no_key_without_dropout_and_nothing_mutable_without_batch_norm():
    module = SMALL.clone(dropout=0, norm="layer")
    variables = jax.jit(module.init)(KEY, X)
    assert list(variables) == ["params"]
    y = jax.jit(partial(module.apply, train=True))(variables, X)
    np.testing.assert_allclose(y, jax.jit(module.apply)(variables, X), atol=1e-5)


@pytest.mark.parametrize("module", READ_VALID, ids=class_name)
def test_valid_is_optional_and_padding_changes_nothing(module):
    apply = jax.jit(partial(module.apply, jax.jit(module.init)(KEY, X, VALID)))
    np.testing.assert_allclose(apply(X, np.ones_like(VALID)), apply(X), atol=1e-6)
    padded = apply(np.where(VALID[..., None], X, 99), VALID)[1:2]
    real = padded[:, :7] if padded.ndim == 3 else padded
    np.testing.assert_allclose(real, apply(X[1:2, :7]), atol=1e-4)


def test_an_ensemble_trains_under_vmap_with_nan_for_padding():
    x = np.where(VALID[..., None], X, np.nan)

    def gradients(key):
        variables = SMALL.init(key, x, VALID)

        def loss(params):
            z, updated = in_training(SMALL, variables | {"params": params}, key, x, VALID)
            return jnp.sin(z).mean(where=VALID[..., None]), updated

        return jax.grad(loss, has_aux=True)(variables["params"])

    keys = jax.random.split(KEY)
    second = jax.tree.map(lambda leaf: leaf[1], jax.jit(jax.vmap(gradients))(keys))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(second))
    assert_trees_close(second, jax.jit(gradients)(keys[1]), 1e-5)


def test_inference_has_forward_mode_derivatives():
    function = partial(SMALL.apply, jax.jit(SMALL.init)(KEY, X))
    forwards = jax.jit(lambda x: jax.jvp(function, (x,), (x,))[1][..., 0].sum())(X)
    backwards = jax.jit(jax.grad(lambda x: function(x)[..., 0].sum()))(X)
    np.testing.assert_allclose(forwards, (backwards * X).sum(), atol=1e-3)


@pytest.mark.parametrize(
    ("module", "inputs", "message"),
    [
        (SMALL, [X[0]], r"should be \(batch, time, channels\)"),
        (SMALL, [X, VALID[0]], r"valid has shape \(10,\)"),
        (SMALL.clone(max_length=9), [X], "10 tokens, and max_length allows 9"),
        (SMALL.clone(num_heads=3), [X], "must divide d_model=8"),
        (SMALL.clone(stride=2), [X], "needs another stem"),
        (SMALL.clone(norm="group"), [X], "Choose from: batch, layer"),
        (PredictionHead(2), [X[:, ::2], VALID], r"valid\[:, ::stride\]"),
        (PredictionHead(2, max_length=9), [X], "10 tokens, and max_length allows 9"),
    ],
)
def test_a_mistake_is_named(module, inputs, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(module.init, KEY, *inputs)
