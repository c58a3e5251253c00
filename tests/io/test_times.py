"""Rows are placed in real time: on the step that they keep to, or on one that suits their pace."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tst_jax import InputError
from tst_jax.core import plots
from tst_jax.io import axes
from tst_jax.io.read import read
from tst_jax.io.schema import Schema

QUARTERS = pd.date_range("2023-06-01", periods=2000, freq="15min")
JOBS = pytest.mark.parametrize("task", ["imputation", "forecasting"])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)


def numbered(times):
    return pd.DataFrame({"time": times, "level": 0.5 + np.arange(len(times))})


def steps_of(source):
    return source.rows[1]


@JOBS
@pytest.mark.parametrize("late", [0.1, 0.5, 1.0])
def test_late_rows_keep_their_steps_and_absent_ones_are_gaps(task, late):
    rng = np.random.default_rng(0)
    kept = np.flatnonzero(rng.random(2000) < 0.85)
    delays = pd.to_timedelta(rng.integers(60, 360, 2000) * (rng.random(2000) < late), "s")
    source = read(numbered((QUARTERS + delays)[kept]), Schema(task))
    assert source.series.axis.step == 900
    np.testing.assert_array_equal(steps_of(source), kept - kept[0])


@JOBS
def test_a_clock_that_drifts_loses_no_step(task):
    times = pd.Timestamp("2023") + pd.to_timedelta(np.arange(3000) * 60.13, "s").round("s")
    np.testing.assert_array_equal(steps_of(read(numbered(times), Schema(task))), range(3000))


@JOBS
@pytest.mark.parametrize("stray", ["1970-01-01 00:00:07", "2099-01-01 00:00:00"])
def test_a_stray_stamp_is_named_and_changes_nothing(task, stray, caplog):
    clean = numbered(QUARTERS.delete([5, 6, 70]))
    odd = pd.DataFrame({"time": [pd.Timestamp(stray)], "level": 3.0})
    pd.concat([clean[:9], odd, clean[9:]]).to_csv("x.csv", index=False)
    found, expected = (read(x, Schema(task)).series for x in ("x.csv", clean))
    np.testing.assert_array_equal(found.values, expected.values)
    assert "x.csv, line 11" in caplog.text


def test_an_imputer_answers_for_stray_rows_apart_from_the_others():
    clean = numbered(QUARTERS.delete([5, 6, 70]))
    schema = read(clean, Schema("imputation")).schema_for_more()
    odd = pd.DataFrame({"time": pd.to_datetime(["1970", "2099"]), "level": [3.0, 4.0]})
    source = read(pd.concat([odd, clean]), schema)
    np.testing.assert_array_equal(source.series.values[:1], read(clean, schema).series.values)
    assert source.series.values[source.rows][:2, 0].tolist() == [3, 4]
    assert source.series.sample_ids.tolist() == [0, 0, 0] and source.series.axis.complete


def test_rows_that_go_on_after_a_long_outage_are_no_strays():
    later = pd.date_range("2024-01-01", periods=8, freq="15min")
    series = read(numbered(QUARTERS.append(later)), Schema("forecasting")).series
    assert series.times[0, -1] == later[-1]


@pytest.mark.parametrize("step", ["7min", "10min", "1h"])
@pytest.mark.parametrize("seed", range(4))
def test_a_logger_that_is_always_late_and_skips_rows_keeps_its_step(step, seed):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2023-06-01", periods=1500, freq=step)[rng.random(1500) < 0.9]
    delays = pd.to_timedelta(rng.integers(90, size=len(times)), "s")
    series = read(numbered(times + delays), Schema("forecasting")).series
    ahead = series.axis.after(series.times[0, -1], 200) - (times[-1] + 200 * pd.Timedelta(step))
    assert abs(ahead) <= pd.Timedelta("90s")


def test_one_late_last_row_does_not_move_the_steps_after_it():
    times = QUARTERS[:-1].append(QUARTERS[-1:] + pd.Timedelta("2min"))
    series = read(numbered(times), Schema("forecasting")).series
    np.testing.assert_array_equal(series.times[0], QUARTERS)


def test_loggers_with_their_own_phases_keep_no_common_timetable():
    hours = pd.date_range("2023-06-01", periods=300, freq="h")
    loggers = [numbered(hours + pd.Timedelta(minutes=m)).assign(id=f"m{m}") for m in (0, 17, 40)]
    series = read(pd.concat(loggers), Schema("forecasting")).series
    assert series.lengths.tolist() == [300] * 3 and not series.axis.slots


def test_absent_steps_follow_a_change_of_the_clocks():
    times = pd.date_range("2023-10-28", periods=60, freq="h", tz="Europe/Rome")
    series = read(numbered(times.delete([26, 27, 28])), Schema("imputation")).series
    np.testing.assert_array_equal(series.times[0], times.tz_localize(None))


def test_uneven_rows_keep_their_own_times_within_bounded_memory():
    pauses = np.random.default_rng(0).lognormal(3, 2.5, 1500)
    times = pd.Timestamp("2023") + pd.to_timedelta(pauses.cumsum().round(3), "s")
    source = read(numbered(times), Schema("imputation"))
    np.testing.assert_array_equal(source.series.times[source.rows], times)
    assert not source.series.axis.even
    assert source.series.lengths[0] <= axes.STEPS_PER_ROW * 1500 + 1


def test_a_forecaster_says_which_step_it_gives_uneven_rows(caplog):
    minutes = np.random.default_rng(0).exponential(11, 900).cumsum()
    frame = numbered(pd.Timestamp("2023") + pd.to_timedelta(minutes, "min").round("ms"))
    series = read(frame, Schema("forecasting")).series
    assert "steps of 10 minutes" in caplog.text
    expected = frame.resample("10min", on="time")["level"].mean()
    np.testing.assert_allclose(series.values[0, :, 0], expected)
    np.testing.assert_array_equal(series.times[0], expected.index)


@JOBS
@pytest.mark.parametrize(("step", "rule"), [("1h", "h"), ("90min", "90min"), ("1d", "D")])
def test_a_step_takes_the_mean_of_numbers_and_the_last_state(task, step, rule):
    rng = np.random.default_rng(1)
    frame = numbered(QUARTERS).assign(pump=rng.integers(2, size=2000)).drop(range(300, 520))
    expected = frame.resample(rule, on="time", origin="epoch" if rule != "D" else "start_day")
    expected = expected.agg({"level": "mean", "pump": "last"})
    series = read(frame, Schema(task, step=step)).series
    np.testing.assert_allclose(series.values[0], expected)
    np.testing.assert_array_equal(series.times[0], expected.index)


@pytest.mark.parametrize("step", ["hourly", "5", "0h", "1M"])
def test_a_step_that_is_no_length_of_time_is_refused(step):
    with pytest.raises(InputError, match=r"data\.step cannot be"):
        read(numbered(QUARTERS), Schema(step=step))


def test_an_empty_step_makes_each_row_one():
    assert read(numbered(QUARTERS.delete([5, 6])), Schema(step="")).series.lengths == [1998]


def test_recordings_keep_their_real_time():
    rows = "id,t_elapsed,pulse,label\na,00:00,60.5,x\na,01:00,61,x\na,02:00,62,x\na,27:00,63,x\n"
    Path("x.csv").write_text(rows + "b,00:00,70,y\nb,01:00,71,y\nb,03:00,72,y\n")
    series = read("x.csv", Schema("classification")).series
    assert series.lengths.tolist() == [28, 4]
    assert series.moment(0, 27) == "27:00"


def test_a_repeated_elapsed_time_is_named_as_it_is_written():
    Path("x.csv").write_text("Time,pulse\n00:10,60.5\n27:37,61\n27:37,64\n30:00,62\n")
    with pytest.raises(InputError, match="the time 27:37 is also on line 3"):
        read("x.csv")


@JOBS
def test_times_are_on_the_local_clock_and_spelt_as_they_were(task):
    times = pd.date_range("2023-03-24", periods=100, freq="h", tz="Europe/Lisbon")
    numbered(times.strftime("%Y-%m-%dT%H:%M%z")).to_csv("x.csv", index=False)
    source = read("x.csv", Schema(task))
    np.testing.assert_array_equal(source.series.times[source.rows], times.tz_localize(None))
    assert source.series.moment(0, source.rows[1][-1]) == "2023-03-28T04:00+0100"


def test_a_picture_of_elapsed_times_has_no_dates():
    Path("x.csv").write_text("Time,pulse\n00:00,60.5\n18:00,61\n36:00,62\n")
    series = read("x.csv").series
    figure, panels = plots.panels(1, 1, (9, 3))
    panels[0].plot(series.times[0], series.values[0], label="pulse")
    plots.finish_series(figure, panels, series.times[0], series.axis.elapsed)
    figure.draw_without_rendering()
    assert {"0:00", "28:00"} <= {label.get_text() for label in panels[0].get_xticklabels()}


def test_variables_that_never_share_a_time_are_not_mixed():
    rows = "00:07,Pulse,80\n00:50,Heat,37.5\n01:20,Pulse,84\n02:45,Heat,38\n03:05,Pulse,90\n"
    Path("x.csv").write_text("Time,Parameter,Value\n" + rows)
    series = read("x.csv").series
    assert series.channels == ("Pulse", "Heat")
    assert np.nanmean(series.values[0], axis=0).round(2).tolist() == [84.67, 37.75]


@pytest.mark.parametrize("hours", [(8, 14, 22), (0, 72), (9, 10, 11, 12, 14, 15, 16)])
def test_a_timetable_keeps_its_own_times(hours):
    periods = pd.date_range("2023-06-05", periods=60, freq="7D" if 72 in hours else "D")
    times = pd.DatetimeIndex([x + pd.Timedelta(hours=hour) for x in periods for hour in hours])
    first = read(numbered(times[:-20]), Schema("forecasting"))
    for series in (first.series, read(numbered(times[30:-20]), first.schema_for_more()).series):
        future = series.axis.after(series.times[0, -1], 1 + np.arange(20))
        np.testing.assert_array_equal(future, times[-20:])


def test_late_rows_keep_their_places_in_a_timetable():
    times = QUARTERS[(QUARTERS.hour >= 8) & (QUARTERS.hour < 17)]
    late = times + pd.to_timedelta(4 * (np.arange(len(times)) % 31 == 7), "min")
    np.testing.assert_array_equal(
        read(numbered(late), Schema("forecasting")).series.times[0], times
    )
