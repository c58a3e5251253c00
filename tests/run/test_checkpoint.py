import json

import numpy as np
import orbax.checkpoint as ocp
import pytest

from tests import support
from tst_jax import TrainingStopped
from tst_jax.run import checkpoint

ARRAYS = {
    "layer": {"kernel": np.eye(2, dtype=np.float32), "step": np.array(3)},
    "x": np.ones(1) / 3,
}


@pytest.fixture
def folder(tmp_path, no_pauses):
    checkpoint.save(tmp_path / "model", ARRAYS, {"note": 1})
    return tmp_path / "model"


def test_arrays_come_back_with_their_types(folder):
    arrays, record = checkpoint.restore(folder)
    support.assert_trees_close(arrays, ARRAYS)
    assert (arrays["x"].dtype, arrays["layer"]["step"].shape, record["note"]) == (np.float64, (), 1)


def test_a_change_that_orbax_does_not_notice_is_damage(folder):
    record = json.loads((folder / checkpoint.RECORD).read_text())
    (folder / checkpoint.RECORD).write_text(json.dumps(record | {"note": 2}))
    with pytest.raises(checkpoint.DamagedError, match="checksum does not match"):
        checkpoint.restore(folder)


@pytest.mark.parametrize("lost", ["arrays/_METADATA", "arrays/manifest.ocdbt", "arrays/**/d/*"])
def test_a_lost_file_is_damage(folder, lost):
    for path in folder.glob(lost):
        path.unlink()
    with pytest.raises(checkpoint.DamagedError):
        checkpoint.restore(folder)


def test_an_outage_is_no_damage(folder, monkeypatch):
    def unavailable(*_):
        raise Exception("Could not read an array") from ValueError("UNAVAILABLE: no answer")

    monkeypatch.setattr(ocp.PyTreeCheckpointHandler, "restore", unavailable)
    with pytest.raises(TrainingStopped, match="Nothing is lost"):
        checkpoint.restore(folder)
