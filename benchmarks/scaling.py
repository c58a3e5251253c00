"""How time and memory grow with ten times the rows, channels or series.

    python benchmarks/scaling.py

Imputers and forecasters train for one epoch. Classifiers have ten labels, and their usual schedule.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import measure, print_row

# The task, its command, and the (series, steps, channels) of the training file and of the input.
CASES = [
    ("imputation", "impute", (1, 4000, 12), [(1, 35_000, 12), (1, 350_000, 12)]),
    ("imputation", "impute", (1, 4000, 120), [(1, 35_000, 120)]),
    ("forecasting", "forecast", (400, 150, 1), [(400, 150, 1)]),
    ("forecasting", "forecast", (4000, 150, 1), [(4000, 150, 1)]),
]


def saved(path, shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape).cumsum(axis=1)
    np.save(path, np.where(rng.random(shape) < 0.05, np.nan, x))
    return path


def report(command, shape, cost):
    size = " × ".join(f"{n:,}" for n in shape)
    print_row([command, size, f"{cost.seconds:.0f} s", f"{cost.peak_megabytes:,.0f}"])


print_row(["Command", "Series × steps × channels", "Time", "Peak MB"])
for task, command, shape, inputs in CASES:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        flags = f"--task={task}", "--config.train.epochs=1", f"--workdir={folder}/run"
        report(
            f"train, {task}",
            shape,
            measure("train", f"--data={saved(folder / 'a.npy', shape)}", *flags),
        )
        for own in inputs:
            words = folder / "run", saved(folder / "b.npy", own), f"--out={folder}/c.npy"
            report(command, own, measure(command, *words, "--overwrite"))

for effort, count in [("normal", 300), ("quick", 10_000), ("quick", 100_000)]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, shape = Path(scratch), (count, 128, 1)
        np.save(folder / "labels.npy", np.arange(10) % 2)
        flags = [
            f"--data={saved(folder / 'a.npy', (10, *shape[1:]))}",
            f"--config.data.labels={folder}/labels.npy",
            f"--config.data.unlabelled={saved(folder / 'b.npy', shape)}",
            *("--task=classification", f"--effort={effort}", f"--workdir={folder}/run"),
        ]
        report(f"train with unlabelled samples, {effort}", shape, measure("train", *flags))
