"""Default imputation on a raw PRSA file, a quarter of whose last year is lost in 6-hour outages.

    python benchmarks/outages.py PRSA_Data_Dongsi_20130301-20170228.csv WORKDIR

The model trains on the damaged file, as a user's would, so it never sees the cells it is scored on.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import measure, print_table

CHANNELS = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "WSPM", "RAIN"]
YEAR, OUTAGE = 365 * 24, 6


def main(source, folder):
    folder.mkdir(parents=True, exist_ok=True)
    table = pd.read_csv(source)
    truth = table[CHANNELS]
    hidden = np.zeros(truth.shape, bool)
    hidden[-YEAR:] = np.repeat(
        np.random.default_rng(0).random((YEAR // OUTAGE, len(CHANNELS))) < 0.25, OUTAGE, axis=0
    )
    table[CHANNELS] = truth.mask(hidden)
    table.to_csv(folder / "damaged.csv", index=False)

    cost = measure(
        "train",
        f"--data={folder / 'damaged.csv'}",
        "--task=imputation",
        f"--workdir={folder / 'run'}",
    )
    measure(
        "impute",
        folder / "run",
        folder / "damaged.csv",
        f"--out={folder / 'filled.csv'}",
        f"--plot={folder / 'filled.png'}",
        "--overwrite",
    )
    estimates = {
        "tst-jax": pd.read_csv(folder / "filled.csv")[CHANNELS],
        "linear interpolation": table[CHANNELS].interpolate(limit_direction="both"),
    }
    rows = []
    for name, estimate in estimates.items():
        squared = (((estimate - truth) / truth[:-YEAR].std()) ** 2).where(hidden)
        rows.append(
            [
                name,
                f"{np.nanmean(squared.drop(columns='RAIN')):.4f}",
                f"{squared['RAIN'].mean():.3f}",
            ]
        )
    print_table(["Standardised MSE", "RAIN aside", "RAIN"], rows)
    print(
        f"\nRatio, RAIN aside: {float(rows[0][1]) / float(rows[1][1]):.3f}. "
        f"Training took {cost.seconds:.0f} s."
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
