"""Which passes fill a series' gaps, with a forecaster that can be seen through."""

import numpy as np
import pytest

from tst_jax.jobs.impute import passes

SHORT, LONG = passes.ROUNDS


class Oracle:
    """Continues a straight line, which it finds from the past, and keeps what it was asked."""

    def __init__(self, bias=0.0):
        self.futures = []
        self.bias = bias

    def quantiles(self, past, future, levels):
        self.futures += list(future)
        slope = np.nan_to_num(np.fmax.reduce(np.diff(past, axis=1), axis=1, keepdims=True))
        steps = np.arange(-past.shape[1], future.shape[1])[:, None]
        start = np.fmax.reduce(past - slope * steps[: past.shape[1]], axis=1, keepdims=True)
        line = np.nan_to_num(start) + slope * steps[past.shape[1] :] + self.bias
        return line[..., None] + abs(slope[..., None]) * [-1, 0, 1, 0]


def lines(samples, steps, channels):
    return np.arange(float(steps))[:, None] + np.arange(channels) + np.zeros((samples, 1, 1))


def fill(x, kind, oracle):
    return passes.fill(oracle, x, np.ones_like(x[..., :1], bool), 384, kind)[0]


@pytest.mark.parametrize("seed", range(5))
def test_every_gap_is_forecast_at_its_own_steps_in_one_round(seed):
    rng = np.random.default_rng(seed)
    truth = lines(2, 700 + seed, 3)
    x = truth.copy()
    for length in rng.choice([1, 3, 7, 8, 30, 150], 25, p=[0.3, 0.2, 0.2, 0.15, 0.1, 0.05]):
        x[rng.integers(2), rng.integers(700) :, rng.integers(3)][:length] = np.nan
    short, long = (fill(x, kind, Oracle()) for kind in passes.ROUNDS)
    assert not (np.isfinite(short) & np.isfinite(long)).any()
    np.testing.assert_allclose(
        np.fmax(short, long), np.where(np.isnan(x), truth, np.nan), atol=0.01
    )


def test_passes_grow_with_the_table_and_not_with_its_gaps():
    def count(every):
        x = lines(1, 3200, 4)
        x[:, 5::every] = np.nan
        fill(x, SHORT, oracle := Oracle())
        return len(oracle.futures)

    assert count(800) == 2 * 4
    assert count(32) <= count(4) <= 2 * (3200 // 32 + 1)


def test_a_pass_begins_at_its_gap_and_knows_the_other_channels_through_their_short_gaps():
    x = lines(1, 400, 2)
    x[0, 205:230, 0] = x[0, 210:212, 1] = np.nan
    fill(x, LONG, oracle := Oracle())
    forwards, backwards = oracle.futures
    assert np.isnan([forwards[:, 0], backwards[:, 0]]).all()
    np.testing.assert_allclose(forwards[:25, 1], np.arange(206, 231))
    np.testing.assert_allclose(backwards[:25, 1], np.arange(230, 205, -1))


def test_a_forecast_is_drawn_to_the_reading_beyond_its_gap():
    x = lines(1, 400, 1)
    x[0, 200] = np.nan
    assert fill(x, SHORT, Oracle(bias=1))[0, 200, 0] - 200 == pytest.approx(0.5, abs=0.05)
