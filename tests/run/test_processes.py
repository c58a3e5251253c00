"""Device layouts, kills and lost hosts, on real processes that talk over loopback."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.run.stored import weights
from tst_jax import jobs
from tst_jax.config.keys import TASKS

# RAdam's first steps are proportional to the gradient. Adam's would blow rounding up to full steps
# for the biases before a BatchNorm, whose true gradient is zero.
SETTINGS = support.CLASSIFIER | {
    "model.input": "linear",  # every host compiles afresh
    "train.epochs": 3,
    "train.batch_size": 13,
    "train.optimizer": "radam",
    "checkpoint.every_seconds": 0,
}
TIMEOUT = 240
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    path = tmp_path_factory.mktemp("processes") / "train.npz"
    x, y = support.labelled(samples=47)
    np.savez(path, X=x, y=y)
    return [f"--data={path}", *support.flags(SETTINGS)]


def start(flags, workdir, devices=1, fault=("SIGKILL", "never")):
    command = [
        sys.executable,
        Path(__file__).with_name("faulty.py"),
        *fault,
        *flags,
        f"--workdir={workdir}",
    ]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process, status=0):
    try:
        out, err = process.communicate(timeout=TIMEOUT)
    finally:
        process.kill()
    assert process.returncode == status if status is not None else process.returncode, err
    return out + err


def two_hosts(flags, workdir, second_ones_fault=("SIGKILL", "never"), its_flags=()):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = [*flags, f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--num-processes=2"]
    return start([*flags, "--process-id=0"], workdir), start(
        [*flags, *its_flags, "--process-id=1"], workdir, fault=second_ones_fault
    )


@pytest.fixture(scope="module")
def reference(flags, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("reference")
    finish(start(flags, workdir))
    return workdir


def history(workdir):
    return pd.read_csv(workdir / "history.csv").drop(columns="seconds")


def assert_same_up_to_rounding(workdir, reference, devices):
    assert json.loads((workdir / "metrics.json").read_text())["run"]["devices"] == devices
    pd.testing.assert_frame_equal(history(workdir), history(reference), rtol=1e-4)
    x, _ = support.labelled(seed=2)
    np.testing.assert_allclose(
        tst_jax.load(workdir).predict_proba(x), tst_jax.load(reference).predict_proba(x), atol=1e-4
    )


@pytest.mark.parametrize("devices", [2, 4])
def test_the_number_of_devices_changes_only_rounding(flags, reference, tmp_path, devices):
    finish(start(flags, tmp_path, devices))
    assert_same_up_to_rounding(tmp_path, reference, devices)


def test_two_hosts_with_two_devices_each_through_the_local_launcher(flags, reference, tmp_path):
    command = [
        sys.executable,
        support.ROOT / "launch/local.py",
        "--processes=2",
        "--devices=2",
        "--",
        *flags,
        f"--workdir={tmp_path}",
    ]
    printed = finish(
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    )
    assert printed.count("Validation accuracy") == printed.count("pretrain: epoch 1/2") == 1
    assert "Warning" not in printed
    assert_same_up_to_rounding(tmp_path, reference, 4)


def test_a_run_killed_in_every_stage_and_during_a_save_ends_bit_identical(
    flags, reference, tmp_path
):
    faults = [
        ("SIGKILL", "pretrain:1:1", None),
        ("SIGKILL", "save", "1 of 2 pretrain"),
        ("SIGKILL", "train:1:2", "1 of 2 pretrain"),
        ("SIGINT", "train:2:1", "1 of 3 train"),  # saves in the middle of an epoch
        ("SIGKILL", "refit:1:1", "2 of 3 train"),
    ]
    for name, moment, resumed in faults:
        printed = finish(
            start(flags, tmp_path, fault=(name, moment)),
            -signal.SIGKILL if name == "SIGKILL" else 130,
        )
        assert resumed in printed if resumed else "Resuming" not in printed
    assert "1 of 3 refit" in finish(start(flags, tmp_path))
    support.assert_trees_close(weights(tmp_path), weights(reference))
    pd.testing.assert_frame_equal(history(tmp_path), history(reference), check_exact=True)
    assert len(list((tmp_path / "checkpoints").iterdir())) == 3


def test_hosts_stop_together_survive_a_death_and_finish_on_another_layout(
    flags, reference, tmp_path
):
    lead, other = two_hosts(flags, tmp_path, ("SIGTERM", "pretrain:1:1"))
    assert "state saved" in finish(lead, 130)
    finish(other, 130)

    lead, other = two_hosts(flags, tmp_path, ("SIGKILL", "train:1:1"))
    finish(other, -signal.SIGKILL)
    assert "1 of 2 pretrain" in finish(lead, status=None)

    assert "1 of 3 train" in finish(start(flags, tmp_path, devices=4))
    assert_same_up_to_rounding(tmp_path, reference, 4)


def test_members_on_folds_resume_exactly_and_do_not_depend_on_the_devices(flags, tmp_path):
    flags = [*flags, "--config.train.folds=3", "--config.pretrain.epochs=0"]
    whole, broken, spanning = (tmp_path / name for name in ("whole", "broken", "spanning"))
    finish(start(flags, whole, devices=2))
    finish(start(flags, broken, devices=2, fault=("SIGINT", "train:1:1")), 130)
    assert "1 of 3 train" in finish(start(flags, broken, 2, ("SIGINT", "refit:0:2")), 130)
    assert "0 of 1 refit" in finish(start(flags, broken, devices=2))
    support.assert_trees_close(weights(broken), weights(whole))
    finish(start(flags, spanning, devices=7))  # so many that each member spans them all
    assert_same_up_to_rounding(spanning, whole, 7)


def test_hosts_that_do_not_share_the_workdir_are_refused_before_the_first_step(flags, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = [*flags, f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--num-processes=2"]
    hosts = [start([*flags, f"--process-id={i}"], tmp_path / str(i)) for i in range(2)]
    assert all("Not all hosts see the same" in finish(host, 2) for host in hosts)
    assert not list(tmp_path.glob("*/checkpoints"))


def test_contrast_spans_the_global_batch_on_any_number_of_devices(flags, tmp_path):
    flags = [flags[0], *support.flags(SETTINGS | {"task": "pretraining", "pretrain.epochs": 0})]
    for process in [start(flags, tmp_path / str(n), devices=n) for n in (1, 3)]:
        finish(process)
    support.assert_trees_close(*(weights(tmp_path / n) for n in "13"), 1e-3)


def test_a_read_error_on_one_host_is_retried_and_never_called_damage(flags, reference, tmp_path):
    finish(start(flags, tmp_path, fault=("SIGINT", "train:1:1")), 130)
    for host in two_hosts(flags, tmp_path, ("unreadable:99", "checkpoint")):
        printed = finish(host, 1)
        assert ("Input/output error" in printed, "damaged" in printed) == (True, False)
    lead, other = map(finish, two_hosts(flags, tmp_path, ("unreadable:2", "checkpoint")))
    assert ("1 of 3 train" in lead, other.count("Trying again")) == (True, 2)
    assert_same_up_to_rounding(tmp_path, reference, 2)


def test_a_host_that_is_45_seconds_late_is_waited_for_aloud(flags, reference, tmp_path):
    lead, _ = map(finish, two_hosts(flags, tmp_path, ("late:45", "plan")))
    assert "Still waiting for host 1 to read its data and plan, after 30 s." in lead
    assert_same_up_to_rounding(tmp_path, reference, 2)


def test_unlike_hosts_are_refused_before_anything_is_written(flags, tmp_path):
    for host in two_hosts(flags, tmp_path / "run", its_flags=["--config.model.d_ff=24"]):
        assert "differ in model.d_ff: host 0 has 16, and host 1 has 24" in finish(host, 2)
    assert not (tmp_path / "run").exists()


def test_the_model_is_saved_before_it_is_scored(flags, reference, tmp_path):
    finish(start(flags, tmp_path, fault=("SIGKILL", "score")), -signal.SIGKILL)
    support.assert_trees_close(weights(tmp_path), weights(reference))


@pytest.mark.parametrize("task", TASKS)
def test_every_task_streams_on_two_hosts_and_resumes_on_another_layout(
    tmp_path, small_corpora, task
):
    """With the default protocol: folds and their refit, or a hold-out and catching up."""
    x, y = support.labelled(1500)
    data = {"X": x, "y": y if task == "classification" else np.nanmean(x[..., 0], axis=1)}
    if TASKS[task].continuous:  # with noise, since a fill of collinear channels magnifies rounding
        data = support.sensors(4000)
        data["pressure"] += np.random.default_rng(0).normal(size=len(data))
        x = data[:100]
    settings = support.TINY | {"task": task, "train.epochs": 4, "train.optimizer": "radam"}
    settings |= {"data.stride": 40 if TASKS[task].continuous else 6, "checkpoint.every_seconds": 0}
    settings |= {"data.window": 24} if TASKS[task].continuous else {"model.input": "linear"}
    settings |= {"model.features": 200} if TASKS[task].labels else {}
    corpus = support.packed(data, tmp_path / "c.zarr")
    flags, whole, broken = (
        [f"--data={corpus}", *support.flags(settings)],
        tmp_path / "a",
        tmp_path / "b",
    )

    alone = finish(start(flags, whole))
    lead, other = two_hosts(flags, broken, ("SIGKILL", "train:1:2"))
    finish(other, -signal.SIGKILL)
    finish(lead, status=None)
    finish(start(flags, broken, 3, ("SIGINT", "train:2:1")), 130)
    lead, other = map(finish, two_hosts(flags, broken, ("unreadable:2", "corpus")))
    assert ("2 of 4 train" in lead, other.count("Trying again")) == (True, 2)
    assert re.search(r"A sample of .* samples/s, \d+% waiting for data", alone, re.S)
    assert (
        list(history(whole)["stage"].unique()) == ["train", "refit"][: 1 + (task != "pretraining")]
    )
    pd.testing.assert_frame_equal(history(broken), history(whole), rtol=1e-4)
    method = "predict_proba" if task == "classification" else jobs.find(task).verb.NAME
    own, expected = (getattr(tst_jax.load(run), method)(x) for run in (broken, whole))
    if task == "imputation":
        own, expected = (frame[["heat", "pressure"]] for frame in (own, expected))
    np.testing.assert_allclose(own, expected, rtol=1e-3, atol=1e-3)


def test_two_hosts_each_read_half_of_the_bytes_and_answer_half(tmp_path, small_corpora):
    """One short epoch, since a lone host's cache would serve more of a longer run."""
    x = np.random.default_rng(0).normal(size=(100_000, 12, 2))
    settings = support.ENCODER | {"model.input": "linear", "train.epochs": 1, "data.stride": 10}
    corpus = support.packed({"X": x}, tmp_path / "c.zarr")
    flags = [f"--data={corpus}", *support.flags(settings)]
    runs = finish(start(flags, tmp_path / "a")), *map(finish, two_hosts(flags, tmp_path / "b"))
    alone, *each = (int(re.search(r"Bytes read: (\d+)", printed)[1]) for printed in runs)
    assert each == pytest.approx([alone / 2] * 2, rel=0.2)

    corpus = support.packed({"X": np.tile(x, (2, 1, 1))}, tmp_path / "more.zarr")
    command = [sys.executable, support.ROOT / "launch/local.py", "--", "embed", tmp_path / "b"]
    printed = subprocess.check_output(
        [*command, corpus, f"--out={tmp_path}/out"], stderr=subprocess.STDOUT, text=True
    )
    assert ("parts: 2 of 2" in printed, "parts: 1 of 1" in printed, "in 3 Parquet" in printed) == (
        True,
    ) * 3
    vectors = pd.read_parquet(tmp_path / "out").set_index("id")
    assert vectors.index.tolist() == list(range(200_000))
    np.testing.assert_allclose(vectors[-9:], tst_jax.load(tmp_path / "b").embed(x[-9:]), atol=1e-4)
