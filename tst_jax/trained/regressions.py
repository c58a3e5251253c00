"""Fitting the ridge regressions of a classifier or regressor. They do not need its networks."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, PyTree

from tst_jax.core import ridge
from tst_jax.core.ridge import Ridge, Targets
from tst_jax.jobs.label import features, self_training
from tst_jax.series.splits import Split
from tst_jax.series.windows import Windows
from tst_jax.trained import unlabelled
from tst_jax.trained.held_out import HeldOut
from tst_jax.trained.model import Trained
from tst_jax.training.loop import entropy

log = logging.getLogger(__name__)

MOST_FEATURE_CELLS, LEAST_ROWS = 2**26, 64  # that the regressions learn from


class Regressions(NamedTuple):
    detectors: PyTree
    ridges: list[Ridge]  # one for each kind of feature
    taught: Ridge | None  # on the patterns, with any unlabelled samples
    scored: Bool[np.ndarray, " held"]  # the held-out windows that they have predicted


def fit(trained: Trained, held_out: HeldOut) -> Regressions | None:
    config, training, windows = trained.settings, held_out.training, held_out.windows
    if not (config.model.closed_form and trained.arch.outputs):
        return None
    # The training windows and then any others, numbered as one.
    sources, split, learnt = [training], held_out.split, len(training)
    if windows and not held_out.on_folds:
        sources, split = [training, windows], Split(split.kept[:1], [learnt + split.held[0]])
        learnt += len(windows) if config.train.refit and windows.series is training.series else 0
    truth = np.concatenate([targets(trained, source) for source in sources])

    rng = np.random.default_rng(entropy(config.seed, "train/kernels"))
    detectors = trained.detectors(rng, [training, *held_out.unlabelled], config.model.features)
    sizes = [x.shape[1] for x in features.by_kind(detectors, *trained.for_features(training[:1]))]
    most = max(MOST_FEATURE_CELLS // sum(sizes), LEAST_ROWS)
    most = min(most, ridge.LARGEST) if sizes[0] > ridge.LARGEST or held_out.unlabelled else most
    used = _bounded(split, len(truth), most, rng)
    if not used.all():
        counts = f"{used.sum():,} of the {len(used):,}"
        log.info("The ridge regressions learn from %s samples, drawn at random.", counts)

    table, first = np.empty((used.sum(), sum(sizes)), np.float32), 0
    for source, wanted in zip(sources, np.split(used, [len(training)]), strict=False):
        for rows in trained.features(detectors, source[wanted]):
            table[first : (first := first + len(rows))] = rows
    number = np.cumsum(used) - 1
    folds = Split(*([number[rows[used[rows]]] for rows in side] for side in split))
    kinds = np.split(table, np.cumsum(sizes[:-1]), axis=1)
    labelled = truth[used], folds, used[:learnt].sum()
    ridges = [ridge.fit(x, *labelled) for x in kinds]
    blocks = unlabelled.blocks(held_out.unlabelled)
    taught = [
        self_training.fit(kinds[-1], *labelled, unlabelled.patterns(trained, detectors, block))
        for block in blocks
    ]
    mean = self_training.averaged(taught) if taught else None
    return Regressions(detectors, ridges, mean, used[split.all_held])


def targets(trained: Trained, windows: Windows) -> Targets:
    """Scaled numbers; or a column for each class, with its weight in its own samples' rows."""
    truth = np.asarray(trained.encode_targets(windows))
    if not trained.classes:
        return truth
    weights = np.asarray(trained.baseline.get("weights") or 1.0)
    return np.equal.outer(truth, range(len(trained.classes))) * weights


def _bounded(
    split: Split, count: int, most: int, rng: np.random.Generator
) -> Bool[np.ndarray, " n"]:
    """At most this many rows, at random. Held-out ones come first, if that leaves room."""
    used = np.isin(np.arange(count), split.all_held)
    used &= 2 * used.sum() <= most
    used[rng.permutation(np.flatnonzero(~used))[: most - used.sum()]] = True
    return used
