"""The stems, attention and heads, inside the networks that the jobs build from them."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import assert_trees_close
from tst_jax import masks
from tst_jax.core.network import Restorer
from tst_jax.jobs.forecast.network import Extrapolator, StepsAhead
from tst_jax.jobs.label.members import Predictor
from tst_jax.nn import PredictionHead, TimeSeriesTransformer


def encoder_of(stem="linear", kernel_size=1, stride=1, dilation=1, max_length=12, **options):
    sizes = {"kernel_size": kernel_size, "stride": stride, "dilation": dilation}
    return TimeSeriesTransformer(8, 2, 1, 16, max_length, stem=stem, **sizes, **options)


def restorer(encoder, **fields):
    return Restorer(encoder=encoder, channels=3, length=12, **fields)


def predictor(encoder, pooling):
    return restorer(encoder).as_kind(Predictor, outputs=2, pooling=pooling)


VARIANTS = {
    "paper": predictor(encoder_of(), "flat"),
    "conv": restorer(encoder_of("conv", 3, 2, 2), marks_gaps=True, instance_norm="centre"),
    "conv_qk": restorer(encoder_of("conv_qk", 3, norm="layer", positions="sinusoidal")),
    "multiscale": predictor(encoder_of("multiscale", 3, 3, 4), "cosine"),
    "pyramid": predictor(encoder_of("pyramid", 3, 5, 4), "cosine"),
    "shapes": predictor(encoder_of("shapes", 3, 7, 4), "cosine"),
    "spectrum": predictor(encoder_of("spectrum", 4, 6, 2), "pool"),
    "last": predictor(encoder_of("conv", 2, 2), "last"),
    "shared and local": restorer(
        encoder_of(attention_window=2), shared_channels=True, instance_norm="standard"
    ),
}
X = np.random.default_rng(0).normal(size=(4, 12, 3)).astype(np.float32)
VALID = np.arange(12) < np.array([[12], [7], [4], [0]])
HIDDEN = np.random.default_rng(1).random(X.shape) < 0.2
SEEDS = np.arange(4, dtype=np.uint32)


def random_variables(network):
    """Not the initial ones, whose zero heads would hide faults."""
    rng = np.random.default_rng(0)

    def draw(leaf):
        signs = rng.choice([-1, 1], leaf.shape) ** (leaf.ndim > 1)
        return (rng.uniform(0.1, 0.5, leaf.shape) * signs).astype(np.float32)

    return jax.tree.map(draw, jax.eval_shape(network.init, jax.random.key(0), X, VALID, X[..., :0]))


def values_of(output):
    return getattr(output, "value", output)


def inference(network, variables, x, valid, hidden=None):
    return values_of(network.apply(variables, x, valid, x[..., :0], hidden))


def training_results(network):
    """Returns a function that gives gradients, outputs on real steps, and new statistics."""
    variables = random_variables(network)

    def loss(params, x, valid):
        inputs = x, valid, x[..., :0], HIDDEN[: len(x)], True, SEEDS[: len(x)]
        y, stats = network.apply(variables | {"params": params}, *inputs, mutable="batch_stats")
        y = values_of(y)
        y *= valid[..., None] if y.ndim == 3 else valid[:, :1]
        return jnp.sin(y).sum(), (y[:3], stats)

    compiled = jax.jit(jax.grad(loss, has_aux=True))
    return lambda x, valid=VALID: compiled(variables["params"], x, valid)


@pytest.mark.parametrize("variant", VARIANTS)
def test_padding_and_hidden_cells_change_nothing_in_training(variant):
    network = VARIANTS[variant]
    results = training_results(network)
    clean = results(X)
    read = VALID[..., None] & ~(HIDDEN & network.restores)  # with labels, no cell is hidden
    for junk in (1e6, np.nan, np.inf):
        assert_trees_close(results(np.where(read, X, junk)), clean)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(clean))


@pytest.mark.parametrize("variant", ["multiscale", "pyramid"])
def test_a_filler_sample_changes_nothing(variant):
    results = training_results(VARIANTS[variant])
    assert_trees_close(results(X), results(X[:3], VALID[:3]), 1e-4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_amount_of_padding_changes_nothing(variant):
    network = VARIANTS[variant]
    apply = jax.jit(lambda *inputs: inference(network, random_variables(network), *inputs))
    long = apply(X[1:2], VALID[1:2])
    short = apply(X[1:2, :7], VALID[1:2, :7])
    np.testing.assert_allclose(long[:, :7] if long.ndim == 3 else long, short, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["multiscale", "pyramid", "shapes", "spectrum", "last"])
def test_an_ensemble_exports_for_any_batch_size(variant):
    network = VARIANTS[variant].with_encoder(backend="portable")
    variables = random_variables(network)
    members = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), variables)

    def twice(x, valid):
        return jax.lax.map(lambda member: inference(network, member, x, valid), members).mean(0)

    specs = jax.export.symbolic_args_specs((X, VALID), ("batch, ...", "batch, ..."))
    exported = jax.export.export(jax.jit(twice))(*specs)
    once = jax.jit(lambda *inputs: inference(network, *inputs))(variables, X, VALID)
    np.testing.assert_allclose(exported.call(X, VALID), once, atol=1e-5)


def test_a_spectrum_shows_a_waves_frequency_whatever_its_phase_and_size():
    angle = 2 * np.pi * np.arange(128) / 128
    x = np.stack([np.sin(5 * angle), 40 * np.cos(5 * angle + 1), np.sin(11 * angle)], axis=1)

    @jax.jit
    def spectra(x):
        convolved = []

        def record(method, args, kwargs, context):
            if isinstance(context.module, nn.Conv) and context.method_name == "__call__":
                convolved.append(args[0])
            return method(*args, **kwargs)

        with nn.intercept_methods(record):
            encoder_of("spectrum", 32, 128, 4, 128).init(jax.random.key(0), x[None])
        return convolved[0][0]

    spectrum = np.asarray(spectra(x))
    assert spectrum.argmax(axis=0).tolist() == [5, 5, 11]
    np.testing.assert_allclose(spectrum[:, 0], spectrum[:, 1], atol=0.01)


def test_the_pyramids_arithmetic_does_not_grow_with_length():
    def products(length):
        encoder = encoder_of("pyramid", 3, length // 16, length // 64, length)
        program = jax.make_jaxpr(encoder.init)(jax.random.key(0), np.ones((1, length, 3)))
        dots = (step for step in program.eqns if step.primitive.name == "dot_general")
        return [[operand.aval.shape for operand in dot.invars] for dot in dots]

    assert products(256) == products(16384) != []


def test_skipping_interpolation_changes_nothing_without_gaps():
    def prepared(gapless):
        network = restorer(encoder_of(), instance_norm="centre", gapless=gapless)
        return network.apply({}, X, VALID, X[..., :0], method="prepare")

    assert_trees_close(prepared(False), prepared(True), 1e-6)


def test_cosine_pooling_tells_early_from_late():
    z = np.array([[1.0, 0, 0], [0, 1, 0]])[..., None]  # two real tokens, then padding
    first_two = {"params": {"out": {"kernel": np.eye(4, 2), "bias": np.zeros(2)}}}
    head = PredictionHead(2, "cosine", activation="relu")
    pooled = jax.jit(head.apply)(first_two, z, np.array([[True, True, False]] * 2))
    np.testing.assert_allclose(pooled, [[0.5, 8**-0.5], [0.5, -(8**-0.5)]], atol=1e-6)


def test_rematerialisation_changes_nothing():
    again = training_results(restorer(encoder_of(remat=True)))(X)
    assert_trees_close(again, training_results(restorer(encoder_of()))(X), 1e-5)


def test_bfloat16_is_close_and_leaves_the_rest_in_float32():
    network = VARIANTS["paper"]
    grads, (y, stats) = training_results(network.with_encoder(dtype="bfloat16"))(X)
    assert {leaf.dtype for leaf in jax.tree.leaves((grads, y, stats))} == {np.dtype("float32")}
    exact = training_results(network)(X)[1][0]
    assert 0 < abs(y - exact).max() < 0.05 * abs(exact).max()


def test_the_convolution_of_conv_qk_feeds_queries_and_keys_only():
    network = VARIANTS["conv_qk"]
    variables = random_variables(network)
    grad = jax.jit(jax.grad(lambda variables: inference(network, variables, X, VALID).sum()))
    assert abs(grad(variables)["params"]["encoder"]["convolution"]["kernel"]).max() > 0
    for part in ("query", "key"):
        variables["params"]["encoder"]["block_0"]["attention"][part]["kernel"] *= 0
    encoder = grad(variables)["params"]["encoder"]
    assert not encoder["convolution"]["kernel"].any()
    assert encoder["projection"]["kernel"].any()


@pytest.mark.parametrize("kind", [StepsAhead, Extrapolator])
def test_nothing_after_the_forecast_origin_reaches_the_model(kind):
    network = VARIANTS["conv"].as_kind(kind, instance_norm="standard", horizon=4)
    variables = random_variables(network)
    future = np.asarray(masks.future(X.shape, 4))
    x = np.where(np.arange(12)[:, None] == 7, np.nan, X)  # a gap that tempts interpolation forwards
    forecast = jax.jit(lambda x: inference(network, variables, x, np.ones((4, 12), bool), future))
    np.testing.assert_array_equal(forecast(x), forecast(x + 50 * future))
    assert not np.allclose(forecast(x)[:, 8:], forecast(x + 50 * ~future)[:, 8:])
