"""Masks, augmentation, and the losses that need no labels."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tst_jax.core import objectives
from tst_jax.core.network import Restored
from tst_jax.core.objectives import Augmentation, Masking, Reconstruction
from tst_jax.series.examples import Batch
from tst_jax.training.loop import Context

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
    values = jnp.array([[1, 3, jnp.nan, 100], [100, 100, 100, 100]]).T[None]
    batch = Batch(values, jnp.array([[1, 1, 1, 0]], bool), np.zeros(0), None, np.arange(1))
    objective = Reconstruction(Masking(hide_channels=(0,)), delta)

    def loss(estimates):
        return objective(lambda *_, seeds: Restored(estimates, None), batch, KEYS[0], Context())

    gradient, count = jax.grad(loss, has_aux=True)(jnp.zeros(values.shape))
    assert (loss(jnp.zeros(values.shape)).total, count) == (total, 2)
    assert np.argwhere(gradient[0]).tolist() == [[0, 0], [1, 0]]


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


def test_augmentation_leaves_the_other_samples_exactly_as_they_are():
    x, augmentation = jax.numpy.arange(20.0)[:, None], Augmentation(warp=0.3, scale=0.1, rate=0.25)
    changed = jax.jit(jax.vmap(lambda key: augmentation.apply(key, x, np.ones(20, bool))))(KEYS)
    assert (changed == x).all(axis=(1, 2)).mean() == pytest.approx(0.75, abs=0.06)


def test_contrast_draws_a_view_to_its_twin_and_its_neighbour_and_ignores_padding():
    values = np.array([0, 0.1, 5, 9, 0], "f")[:, None, None] * np.ones((1, 4, 1), "f")
    batch = Batch(values, np.ones((5, 4), bool), np.zeros(0), None, np.array([0, 1, 2, 3, -1]))

    twice = jax.tree.map(lambda x: jnp.concatenate([x, x]), batch)
    views = twice._replace(number=2 * twice.number + np.arange(10) // 5)
    targets, others = (np.asarray(x[0]) for x in jax.jit(objectives.contrast_targets)(views))
    assert np.flatnonzero(~others).tolist() == [0, 4, 9]
    assert (targets[5], targets.sum(), targets[others].sum()) == pytest.approx((0.3, 1, 1))
    assert targets[1] > 10 * targets[2] > 0
