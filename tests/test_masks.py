"""The masks hide what they say. Only public names are used."""

from functools import partial

import jax
import numpy as np
import pytest

from tst_jax import masks

KEY = jax.random.key(0)
RANDOM = masks.geometric, masks.bernoulli, masks.mixed, masks.outages
geometric = jax.jit(masks.geometric, static_argnums=1)


def run_lengths(hidden):
    rows = np.moveaxis(np.asarray(hidden, int), -2, -1)
    edges = np.diff(rows, prepend=0, append=0).ravel()
    return np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)


@pytest.mark.parametrize(
    ("arguments", "rate", "mean_length"),
    [
        ((), 0.15, 3),
        ((0.5, 10.0), 0.5, 10),
        ((0.3, 1.0), 0.3, 1),
        ((0.3, 0.5), 0.3, 1),  # no run is shorter than a step
        ((0.9, 2.0), 0.9, 9),  # runs of 2 would need less than a step between them
    ],
)
def test_geometric_has_its_rate_and_lengths(arguments, rate, mean_length):
    hidden = np.asarray(geometric(KEY, (20, 2000, 5), *arguments))
    assert hidden.mean() == pytest.approx(rate, abs=0.01)
    lengths = run_lengths(hidden)
    assert lengths.mean() == pytest.approx(mean_length, rel=0.03)
    assert (lengths == 1).mean() == pytest.approx(1 / mean_length, abs=0.015)


def test_the_first_step_has_the_rate_too_and_channels_and_samples_are_independent():
    hidden = np.asarray(geometric(KEY, (20_000, 3, 2)))
    np.testing.assert_allclose(hidden.mean(axis=0), 0.15, atol=0.01)
    assert hidden.all(axis=2).mean() == pytest.approx(0.15**2, abs=0.003)
    assert (hidden[1:] & hidden[:-1]).mean() == pytest.approx(0.15**2, abs=0.003)


def test_the_rate_may_be_nothing_or_all():
    assert not geometric(KEY, (20, 2000, 5), 0.0, 3.0).any()
    assert geometric(KEY, (20, 2000, 5), 1.0, 3.0).all()


def test_bernoulli_hides_single_cells():
    hidden = masks.bernoulli(KEY, (20, 2000, 5), 0.2)
    assert hidden.mean() == pytest.approx(0.2, abs=0.005)
    assert run_lengths(hidden).mean() == pytest.approx(1 / 0.8, rel=0.02)


@pytest.mark.parametrize("scheme", RANDOM)
@pytest.mark.parametrize("shape", [(50, 3), (2, 1, 3, 50, 1)])
def test_any_leading_axes_under_jit(scheme, shape):
    draw = jax.jit(partial(scheme, shape=shape))
    hidden = draw(KEY)
    assert (hidden.shape, hidden.dtype) == (shape, bool)
    np.testing.assert_array_equal(draw(KEY), hidden)
    assert (draw(jax.random.key(1)) != hidden).any()


def test_vmap_over_keys_of_the_older_kind_and_rates():
    keys = jax.random.split(jax.random.PRNGKey(0))
    draw = jax.jit(jax.vmap(lambda key, rate: masks.geometric(key, [2000, 10], rate)))
    rates = np.array([0.1, 0.6])
    np.testing.assert_allclose(draw(keys, rates).mean(axis=(1, 2)), rates, atol=0.02)


@pytest.mark.parametrize("scheme", [masks.mixed, masks.outages])
def test_each_sample_has_its_own_damage(scheme):
    hidden = np.asarray(jax.jit(scheme, static_argnums=1)(KEY, (2000, 96, 4)))
    low, high = np.quantile(hidden.mean(axis=(1, 2)), [0.1, 0.9])
    assert low < 0.12 and high > 0.35
    assert hidden.all(axis=1).any(axis=1).mean() == pytest.approx(0.1, abs=0.03)  # a dead channel


def test_outages_follow_the_lengths_of_real_gaps():
    def short_runs(lengths):
        draw = jax.jit(partial(masks.outages, shape=(500, 600, 2), lengths=np.array(lengths)))
        return (run_lengths(draw(KEY)) == 1).sum()

    assert short_runs([1]) > 1.2 * short_runs([200, 300])


def test_future_and_channels():
    assert masks.future((2, 4, 3), 1)[1].tolist() == [[False] * 3] * 3 + [[True] * 3]
    assert not jax.jit(partial(masks.future, (2, 4, 3)))(0).any()
    assert masks.channels((2, 4, 3), [0, -1])[1].tolist() == [[True, False, True]] * 4
    assert not masks.channels((4, 3), ()).any()
    with pytest.raises(IndexError):
        masks.channels((4, 3), [3])


def test_a_percentage_or_an_impossible_horizon_is_refused():
    for scheme in (masks.geometric, masks.bernoulli):
        with pytest.raises(ValueError, match="from 0 to 1"):
            scheme(jax.random.key(0), (12, 2), rate=15)
    for horizon in (-3, 20):
        with pytest.raises(ValueError, match="to the 12 steps"):
            masks.future((12, 2), horizon)
