"""Each classical forecaster alone, beside its counterpart in statsforecast.

    TST_DATA_DIR=… TST_RIVALS_PYTHON=… python benchmarks/classical.py

The tourism series are scored by MASE on their last horizon. The intermittent demand is made up, and
is scored by the RMSE against its true rate. jobs/forecasts.py explains TST_RIVALS_PYTHON.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from common import measure, print_row
from jobs import forecasts

from tst_jax.jobs.forecast import classical

COUNTERPARTS = {
    "damped smoothing with additive seasons": ("AutoETS", {"model": "AAA", "damped": True}),
    "damped smoothing": ("AutoETS", {"model": "MAM", "damped": True}),
    "the Theta method": ("Theta", {}),
}
COLLECTIONS = ("tourism_monthly.tsf", "tourism_quarterly.tsf")


def ours(pasts, season, horizon):
    """(series, horizon) for each method's name."""
    x = np.full((max(map(len, pasts)), len(pasts)), np.nan, "f")
    sizes = np.array([own.mean() for own in pasts])
    for column, own, size in zip(x.T, pasts, sizes, strict=True):
        column[-len(own) :] = own / size - 1
    known, zero = np.zeros((len(x) + horizon, len(pasts), 0), "f"), -np.ones(len(pasts), "f")
    values = classical.forecast(x, zero, known, (season,) * (season > 1)).values
    return dict(zip(classical.NAMES, (values.T + 1) * sizes[:, None], strict=True))


def theirs(method, options, pasts, horizon):
    with tempfile.TemporaryDirectory() as folder:
        return forecasts.ask_rival(measure, Path(folder), method, options, pasts, horizon)[0][0]


if __name__ == "__main__":
    print_row(["Data", "Method", "Error", "In statsforecast", "Its error"])
    for name in COLLECTIONS:
        season, horizon, _ = forecasts.FILES[name]
        choice = forecasts.Choice(Path(os.environ["TST_DATA_DIR"]) / "tables" / name)
        pasts, truth, units = forecasts.split(choice)
        positive = np.array([own.min() > 0 for own in pasts])  # as multiplicative seasons need
        pasts = [own for own, kept in zip(pasts, positive, strict=True) if kept]
        found = ours(pasts, season, horizon)
        for own, (method, options) in COUNTERPARTS.items():
            both = found[own], theirs(method, options | {"season_length": season}, pasts, horizon)
            mase = [f"{np.mean(abs(x - truth[positive]) / units[positive]):.3f}" for x in both]
            print_row([name, own, mase[0], f"{method} {options.get('model', '')}", mase[1]])

    rng = np.random.default_rng(0)
    chances = rng.uniform(0.05, 0.4, (200, 1))
    pasts = list((rng.random((200, 200)) < chances) * rng.integers(1, 6, (200, 200)) * 1.0)
    both = ours(pasts, 1, 14)["a smoothed rate"], theirs("CrostonSBA", {}, pasts, 14)
    rmse = [f"{np.sqrt(np.mean((x - 3 * chances) ** 2)):.3f}" for x in both]
    print_row(["intermittent demand", "a smoothed rate", rmse[0], "CrostonSBA", rmse[1]])
