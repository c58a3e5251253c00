"""Whole commands on the same cores: today's default, the release's, ROCKET and MiniRocket.

    TST_DATA_DIR=… python benchmarks/race.py [DATA_SET …] [--methods=today,rocket] [--seeds=0,1,2]

Each starts a new process, reads the files, trains and scores the test set. Ours have an empty
compilation cache; the rivals keep Numba's. Rows that are in the results file are not run again.
"""

import argparse
import csv
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import describe_machine, measure, print_table, release_environment

from tst_jax.formats import archives
from tst_jax.formats.read import read

SIX = ["ERing", "Handwriting", "JapaneseVowels", "NATOPS", "PenDigits", "UWaveGestureLibrary"]
REGRESSION = ("AppliancesEnergy", "Beijing", "Benzene", "FloodModeling", "IEEEPPG")
COLUMNS = ["data", "method", "seed", "score", "seconds", "megabytes", "updates"]
ROCKET_SHORTEST = 11


def rocket(method, name, seed, folder):
    """Runs in a process of its own."""
    from sktime.classification.kernel_based import RocketClassifier

    train, test = (read(path).series for path in archives.locate(name))
    length = max(train.values.shape[1], test.values.shape[1], ROCKET_SHORTEST)

    def panel(series):
        x = np.nan_to_num(series.values).swapaxes(1, 2)
        return np.pad(x, ((0, 0), (0, 0), (0, length - x.shape[2])))

    model = RocketClassifier(rocket_transform=method, n_jobs=-1, random_state=int(seed))
    predicted = model.fit(panel(train), train.targets.astype(str)).predict(panel(test))
    accuracy = float(np.mean(predicted == test.targets.astype(str)))
    (Path(folder) / "metrics.json").write_text(json.dumps({"test": {"accuracy": accuracy}}))


def run(name, method, seed, folder):
    environment, updates = os.environ | {"TST_CACHE_DIR": str(folder / "cache")}, ""
    if method.endswith("rocket"):
        cost = measure(method, name, seed, folder, program=[sys.executable, __file__, "--rival"])
    else:
        task = "regression" if name.startswith(REGRESSION) else "classification"
        flags = [f"--config.data.name={name}", f"--task={task}", f"--config.seed={seed}"]
        environment |= release_environment(folder) if method == "release" else {}
        cost = measure("train", *flags, f"--workdir={folder}", env=environment)
        updates = count_updates(folder)
    scores = json.loads((folder / "metrics.json").read_text())["test"]
    score = scores.get("accuracy", scores.get("rmse"))
    return [f"{score:.6g}", f"{cost.seconds:.1f}", f"{cost.peak_megabytes:.0f}", updates]


def count_updates(workdir):
    """Of one network of the saved model."""
    train = json.loads((workdir / "config.json").read_text())["train"]
    members = train.get("folds") or 1
    rows = list(csv.DictReader((workdir / "history.csv").read_text().splitlines()))
    rows = [row for row in rows if row["stage"] == "refit" or members > 1]
    steps = sum(-(-int(row["samples"]) // (members * train["batch_size"])) for row in rows)
    return steps // train["ensemble"]


def table(rows):
    """Means over seeds, and the largest peak."""
    methods = list(dict.fromkeys(row["method"] for row in rows))

    def figures(name, method):
        own = [row for row in rows if (row["data"], row["method"]) == (name, method)]
        return np.array([[float(row[column]) for column in COLUMNS[3:6]] for row in own])

    def cell(name, method):
        if not len(own := figures(name, method)):
            return ""
        spread = f" ± {own[:, 0].std(ddof=1):.3f}" if len(own) > 1 else ""
        score, seconds, _ = own.mean(axis=0)
        return f"{score:.3f}{spread}, {seconds:.0f} s, {own[:, 2].max():,.0f} MB"

    def total(method):
        if not all(len(figures(name, method)) for name in SIX):
            return ""
        score, seconds, _ = np.sum([figures(name, method).mean(axis=0) for name in SIX], axis=0)
        return f"**{score / len(SIX):.4f}, {seconds:.0f} s**"

    def line(name):
        return [name, *(cell(name, method) for method in methods)]

    others = dict.fromkeys(row["data"] for row in rows if row["data"] not in SIX)
    summary = ["Mean accuracy, total time", *map(total, methods)]
    print_table(["Data set", *methods], [*map(line, SIX), summary, *map(line, others)])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data_sets", nargs="*", default=SIX)
    parser.add_argument("--methods", default="today,release,rocket,minirocket")
    parser.add_argument("--seeds", default="0")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results/race.csv")
    args = parser.parse_args()
    if not args.out.exists():
        args.out.write_text(",".join(COLUMNS) + "\n")
    for name in args.data_sets:
        for method in args.methods.split(","):
            for seed in args.seeds.split(","):
                if f"\n{name},{method},{seed}," in args.out.read_text():
                    continue
                with tempfile.TemporaryDirectory() as scratch:
                    row = [name, method, seed, *run(name, method, seed, Path(scratch))]
                with args.out.open("a") as file:
                    print(*row, sep=",", file=file)
    table(list(csv.DictReader(args.out.read_text().splitlines())))
    print(describe_machine("jax", "sktime"))


if __name__ == "__main__":
    rocket(*sys.argv[2:]) if sys.argv[1:2] == ["--rival"] else main()
