"""The tables that a planner brings: short, dirty or sparse ones, and those with a timetable."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import support
from tst_jax import jobs
from tst_jax.run.checkpoint import load_model


@dataclass
class Planner:
    """Trains and forecasts by the commands, and keeps what the last one said."""

    cli: object
    folder: Path
    said: str = ""
    runs: int = 0

    def train(self, table, horizon, *flags):
        self.runs += 1
        flags = "--effort=quick", f"--config.data.horizon={horizon}", *flags
        paths = f"--data={self.folder}/given.csv", f"--workdir={self.run}"
        self._run(table, "train", "--task=forecasting", *paths, *flags)
        return self

    def forecast(self, table, **options):
        out = self.folder / "next.csv"
        out.unlink(missing_ok=True)
        flags = f"--out={out}", "--quantiles=0.05,0.95"
        self._run(table, "forecast", self.run, self.folder / "given.csv", *flags)
        return pd.read_csv(out, **options).rename(columns={"y_q0.05": "low", "y_q0.95": "high"})

    def __call__(self, table, horizon, *flags, **options):
        return self.train(table, horizon, *flags).forecast(table, **options)

    def _run(self, table, *words):
        table.to_csv(self.folder / "given.csv", index=False)
        status, out, err = self.cli(*words)
        assert status == 0, err
        self.said = out + err

    @property
    def run(self):
        return self.folder / f"run{self.runs}"

    @property
    def metrics(self):
        return json.loads((self.run / "metrics.json").read_text())


@pytest.fixture
def plan(cli, tmp_path):
    return Planner(cli, tmp_path)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def dated(y, frequency, start="2021-03-01"):
    return pd.DataFrame({"time": pd.date_range(start, periods=len(y), freq=frequency), "y": y})


def hourly(days=20):
    hours = np.arange(24 * days)
    return dated((300 + 100 * np.sin(hours * np.pi / 12) + 8 * noise(len(hours))).round(1), "h")


def monthly(months):
    steps = np.arange(months)
    return dated((200 + 2 * steps) * (1 + np.cos(steps * np.pi / 6) / 5) + 4 * noise(months), "MS")


def panel(stopped=False):
    sizes = {"north": 40, "south": 900, "east": 15, "west": 250}
    week = 1 + np.resize([0, 0, 0, 0.1, 0.2, 0.4, -0.3], 140)
    table = pd.concat(
        dated(size * (week + 0.02 * noise(140, size)), "D").assign(id=name)
        for name, size in sizes.items()
    )
    return table.assign(y=table.y.mask(stopped & (table.id == "west") & (table.index > 122), 0))


@pytest.mark.slow
@pytest.mark.parametrize(("row", "reading"), [(-3, 90_000), (150, 90_000), (-1, -990)])
def test_a_wild_reading_is_named_and_changes_neither_forecast_nor_season(plan, row, reading):
    table = hourly()
    clean, mase = plan(table, 24), plan.metrics["test"]["mase"]
    assert "wild reading" not in plan.said
    table.iloc[row, 1] = reading
    named = f"y = {reading} at {table.time.iloc[row]:%Y-%m-%d %H:%M}"
    assert named in plan.train(table, 24).said
    pd.testing.assert_frame_equal(plan.forecast(table), clean, atol=6)
    assert named in plan.said
    assert plan.metrics["baseline"]["seasonal"]["name"] == "a repeat of the last 24 steps"
    if row > 0:  # in the test part, it is the user's truth
        assert plan.metrics["test"]["mase"] == pytest.approx(mase, rel=0.05)
    else:
        assert plan.metrics["test"]["rmse_by_channel"]["y"] > 30


def test_a_real_change_of_level_is_followed(plan):
    table = dated(100 + noise(200) + 900 * (np.arange(200) >= 194), "D")
    np.testing.assert_allclose(plan(table, 7).y, 1000, rtol=0.15)
    assert "wild reading" not in plan.said


def test_a_leap_in_the_last_row_is_followed_with_a_warning(plan):
    table = monthly(36).round({"y": 0})
    plan(table, 3)
    assert "with a leap" not in plan.said
    table.loc[35, "y"] = 90
    assert plan.forecast(table).y[0] < 250
    assert "a leap, which is taken as real: y = 90 at 2024-02-01" in plan.said


def test_the_picture_neither_draws_nor_scores_a_wild_reading(plan):
    table = monthly(48)
    model = load_model(plan.train(table, 6).run)
    table.loc[45, "y"] = 9000
    (axis,) = jobs.ask(model, "forecast").read(table).picture().axes
    assert axis.get_ylim()[1] < 500
    assert float(re.search(r"MAE ([\d.]+)", axis.get_title("right"))[1]) < 15


def test_a_peak_that_comes_every_year_is_no_wild_reading(plan):
    future = plan(dated(10 + noise(48) + 500 * (np.arange(48) % 12 == 9), "MS"), 12)
    assert (future.y > 400).tolist() == [month == 9 for month in range(12)]


def test_one_dip_leaves_the_band_around_the_forecast_and_it_widens(plan):
    truth = monthly(120)
    table = truth[:96].assign(y=truth.y[:96] * np.where(np.isin(range(96), [84, 85, 86]), 0.6, 1))
    future = plan(table, 24)
    assert ((future.low < future.y) & (future.y < future.high)).all()
    assert truth.y[96:].reset_index(drop=True).between(future.low, future.high).mean() >= 0.85
    width = (future.high - future.low).to_numpy()
    assert (width[12:] >= width[:12]).all() and width[12:].sum() > 1.1 * width[:12].sum()


def test_three_years_of_months_are_scored_and_beat_a_repeat_without_a_network(plan):
    truth = monthly(48)
    assert "too little data for a network" in plan.train(truth[:36], 12, "--effort=normal").said
    errors = abs(plan.forecast(truth[:36]).y - truth.y[36:].to_numpy())
    assert errors.mean() < 0.5 * abs(truth.y.diff(12)[36:]).mean()
    assert plan.metrics["test"]["mae_in_units"] < plan.metrics["baseline"]["mae_in_units"]


def test_a_network_is_trained_on_little_data_if_it_is_asked_for():
    settings = {"task": "forecasting", "data.horizon": 6}
    assert not support.plan_of(settings, monthly(60)).config.model.network
    assert support.plan_of(settings | {"train.epochs": 1}, monthly(60)).config.model.network


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_intermittent_demand_has_the_right_total_and_its_quantiles_are_counts(plan, gaps):
    rng = np.random.default_rng(0)
    demands = (rng.random((10, 300)) < 0.15) * rng.integers(1, 4, (10, 300))
    demands = np.where(rng.random(demands.shape) < gaps, np.nan, demands)
    future = plan(pd.concat(dated(y, "D").assign(id=f"p{i}") for i, y in enumerate(demands)), 14)
    assert future.y.sum() == pytest.approx(10 * 14 * 0.15 * 2, rel=0.15)
    assert set(future.low) == {0} and set(future.high) <= {1, 2, 3}


def test_a_series_that_stops_leaves_the_others_bands_alone(plan):
    usual, found = (plan(panel(stopped), 14).query("id != 'west'") for stopped in (False, True))
    np.testing.assert_allclose(found[["y", "low", "high"]], usual[["y", "low", "high"]], 0.03)


def test_a_new_id_without_readings_gets_no_forecast_and_with_one_a_wide_band(plan):
    new = pd.concat(
        [dated([np.nan] * 3, "D").assign(id="unread"), dated([50], "D").assign(id="one")]
    )
    future = plan.train(panel(), 7).forecast(pd.concat([panel(), new])).set_index("id")
    assert future.loc["unread", ["y", "low", "high"]].isna().all(axis=None)
    assert "for y of unread, so that forecast is left empty" in plan.said
    one = future.loc["one"]
    assert ((one.low < 40) & (one.y == 50) & (one.high > 60)).all()


@pytest.mark.parametrize("ordinary", ["", "none"])
def test_a_blank_in_a_column_of_events_is_the_ordinary_day(plan, ordinary):
    fair = np.arange(407) % 23 == 12
    truth = dated(80 + 60 * fair + 2 * noise(407), "D").assign(event=np.where(fair, "fair", ""))
    table = truth.assign(y=truth.y[:400])
    plan.train(table, 7, "--config.data.target_column=y", "--config.data.known_columns=event")
    table.loc[(table.index >= 400) & ~fair, "event"] = ordinary
    assert fair[400:].any()
    np.testing.assert_allclose(plan.forecast(table).y, truth.y[400:], atol=7)
    assert ("never saw (none). They count as blank" in plan.said) == bool(ordinary)


@pytest.mark.slow
@pytest.mark.parametrize(
    "end", ["2023-03-27", "2023-10-30", "2023-03-25 12:00", "2023-10-28 12:00"]
)
def test_seasons_follow_the_local_clock(plan, end):
    """A change that is yet to come can be known only from the zone's name."""
    times = pd.date_range(end=end, periods=600, freq="h", tz="Europe/Rome")
    table = pd.DataFrame({"time": times, "y": 10 + 50 * (times.hour == 9) + noise(600) / 10})
    zone = ["--config.data.timezone=Europe/Rome"] if end.endswith("12:00") else []
    future = plan(table, 24, *zone)
    found = pd.DatetimeIndex(pd.to_datetime(future.time, utc=True)).tz_convert("Europe/Rome")
    assert found.equals(pd.date_range(times[-1], periods=25, freq="h")[1:])
    np.testing.assert_allclose(future.y, 10 + 50 * (found.hour == 9), atol=2)


