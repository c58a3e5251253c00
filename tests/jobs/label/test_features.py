"""The features of a classifier's or regressor's closed form."""

import jax
import numpy as np
import pytest

from tst_jax.core import ridge
from tst_jax.jobs.label import features
from tst_jax.series.examples import Inputs


def samples(time, channels):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, time, channels)).cumsum(axis=1).astype(np.float32)
    x[rng.random(x.shape) < 0.1] = np.nan
    return x, np.arange(time) < rng.integers(time // 2 + 1, time + 1, (12, 1))


@pytest.mark.parametrize("shape", [(1, 1), (150, 18)])
def test_numpy_and_jax_agree_and_padding_is_not_read(shape):
    x, valid = samples(*shape)
    inputs = Inputs(x, valid, np.sin(x[..., [0, 0]]))
    detectors = features.draw(np.random.default_rng(0), inputs, 160, numbers=True)
    on_host = np.hstack(features.by_kind(detectors, inputs))
    values, calendar = (np.where(valid[..., None], array, 99) for array in (x, inputs.calendar))
    jitted = np.hstack(jax.jit(features.by_kind)(detectors, Inputs(values, valid, calendar)))
    assert np.isfinite(on_host).all()
    np.testing.assert_allclose(on_host, jitted, atol=2e-3, rtol=1e-4)


def test_a_kernel_counts_the_places_where_it_fires_and_how_long():
    x, valid = np.zeros((1, 10, 1), np.float32), np.ones((1, 10), bool)
    x[0, [2, 3, 4, 8]] = 1
    detectors = features._draw_patches(np.random.default_rng(0), x, valid, 1)
    detectors["kernels"][0, 0, :, 0] = np.eye(9)[4]  # the value at the place itself
    detectors["thresholds"][0, 0, 0] = 0.5
    share, runs, *_ = features._matches(detectors, x, valid)
    assert (share.item(), runs.item()) == pytest.approx((4 / 10, 2 / (4 + 1)))


def test_a_shapelet_matches_its_shape_at_any_place_level_and_size():
    rng, valid = np.random.default_rng(0), np.ones((2, 60), bool)
    shape, x = rng.normal(size=11), rng.normal(size=(2, 60, 1)).astype(np.float32)
    x[0, 30:41, 0] = 7 + 0.1 * shape
    detectors = features._draw_patches(rng, x, valid, 1)
    detectors["shapelets"][0, :, 0] = (shape - shape.mean()) / np.linalg.norm(shape - shape.mean())
    with_it, without = list(features._matches(detectors, x, valid))[8][:, 0]
    assert with_it == pytest.approx(features.MARGIN**0.5, abs=1e-3)
    assert without > 0.3


def test_the_quantiles_of_intervals():
    x = np.array([4, 0, 2, 6, 1, 3, 5, 11, 8, 8, 8, 8, 8, 8, 8, 16], np.float32)
    halves = features._of_intervals(x[None, None], 2)[0, 0]
    assert halves.tolist() == [[0, 11 - 4], [8, 16 - 9]]  # the least; the greatest, less the mean


def test_the_statistics_of_a_sample():
    x = np.array([3, 1, 9, 7, 5, 5, 1, 9], np.float32)
    quantiles, ends, means = [1, 3, 5, 7, 9], [3, 9], [5, 2, 8, 5, 5]
    (statistics,) = features._statistics(x[None, :, None], dates=np.ones((1, 1)))
    assert statistics.tolist() == [1, *quantiles, *ends, 3, *means]


def test_interactions_fit_a_product_of_two_channels_statistics_and_the_date():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(600, 1, 2)) + 0.3 * rng.normal(size=(600, 12, 2))).astype(np.float32)
    dates = rng.normal(size=(600, 1))
    y = x[..., 0].max(axis=1) * x[..., 1].mean(axis=1) + abs(dates[:, 0])
    table = features._interactions(
        features._draw_interactions(rng, x[:64], dates[:64], 256), x, dates
    )
    weights = ridge.solve(table[:500].T @ table[:500], table[:500].T @ y[:500], 10)
    assert np.std(table[500:] @ weights - y[500:]) < 0.4 * y.std()


def test_the_rounding_in_normalised_samples_teaches_nothing():
    """Their spectrum begins with a mean of nearly 0, which one missing value changes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 64, 1)).cumsum(axis=1)
    x = ((x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)).astype(np.float32)
    edges = features._draw_summaries(rng, x, 1500)
    plain, nudged = features._summaries(edges, x), features._summaries(edges, x + 1e-4)
    assert abs((nudged - plain) * ridge.standardiser(plain)[1]).max() < 0.1
