"""What unlabelled samples add to two or five labels a class.

    python benchmarks/suite.py few_labels [SET …] [--confirm] [--methods=A,B] [--KEY=VALUE]

Each set's two files are pooled and halved. One half is for testing. The labels are drawn from the
other, and the rest of it is the unlabelled data. Choices are made on the tune half; the confirm
half is for when they are settled. Rows that are in the results file are not run again.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    BLUE,
    GREY,
    ORANGE,
    RESULTS,
    argument_parser,
    cache_compilations,
    print_table,
    split_files,
)
from matplotlib.figure import Figure

import tst_jax
from tst_jax.io.read import read

TUNE = [
    "Adiac", "ArrowHead", "Car", "CricketX", "FacesUCR", "UWaveGestureLibrary", "NATOPS", "ECG5000",
    "PenDigits", "SpokenArabicDigits",
]  # fmt: skip
CONFIRM = [
    "Haptics", "ItalyPowerDemand", "MedicalImages", "MoteStrain", "OSULeaf",
    "SonyAIBORobotSurface1", "SwedishLeaf", "ToeSegmentation1",
]  # fmt: skip
QUICK = {"effort": "quick"}
# Each method's unlabelled data, its settings, and the method that it is compared with.
METHODS = {
    "labels": (None, {}, None),
    "whole": ("rest", {}, "labels"),
    "quick labels": (None, QUICK, None),
    "quick": ("rest", QUICK, "quick labels"),
    "imbalanced": ("imbalanced", {}, "labels"),
    "foreign": ("foreign", {}, "labels"),
    "fewer classes": (None, {}, None),
    "unknown class": ("rest", {}, "fewer classes"),
}
COLUMNS = ["set", "per_class", "draw", "method", "error"]
FLOOR = 0.005  # a smaller error counts as this


def padded(x, length):
    return np.pad(x, ((0, 0), (0, length - x.shape[1]), (0, 0)), constant_values=np.nan)


def halves(name):
    parts = [read(path).series for path in split_files(name)]
    length = max(part.values.shape[1] for part in parts)
    x = np.concatenate([padded(part.values, length) for part in parts])
    y = np.concatenate([part.targets for part in parts])
    first, second = np.split(np.random.default_rng(0).permutation(len(x)), [len(x) // 2])
    return x[first], y[first], x[second], y[second]


def foreign(name, like):
    """Another set's samples, with the length, channels, level and size of these."""
    x = np.nan_to_num(halves(TUNE[((TUNE + CONFIRM).index(name) + 3) % len(TUNE)])[0][: len(like)])
    x = x[:, np.linspace(0, x.shape[1] - 1, like.shape[1]).round().astype(int)]
    x = x[..., np.arange(like.shape[2]) % x.shape[2]]
    x = (x - x.mean((0, 1))) / x.std((0, 1))
    return x * np.nanstd(like, (0, 1)) + np.nanmean(like, (0, 1))


def imbalanced(y, rng):
    """Half of the classes have ten times the samples of the others."""
    classes, counts = np.unique(y, return_counts=True)
    order = rng.permutation(len(classes))
    common, rare = np.split(order, [len(classes) // 2])
    most = dict.fromkeys(rare, max(1, round(counts[common].mean() / 10)))
    return np.concatenate([np.flatnonzero(y == classes[i])[: most.get(i)] for i in order])


def error(name, data, labels, draw, method, changes):
    """None where the case needs more classes."""
    (x, y, x_test, y_test), rng = data, np.random.default_rng(draw)
    (kind, settings, _), classes = METHODS[method], np.unique(y)
    drawn = [rng.permutation(np.flatnonzero(y == label))[:labels] for label in classes]
    if method in ("fewer classes", "unknown class"):
        if len(classes) < 3:
            return None
        unknown = rng.integers(len(classes))
        x_test, y_test = (array[y_test != classes[unknown]] for array in (x_test, y_test))
        del drawn[unknown]
    few = np.concatenate(drawn)
    rest, truth = np.delete(x, few, axis=0), np.delete(y, few)
    rest = rest[imbalanced(truth, rng)] if kind == "imbalanced" else rest
    rest = foreign(name, rest) if kind == "foreign" else rest
    config = {"task": "classification", "seed": draw, "model.max_length": x.shape[1]}
    model = tst_jax.train(config | settings | changes, x[few], y[few], unlabelled=kind and rest)
    return np.mean(model.predict(x_test) != y_test)


def show(rows):
    draws = rows.pivot(index=["set", "per_class", "draw"], columns="method", values="error")
    draws = draws[[method for method in METHODS if method in draws]]
    mean, spread = draws.groupby(level=[0, 1]).mean(), draws.groupby(level=[0, 1]).std()
    cells = mean.map("{:.3f}".format) + spread.map(" ± {:.3f}".format)
    lines = cells.where(mean.notna(), "").reset_index().to_numpy()
    print_table(["Data set", "Labels a class", *mean], lines)

    pairs = [(method, control) for method, (*_, control) in METHODS.items()]
    lines = []
    for method, control in [*pairs, ("whole", "quick")]:
        if {method, control} <= set(draws):
            both = draws[[method, control]].dropna().groupby(level=[0, 1]).mean().clip(FLOOR)
            ratios = both[method] / both[control]
            worst = "{:.2f} ({}, {} labels)".format(ratios.max(), *ratios.idxmax())
            lines.append([method, control, f"{np.exp(np.log(ratios).mean()):.3f}", worst])
    print()
    print_table(["Error of", "Over that of", "Geometric mean", "Worst"], lines)
    return mean


def picture(mean, path):
    names = {
        "labels": "Labels alone",
        "quick": "Unlabelled data, quick",
        "whole": "Unlabelled data",
    }
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots(1, 2)
    for axis, (labels, errors) in zip(axes, mean.groupby("per_class"), strict=True):
        errors = 100 * errors.droplevel("per_class")[list(names)].rename(columns=names)
        errors.rename_axis(index=None, columns=None).plot.barh(
            ax=axis, color=[GREY, ORANGE, BLUE], legend=labels == 5
        )
        axis.set(title=f"{labels} labels a class", xlabel="test error, %", ylim=(len(errors), -1))
        axis.tick_params(labelleft=labels == 2)
        axis.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--confirm", action="store_true")
    parser.add_argument("--draws", default="0,1,2")
    parser.add_argument("--methods", default=",".join(METHODS))
    parser.add_argument("--results", type=Path, default=RESULTS / "few_labels.csv")
    args, flags = parser.parse_known_intermixed_args(argv)
    changes = dict(flag.removeprefix("--").split("=") for flag in flags)
    cache_compilations()
    if not args.results.exists():
        args.results.write_text(",".join(COLUMNS) + "\n")
    sets = args.sets or (CONFIRM if args.confirm else TUNE)
    for name in sets:
        data = halves(name)
        cases = itertools.product((2, 5), args.methods.split(","), map(int, args.draws.split(",")))
        for labels, method, draw in cases:
            row = f"{name},{labels},{draw},{method},"
            if f"\n{row}" in args.results.read_text():
                continue
            test_error = error(name, data, labels, draw, method, changes)
            if test_error is not None:
                with args.results.open("a") as file:
                    print(f"{row}{test_error:.4f}", file=file)
    mean = show(pd.read_csv(args.results).query("set in @sets"))
    if args.confirm and not args.sets and {"labels", "quick", "whole"} <= set(mean):
        picture(mean, args.results.with_suffix(".png"))
