"""A classifier's unlabelled samples: which of them it uses, and how they join a stage."""

import dataclasses
import logging

import numpy as np
from jaxtyping import PyTree

from tst_jax.series import splits
from tst_jax.series.windows import Windows
from tst_jax.sizing import samples
from tst_jax.trained import TASK, Trained, unlabelled
from tst_jax.trained.unlabelled import Pool
from tst_jax.training.loop import Stage
from tst_jax.training.step import initial_state

log = logging.getLogger(__name__)

WORTH_A_WARNING = 0.25  # the share of strangers


def without_strangers(model: Trained, labelled: Windows, given: Pool) -> Pool:
    given = [windows for windows in given if len(windows)]
    if not (given and model.settings.model.features):  # format 2 took them all
        return given
    pool = unlabelled.familiar(model, labelled, given)
    count, used = sum(map(len, given)), sum(map(len, pool))
    if used < count:
        log.log(
            logging.WARNING if count - used > WORTH_A_WARNING * count else logging.INFO,
            "%d of %d unlabelled samples are unlike the labelled ones, so their classes are not "
            "guessed. If they are of the same kind, add a few of them to the labelled ones.",
            count - used, count,
        )  # fmt: skip
    if used:
        log.info("Learning from %d unlabelled samples too, by guessing their classes.", used)
    return pool


def for_networks(pool: Pool, seed: int) -> Pool:
    """As many as their training has time for."""
    share = min(1, samples.MOST_SELF_TAUGHT / max(sum(map(len, pool)), 1))
    return [splits.thinned(windows, share, seed) for windows in pool]


def with_guesses(stage: Stage, model: Trained, pool: Pool, start: PyTree | None) -> Stage:
    """Each member has its own copy of them, guessed from its own labels, so folds stay apart."""
    (labelled,), kept = stage.examples.sources, stage.split.kept
    if start:  # the encoder that the stage starts from
        state = initial_state(stage.arch, stage.optimizer, stage.keys("weights")[0], start)
        model = model.replace(variables={TASK: state.variables})
    pool, guesses = unlabelled.guesses(model, labelled, kept, pool)
    known = np.eye(guesses.shape[2])[np.asarray(stage.examples.targets)]
    return joined(stage, pool, np.concatenate([known, *guesses.swapaxes(0, 1)], dtype=np.float32))


def joined(stage: Stage, pool: Pool, targets: np.ndarray) -> Stage:
    """`targets` are the labelled examples', and then the pool's for one member after another."""
    examples, kept, count = stage.examples, stage.split.kept, sum(map(len, pool))
    copies = len(examples) + np.arange(len(kept) * count).reshape(len(kept), -1)
    repeats = samples.repeats(len(examples), count)
    mixed = [np.append(np.tile(at, repeats), more) for at, more in zip(kept, copies, strict=True)]
    sources = examples.sources + tuple(pool) * len(kept)
    examples = dataclasses.replace(examples, sources=sources, targets=targets)
    return dataclasses.replace(stage, examples=examples, split=stage.split._replace(kept=mixed))
