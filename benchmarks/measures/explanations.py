"""Whether `explain` finds the cells that matter, and how long its command takes for 100 samples.

    python benchmarks/suite.py explanations [SET …]

In `burst`, the class is the period of 16 steps that lie anywhere in four channels of noise. In
every set, a tenth of each test sample's cells is then removed: those with the greatest weights,
random ones, or those that are weightiest in another sample. The figure is how far the predicted
class's probability falls, or a regressor's estimate in standard deviations of the estimates.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
from common import argument_parser, describe_machine, measure, print_row, print_table, split_files

import tst_jax
from tst_jax.io.read import read

SETS = "burst Handwriting SpokenArabicDigits SelfRegulationSCP1 CricketX AppliancesEnergy"
REGRESSIONS, SAMPLES, REMOVED = ("AppliancesEnergy", "FloodModeling1"), 100, 0.1


def bursts(count, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(count, 128, 4)), rng.integers(2, size=count)
    steps = rng.integers(112, size=(count, 1)) + np.arange(16)
    cells = np.arange(count)[:, None], steps, rng.integers(4, size=(count, 1))
    inside = np.zeros(x.shape, bool)
    x[cells] += 3 * np.sin(2 * np.pi * np.arange(16) / np.where(y, 4, 8)[:, None])
    inside[cells] = True
    return x, y, inside


def trained(name, workdir):
    """The model, the training mean, some test samples, and where any bursts are in them."""
    if name == "burst":
        (x_train, y, _), (x, _, inside) = bursts(300, seed=10), bursts(SAMPLES, seed=11)
        return tst_jax.train({}, x_train, y, task="classification", workdir=workdir), 0, x, inside
    train, test = split_files(name)
    task = "regression" if name in REGRESSIONS else "classification"
    x_train, x = (np.asarray(read(path).series.values, float) for path in (train, test))
    x = x[np.random.default_rng(0).permutation(len(x))[:SAMPLES]]
    model = tst_jax.train({}, train, task=task, workdir=workdir)
    return model, np.nanmean(x_train, axis=(0, 1)), x, None


def fall(model, x, weights, replacement):
    seen = ~np.isnan(x)
    order = np.argsort(np.where(seen, -weights, np.inf).reshape(len(x), -1), kind="stable")
    top = order.argsort().reshape(x.shape) < REMOVED * seen.sum(axis=(1, 2), keepdims=True)
    answer = model.predict_proba if model.classes else model.predict
    before, after = answer(x), answer(np.where(top, replacement, x))
    if not model.classes:
        return (before - after).mean() / before.std()
    return (before - after)[np.arange(len(x)), before.argmax(axis=1)].mean()


def row(name, scratch):
    model, mean, x, inside = trained(name, scratch / "run")
    np.save(scratch / "x.npy", x)
    words = "explain", scratch / "run", scratch / "x.npy", f"--out={scratch}/why.npy"
    cost = measure(*words, env=os.environ | {"TST_CACHE_DIR": str(scratch / "cache")})
    weights = np.load(scratch / "why.npy")
    rankings = weights, np.random.default_rng(0).random(x.shape), np.roll(weights, 1, axis=0)
    falls = [
        " / ".join(f"{fall(model, x, ranking, by):.2f}" for ranking in rankings)
        for by in (np.nan, mean)
    ]
    top = np.arange(len(x)), weights.reshape(len(x), -1).argmax(axis=1)
    hits = "" if inside is None else f"{inside.reshape(len(x), -1)[top].mean():.0%}"
    return [name, " × ".join(map(str, x.shape)), *falls, hits, f"{cost.seconds:.1f} s"]


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("sets", nargs="*", default=SETS.split())
    names = parser.parse_args(argv).sets
    columns = "made missing: top / random / other", "set to the mean", "in the burst", "command"
    print_table(["set", "shape", *columns], [])
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            print_row(row(name, Path(scratch)))
    print(describe_machine("jax", "numpy"))
