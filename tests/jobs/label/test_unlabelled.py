"""Classifiers that learn from unlabelled samples."""

import json
import logging

import numpy as np
import pytest

import tst_jax
from tests import support
from tst_jax.jobs.label import self_training

X, Y = support.labelled(90)


def plan_of(y, settings=(), **more):
    return support.plan_of(support.TINY | {"task": "classification"} | dict(settings), X, y, **more)


def regressions(plan):
    return plan.job.alongside(plan.model, plan.held_out)


def test_samples_without_a_label_count_as_unlabelled_data_once_there_are_many():
    few, many = (np.where(np.arange(90) < count, Y, None) for count in (85, 15))
    assert not plan_of(few).config.train.self_training
    plan = plan_of(many, unlabelled=X[:7])
    assert plan.config.train.self_training and "pretrain" not in plan.stages
    pool = [sorted(windows.spans.sample) for windows in plan.held_out.unlabelled]
    assert pool == [[*range(15, 90)], [*range(7)]]
    asked = plan_of(many, {"pretrain.epochs": 2})
    assert asked.stages["pretrain"].objective.name == "contrastive loss"
    off = {"train.self_training": False, "model.features": 64}
    assert regressions(plan_of(many, off)).self_trained is None


def test_a_members_guesses_owe_nothing_to_the_labels_that_it_is_validated_on():
    def out_of_fold(labels):
        plan = plan_of(labels, {"validation.split": "random", "model.features": 256})
        return regressions(plan).self_trained.out_of_fold, plan.held_out.split.held[0]

    labels = np.where(np.arange(90) < 12, Y, None)
    before, held = out_of_fold(labels)
    labels[held] = np.where(Y[held] == Y[0], Y[1], Y[0])
    after, _ = out_of_fold(labels)
    np.testing.assert_allclose(before[: len(held)], after[: len(held)], atol=1e-4)
    assert abs(before - after).max() > 0.1


def test_blocks_from_two_files_teach_the_same_classes(monkeypatch, caplog):
    monkeypatch.setattr(self_training, "BLOCK", 25)
    caplog.set_level(logging.INFO, "tst_jax")
    classes = np.arange(90) % 3
    x, labels = waves(classes, 0, noise=0.2), np.where(np.arange(90) < 12, classes, None)
    settings = {"task": "classification", "effort": "quick", "model.features": 640}
    model = tst_jax.train(settings, x, labels, unlabelled=x[39:60])
    assert "Learning from 99 unlabelled samples" in caplog.text
    np.testing.assert_array_equal(model.predict(x), classes)


def waves(classes, seed, noise=1.1):
    """Faint waves in noise, with a frequency for each class."""
    rng, steps = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 64)
    phases = rng.uniform(0, 2 * np.pi, (len(classes), 1))
    x = np.sin((2 + 2 * np.asarray(classes))[:, None] * steps + phases)
    return (x + noise * rng.normal(size=x.shape))[..., None]


def quick_error(more):
    labels, truth, settings = np.arange(6) % 3, np.arange(150) % 3, {"model.features": 1920}
    settings |= {"task": "classification", "effort": "quick"}
    models = [tst_jax.train(settings, waves(labels, i), labels, unlabelled=more) for i in range(3)]
    return np.mean([model.predict(waves(truth, 9)) != truth for model in models])


@pytest.mark.parametrize(
    ("more", "most"),
    [
        pytest.param(waves(np.arange(150) % 3, 5), 0.5, id="alike"),
        pytest.param(waves(np.repeat(range(3), [150, 15, 15]), 5), 1.15, id="imbalanced"),
        pytest.param(waves(np.arange(200) % 4, 5), 1.15, id="a class without labels"),
        pytest.param(waves(np.arange(150) % 3, 5).cumsum(axis=1), 1, id="foreign"),
    ],
)
def test_unlabelled_data_helps_or_does_no_harm(more, most):
    control = quick_error(None)
    assert control > 0.05
    assert quick_error(more) <= most * control


def test_foreign_samples_are_counted_in_a_warning_and_only_pre_trained_on(caplog):
    labels = np.arange(12) % 3
    x, walks = waves(labels, 0), waves(np.zeros(20), 1).cumsum(axis=1)
    settings = {"task": "classification", "pretrain.epochs": 2, "model.features": 64}
    plan = support.plan_of(settings, x, labels, unlabelled=walks)
    assert regressions(plan).self_trained is None
    assert "20 of 20 unlabelled samples are unlike the labelled ones" in caplog.text
    assert len(plan.stages["pretrain"].examples) == 32


def test_a_file_of_another_kind_is_left_out_though_each_sample_is_near_enough(caplog):
    labels, noise = np.arange(6) % 3, np.random.default_rng(0).normal(size=(60, 64, 1))
    settings = {"task": "classification", "effort": "quick"}
    plan = support.plan_of(
        settings, waves(labels, 0), labels, unlabelled=0.3 * noise.cumsum(axis=1)
    )
    assert regressions(plan).self_trained is None
    assert "60 of 60 unlabelled samples are unlike" in caplog.text
    assert "No effect" not in caplog.text


@pytest.mark.parametrize(("steps", "length"), [(80, 80), (400, 64)])
@pytest.mark.parametrize("apart", [False, True])
def test_a_far_longer_unlabelled_sample_is_cut_and_does_not_stretch_the_model(
    steps, length, apart, caplog
):
    labels = np.arange(6) % 3
    x, more = list(waves(labels, 0)), [*waves(labels, 1), np.resize(waves([0], 2), (steps, 1))]
    given = (x, labels) if apart else (x + more, [*labels, *[None] * 7])
    settings = {"task": "classification", "effort": "quick"}
    plan = support.plan_of(settings, *given, unlabelled=more if apart else None)
    assert plan.model.network.length == length
    assert ("1 unlabelled samples are cut to their first 64" in caplog.text) == (steps > length)


def test_two_labels_of_two_classes_get_folds_and_closed_forms():
    some = [0, 1, 3, 4]
    config = support.plan_of({"task": "classification"}, X[some], Y[some]).config
    assert (config.train.folds, config.model.closed_form) == (4, True)


@pytest.mark.slow
def test_imbalanced_unlabelled_data_with_an_unknown_class_does_no_harm(tmp_path):
    x, y = support.labelled(300, seed=3)
    many = x[(y == Y[0]) | (np.arange(300) < 15)]  # 100 of one class, and 5 of the others
    foreign = 2000 - x[y == Y[0]][:40] + [0, 300]
    settings = {"pretrain.epochs": 3, "pretrain.objective": "contrastive", "train.folds": 2}
    settings |= support.TINY | {"train.self_training": True, "train.epochs": 6}
    model = tst_jax.train(
        settings,
        X[:12],
        Y[:12],
        task="classification",
        unlabelled=np.concatenate([many, foreign]),
        test=(X, Y),
        workdir=tmp_path,
    )
    assert json.loads((tmp_path / "metrics.json").read_text())["test"]["network"]["accuracy"] > 0.95
    assert np.isfinite(model.impute(X[:, :8])).all()
