"""The losses of a classifier's and a regressor's networks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tst_jax.core.objectives import Augmentation
from tst_jax.jobs.label.classification import STRENGTH, CrossEntropy
from tst_jax.jobs.label.regression import SquaredError
from tst_jax.series.examples import Batch
from tst_jax.training.loop import Context

KEY = jax.random.key(0)
OUTPUTS = jnp.array([[0.0, np.log(3)], [9.0, 9.0]])


def loss(objective, targets):
    """The total and the count, for a real sample and one that fills the batch."""
    valid = jnp.array([[True], [False]])
    batch = Batch(np.zeros((2, 1, 1)), valid, np.zeros(0), jnp.array(targets), np.arange(2))
    return objective(lambda *_, seeds: OUTPUTS, batch, KEY, Context())


def test_filler_samples_are_skipped():
    assert loss(CrossEntropy(2, Augmentation()), [1, 0]) == pytest.approx((-np.log(0.75), 1))
    assert loss(SquaredError(Augmentation()), [[2, np.log(3)], [0, 0]]) == pytest.approx((2, 1))


def test_a_sample_counts_as_much_as_its_class_weighs():
    objective = CrossEntropy(2, Augmentation(), class_weights=(1.0, 3.0))
    assert loss(objective, [1, 0]).total == pytest.approx(-3 * np.log(0.75))
    assert loss(objective, [0, 0]).total == pytest.approx(-np.log(0.25))


def test_a_replay_changes_a_rate_as_it_changes_the_series():
    count, steps = 300, np.arange(30.0)
    ramps = np.broadcast_to(np.where(steps < 20, 3 * steps, np.nan)[:, None], (count, 30, 1))
    slopes = np.full((count, 1), (3 - 5) / 2)  # scaled by a mean of 5 and a deviation of 2
    batch = Batch(ramps, ~np.isnan(ramps[..., 0]), np.zeros(0), slopes, np.arange(count))
    objective = SquaredError(Augmentation(), speed=0.2, zeros=(-5 / 2,))
    values, valid, _, targets, _ = objective.replayed(batch, jax.random.split(KEY, count))
    rates = 2 * np.asarray(targets) + 5
    np.testing.assert_allclose(values[valid][:, 0], (rates * steps)[valid], rtol=1e-4)
    assert np.log(rates).std() == pytest.approx(0.2, abs=0.03)
    assert objective(lambda *_, seeds: slopes, batch, KEY, Context()).total == 0  # in validation


def test_augmentation_weakens_while_the_loss_is_high_and_recovers_once_it_is_low():
    objective = CrossEntropy(5, Augmentation(adapt=0.35), label_smoothing=0.1)
    variables = objective.adapted({})
    for mean, steps, strength in ((np.log(5), 40, np.exp(-40 * 0.05 * 0.65)), (0.4, 99, 1)):
        for _ in range(steps):
            variables = objective.adapted(variables, mean)
        assert np.exp(variables["batch_stats"][STRENGTH]) == pytest.approx(strength, rel=1e-3)
    assert CrossEntropy(5, Augmentation()).adapted({}, 1.0) == {}
