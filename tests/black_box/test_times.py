"""Late, uneven, absent and elapsed times, through training to the answers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests.black_box.data import lagging, noise, timed, wave

pytestmark = pytest.mark.slow

START = pd.Timestamp("2023-06-05")


def demand(times):
    return 50 + 8 * np.cos(2 * np.pi * np.asarray((times - START) / pd.Timedelta("1D")))


def logged(times, seed=0):
    return pd.DataFrame({"time": times, "kw": demand(times) + noise(len(times), seed) / 4})


def test_late_absent_and_stray_rows_leave_a_forecast_as_good(user):
    rng = np.random.default_rng(0)
    hours = START + pd.to_timedelta(np.flatnonzero(rng.random(1200) < 0.9), "h")
    delays = rng.integers(10, 25, len(hours)) * (rng.random(len(hours)) < 0.1)
    table = logged(hours + pd.to_timedelta(delays, "min"))
    table.loc[0, "time"] = pd.Timestamp("1970")
    assert "line 2" in user.train("forecasting", table, horizon=24).said
    future = user.answer("forecast", table, parse_dates=["time"])
    assert future.time.tolist() == list(hours[-1] + pd.to_timedelta(range(1, 25), "h"))
    assert abs(future.kw - demand(future.time)).mean() < 0.15


def test_a_gap_is_filled_from_its_own_burst(user):
    burst, second = np.divmod(np.arange(1600), 20)
    truth = 10 * noise(80)[burst]
    blank = (burst % 3 == 1) & (second >= 17)
    times = START + pd.to_timedelta(1800 * burst + second, "s")
    table = pd.DataFrame({"time": times, "g": np.where(blank, np.nan, truth + noise(1600, 1) / 10)})
    filled = user.train("imputation", table).answer("impute", table, parse_dates=["time"])
    assert filled.time.tolist() == list(times)
    assert np.sqrt(np.mean((filled.g - truth)[blank] ** 2)) < 0.3


def test_a_folder_and_a_list_of_frames_are_forecast_in_their_own_times(user):
    hours = pd.date_range(START, periods=600, freq="h").delete(range(588, 594))
    tables = {name: logged(hours, seed) for seed, name in enumerate(("east", "west"))}
    Path("sites").mkdir()
    for name, table in tables.items():
        table.to_csv(f"sites/{name}.csv", index=False)
    Path("sites/north.csv").write_text("time,kw\n")
    assert "north.csv" in user.train("forecasting", "sites", horizon=6).said
    future = user.answer("forecast", "sites", parse_dates=["time"])
    assert future.time.tolist() == 2 * list(pd.date_range("2023-06-30", periods=6, freq="h"))
    assert abs(future.kw - demand(future.time)).max() < 0.5

    frames = [table.set_index("time") for table in tables.values()]
    model = tst_jax.train({"data.horizon": 6}, frames, task="forecasting", effort="quick")
    of_folder = tst_jax.load(user.workdir)
    assert model.calendar(hours).shape == of_folder.calendar(hours).shape > (len(hours), 0)
    np.testing.assert_allclose(model.forecast(frames).ravel(), future.kw, rtol=1e-5)


def test_an_estimator_takes_absent_rows_for_gaps():
    whole = logged(pd.date_range(START, periods=800, freq="h")).set_index("time")
    place = np.arange(800) % 40
    given = whole.mask(((place == 10) | (place == 11))[:, None])[(place < 12) | (place > 21)]
    imputer = tst_jax.TSTImputer(config={"effort": "quick"}).fit(whole)
    filled = imputer.transform(given)
    assert filled.index.equals(given.index)
    pd.testing.assert_frame_equal(filled, imputer.transform(given.asfreq("h")).loc[given.index])
    assert abs(filled.kw - demand(filled.index))[given.kw.isna()].mean() < 0.3


def test_a_detector_follows_the_local_clock_and_keeps_the_text_of_its_times(user):
    times = pd.date_range("2023-01-02", periods=2700, freq="h", tz="America/Chicago")
    use = 10 + 40 * np.isin(times.hour, (7, 8, 18)) + lagging(noise(2700)) + noise(2700, 1) / 2
    use[2400] += 30
    table = pd.DataFrame({"time": times.strftime("%Y-%m-%dT%H:%M%z"), "litres": use.round(2)})
    user.train("imputation", table[:1500])
    scores = user.answer("detect", table[1500:])
    assert scores.time.tolist() == table.time[1500:].tolist()
    assert scores.alarm[times[1500:] > "2023-03-12"].mean() < 0.03
    assert table.time[2400] in user.said


@pytest.mark.parametrize("label", ["at_night", "sampled"])
def test_sparse_records_are_labelled_by_when_and_whether_they_were_measured(user, label):
    rng = np.random.default_rng(0)
    outcomes = pd.DataFrame(rng.integers(2, size=(150, 2)), columns=["at_night", "sampled"])
    for number, (at_night, sampled) in enumerate(outcomes.to_numpy()):
        rows = [(minute, "Speed") for minute in rng.integers(40 * 60, size=25)]
        rows += [(minute, "Oil") for minute in 1500 * at_night + rng.integers(200, 700, 3)]
        rows += [(rng.integers(40 * 60), "Soot")] * sampled
        lines = (
            f"{m // 60:02}:{m % 60:02},{name},{rng.normal():.2f}\n" for m, name in sorted(rows)
        )
        (folder := Path("known" if number < 110 else "new")).mkdir(exist_ok=True)
        (folder / f"{number}.txt").write_text("Time,Parameter,Value\n" + "".join(lines))
    outcomes.to_csv("outcomes.csv", index_label="id")
    keys = {"labels": "outcomes.csv", "target_column": label, "duplicates": "mean"}
    found = user.train("classification", "known", **keys).answer("predict", "new", index_col=0)
    assert (found.iloc[:, 0] == outcomes[label][110:]).mean() >= 0.85
    assert "elapsed time" in user.run("inspect", user.workdir)


def test_answers_come_back_at_the_rows_of_a_finer_table(user):
    table = timed("10min", level=20 + 5 * wave(3000, 144) + noise(3000) / 10)
    given = table.assign(level=table.level.mask(np.arange(3000) % 200 < 9))
    filled = user.train("imputation", given, step="1h").answer("impute", given)
    assert filled.time.tolist() == table.time.astype(str).tolist()
    np.testing.assert_array_equal(filled.level[given.level.notna()], given.level.dropna())
    assert abs(filled.level - table.level)[given.level.isna()].mean() < 0.5

    given = table.assign(level=table.level.mask(np.arange(3000) % 7 == 0))
    bands = user.answer("impute", given, "--quantiles=0.05,0.95")
    inside = table.level.between(bands["level_q0.05"], bands["level_q0.95"])
    assert 0.8 < inside[given.level.isna()].mean() < 0.97

    spiked = table.assign(level=table.level + 60 * (table.index == 1502))
    changed = (user.answer("impute", spiked, "--repair").level - spiked.level).abs() > 1e-6
    assert changed[1500:1506].tolist() == [False, False, True, False, False, False]


def test_a_forecasting_estimator_gives_uneven_rows_the_step_that_a_table_gets():
    minutes = np.random.default_rng(0).exponential(60, 1200).cumsum()
    y = logged(START + pd.to_timedelta(minutes, "min").round("s")).set_index("time").kw
    future = tst_jax.TSTForecaster(config={"effort": "quick"}).fit(y, fh=[1, 2, 3]).predict()
    assert future.index.tolist() == list(y.index[-1].floor("h") + pd.to_timedelta([1, 2, 3], "h"))
    assert abs(future - demand(future.index)).max() < 1.5
