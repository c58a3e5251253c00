"""What the dynamic regression is for, each on a table of its own, without any network."""

import jax
import numpy as np
import pytest

import tst_jax
from tests.black_box.data import lagging, noise, timed, wave


def trained(table, horizon):
    settings = {"data.horizon": horizon, "data.known_columns": list(table)[2:]}
    return tst_jax.train(settings, table[: len(table) * 3 // 4], task="forecasting", effort="quick")


def test_an_input_that_acts_slowly_is_learnt_from_a_few_horizons():
    on = np.repeat(noise(80) > 0, 25) * 1.0
    inflow = on * (1 + noise(2000, 2) / 2) + noise(2000, 1) / 10
    table = timed("10min", y=20 + 30 * lagging(inflow, 0.95), on=on)
    model = trained(table, 144)
    ends = np.arange(1650, 2000, 50)
    found = model.forecast([table[:end].assign(y=table.y[: end - 144]) for end in ends])[..., 0]
    steps = ends[:, None] + np.arange(-144, 0)
    truth = table.y.to_numpy()[steps]
    least = abs(20 + 30 * lagging(on, 0.95)[steps] - truth).mean()
    assert abs(found - truth).mean() < 1.5 * least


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
