"""Counts the SIGKILLs, at random moments, after which a run still ends bit-identical.

python benchmarks/suite.py kills [KILLS] [TASK]
"""

import collections
import random
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import COMMAND, argument_parser

import tst_jax

SETTINGS = {
    "model.d_model": 8,
    "model.num_blocks": 1,
    "train.epochs": 12,
    "checkpoint.every_seconds": 0,
}
ON_FOLDS = {"train.folds": 2, "pretrain.epochs": 12, "pretrain.objective": "contrastive"}
TASKS = {
    "classification": ON_FOLDS | {"train.self_training": True, "data.label_fraction": 0.5},
    "regression": {"pretrain.epochs": 12, "train.ensemble": 2},
    "imputation": {},
    "forecasting": {},
    "pretraining": {},
}
METHODS = {"imputation": "impute", "forecasting": "forecast", "pretraining": "embed"}


def start(task, data, workdir):
    flags = [f"--config.{key}={value}" for key, value in (SETTINGS | TASKS[task]).items()]
    command = [
        *COMMAND,
        "train",
        f"--data={data}",
        f"--task={task}",
        f"--workdir={workdir}",
        *flags,
    ]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def outcome(workdir):
    """Returns the bytes of the model's variables, and its history without the times."""
    model = tst_jax.load(workdir)
    _, variables = model.pure_function(METHODS.get(model.task, "predict"))
    history = pd.read_csv(workdir / "history.csv").drop(columns="seconds")
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(variables)], history.to_csv()


def killed_while_working(process, workdir, rng):
    """Waits out start-up, when nothing is written, then strikes within the next few saves."""
    history, since = workdir / "history.csv", time.time()
    for _ in range(2):  # it is written once on starting, and again after an epoch
        while process.poll() is None and not (history.exists() and history.stat().st_mtime > since):
            time.sleep(0.005)
        since = time.time()
    time.sleep(rng.uniform(0, 0.6))
    running = process.poll() is None
    process.kill()
    process.wait()
    return running


def count_survivals(task, folder, wanted):
    data, rng, moments, survived = folder / "x.npz", random.Random(0), collections.Counter(), 0
    labels = np.arange(40) % 2
    np.savez(
        data, X=np.random.default_rng(0).normal(size=(40, 12, 2)) + labels[:, None, None], y=labels
    )
    start(task, data, folder / "reference").wait()
    expected, workdir, kills, saving = outcome(folder / "reference"), folder / "run", 0, 0
    while moments.total() < wanted:
        shutil.rmtree(workdir, ignore_errors=True)
        kills = 0
        while moments.total() < wanted and killed_while_working(
            start(task, data, workdir), workdir, rng
        ):
            kills += 1
            saving += any(workdir.rglob("*.orbax-checkpoint-tmp*"))
            moments[(workdir / "history.csv").read_text().splitlines()[-1].partition(",")[0]] += 1
        finished = start(task, data, workdir).wait() == 0
        survived += kills if finished and outcome(workdir) == expected else 0
    print(
        f"{survived} of {wanted} kills survived; {saving} struck during a save. By stage: "
        f"{dict(moments)}"
    )


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("kills", nargs="?", type=int, default=50)
    parser.add_argument("task", nargs="?", choices=TASKS, default="classification")
    args = parser.parse_args(argv)
    with tempfile.TemporaryDirectory() as scratch:
        count_survivals(args.task, Path(scratch), args.kills)
