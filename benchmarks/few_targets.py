"""What the rest of a training file adds to a regressor that has a share of its labels.

    TST_DATA_DIR=… python benchmarks/few_targets.py [DATA_SET …]

Scores are RMSE on the official test files. Runs that are in the results file are not run again.
"""

import itertools
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table

import tst_jax
from tst_jax.cli import runtime
from tst_jax.io import archives

SETS = [
    "AppliancesEnergy", "BeijingPM25Quality", "BenzeneConcentration", "FloodModeling1", "IEEEPPG",
]  # fmt: skip
SHARES = 0.05, 0.2  # each with a seed of its own
METHODS = {"labels": {"pretrain.epochs": 0}, "whole": {}}
RESULTS = Path(__file__).parent / "results/few_targets.csv"


def main():
    logging.disable(logging.WARNING)
    runtime.cache_compilations()
    if not RESULTS.exists():
        RESULTS.write_text("set,share,method,rmse\n")
    sets = sys.argv[1:] or SETS
    for name, (seed, share), method in itertools.product(sets, enumerate(SHARES), METHODS):
        if (row := f"{name},{share},{method},") not in RESULTS.read_text():
            train, test = archives.locate(name)
            config = {"task": "regression", "seed": seed, "data.label_fraction": share}
            scores = tst_jax.train(config | METHODS[method], train).evaluate(test)
            with RESULTS.open("a") as file:
                print(f"{row}{scores['test']['rmse']:.4g}", file=file)
    rmse = pd.read_csv(RESULTS).pivot(index="set", columns=["method", "share"], values="rmse")
    cells = rmse.labels.map("{:.4g} → ".format) + rmse.whole.map("{:.4g}".format)
    header = ["Data set", *(f"{share:.0%} of the labels" for share in SHARES)]
    print_table(header, cells.reset_index().to_numpy())
    mean = np.exp(np.log(rmse.whole / rmse.labels).mean(axis=None))
    print(f"\nGeometric mean of the ratios: {mean:.3f}")


if __name__ == "__main__":
    main()
