"""What the closed form makes of a classifier's unlabelled samples, a block at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import PyTree

from tst_jax.core import ridge
from tst_jax.core.ridge import Features
from tst_jax.jobs.label import self_training
from tst_jax.jobs.label.self_training import Scores
from tst_jax.nn import methods
from tst_jax.series import splits
from tst_jax.series.windows import Positions, Windows
from tst_jax.trained.model import Trained
from tst_jax.training.loop import entropy

BLOCK = 1500  # samples that teach each other; so time is linear in their number, and memory level
FEW_FEATURES, FEW_SAMPLES = 1280, 256  # enough to tell a stranger

Pool = Sequence[Windows]  # from one or two files, each in a random order


def familiar(trained: Trained, labelled: Windows, pool: Pool) -> Pool:
    """Without the strangers, which would only mislead: single samples, and then whole files."""
    rng = np.random.default_rng(entropy(trained.settings.seed, "unlabelled/familiar"))
    detectors = trained.detectors(rng, [labelled], FEW_FEATURES)
    known, kept = patterns(trained, detectors, [splits.drawn(labelled, FEW_SAMPLES)]), []
    for windows in (own[rng.permutation(len(own))] for own in pool):
        rows = (patterns(trained, detectors, block) for block in blocks([windows]))
        near = windows[np.concatenate([self_training.in_distribution(known, x) for x in rows])]
        some = [near[:FEW_SAMPLES]]
        if near and not self_training.told_apart(known, patterns(trained, detectors, some)):
            kept.append(near)
    return kept


def guesses(
    trained: Trained, labelled: Windows, kept: Sequence[Positions], pool: Pool
) -> tuple[Pool, Scores]:
    """The pool, block by block, and its probabilities from the labels that each member keeps.

    If the model has weights, its embeddings help to say which samples are alike.
    """
    rng = np.random.default_rng(entropy(trained.settings.seed, "unlabelled/guesses"))
    detectors = trained.detectors(rng, [labelled, *pool], trained.settings.model.features)
    some = np.sort(rng.permutation(len(labelled))[: ridge.LARGEST])
    labelled, kept = labelled[some], [np.flatnonzero(np.isin(some, at)) for at in kept]
    y = np.equal.outer(np.asarray(trained.encode_targets(labelled)), range(trained.arch.outputs))

    def of(block: Pool) -> Scores:
        every, embeddings = [*block, labelled], None
        if trained.variables:
            embeddings = np.concatenate([trained.all_outputs(methods.outline, x) for x in every])
        x = patterns(trained, detectors, every)
        return self_training.guess(x, embeddings, y.astype(float), kept)

    parts = list(blocks(pool))
    return [windows for block in parts for windows in block], np.concatenate(list(map(of, parts)))


def blocks(pool: Pool) -> Iterator[Pool]:
    """Each has its share of every file."""
    count = -(-sum(map(len, pool)) // BLOCK)
    for i in range(count):
        shares = (x[len(x) * i // count : len(x) * (i + 1) // count] for x in pool)
        yield [windows for windows in shares if len(windows)]


def patterns(trained: Trained, detectors: PyTree, sources: Pool) -> Features:
    """The features that follow the plain values."""
    values = np.prod(sources[0].shape)
    return np.concatenate(
        [x[:, values:] for own in sources for x in trained.features(detectors, own)]
    )
