"""Spectra of 2,000 steps with one large shape, whose classes differ in 1% of the variance.

python benchmarks/spectra.py WORKDIR
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from common import COMMAND

COUNT, STEPS, CLASSES = 400, 2000, 4


def peaks(places, widths):
    return np.exp(-(((np.linspace(0, 1, STEPS) - places[:, None]) / np.c_[widths]) ** 2))


def sized(x, share):
    return x * (share / x.var()) ** 0.5


def fixed_peaks(y, rng):
    """The class moves a peak a little, under a larger drift. The instrument is precise."""
    shared = sized(peaks(np.array([0.2, 0.45, 0.8]), 0.12).sum(axis=0), 0.94)
    drift = sized(rng.normal(size=(COUNT, 40)) @ peaks(np.linspace(0, 1, 40), 0.03), 0.05)
    own = sized(peaks(np.linspace(0.4, 0.43, CLASSES), 0.04)[y], 0.01)
    return shared + drift + own + 0.001 * rng.normal(size=own.shape)


def moving_peaks(y, rng):
    """The class is the width of a peak that may be anywhere, on a rough shape, with noise."""
    places, widths, heights = np.random.default_rng(1).random((3, 60))
    shared = sized(heights @ peaks(places, 0.003 + 0.05 * widths), 0.98)
    own = sized(peaks(rng.uniform(0.2, 0.8, COUNT), 0.004 * 2**y), 0.01)
    return shared + own + 0.1 * rng.normal(size=own.shape)


if __name__ == "__main__":
    folder, rng, y = Path(sys.argv[1]), np.random.default_rng(0), np.arange(COUNT) % CLASSES
    kinds = {"FixedPeaks": fixed_peaks, "MovingPeaks": moving_peaks}
    for name, make in kinds.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        for split in ("TRAIN", "TEST"):
            np.savez(folder / f"{name}/{name}_{split}.npz", X=make(y, rng)[..., None], y=y)
    flags = [f"--config.data.root={folder}", "--config.task=classification", "--seeds=1"]
    study = ["study", "benchmark", *kinds, "--methods=default,ridge,rocket"]
    subprocess.run([*COMMAND, *study, *flags, f"--workdir={folder}/study"], check=True)
