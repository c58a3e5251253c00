import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tst_jax.nn.heads import cosine_pool
from tst_jax.nn.inputs import prepare
from tst_jax.nn.spectrum import spectra

from tests.support import assert_trees_close
from tst_jax.nn import Architecture, build, methods

SMALL = Architecture(3, 12).replace(d_model=8, num_heads=2, num_blocks=1, d_ff=16)
VARIANTS = {
    "paper": {"head": "flat", "outputs": 2},
    "conv": {
        "input": "conv",
        "kernel": 3,
        "stride": 2,
        "dilation": 2,
        "fill": "interpolation",
        "instance_norm": "centre",
    },
    "conv_qk": {"input": "conv_qk", "kernel": 3, "norm": "layer", "positions": "sinusoidal"},
    "multiscale": {
        "input": "multiscale",
        "kernel": 3,
        "stride": 3,
        "dilation": 4,
        "head": "cosine",
        "outputs": 2,
    },
    "pyramid": {
        "input": "pyramid",
        "kernel": 3,
        "stride": 5,
        "dilation": 4,
        "head": "cosine",
        "outputs": 2,
    },
    "spectrum": {
        "input": "spectrum",
        "kernel": 4,
        "stride": 6,
        "dilation": 2,
        "head": "pool",
        "outputs": 2,
    },
    "last": {"input": "conv", "kernel": 2, "stride": 2, "head": "last", "outputs": 2},
    "shared and local": {
        "shared_channels": True,
        "attention_window": 2,
        "instance_norm": "standard",
    },
}
X = np.random.default_rng(0).normal(size=(4, 12, 3)).astype(np.float32)
VALID = np.arange(12) < np.array([[12], [7], [4], [0]])
HIDDEN = np.random.default_rng(1).random(X.shape) < 0.2
SEEDS = np.arange(4, dtype=np.uint32)


def random_variables(arch):
    """Not the initial ones, whose zero heads would hide faults."""
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(build(arch).init, jax.random.key(0), X, VALID, None)
    shapes.pop("intermediates", None)
    return jax.tree.map(
        lambda leaf: (
            rng.uniform(0.1, 0.5, leaf.shape).astype(np.float32)
            * rng.choice([-1, 1], leaf.shape) ** (leaf.ndim > 1)
        ),
        shapes,
    )


def training_results(arch):
    """Outputs on real steps, new statistics, and gradients."""
    variables = random_variables(arch)

    def loss(params, x, valid):
        size = len(x)
        y, stats = build(arch).apply(
            variables | {"params": params},
            x,
            valid,
            HIDDEN[:size],
            SEEDS[:size],
            mutable="batch_stats",
        )
        y = y.value * (valid[..., None] if y.value.ndim == 3 else valid[:, :1])
        return jnp.sin(y).sum(), (y[:3], stats)

    compiled = jax.jit(jax.grad(loss, has_aux=True))
    return lambda x, valid=VALID: compiled(variables["params"], x, valid)


@pytest.mark.parametrize("variant", VARIANTS)
def test_padding_and_hidden_cells_change_nothing_in_training(variant):
    results = training_results(SMALL.replace(**VARIANTS[variant]))
    clean = results(X)
    for junk in (1e6, np.nan, np.inf):
        assert_trees_close(results(np.where(VALID[..., None] & ~HIDDEN, X, junk)), clean)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(clean))


