"""How long the everyday things take: starting, reading files, and filling a table.

TST_DATA_DIR=… python benchmarks/latency.py IMPUTATION_RUN_ON_PRSA CLASSIFIER_RUN_ON_JAPANESE_VOWELS
"""

import gzip
import os
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
from common import describe_machine, measure, print_table
from sktime.datasets import load_from_tsfile

import tst_jax
from tst_jax.io.read import read


def best(function, repeat=3):
    return min(timeit.repeat(function, number=1, repeat=repeat))


def main(imputer, classifier, data, scratch):
    rows = []

    def command(name, *words, repeat=3):
        cost = min((measure(*words) for _ in range(repeat)), key=lambda cost: cost.seconds)
        rows.append([name, f"{cost.seconds:.2f} s", f"{cost.peak_megabytes:,.0f}"])

    out = [f"--out={scratch}/out.csv", "--overwrite"]
    command("`tst-jax --help`", "--help")
    predict = ["predict", classifier, data / "JapaneseVowels/JapaneseVowels_TEST.ts", *out]
    command("`predict`, 370 samples", *predict, repeat=6)

    table = pd.read_csv(next(data.glob("tables/PRSA_Data_Dongsi*.csv")))
    for copies in (1, 10):
        pd.concat([table.assign(station=f"s{i}") for i in range(copies)]).to_csv(
            scratch / "x.csv", index=False
        )
        command(
            f"`impute`, {copies * len(table):,} rows",
            "impute",
            imputer,
            scratch / "x.csv",
            *out,
            repeat=2 if copies == 1 else 1,
        )
    model = tst_jax.load(imputer)
    window = table[list(model.channels)].to_numpy()[: model.config.data.window].copy()
    window[5:9, 0] = np.nan
    rows.append(
        [
            "`model.impute`, one window, warm",
            f"{1000 * best(lambda: model.impute(window), 50):.1f} ms",
            "",
        ]
    )

    pm25 = data / "BeijingPM25Quality/BeijingPM25Quality_TRAIN.ts.gz"
    rows.append(["reading PM25's training file, gzipped", f"{best(lambda: read(pm25)):.2f} s", ""])
    header, _, body = gzip.decompress(pm25.read_bytes()).partition(b"@data\n")
    for copies in (1, 10):
        (scratch / "x.ts").write_bytes(header + b"@data\n" + body * copies)
        command(
            f"`inspect`, {copies * len(body) / 1e6:.0f} MB of `.ts`",
            "inspect",
            scratch / "x.ts",
            repeat=1,
        )
    for name in ("Handwriting/Handwriting_TEST.ts", "PenDigits/PenDigits_TRAIN.ts"):
        own, theirs = (
            best(lambda name=name: read(data / name), 5),
            best(lambda name=name: load_from_tsfile(str(data / name)), 5),
        )
        rows.append(
            [
                f"reading {Path(name).name}",
                f"{own:.3f} s; sktime {theirs:.2f} s ({theirs / own:.1f}×)",
                "",
            ]
        )
    print_table(["", "Time", "Peak MB"], rows)
    print(describe_machine("jax", "pyarrow", "sktime"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(*sys.argv[1:3], Path(os.environ["TST_DATA_DIR"]), Path(folder))
