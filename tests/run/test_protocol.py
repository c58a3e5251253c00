"""What a run learns from, and what it leaves."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.run.stored import weights
from tests.support import CLASSIFIER, ONE_NETWORK, TINY, assert_trees_close, plan_of
from tst_jax.config import checked
from tst_jax.core import saved
from tst_jax.run import run
from tst_jax.run.checkpoint import load_model
from tst_jax.run.progress import Progress
from tst_jax.run.workdir import load_config
from tst_jax.training.loop import Trainer, members_of


def test_one_seed_gives_one_model_whatever_the_test_file(classifier_run, tmp_path):
    x, y = support.labelled(samples=9, seed=5)
    np.savez(tmp_path / "other.npz", X=5 * x, y=y[::-1])
    again = tst_jax.train(CLASSIFIER, *support.labelled(), test=tmp_path / "other.npz")._fitted
    assert_trees_close(saved.to_record(again)[0], saved.to_record(load_model(classifier_run))[0])
    other = tst_jax.train(CLASSIFIER | {"seed": 1}, *support.labelled())._fitted
    assert (
        other.state.variables["params"]["head"]["out"]["kernel"]
        != again.state.variables["params"]["head"]["out"]["kernel"]
    ).all()


def test_the_workdir(classifier_run):
    history, metrics = (
        pd.read_csv(classifier_run / "history.csv"),
        json.loads((classifier_run / "metrics.json").read_text()),
    )
    train = history[history["stage"] == "train"]
    losses = train["validation_loss"]
    best = train["epoch"][losses <= 1.33 * losses.min()].max()  # 1/√9 of tolerance
    assert history.groupby("stage")["epoch"].agg(list).to_dict() == {
        "pretrain": [1, 2],
        "train": list(range(1, 13)),
        "refit": list(range(1, best + 1)),
    }
    assert history.groupby("stage")["samples"].max().to_dict() == {
        "pretrain": 36,
        "train": 36,
        "refit": 45,
    }
    assert (metrics["validation"]["epoch"], metrics["run"]["devices"]) == (best, 1)
    assert metrics["baseline"]["accuracy"] == pytest.approx(1 / 3)
    assert load_config(str(classifier_run / "config.json")) == tst_jax.load(classifier_run).config


@pytest.mark.parametrize(("tolerance", "best"), [(0, 2), (0.2, 4), (1, 5)])
def test_the_best_epoch_is_the_last_near_the_lowest_loss(tolerance, best, monkeypatch):
    losses = iter([3, 1, 1.5, 1.1, 1.3])
    monkeypatch.setattr(Trainer, "_validation_loss", lambda *_: next(losses))
    changes = {"pretrain.epochs": 0, "train.epochs": 5, "validation.tolerance": tolerance}
    result = run(plan_of(CLASSIFIER | changes, *support.labelled()))
    assert result.metrics["validation"]["epoch"] == best


@pytest.mark.slow
def test_an_ensemble_averages_its_members_and_is_saved_whole(classifier_run, tmp_path):
    x, y = support.labelled()
    model = tst_jax.train(CLASSIFIER | {"train.ensemble": 3}, x, y, workdir=tmp_path)
    function, variables = model.pure_function("predict")
    members = members_of(variables)
    assert len(members) == 3
    assert_trees_close(members[0], weights(classifier_run)["task"])
    logits = np.log([jax.jit(function)(member, x) for member in members])
    assert abs(np.diff(logits, axis=0)).max(axis=(1, 2)).min() > 0.01
    loaded = tst_jax.load(tmp_path)
    np.testing.assert_allclose(loaded.predict_proba(x), jax.nn.softmax(logits.mean(0)), atol=1e-5)
    np.testing.assert_allclose(loaded.embed(x), tst_jax.load(classifier_run).embed(x), atol=1e-6)
    refits = pd.read_csv(tmp_path / "history.csv").query("stage == 'refit'")["epoch"]
    best = json.loads((tmp_path / "metrics.json").read_text())["validation"]["epoch"]
    assert refits.tolist() == list(range(1, best + 1))
    child = plan_of({"task": "classification", "pretrain.init_from": tmp_path}, x, y)
    start = Progress(child).begin("train").best["params"]["encoder"]
    assert_trees_close(start, weights(tmp_path)["reconstruction"]["params"]["encoder"])


def test_without_validation_no_member_is_trained_twice():
    settings = {
        "task": "classification",
        "validation.fraction": 0,
        "train.folds": 0,
        "train.ensemble": 2,
    }
    stages = plan_of(settings, *support.labelled()).stages
    assert (list(stages), stages["train"].layout.members) == (["train"], 2)
    with pytest.raises(tst_jax.InputError, match="trained by the refit"):
        plan_of(settings | {"train.refit": False}, *support.labelled())


def test_fewer_labels_are_nested_keep_every_class_and_leave_pre_training_alone():
    x, y = support.labelled(samples=150)
    tiny, half = (plan_of(CLASSIFIER | {"data.label_fraction": f}, x, y) for f in (0.01, 0.5))
    assert sorted(tiny.parts.learnt.targets) == sorted(2 * list(support.CLASSES))
    assert set(tiny.parts.learnt.spans.sample) < set(half.parts.learnt.spans.sample)
    sizes = {name: len(stage.examples) for name, stage in half.stages.items()}
    assert (sizes, len(half.validation)) == ({"pretrain": 120, "train": 60, "refit": 75}, 15)


def test_batches_are_padded_no_more_than_the_largest_needs():
    plan = plan_of(CLASSIFIER | {"train.batch_size": 32}, *support.labelled())
    assert [len(batch) for batch in plan.stages["refit"].batches(0)] == [23, 22]
    assert {stage.batch_size for stage in plan.stages.values()} == {23}


def test_a_longer_test_series_is_taken_uncut_and_scaling_ignores_held_out_data(tmp_path):
    x, y = support.labelled()
    np.savez(tmp_path / "test.npz", X=np.ones((3, 20, 2)), y=y[:3])
    plan = plan_of(CLASSIFIER, x, y, tmp_path / "test.npz")
    assert (plan.test.spans.stop.tolist(), plan.model.network.length) == ([20] * 3, 12)
    fitted = np.delete(x, plan.validation.spans.sample, axis=0)
    np.testing.assert_allclose(plan.model.statistics.mean, np.nanmean(fitted, axis=(0, 1)))


def test_a_frozen_encoder_from_another_run_keeps_its_weights_and_statistics(classifier_run):
    x, y = support.labelled(seed=3)
    settings = {
        "task": "classification",
        "pretrain.init_from": classifier_run,
        "train.freeze_encoder": True,
        "train.epochs": 30,
        **ONE_NETWORK,
        "train.learning_rate": 0.03,
    }
    model, source = (
        tst_jax.train(settings, x, y),
        weights(classifier_run)["reconstruction"],
    )
    for collection in ("params", "batch_stats"):
        assert_trees_close(
            model._fitted.state.variables[collection]["encoder"], source[collection]["encoder"]
        )
    assert (model.predict(x) == y).mean() > 0.9
    with pytest.raises(tst_jax.InputError, match=r"has model\.d_model=8, and this run 16"):
        plan_of(settings | {"model.d_model": 16}, x, y)


def test_unlabelled_data_joins_pre_training_only():
    x, y = support.labelled()
    stages = plan_of(
        TINY | {"task": "classification", "train.folds": 0, "pretrain.epochs": 2},
        x,
        y,
        unlabelled=np.full((100, 12, 2), 1e4),
    ).stages
    assert {name: len(stage.examples) for name, stage in stages.items()} == {
        "pretrain": 136,
        "train": 36,
        "refit": 45,
    }
    assert (
        stages["pretrain"].examples.batch(np.array([35, 36])).values[:, 0, 0] > 50
    ).tolist() == [False, True]


def test_regression_with_two_targets_and_odd_channels_in_the_papers_recipe():
    x = np.random.default_rng(0).normal(size=(120, 4, 4)) * [1, 1, 0, np.nan]
    y = 500 + 100 * x[..., :2].mean(axis=1)
    config = checked(
        load_config("default:paper"),
        TINY
        | {
            "model.num_heads": 2,
            "data.scale_targets": True,
            "train.epochs": 25,
            "train.refit": False,
        },
    )
    assert (
        np.sqrt(np.mean((tst_jax.train(config, x, y, task="regression").predict(x) - y) ** 2))
        < 0.4 * y.std()
    )


@pytest.mark.parametrize("task", ["imputation", "forecasting", "regression"])
def test_no_window_learns_or_is_scored_across_a_split_or_an_id(task):
    frame = support.sensors().assign(heat=np.arange(800.0))  # each value names its row
    settings = {
        "task": task,
        "data.window": 24,
        "data.stride": 1,
        "data.horizon": 6 if task == "forecasting" else None,
        "model.network": True,
        "train.folds": 0,
    }
    plan = plan_of(
        settings | ({"data.target_column": "pressure"} if task == "regression" else {}), frame
    )
    parts = [plan.stages["train"].examples.sources[0], plan.validation, plan.test]
    for found, (start, stop), held_out in zip(
        parts, [(0, 306), (306, 340), (340, 400)], [False, True, True], strict=True
    ):
        rows = found.take()[0][..., 0]
        rows = np.where(np.isnan(rows), np.nanmin(rows, axis=1, keepdims=True), rows)  # before it
        assert (rows // 400 == rows[:, :1] // 400).all()
        rows = (
            rows[:, -6:] if held_out and task == "forecasting" else rows
        )  # its look-back is only input
        assert start <= (rows % 400).min() <= start + 1
        assert stop - 2 <= (rows % 400).max() < stop


def test_folds_of_windows_share_no_step_with_each_other_or_the_test_set():
    frame = support.sensors().assign(heat=np.arange(800.0))  # each value names its row
    settings = {"task": "regression", "data.window": 24, "data.target_column": "pressure"}
    stage = plan_of(settings, frame).stages["train"]
    rows = stage.examples.sources[0].take()[0][..., 0]
    assert (rows % 400).max() == 339
    assert len(stage.split.held) == 4
    for kept, held in zip(stage.split.kept, stage.split.held, strict=True):
        assert len(kept) > len(rows) / 2
        assert not np.intersect1d(rows[kept] % 400, rows[held] % 400).size


@pytest.mark.slow
def test_etth1_has_its_usual_split(shared):
    for name, sizes in (("etth1_forecast", (8033, 2785)), ("etth1_impute", (8545, 2785))):
        plan = plan_of(
            checked(load_config(name), {"data.root": shared / "data", "effort": "quick"})
        )
        assert (len(plan.held_out.training), len(plan.test), plan.test.spans.stop.max()) == (
            *sizes,
            14400,
        )


@pytest.mark.slow
def test_transduction_predicts_a_channel_from_the_rest(sensors_csv):
    settings = TINY | {
        "mask.hide_channels": "HEAT",
        "model.instance_norm": "none",
        "data.window": 8,
        "train.epochs": 8,
    }
    model, frame = tst_jax.train(settings, sensors_csv, task="imputation"), support.sensors(seed=1)
    assert (model.impute(frame.assign(heat=np.nan))["heat"] - frame["heat"]).abs().mean() < 1
    assert list(model.evaluate(frame)["test"]["rmse_by_channel"]) == ["heat"]


def test_memory_is_estimated_before_training(monkeypatch):
    settings = {
        "task": "regression",
        "model.input": "linear",
        "model.num_blocks": 8,
        "train.batch_size": 64,
    }
    data = np.zeros((9, 2000, 1)), np.arange(9.0)
    for gigabytes, remat in ((16, False), (3, True)):
        monkeypatch.setattr(
            "tst_jax.training.devices.memory_per_device", lambda size=gigabytes: size * 2**30
        )
        assert plan_of(settings, *data).stages["train"].network.encoder.remat == remat
    with pytest.raises(
        tst_jax.InputError, match=r"would need about .* GB.*Lower train\.batch_size"
    ):
        plan_of(settings | {"train.batch_size": 1024}, *data)


@pytest.mark.slow
def test_a_classifier_that_starts_from_an_imputer_sees_each_samples_level(imputer_run):
    y = np.arange(60) % 2
    x = np.random.default_rng(0).normal([20, 1060, 0], size=(60, 24, 3))
    x[..., 0] += 6 * y[:, None]
    settings = {
        "pretrain.init_from": imputer_run,
        "train.epochs": 12,
        "validation.fraction": 0,
        **ONE_NETWORK,
    }
    model = tst_jax.train(settings, x[:40], y[:40], task="classification")
    assert (model.predict(x[40:]) == y[40:]).all()


def test_a_sample_that_lacks_one_target_teaches_the_other():
    x = np.random.default_rng(0).normal(size=(120, 4, 2))
    y = x.mean(axis=1)
    partial = np.where(np.arange(120)[:, None] % 2 == [0, 1], y, np.nan)  # none has both
    settings = TINY | {
        "task": "regression",
        "train.epochs": 20,
        "validation.fraction": 0,
        **ONE_NETWORK,
    }
    model = tst_jax.train(settings, x, partial)
    assert model.evaluate(x, partial)["test"]["samples"] == 120
    assert np.sqrt(np.mean((model.predict(x) - y) ** 2)) < 0.4 * y.std()


CODES = np.arange(45) % 3


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(CODES + 0.5, [0, 1, 2, 30]),
        np.array([np.int64(code) for code in CODES], object),
        pd.Series(CODES, dtype="Int64").mask(np.arange(45) == 7),
        pd.Series(support.CLASSES[CODES], dtype="string").mask(np.arange(45) == 7),
    ],
    ids=["intervals", "NumPy integers", "pd.NA among numbers", "pd.NA among words"],
)
def test_labels_from_pandas_are_saved_and_predicted_and_a_test_pair_is_scored(
    labels, tmp_path, monkeypatch
):
    monkeypatch.setattr("tst_jax.report.render", lambda *_: "")
    x = support.labelled()[0]
    tst_jax.train(CLASSIFIER, x, labels, test=(x, labels), workdir=tmp_path)
    known = ~pd.isna(labels)
    assert tst_jax.load(tmp_path).predict(x[known]).tolist() == list(labels[known])
    scores = json.loads((tmp_path / "metrics.json").read_text())["test"]
    assert (scores["accuracy"], scores["samples"]) == (1, known.sum())


def test_what_could_not_be_saved_is_refused_before_training():
    x, y = support.labelled()
    with pytest.raises(tst_jax.InputError, match="could not be saved"):
        plan_of(CLASSIFIER, x, np.where(y == "007", "\ud800", y))
