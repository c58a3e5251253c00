"""Narrow code pages, files that Windows holds open, and what libraries have deprecated."""

import io
import os
import sys

import numpy as np
import orbax.checkpoint as ocp
import pytest

from tst_jax.run.checkpoint import Checkpoints
from tst_jax.run.workdir import HISTORY_COLUMNS, Workdir


@pytest.fixture
def in_cp1252(cli, monkeypatch):
    """Runs a command, and gives (status, standard output, standard error)."""

    def run(*words):
        streams = [io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in range(2)]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            status = cli(*words)[0]
        return status, *(stream.buffer.getvalue().decode("cp1252") for stream in streams)

    return run


def test_a_name_that_the_code_page_lacks_is_escaped(in_cp1252, tmp_path):
    (tmp_path / "air.csv").write_bytes("NO₂,°C\n1.5,2\n2.5,4\n0.5,3\n".encode())
    status, out, _ = in_cp1252("inspect", tmp_path / "air.csv")
    assert status == 0
    assert r"NO\u2082, °C" in out
    status, _, err = in_cp1252("inspect", tmp_path / "NO₂.csv")
    assert status == 2
    assert r"NO\u2082.csv does not exist" in err


def test_a_history_that_is_open_elsewhere_is_written_once_it_is_closed(
    tmp_path, monkeypatch, caplog
):
    def denied(*_):
        raise PermissionError(13, "Access is denied")

    workdir, history = Workdir(tmp_path), tmp_path / "history.csv"
    rows = [dict.fromkeys(HISTORY_COLUMNS) | {"stage": "train", "epoch": i} for i in range(4)]
    workdir.write_history(rows[:1])
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", denied)
        workdir.write_history(rows[:2])
        workdir.write_history(rows[:3])
    assert caplog.text.count("history.csv cannot be updated") == 1
    assert history.read_bytes().count(b"train,") == 1
    workdir.write_history(rows)
    assert history.read_bytes().count(b"train,") == 4
    assert not list(tmp_path.glob(".*.partial"))


def test_three_checkpoints_are_kept_without_a_deprecated_option(tmp_path, monkeypatch):
    options = ocp.CheckpointManagerOptions

    def without_deprecated(**given):
        assert "max_to_keep" not in given
        return options(**given)

    monkeypatch.setattr(ocp, "CheckpointManagerOptions", without_deprecated)
    checkpoints = Checkpoints(tmp_path)
    for _ in range(4):
        checkpoints.save({"weights": np.zeros(1)}, {})
    checkpoints.close()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2", "3", "4"]
