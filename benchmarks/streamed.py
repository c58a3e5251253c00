"""The scores of small tables from their files, from a corpus, and from a corpus that is streamed.

    TST_DATA_DIR=… python benchmarks/streamed.py [CASE …]

A small corpus is read whole. To be streamed, it is here allowed a sample of only half its size.
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_row

import tst_jax
from tst_jax.cli import runtime
from tst_jax.corpus.pack import pack
from tst_jax.corpus.reader import Corpus
from tst_jax.io.reading import Reading
from tst_jax.series import store

SEEDS = 0, 1, 2
# The file, the settings, and the score. A table's last sixth is its test file.
CASES = {
    "PenDigits": ("PenDigits/PenDigits_TRAIN.ts", {"task": "classification"}, "accuracy"),
    "Weather": ("Weather/Weather.csv", {"task": "imputation"}, "relative_error"),
    "ETTh1": ("ETTh1/ETTh1.csv", {"task": "forecasting", "data.horizon": 24}, "mase"),
}


def files(path, folder):
    if path.suffix == ".ts":
        return str(path), str(path).replace("TRAIN", "TEST")
    frame = pd.read_csv(path, encoding="latin-1", na_values=-9999).drop_duplicates("date")
    frame[: -len(frame) // 6].to_csv(folder / "train.csv", index=False)
    frame[-len(frame) // 6 :].to_csv(folder / "test.csv", index=False)
    return str(folder / "train.csv"), str(folder / "test.csv")


def scores(data, test, settings, score):
    models = (tst_jax.train(settings | {"seed": seed}, data) for seed in SEEDS)
    found = [model.evaluate(test)["test"][score] for model in models]
    return f"{np.mean(found):.4f} ± {np.std(found, ddof=1):.4f}"


logging.disable(logging.WARNING)
runtime.cache_compilations()
print_row(["Data", "Score", "File", "Corpus", "Streamed"])
for name in sys.argv[1:] or CASES:
    path, *case = CASES[name]
    with tempfile.TemporaryDirectory() as scratch:
        train, test = files(Path(os.environ["TST_DATA_DIR"]) / path, Path(scratch))
        pack([train], corpus := f"{scratch}/train.zarr", Reading())
        row = [scores(data, test, *case) for data in (train, corpus)]
        held, store.SAMPLE_CELLS = store.SAMPLE_CELLS, np.prod(Corpus(corpus).shape) // 2
        print_row([name, case[1], *row, scores(corpus, test, *case)])
        store.SAMPLE_CELLS = held
