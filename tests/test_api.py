"""Using a saved model from Python."""

import dataclasses
import json
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax.core import model as core
from tst_jax.run.checkpoint import load_model

SENSORS = support.sensors()
CHANNELS = ["heat", "pressure", "rain"]
NORTH = SENSORS[CHANNELS].to_numpy()[:400]


def test_a_reloaded_model_predicts_what_the_run_scored(classifier_run):
    model, (x, y) = tst_jax.load(classifier_run / "model"), support.labelled(seed=1)
    scored = json.loads((classifier_run / "metrics.json").read_text())
    assert (model.predict(x) == y).mean() == scored["test"]["accuracy"] > 0.9
    assert model.evaluate(x, y) == {"test": scored["test"], "baseline": scored["baseline"]}
    assert model.classes == sorted(support.CLASSES)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(model)).predict_proba(x), model.predict_proba(x)
    )


def test_a_sample_gets_the_same_answer_alone_padded_or_in_a_list(classifier_run):
    model, (x, _) = tst_jax.load(classifier_run), support.labelled()
    ragged = [sample[: 12 - i % 5] for i, sample in enumerate(x)]
    np.testing.assert_array_equal(model.predict_proba(ragged), model.predict_proba(x))
    np.testing.assert_allclose(
        model.predict_proba(ragged[4]), model.predict_proba(x)[4:5], atol=1e-5
    )


def test_a_run_that_pre_trained_can_impute(classifier_run):
    x = support.labelled()[0][::5]
    filled = tst_jax.load(classifier_run).impute(x)
    np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])
    assert 700 < filled[np.isnan(x)].min() < filled[np.isnan(x)].max() < 1300


def test_imputing_a_frame_changes_only_its_gaps_and_beats_a_line(imputer_run):
    damaged = SENSORS.assign(heat=SENSORS["heat"].mask(np.arange(800) % 20 < 4))
    shuffled = damaged.sample(frac=1, random_state=0)
    filled = tst_jax.load(imputer_run).impute(shuffled)
    assert not filled.isna().any(axis=None)
    pd.testing.assert_frame_equal(filled.mask(shuffled.isna()), shuffled)
    assert filled["rain"].between(0, 1).all()
    line = damaged["heat"].interpolate(limit_direction="both")
    assert ((filled["heat"] - SENSORS["heat"]) ** 2).mean() < 0.5 * (
        (line - SENSORS["heat"]) ** 2
    ).mean()


@pytest.mark.parametrize(
    "make",
    [
        lambda: NORTH.astype(np.float32),
        lambda: NORTH[:5] * [[1], [np.nan], [1], [1], [np.nan]],  # shorter than the window
        lambda: NORTH.reshape(4, 100, 3),
        lambda: np.where(
            (np.arange(400)[:, None] // 100) == 1, np.nan, NORTH
        ),  # an outage of four windows
        lambda: NORTH * [1, np.nan, 1],  # a dead channel
    ],
)
def test_imputed_arrays_keep_their_form_and_get_sensible_values(imputer_run, make):
    x = make()
    filled = tst_jax.load(imputer_run).impute(x)
    assert (filled.shape, filled.dtype) == (x.shape, x.dtype)
    np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])
    assert ((filled >= [5, 1015, 0]) & (filled <= [35, 1105, 1])).all()


def test_windows_that_disagree_are_blended_without_a_seam(imputer_run, monkeypatch):
    def disagreeing(self, method, windows):
        cells = np.ones((len(windows), 24, 3)) * (np.arange(len(windows)) >= 4)[:, None, None]
        yield windows, (cells, cells, cells, cells[..., :0])

    monkeypatch.setattr(core.Fitted, "outputs", disagreeing)
    filled = tst_jax.load(imputer_run).impute(np.full((120, 3), np.nan))
    heat = load_model(imputer_run).scaler.apply(filled)[:, 0]
    assert (heat[0], heat[-1]) == pytest.approx((0, 1), abs=1e-5)
    assert abs(np.diff(heat)).max() < 0.15


