"""What each effort asks for, and what a classifier's networks do with it."""

import json

import jax
import numpy as np
import pytest

import tst_jax
from tests import support
from tst_jax import jobs
from tst_jax.nn import stems
from tst_jax.report.summary import advice
from tst_jax.training import devices


def sized(**keys):
    return support.plan_of({"task": "classification"} | keys, *support.labelled()).config


def test_thorough_asks_for_more_and_grows_with_the_devices(monkeypatch):
    monkeypatch.setattr(devices, "power", lambda: 1)
    normal, thorough = sized(), sized(effort="thorough")
    for key in ("train.folds", "train.epochs"):
        assert thorough[key] > normal[key]
    monkeypatch.setattr(devices, "power", lambda: 16)
    assert sized() == normal
    assert sized(effort="thorough").train.epochs == pytest.approx(4 * thorough.train.epochs, abs=2)


def test_pre_training_on_labelled_samples_has_long_masks_and_is_longer_if_thorough():
    def pretraining(**keys):
        plan = support.plan_of(
            {"task": "regression"} | keys, np.ones((40, 320, 1)), np.arange(40.0)
        )
        assert plan.stages["train"].optimizer.optimizer == "adamw"
        assert plan.stages["train"].network.encoder.dropout == 0.1
        return plan.stages.get("pretrain")

    always = {"pretrain.always": True}
    asked, thorough = pretraining(**always), pretraining(effort="thorough", **always)
    assert thorough.epochs > 1.4 * asked.epochs
    assert (asked.optimizer.optimizer, asked.network.encoder.dropout) == ("muon", 0)
    assert pretraining(**{"pretrain.epochs": 3}).network.encoder.dropout == 0.1
    assert asked.objective.masking.mean_length == asked.network.encoder.stride == 20
    assert pretraining() is pretraining(**always, **{"pretrain.epochs": 0}) is None


def test_files_of_other_sizes_and_uneven_lengths_share_their_programs():
    def programs(samples, longest):
        x = np.random.default_rng(samples).normal(size=(samples, longest, 2))
        x[np.arange(longest) >= longest - np.arange(samples)[:, None] % 9] = np.nan
        plan = support.plan_of({"task": "classification"}, x, np.arange(samples) % 3)
        return {(x.network, x.objective, x.optimizer, x.batch_size) for x in plan.stages.values()}

    assert programs(120, 66) == programs(170, 79) != programs(170, 81)
    assert len(programs(120, 66)) == 1


def test_an_effort_fills_only_the_keys_that_are_unset():
    keys = {"train.folds": 3, "train.epochs": 7, "model.d_model": 16, "train.optimizer": "adamw"}
    config = sized(effort="thorough", **keys)
    assert {key: config[key] for key in keys} == keys


@pytest.mark.parametrize(
    ("task", "key", "whole", "effort", "words"),
    [
        (
            "classification",
            "log_loss",
            0.4,
            "normal",
            "0.4 with them, 0.5 without. --effort=thorough",
        ),
        ("classification", "log_loss", 0.499, "normal", "More effort is unlikely to pay"),
        ("regression", "rmse", 0.4, "thorough", "RMSE: 0.4 with them, 0.5 without. They are worth"),
        ("regression", "rmse", 0.6, "thorough", "do worse than the closed forms alone"),
        ("regression", "rmse", 0.5, "quick", "use --effort=normal and a new workdir"),
    ],
)
def test_a_run_says_what_its_networks_add(task, key, whole, effort, words):
    metrics = {"validation": {key: whole, "closed_form": {key: 0.5}}}
    config = {"effort": effort, "model.network": effort != "quick", "model.pretrained": "none"}
    assert words in advice(metrics, jobs.find(task).metrics, config)


@pytest.mark.slow
def test_a_forecaster_scores_its_closed_form_as_a_quick_run_does_and_keeps_its_workdir(tmp_path):
    x = np.sin(np.arange(300) / 2) + np.random.default_rng(0).normal(0, 0.3, 300)

    def train(effort, name):
        config = {"effort": effort, "data.horizon": 4, "train.epochs": 1, "model.d_model": 8}
        config["model.pretrained"] = "none"
        tst_jax.train(config, x[None, :, None], task="forecasting", workdir=tmp_path / name)
        return json.loads((tmp_path / name / "metrics.json").read_text())["validation"]

    quick, normal = train("quick", "a"), train("normal", "b")
    assert "closed_form" not in quick
    assert normal["closed_form"]["mase"] == pytest.approx(quick["mase"], rel=1e-4)
    with pytest.raises(tst_jax.InputError, match=r"config: effort was quick and is now thorough\."):
        train("thorough", "a")


def test_the_shape_of_a_patch_does_not_depend_on_its_level_or_size():
    patch = np.random.default_rng(0).normal(size=(9, 1, 4)).astype(np.float32)
    change = np.asarray(stems._describe(5 + 0.1 * patch) - stems._describe(patch))
    assert np.flatnonzero(abs(change).max(axis=1) > 1e-3).tolist() == [0, 10, 19]
    np.testing.assert_allclose(change[[10, 19]], np.log(0.1) / 2, atol=1e-3)


@pytest.mark.slow
def test_thorough_networks_find_a_faint_shape_anywhere_and_go_into_a_pure_function():
    rng, y = np.random.default_rng(0), np.arange(80) % 2
    x = np.where(y[:, None], np.sin(2.5 * np.arange(40)), np.sin(1.5 * np.arange(40))) * 0.02
    x = np.array([np.roll(own, rng.integers(40)) for own in x]) + rng.normal(size=(80, 1))
    keys = {"train.folds": 2, "train.epochs": 30, "model.closed_form": False, "model.d_model": 20}
    keys |= {"pretrain.epochs": 2, "train.optimizer": "muon"}
    model = tst_jax.train(keys, x[:48, :, None], y[:48], task="classification", effort="thorough")
    assert (model.config.model.input, model.config.train.optimizer) == ("shapes", "muon")
    new = x[48:, :, None]
    assert (model.predict(new) == y[48:]).mean() > 0.9
    function, variables = model.pure_function("predict")
    expected = model.predict_proba(new[:, :33])
    np.testing.assert_allclose(jax.jit(function)(variables, new[:, :33]), expected, atol=1e-3)