HOURS, DAYS = (pd.date_range("2022-01-03", periods=900, freq=step) for step in "hD")
TIMETABLES = {
    "opening hours": HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17)],
    "office hours": HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 5)],
    "closed on Sundays": DAYS[:200][DAYS[:200].day_of_week < 6],
    "the 1st and the 15th": DAYS[DAYS.day.isin([1, 15])],
    "the 15th and the last": DAYS[(DAYS.day == 15) | DAYS.is_month_end],
}


@pytest.mark.parametrize("name", TIMETABLES)
def test_future_times_keep_the_timetable(plan, name):
    times = TIMETABLES[name]
    table = pd.DataFrame({"time": times, "y": 20 + noise(len(times))})[:-20].drop(11)
    assert plan(table, 20, parse_dates=["time"]).time.tolist() == times[-20:].tolist()


def test_rows_that_are_missing_by_chance_make_no_timetable(plan):
    table = hourly(6).sample(frac=0.85, random_state=0).sort_index()
    assert set(plan(table, 48, parse_dates=["time"]).time.diff()[1:]) == {pd.Timedelta("1h")}


def test_another_step_than_in_training_gets_a_warning(plan):
    plan.train(hourly(), 6).forecast(dated(7000 + noise(60), "D"))
    assert "a step of 1 day" in plan.said and "1 hour" in plan.said


