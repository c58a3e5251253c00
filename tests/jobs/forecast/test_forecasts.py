"""Targets and drivers, many series, and backtests."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax.io.read import read
from tst_jax.jobs.forecast import backtests, ridge
from tst_jax.series import seasons, splits, windows
from tst_jax.series.windows import Spans

SHOP = support.TINY | {
    "task": "forecasting",
    "data.horizon": 3,
    "data.window": 14,
    "train.epochs": 2,
}
TSF = """# caf\xe9
@attribute series_name string
@attribute start_timestamp date
@frequency monthly
@horizon 2
@data
a:2020-01-31 00-00-00:1,?,3
b:2021-11-01 00-00-00:4,5
"""


def shop(rows=600):
    """Sales follow today's price and weather, and the visits of three days before."""
    rng = np.random.default_rng(0)
    price, visits, sky = (
        rng.normal(size=rows),
        rng.normal(size=rows),
        rng.choice(["sun", "rain"], rows),
    )
    sales = 50 - 4 * price + 6 * (sky == "sun") + 3 * np.roll(visits, 3)
    days = pd.date_range("2020-01-01", periods=rows)
    return pd.DataFrame({"day": days, "price": price, "sky": sky, "visits": visits, "sales": sales})


@pytest.fixture(scope="module")
def shop_run():
    settings = SHOP | {"data.target_column": "sales", "data.known_columns": "price,sky"}
    return support.made_once("shop", lambda folder: tst_jax.train(settings, shop(), workdir=folder))


def planned():
    table = shop()
    return table.assign(sales=table.sales[:-3])


@pytest.mark.slow
def test_known_inputs_and_past_drivers_are_used_and_the_drivers_future_is_not(shop_run):
    model, table = tst_jax.load(shop_run), planned()
    future = model.forecast(table)
    np.testing.assert_allclose(future[0], shop()[["sales"]][-3:], atol=1)
    for visits in (np.nan, 99):
        leaked = table.assign(visits=table.visits.mask(table.index >= 597, visits))
        np.testing.assert_array_equal(model.forecast(leaked), future)


@pytest.mark.slow
def test_no_gradient_reaches_the_future_of_columns_that_are_not_known(shop_run):
    model = tst_jax.load(shop_run)
    function, variables = model.pure_function("forecast")
    x = np.random.default_rng(0).random((1, 17, 5)).astype("f") + 50 * np.isin(
        model.channels, "sales"
    )
    used = jax.jit(jax.grad(lambda x: function(variables, x).sum()))(x)[0, -3:].any(axis=0)
    assert set(np.array(model.channels)[used]) == {"price", "sky=rain", "sky=sun"}


def test_absent_future_rows_are_named(shop_run):
    with pytest.raises(tst_jax.InputError, match=r"add price, sky for the 2 rows from 2021-08-21"):
        tst_jax.load(shop_run).forecast(planned()[:598])


def test_the_table_has_the_target_and_its_quantiles_at_the_planned_times(cli, shop_run, tmp_path):
    planned().replace({"sky": {"rain": "snow"}}).to_csv(tmp_path / "plan.csv", index=False)
    flags = f"--out={tmp_path}/next.csv", "--quantiles=0.1,0.9", f"--plot={tmp_path}/next.png"
    status, _, err = cli("forecast", shop_run, tmp_path / "plan.csv", *flags)
    assert (status, "training never saw (snow)" in err) == (0, True)
    table = pd.read_csv(tmp_path / "next.csv", parse_dates=["day"])
    assert list(table) == ["day", "sales", "sales_q0.1", "sales_q0.9"]
    assert table.day.tolist() == shop().day[-3:].tolist()
    assert (table["sales_q0.1"] < table["sales_q0.9"]).all()


def test_a_backtest_scores_the_target_at_each_step(shop_run):
    metrics = json.loads((shop_run / "metrics.json").read_text())
    test, seasonal = metrics["test"], metrics["baseline"]["seasonal"]
    assert list(test["mae_by_channel"]) == ["sales"]
    assert np.mean(test["by_step"]["mae_in_units"]) == pytest.approx(test["mae_in_units"])
    assert (np.array(test["by_step"]["mase"]) < 0.2 * np.array(seasonal["by_step"]["mase"])).all()
    assert 0.7 < test["coverage"] <= 1


@pytest.mark.slow
def test_series_of_any_scale_length_and_start_share_one_model():
    rng, frames = np.random.default_rng(0), []
    for i, length in enumerate([5, 9, *rng.integers(40, 80, 22)]):
        y = 10.0 ** (i % 12 - 4) * (10 + 3 * np.sin((np.arange(length + 3) + i) * np.pi / 2))
        y *= 1 + 0.01 * rng.normal(size=len(y)) if i != 2 else 0
        months = pd.date_range(f"{1990 + i}-03-31", periods=len(y), freq="QE")
        frames.append(pd.DataFrame({"unique_id": f"s{i}", "ds": months, "y": y}))
    past = pd.concat([frame[:-3] for frame in frames])
    model = tst_jax.train(SHOP, past)
    assert model.config.validation.split == "ends"
    np.testing.assert_allclose(
        model.forecast(past)[..., 0], [own.y[-3:] for own in frames], 0.12, 1e-12
    )


def test_each_series_holds_out_its_own_end_unless_it_is_too_short():
    kept, held = splits.Splitter("ends", horizon=4).hold_out(
        None, Spans(np.arange(3), np.zeros(3, int), np.array([100, 20, 7])), 0.1
    )
    assert (kept.stop.tolist(), held.sample.tolist(), held.start.tolist()) == (
        [90, 16, 7],
        [0, 1],
        [90, 16],
    )


