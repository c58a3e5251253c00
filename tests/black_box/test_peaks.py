"""Real peaks are kept, wild readings are not learnt, and scores have the user's own truth."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests.black_box.data import lagging, noise, room, timed, wave

pytestmark = pytest.mark.slow

STEP = np.arange(1200)


def catchment():
    """A cloudburst of twelve times the heaviest other hour falls at step 700."""
    rng = np.random.default_rng(3)
    rain = rng.exponential(size=1200) * (rng.random(1200) < 0.12)
    rain[700] = 12 * rain.max()
    return timed(rain=rain.round(1), flow=3 + 5 * lagging(rain.round(1)) + noise(1200) / 50)


@pytest.mark.parametrize("seen", [True, False], ids=["in training", "later"])
def test_the_flood_after_a_cloudburst_is_filled(user, seen):
    truth = catchment()
    given = truth.assign(flow=truth.flow.mask((STEP >= 700) & (STEP < 714)))
    user.train("imputation", given if seen else given[:690])
    filled = user.answer("impute", given)
    np.testing.assert_allclose(filled.flow[700:704], truth.flow[700:704], rtol=0.2)
    assert "wild" not in user.said


def test_a_leap_is_kept_if_another_channel_follows_and_is_wild_if_none_does(user):
    table = room().assign(probe=lambda x: x.air + noise(480, 7) / 10)
    user.train("imputation", table)
    surge = table.copy()
    surge.loc[300, ["air", "wall", "probe"]] = 70, 130, np.nan
    assert user.answer("impute", surge).probe[300] == pytest.approx(70, rel=0.1)
    for glitch in ([70, table.wall[300]], [-50, -50]):  # one sensor's, and the logger's
        surge.loc[300, ["air", "wall"]] = glitch
        assert user.answer("impute", surge).probe[300] == pytest.approx(table.air[300], abs=1.5)
        assert f"air = {glitch[0]} at 2023-06-17 12:00" in user.said


def test_a_forecaster_keeps_a_leap_that_another_channel_follows(user):
    inflow = 50 + noise(400)
    inflow[390] = 400
    table = timed(inflow=inflow, level=lagging(inflow - 50) + 5)
    user.train("forecasting", table, horizon=3).answer("forecast", table)
    assert "wild" not in user.said


def test_the_top_of_a_peak_that_rises_and_falls_is_no_wild_reading(user):
    table = timed(stage=20 + noise(300))
    table.loc[280:282, "stage"] = 90, 700, 150
    user.train("forecasting", table, horizon=3).answer("forecast", table)
    assert "wild" not in user.said


def test_a_shutdown_at_the_end_is_followed(user):
    table = timed(power=np.append(500 + 10 * noise(400), np.zeros(12)))
    assert user.train("forecasting", table, horizon=3).answer("forecast", table).power.max() < 100


def test_a_wild_reading_changes_no_scale_and_stays_in_the_truth_of_an_imputer(user):
    table = room(720)
    clean = user.train("imputation", table).metrics["test"]
    table.loc[100, "air"] = 50_000
    assert user.train("imputation", table).metrics["test"]["mse"] == pytest.approx(
        clean["mse"], 0.1
    )
    table.loc[[650, 680], "air"] = 500
    assert user.train("imputation", table).metrics["test"]["rmse_by_channel"]["air"] > 20


def test_a_switch_is_filled_with_one_of_its_values(user):
    table = room(720).assign(
        alarm=1 * (noise(720, 5) > 1.5),
        pump=7.5 * (wave(720, 31) > 0),
        setpoint=np.resize(np.repeat([17.5, 21.0, 19.5], 9), 720),
    )
    switches = ["alarm", "pump", "setpoint"]
    given = table.copy().astype(dict.fromkeys(switches, float))
    given.loc[table.index % 40 > 33, switches] = np.nan
    filled = user.train("imputation", given).answer("impute", given)
    assert [set(filled[name]) for name in switches] == [set(table[name]) for name in switches]


def test_peaks_stay_in_the_truth_of_a_forecast_and_out_of_its_unit(user):
    table = timed(load=30 + 2 * wave(500) + noise(500) / 2)
    table.loc[[460, 483], "load"] = 110
    test = user.train("forecasting", table, horizon=1).metrics["test"]
    assert test["rmse_by_channel"]["load"] == pytest.approx(80 * (2 / 75) ** 0.5, rel=0.05)
    whole = tst_jax.load(user.workdir).evaluate(table)["test"]
    assert whole["rmse_by_channel"]["load"] > 4

    table.loc[[120, 400], "load"] = 9000, 110  # the second is among the validation rows
    user.train("forecasting", table, horizon=1)
    assert user.metrics["test"]["mase"] == pytest.approx(test["mase"], rel=0.05)
    assert user.metrics["validation"]["rmse_by_channel"]["load"] > 10
    assert user.answer("forecast", table).load[0] == pytest.approx(30 + 2 * wave(501)[-1], abs=1)


def sales(rows):
    """An advertisement raises them by at most 60%."""
    rng = np.random.default_rng(1)
    spend = (rng.exponential(size=rows) * (rng.random(rows) < 0.1)).round(1)
    lift = 0.47 * np.tanh(spend) + 0.5 * wave(rows) + noise(rows) / 20
    return timed(sales=200 * np.exp(lift), spend=spend)


@pytest.mark.parametrize("effort", ["quick", pytest.param("normal", marks=pytest.mark.slow)])
def test_an_unusual_known_input_explodes_neither_forecast_nor_band(user, effort):
    table, flags = sales(912), (f"--effort={effort}", "--config.train.epochs=2")
    keys = {"horizon": 12, "target_column": "sales", "known_columns": "spend"}
    user.train("forecasting", table[:900], *flags, **keys)

    def forecast(spend):
        plan = table.assign(sales=table.sales[:900])
        plan.loc[900:, "spend"] = [0, spend, *[0] * 10]
        return user.answer("forecast", plan, "--quantiles=0.01,0.99").filter(like="sales")

    for spend in (40, 5000, -5000):
        assert forecast(spend).max(axis=None) < 5 * table.sales.max()
    largest = table.spend.max()
    assert forecast(1.5 * largest).sales[1] > forecast(largest).sales[1] > forecast(0).sales[1]


def test_a_mostly_blank_plan_is_refused_and_a_sparse_measurement_is_not(user):
    offer, keys = (
        np.arange(200) % 9 == 4,
        {"target_column": "y", "known_columns": "z", "horizon": 4},
    )
    table = timed(y=80 + 60 * offer + noise(200), z=np.where(offer, 20, np.nan))
    assert "mostly empty cells in z" in user.refused("forecasting", table, **keys)
    for z in (table.z.fillna(0), np.where(np.arange(200) % 3, np.nan, 15 + wave(200, 70))):
        user.train("forecasting", table.assign(z=z), **keys)
        assert tst_jax.load(user.workdir).channels == ("y", "z")


def test_an_id_that_ended_early_is_named(user):
    sizes = {"kiosk": 90, "mall": 90, "pier": 61}
    shops = (timed("D", sales=40 + noise(n, n)).assign(id=shop) for shop, n in sizes.items())
    table = pd.concat(shops)
    future = user.train("forecasting", table, horizon=2).answer("forecast", table)
    assert "are forecast from there: pier (2023-08-04)." in user.said
    assert future.groupby("id").time.first().tolist() == ["2023-09-03"] * 2 + ["2023-08-05"]
    user.answer("forecast", table[table.id != "pier"])
    assert "Warning" not in user.said
