"""The pure function is the model itself: jitted, exported or run as a command."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support

LEVELS = [0.05, 0.95]
CHANNELS = ["heat", "pressure", "rain"]
ROUNDING = {"atol": 2e-4, "rtol": 3e-6}  # of float32; pressure is near 1,000
NORTH = support.sensors(100, seed=3).iloc[:100]


def inputs(model, table, ahead=0):
    times = pd.date_range(table.time.iloc[0], periods=len(table) + ahead, freq="h")
    return table[CHANNELS].to_numpy("f", copy=True)[None], model.calendar(times)[None]


def columns(table):
    return np.stack([table[[f"{name}_q{level}" for name in CHANNELS]] for level in LEVELS], -1)


@pytest.mark.parametrize("rows", [7, 100])
def test_a_fill_of_any_length_with_its_calendar_and_quantiles(imputer_run, rows):
    model, table = tst_jax.load(imputer_run), NORTH[:rows].copy()
    table.loc[3:5, ["heat", "pressure"]] = np.nan
    function, variables = model.pure_function("impute", LEVELS)
    x, calendar = inputs(model, table)
    expected, jitted = columns(model.impute(table, LEVELS)), jax.jit(function)
    np.testing.assert_allclose(jitted(variables, x, calendar)[0], expected, **ROUNDING)
    assert abs(jitted(variables, x, calendar * np.nan)[0] - expected).max() > 0.1


def test_the_gradient_of_a_fill_is_its_slope(imputer_run):
    model = tst_jax.load(imputer_run)
    (function, variables), (x, calendar) = model.pure_function("impute"), inputs(model, NORTH[:40])
    x[0, 20, :2] = np.nan, 1060
    fill = jax.jit(jax.value_and_grad(lambda x: function(variables, x, calendar)[0, 20, 0]))
    step = np.zeros_like(x)
    step[0, 20, 1] = 0.25
    gradient, slope = np.array(fill(x)[1]), float(fill(x + step)[0] - fill(x - step)[0]) / 0.5
    assert np.isfinite(gradient).all()
    assert gradient[0, 20, 1] == pytest.approx(slope, rel=0.05)
    assert slope == pytest.approx(1 / 3, rel=0.2)  # pressure is three times the heat


def test_a_forecast_with_its_calendar_and_quantiles(forecaster_run):
    model = tst_jax.load(forecaster_run)
    function, variables = model.pure_function("forecast", LEVELS)
    found = jax.jit(function)(variables, *inputs(model, NORTH, ahead=6))
    np.testing.assert_allclose(found, model.forecast(NORTH, LEVELS), **ROUNDING)


@pytest.mark.slow
def test_a_prediction_at_every_step_with_its_calendar(sensors_csv):
    settings = support.REGRESSOR | {"model.calendar": True, "train.epochs": 2}
    model, table = tst_jax.train(settings, sensors_csv), NORTH[:30]
    function, variables = model.pure_function("predict")
    x, calendar = table[list(model.channels)].to_numpy("f")[None], inputs(model, table)[1]
    assert calendar.shape[2]
    found = jax.jit(function)(variables, x, calendar)
    np.testing.assert_allclose(found.ravel(), model.predict(table), **ROUNDING)


def test_an_export_agrees_with_the_command(cli, imputer_run, tmp_path):
    table, levels = NORTH[:24], "--quantiles=0.05,0.95"
    table.to_csv(given := tmp_path / "given.csv", index=False)
    assert cli("impute", imputer_run, given, f"--out={tmp_path}/filled.csv", levels)[0] == 0
    _, said, _ = cli("export", imputer_run, f"--out={tmp_path}/model.jax", levels, "--calendar")
    x, calendar = inputs(tst_jax.load(imputer_run), table)
    assert f"calendar, of shape (batch, 24, {calendar.shape[2]})" in said
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    expected = columns(pd.read_csv(tmp_path / "filled.csv"))
    np.testing.assert_allclose(exported.call(x, calendar)[0], expected, **ROUNDING)


def test_an_exported_forecaster_fits_the_classical_ones_to_each_series(
    cli, forecaster_run, tmp_path
):
    assert cli("export", forecaster_run, f"--out={tmp_path}/m.jax", "--quantiles=0.05,0.95")[0] == 0
    exported = jax.export.deserialize(bytearray((tmp_path / "m.jax").read_bytes()))
    x = NORTH[CHANNELS].to_numpy("f")[:72].reshape(3, 24, 3)
    expected = tst_jax.load(forecaster_run).forecast(x, LEVELS)
    np.testing.assert_allclose(exported.call(x), expected, **ROUNDING)


def test_what_a_function_cannot_take_is_refused(refused, imputer_run, classifier_run, tmp_path):
    out = f"--out={tmp_path}/model.jax"
    assert "Leave out --calendar" in refused("export", classifier_run, out, "--calendar")
    assert "quantiles does not apply" in refused("export", classifier_run, out, "--quantiles=0.5")
    model = tst_jax.load(imputer_run)
    (function, variables), (x, calendar) = model.pure_function("impute"), inputs(model, NORTH)
    with pytest.raises(tst_jax.InputError, match="for 100 times"):
        function(variables, x, calendar[:, 1:])


SHARDED = """
import sys, jax, numpy as np, tst_jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
model, x = tst_jax.load(sys.argv[1]), np.load(sys.argv[2])
function, variables = model.pure_function("impute")
sharding = NamedSharding(Mesh(np.array(jax.devices()), "batch"), PartitionSpec("batch"))
filled = jax.jit(function)(variables, jax.device_put(x, sharding))
assert filled.addressable_shards[0].data.shape == (1, 50, 3)
np.testing.assert_allclose(filled, model.impute(x), atol=2e-4, rtol=3e-6)
"""


@pytest.mark.slow
def test_a_batch_stays_sharded(imputer_run, tmp_path):
    np.save(tmp_path / "x.npy", NORTH[CHANNELS].to_numpy("f").reshape(2, 50, 3))
    words = sys.executable, "-c", SHARDED, imputer_run, tmp_path / "x.npy"
    subprocess.run(words, check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})


def test_a_plain_forecaster_gives_no_number_for_a_series_without_readings():
    model = tst_jax.load(support.ROOT / "tests/fixtures/release_ec24bb6/paper_forecasting")
    x = np.full((2, model.config.data.window, 3), np.nan)
    x[0] = [20, 1060, 0]
    function, variables = model.pure_function("forecast")
    future = jax.jit(function)(variables, x)
    assert np.isfinite(future[0]).all() and np.isnan(future[1]).all()
