"""Wrong readings: how many `detect` catches, and how much of their error `impute --repair` leaves.

    TST_DATA_DIR=… python benchmarks/faults.py tables|plant [--seeds=0,1] [--effort=quick]

`tables` puts faults into 3% of the rows of real tables, and trains on the result. A fault is caught
if half of its rows alarm and name its channel. `plant` is the Tennessee Eastman process.
"""

import argparse
import logging
import os
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_machine, print_row, print_table
from jobs import gaps

import tst_jax

KINDS = {"spike": 1, "stuck": 48, "offset": 72, "drift": 72, "gain": 72}  # and their steps
APART = 24  # rows between two faults
EAGER = 0.03  # a larger share of false alarms than the default


def with_faults(truth, seed, share=0.03, kinds=("spike", "stuck", "offset")):
    """The dirty table, and each fault's kind, channel and rows. They cover `share` of the rows."""
    rng, values = np.random.default_rng(seed), truth.to_numpy(copy=True)
    spread, mean = truth.std().to_numpy(), truth.mean().to_numpy()
    count = max(1, round(share * len(values) / sum(KINDS[kind] for kind in kinds)))
    faults, taken = [], np.zeros(len(values), bool)
    for kind in np.repeat(kinds, count):
        while True:
            channel, start = rng.integers(values.shape[1]), rng.integers(len(values) - KINDS[kind])
            rows = slice(start, start + KINDS[kind])
            own, size = values[rows, channel], rng.choice([-1, 1]) * spread[channel]
            wrong = {
                "spike": own + 4 * size,
                "stuck": own[0] + 0 * own,
                "offset": own + size,
                "drift": own + np.linspace(0, 2 * size, len(own)),
                "gain": mean[channel] + 2 * (own - mean[channel]),
            }[kind]
            # A rain gauge that sticks at 0 on a dry day has made no mistake.
            if not (taken[rows].any() or np.isnan(own).any()) and (wrong != own).mean() > 0.5:
                break
        values[rows, channel], taken[max(start - APART, 0) : rows.stop + APART] = wrong, True
        faults.append((str(kind), channel, rows))
    return truth.mask(np.ones(truth.shape, bool), values), faults


def trial(truth, seed, args):
    dirty, faults = with_faults(truth, seed, kinds=args.kinds)
    model = tst_jax.train({"seed": seed}, dirty, task="imputation", effort=args.effort)
    found, repaired = model.detect(dirty), model.impute(dirty, repair=True)
    live, other = model.detect(dirty, causal=True), np.ones(len(truth), bool)
    eager = model.detect(dirty, EAGER)
    before, after = (
        np.nan_to_num(gaps.errors_of(truth, x) / truth.std().to_numpy()) for x in (dirty, repaired)
    )
    for kind, channel, rows in faults:
        caught = [
            ((x.alarm > 0) & (x.suspect == truth.columns[channel]))[rows].mean() >= 0.5
            for x in (found, eager, live)
        ]
        errors = [abs(x[rows, channel]).sum() for x in (before, after)]
        other[rows], after[rows, channel] = False, 0
        yield kind, *caught, *errors
    alarms = (x.alarm[other].mean() for x in (found, eager, live))
    yield "other rows", *alarms, abs(before).sum(), abs(after).sum()


def tables(folder, args):
    columns = "alarm", f"--false-alarms={EAGER}", "--causal", "error after repair"
    print_table(["table", "fault", "count", *columns], [])
    for name in args.tables:
        truth = gaps.table(folder / gaps.TABLES["tune"][name])
        rows = [row for seed in args.seeds for row in trial(truth, seed, args)]
        rows = pd.DataFrame(rows, columns=["kind", "caught", "eager", "live", "before", "after"])
        for kind, own in rows.groupby("kind", sort=False):
            shares = *own[["caught", "eager", "live"]].mean(), own.after.sum() / own.before.sum()
            print_row([name, kind, len(own), *(f"{share:.1%}" for share in shares)])


def plant(folder, args):
    """Each of 21 runs is normal for 160 rows. The model learns from another 960."""
    runs = np.load(folder / "incidents/tennessee_eastman.npz")
    print_table(["seed", "causal", "alarms before the fault", "after it"], [])
    for seed in args.seeds:
        model = tst_jax.train(
            {"seed": seed}, runs["normal"][None], task="imputation", effort=args.effort
        )
        for causal in (False, True):
            alarms = model.detect(runs["faults"], 0.01, causal).alarm.to_numpy().reshape(21, -1)
            print_row(
                [seed, causal, f"{alarms[:, :160].mean():.1%}", f"{alarms[:, 160:].mean():.1%}"]
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["tables", "plant"])
    parser.add_argument("--seeds", default="0", type=lambda text: list(map(int, text.split(","))))
    parser.add_argument("--tables", default="stations,Weather", type=lambda text: text.split(","))
    parser.add_argument("--kinds", default="spike,stuck,offset", type=lambda text: text.split(","))
    parser.add_argument("--effort", default="normal")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    globals()[args.job](Path(os.environ["TST_DATA_DIR"]), args)
    print(describe_machine("jax", "numpy"))