@pytest.mark.parametrize(
    ("spell", "expected"),
    [
        (lambda year: f"{year}-{(year + 1) % 100:02}", ["1998-99", "1999-00", "2000-01"]),
        (lambda year: f"{year}/{year + 1}", ["1998/1999", "1999/2000", "2000/2001"]),
        (str, ["1998", "1999", "2000"]),
    ],
)
def test_years_are_continued_as_they_are_spelt(plan, spell, expected):
    table = pd.DataFrame({"year": map(spell, range(1970, 1998)), "y": np.arange(28) + noise(28)})
    assert plan(table, 3, dtype=str).year.tolist() == expected


@pytest.mark.parametrize(("form", "expected"), [("%b %Y", "Jun 2023"), ("%B %Y", "June 2023")])
def test_months_are_continued_as_they_are_spelt(plan, form, expected):
    table = monthly(27)
    assert plan(table.assign(time=table.time.dt.strftime(form)), 1).time.tolist() == [expected]


@pytest.mark.parametrize(("form", "first"), [("%m/%d/%Y", "month"), ("%d/%m/%Y", "day")])
def test_the_firsts_of_months_are_read_in_the_way_that_spaces_them_evenly(plan, form, first):
    table = monthly(43)
    table["time"] = table.time.dt.strftime(form)
    assert f"with the {first} first" in plan.train(table[:40], 3).said
    assert plan.forecast(table[:40]).time.tolist() == table.time[40:].tolist()


@pytest.mark.parametrize("number", ["7", "0", "0.1", "73519246803"])
def test_a_constant_comes_back_as_written(plan, number):
    assert set(plan(dated([number] * 40, "D"), 5, dtype=str).y) == {number}


def test_a_large_counter_loses_no_digits(plan):
    counter = 73_519_246_803 + 10 * np.arange(65)
    np.testing.assert_allclose(plan(dated(counter[:60], "D"), 5).y, counter[60:], 0, 12)


@pytest.mark.parametrize("rows", [4, 7, 13])
def test_a_very_short_series_is_forecast_and_scored(plan, rows):
    future = plan(dated(50 + noise(rows), "MS"), 3, "--effort=normal")
    assert ((future.low < future.y) & (future.y < future.high) & (abs(future.y - 50) < 5)).all()
    assert plan.metrics["test"]["mae_in_units"] < 5
