"""Which rows go where: leaks between the parts, and data that a run must not leave out."""

import shutil

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.support import plan_of
from tst_jax.config import flatten
from tst_jax.run.workdir import Workdir

X, Y = support.labelled()
SLIDING = np.lib.stride_tricks.sliding_window_view(np.arange(400.0), 12)[::2, :, None]


def steps_of(windows):
    return set(windows.take()[0].ravel())


@pytest.mark.parametrize("more", [{}, {"train.epochs": 3}, {"validation.fraction": 0.2}])
def test_overlapping_samples_in_order_of_class_are_tested_apart_and_on_every_class(more):
    settings = {"task": "classification", "data.test_fraction": 0.2} | more
    plan = plan_of(settings, SLIDING, np.arange(len(SLIDING)) // 65)
    assert np.bincount(plan.test.targets).tolist() == [13, 13, 13]
    assert not steps_of(plan.test) & steps_of(plan.parts.learnt)
    if "validation.fraction" in more:
        assert not steps_of(plan.validation) & steps_of(plan.stages["train"].examples.sources[0])


@pytest.mark.parametrize("task", ["regression", "imputation", "forecasting"])
def test_no_task_trains_on_a_step_of_overlapping_test_samples(task):
    labels = [SLIDING[:, 0, 0] % 7] if task == "regression" else []
    plan = plan_of(
        {"task": task, "data.test_fraction": 0.2, "model.network": True}, SLIDING, *labels
    )
    assert len(plan.test) and not steps_of(plan.test) & steps_of(
        plan.stages["train"].examples.sources[0]
    )


def test_samples_that_all_overlap_are_trained_on_without_a_false_score(caplog):
    x = np.lib.stride_tricks.sliding_window_view(np.arange(40.0), 30)[..., None]
    plan = plan_of({"task": "regression"}, x, np.arange(11.0))
    assert (plan.validation, len(plan.parts.learnt), "goes without" in caplog.text) == (
        None,
        11,
        True,
    )


@pytest.mark.parametrize("task", ["imputation", "forecasting", "regression"])
def test_validation_sees_every_hour_of_the_day(task):
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=12_000, freq="h")
    table = pd.DataFrame(
        {"time": times, "a": rng.normal(size=12_000), "b": rng.normal(size=12_000)}
    )
    settings = {
        "task": task,
        "data.stride": 24,
        "data.window": 24,
        "data.target_column": "b" if task == "regression" else None,
    }
    validation = plan_of(settings, table).validation
    assert len(set(validation.spans.stop % 24)) == 24
    assert len(set(validation.at_most(len(validation) // 2 + 1).spans.stop % 24)) > 12


def test_a_share_of_the_windows_does_not_fall_in_with_their_cycle():
    plan = plan_of(
        {"task": "imputation", "data.window": 4}, np.sin(np.arange(3000.0))[:, None] ** 3
    )
    assert len(set(plan.parts.learnt[:2400].at_most(100).spans.start % 24)) == 24


def test_pre_training_learns_from_a_further_file():
    plan = plan_of({"task": "pretraining"}, X, unlabelled=np.full((100, 12, 2), 1e4))
    assert [len(source) for source in plan.stages["train"].examples.sources] == [41, 100]
    assert plan.stages["train"].epoch_size == 141


@pytest.mark.parametrize("task", ["imputation", "forecasting"])
def test_with_a_validation_file_the_saved_model_learns_the_last_rows(task):
    settings = {"task": task, "model.network": True}
    plan = plan_of(settings, support.sensors(), validation=support.sensors(90, seed=1))
    assert plan.stages["refit"].examples.sources[0].spans.stop.max() == 400


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [support.IMPUTER, support.FORECASTER], ids=["fill", "forecast"]
)
def test_a_validation_file_calibrates_with_its_own_rows(settings):
    """Its positions reach beyond the training file, where that has no rows to calibrate on."""
    noisy = support.sensors(900, seed=1)
    noisy["heat"] += 30 * np.random.default_rng(0).normal(size=1800) * (noisy.index % 900 > 400)
    settings = settings | {"train.epochs": 1, "train.catch_up": True, "train.learning_rate": 0}
    widths = []
    for validation in (support.sensors(900, seed=1), noisy):
        model = tst_jax.train(settings, support.sensors(), validation=validation)
        answer = model.impute if model.task == "imputation" else model.forecast
        x = support.sensors(24)[["heat", "pressure", "rain"]].to_numpy(copy=True)[:24]
        x[8:12] = np.nan
        widths.append(np.ptp(answer(x, quantiles=[0.01, 0.99])[..., 0, :], axis=-1).max())
    assert widths[1] > 1.3 * widths[0]


@pytest.mark.parametrize("count", [2, 3])
def test_a_few_groups_with_labelled_steps_each_get_a_fold(count):
    table = pd.concat([support.sensors(60)[:60].assign(station=name) for name in "abc"[:count]])
    settings = {"task": "regression", "data.target_column": "heat", "data.group_column": "station"}
    plan = plan_of(settings, table)
    assert (plan.config.train.folds, bool(plan.test)) == (2, count == 3)
    assert len(plan.validation) == len(plan.parts.learnt)


def test_other_groups_or_another_parent_do_not_resume_a_run(encoder_run, classifier_run, tmp_path):
    def claim(groups):
        settings = {"task": "classification", "pretrain.init_from": tmp_path / "parent"}
        plan = plan_of(settings, X, Y, groups=groups)
        with Workdir(tmp_path / "run").claimed(flatten(plan.config), plan.sources.fingerprints):
            pass

    shutil.copytree(encoder_run / "model", tmp_path / "parent")
    claim(np.arange(45) // 5)
    claim(np.arange(45) // 5)
    with pytest.raises(tst_jax.InputError, match="other group data"):
        claim(np.arange(45) % 9)
    shutil.rmtree(tmp_path / "parent")
    shutil.copytree(classifier_run / "model", tmp_path / "parent")
    with pytest.raises(tst_jax.InputError, match="other parent data"):
        claim(np.arange(45) // 5)


def test_the_steps_beyond_max_steps_count_in_no_file_and_no_answer():
    plan = plan_of({"task": "classification", "data.max_steps": 5}, X, Y, (X, Y), X, (X, Y))
    assert {plan.test.spans.stop.max(), plan.validation.spans.stop.max(), plan.test.length} == {5}
    model = tst_jax.train({"data.max_steps": 5, "effort": "quick"}, X, Y, task="classification")
    function, variables = model.pure_function("predict")
    np.testing.assert_array_equal(model.predict_proba(X), model.predict_proba(X[:, :5]))
    np.testing.assert_allclose(function(variables, X), model.predict_proba(X), atol=1e-4)


def test_a_missing_target_is_not_taken_for_the_mean():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(260, 4, 2))
    y = x.mean(axis=1)
    partial = np.where((rng.random((260, 1)) < 0.7) & [False, True], np.nan, y)
    settings = support.FOLDS | {"task": "regression", "train.epochs": 1}
    model = tst_jax.train(settings, x[:200], partial[:200])
    assert (np.std(model.predict(x[200:]) - y[200:], axis=0) < 0.06 * y.std()).all()


@pytest.mark.parametrize("task", ["imputation", "forecasting"])
def test_the_calendar_can_be_turned_off(task):
    cycles = [
        plan_of({"task": task, "model.calendar": x}, support.sensors()).model.network.cycles
        for x in (None, False)
    ]
    assert (24.0 in cycles[0], cycles[1]) == (True, ())