@pytest.mark.parametrize("variant", ["multiscale", "pyramid"])
def test_a_filler_sample_changes_nothing(variant):
    results = training_results(SMALL.replace(**VARIANTS[variant]))
    assert_trees_close(results(X), results(X[:3], VALID[:3]), 1e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_amount_of_padding_changes_nothing(variant):
    arch = SMALL.replace(**VARIANTS[variant])
    apply = jax.jit(lambda *inputs: build(arch).apply(random_variables(arch), *inputs, None).value)
    long, short = apply(X[1:2], VALID[1:2]), apply(X[1:2, :7], VALID[1:2, :7])
    np.testing.assert_allclose(long[:, :7] if long.ndim == 3 else long, short, atol=1e-4)


@pytest.mark.parametrize("variant", ["multiscale", "pyramid", "spectrum", "last"])
def test_an_ensemble_exports_for_any_batch_size(variant):
    arch = SMALL.replace(**VARIANTS[variant], backend="portable")
    variables = random_variables(arch)
    twice = jax.jit(functools.partial(methods.predict, arch, methods.ensemble([variables] * 2)))
    specs = jax.export.symbolic_args_specs((X, VALID), ("batch, ...", "batch, ..."))
    exported = jax.export.export(twice)(*specs)
    once = jax.jit(build(arch).apply)(variables, X, VALID, None).value
    np.testing.assert_allclose(exported.call(X, VALID), once, atol=1e-5)


def test_a_spectrum_shows_a_waves_frequency_whatever_its_phase_and_size():
    arch = SMALL.replace(input="spectrum", kernel=32, dilation=4, stride=128)
    angle = 2 * np.pi * np.arange(128) / 128
    x = np.stack([np.sin(5 * angle), 40 * np.cos(5 * angle + 1), np.sin(11 * angle)], axis=1)
    found = np.asarray(spectra(arch, x[None]))[0]
    assert found.argmax(axis=0).tolist() == [5, 5, 11]
    np.testing.assert_allclose(found[:, 0], found[:, 1], atol=0.01)


def test_the_pyramids_arithmetic_does_not_grow_with_length():
    def products(length):
        sizes = {"max_length": length, "stride": length // 16, "dilation": length // 64}
        arch, x = SMALL.replace(**VARIANTS["pyramid"] | sizes), np.ones((1, length, 3))
        program = jax.make_jaxpr(build(arch).init)(jax.random.key(0), x, x[..., 0] > 0, None)
        dots = (own for own in program.eqns if own.primitive.name == "dot_general")
        return [[operand.aval.shape for operand in dot.invars] for dot in dots]

    assert products(256) == products(16384) != []


def test_skipping_interpolation_changes_nothing_without_gaps():
    arch = SMALL.replace(instance_norm="centre")
    plain, quick = (
        prepare(arch.replace(gapless=gapless), None, X, VALID) for gapless in (False, True)
    )
    assert_trees_close(plain, quick, 1e-6)


def test_cosine_pooling_tells_early_from_late():
    z = np.array([[1.0, 0, 0], [0, 1, 0]])[..., None]  # two real tokens, then padding
    pooled = cosine_pool(z, np.array([[True, True, False]] * 2), 2)
    np.testing.assert_allclose(pooled, [[0.5, 8**-0.5], [0.5, -(8**-0.5)]], atol=1e-6)


def test_rematerialisation_changes_nothing():
    assert_trees_close(
        training_results(SMALL.replace(remat=True))(X),
        training_results(SMALL)(X),
        1e-5,
    )


def test_bfloat16_is_close_and_leaves_the_rest_in_float32():
    arch = SMALL.replace(**VARIANTS["paper"])
    grads, (y, stats) = training_results(arch.replace(dtype="bfloat16"))(X)
    assert {leaf.dtype for leaf in jax.tree.leaves((grads, y, stats))} == {np.dtype("float32")}
    exact = training_results(arch)(X)[1][0]
    assert 0 < abs(y - exact).max() < 0.05 * abs(exact).max()


def test_the_convolution_of_conv_qk_feeds_queries_and_keys_only():
    arch = SMALL.replace(**VARIANTS["conv_qk"])
    variables = random_variables(arch)
    grad = jax.jit(jax.grad(lambda v: build(arch).apply(v, X, VALID, None).value.sum()))
    assert abs(grad(variables)["params"]["encoder"]["convolution"]["kernel"]).max() > 0
    for part in ("query", "key"):
        variables["params"]["encoder"]["block_0"]["attention"][part]["kernel"] *= 0
    encoder = grad(variables)["params"]["encoder"]
    assert not encoder["convolution"]["kernel"].any()
    assert encoder["projection"]["kernel"].any()


@pytest.mark.parametrize("head", ["steps", "flat"])
def test_nothing_after_the_forecast_origin_reaches_the_model(head):
    arch = SMALL.replace(**VARIANTS["conv"] | {"instance_norm": "standard"}, horizon=4, head=head)
    future = np.broadcast_to(np.arange(12)[:, None] >= 8, X.shape)
    x = np.where(np.arange(12)[:, None] == 7, np.nan, X)  # a gap that tempts interpolation forwards
    forecast = jax.jit(
        lambda x: build(arch).apply(random_variables(arch), x, np.ones((4, 12), bool), future).value
    )
    np.testing.assert_array_equal(forecast(x), forecast(x + 50 * future))
    assert not np.allclose(forecast(x)[:, 8:], forecast(x + 50 * ~future)[:, 8:])
