"""A quick trial on labelled samples, which tells sizing how they should be scaled."""

import dataclasses
import math

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config.tasks import TASKS
from tst_jax.data import labels, splits
from tst_jax.data.scaling import Scaler, Statistics
from tst_jax.data.windows import Windows
from tst_jax.linear import features, ridge
from tst_jax.sizing.description import Description

MOST_CELLS = 2**23
LEAST_SAMPLES, RIDGE_SAMPLES, FEATURES, FOLDS = 16, 400, 1280, 4
LEAST_SHARED = 2 / 3  # of the variance; with less, scaling by step changes little


def describe(
    config: ConfigDict, data: Description, windows: Windows, statistics: Statistics
) -> Description:
    """Only what the config leaves open is tried."""
    kind = TASKS[config.task].labels
    if not kind or config.data.window or config.data.scaling:
        return data
    count = min(RIDGE_SAMPLES, MOST_CELLS // math.prod(windows.shape))
    splitter = splits.Splitter(config.validation.split, by_class=kind == "classes")
    one_shape = _steps_pay(splits.drawn(windows, count), statistics, splitter)
    return dataclasses.replace(data, one_shape=one_shape)


def _steps_pay(windows: Windows, statistics: Statistics, splitter: splits.Splitter) -> bool:
    """By the out-of-fold error of a ridge on random kernels, which see shapes as the stem does."""
    if len(windows) < LEAST_SAMPLES:
        return False
    values, valid = windows.take()
    channels, steps = statistics.scaler(), statistics.step_scaler(windows)
    unshared = np.ma.masked_invalid((values - steps.offset) / channels.scale) ** 2
    if not 0 < unshared.mean(axis=(0, 1)).sum() < (1 - LEAST_SHARED) * np.sum(channels.varies):
        return False
    split = splitter.folds(windows, FOLDS)
    if not all(map(len, split.kept)):
        return False
    y = np.asarray(windows.targets)
    if splitter.by_class:
        y = np.equal.outer(names := y.ravel().astype(str), np.unique(names)).astype(float)
    else:
        y = labels.real_numbers(y, windows.series.name)
    y = y / np.ma.masked_invalid(y).std(axis=0).filled(0).clip(1e-30)

    def error(scaler: Scaler) -> float:
        x = scaler.apply(values).astype(np.float32)
        undated, rng = x[..., :0], np.random.default_rng(0)
        detectors = features.draw(rng, x[:32], undated[:32], valid[:32], FEATURES, numbers=False)
        _, shares = features.by_kind(detectors, x, undated, valid)
        predictions = ridge.fit(shares, y, split).out_of_fold
        return float(np.nanmean(np.square(predictions - y[split.all_held])))

    return error(steps) < error(channels)