def test_any_length_and_batch_size_take_three_compilations(imputer_run, monkeypatch, caplog):
    monkeypatch.setattr(core, "CPU_TOKENS", 100)
    monkeypatch.setattr(core, "SPREAD_CELLS", 0)
    model = tst_jax.load(imputer_run)
    x = NORTH * np.where(np.arange(400) % 7 == 1, np.nan, 1)[:, None]
    core._apply.clear_cache()
    with jax.log_compiles():
        results = [
            model.impute(np.stack([x[:length]] * count))
            for length in (3, 24, 25, 90, 400)
            for count in (1, 2, 7)
        ]
    assert sum(message.startswith("Compiling") for message in caplog.messages) == 3
    np.testing.assert_allclose(results[-1][6], results[-3][0], rtol=1e-5)  # whichever of them ran


def test_imputation_scores_do_not_depend_on_how_many_windows_go_together(imputer_run, monkeypatch):
    model = tst_jax.load(imputer_run)
    whole = model.evaluate(NORTH[:60])
    monkeypatch.setattr("tst_jax.core.model.CPU_TOKENS", 48)
    for split, scores in model.evaluate(NORTH[:60]).items():
        assert scores["mse_by_gaps"] == pytest.approx(whole[split]["mse_by_gaps"], rel=1e-5)


@pytest.mark.slow
def test_a_fresh_process_loads_and_imputes_and_importing_changes_nothing(imputer_run):
    program = f"""
import os, sys
environment = dict(os.environ)
import tst_jax
assert "jax" not in sys.modules and os.environ == environment
import jax, numpy as np
settings = dict(jax.config.values)
tst_jax.train, tst_jax.load
assert all(jax.config.values[name] == value for name, value in settings.items())
print(tst_jax.load({str(imputer_run)!r}).impute(np.array([[20, 1060, 0], [np.nan, 1066, 0]]))[1, 0])
"""
    printed = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert float(printed) == pytest.approx(
        tst_jax.load(imputer_run).impute(np.array([[20, 1060, 0], [np.nan, 1066, 0]]))[1, 0]
    )


def test_forecasts_are_in_original_units_and_use_the_last_window(forecaster_run):
    model = tst_jax.load(forecaster_run)
    future = model.forecast(np.stack([NORTH[300:324], NORTH[310:334]]))
    assert future.shape == (2, 6, 3)
    assert np.nanmean(abs(future[0] - NORTH[324:330])[:, 0]) < 2
    np.testing.assert_allclose(model.forecast(NORTH[:324])[0], future[0], rtol=1e-5)
    assert np.isfinite(model.forecast(NORTH[:3])).all()


def test_the_last_value_and_the_seasonal_repeat_carry_readings_over_gaps(forecaster_run):
    x = NORTH[:25].copy()  # of its later half, only the last step is read
    x[:, 0] = 20 + np.arange(25) / 10
    x[[0, *range(10, 24)], 0] = np.nan
    baseline = tst_jax.load(forecaster_run).evaluate(x)["baseline"]
    assert baseline["rmse_by_channel"]["heat"] == pytest.approx(x[24, 0] - x[9, 0], rel=1e-4)
    mean = load_model(forecaster_run).statistics.mean[0]  # for a gap with no reading before it
    assert baseline["seasonal"]["rmse_by_channel"]["heat"] == pytest.approx(x[24, 0] - mean)


def test_the_forecasting_baselines_find_the_cycle(forecaster_run):
    baseline = json.loads((forecaster_run / "metrics.json").read_text())["baseline"]
    heat = [
        own["rmse_by_channel"]["heat"]
        for own in (baseline["ridge"], baseline["seasonal"], baseline)
    ]
    assert heat == sorted(heat)
    assert baseline["seasonal"]["name"] == "a repeat of the last 24 steps"
    assert heat[1] < heat[2] / 2


