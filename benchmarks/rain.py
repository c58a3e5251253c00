"""Whether filled rain keeps its total, with a quarter of it hidden in outages of six hours.

TST_DATA_DIR=… python benchmarks/rain.py [normal|quick]
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table

import tst_jax

HOURS, SHARE = 6, 0.25


def totals(path, effort):
    table = pd.read_csv(path)
    times = pd.to_datetime(table[["year", "month", "day", "hour"]]).rename("time")
    truth = table.set_index(times).loc[:, "PM2.5":"WSPM"].select_dtypes("number")
    out = np.random.default_rng(0).random(len(truth)) < SHARE
    hidden = out[np.arange(len(truth)) // HOURS] & truth["RAIN"].notna()
    damaged = truth.assign(RAIN=truth["RAIN"].mask(hidden))
    model = tst_jax.train(data=damaged, task="imputation", effort=effort)
    true, filled = (frame["RAIN"][hidden].sum() for frame in (truth, model.impute(damaged)))
    return [path.name.split("_")[2], f"{true:.0f}", f"{filled:.0f}", f"{filled / true:.2f}"]


if __name__ == "__main__":
    paths = sorted(Path(os.environ["TST_DATA_DIR"], "tables").glob("PRSA_Data_*.csv"))
    rows = [totals(path, sys.argv[1] if sys.argv[1:] else "normal") for path in paths]
    print_table(["station", "hidden rain (mm)", "filled (mm)", "ratio"], rows)
