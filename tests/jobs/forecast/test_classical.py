"""The classical forecasters against worked answers, and in NumPy beside JAX."""

import jax
import numpy as np
import pytest

from tst_jax.core.blend import convex_weights
from tst_jax.jobs.forecast import classical

ADDITIVE, DAMPED, DRIFT, THETA, RATE = range(5)


def forecast(y, horizon, *seasons):
    x = np.asarray(y, "f").reshape(len(y), -1)
    known = np.zeros((len(x) + horizon, x.shape[1], 0), "f")
    return classical.forecast(x - x[-1], -x[-1], known, seasons), x[-1]


def values(y, horizon, *seasons):
    (forecasts, _), last = forecast(y, horizon, *seasons)
    return forecasts[..., 0].T + last


def test_smoothing_settles_at_the_textbooks_recursion_and_variance():
    x, gain = np.random.default_rng(0).normal(size=(2000, 1)).cumsum(axis=0).astype("f"), 0.4
    level, errors = x[0, 0], []
    for reading in x[1:, 0]:
        errors.append(reading - level)
        level += gain * errors[-1]
    grid, ones = classical.Grid.of((gain,), first_slope=0), np.ones_like(x)
    mean, variance = classical.smoothed(x, ones, ones, grid, 5)
    np.testing.assert_allclose(mean, level, 1e-4)
    expected = np.mean(np.square(errors)) * (1 + gain**2 * np.arange(5))
    np.testing.assert_allclose(variance[:, 0], expected, 0.01)


def test_a_line_is_continued_by_the_drift_and_at_half_its_slope_by_theta():
    slopes = np.diff(values(100 + 2 * np.arange(40), 10), axis=0)
    np.testing.assert_allclose(slopes[:, [DRIFT, THETA, RATE]], [[2, 1, 0]] * 9, atol=0.05)
    np.testing.assert_allclose(slopes[1:, DAMPED] / slopes[:-1, DAMPED], 0.98, 1e-3)


def test_a_season_that_grows_with_the_level_is_multiplied():
    steps = np.arange(108)
    y = (100 + 5 * steps) * (1 + np.sin(steps * np.pi / 6) / 3)
    np.testing.assert_allclose(values(y[:96], 12, 12)[:, DRIFT], y[96:], 0.02)


def test_a_season_around_zero_is_added_and_gaps_are_skipped():
    y = np.resize([3.0, -1, 0, -2], 48)
    inputs = np.where(np.arange(40) % 7 == 2, np.nan, y[:40])
    np.testing.assert_allclose(values(inputs, 8, 4)[:, :RATE].T, [y[40:]] * 4, atol=0.15)


def test_noise_gets_no_season_and_a_spread_of_its_own_size():
    y = 50 + np.random.default_rng(0).normal(size=(120, 200))
    (forecasts, spread), last = forecast(y, 12, 12)
    assert (forecasts[THETA] + last - 50).std() < 0.25
    assert spread.mean() == pytest.approx(1.1, abs=0.15)


def test_jax_gives_what_numpy_gives():
    rng = np.random.default_rng(0)
    x = (np.sin(np.arange(50))[:, None] + rng.normal(size=(50, 3)) / 4).astype("f")
    x[rng.random(x.shape) < 0.1] = np.nan
    inputs = x, np.array([-5, 0, -50], "f"), rng.normal(size=(56, 3, 2)).astype("f")
    jitted = jax.jit(classical.forecast, static_argnums=3)(*inputs, (6,))
    for traced, expected in zip(jitted, classical.forecast(*inputs, (6,)), strict=True):
        np.testing.assert_allclose(traced, expected, atol=2e-3)


@pytest.mark.parametrize(
    ("past", "expected"),
    [
        ([0, 2, 0, 0, 1, 0, 0, 0, 0, 0, 0, 3], True),
        ([0, 0, 0, 0, 0, 0, 4, 5, 4, 6, 5, 4], False),  # a launch
        ([4, 5, 4, 6, 5, 4, 0, 0, 0, 0, 0, 0], False),  # a stop
        ([0, 0, 3, 4, 0, 0, 5, 3, 0, 0, 4, 4], False),  # nights
        ([0, 2, 0, 0, -1, 0, 0, 0, 0, 0, 0, 3], False),
    ],
)
def test_demand_is_intermittent_if_its_zeros_come_at_no_set_time(past, expected):
    assert classical.intermittent(np.array(past, float)[None, :, None], 4).item() == expected


def test_a_quantile_of_demand_is_zero_or_a_past_size():
    past = np.array([0, 1, 0, 0, 2, 0, 0, 5, 0, 0.0])[None, :, None]
    levels = 0.05, 0.65, 0.75, 0.85, 0.95
    quantiles = [classical.demand_quantile(past, past.mean(), level).item() for level in levels]
    assert quantiles == [0, 0, 1, 2, 5]


def test_weights_leave_the_safe_ones_only_as_far_as_there_is_evidence():
    errors, safe = np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 2], np.array([0.5, 0.5])
    few, many = (convex_weights(errors, safe, evidence, 2) for evidence in (0.01, 1e6))
    np.testing.assert_allclose([few, many], [safe, [0.8, 0.2]], atol=0.015)  # 1 over the variance


@pytest.mark.parametrize("before", [1, 2, 40])
def test_a_gap_of_thousands_of_steps_leaves_forecasts_finite(before):
    x = np.random.default_rng(0).normal(size=(4000, 1)).cumsum(axis=0).astype("f") / 50
    x[before:3900] = np.nan
    with np.errstate(invalid="raise"):
        values, spread = classical.forecast(x, np.float32([-9]), np.zeros((4003, 1, 0), "f"), ())
    np.testing.assert_allclose(values, x[-1, 0], atol=0.2)
    assert (spread > 0).all()
