"""The vector autoregression, against the Gaussian formulas that it stands for."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from tst_jax.jobs.impute import autoregression, fitting, network

STEPS = 48


def series(steps, channels=3, seed=0):
    """One slow factor, and for each channel a quicker noise of its own."""
    rng = np.random.default_rng(seed)
    factor = lfilter([1], [1, -0.9], rng.normal(size=steps))
    return factor[:, None] + lfilter([0.5], [1, -0.5], rng.normal(size=(steps, channels)), axis=0)


def fitted(x):
    problem = autoregression.Problem(x.shape[1], STEPS)
    stretches = x.reshape(-1, 8 * STEPS, x.shape[1])
    valid = np.ones(stretches.shape[:2], bool)
    return problem, fitting.fit(problem, stretches, valid, stretches[..., :0])


def filled(problem, fit, x):
    x, seen = x.reshape(-1, STEPS, x.shape[-1]), ~np.isnan(x).reshape(-1, STEPS, x.shape[-1])
    inputs = np.nan_to_num(x), seen, np.ones(x.shape[:2], bool), x[..., :0]
    return jax.jit(autoregression.apply, static_argnums=0)(problem, fit, *inputs)


def true_posterior(hidden):
    """The weights of the seen cells in the hidden ones, and the variances that are left."""
    apart = abs(np.arange(STEPS)[:, None] - np.arange(STEPS))
    count, out = hidden.shape[1], hidden.ravel()
    covariance = np.kron(0.9**apart / 0.19, np.ones((count, count)))
    covariance += np.kron(0.5**apart / 3, np.eye(count))
    weights = np.linalg.solve(covariance[~out][:, ~out], covariance[~out][:, out])
    return weights, np.diag(covariance[out][:, out] - covariance[out][:, ~out] @ weights)


def outages(channels=3):
    hidden = np.zeros((STEPS, channels), bool)
    hidden[8:28, 0] = hidden[15:20, 1] = hidden[36:39] = True
    return hidden


def test_a_tap_is_the_mean_of_earlier_steps():
    taps = (0, 1), (1, 1), (2, 2), (1, 4)
    tapped = autoregression.tapped(np.array([4.0, 8, 0, 2, 6]), taps)
    expected = [[4, 8, 0, 2, 6], [4, 4, 8, 0, 2], [4, 4, 4, 6, 4], [4, 4, 5, 4, 3.5]]
    np.testing.assert_allclose(tapped, expected)


@pytest.mark.parametrize("solver", [autoregression.thomas, autoregression.cyclic_reduction])
@pytest.mark.parametrize("steps", [1, 2, 5, 64, 385])
def test_each_platforms_solver_inverts_a_tridiagonal_matrix(solver, steps):
    rng = np.random.default_rng(0)
    off_diagonal = -1.0 * (rng.random((steps, 2)) < [0.7, 1])  # short gaps, and one long one
    off_diagonal[-1] = 0
    diagonal = np.full((steps, 2), 2.01)
    right = rng.normal(size=(steps, 2))
    solution = jax.jit(lambda a, b, x: solver(a, b)(x))(diagonal, off_diagonal, right)
    for i in range(2):
        upper = np.diag(off_diagonal[:-1, i], 1)
        expected = np.linalg.solve(np.diag(diagonal[:, i]) + upper + upper.T, right[:, i])
        np.testing.assert_allclose(solution[:, i], expected, atol=1e-4 * abs(expected).max())


def test_an_accelerators_solver_gives_the_same_fill(monkeypatch):
    problem, fit = fitted(series(1536))
    hidden = outages()
    guess = autoregression.as_modelled(problem, fit, series(STEPS, seed=1)) * ~hidden
    gaps = autoregression.Gaps(guess, hidden, np.ones(STEPS, bool), 0 * guess)
    on_cpu = autoregression.conditional_mean(problem, fit, 5, gaps)  # before both have converged
    monkeypatch.setattr(autoregression, "thomas", autoregression.cyclic_reduction)
    np.testing.assert_allclose(
        autoregression.conditional_mean(problem, fit, 5, gaps), on_cpu, atol=1e-5
    )


def test_the_solver_finds_the_least_squared_innovations():
    problem, fit = fitted(series(1536))
    hidden = outages()
    fit["warm_up"][:] = 1
    z, exogenous = series(STEPS, seed=1).astype("f") / 2, np.full((STEPS, 3), 0.1, "f")

    def innovations(z):
        return autoregression.filtered(problem, fit, z).ravel()

    matrix = np.transpose([innovations(unit) for unit in np.eye(z.size).reshape(-1, *z.shape)])
    assert not hidden[0].any()  # or the first step's prior would count too
    known = innovations(z * ~hidden) + exogenous.ravel()
    expected = np.linalg.lstsq(matrix[:, hidden.ravel()], -known)[0]
    gaps = autoregression.Gaps(z * ~hidden, hidden, np.ones(STEPS, bool), exogenous)
    mean = autoregression.conditional_mean(problem, fit, 64, gaps)
    np.testing.assert_allclose(mean[hidden], expected, atol=1e-3)
    np.testing.assert_array_equal(mean[~hidden], z[~hidden])


@pytest.mark.parametrize("damage", ["none", "gaps", "glitch"])
def test_the_fit_comes_near_the_true_conditional_mean_and_spread(damage):
    x, hidden = series(3072), outages()
    if damage == "gaps":
        x[np.repeat(np.random.default_rng(0).random((256, 3)) < 0.25, 12, axis=0)] = np.nan
    x[1000, 1] += 100 * (damage == "glitch")
    test = series(100 * STEPS, seed=1).reshape(100, STEPS, 3)
    fill = filled(*fitted(x), np.where(hidden, np.nan, test))
    weights, variance = true_posterior(hidden)
    misses = fill.values[:, hidden] - test[:, ~hidden] @ weights
    assert np.mean(misses**2 / variance) < 0.1
    if damage != "glitch":  # which widens the intervals of whatever relies on its channel
        assert np.median(fill.spread[:, hidden] / variance**0.5) == pytest.approx(1, abs=0.15)


def test_a_gap_at_the_start_fades_backwards_as_the_process_does():
    x, hidden = series(3072, 1), np.arange(STEPS)[:, None] < 30
    fill = filled(*fitted(x), np.where(hidden, np.nan, 5.0)).values[0, :, 0]
    assert abs(fill[0]) < 2 < fill[28] < 5.2


def test_the_jumps_of_a_switch_are_not_taken_for_glitches():
    rng = np.random.default_rng(0)
    on = np.cumsum(rng.random(3072) < 0.01) % 2
    x = np.stack([on, on + 0.05 * series(3072, 1)[:, 0], series(3072, 1, seed=1)[:, 0]], axis=1)
    hidden = (np.arange(3072) % STEPS // 16 == 1)[:, None] & [True, False, False]
    fill = filled(*fitted(x), np.where(hidden, np.nan, x)).values.reshape(x.shape)
    assert (fill - x)[hidden].std() < 0.09


def test_a_short_table_with_gaps_shows_its_exact_relation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(768, 8))
    x[:, 0] = x[:, 1:] @ rng.uniform(0.5, 1, 7)
    fit = fitted(np.where(rng.random((384, 8)) < 0.045, np.nan, x[:384]))
    hidden = (np.arange(384) % 4 == 2)[:, None] & (np.arange(8) == 3)
    fill = filled(*fit, np.where(hidden, np.nan, x[384:])).values.reshape(384, 8)
    assert (fill - x[384:])[hidden].std() < 0.02


def test_an_outage_of_every_channel_is_solved_soon_however_alike_they_are():
    mix = np.ones((4, 4)) + np.diag([0, 0.01, 0.03, 0.1])
    (problem, fit), hidden = fitted(series(1536, 4) @ mix), np.zeros((STEPS, 4), bool)
    z, hidden[10:40] = (
        autoregression.as_modelled(problem, fit, series(STEPS, 4, seed=1) @ mix),
        True,
    )
    fit["warm_up"][:] = 1
    gaps = autoregression.Gaps(z * ~hidden, hidden, np.ones(STEPS, bool), 0 * z)
    soon, exact = (autoregression.conditional_mean(problem, fit, n, gaps) for n in (15, 2000))
    np.testing.assert_allclose(soon, exact, atol=0.01)


def test_many_channels_help_each_other_across_groups():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1920, 10)) @ rng.normal(size=(10, 70)) + 0.1 * rng.normal(size=(1920, 70))
    problem, fit = fitted(x[:1536])
    assert problem.grouping == (3, 24, autoregression.SUMS)
    whole_group = np.isin(np.arange(70), fit["order"][24:48])
    hidden = (np.arange(384) % STEPS == 20)[:, None] & whole_group
    fill = filled(problem, fit, np.where(hidden, np.nan, x[1536:])).values.reshape(384, 70)
    assert (fill - x[1536:])[hidden].std() < 0.1 * x.std()


@pytest.mark.parametrize(("most", "blocks"), [(512, [0] * 7), (4, [0, 0, 0, 0, 1, 1, 1])])
def test_steps_attend_to_the_others_of_their_block(monkeypatch, most, blocks):
    monkeypatch.setattr(network, "MOST_STEPS", most)
    places, terms = np.random.default_rng(0).normal(size=(2, 1, 7, 2))
    weights = np.exp(-((places[0, :, None] - places[0]) ** 2).sum(axis=-1) / 2)
    weights *= np.equal.outer(blocks, blocks) & ~np.eye(7, dtype=bool)
    np.testing.assert_allclose(network.over_others(places, terms), weights @ terms, atol=1e-5)
