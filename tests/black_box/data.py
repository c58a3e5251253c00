"""Made-up tables whose truth is known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def wave(count, period=24):
    return np.cos(2 * np.pi * np.arange(count) / period)


def lagging(values, memory=0.75):
    return lfilter([1 - memory], [1, -memory], values)


def timed(step="h", **columns):
    table = pd.DataFrame(columns).round(3)
    table.insert(0, "time", pd.date_range("2023-06-05", periods=len(table), freq=step))
    return table


def room(rows=480, seed=0):
    """`wall` is twice `air`, less 10."""
    air = 18 + 3 * wave(rows) + 4 * lagging(noise(rows, seed), 0.9)
    return timed(air=air, wall=2 * air - 10 + noise(rows, seed + 1) / 10)


def takes(kinds, labels, steps=16, seed=0, **per_take):
    """A recording for each label. Its kind, from 0 to 2, sets its period."""
    signal = np.concatenate([wave(steps, (4, 16, 7)[kind]) for kind in kinds])
    columns = {"id": [f"t{i:03}" for i in range(len(kinds))], **per_take, "label": labels}
    table = pd.DataFrame({name: np.repeat(own, steps) for name, own in columns.items()})
    table.insert(1, "step", np.tile(range(steps), len(kinds)))
    return table.assign(x=(signal + noise(len(signal), seed) / 5).round(3))
