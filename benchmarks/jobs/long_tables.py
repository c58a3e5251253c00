"""A day ahead in long tables, beside Chronos-2 in its own package.

A model trains on the first three quarters of a table, and forecasts from 30 evenly spread origins
in the rest. The errors are the MAE, and twice the mean pinball loss at the nine deciles. The rival
has its defaults, and so reads up to 8,192 steps. TST_RIVALS_PYTHON names the interpreter of an
environment with chronos-forecasting, if this one lacks it.
"""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

WEATHER = ("TEMP", "PRES", "DEWP", "RAIN", "WSPM")
BIKES = ("weathersit", "temp", "atemp", "hum", "windspeed", "holiday", "workingday")
STATION = "tables/PRSA_Data_{}_20130301-20170228.csv"
# Each table's files, target, horizon and known columns.
TABLES = {
    "tune": {
        "bike_hourly": ("tables/bike_hourly.csv", "cnt", 24, BIKES),
        "ozone": (STATION.format("Aotizhongxin"), "O3", 24, WEATHER),
        "nyc_taxi": ("incidents/nyc_taxi.csv", "value", 48),
        "ETTh1": ("ETTh1/ETTh1.csv", "OT", 24),
        "Weather": ("Weather/Weather.csv", "T (degC)", 144),
    },
    "confirm": {
        "NO2": (STATION.format("Dongsi"), "NO2", 24, WEATHER),
        "CO": ("tables/AirQualityUCI.csv", "CO(GT)", 24),
        "us_births": ("tables/us_births.tsf", None, 28),
        "ambient_temperature": ("incidents/ambient_temperature_system_failure.csv", "value", 24),
        "CO2": ("Occupancy/data*.txt", "CO2", 1440, ("Occupancy",)),
    },
}
ORIGINS = 30
DECILES = np.arange(1, 10) / 10
LEVELS = [0.05, *DECILES.tolist(), 0.95]


@dataclass
class Table:
    folder: Path
    pattern: str
    target: str | None
    horizon: int
    known: tuple[str, ...] = ()

    def exists(self):
        return any(self.folder.glob(self.pattern))

    def frame(self):
        """The target as `y` and the known columns, on even steps. Only the target has gaps."""
        from tst_jax.io.read import read
        from tst_jax.io.schema import Schema

        parts = []
        for path in self.folder.glob(self.pattern):
            series = read(path, Schema(task="forecasting", duplicates="mean")).series
            times = pd.DatetimeIndex(series.times[0]).round("min")
            parts.append(pd.DataFrame(series.values[0], times, series.channels, float))
        frame = pd.concat(parts).sort_index()
        frame = frame.asfreq(frame.index.diff().median()).rename_axis("time")
        if "PRSA" in self.pattern:  # Chronos-2 was trained on some of Beijing's air of 2017
            frame = frame.loc[:"2016"]
        known = frame[list(self.known)].interpolate(limit_direction="both")
        return known.assign(y=frame[self.target or frame.columns[0]])


def sets(folder):
    halves = ((half, *item) for half in TABLES for item in TABLES[half].items())
    return {name: (half, [Table(folder, *table)]) for half, name, table in halves}


def origins(frame, horizon):
    return np.linspace(len(frame) * 3 // 4, len(frame) - horizon, ORIGINS).astype(int)


def scores(table, frame, forecasts):
    """`forecasts` has each origin's and step's point forecast, and then its `LEVELS`."""
    truth = frame.y.to_numpy()[origins(frame, table.horizon)[:, None] + np.arange(table.horizon)]
    seen = ~np.isnan(truth)
    value, low, *deciles, high = forecasts[seen].T
    errors = (truth[seen] - np.array(deciles)).T
    pinball = np.maximum(DECILES * errors, (DECILES - 1) * errors)
    inside = np.mean((low <= truth[seen]) & (truth[seen] <= high))
    return [
        {"case": "MAE", "error": abs(value - truth[seen]).mean()},
        {"case": "quantile loss", "error": 2 * pinball.mean(), "in 90% interval": inside},
    ]


def ask(run, python, method, table, frame):
    """Returns the scores and the cost of a function of this file, in a process of its own."""
    whole, out = run.folder / "whole.csv", run.folder / "out.npy"
    frame.to_csv(whole)
    cost = run.command(method, whole, table.horizon, out, program=[python, "-P", __file__])
    return scores(table, frame, np.load(out)), cost


def ours(files, run):
    (table,), given = files, run.folder / "past.csv"
    frame = table.frame()
    frame[: len(frame) * 3 // 4].to_csv(given)
    settings = {"horizon": table.horizon}
    if table.known:
        settings |= {"target_column": "y", "known_columns": ",".join(table.known)}
    flags = (f"--config.data.{key}={value}" for key, value in settings.items())
    cost = run.train("--task=forecasting", f"--data={given}", *flags)
    rows, _ = ask(run, sys.executable, "trained", table, frame)
    return [row | {"floor": 0} | cost for row in rows]


def rivals(files, run):
    (table,), python = files, os.environ.get("TST_RIVALS_PYTHON", sys.executable)
    rows, cost = ask(run, python, "official", table, table.frame())
    return [row | {"method": "Chronos-2"} | cost for row in rows]


def trained(path, frame, horizon):
    import tst_jax

    model = tst_jax.load(path.parent / "run")
    for origin in origins(frame, horizon):
        given = frame[: origin + horizon * (frame.shape[1] > 1)].copy()
        given.iloc[origin:, -1] = np.nan
        yield np.c_[model.forecast(given)[0], model.forecast(given, LEVELS)[0, :, 0]]


def official(path, frame, horizon):
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    for origin in origins(frame, horizon):
        past = {name: x.to_numpy("f")[:origin] for name, x in frame.items()}
        future = {name: x.to_numpy("f")[origin:][:horizon] for name, x in frame.items()}
        del future["y"]
        task = {"target": past.pop("y"), "past_covariates": past, "future_covariates": future}
        (quantiles,), _ = pipeline.predict_quantiles([task], horizon, [0.5, *LEVELS])
        yield quantiles[0].numpy()


if __name__ == "__main__":
    method, path, horizon, out = sys.argv[1:]
    frame = pd.read_csv(path, index_col=0, parse_dates=True)
    np.save(out, list(globals()[method](Path(path), frame, int(horizon))))
