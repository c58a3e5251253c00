"""Forecasts of long series, beside the cheap methods.

    python benchmarks/suite.py long_forecasts WORKDIR [CASE …] [--config.KEY=VALUE …]

Each case also runs with `--effort=quick`, to show what the network adds. The last `horizon` steps
of a .tsf file's series are cut off before training. `suite.py forecasts` has the short series.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from common import argument_parser, data_folder, measure, print_row
from sklearn.ensemble import HistGradientBoostingRegressor

import tst_jax
from tst_jax.io.read import read
from tst_jax.io.schema import Schema

BIKES = "tables/bike_hourly.csv"
KNOWN = ["weathersit", "temp", "atemp", "hum", "windspeed", "holiday", "workingday"]
RENTALS = ["--config.data.target_column=cnt", "--config.data.horizon=24"]
# Each case's metric, its file unless a config names one, and its flags.
BACKTESTS = {
    "etth1": ("mse", None, ["--config=etth1_forecast"]),
    "weather": ("mse", None, ["--config=weather_forecast"]),
    "bikes": ("mae_in_units", BIKES, [*RENTALS, f"--config.data.known_columns={','.join(KNOWN)}"]),
    "ili": ("mse", "ILI/ILI.csv", ["--config.data.horizon=24"]),
}
SEASONS = {"m4_hourly": 24, "electricity_weekly": 1}


def boosted(horizon=24, test=0.15):
    """One model for all steps ahead, on lags, the calendar and the known inputs."""
    series = read(data_folder() / BIKES, Schema(task="forecasting")).series
    table = pd.DataFrame(series.values[0], pd.DatetimeIndex(series.times[0]), series.channels)
    rows, cut = [], round(len(table) * (1 - test))
    for ahead in range(1, horizon + 1):
        lags = {
            f"lag_{i}": table.cnt.shift(n)
            for i, n in enumerate((ahead, ahead + 1, 24, 48, 168, 336))
        }
        lags |= {f"mean_{n}": table.cnt.shift(ahead).rolling(n, 1).mean() for n in (24, 168)}
        time = {"hour": table.index.hour, "day": table.index.dayofweek, "month": table.index.month}
        rows.append(
            table[["cnt", *KNOWN]].assign(ahead=ahead, step=range(len(table)), **lags, **time)
        )
    rows = pd.concat(rows).dropna(subset="cnt")
    x, origin = rows.drop(columns=["cnt", "step"]), rows.step - rows.ahead + 1
    train, scored = rows.step < cut, (origin >= cut) & (origin <= len(table) - horizon)
    model = HistGradientBoostingRegressor(max_iter=400, early_stopping=False, random_state=0)
    return abs(model.fit(x[train], rows.cnt[train]).predict(x[scored]) - rows.cnt[scored]).mean()


def backtest(name, folder, flags):
    metric, file, case_flags = BACKTESTS[name]
    data = [f"--data={data_folder() / file}"] if file else []
    cost = measure("train", "--task=forecasting", *data, *case_flags, *flags, f"--workdir={folder}")
    metrics = json.loads((folder / "metrics.json").read_text())
    rivals = {kind: metrics["baseline"][kind][metric] for kind in ("seasonal", "ridge")}
    return metric, metrics["test"][metric], rivals, metrics["test"]["coverage"], cost


def competition(name, folder, flags):
    source, season = data_folder() / f"tables/{name}.tsf", SEASONS[name]
    whole = read(source)
    horizon, series = whole.schema.horizon, whole.series
    header, _, body = source.read_text("latin-1").partition("@data")
    folder.mkdir(parents=True, exist_ok=True)
    lines = [line.rsplit(",", horizon)[0] for line in body.strip().splitlines()]
    past = folder / "past.tsf"
    past.write_text("\n".join([header + "@data", *lines]))
    cost = measure("train", f"--data={past}", *flags, f"--workdir={folder}/run")

    model = tst_jax.load(folder / "run")
    targets = [y[:length, 0] for y, length in zip(series.values, series.lengths, strict=True)]
    truth, pasts = np.array([y[-horizon:] for y in targets]), [y[:-horizon] for y in targets]
    units = np.array([[abs(y[season:] - y[:-season]).mean()] for y in pasts])
    repeats = [np.resize(y[-season:], horizon) for y in pasts]
    rivals = {"seasonal": np.mean(abs(repeats - truth) / units)}
    low, high = np.moveaxis(model.forecast(past, quantiles=[0.05, 0.95])[:, :, 0], -1, 0)
    mase = np.mean(abs(model.forecast(past)[..., 0] - truth) / units)
    return "mase", mase, rivals, np.mean((low <= truth) & (truth <= high)), cost


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("cases", nargs="*", default=[*BACKTESTS, *SEASONS])
    args, flags = parser.parse_known_intermixed_args(argv)
    header = "Case", "Metric", "tst-jax", "quick", "For comparison", "In 90% interval", "Time"
    print_row([*header, "Peak MB"])
    for name in args.cases:
        run = backtest if name in BACKTESTS else competition
        folder = args.workdir / name
        quick = run(name, folder / "quick", [*flags, "--effort=quick"])[1]
        metric, score, rivals, coverage, cost = run(name, folder / "normal", flags)
        rivals |= {"gradient boosting": boosted()} if name == "bikes" else {}
        others = "; ".join(f"{kind} {value:.4g}" for kind, value in rivals.items())
        figures = f"{coverage:.1%}", f"{cost.seconds:.0f} s", f"{cost.peak_megabytes:.0f}"
        print_row([name, metric, f"{score:.4g}", f"{quick:.4g}", others, *figures])
