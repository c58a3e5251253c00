"""The cluster launchers' dry runs. Nothing here starts a job or looks for a cluster."""

import shlex
import subprocess
import sys

import pytest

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
