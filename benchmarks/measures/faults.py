"""Wrong readings: how many `detect` catches, and how much of their error `impute --repair` leaves.

    python benchmarks/suite.py faults [--seeds=0,1] [--effort=quick]

Faults are put into 3% of the rows of real tables, and the model trains on the result. A fault is
caught if half of its rows alarm and name its channel.
"""

import numpy as np
import pandas as pd
from common import argument_parser, data_folder, describe_machine, print_row, print_table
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
            true, size = values[rows, channel], rng.choice([-1, 1]) * spread[channel]
            wrong = {
                "spike": true + 4 * size,
                "stuck": true[0] + 0 * true,
                "offset": true + size,
                "drift": true + np.linspace(0, 2 * size, len(true)),
                "gain": mean[channel] + 2 * (true - mean[channel]),
            }[kind]
            # A rain gauge that sticks at 0 on a dry day has made no mistake.
            if not (taken[rows].any() or np.isnan(true).any()) and (wrong != true).mean() > 0.5:
                break
        values[rows, channel], taken[max(start - APART, 0) : rows.stop + APART] = wrong, True
        faults.append((str(kind), channel, rows))
    return truth.mask(np.ones(truth.shape, bool), values), faults


def trial(truth, seed, args):
    dirty, faults = with_faults(truth, seed, kinds=args.kinds)
    model = tst_jax.train({"seed": seed}, dirty, task="imputation", effort=args.effort)
    scores, repaired = model.detect(dirty), model.impute(dirty, repair=True)
    live, other = model.detect(dirty, causal=True), np.ones(len(truth), bool)
    eager = model.detect(dirty, EAGER)
    before, after = (
        np.nan_to_num(gaps.errors_of(truth, x) / truth.std().to_numpy()) for x in (dirty, repaired)
    )
    for kind, channel, rows in faults:
        caught = [
            ((x.alarm > 0) & (x.suspect == truth.columns[channel]))[rows].mean() >= 0.5
            for x in (scores, eager, live)
        ]
        errors = [abs(x[rows, channel]).sum() for x in (before, after)]
        other[rows], after[rows, channel] = False, 0
        yield kind, *caught, *errors
    alarms = (x.alarm[other].mean() for x in (scores, eager, live))
    yield "other rows", *alarms, abs(before).sum(), abs(after).sum()


def tables(folder, args):
    columns = "alarm", f"--false-alarms={EAGER}", "--causal", "error after repair"
    print_table(["table", "fault", "count", *columns], [])
    for name in args.tables:
        truth = gaps.table(folder / gaps.TABLES["tune"][name])
        rows = [row for seed in args.seeds for row in trial(truth, seed, args)]
        rows = pd.DataFrame(rows, columns=["kind", "caught", "eager", "live", "before", "after"])
        for kind, trials in rows.groupby("kind", sort=False):
            shares = (
                *trials[["caught", "eager", "live"]].mean(),
                trials.after.sum() / trials.before.sum(),
            )
            print_row([name, kind, len(trials), *(f"{share:.1%}" for share in shares)])


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("--seeds", default="0", type=lambda text: list(map(int, text.split(","))))
    parser.add_argument("--tables", default="stations,Weather", type=lambda text: text.split(","))
    parser.add_argument("--kinds", default="spike,stuck,offset", type=lambda text: text.split(","))
    parser.add_argument("--effort", default="normal")
    args = parser.parse_args(argv)
    tables(data_folder(), args)
    print(describe_machine("jax", "numpy"))
