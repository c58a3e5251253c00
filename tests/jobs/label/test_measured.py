"""Whether and when a channel was measured is information, if it is often missing."""

import jax
import numpy as np
import pytest

import tst_jax
from tst_jax import jobs
from tst_jax.jobs.label import answers, features
from tst_jax.series.examples import Inputs

STEPS = np.arange(24)
TRAINING = 120


def stays(sign):
    """Noise of 20 to 24 steps, and a last channel whose gaps alone tell the class."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(180, 24, 3)), rng.integers(2, size=(180, 1))
    start, extra = rng.integers(6, size=(2, 180, 1))
    start, duration = {
        "whether": (start, y * (1 + extra)),
        "when": (start + 12 * y, 1),
        "how long": (start, 1 + extra + 8 * y),
    }[sign]
    readings = x[..., 2] if sign == "when" else 1
    x[..., 2] = np.where((start <= STEPS) & (start + duration > STEPS), readings, np.nan)
    x[rng.integers(20, 25, (180, 1)) <= STEPS] = np.nan
    return x, y[:, 0]


def trained(x, y, task="classification", effort="quick", **more):
    return tst_jax.train({}, x[:TRAINING], y[:TRAINING], task=task, effort=effort, **more)


def assert_pure_function_agrees(model, x, expected):
    function, variables = model.pure_function("predict")
    answer = jax.jit(function)(variables, x)
    np.testing.assert_allclose(answer.reshape(expected.shape), expected, atol=1e-3)


def test_readings_are_counted_up_to_each_moment_but_not_on_padding():
    x = np.array([np.nan, 0, np.nan, 5, 5, np.nan, np.nan, 9])[None, :, None]
    so_far, before, after = features._counts(x, STEPS[None, :8] < 7).reshape(3, -1).tolist()
    assert so_far == [0, 1, 1, 2, 3, 3, 3, 3]
    assert before == [0, 1, 1, 1, 1, 1, 1, 1]
    assert after == [1, 1, 1, 1, 0, 0, 0, 0]


def test_scattered_gaps_padding_and_empty_channels_are_not_sparse():
    rng = np.random.default_rng(0)
    x = np.where(rng.random((50, 24, 5)) < [0, 0.05, 0.2, 0.99, 1], np.nan, 0)
    valid = rng.integers(6, 25, (50, 1)) > STEPS
    x[~valid] = np.nan
    assert features.sparse_channels(Inputs(x, valid, x[..., :0])).tolist() == [2, 3]


@pytest.mark.parametrize("sign", ["whether", "when", "how long"])
def test_the_gaps_tell_the_class_and_explain_it(sign):
    x, y = stays(sign)
    model = trained(x, y)
    x, y = x[TRAINING:], y[TRAINING:]
    assert (model.predict(x) == y).mean() >= 0.95
    weights = model.explain(x[y == 1][:8])
    assert not weights[np.isnan(x[y == 1][:8])].any()
    assert (weights.sum(axis=1).argmax(axis=1) == 2).all()


def test_the_saved_model_its_pure_function_and_its_report_count_readings(tmp_path):
    x, y = stays("whether")
    expected = trained(x, y, workdir=tmp_path / "run").predict_proba(x)
    model = tst_jax.load(tmp_path / "run")
    np.testing.assert_array_equal(model.predict_proba(x), expected)
    assert_pure_function_agrees(model, x, expected)
    prediction = jobs.ask(model._fitted, "predict").read(x)
    bars = answers.reliance(prediction.model, prediction.windows).axes[0]
    assert bars.get_yticklabels()[-1].get_text() == "2"


def test_a_regressor_learns_for_how_long_and_each_step_gets_its_share():
    x, _ = stays("how long")
    present = ~np.isnan(x[..., 2])
    model = trained(x, present.sum(axis=1).astype(float), "regression")
    x, present = x[TRAINING:], present[TRAINING:]
    np.testing.assert_allclose(model.predict(x), present.sum(axis=1), atol=0.1)
    np.testing.assert_allclose(model.explain(x[:8])[..., 2], present[:8], atol=0.1)


def test_only_the_training_part_says_what_is_sparse():
    x, y = stays("whether")
    model = trained(np.nan_to_num(x), y, validation=(x[TRAINING:], y[TRAINING:]))
    assert not model._fitted.state.sparse.any()


@pytest.mark.slow
def test_networks_that_miss_the_gaps_do_not_outvote_them():
    x, y = stays("when")
    model = trained(x, y, effort="normal")
    x, y = x[TRAINING:], y[TRAINING:]
    assert (model.predict(x) == y).mean() >= 0.95
    assert_pure_function_agrees(model, x, model.predict_proba(x))
    encoder, variables = model.encoder()
    assert np.isfinite(encoder.apply(variables, *model.encoder_inputs(x))).all()
