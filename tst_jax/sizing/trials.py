"""Quick trials on labelled samples, which tell sizing how to scale them and their targets."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from tst_jax.config.tasks import TASKS
from tst_jax.core import ridge
from tst_jax.core.ridge import Features, Targets
from tst_jax.jobs.label import features
from tst_jax.series import labels, splits
from tst_jax.series.scaling import Scaler, Statistics, root, shortfall, square
from tst_jax.series.windows import Windows
from tst_jax.sizing.description import Description

MOST_CELLS = 2**23
LEAST_SAMPLES, RIDGE_SAMPLES, FEATURES, FOLDS = 16, 400, 1280, 4
LEAST_SHARED = 2 / 3  # of the variance; with less, scaling by step changes little
LEAST_SKEW, CLEARLY_WORSE = 0.5, 1.1


def describe(
    config: ConfigDict, data: Description, windows: Windows, statistics: Statistics
) -> Description:
    """Only what the config leaves open is tried."""
    if not (kind := TASKS[config.task].labels):
        return data
    some = splits.drawn(windows, min(RIDGE_SAMPLES, MOST_CELLS // math.prod(windows.shape)))
    if len(some) < LEAST_SAMPLES:
        return data
    splitter = splits.Splitter(config.validation.split, by_class=kind == "classes")
    if not (config.data.window or config.data.scaling):
        data = dataclasses.replace(data, one_shape=_steps_pay(some, statistics, splitter))
    if kind == "numbers" and config.data.root_targets is None and config.train.folds:
        skewed = _skewed(_numbers(windows)) and _roots_do(some, statistics, splitter)
        data = dataclasses.replace(data, skewed=skewed)
    return data


def _steps_pay(windows: Windows, statistics: Statistics, splitter: splits.Splitter) -> bool:
    """By the out-of-fold error of a ridge on random kernels, which see shapes as the stem does."""
    channels, steps = statistics.scaler(), statistics.step_scaler(windows)
    unshared = np.ma.masked_invalid((windows.take()[0] - steps.offset) / channels.scale) ** 2
    if not 0 < unshared.mean(axis=(0, 1)).sum() < (1 - LEAST_SHARED) * np.sum(channels.varies):
        return False
    split = splitter.folds(windows, FOLDS)
    if not all(map(len, split.kept)):
        return False
    if splitter.by_class:
        names = np.asarray(windows.targets).ravel().astype(str)
        y = np.equal.outer(names, np.unique(names)).astype(float)
    else:
        y = _numbers(windows)
    y = y / _spread(y)

    def error(scaler: Scaler) -> float:
        _, shares = _features(windows, scaler, numbers=False)
        predictions = ridge.fit(shares, y, split).out_of_fold
        return float(np.nanmean(np.square(predictions - y[split.all_held])))

    return error(steps) < error(channels)


def _skewed(y: Targets) -> bool:
    """Whether all targets are amounts with a long upper tail, most of which their roots lose."""

    def skew(y: Targets) -> Float[np.ndarray, " outputs"]:
        known = np.ma.masked_invalid(y)
        return (((known - known.mean(axis=0)) / _spread(y)) ** 3).mean(axis=0).filled(0)

    evened = skew(y) > np.maximum(2 * abs(skew(root(y))), LEAST_SKEW)
    return bool(evened.all() and not (y < 0).any())


def _roots_do(windows: Windows, statistics: Statistics, splitter: splits.Splitter) -> bool:
    """So few samples cannot show a small gain, but they do show a target that is plainly linear."""
    split, y = splitter.folds(windows, FOLDS), _numbers(windows)
    if not all(map(len, split.kept)):
        return False
    both, truth, errors = np.hstack([y, root(y)]), y[split.all_held], []
    for x in _features(windows, statistics.scaler(), numbers=True):
        estimates = ridge.fit(x, both / _spread(both), split).out_of_fold * _spread(both)
        plain, roots = np.hsplit(estimates, 2)
        rooted = square(roots * shortfall(roots, root(truth)))
        errors.append([np.nansum(((one - truth) / _spread(y)) ** 2) for one in (plain, rooted)])
    plain, rooted = np.sqrt(errors).min(axis=0)
    return bool(rooted < CLEARLY_WORSE * plain)


def _features(windows: Windows, scaler: Scaler, numbers: bool) -> list[Features]:
    values, valid = windows.take()
    x = scaler.apply(values).astype(np.float32)
    undated, rng = x[..., :0], np.random.default_rng(0)
    detectors = features.draw(rng, x[:32], undated[:32], valid[:32], FEATURES, numbers)
    return features.by_kind(detectors, x, undated, valid)


def _numbers(windows: Windows) -> Targets:
    return labels.real_numbers(np.asarray(windows.targets), windows.series.name)


def _spread(y: Targets) -> Float[np.ndarray, " outputs"]:
    return np.ma.masked_invalid(y).std(axis=0).filled(0).clip(1e-30)
