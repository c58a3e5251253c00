"""What an encoder that was pre-trained on a packed corpus adds to a few labels.

    python benchmarks/suite.py transfer [SET …] [--seeds=0,1,2]

The corpus is nine tenths of a training file, without labels, and is streamed. The labels are drawn
from the other tenth, which has other speakers if the file names them. The test file is the official
one. Rows that are in the results file are not run again.
"""

import copy
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from common import RESULTS, argument_parser, cache_compilations, measure, print_table, split_files

import tst_jax
from tst_jax.io.read import read
from tst_jax.series import store

SETS, LABELS = ("SpokenArabicDigits", "PenDigits", "Crop"), (2, 5)
COLUMNS = ["set", "seed", "per_class", "start", "networks", "whole"]


def accuracies(name, seed, folder):
    rng = np.random.default_rng(seed)
    train, test = (read(path).series for path in split_files(name))
    owners = np.arange(len(train)) if train.groups is None else train.groups
    everyone = rng.permutation(np.unique(owners))
    near = np.isin(owners, everyone[: len(everyone) // 10])
    np.savez(folder / "others.npz", X=train.values[~near])
    corpus = folder / "others.zarr"
    measure("pack", folder / "others.npz", f"--out={corpus}")
    with mock.patch.object(store, "SAMPLE_CELLS", train.values.size // 4):  # so that it is streamed
        tst_jax.train({"seed": seed}, str(corpus), task="pretraining", workdir=folder / "encoder")

    for labels in LABELS:
        kinds = (
            np.flatnonzero(near & (train.targets == label)) for label in np.unique(train.targets)
        )
        few = np.concatenate([rng.permutation(rows)[:labels] for rows in kinds])
        data, plain = (train.values[few], train.targets[few]), {"task": "classification"}
        tuned = tst_jax.train(
            plain | {"seed": seed, "pretrain.init_from": str(folder / "encoder")}, *data
        )
        alike = copy.deepcopy(tuned.config)
        alike.pretrain.init_from = None
        models = {
            "pre-trained": tuned,
            "scratch, same encoder": tst_jax.train(alike, *data),
            "scratch, default": tst_jax.train(plain | {"seed": seed}, *data),
        }
        for start, model in models.items():
            scores = model.evaluate(test.values, test.targets)["test"]
            yield name, seed, labels, start, scores["network"]["accuracy"], scores["accuracy"]


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("--results", type=Path, default=RESULTS / "transfer.csv")
    args = parser.parse_args(argv)
    cache_compilations()
    if not args.results.exists():
        args.results.write_text(",".join(COLUMNS) + "\n")
    for name in args.sets:
        for seed in map(int, args.seeds.split(",")):
            if f"\n{name},{seed}," not in args.results.read_text():
                with tempfile.TemporaryDirectory() as scratch:
                    rows = pd.DataFrame(accuracies(name, seed, Path(scratch))).round(4)
                rows.to_csv(args.results, mode="a", header=False, index=False)
    accuracy = pd.read_csv(args.results).groupby(["set", "per_class", "start"], sort=False)
    accuracy = accuracy[["networks", "whole"]]
    cells = (
        accuracy.mean().map("{:.3f}".format) + accuracy.std().map(" ± {:.3f}".format)
    ).reset_index()
    print_table(
        ["Data set", "Labels a class", "Start", "Networks", "Whole model"], cells.to_numpy()
    )
