"""The ridge regression that guesses the classes of unlabelled samples."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from tst_jax.core import blend, ridge
from tst_jax.jobs.label import members, self_training
from tst_jax.series.splits import Split

FEATURES = 1500
CENTRES = 0.2 * np.random.default_rng(0).normal(size=(3, FEATURES))
LABELS = np.arange(6) % 3
FOLDS = Split([np.arange(3, 6), np.arange(3)], [np.arange(3), np.arange(3, 6)])


def drawn(classes, seed):
    """Clouds so faint that two samples of each hardly tell where they are."""
    noise = np.random.default_rng(seed).normal(size=(len(classes), FEATURES))
    return (CENTRES[classes] + noise).astype(np.float32)


def taught(unlabelled, labels=LABELS, seed=1):
    return self_training.fit(drawn(LABELS, seed), np.eye(3)[labels], FOLDS, 6, unlabelled)


def applied(fit, x):
    return (x - fit.centre) @ fit.weights + fit.bias


def error(fits, classes):
    return np.mean([applied(fit, drawn(classes, 9)).argmax(axis=1) != classes for fit in fits])


@pytest.mark.parametrize(("counts", "most"), [([100, 100, 100], 0.8), ([250, 25, 25], 0.8)])
def test_unlabelled_samples_cut_the_error_whether_classes_are_even_or_not(counts, most):
    classes, seeds = np.repeat(range(3), counts), range(1, 5)
    alone = [ridge.fit(drawn(LABELS, seed), np.eye(3)[LABELS], FOLDS) for seed in seeds]
    fits = [taught(drawn(classes, 0), seed=seed) for seed in seeds]
    assert error(fits, classes) < most * error(alone, classes)


def test_a_rows_score_is_that_of_a_regression_which_leaves_it_out(monkeypatch):
    monkeypatch.setattr(self_training, "FINAL_PRIOR_WEIGHT", 0)
    x = (drawn(np.arange(30) % 3, 0) + 5 * CENTRES[np.arange(30) % 3]) / FEATURES**0.5
    scores, duals = self_training.self_trained(x @ x.T, np.eye(3)[LABELS], [np.arange(6)], 24)
    x = np.hstack([x, np.ones((30, 1))])
    targets = (x @ x.T + self_training.PENALTY * np.eye(30)) @ duals[:, 0]
    assert targets.argmax(axis=1).tolist() == [0, 1, 2] * 10
    others = Ridge(self_training.PENALTY, fit_intercept=False).fit(x[1:], targets[1:])
    np.testing.assert_allclose(scores[0, 0], others.predict(x[:1])[0], atol=1e-4)


def test_guesses_that_nothing_predicts_leave_the_labels_answer():
    x = np.random.default_rng(0).normal(size=(100, 100)) / 10  # which can fit anything
    y, kept = np.eye(3)[LABELS], [np.arange(6)]
    _, duals = self_training.self_trained(x @ x.T, y, kept, 94)
    assert abs(duals[:94]).max() < 0.01 * abs(duals[94:]).max()


def test_a_folds_predictions_owe_nothing_to_its_own_labels():
    unlabelled = drawn(np.arange(60) % 3, 0)
    first, second = (
        taught(unlabelled, labels).out_of_fold for labels in (LABELS, [1, 2, 0, 0, 1, 2])
    )
    np.testing.assert_allclose(first[:3], second[:3], atol=1e-5)
    assert abs(first[3:] - second[3:]).max() > 0.01


def test_rows_of_a_validation_file_are_predicted_and_not_learnt_from():
    x, unlabelled = drawn(np.arange(9) % 3, 1), drawn(np.arange(60) % 3, 0)
    split, y = Split([np.arange(6)], [np.arange(6, 9)]), np.eye(3)[np.arange(9) % 3]
    fit = self_training.fit(x, y, split, 6, unlabelled)
    np.testing.assert_allclose(fit.weights, taught(unlabelled).weights, atol=1e-5)
    np.testing.assert_allclose(fit.out_of_fold, applied(fit, x[6:]), atol=1e-4)


def test_blocks_answer_with_their_mean_and_keep_it_in_a_blend(monkeypatch):
    fits, x = [taught(drawn(np.arange(30) % 3, seed) + seed) for seed in (2, 3)], drawn(LABELS, 1)
    mean = self_training.averaged(fits)
    np.testing.assert_allclose(applied(mean, x), sum(applied(f, x) for f in fits) / 2, atol=1e-4)
    y = np.eye(3)[LABELS]
    ridges = [ridge.fit(kind, y, FOLDS) for kind in (x[:, :2], x)]
    monkeypatch.setattr(blend, "PRIOR_STD", 1e-4)  # so that the safe weights stay
    linear, _ = members._blended(members.Regressions({}, ridges, mean, None), [], y, True)
    answers = members._regress(linear, np.hstack([x[:, :2], x]))
    assert np.corrcoef(answers.ravel(), applied(mean, x).ravel())[0, 1] > 0.9999


def test_samples_of_another_kind_are_out_of_distribution():
    labelled, alike = drawn(LABELS, 1), drawn(np.arange(50) % 3, 2)
    assert self_training.in_distribution(labelled, alike).mean() > 0.9
    assert not self_training.in_distribution(labelled, alike + 1).any()


def test_a_shift_too_small_for_any_one_sample_tells_a_whole_file_apart():
    labelled, alike = drawn(LABELS, 1), drawn(np.arange(50) % 3, 2)
    assert self_training.in_distribution(labelled, alike + 0.6).mean() > 0.9
    assert self_training.told_apart(labelled, alike + 0.6)
    assert not self_training.told_apart(labelled, alike)
