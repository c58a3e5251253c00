"""Scaling each step on its own, for samples that share one large shape, as spectra do."""

import math

import jax
import numpy as np

from tst_jax.data import labels, splits
from tst_jax.data.scaling import Scaler, Statistics
from tst_jax.data.windows import Windows
from tst_jax.nn import random_features
from tst_jax.tasks import ridge

MOST_CELLS = 2**24  # that the steps' statistics are taken from
LEAST_SPREAD = 0.1  # of a step, beside its channel's usual one, so that rounding is not blown up
LEAST_SHARED = 2 / 3  # of the variance; with less, the two scalings hardly differ
LEAST_SAMPLES, TRIAL_SAMPLES, TRIAL_FOLDS = 16, 400, 4


def fitted(found: Windows, statistics: Statistics) -> Scaler:
    """A step that no sample has is scaled as its channel is."""
    channels = statistics.scaler()
    share = min(1, MOST_CELLS / (len(found) * math.prod(found.shape)))
    x = np.ma.masked_invalid(channels.apply(splits.thinned(found, share, 0).take()[0]))
    variance = x.var(axis=0)
    spread = np.sqrt(variance + LEAST_SPREAD**2 * variance.mean(axis=0)).filled(1)
    return Scaler(
        channels.undo(x.mean(axis=0).filled(0)),
        channels.scale * np.where(spread > 0, spread, 1),
        channels.varies,
    )


def pays(found: Windows, statistics: Statistics, split: str, by_class: bool) -> bool:
    """Whether it lowers the out-of-fold error of a ridge regression on random kernels.

    Those see local shapes as the network does, and take a second.
    """
    most = min(TRIAL_SAMPLES, MOST_CELLS // math.prod(found.shape))
    found = splits.thinned(found, min(1, most / len(found)), 0)
    if len(found) < LEAST_SAMPLES:
        return False
    values, valid = found.take()
    channels, steps = statistics.scaler(), fitted(found, statistics)
    unshared = np.ma.masked_invalid((values - steps.offset) / channels.scale) ** 2
    if not 0 < unshared.mean(axis=(0, 1)).sum() < (1 - LEAST_SHARED) * (statistics.std > 0).sum():
        return False
    kept, held = splits.folds(found, TRIAL_FOLDS, split, 0, by_class)
    if not all(map(len, kept)):
        return False
    targets = np.asarray(found.targets)
    if by_class:
        y = np.equal.outer(names := targets.ravel().astype(str), np.unique(names)).astype(float)
    else:
        y = labels.real_numbers(targets, found.series.name)
    y = np.nan_to_num((y - np.nanmean(y, axis=0)) / (np.nanstd(y, axis=0) + 1e-12))

    def error(scaler: Scaler) -> float:
        x = scaler.apply(values).astype(np.float32)
        detectors = random_features.draw_detectors(np.random.default_rng(0), x, valid)
        shares = np.asarray(jax.jit(random_features.features)(detectors, x, valid))[:, x[0].size :]
        _, predictions = ridge.fit_on_folds(shares - shares.mean(axis=0), y, kept, held)
        return float(np.square(predictions - y[np.concatenate(held)]).mean())

    return error(steps) < error(channels)
