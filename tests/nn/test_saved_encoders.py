"""`Model.encoder` and `Model.encoder_inputs` hand over a trained encoder, of any job or release."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import tst_jax
from tests import support
from tst_jax.training import create_state, make_train_step

FIXTURES = support.ROOT / "tests/fixtures"
TODAY = "classifier_run", "imputer_run", "corrected_forecaster_run", "encoder_run"
TASKS = "classification", "imputation", "forecasting", "pretraining"
RELEASED = [
    *(f"release_ec24bb6/{name}" for name in TASKS),
    *(f"release_ec24bb6/{name}" for name in ("regression", "linear_fill", "paper_forecasting")),
    *(f"release_5dc2bd5/{name}" for name in TASKS),
    *(f"release_084f5a4/{name}" for name in TASKS[:3]),
]


@pytest.fixture(scope="session")
def corrected_forecaster_run(sensors_csv, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("forecaster") / "run"
    tst_jax.train(support.FORECASTER | {"model.network": True}, sensors_csv, workdir=workdir)
    return workdir


@pytest.fixture(params=[*TODAY, *RELEASED])
def model(request):
    name = request.param
    return tst_jax.load(request.getfixturevalue(name) if name in TODAY else FIXTURES / name)


def windows_for(model):
    """Returns three windows like the training data, with gaps. Whole samples also have padding."""
    config = model.config
    if not config.data.window:
        return support.labelled(3)[0][:, : config.model.max_length]
    steps = config.model.max_length - (config.data.horizon or 0)
    readings = support.sensors()[list(model.channels)].to_numpy()
    return readings[: 3 * steps].reshape(3, steps, -1)


@pytest.mark.slow
def test_the_encoder_gives_the_models_embeddings_and_can_be_trained_further(model):
    x = windows_for(model)
    encoder, variables = model.encoder()
    inputs, valid = jax.jit(model.encoder_inputs)(x)
    tokens = jax.jit(encoder.apply)(variables, inputs, valid)
    steps = np.repeat(tokens, encoder.stride, axis=1)[:, : x.shape[1]]
    steps = (steps * valid[:, : x.shape[1], None]).reshape(len(x), -1, *steps.shape[1:])
    joined = np.concatenate(steps.swapaxes(0, 1), axis=-1)  # channels that are encoded alone
    expected = model.embed(x, per_step=True)
    np.testing.assert_allclose(joined, expected, atol=1e-4)

    optimizer = optax.adam(0.02)
    fresh = create_state(encoder, optimizer, jax.random.key(0), (inputs, valid))
    assert jax.tree.map(np.shape, fresh.variables) == jax.tree.map(np.shape, variables)
    state = fresh._replace(variables=variables)
    step = make_train_step(encoder, lambda f, batch, key: jnp.square(f(*batch)).mean(), optimizer)
    losses = []
    for _ in range(10):
        state, value = step(state, (inputs, valid), jax.random.key(0))
        losses.append(value)
    assert losses[-1] < 0.9 * losses[0]

    variables["params"]["block_0"].clear()  # they are the caller's own
    np.testing.assert_array_equal(model.embed(x, per_step=True), expected)


def test_a_model_without_an_encoder_and_inputs_of_a_wrong_shape_are_refused():
    with pytest.raises(tst_jax.InputError, match="has no encoder"):
        tst_jax.load(FIXTURES / "release_ec24bb6/quick_classification").encoder()
    model = tst_jax.load(FIXTURES / "release_ec24bb6/forecasting")
    for shape in ((28, 3), (1, 29, 3), (1, 28, 2)):  # it would not read a 29th step
        with pytest.raises(tst_jax.InputError, match=r"\(batch, up to 28 steps, 3 channels\)"):
            model.encoder_inputs(np.ones(shape))
