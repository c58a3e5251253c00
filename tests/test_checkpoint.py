import numpy as np
import pytest

from tests import support
from tst_jax import checkpoint

ARRAYS = {
    "layer": {"kernel": np.eye(2, dtype=np.float32), "step": np.array(3)},
    "x": np.ones(1) / 3,
}


@pytest.mark.parametrize(
    "misread", [lambda _: {}["tree_metadata"], lambda _: {}], ids=["fails", "finds nothing"]
)
def test_orbax_reads_a_layout_that_is_not_the_known_one(tmp_path, monkeypatch, misread):
    checkpoint.save(tmp_path / "model", ARRAYS, {"note": 1})
    monkeypatch.setattr(checkpoint, "_read_known_layout", misread)
    arrays, record = checkpoint.restore(tmp_path / "model")
    support.assert_trees_close(arrays, ARRAYS)
    assert record["note"] == 1


def test_the_installed_orbax_writes_the_known_layout(tmp_path, monkeypatch):
    checkpoint.save(tmp_path / "model", ARRAYS, {})
    monkeypatch.delattr(checkpoint, "_read_with_orbax")
    support.assert_trees_close(checkpoint.restore(tmp_path / "model")[0], ARRAYS)
