"""What late and uneven times cost a fill and a forecast, on real tables.

    python benchmarks/suite.py times [TABLE …] [--effort=quick] [--seed=0]

In `late`, a tenth of the stamps are 0.15 to 0.4 steps late. In `sparse`, 70% of the rows are
dropped, and the rest are moved by up to 0.45 steps either way. Each model trains on the table as
it is then. Fills are scored on a twentieth of the cells and of the whole rows, which are hidden.
Forecasts go a day ahead from 30 origins in the last quarter. Errors are the RMSE of a fill and the
MAE of a forecast, in each channel's standard deviations.
"""

import numpy as np
import pandas as pd
from common import argument_parser, data_folder, describe_machine, print_row, print_table
from jobs import gaps

import tst_jax

TABLES = "ETTh1 Aotizhongxin Weather"
ROWS, ORIGINS = 12_000, 30


def disturbed(table, kind, rng):
    count = len(table)
    step = table.index[1] - table.index[0]
    if kind == "late":
        shifts = rng.uniform(0.15, 0.4, count) * (rng.random(count) < 0.1)
    else:
        shifts = rng.uniform(-0.45, 0.45, count) * (kind == "sparse")
    moved = table.set_axis((table.index + step * pd.Index(shifts)).round("s").rename("time"))
    return moved[rng.random(count) < 0.3] if kind == "sparse" else moved


def fills(truth, train):
    rng = np.random.default_rng(1)
    rows = np.broadcast_to(rng.random((len(truth), 1)) < 0.05, truth.shape)
    cells = (rng.random(truth.shape) < 0.05) & ~rows
    given = truth.mask(cells | rows)
    line = given.interpolate("time", limit_direction="both")
    errors = []
    for filled in (train(given, "imputation").impute(given), line):
        squares = ((filled - truth) / truth.std()).to_numpy() ** 2
        errors += [np.nanmean(squares[at]) ** 0.5 for at in (cells, rows)]
    return errors


def forecasts(table, train):
    horizon = round(pd.Timedelta("1D") / pd.Series(table.index).diff().median())
    start = 3 * len(table) // 4
    model = train(table[:start], "forecasting", {"data.horizon": horizon})
    origins = np.linspace(start, len(table) - horizon, ORIGINS).astype(int)
    found = model.forecast([table[:origin] for origin in origins])
    truth = np.stack([table[origin : origin + horizon] for origin in origins])
    return np.nanmean(abs(found - truth) / table.std().to_numpy())


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("tables", nargs="*", default=TABLES.split())
    parser.add_argument("--effort", default="normal")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    def train(table, task, config=None):
        config = {"seed": args.seed, **(config or {})}
        return tst_jax.train(config, table, task=task, effort=args.effort)

    print_table(
        ["table", "times", "cells", "rows", "cells by a line", "rows by a line", "forecast"], []
    )
    for name in args.tables:
        table = gaps.table(data_folder() / gaps.TABLES["tune"][name])[:ROWS]
        table = table.drop(columns=gaps.ANGLES, errors="ignore")
        for kind in ("clean", "late", "sparse"):
            own = disturbed(table, kind, np.random.default_rng(args.seed))
            errors = fills(own, train) + ([] if kind == "sparse" else [forecasts(own, train)])
            print_row([name, kind, *(f"{error:.4f}" for error in errors)])
    print(describe_machine("jax", "pandas"))
