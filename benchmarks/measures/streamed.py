"""The scores of small tables from their files, from a corpus, and from a corpus that is streamed.

    python benchmarks/suite.py streamed [CASE …]

A small corpus is read whole. To be streamed, it is here allowed a sample of only half its size.
"""

import json
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from common import argument_parser, cache_compilations, data_folder, measure, print_row

import tst_jax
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
    values = [model.evaluate(test)["test"][score] for model in models]
    return f"{np.mean(values):.4f} ± {np.std(values, ddof=1):.4f}"


def compare(name, folder):
    path, settings, score = CASES[name]
    train, test = files(data_folder() / path, folder)
    corpus = f"{folder}/train.zarr"
    measure("pack", train, f"--out={corpus}")
    whole = [scores(data, test, settings, score) for data in (train, corpus)]
    shape = json.loads(Path(corpus, "values/zarr.json").read_text())["shape"]
    with mock.patch.object(store, "SAMPLE_CELLS", np.prod(shape) // 2):
        return [name, score, *whole, scores(corpus, test, settings, score)]


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    names = parser.parse_args(argv).cases
    cache_compilations()
    print_row(["Data", "Score", "File", "Corpus", "Streamed"])
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            print_row(compare(name, Path(scratch)))
