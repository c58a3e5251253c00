"""The published weights give the answers of Chronos-2's own package, and know something."""

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests.black_box.data import lagging, noise, room, timed, wave
from tst_jax import pretrained
from tst_jax.config.keys import CHRONOS_2

pytestmark = [pytest.mark.slow, pytest.mark.downloads]


def walks(groups, steps, series):
    x = np.random.default_rng(steps).normal(size=(groups, steps, series)).cumsum(axis=1)
    x = np.float32(500 + 20 * wave(steps)[:, None] + 5 * x)
    x[0, 20:60, 0] = np.nan  # whole patches
    x[1, :37] = np.nan  # a series that begins late
    x[1, 70:90:3] = np.nan
    return x


def test_quantiles_agree_within_a_thousandth_of_a_standard_deviation():
    chronos = pytest.importorskip("chronos")
    official = chronos.Chronos2Pipeline.from_pretrained(CHRONOS_2.removeprefix("hf://"))
    foundation = pretrained.load(CHRONOS_2, "float32")
    apply = jax.jit(foundation.module.apply)

    def assert_agrees(found, expected, past):
        expected = np.stack(expected).transpose(0, 3, 1, 2)
        std = np.nanstd(past, axis=1)[:, None, : expected.shape[2], None]
        assert (abs(found - expected) / std).max() < 1e-3

    for steps, series, horizon in [(96, 1, 16), (203, 1, 27), (150, 3, 5)]:
        past = walks(3, steps, series)
        unknown = np.full((3, horizon, series), np.nan, "f")
        expected = official.predict(past.mT, horizon)
        assert_agrees(apply(foundation.variables, past, unknown), expected, past)

    # A target, an input of which only the past is known, and a known one; through the front door.
    x = walks(2, 140, 3)
    past = x[:, :119]
    tasks = [
        {
            "target": group[:119, 0],
            "past_covariates": {"a": group[:119, 1], "b": group[:119, 2]},
            "future_covariates": {"b": group[119:, 2]},
        }
        for group in x
    ]
    expected = [quantiles[:, [2, 10, 18]] for quantiles in official.predict(tasks, 21)]
    settings = {"channels": "y,a,b", "target_column": "y", "known_columns": "b", "horizon": 21}
    model = tst_jax.load(CHRONOS_2, {"data": settings, "model.dtype": "float32"})
    x[:, 119:, :2] = np.nan
    assert_agrees(model.forecast(x, [0.1, 0.5, 0.9]), expected, past)


def test_it_forecasts_a_closure_and_fills_outages_far_better_than_a_line():
    is_open = np.repeat(noise(30) > -0.7, 24) & (np.arange(720) < 708)
    sales = timed(sales=is_open * (50 + 20 * wave(720) + noise(720)), open=is_open * 1.0)
    given = sales.assign(sales=sales.sales[:696])
    settings = {"data.horizon": 24, "data.known_columns": "open"}
    model = tst_jax.load(CHRONOS_2, settings)
    assert abs(model.forecast(given).ravel() - sales.sales[696:]).mean() < 4

    truth = room().assign(other=lagging(noise(480, 9)))
    lengths = pd.Series(0, truth.index)
    for start, length in {0: 12, 100: 30, 140: 3, 146: 4, 300: 70, 470: 10}.items():
        lengths[start : start + length] = length
    damaged = truth.assign(air=truth.air.mask(lengths > 0))
    filled = model.impute(damaged, quantiles=[0.05, 0.95])
    errors = abs(filled.air - truth.air).groupby(lengths).mean()
    line = abs(damaged.air.interpolate(limit_direction="both") - truth.air).groupby(lengths).mean()
    assert (errors < line)[1:].all() and (errors < 0.3 * line).loc[10:].all(), errors / line
    assert truth.air.between(filled["air_q0.05"], filled["air_q0.95"])[lengths > 0].mean() > 0.8
