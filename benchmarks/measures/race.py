"""Time against accuracy: the three efforts beside aeon's classifiers.

    python benchmarks/suite.py race --aeon=PYTHON [SET …] [--methods=quick,MiniRocket]

PYTHON belongs to an environment with aeon, which pins other versions of NumPy than this one.
Every run is a whole command that reads, trains and scores, and they take turns on each set. Ours
start with an empty compilation cache, and aeon's with a warm Numba cache. The median round counts.
"""

import json
import tempfile
from pathlib import Path

import pandas as pd
from common import BLUE, GREY, RESULTS, argument_parser, print_table, split_files
from matplotlib.figure import Figure
from runner import Run

SETS = ["ERing", "Handwriting", "JapaneseVowels", "NATOPS", "PenDigits", "UWaveGestureLibrary"]
EFFORTS, RIVALS = ["quick", "normal", "thorough"], ["MiniRocket", "MultiRocket"]
RECORD = RESULTS / "race.csv"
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


def once(method, files, aeon):
    with tempfile.TemporaryDirectory() as folder:
        run = Run(Path(folder), Path(folder) / "log")
        if method in RIVALS:
            out = run.folder / "out"
            cost = run.command(method, out, *files, program=[aeon, "-c", AEON])
            return cost | {"accuracy": float(out.read_text())}
        flags = [f"--data={files[0]}", f"--test={files[1]}", f"--effort={method}"]
        cost = run.train("--task=classification", *flags)
        scores = json.loads((run.folder / "run/metrics.json").read_text())["test"]
        return cost | {"accuracy": scores["accuracy"]}


def plot(table, path):
    means = table.groupby("method").agg({"seconds": "median", "accuracy": "mean"})
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axis, ours = figure.subplots(), means.reindex(EFFORTS).dropna()
    axis.plot(ours.seconds, ours.accuracy, "o-", color=BLUE)
    axis.plot(*means.drop(ours.index).to_numpy().T, "s", color=GREY)
    for method, point in means.iterrows():
        axis.annotate(method, point, (7, -10), textcoords="offset points")
    axis.set(xscale="log", xlabel="seconds for a whole command, median set", ylabel="mean accuracy")
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter("{x:g}")
    axis.margins(0.2)
    axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--aeon", required=True, metavar="PYTHON")
    parser.add_argument("--methods", default=",".join([*EFFORTS, *RIVALS]))
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--record", action="store_true", help="replace these methods' results")
    args = parser.parse_args(argv)
    methods = args.methods.split(",")
    for rival in set(methods) & set(RIVALS):  # so that Numba has compiled it
        once(rival, split_files(SETS[0]), args.aeon)
    rows = [
        {"set": name, "method": method} | once(method, split_files(name), args.aeon)
        for name in args.sets
        for method in methods * args.rounds
    ]
    table = pd.DataFrame(rows).groupby(["set", "method"], sort=False).median().reset_index()
    print_table(table.columns, table.round(3).to_numpy())
    if args.record:
        earlier = pd.read_csv(RECORD) if RECORD.exists() else table[:0]
        table = pd.concat([earlier[~earlier.method.isin(methods)], table.round(4)])
        table.to_csv(RECORD, index=False)
        plot(table, RECORD.with_suffix(".png"))
