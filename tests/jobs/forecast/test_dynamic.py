"""What the dynamic regression and its bands are for, each on a table of its own."""

import jax
import numpy as np
import pytest

import tst_jax
from tests.black_box.data import lagging, noise, timed, wave
from tests.support import plan_of, series_of
from tst_jax.jobs.forecast import members
from tst_jax.series.windows import ending_at


def trained(table, horizon):
    settings = {"data.horizon": horizon, "data.known_columns": list(table)[2:]}
    return tst_jax.train(settings, table[: len(table) * 3 // 4], task="forecasting", effort="quick")


def pumped(seed):
    """A level that rises while a pump runs, on most days, at a rate that differs by the day."""
    start, stop, runs = np.random.default_rng(seed).uniform([30, 80, 0], [60, 120, 4], (20, 3)).T
    step = np.arange(144)[:, None]
    on = ((start < step) & (step < stop) & (runs > 1)).T.ravel() * 1.0
    inflow = on * np.exp(noise(20, 2 + seed) / 4).repeat(144) + noise(2880, 1) / 10
    return timed("10min", y=20 + 30 * lagging(inflow, 0.95), on=on)


@pytest.mark.parametrize("seed", [0, 1])
def test_an_input_that_acts_slowly_is_learnt_from_fewer_horizons_than_the_ridge_needs(seed):
    table = pumped(seed)
    model = trained(table, 144)._fitted
    ends = np.arange(2310, 2880, 20)
    windows = ending_at(series_of(table), 0 * ends, ends, model.network.length)
    ((part, cells),) = members.chunks(model, windows)
    forecasts = members.members_of(model, *members.run(model, part, cells)).values
    errors = abs(np.array(forecasts) - model.state.split(cells)[1]).mean(axis=(1, 2, 3))
    assert errors[-1] < 0.85 * errors[:-1].min()


def test_a_day_of_minutes_is_forecast_from_several_days_but_the_ridge_reads_less():
    table = timed("min", y=wave(1440 * 16, 1440) + noise(1440 * 16) / 10)
    config = plan_of({"task": "forecasting", "data.horizon": 1440}, table).config
    assert (config.data.window, config.model.max_length) == (6 * 1440, 1024 + 1440)


@pytest.mark.slow
def test_two_seasons_that_multiply_a_moving_level_are_followed():
    steps = 336 * 16
    week = np.tile(np.repeat([1, 1, 1, 1.1, 1.3, 0.6, 0.4], 48), 16)
    level = np.exp(3 * lagging(noise(steps), 0.998))
    y = 100 * level * week * (1.5 + wave(steps, 48)) * (1 + noise(steps, 1) / 50)
    table = timed("30min", y=y)
    scores = trained(table, 48).evaluate(table[-2400:])
    assert scores["test"]["mae"] < 0.5 * scores["baseline"]["ridge"]["mae"]


def test_bands_are_narrow_where_amounts_are_small():
    size = 50 + 45 * wave(3000)
    table = timed(y=size * (1 + noise(3000) / 8))
    low, high = trained(table, 24).forecast(table, [0.05, 0.95])[0, :, 0].T
    np.testing.assert_allclose(high - low, 3.29 * size[:24] / 8, rtol=0.3, atol=2)


@pytest.mark.slow
def test_its_gradient_is_finite_at_zeros_and_gaps():
    table = timed(y=(9 * wave(600) + noise(600)).clip(0))
    function, variables = trained(table, 6).pure_function("forecast")
    x = table[["y"]].mask(table.index.to_numpy()[:, None] % 50 == 7).to_numpy()[None, -200:]
    gradient = jax.jit(jax.grad(lambda x: function(variables, x).sum()))(x)
    assert np.isfinite(gradient).all() and gradient.any()
