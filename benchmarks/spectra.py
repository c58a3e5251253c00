"""Spectra of 2,000 steps with one large shape, whose classes differ in 1% of the variance.

python benchmarks/spectra.py WORKDIR
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from common import COMMAND


def spectra(count, rng, steps=2000, classes=4):
    at, y = np.linspace(0, 1, steps), np.arange(count) % classes

    def peaks(places, width):
        return np.exp(-(((at - places[:, None]) / width) ** 2))

    def sized(x, share):
        return x * (share / x.var()) ** 0.5

    shared = sized(peaks(np.array([0.2, 0.45, 0.8]), 0.12).sum(axis=0), 0.93)
    drift = sized(rng.normal(size=(count, 40)) @ peaks(np.linspace(0, 1, 40), 0.03), 0.05)
    own = sized(peaks(np.linspace(0.4, 0.43, classes), 0.04)[y], 0.01)
    return {"X": (shared + drift + own + 0.1 * rng.normal(size=drift.shape))[..., None], "y": y}


if __name__ == "__main__":
    folder, rng = Path(sys.argv[1]), np.random.default_rng(0)
    (folder / "Spectra").mkdir(parents=True, exist_ok=True)
    for split in ("TRAIN", "TEST"):
        np.savez(folder / f"Spectra/Spectra_{split}.npz", **spectra(400, rng))
    flags = [f"--config.data.root={folder}", "--config.task=classification", "--seeds=1"]
    study = ["study", "benchmark", "Spectra", "--methods=default,ridge"]
    subprocess.run([*COMMAND, *study, *flags, f"--workdir={folder}/study"], check=True)
