import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tst_jax.objectives import (
    Augmentation,
    Batch,
    Classification,
    Context,
    Masking,
    Reconstruction,
    Regression,
)

from tst_jax.nn import Output

KEYS = jax.random.split(jax.random.key(0), 300)


def masks(masking, progress=0.0, shape=(400, 4)):
    return np.array(jax.jit(jax.vmap(lambda key: masking.sample(key, shape, progress)))(KEYS))


def run_lengths(hidden):
    rows = hidden.swapaxes(1, 2).reshape(-1, hidden.shape[1]).tolist()
    return np.array(
        [len(list(run)) for row in rows for value, run in itertools.groupby(row) if value]
    )


@pytest.mark.parametrize(
    ("masking", "rate", "length"),
    [
        (Masking(), 0.15, 3),
        (Masking(rate=0.4, mean_length=6), 0.4, 6),
        (Masking("bernoulli"), 0.15, 1 / 0.85),
    ],
)
def test_rate_and_run_lengths(masking, rate, length):
    hidden = masks(masking)
    runs = run_lengths(hidden)
    assert hidden.mean() == pytest.approx(rate, abs=0.005)
    assert hidden[:, 0].mean() == pytest.approx(rate, abs=0.04)
    assert runs.mean() == pytest.approx(length, rel=0.03)
    assert (runs == 1).mean() == pytest.approx(1 / length, abs=0.01)  # as in a geometric law
    assert (hidden[..., 0] & hidden[..., 1]).mean() == pytest.approx(rate**2, abs=0.01)


def test_a_rate_beyond_what_the_run_length_allows_is_still_met():
    assert masks(Masking(rate=0.9)).mean() == pytest.approx(0.9, abs=0.01)


def test_shared_masks_hide_whole_steps_but_spare_exempt_channels():
    hidden = masks(Masking(shared=True, keep_channels=(2,)))
    assert (hidden[..., 0] == hidden[..., 3]).all()
    assert hidden.mean(axis=(0, 1)) == pytest.approx([0.15, 0.15, 0, 0.15], abs=0.01)


def test_masks_harden():
    assert masks(Masking(final_rate=0.55), progress=0.5).mean() == pytest.approx(0.35, abs=0.01)


def test_forecasting_and_transduction_masks():
    assert masks(Masking(horizon=1), shape=(3, 2))[0].tolist() == [[0, 0], [0, 0], [1, 1]]
    assert masks(Masking(hide_channels=(1,)), shape=(3, 2))[0].tolist() == [[0, 1]] * 3


def test_mixed_masks_range_from_holes_to_outages_and_dead_channels():
    hidden = masks(Masking("mixed"))
    rates, lengths = hidden.mean(axis=(1, 2)), [run_lengths(own[None]).mean() for own in hidden]
    assert rates.min() < 0.1 < 0.5 < rates.max()
    assert min(lengths) < 1.2 < 15 < max(lengths)
    assert hidden.all(axis=1).any(axis=1).mean() == pytest.approx(0.1, abs=0.05)


@pytest.mark.parametrize(("delta", "total"), [(0, 1 + 9), (2, 1 + 8)])
def test_only_hidden_observed_real_cells_are_targets(delta, total):
    values = jnp.array([1, 3, jnp.nan, 100, 100]).reshape(1, 5, 1)
    batch = Batch(values, jnp.array([[1, 1, 1, 1, 0]], bool), None, None)
    hidden = jnp.array([1, 1, 1, 0, 1], bool).reshape(1, 5, 1)
    objective = Reconstruction(Masking(), delta)
    assert objective.loss(Output(jnp.zeros((1, 5, 1))), batch, hidden) == (total, 2)
    assert (
        jax.grad(lambda y: objective.loss(Output(y), batch, hidden)[0])(jnp.zeros((1, 5, 1)))[
            0, 2:
        ].tolist()
        == [[0]] * 3
    )


def test_supervised_losses_skip_filler_samples():
    valid, outputs = jnp.array([[True], [False]]), jnp.array([[0.0, np.log(3)], [9.0, 9.0]])
    assert Classification().loss(
        Output(outputs), Batch(None, valid, jnp.array([1, 0]), None), None
    ) == pytest.approx((-np.log(0.75), 1))
    targets = jnp.array([[2.0, np.log(3)], [0.0, 0.0]])
    assert Regression().loss(
        Output(outputs), Batch(None, valid, targets, None), None
    ) == pytest.approx((2, 1))


def test_time_warps_keep_order_and_never_read_padding():
    ramp, valid = (
        jnp.where(jnp.arange(30) < 20, jnp.arange(30.0), jnp.nan)[:, None],
        jnp.arange(30) < 20,
    )
    warped = np.array(
        jax.jit(jax.vmap(lambda key: Augmentation(warp=0.3).apply(key, ramp, valid)))(KEYS)
    )[:, :20, 0]
    assert (np.diff(warped) >= 0).all()
    assert warped.min() >= 0
    assert warped.max() <= 19
    assert warped[:, 10].std() > 0.5


def test_a_replay_changes_a_rate_as_it_changes_the_series():
    count, steps = len(KEYS), np.arange(30.0)
    ramps = np.broadcast_to(np.where(steps < 20, 3 * steps, np.nan)[:, None], (count, 30, 1))
    slopes = np.full((count, 1), (3 - 5) / 2)  # scaled by a mean of 5 and a deviation of 2
    batch = Batch(ramps, ~np.isnan(ramps[..., 0]), slopes, np.arange(count))
    objective = Regression(speed=0.2, zeros=(-5 / 2,))
    values, valid, targets, _ = objective.pose(batch, Context(KEYS, 0.5, None, None))
    rates = 2 * np.asarray(targets) + 5
    np.testing.assert_allclose(values[valid][:, 0], (rates * steps)[valid], rtol=1e-4)
    assert np.log(rates).std() == pytest.approx(0.2, abs=0.03)
    assert objective.pose(batch, Context(KEYS, None, None, None)) is batch


def test_augmentation_leaves_the_other_samples_exactly_as_they_are():
    x, augmentation = jax.numpy.arange(20.0)[:, None], Augmentation(warp=0.3, scale=0.1, rate=0.25)
    changed = jax.jit(jax.vmap(lambda key: augmentation.apply(key, x, np.ones(20, bool))))(KEYS)
    assert (changed == x).all(axis=(1, 2)).mean() == pytest.approx(0.75, abs=0.06)
