"""What the rest of a training file adds to a regressor that has a share of its labels.

    python benchmarks/suite.py few_targets [DATA_SET …]

Scores are RMSE on the official test files. Runs that are in the results file are not run again.
"""

import itertools

import numpy as np
import pandas as pd
from common import RESULTS, argument_parser, cache_compilations, print_table, split_files

import tst_jax

SETS = [
    "AppliancesEnergy", "BeijingPM25Quality", "BenzeneConcentration", "FloodModeling1", "IEEEPPG",
]  # fmt: skip
SHARES = 0.05, 0.2  # each with a seed of its own
METHODS = {"labels": {"pretrain.epochs": 0}, "whole": {}}
RECORD = RESULTS / "few_targets.csv"


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    sets = parser.parse_args(argv).sets
    cache_compilations()
    if not RECORD.exists():
        RECORD.write_text("set,share,method,rmse\n")
    for name, (seed, share), method in itertools.product(sets, enumerate(SHARES), METHODS):
        row = f"{name},{share},{method},"
        if row not in RECORD.read_text():
            train, test = split_files(name)
            config = {"task": "regression", "seed": seed, "data.label_fraction": share}
            scores = tst_jax.train(config | METHODS[method], train).evaluate(test)
            with RECORD.open("a") as file:
                print(f"{row}{scores['test']['rmse']:.4g}", file=file)
    rmse = pd.read_csv(RECORD).pivot(index="set", columns=["method", "share"], values="rmse")
    cells = rmse.labels.map("{:.4g} → ".format) + rmse.whole.map("{:.4g}".format)
    header = ["Data set", *(f"{share:.0%} of the labels" for share in SHARES)]
    print_table(header, cells.reset_index().to_numpy())
    mean = np.exp(np.log(rmse.whole / rmse.labels).mean(axis=None))
    print(f"\nGeometric mean of the ratios: {mean:.3f}")
