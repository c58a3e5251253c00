"""Windows, splits and scaling."""

import numpy as np
import pytest

from tests.support import series_of
from tst_jax import series as series_module
from tst_jax.series import splits, windows
from tst_jax.series.scaling import Statistics
from tst_jax.series.windows import Spans

RAGGED = series_of([np.arange(7.0), 100 + np.arange(2.0)])


def test_windows_cover_each_series_and_stay_inside_it():
    found = windows.sliding(RAGGED, Spans.whole(RAGGED), 4, hop=2)
    values, valid = found.take()
    np.testing.assert_array_equal(
        values[..., 0], [[0, 1, 2, 3], [2, 3, 4, 5], [3, 4, 5, 6], [100, 101, np.nan, np.nan]]
    )
    assert valid.sum(axis=1).tolist() == [4, 4, 4, 2]
    assert found.series.values is RAGGED.values


def test_steps_outside_a_series_are_missing():
    values, valid = windows.ending_at(RAGGED, np.array([1, 0]), np.array([2, 9]), 3).take()
    np.testing.assert_array_equal(values[..., 0], [[np.nan, 100, 101], [6, np.nan, np.nan]])
    assert valid.all()


def test_a_split_by_time_keeps_a_day_together():
    series = series_of(np.zeros((12, 2, 1))).replace(times=np.tile(np.arange(4.0), 3)[:, None])
    kept, held = splits.Splitter("time").hold_out(series, Spans.whole(series), 0.2)
    assert (held.sample.tolist(), len(kept)) == ([3, 7, 11], 9)


def test_a_stratified_split_keeps_proportions_and_rare_classes():
    series = series_of(np.zeros((31, 2, 1)), labels=list("a" * 20 + "b" * 10 + "c"))
    _, held = splits.Splitter("stratified").hold_out(series, Spans.whole(series), 0.6)
    assert "".join(series.targets[held.sample]) == "a" * 12 + "b" * 6


def test_all_ids_are_cut_at_one_moment():
    series = series_of(np.zeros((2, 10, 1))).replace(times=np.arange(10.0) + np.array([[0], [4]]))
    before, after = splits.Splitter("time", along_time=True).hold_out(
        series, Spans.whole(series), 0.4
    )
    assert (before.stop.tolist(), after.start.tolist()) == ([8, 4], [8, 4])


def test_statistics_use_their_spans_only_and_survive_odd_channels(monkeypatch):
    monkeypatch.setattr(series_module, "CHUNK_CELLS", 35)
    rng = np.random.default_rng(0)
    x = np.stack(
        [
            1e9 + rng.normal(size=(3, 20)),
            np.full((3, 20), 0.1),
            np.full((3, 20), np.nan),
            rng.integers(2, size=(3, 20)),
            rng.random((3, 20)),
        ],
        -1,
    )
    statistics = Statistics.of(
        series_of(x), Spans(np.array([0, 2]), np.array([0, 5]), np.array([9, 20]))
    )
    used = np.concatenate([x[0, :9], x[2, 5:]])
    scaled = statistics.scaler().apply(used)
    assert scaled[:, [0, 3, 4]].std(axis=0) == pytest.approx(1, rel=1e-6)
    assert scaled[:, [0, 1, 3, 4]].mean(axis=0) == pytest.approx(0, abs=1e-6)
    assert statistics.scaler().scale[1:3].tolist() == [1, 1]
    assert np.ptp(statistics.scaler("minmax").apply(used)[:, 4]) == pytest.approx(1)
    estimates = statistics.plausible(np.array([[[5.0, 5, 5, 0.7, -1]]]), x[:1])
    assert estimates.ravel().tolist() == [5, 5, 5, 1, 0]


@pytest.mark.parametrize(
    ("trained_on", "in_hand", "expected"),
    [
        ([0, 0, 0.1, 4.2], [0, np.nan, 2], [0, 0, 0.3, 1.4]),  # a trace of rain is none
        ([0, 0, 0.1, 4.2], [0, 0.01, 2], [0, 0.04, 0.3, 1.4]),  # unless the gauge is finer now
        ([3, 9, 20, 14], [5, 1, 2], [0, 0.04, 0.3, 1.4]),
        ([3, 9, 20, 14], [5, -1, 2], [-1, 0.04, 0.3, 1.4]),  # winter has come
        ([0, 1, 1, 0], [1, np.nan, 0], [0, 0, 0, 1]),
        ([0, 1, 1, 0], [1, 2, 0], [0, 0, 0, 1.4]),
    ],
)
def test_a_bound_holds_while_the_data_in_hand_agrees(trained_on, in_hand, expected):
    series = series_of(np.array([trained_on], float))
    estimates, given = (np.array(x, float)[None, :, None] for x in ([-1, 0.04, 0.3, 1.4], in_hand))
    plausible = Statistics.of(series, Spans.whole(series)).plausible(estimates, given)
    assert plausible.ravel().tolist() == expected
