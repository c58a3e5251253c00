"""Outages cut into real tables, filled with defaults and by the one-second methods.

    TST_DATA_DIR=… python benchmarks/outages.py WORKDIR [TABLE …] [--config.KEY=VALUE …]

The model trains on the damaged table, as a user's would, so it never sees the cells it is scored
on. Outages of 3, 24 and 168 rows hit one channel at a time. `six_hours` instead loses a quarter of
Dongsi's last year in 6-hour outages. SAITS joins in if PyPOTS is installed.
"""

import importlib.util
import logging
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import measure, print_table
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from tst_jax.formats.read import read
from tst_jax.formats.reading import Reading
from tst_jax.model import saved
from tst_jax.tasks import filling

DONGSI = "tables/PRSA_Data_Dongsi_20130301-20170228.csv"
TABLES = {
    "stations": "tables/stations_no2.csv",
    "dongsi": DONGSI,
    "etth1": "ETTh1/ETTh1.csv",
    "weather": "Weather/Weather.csv",
    "air_quality": "tables/AirQualityUCI.csv",
    "six_hours": DONGSI,
}
YEAR = 365 * 24


def cut(name, shape, rng):
    """For each cell, the length of the outage that hides it, or 0."""
    rows, channels = shape
    lengths = np.zeros(shape, int)
    if name == "six_hours":
        lengths[-YEAR:] = 6 * np.repeat(rng.random((YEAR // 6, channels)) < 0.25, 6, axis=0)
        return lengths
    for gap, share in ((168, 0.05), (24, 0.025), (3, 0.01)):
        for channel in range(channels):
            left = max(3, round(share * rows / gap))
            for start in rng.permutation(rows - gap - 4):
                near = lengths[start : start + gap + 4]
                if not near[:, channel].any() and (channels > 10 or gap < 168 or not near.any()):
                    near[2:-2, channel], left = gap, left - 1
                if not left:
                    break
    return lengths


def saits(damaged, window=96):
    from pypots.imputation import SAITS

    x = ((damaged - damaged.mean()) / damaged.std()).to_numpy("f")
    x = np.pad(x, ((0, -len(x) % window), (0, 0)), constant_values=np.nan)
    sliding = np.lib.stride_tricks.sliding_window_view(x, window, 0)[::16].swapaxes(1, 2)
    model = SAITS(window, x.shape[1], 2, 64, 4, 16, 16, 128, epochs=20, verbose=False)
    model.fit({"X": sliding.copy()})
    filled = model.impute({"X": x.reshape(-1, window, x.shape[1])}).reshape(x.shape)
    return filled[: len(damaged)] * damaged.std().to_numpy() + damaged.mean().to_numpy()


def run(name, folder, flags):
    reading = Reading(task="imputation", missing_value=("-200", "-9999"), duplicates="mean")
    series = read(Path(os.environ["TST_DATA_DIR"]) / TABLES[name], reading).series
    truth = pd.DataFrame(series.values[0], pd.Index(series.times[0], name="time"), series.channels)
    lengths = cut(name, truth.shape, np.random.default_rng(0))
    damaged, table = truth.mask(lengths > 0), folder / "damaged.csv"
    folder.mkdir(parents=True, exist_ok=True)
    damaged.to_csv(table)
    cost = measure(
        "train", f"--data={table}", "--task=imputation", f"--workdir={folder}/run", *flags
    )
    outputs = f"--out={folder}/filled.csv", f"--plot={folder}/filled.png", "--overwrite"
    measure("impute", folder / "run", table, "--quantiles=0.05,0.95", *outputs)

    filled, model = pd.read_csv(folder / "filled.csv"), saved.load(folder / "run")
    linear = filling.estimates(model, read(table, model.reading).series, linear=True)
    with warnings.catch_warnings(action="ignore"):
        estimates = {
            "tst-jax": filled[truth.columns].to_numpy(),
            "interpolation": damaged.interpolate(limit_direction="both").to_numpy(),
            "linear fill": model.scaler.undo(linear[0]),
            "IterativeImputer": IterativeImputer(random_state=0).fit_transform(damaged),
        }
    if name == "stations" and importlib.util.find_spec("pypots"):
        estimates["SAITS"] = saits(damaged)
    low, high = (filled[truth.columns + ending].to_numpy() for ending in ("_q0.05", "_q0.95"))
    turned = estimates["tst-jax"] - model.kinds.errors(estimates["tst-jax"], truth.to_numpy())
    # Stations share a unit. Other tables are standardised, and rain would rule them.
    unit = 1 if name == "stations" else truth.std().mask(truth.columns.str.contains("(?i)rain"))
    rows = []
    for gap in np.unique(lengths)[1:]:
        scored = (lengths == gap) & truth.notna()
        squares = {
            own: pd.DataFrame(model.kinds.errors(x, truth.to_numpy()) ** 2, *truth.axes).where(
                scored
            )
            for own, x in estimates.items()
        }
        ratios = (squares["tst-jax"].mean() / squares["interpolation"].mean()) ** 0.5
        inside = ((low <= turned + 1e-9) & (turned - 1e-9 <= high))[scored].mean()
        errors = (f"{np.nanmean(own / unit**2) ** 0.5:.3g}" for own in squares.values())
        rows.append([gap, *errors, f"{ratios.max():.2f} ({ratios.idxmax()})", f"{inside:.1%}"])
    print(f"\n{name}: {len(truth):,} rows, trained in {cost.seconds:.0f} s. RMSE:")
    print_table(["Outage", *estimates, "Worst channel over interpolation", "In 90% interval"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    flags = [word for word in sys.argv[2:] if word.startswith("--")]
    for name in [word for word in sys.argv[2:] if word not in flags] or TABLES:
        run(name, Path(sys.argv[1]) / name, flags)