def test_a_seasonal_repeat_with_a_whole_season_behind_it_errs_by_the_noise_alone(tmp_path):
    settings = {"task": "forecasting", "data.window": 24, "data.horizon": 6}
    tst_jax.train(settings, support.sensors(), effort="quick", workdir=tmp_path)
    repeat = json.loads((tmp_path / "metrics.json").read_text())["baseline"]["seasonal"]
    assert repeat["rmse_by_channel"]["heat"] == pytest.approx(2**0.5, rel=0.25)  # two unit draws


def test_pooled_embeddings_are_the_mean_of_real_steps(classifier_run, imputer_run):
    model, x = tst_jax.load(classifier_run), support.labelled()[0][:5]
    steps = model.embed(x, per_step=True)
    assert steps.shape == (5, 12, 8)
    np.testing.assert_allclose(
        steps.sum(axis=1) / (12 - np.arange(5))[:, None], model.embed(x), atol=1e-5
    )
    assert tst_jax.load(imputer_run).embed(NORTH).shape == (17, 16)  # 400 steps in windows of 24


@pytest.mark.parametrize(
    ("run", "method"),
    [
        ("classifier_run", "predict"),
        ("imputer_run", "impute"),
        ("forecaster_run", "forecast"),
        ("classifier_run", "embed"),
    ],
)
def test_pure_functions_match_the_methods(request, run, method):
    model = tst_jax.load(request.getfixturevalue(run))
    x = support.labelled()[0][:4, :11] if run == "classifier_run" else NORTH[:80].reshape(4, 20, 3)
    function, variables = model.pure_function(method)
    expected = model.predict_proba(x) if method == "predict" else getattr(model, method)(x)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(function, (None, 0)))(variables, x[:, None])[:, 0], expected, 1e-4, 1e-4
    )


def test_a_pure_function_differentiates_both_ways(classifier_run):
    function, variables = tst_jax.load(classifier_run).pure_function("predict")
    x = support.labelled()[0][:1].astype(np.float32)
    forward, backward = (
        jax.jit(way(lambda x: function(variables, x)[0, 0]))(x) for way in (jax.jacfwd, jax.grad)
    )
    np.testing.assert_allclose(forward, backward, rtol=1e-3, atol=1e-9, equal_nan=False)
    assert backward[~np.isnan(x)].all()


def with_constant_pressure(run):
    """The run's model, as if that channel had never varied in training."""
    model = load_model(run)
    statistics = dataclasses.replace(model.statistics, std=model.statistics.std * [1, 0, 1])
    schema = dataclasses.replace(model.schema, statistics=statistics)
    return model.replace(schema=schema, scaler=statistics.scaler(model.config.data.scaling))


def test_a_channel_that_never_varied_in_training_is_harmless(imputer_run):
    model = tst_jax.Model(with_constant_pressure(imputer_run).with_state(ranges=None))
    x = np.array([[20, 1e6, 0], [np.nan, np.nan, 0], [22, 3e6, 0]])
    assert model.impute(x)[1].tolist() == [model.impute(x * [1, 0, 1])[1, 0], 2e6, 0]


def test_bounds_from_a_warm_season_do_not_hold_in_a_cold_one(imputer_run, forecaster_run):
    winter = NORTH[:48] - [40, 120, 0]
    winter[20:22, 0] = np.nan
    imputer, forecaster = tst_jax.load(imputer_run), tst_jax.load(forecaster_run)
    assert imputer.impute(winter)[20:22, 0].max() < -10
    assert forecaster.forecast(winter)[..., 0].max() < -10
    function, variables = forecaster.pure_function("forecast")
    future = np.array(jax.jit(function)(variables, winter[None, -24:]))
    assert future[..., 0].max() < -10 <= 0 <= future[..., 2].min()


def test_a_channel_that_was_constant_in_training_is_forecast_from_its_readings(forecaster_run):
    model = tst_jax.Model(with_constant_pressure(forecaster_run))
    x = np.array([[20, 7, 0], [21, 9, 0], [22, np.nan, 0]])
    assert set(model.forecast(x)[0, :, 1]) == {9}
