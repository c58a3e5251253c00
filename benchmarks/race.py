"""Time against accuracy: the three efforts beside aeon's classifiers and a release.

    TST_DATA_DIR=… python benchmarks/race.py --aeon=PYTHON [SET …] [--methods=quick,MiniRocket]

PYTHON belongs to an environment with aeon, which pins other versions of NumPy than this one.
Every run is a whole command that reads, trains and scores, and they take turns on each set. Ours
start with an empty compilation cache, and aeon's with a warm Numba cache. The median round counts.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path

import pandas as pd
import suite
from common import print_table
from matplotlib.figure import Figure

SETS = ["ERing", "Handwriting", "JapaneseVowels", "NATOPS", "PenDigits", "UWaveGestureLibrary"]
EFFORTS, RIVALS = ["quick", "normal", "thorough"], ["MiniRocket", "MultiRocket"]
RELEASE = "5dc2bd5"
RESULTS = Path(__file__).parent / "results/race.csv"
AEON = """
import sys
import numpy as np
from aeon import datasets
from aeon.classification import convolution_based

name, out, *files = sys.argv[1:]
load = datasets.load_from_arff_file if files[0].endswith("arff") else datasets.load_from_ts_file
(x, y), (x_test, y_test) = map(load, files)
length = max(10, *(own.shape[1] for own in [*x, *x_test]))
x, x_test = (np.stack([np.pad(a, ((0, 0), (0, length - a.shape[1]))) for a in part]) for part in (x, x_test))
model = getattr(convolution_based, name + "Classifier")(n_jobs=-1, random_state=0)
open(out, "w").write(str(np.mean(model.fit(x, y).predict(x_test) == y_test)))
"""  # noqa: E501


def once(method, files, aeon, release):
    with tempfile.TemporaryDirectory() as folder:
        run = suite.Run(Path(folder), Path(folder) / "log", release if method == RELEASE else None)
        if method in RIVALS:
            cost = run.command(
                method, out := run.folder / "out", *files, program=[aeon, "-c", AEON]
            )
            return cost | {"accuracy": float(out.read_text())}
        flags = [f"--data={files[0]}", f"--test={files[1]}"]
        flags += [f"--effort={method}"] if method in EFFORTS else []
        cost = run.train("--task=classification", *flags)
        scores = json.loads((run.folder / "run/metrics.json").read_text())["test"]
        return cost | {"accuracy": scores["accuracy"]}


def plot(table, path):
    means = table.groupby("method").agg({"seconds": "median", "accuracy": "mean"})
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axis, ours = figure.subplots(), means.reindex(EFFORTS).dropna()
    axis.plot(ours.seconds, ours.accuracy, "o-", color="#2563a8")
    axis.plot(*means.drop(ours.index).to_numpy().T, "s", color="#8a8f98")
    for method, point in means.iterrows():
        name = {RELEASE: "the last release"}.get(method, method)
        axis.annotate(name, point, (7, -10), textcoords="offset points")
    axis.set(xscale="log", xlabel="seconds for a whole command, median set", ylabel="mean accuracy")
    axis.xaxis.set_major_formatter("{x:g}")
    axis.margins(0.2)
    axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--aeon", required=True, metavar="PYTHON")
    parser.add_argument("--methods", default=",".join([*EFFORTS, *RIVALS, RELEASE]))
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--record", action="store_true", help="replace these methods' results")
    args = parser.parse_args()
    methods, data, rows = args.methods.split(","), Path(os.environ["TST_DATA_DIR"]), []
    files = {name: sorted((data / name).glob(f"{name}_T*"), reverse=True) for name in SETS}
    with tempfile.TemporaryDirectory() as release:
        suite.unpack(suite.source_files(RELEASE), Path(release))
        for rival in set(methods) & set(RIVALS):  # so that Numba has compiled it
            once(rival, files[SETS[0]], args.aeon, None)
        for name in args.sets:
            for method in methods * args.rounds:
                row = once(method, files[name], args.aeon, Path(release))
                rows.append({"set": name, "method": method} | row)
    table = pd.DataFrame(rows).groupby(["set", "method"], sort=False).median().reset_index()
    print_table(table.columns, table.round(3).to_numpy())
    if args.record:
        earlier = pd.read_csv(RESULTS) if RESULTS.exists() else table[:0]
        table = pd.concat([earlier[~earlier.method.isin(methods)], table.round(4)])
        table.to_csv(RESULTS, index=False)
        plot(table, RESULTS.with_suffix(".png"))


if __name__ == "__main__":
    main()
