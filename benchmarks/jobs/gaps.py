"""Outages cut into real tables: RMSE in standard deviations, beside the one-second methods.

The model trains on the damaged table, as a user's would, so it never sees the cells it is scored
on. The outages are the same for every seed and method.
"""

import time
import warnings

import numpy as np
import pandas as pd

from tst_jax.io.read import read
from tst_jax.io.schema import Schema

TABLES = {
    "tune": {
        "stations": "tables/stations_no2.csv",
        "Aotizhongxin": "tables/PRSA_Data_Aotizhongxin_20130301-20170228.csv",
        "Dongsi": "tables/PRSA_Data_Dongsi_20130301-20170228.csv",
        "AirQualityUCI": "tables/AirQualityUCI.csv",
        "Weather": "Weather/Weather.csv",
        "ETTh1": "ETTh1/ETTh1.csv",
        "machine-1-6": "incidents/machine-1-6.npz",
        "machine-2-2": "incidents/machine-2-2.npz",
    },
    "confirm": {
        "electricity_weekly": "tables/electricity_weekly.tsf",
        "solar_weekly": "tables/solar_weekly.tsf",
        "ILI": "ILI/ILI.csv",
        "bike_hourly": "tables/bike_hourly.csv",
        "Occupancy": "Occupancy/datatraining.txt",
        "tennessee_eastman": "incidents/tennessee_eastman.npz",
        "omi-6": "incidents/omi-6.npz",
        "omi-7": "incidents/omi-7.npz",
    },
}
SHARES = {168: 0.05, 24: 0.025, 3: 0.01}  # of each channel, by the length of the outage
ANGLES = ["wd (deg)"]
MOST_SERIES = 40
FLOOR = 0.01  # in standard deviations, for a channel that a rival fills exactly
READING = Schema(task="imputation", missing_value=("-200", "-9999"), duplicates="mean")


def sets(folder):
    return {name: (half, [folder / path]) for half in TABLES for name, path in TABLES[half].items()}


def table(path):
    """Without the channels that have one value in 95% of their rows."""
    if path.suffix == ".npz":
        values, index, names = np.load(path)["normal"], None, None
    else:
        series = read(path, READING).series
        values, index, names = series.values[0], series.times[0], series.channels
        if path.suffix == ".tsf":
            values, names = series.values[:MOST_SERIES, :, 0].T, None
    names = names or [f"channel {i} value" for i in range(values.shape[1])]  # not a step's name
    frame = pd.DataFrame(values, index, names, float)
    frame.index.name = "step" if index is None else "time"
    return frame.loc[:, [frame[name].value_counts(normalize=True).max() < 0.95 for name in names]]


def cut(rows, channels):
    """For each cell, the length of the outage that hides it, or 0.

    Two rows stay on either side. Up to 10 channels, no two of the longest outages coincide.
    """
    lengths, rng = np.zeros((rows, channels), int), np.random.default_rng(0)
    for gap in (gap for gap in SHARES if gap <= rows / 10):
        for channel in range(channels):
            left = max(3, round(SHARES[gap] * rows / gap))
            for start in rng.permutation(rows - gap - 4):
                near = lengths[start : start + gap + 4]
                if not near[:, channel].any() and (channels > 10 or gap < 168 or not near.any()):
                    near[2:-2, channel], left = gap, left - 1
                if not left:
                    break
    return lengths


def errors_of(truth, filled):
    """An angle is taken on the turn nearest to its estimate."""
    errors = filled[truth.columns].to_numpy() - truth.to_numpy()
    return np.where(truth.columns.isin(ANGLES), (errors + 180) % 360 - 180, errors)


def score(truth, lengths, filled, interval=None):
    """A row for each length of outage."""
    errors = errors_of(truth, filled)
    true, errors = filled[truth.columns].to_numpy() - errors, errors / truth.std().to_numpy()
    for gap in np.unique(lengths[lengths > 0]):
        scored = (lengths == gap) & truth.notna().to_numpy()
        row = {"case": f"{gap} rows", "error": np.mean(errors[scored] ** 2) ** 0.5}
        if np.isnan(row["error"]):
            raise ValueError("some outages were left unfilled")
        if interval:
            inside = (interval[0] - 1e-9 <= true) & (true <= interval[1] + 1e-9)
            row["in 90% interval"] = inside[scored].mean()
        yield row


def channel_ratios(truth, lengths, filled, others):
    """Each one's RMSE in all its outages, over that of its best rival at each length."""
    masks = [lengths == gap for gap in np.unique(lengths[lengths > 0])]

    def squares(frame):
        each = np.nan_to_num(errors_of(truth, frame) / truth.std().to_numpy()) ** 2 + FLOOR**2
        return [(each * mask).sum(axis=0) for mask in masks]

    best = np.min([squares(frame) for frame in others], axis=0)
    return np.sqrt(np.sum(squares(filled), axis=0) / best.sum(axis=0))


def damage(path):
    truth = table(path)
    lengths = cut(*truth.shape)
    return truth, lengths, truth.mask(lengths > 0)


def ours(files, run):
    truth, lengths, damaged = damage(*files)
    given, out = run.folder / "damaged.csv", run.folder / "filled.csv"
    damaged.to_csv(given)
    cost = run.train("--task=imputation", f"--data={given}")
    run.command("impute", run.folder / "run", given, "--quantiles=0.05,0.95", f"--out={out}")
    filled = pd.read_csv(out)
    interval = [filled[truth.columns + ending].to_numpy() for ending in ("_q0.05", "_q0.95")]
    others = [on_the_circle(fill, damaged) for fill in cheap_fills().values()]
    more = {"floor": 0, "worst channel": channel_ratios(truth, lengths, filled, others).max()}
    return [row | more | cost for row in score(truth, lengths, filled, interval)]


def on_the_circle(fill, damaged):
    """Fills each angle as its sine and cosine, so that a rival too may cross north."""
    angles = damaged.columns.intersection(ANGLES)
    radians = np.radians(damaged[angles])
    parts = damaged.drop(columns=angles), np.sin(radians), np.cos(radians).add_suffix(" cosine")
    with warnings.catch_warnings(action="ignore"):
        filled = fill(pd.concat(parts, axis=1))
    for name in angles:
        filled[name] = np.degrees(np.arctan2(filled[name], filled[f"{name} cosine"]))
    return filled


def cheap_fills():
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    imputer = IterativeImputer(random_state=0).set_output(transform="pandas")
    return {
        "interpolation": lambda frame: frame.interpolate(limit_direction="both"),
        "IterativeImputer": imputer.fit_transform,
    }


def rivals(files, run):
    (truth, lengths, damaged), rows = damage(*files), []
    for method, fill in cheap_fills().items():
        started = time.perf_counter()
        filled = on_the_circle(fill, damaged)
        labels = {"method": method, "seconds": time.perf_counter() - started}
        rows += [row | labels for row in score(truth, lengths, filled)]
    return rows
