"""Numbers that stand for a missing reading or target."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests.black_box.data import noise, room, timed, wave

CODED = np.arange(480) % 17 == 5
IMPUTE = {"task": "imputation", "effort": "quick"}


@pytest.fixture(scope="module")
def imputer():
    """It has never seen a code."""
    return tst_jax.train(IMPUTE, room())


@pytest.mark.parametrize("code", [-999, -99, 9999.9])
def test_a_code_among_the_targets_is_not_learnt(user, code):
    table = room()
    user.train("regression", table.assign(wall=table.wall.mask(CODED, code)), target_column="wall")
    assert f"{code} in wall is taken as a code" in user.said
    assert user.metrics["test"]["rmse"] < 0.3
    assert abs(user.answer("predict", table).prediction - table.wall)[24:].max() < 1


def test_a_code_among_the_targets_of_samples_is_not_learnt():
    x = noise(80)[:, None, None] + noise(640, 1).reshape(80, 8, 1) / 10
    y = 30 + 5 * x.mean(axis=(1, 2))
    model = tst_jax.train({}, x, np.where(CODED[:80], -9999, y), task="regression", effort="quick")
    np.testing.assert_allclose(model.predict(x), y, atol=1)


def test_a_code_in_a_channel_misleads_no_regressor_even_if_training_had_none(user):
    table = room()
    user.train("regression", table, target_column="wall")
    later = table.assign(air=table.air.mask(CODED, -999))
    assert abs(user.answer("predict", later).prediction - table.wall)[24:].max() < 4


def test_codes_at_the_end_are_not_forecast(user):
    table = timed(load=60 + 9 * wave(400) + noise(400) / 2)
    table.loc[392:, "load"] = -9999
    future = user.train("forecasting", table, horizon=12).answer("forecast", table)
    np.testing.assert_allclose(future.load, 60 + 9 * wave(412)[400:], atol=1.5)


@pytest.mark.parametrize(
    "form",
    [lambda x: x, lambda x: x.to_numpy(), lambda x: x.to_numpy("f"), lambda x: [x]],
    ids=["frame", "array", "float32", "list"],
)
def test_codes_are_filled_in_every_form(imputer, form):
    truth = room()[["air", "wall"]]
    given = form(truth.assign(air=truth.air.mask(CODED, -999.9)))
    np.testing.assert_allclose(np.squeeze(imputer.impute(given)), truth, atol=0.3)
    assert np.min(given) < -999


def test_codes_are_filled_in_files_and_a_model_remembers_them(user):
    table = room()
    user.train("imputation", table.assign(air=table.air.mask(CODED, -99)))
    once = table[:48].assign(air=table.air.mask(table.index == 9, -99))
    np.testing.assert_allclose(user.answer("impute", once).air, table.air[:48], atol=0.3)

    lines = (",".join(map(str, once[name])) for name in ("air", "wall"))
    Path("x.ts").write_text("@classLabel false\n@data\n" + ":".join(lines) + "\n")
    user.run("impute", user.workdir, "x.ts", "--out=y.ts")
    air = Path("y.ts").read_text().splitlines()[2].split(":")[0].split(",")
    np.testing.assert_allclose(np.array(air, float), table.air[:48], atol=0.3)


def test_a_later_reading_is_no_code_if_training_had_such_readings(user):
    user.train("forecasting", timed(frost=(6 * wave(300, 90) + noise(300)).round()), horizon=1)
    later = timed(frost=[*np.resize(np.arange(0, 6, 0.5), 45), -9, -9, -9])
    literal = user.answer("forecast", later, "--config.data.missing_value=")
    assert user.answer("forecast", later).frost[0] == literal.frost[0] < 0


def test_a_code_is_not_averaged_with_a_repeat_of_its_row(user):
    table = room()
    repeats = table[CODED].assign(wall=-999)
    both = pd.concat([table.assign(wall=table.wall.mask(table.index == 3, -999)), repeats])
    user.train("regression", both, target_column="wall", duplicates="mean")
    assert user.metrics["test"]["rmse"] < 0.3


def test_codes_are_not_packed(user):
    table = room()
    table.assign(air=table.air.mask(CODED, -999)).to_csv("x.csv", index=False)
    assert f"{CODED.mean() / 2:.1%} of cells" in user.run("pack", "x.csv", "--out=x.zarr")


@pytest.mark.parametrize("setting", ["", "air=-1"])
def test_the_user_can_say_that_a_code_is_real(user, setting):
    table = room()
    table.assign(air=table.air.mask(CODED, -999)).to_csv("x.csv", index=False)
    assert "0.0% of cells" not in user.run("inspect", "x.csv")
    assert "0.0% of cells" in user.run("inspect", "x.csv", f"--config.data.missing_value={setting}")


@pytest.mark.parametrize(
    "values",
    [
        [0, 99],  # a switch
        [9.99, 14.99, 19.99, 99.99],  # prices
        [120, 125, 99],  # a promotion
        [1100, 1150, 1200, 999],
        [-200, 0, 100, 200],  # a setpoint
        [40, 55, 70, 85, 93, 99],  # a humidity
        [-99, -90, -71, -60],  # a signal's strength
        [-999, -400, 250, 3000],  # a balance
        [3, 120, 700, 999, 2500],
    ],
)
def test_a_reading_that_only_looks_like_a_code_is_kept(user, values):
    timed(level=np.resize(values, 60)).to_csv("x.csv", index=False)
    assert "0.0% of cells" in user.run("inspect", "x.csv")