def test_mase_is_in_units_of_the_seasonal_repeats_error_before_the_first_origin():
    series = support.series_of(np.array([[1, 5, 2, 8, 4, 100, 100.0]]))
    found = windows.ending_at(series, np.zeros(2, int), np.array([6, 7]), 3)
    model = SimpleNamespace(network=SimpleNamespace(window=2), state=SimpleNamespace(targets=(0,)))
    assert backtests.mase_units(model, found, 2).item() == (1 + 3 + 2) / 3


@pytest.mark.parametrize(
    ("frequency", "expected"), [("h", (24, 168)), ("B", (5, 260)), ("ME", (12,)), (None, (17,))]
)
def test_seasons_come_from_the_timestamps_or_else_from_the_values(frequency, expected):
    y = np.sin(np.arange(600) * 2 * np.pi / 17) + np.random.default_rng(0).normal(size=600) * 0.4
    frame = pd.DataFrame(
        {"y": y}, frequency and pd.date_range("2001-01-01", periods=600, freq=frequency)
    )
    series = support.series_of(frame)
    assert seasons.find(series, Spans.whole(series)) == pytest.approx(expected, abs=1, rel=0)


def test_business_days_continue_over_the_weekend_though_a_holiday_is_absent():
    days = pd.bdate_range("2024-04-01", "2024-05-31").drop(pd.Timestamp("2024-05-01")).to_numpy()
    after = support.series_of(pd.Series(1.5, days)).axis.after(days[-1:], 1)
    assert after.astype("M8[D]").astype(str).tolist() == ["2024-06-03"]


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_tsf_file_gives_its_series_times_and_horizon(tmp_path, newline):
    (tmp_path / "a.tsf").write_text(TSF, "latin-1", newline=newline)
    source = read(tmp_path / "a.tsf")
    series = source.series
    assert (source.schema.task, source.schema.horizon, series.ids.tolist()) == (
        "forecasting",
        2,
        ["a", "b"],
    )
    np.testing.assert_array_equal(series.values[..., 0], [[1, np.nan, 3], [4, 5, np.nan]])
    days = series.times.astype("M8[D]").astype(str).tolist()
    assert days == [["2020-01-31", "2020-02-29", "2020-03-31"], ["2021-11-01", "2021-12-01", "NaT"]]
    (tmp_path / "a.tsf").write_text(TSF.replace("4,5", "4,x"))
    with pytest.raises(tst_jax.InputError, match="line 8"):
        read(tmp_path / "a.tsf")


def test_a_tsf_file_without_dates_keeps_its_frequency_and_its_series_horizon(tmp_path):
    readings = ",".join(map(str, np.random.default_rng(0).integers(50, 60, 60)))
    header = "@attribute series_name string\n@attribute horizon numeric\n@frequency monthly\n@data"
    (tmp_path / "a.tsf").write_text(f"{header}\na:5:{readings}\nb:7:{readings}\n")
    model = tst_jax.train({"effort": "quick"}, tmp_path / "a.tsf")
    assert (model.config.data.horizon, model._fitted.state.seasons) == (7, (12,))


def test_a_backtest_of_large_data_takes_an_even_spread_of_origins(forecaster_run, monkeypatch):
    trained = tst_jax.load(forecaster_run)._fitted
    series = support.series_of(np.zeros((1, 1000, 3)))
    every = windows.ending_at(series, np.zeros(900, int), np.arange(100, 1000), 30)
    assert len(backtests.affordable(trained, every)) == 900
    monkeypatch.setattr(backtests, "MOST_CELLS", 30 * 3 * 10)
    stops = backtests.affordable(trained, every).spans.stop
    assert len(stops) == 10 and np.ptp(stops) > 750


def test_one_target_among_many_channels_gets_rows_enough_for_its_regressors(monkeypatch):
    monkeypatch.setattr(ridge, "MOST_CELLS", 2**14)  # 32 windows, for over 60 regressors
    x = np.random.default_rng(0).normal(size=(1500, 30))
    table = pd.DataFrame(x).add_prefix("c").assign(y=np.roll(x.sum(axis=1), 1))
    settings = {"task": "forecasting", "effort": "quick", "data.target_column": "y"}
    model = tst_jax.train(settings | {"data.horizon": 1, "data.window": 15}, table)
    assert model.forecast(table).item() == pytest.approx(x[-1].sum(), abs=0.5)


def test_flat_and_intermittent_series_alone_can_be_calibrated():
    table = pd.DataFrame({"flat": 4.0, "rare": np.random.default_rng(0).poisson(0.3, 120)})
    model = tst_jax.train({"data.horizon": 3}, table, task="forecasting", effort="quick")
    np.testing.assert_array_equal(model.forecast(table, [0.1, 0.9])[..., 0, 0], 4)


def test_wild_readings_leaps_and_early_ends_are_named(forecaster_run, caplog):
    table = support.sensors(100).assign(rain=0.0, pressure=1000.0 + np.arange(200))[:-2]
    table.loc[90, "heat"] = 9000
    table.loc[99, "pressure"] = 1108
    table.loc[100:, "rain"] = np.nan
    future = tst_jax.load(forecaster_run).forecast(table)
    assert "a wild reading: heat = 9000 at 2024-01-04 18:00:00 in north" in caplog.text
    assert "taken as real: pressure = 1108 at 2024-01-05 03:00:00 in north" in caplog.text
    assert "forecast from there: 007 (2024-01-05 01:00:00)" in caplog.text
    assert "for rain of 007, so that forecast is left empty" in caplog.text
    assert np.isnan(future).any(axis=1).sum() == 1
    assert future[..., 0].max() < 40
