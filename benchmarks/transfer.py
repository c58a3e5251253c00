"""What an encoder that was pre-trained on a packed corpus adds to a few labels.

    TST_DATA_DIR=… python benchmarks/transfer.py [SET …] [--seeds=0,1,2]

The corpus is nine tenths of a training file, without labels, and is streamed. The labels are drawn
from the other tenth, which has other speakers if the file names them. The test file is the official
one. Rows that are in the results file are not run again.
"""

import argparse
import logging
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table

import tst_jax
from tst_jax.cli import runtime
from tst_jax.config import checked
from tst_jax.corpus.pack import pack
from tst_jax.corpus.reader import read
from tst_jax.io.reading import Reading
from tst_jax.series import store

SETS, LABELS = ("SpokenArabicDigits", "PenDigits", "Crop"), (2, 5)
RESULTS = Path(__file__).parent / "results/transfer.csv"
COLUMNS = ["set", "seed", "per_class", "start", "networks", "whole"]


def accuracies(name, seed, folder):
    root, rng = Path(os.environ["TST_DATA_DIR"]) / name, np.random.default_rng(seed)
    train, test = (read(next(root.glob(f"*_{x}.*"))).series for x in ("TRAIN", "TEST"))
    owners = np.arange(len(train)) if train.groups is None else train.groups
    everyone = rng.permutation(np.unique(owners))
    near = np.isin(owners, everyone[: len(everyone) // 10])
    np.savez(folder / "others.npz", X=train.values[~near])
    pack([str(folder / "others.npz")], corpus := str(folder / "others.zarr"), Reading())
    held, store.SAMPLE_CELLS = store.SAMPLE_CELLS, train.values.size // 4  # so that it is streamed
    tst_jax.train({"seed": seed}, corpus, task="pretraining", workdir=folder / "encoder")
    store.SAMPLE_CELLS = held

    for labels in LABELS:
        kinds = (np.flatnonzero(near & (train.targets == own)) for own in np.unique(train.targets))
        few = np.concatenate([rng.permutation(own)[:labels] for own in kinds])
        data, plain = (train.values[few], train.targets[few]), {"task": "classification"}
        tuned = tst_jax.train(
            plain | {"seed": seed, "pretrain.init_from": str(folder / "encoder")}, *data
        )
        alike = checked(tuned.config, {"pretrain.init_from": None})
        models = {
            "pre-trained": tuned,
            "scratch, same encoder": tst_jax.train(alike, *data),
            "scratch, default": tst_jax.train(plain | {"seed": seed}, *data),
        }
        for start, model in models.items():
            scores = model.evaluate(test.values, test.targets)["test"]
            yield name, seed, labels, start, scores["network"]["accuracy"], scores["accuracy"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--seeds", default="0,1,2")
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    runtime.cache_compilations()
    if not args.results.exists():
        args.results.write_text(",".join(COLUMNS) + "\n")
    for name in args.sets:
        for seed in map(int, args.seeds.split(",")):
            if f"\n{name},{seed}," not in args.results.read_text():
                with tempfile.TemporaryDirectory() as scratch:
                    rows = pd.DataFrame(accuracies(name, seed, Path(scratch))).round(4)
                rows.to_csv(args.results, mode="a", header=False, index=False)
    each = pd.read_csv(args.results).groupby(["set", "per_class", "start"], sort=False)
    each = each[["networks", "whole"]]
    cells = (each.mean().map("{:.3f}".format) + each.std().map(" ± {:.3f}".format)).reset_index()
    print_table(
        ["Data set", "Labels a class", "Start", "Networks", "Whole model"], cells.to_numpy()
    )


if __name__ == "__main__":
    main()
