"""The cluster launchers, dry or against a stand-in. Nothing here looks for a cluster."""

import itertools
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import support
from tests.support import ROOT

AWKWARD = ["--data=my file's $(name); `x`.csv", '--workdir=gs://bucket/a "b"']


@pytest.mark.parametrize(
    ("script", "flags", "expected", "carrier"),
    [
        (
            "tpu_pod.py",
            ["--tpu=pod", "--zone=z"],
            ["gcloud", "compute", "tpus", "tpu-vm", "ssh", "pod", "--zone=z", "--worker=all"],
            "--command=",
        ),
        (
            "slurm.py",
            ["--nodes=2", "--gpus-per-node=4"],
            ["sbatch", "--job-name=tst-jax", "--nodes=2", "--ntasks=8", "--ntasks-per-node=4"],
            "--wrap=",
        ),
    ],
)
def test_arguments_survive_both_shells(script, flags, expected, carrier):
    printed = subprocess.check_output(
        [sys.executable, ROOT / "launch" / script, *flags, "--dry-run", "--", *AWKWARD], text=True
    )
    words = shlex.split(printed)
    assert words[: len(expected)] == expected
    received = subprocess.check_output(
        ["sh", "-c", "printf '%s\\n' " + words[-1].removeprefix(carrier)], text=True
    )
    assert received.splitlines()[-5:] == ["tst_jax", "train", "--detect-cluster", *AWKWARD]


@pytest.mark.parametrize(
    ("flags", "memory"), [([], ["--mem-per-cpu=4G"]), (["--sbatch=--mem=9G"], ["--mem=9G"])]
)
def test_slurm_is_asked_for_cpus_and_one_kind_of_memory(flags, memory):
    command = [sys.executable, ROOT / "launch/slurm.py", *flags, "--dry-run", "--", "--config=pm25"]
    words = shlex.split(subprocess.check_output(command, text=True))
    assert [word for word in words if word.startswith("--mem")] == memory
    assert "--cpus-per-task=4" in words
    assert words[-1].startswith("--wrap=srun --cpus-per-task=4 ")


@pytest.mark.slow
def test_a_fresh_slice_is_installed_trains_is_interrupted_and_resumes(tmp_path):
    x, y = support.labelled()
    np.savez(tmp_path / "my data.npz", X=x, y=y)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    stand_in = f"exec {sys.executable} {Path(__file__).with_name('stand_in.py')}"
    for name in ("gcloud", "python3.13"):
        (tmp_path / name).write_text(f'#!/bin/sh\n{stand_in} {name} "$@"\n')
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "POD": f"{tmp_path}:{port}",
    }
    settings = support.CLASSIFIER | {"model.input": "linear", "pretrain.epochs": 0}
    settings |= {"train.refit": False, "train.epochs": 120, "augment.warp": 0}
    command = [sys.executable, ROOT / "launch/tpu_pod.py", "--tpu=pod", "--zone=z", "--"]
    command += ["--data", "my data.npz", f"--workdir={tmp_path}/run", *support.flags(settings)]

    def launch():
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen(
            command, cwd=tmp_path, env=environment, start_new_session=True, **options
        )

    with launch() as first:
        seen = list(itertools.takewhile(lambda line: "epoch" not in line, first.stdout))
        os.killpg(first.pid, signal.SIGINT)  # as Ctrl-C does
        assert first.wait(200) == 130, seen
    jobs = sorted(tmp_path.glob("worker_*/tst-jax-job"))
    assert [(job / "installed").read_text() for job in jobs] == [
        f"{job}/source[tpu]" for job in jobs
    ]
    assert ["Stopped, with the state saved" in (job / "log").read_text() for job in jobs] == [
        True
    ] * 2
    with launch() as second:
        out = second.communicate(timeout=300)[0]
    assert (second.returncode, "Resuming from" in out) == (0, True), out
    assert json.loads((tmp_path / "run/metrics.json").read_text())["run"]["hosts"] == 2


@pytest.mark.slow
def test_a_repeated_run_follows_the_first_which_can_still_be_stopped(tmp_path):
    (worker := tmp_path / "worker.sh").write_bytes((ROOT / "launch/worker.sh").read_bytes())
    (tmp_path / "tst_jax.py").write_text(
        "import pathlib, signal, sys, time\n"
        "signal.signal(signal.SIGTERM, lambda *_: sys.exit(130))\n"
        "print('x', file=open('starts', 'a'), flush=True)\n"
        "print('started', flush=True)\n"
        "while not pathlib.Path('end').exists(): time.sleep(0.05)\n"
    )

    def run(*more):
        command = ["sh", worker, "run", sys.executable, "tst_jax.py", *more]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)

    def starts():
        return (tmp_path / "starts").read_text().count("x")

    first, second = run(), run()
    assert first.stdout.readline() == second.stdout.readline() == "started\n"
    assert (run("--other").wait(30), starts()) == (2, 1)
    subprocess.check_call(["sh", worker, "stop"])
    assert first.wait(30) == second.wait(30) == 130

    dropped = run()
    dropped.stdout.readline()
    dropped.kill()  # as when ssh drops
    repeat = run()
    assert repeat.stdout.readline() == "started\n"
    (tmp_path / "end").touch()
    assert (repeat.wait(30), run().wait(30), starts()) == (0, 0, 2)


@pytest.mark.parametrize("recipe", ["", ":paper"])
def test_a_config_on_a_windows_drive_is_sent_whole(tmp_path, recipe):
    (tmp_path / (name := "C:\\configs\\mine.py")).write_text("")
    command = [sys.executable, ROOT / "launch/tpu_pod.py", "--tpu=a", "--zone=z", "--dry-run", "--"]
    printed = subprocess.check_output(
        [*command, f"--config={name}{recipe}"], cwd=tmp_path, text=True
    )
    assert f"--config=tst-jax-job/inputs/config/{name}{recipe}" in printed
