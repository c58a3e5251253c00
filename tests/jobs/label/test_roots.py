"""A regressor may learn the square roots of skewed amounts."""

import jax
import numpy as np
import pytest

import tst_jax
from tests import support
from tst_jax.series.scaling import root, shortfall, square


def amounts(count, noise, seed=0):
    """Squares of the last reading, after noise has been added to it."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 6, 1))
    return x, (4 + x[:, -1, 0] + noise * rng.normal(size=count)) ** 2


def takes_roots(x, y, **keys):
    return support.plan_of({"task": "regression"} | keys, x, y).config.data.root_targets


def test_roots_keep_their_signs_and_are_enlarged_by_the_missing_variance():
    assert root(np.array([9, -4, 0])).tolist() == [3, -2, 0]
    assert square(np.array([3, -2, 0])).tolist() == [9, -4, 0]
    estimates = np.array([[2.0, 0], [2, 0], [50, 0]])
    roots = np.array([[1.0, 1], [3, 1], [np.nan, 1]])
    np.testing.assert_allclose(shortfall(estimates, roots) ** 2, [5 / 4, 1])


def test_only_skewed_amounts_that_are_not_plainly_linear_get_roots():
    x, y = amounts(200, noise=0.8)
    assert takes_roots(x, y)
    assert not takes_roots(x, np.sqrt(y))
    assert not takes_roots(x, y - 5)
    assert not takes_roots(np.broadcast_to(y[:, None, None], x.shape), y)


@pytest.mark.parametrize(
    "keys", [{"train.folds": 0}, {"data.scale_targets": False}, {"augment.speed": 0.1}]
)
def test_keys_that_need_the_targets_as_given_keep_them(keys):
    assert not takes_roots(*amounts(200, noise=0.8), **keys)


def test_roots_are_refused_beside_replays():
    with pytest.raises(tst_jax.InputError, match="not their roots"):
        takes_roots(*amounts(20, 1), **{"augment.speed": 0.1, "data.root_targets": True})


def test_answers_are_in_the_targets_units_and_right_on_average(tmp_path):
    (x, y), (new, _) = amounts(1500, noise=1.5), amounts(400, 0, seed=1)
    keys = {"data.root_targets": True, "model.features": 64}
    tst_jax.train(keys, x, y, task="regression", effort="quick", workdir=tmp_path / "run")
    model, expected = tst_jax.load(tmp_path / "run"), (4 + new[:, -1, 0]) ** 2 + 1.5**2
    estimates = model.predict(new)
    assert estimates.mean() == pytest.approx(expected.mean(), abs=0.8)  # plain squares lack 2.25
    assert np.corrcoef(estimates, expected)[0, 1] > 0.99
    function, variables = model.pure_function("predict")
    pure = jax.jit(function)(variables, new.astype("f"))
    np.testing.assert_allclose(np.ravel(pure), estimates, rtol=1e-3)
