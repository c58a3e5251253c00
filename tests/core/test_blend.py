"""Ridge regressions, and the weights of a model's parts."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from tst_jax.core import blend, ridge
from tst_jax.series import splits


def weights_of(candidates, truth, classes):
    equal = np.full(len(candidates), 1 / len(candidates))
    return blend.stacking_weights(candidates, truth, classes, equal)[:, 0]


def test_calibration_finds_how_far_logits_are_off():
    rng = np.random.default_rng(0)
    logits = 2 * rng.normal(size=(20_000, 4))
    truth = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)  # drawn from their softmax
    candidates = np.stack([logits / 1.5, rng.normal(size=logits.shape)])
    assert weights_of(candidates, np.eye(4)[truth], True) == pytest.approx([1.5, 0], abs=0.05)
    (sure,) = weights_of(np.tile([2.0, 0], (1, 8, 1)), np.tile([1, 0], (8, 1)), True)
    assert 1 / (1 + np.exp(-2 * sure)) == pytest.approx(9 / 10, abs=0.01)


def test_regressors_are_weighted_by_their_precision():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(20_000, 1))
    candidates = truth + np.array([1, 2])[:, None, None] * rng.normal(size=(2, 20_000, 1))
    assert weights_of(candidates, truth, False) == pytest.approx([0.8, 0.2], abs=0.02)
    assert weights_of(truth[None] / 1.25, truth, False) == pytest.approx([1.25], abs=0.01)


@pytest.mark.parametrize("cost", [0, 10**9])  # one fold chooses the penalty, or all
@pytest.mark.parametrize("rows", [12, 200])  # fewer than the features, and more
def test_ridge_regression_matches_scikit_learns(rows, cost, monkeypatch):
    monkeypatch.setattr(ridge, "PENALTIES", (0.1,))
    monkeypatch.setattr(ridge, "SEARCH_COST", cost)
    rng = np.random.default_rng(0)
    x, y = (own - own.mean(axis=0) for own in (rng.normal(size=(rows, n)) for n in (30, 2)))
    halves = np.split(np.arange(rows), 2)
    centre, weights, bias, unseen = ridge.fit(5 * x + 2, y + 1, splits.Split(halves[::-1], halves))
    standard = x / x.std(axis=0)
    expected = Ridge(3).fit(standard, y + 1).predict(standard)
    np.testing.assert_allclose((5 * x + 2 - centre) @ weights + bias, expected, atol=1e-3)
    expected = Ridge(3).fit(standard[halves[1]], y[halves[1]]).predict(standard[halves[0]])
    np.testing.assert_allclose(unseen[halves[0]], expected + 1, atol=1e-3)


def test_ridge_regression_finds_a_difference_that_only_a_precise_instrument_shows():
    rng = np.random.default_rng(0)
    y, drift = rng.normal(size=(80, 1)), rng.normal(size=(80, 3)) @ rng.normal(size=(3, 100))
    x = (drift + 0.003 * y * rng.normal(size=100)).astype(np.float32)
    halves = np.split(np.arange(80), 2)
    unseen = ridge.fit(x, y, splits.Split(halves[::-1], halves)).out_of_fold
    assert np.std(unseen - y) < 0.1


@pytest.mark.parametrize(("rows", "least", "most"), [(10, 0.25, 0.5), (5000, 0, 0.03)])
def test_a_useless_part_loses_its_share_only_as_evidence_grows(rows, least, most):
    rng = np.random.default_rng(0)
    truth = np.eye(2)[np.arange(rows) % 2]
    candidates = rng.normal(size=(2, rows, 2)) + np.array([2, 0])[:, None, None] * truth
    weights = weights_of(candidates, truth, True) * candidates.std(axis=(1, 2))
    assert least <= weights[1] / weights.sum() < most


def test_a_wary_blend_does_not_hand_over_to_a_part_that_four_labels_favour_by_luck():
    truth = np.eye(2)[[0, 1, 0, 1]]
    candidates, safe = np.stack([truth, truth[[0, 1, 1, 0]]]), np.array([0.0, 1.0])
    bold, wary = (
        blend.stacking_weights(candidates, truth, True, safe, wary=x)[:, 0] for x in (False, True)
    )
    assert bold[0] > bold[1]
    assert wary[0] < 0.2 * wary[1]
