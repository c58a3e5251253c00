"""Every job at every effort finds a known truth, and the commands agree with `Model`."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.black_box.data import noise, room, takes, timed, wave

SMALL = {"model.d_model": 8, "model.d_ff": 16, "model.num_blocks": 1, "train.epochs": 8}
KINDS = np.arange(48) % 3
WORDS = np.array(["drill", "idle", "saw"])[KINDS]
TRAINED = [pytest.param(effort, marks=pytest.mark.slow) for effort in ("normal", "thorough")]
every_effort = pytest.mark.parametrize("effort", ["quick", *TRAINED])


def trained(user, task, effort, data, **keys):
    pretrains = effort == "thorough" and task in ("classification", "regression")
    small = {} if effort == "quick" else SMALL | ({"pretrain.epochs": 2} if pretrains else {})
    if effort == "thorough" and not pretrains and task != "pretraining":
        small["model.pretrained"] = support.made_once("chronos", support.write_chronos)
    flags = (f"--config.{key}={value}" for key, value in small.items())
    user.train(task, data, f"--effort={effort}", *flags, **keys)
    assert (user.workdir / "report.html").stat().st_size > 1000
    stages = set(pd.read_csv(user.workdir / "history.csv").stage)
    assert ("train" in stages, "pretrain" in stages) == (effort != "quick", pretrains)
    return tst_jax.load(user.workdir)


@every_effort
def test_classify_and_explain(user, effort):
    model = trained(user, "classification", effort, takes(KINDS, WORDS).assign(hum=noise(768, 4)))
    new = takes(KINDS, WORDS, seed=1).assign(hum=noise(768, 5))
    found = user.answer("predict", new.drop(columns="label"))
    assert found.prediction.tolist() == model.predict(new).tolist() == WORDS.tolist()
    np.testing.assert_allclose(
        found.filter(like="probability"), model.predict_proba(new), atol=1e-5
    )
    assert model.evaluate(new)["test"]["accuracy"] == user.metrics["validation"]["accuracy"] == 1

    weights = user.answer("explain", new[:96]).filter(like="weight")
    np.testing.assert_allclose(weights, model.explain(new[:96]).reshape(96, 2), atol=1e-4)
    assert weights.x_weight.sum() > 3 * abs(weights.hum_weight.sum())


@every_effort
def test_regress(user, effort):
    model, new = trained(user, "regression", effort, room(), target_column="wall"), room(120, 5)
    found = user.answer("predict", new.drop(columns="wall")).prediction
    np.testing.assert_allclose(found, model.predict(new), atol=1e-4)
    np.testing.assert_allclose(found[24:], new.wall[24:], atol=0.8)
    errors = (found - new.wall)[23:]
    assert model.evaluate(new)["test"]["mae"] == pytest.approx(errors.abs().mean(), 1e-3)


@every_effort
def test_impute_detect_and_repair(user, effort):
    model, truth = trained(user, "imputation", effort, room()), room(240, 5)
    out = truth.index % 40 > 29
    given = truth.assign(air=truth.air.mask(out))
    filled = user.answer("impute", given, "--quantiles=0.05,0.95", "--mark")
    np.testing.assert_allclose(filled.air, model.impute(given).air, atol=1e-4)
    np.testing.assert_allclose(filled.air, truth.air, atol=0.3)
    assert filled.air_filled.tolist() == out.tolist()
    assert truth.air.between(filled["air_q0.05"], filled["air_q0.95"])[out].mean() > 0.75
    assert (filled["air_q0.95"] - filled["air_q0.05"]).max() < 0.6

    faulty = truth.assign(wall=truth.wall + 6 * (truth.index == 100))
    scores = user.answer("detect", faulty)
    np.testing.assert_allclose(scores.score, model.detect(faulty).score, atol=1e-4)
    assert (scores.score.idxmax(), scores.suspect[100], scores.alarm[100]) == (100, "wall", 1)
    assert scores.alarm.mean() < 0.1
    assert user.answer("impute", faulty, "--repair").wall[100] == pytest.approx(
        truth.wall[100], 0.05
    )


@every_effort
def test_forecast(user, effort):
    level = 100 + 20 * wave(492) + np.arange(492) / 20
    table = timed(load=level + noise(492))
    model = trained(user, "forecasting", effort, table[:480], horizon=12)
    future = user.answer("forecast", table[:480], "--quantiles=0.05,0.95", parse_dates=["time"])
    assert future.time.tolist() == table.time[480:].tolist()
    np.testing.assert_allclose(future.load, model.forecast(table[:480]).ravel(), atol=1e-3)
    np.testing.assert_allclose(future.load, level[480:], atol=1.5)
    np.testing.assert_allclose(future["load_q0.95"] - future["load_q0.05"], 3.5, atol=1.5)
    assert user.metrics["test"]["mae_in_units"] == pytest.approx(0.85, abs=0.2)


@pytest.mark.parametrize("effort", TRAINED)
def test_embed(user, effort):
    table = takes(KINDS, WORDS).drop(columns="label")
    model = trained(user, "pretraining", effort, table)
    vectors = user.answer("embed", table, index_col="id").to_numpy()
    np.testing.assert_allclose(vectors, model.embed(table), atol=1e-5)
    distances = np.linalg.norm(vectors - vectors[:, None], axis=2) + np.diag([np.inf] * 48)
    assert (KINDS[distances.argmin(axis=1)] == KINDS).mean() > 0.9
    unread = model.embed(table.assign(x=table.x.mask(table.id == "t002")))
    assert np.isnan(unread).any(axis=1).tolist() == [i == 2 for i in range(48)]


def test_quick_cannot_embed(user):
    assert "network" in user.refused("pretraining", takes(KINDS, WORDS))
