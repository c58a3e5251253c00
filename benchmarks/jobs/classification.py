"""The share of test samples that are misclassified, beside MiniRocket's.

The sets are the folder's NAME_TRAIN and NAME_TEST pairs with classes, and Occupancy. Those that
ucr/published.csv marks are the confirm half.
"""

import csv
import json
import sys
from pathlib import Path

import joblib
import numpy as np

from tst_jax.io.read import read
from tst_jax.io.schema import Schema

ROCKET_SHORTEST = 11
ROCKET_WINDOW = 32  # where each step has a label


def listed(folder):
    path = folder / "published.csv"
    rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else ()
    return {row["dataset"]: row for row in rows}


def sets(folder):
    ucr, rooms = folder / "ucr", folder / "Occupancy"
    halves = {name: row["half"] for name, row in listed(ucr).items()}
    found = {name: (half, [ucr / f"{name}_TRAIN"]) for name, half in halves.items()}
    for train in sorted(folder.rglob("*_TRAIN.*")):
        name, _, ending = train.name.rpartition("_TRAIN")
        if name in halves or has_classes(train):
            found[name] = halves.get(name, "tune"), [train, train.with_name(f"{name}_TEST{ending}")]
    return found | {"Occupancy": ("tune", [rooms / "datatraining.txt", rooms / "datatest2.txt"])}


def has_classes(path):
    targets = read(path).series.targets
    return targets is not None and targets.dtype.kind != "f"


def target_column(path):
    return ("Occupancy",) if path.parent.name == "Occupancy" else None


def samples(path):
    """(samples, channels, time) and labels. A labelled step is the window that ends there."""
    series = read(path, Schema(task="classification", target_column=target_column(path))).series
    x = np.nan_to_num(series.values).swapaxes(1, 2)
    if series.labels_steps:
        x = np.pad(x[0], ((0, 0), (ROCKET_WINDOW - 1, 0)), "edge")
        x = np.lib.stride_tricks.sliding_window_view(x, ROCKET_WINDOW, 1).swapaxes(0, 1)
    return x, series.targets.ravel().astype(str)


def ours(files, run):
    train, test = files
    flags = [f"--config.data.target_column={name}" for name in target_column(train) or ()]
    cost = run.train("--task=classification", f"--data={train}", f"--test={test}", *flags)
    scores = json.loads((run.folder / "run/metrics.json").read_text())["test"]
    row = {
        "case": "",
        "error": 1 - scores["accuracy"],
        "floor": 0.5 / len(samples(test)[1]),
        "accuracy": scores["accuracy"],
        "networks' accuracy": scores.get("network", {}).get("accuracy"),
    }
    return [row | cost]


def published(files):
    row = listed(files[0].parent).get(files[0].name.rpartition("_TRAIN")[0], {})
    if not row.get("MiniROCKET"):
        return []
    return [{"method": "MiniRocket, published", "case": "", "error": 1 - float(row["MiniROCKET"])}]


def rivals(files, run):
    """A whole command, as ours is: it starts, reads, trains and scores. It keeps Numba's cache."""
    out = run.folder / "error"
    cost = run.command(*files, out, program=[sys.executable, "-P", __file__])
    return [{"method": "MiniRocket", "case": "", "error": float(out.read_text())} | cost]


def minirocket(train, test, out):
    from sktime.classification.kernel_based import RocketClassifier

    (x, y), (x_test, y_test) = samples(train), samples(test)
    length = max(x.shape[2], x_test.shape[2], ROCKET_SHORTEST)
    x, x_test = (np.pad(own, ((0, 0), (0, 0), (0, length - own.shape[2]))) for own in (x, x_test))
    cores = joblib.cpu_count()  # sktime's -1 counts those that `taskset` withholds, and then fails
    model = RocketClassifier(rocket_transform="minirocket", n_jobs=cores, random_state=0)
    out.write_text(str(np.mean(model.fit(x, y).predict(x_test) != y_test)))


if __name__ == "__main__":
    minirocket(*map(Path, sys.argv[1:]))
