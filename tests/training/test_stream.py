"""The order of a stream: complete, well mixed, local, and the same on any hosts."""

import numpy as np
import pytest

from tests import support
from tst_jax.corpus.reader import Corpus
from tst_jax.corpus.stream import permuted

pytestmark = pytest.mark.usefixtures("small_corpora")
SERIES, STEPS, LANES = 20, 600, 8


@pytest.mark.parametrize("count", [1, 2, 5, 64, 1000])
def test_the_keyed_order_is_a_permutation(count):
    assert sorted(permuted(i, count, b"key") for i in range(count)) == list(range(count))


def test_keys_give_unrelated_orders_of_any_length():
    a, b = ([permuted(i, 10**12, key) for i in range(2000)] for key in (b"a", b"b"))
    assert abs(np.corrcoef([range(2000), a, b]) - np.eye(3)).max() < 0.1


@pytest.fixture
def stage(tmp_path):
    """Each step's value is its own number."""
    x = np.arange(SERIES * STEPS, dtype=float).reshape(SERIES, STEPS, 1)
    settings = support.ENCODER | {"data.window": 8, "data.scaling": "none", "data.stride": 1}
    settings |= {"validation.fraction": 0.0, "train.batch_size": LANES}
    return support.plan_of(settings, support.packed({"X": x}, tmp_path / "c.zarr")).stages["train"]


def drawn(stage, steps, lanes=slice(None), first=0):
    reader, numbers = stage.reader(), np.arange(first * LANES, steps * LANES).reshape(-1, LANES)
    calls = np.array_split(numbers[:, lanes], max(1, len(numbers) // 7))
    return np.concatenate([reader.batch(call).values[..., 0] for call in calls])


@pytest.mark.slow
def test_every_window_comes_about_equally_often_and_none_crosses_a_series(stage):
    windows = drawn(stage, 2 * SERIES * STEPS // LANES).reshape(-1, 8)
    assert (np.diff(windows) == 1).all()
    counts = np.bincount(windows[:, -1].astype(int)).reshape(SERIES, STEPS)
    assert not counts[:, :7].any()
    assert (counts[:, 7:].min(), counts[:, 7:].max()) == (1, 3)
    assert (counts[:, 7:] == 2).mean() > 0.9


def test_batches_mix_the_series_as_a_full_shuffle_would(stage):
    series = drawn(stage, 400)[..., -1] // STEPS
    expected = SERIES * (1 - (1 - 1 / SERIES) ** LANES)
    assert np.mean([len(set(batch)) for batch in series]) > 0.95 * expected


def test_a_host_reads_its_own_lanes_and_may_begin_anywhere(stage, monkeypatch):
    take, rows = Corpus.take, []
    monkeypatch.setattr(
        Corpus, "take", lambda *a, **k: rows.append(a[1].sizes.sum()) or take(*a, **k)
    )
    whole, total = drawn(stage, 200), sum(rows)
    for lanes in (slice(0, 4), slice(4, 8)):
        rows.clear()
        np.testing.assert_array_equal(drawn(stage, 200, lanes), whole[:, lanes])
        assert sum(rows) == pytest.approx(total / 2, rel=0.03)
    np.testing.assert_array_equal(drawn(stage, 200, first=133), whole[133:])
