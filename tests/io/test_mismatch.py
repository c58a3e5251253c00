"""Data in another unit, step or zone than in training is warned of, and ordinary data is not."""

import pickle

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax.io import mismatch
from tst_jax.io.read import read
from tst_jax.io.schema import Schema
from tst_jax.series.scaling import Statistics
from tst_jax.series.windows import Spans

HOURS = np.arange(24 * 60)
WAVE = np.sin(HOURS * np.pi / 12)
NOISE = np.random.default_rng(0).normal(size=len(HOURS))


def hourly(values, **options):
    index = pd.date_range("2024-01-01", periods=len(values), **({"freq": "h"} | options))
    return pd.DataFrame({"v": values}, index.rename("time"))


@pytest.fixture
def warnings_of(caplog):
    def compare(then, now):
        source = read(then, Schema(task="imputation"))
        schema = source.schema_for_more()
        statistics = Statistics.of(source.series, Spans.whole(source.series))
        caplog.clear()
        mismatch.warn(schema.replace(statistics=statistics), read(now, schema).series, True)
        return caplog.text

    return compare


TEMPERATURE = 15 + 5 * WAVE + NOISE
POWER = (3000 * WAVE + 100 * NOISE).clip(0).round()
METER = 10 + np.cumsum(1 + NOISE**2)


@pytest.mark.parametrize(
    ("then", "now"),
    [
        (POWER, POWER / 1000),
        (POWER / 1000, POWER),
        (TEMPERATURE, 9.81 * TEMPERATURE),
    ],
    ids=["kW", "W", "tenfold"],
)
def test_another_unit(warnings_of, then, now):
    assert "the readings of v (about" in warnings_of(hourly(then), hourly(now))


@pytest.mark.parametrize(
    ("then", "now"),
    [
        (TEMPERATURE, TEMPERATURE - 18),
        (POWER, (POWER / 8).round()),
        (POWER, 0 * POWER),
        (METER[:100], METER[1000:]),
        (TEMPERATURE, np.where(HOURS == 7, 8500, TEMPERATURE)),
        (POWER, POWER[11:14]),
    ],
    ids=["winter", "dull month", "switched off", "meter runs on", "glitch", "three rows"],
)
def test_the_same_unit_in_other_times(warnings_of, then, now):
    assert warnings_of(hourly(then), hourly(now)) == ""


def test_each_column_in_another_unit_is_named_and_no_other(warnings_of):
    then = hourly(1 + WAVE / 3).assign(x=NOISE.round(1), heat=TEMPERATURE)
    now = then.assign(v=9.81 * then.v, x=1000 * then.x)
    said = warnings_of(then, now)
    assert ("v (about" in said, "x (about" in said, "heat" in said) == (True, True, False)


def test_another_step(warnings_of):
    then = hourly(WAVE)
    said = warnings_of(then, hourly(WAVE, freq="15min"))
    assert "a step of 15 minutes, and the training data had 1 hour" in said
    assert warnings_of(then, then[NOISE < 0.5]) == ""
    assert warnings_of(hourly(WAVE[:60], freq="MS"), hourly(WAVE[:3], freq="MS")[1:]) == ""
    seconds = [pd.DataFrame({"time": HOURS / rate, "v": WAVE}) for rate in (50, 100)]
    assert "a step of 0.01, and the training data had 0.02" in warnings_of(*seconds)


@pytest.mark.parametrize(
    ("then", "now", "said"),
    [
        (None, "UTC", "with UTC, and the training data had no zone"),
        ("Asia/Tokyo", "UTC", "with UTC, and the training data had UTC+09:00"),
        ("UTC", "Europe/Rome", "with UTC+01:00, and the training data had UTC"),
        (None, "Asia/Tokyo", None),  # each is read on its own clock
        ("Asia/Tokyo", "Europe/Rome", None),
        ("Etc/GMT-2", "Europe/Rome", None),  # as summer and winter time differ
    ],
)
def test_another_zone(warnings_of, then, now, said):
    text = warnings_of(hourly(WAVE, tz=then), hourly(WAVE, tz=now))
    assert said in text if said else text == ""


@pytest.mark.parametrize(
    ("run", "actions"),
    [
        ("imputer_run", ["impute", "embed", "evaluate"]),
        ("forecaster_run", ["forecast"]),
        ("regressor_run", ["predict"]),
    ],
)
def test_every_method_and_command_warns(request, cli, caplog, tmp_path, run, actions):
    run, usual = request.getfixturevalue(run), support.sensors(100, seed=1)
    model = pickle.loads(pickle.dumps(tst_jax.load(run)))
    other = usual.assign(pressure=100 * usual.pressure)[::2]
    other.to_csv(tmp_path / "other.csv", index=False)
    for action in actions:
        caplog.clear()
        getattr(model, action)(usual)
        assert "training" not in caplog.text
        getattr(model, action)(other)
        out = [] if action == "evaluate" else [f"--out={tmp_path / action}.csv"]
        for said in (caplog.text, cli(action, run, tmp_path / "other.csv", *out)[2]):
            assert "readings of pressure" in said and "a step of 2 hours" in said


def test_a_run_warns_of_its_test_data(caplog):
    support.plan_of(support.IMPUTER, hourly(POWER), test=hourly(POWER / 1000))
    assert "readings of v (about" in caplog.text


def test_a_released_model_knows_its_units_from_its_statistics(caplog):
    release = support.ROOT / "tests/fixtures/release_5dc2bd5"
    model, frame = tst_jax.load(release / "imputation"), pd.read_csv(release / "sensors.csv")
    name = model.channels[0]
    model.impute(frame.assign(**{name: 1000 * frame[name]}))
    assert f"readings of {name} (about" in caplog.text


def test_a_sample_without_readings_gets_no_class(cli, caplog, classifier_run, tmp_path):
    model, (x, y) = tst_jax.load(classifier_run), support.labelled(6)
    before = model.predict(x)
    x[[1, 4]] = np.nan
    assert model.predict(x).tolist() == [None if i in (1, 4) else before[i] for i in range(6)]
    assert np.isnan(model.predict_proba(x)).all(axis=1).tolist() == [0, 1, 0, 0, 1, 0]
    caplog.clear()
    model.evaluate(x, y)
    assert "no reading in samples 1, 4" in caplog.text

    np.save(path := tmp_path / "x.npy", x)
    assert "samples 1, 4" in cli("predict", classifier_run, path, f"--out={tmp_path}/p.csv")[2]
    assert pd.read_csv(tmp_path / "p.csv").count(axis=1).tolist() == [5, 1, 5, 5, 1, 5]
    cli("predict", classifier_run, path, f"--out={tmp_path}/p.npy")
    assert np.flatnonzero(np.load(tmp_path / "p.npy") == "").tolist() == [1, 4]


def test_a_regressor_gives_no_number_in_an_outage_and_says_where_it_is(caplog, regressor_run):
    frame = support.sensors(40, seed=1)
    frame.loc[10:15, ["pressure", "rain"]] = np.nan
    assert np.flatnonzero(np.isnan(tst_jax.load(regressor_run).predict(frame))).tolist() == [
        13,
        14,
        15,
    ]
    assert "no reading in 3 of its windows" in caplog.text
    assert "ends at 2024-01-01 13:00:00 of north" in caplog.text
