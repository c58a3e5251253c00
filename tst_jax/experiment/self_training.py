"""Adding unlabelled samples to a classifier's stage, each with a first guess at its class."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int, PyTree

from tst_jax.data.windows import Windows
from tst_jax.nn import methods
from tst_jax.objectives import SelfTraining
from tst_jax.objectives.unlabelled import GUESSES_HOLD_UNTIL, UNLABELLED
from tst_jax.tasks import labelled
from tst_jax.tasks.trained import TASK, Trained
from tst_jax.training.loop import Stage
from tst_jax.training.step import initial_state

NEIGHBOURS, ROUNDS, REACH = 10, 100, 0.99
MOST_LABELLED = 5000  # with more, the labels need no help from first guesses


def with_unlabelled(
    stage: Stage, model: Trained, spare: Sequence[Windows], pretrained: PyTree | None
) -> Stage:
    """Each member has its own copy of them, guessed from its own labels, so folds stay apart."""
    examples, count = stage.examples, sum(map(len, spare))
    kept, classes = stage.kept or [np.arange(len(examples))], np.asarray(examples.targets)
    guesses = [np.full(count, UNLABELLED)] * len(kept)
    if pretrained and stage.begins_at < GUESSES_HOLD_UNTIL and len(examples) <= MOST_LABELLED:
        state = initial_state(stage.arch, stage.optimizer, stage.keys("weights")[0], pretrained)
        encoder = model.replace(variables={TASK: state.variables})
        vectors = [encoder.all_outputs(methods.embed, own) for own in (*examples.sources, *spare)]
        graph = neighbours(np.concatenate(vectors))
        guesses = [-2 - propagated(graph, own, classes[own])[len(classes) :] for own in kept]

    sources, targets = (
        examples.sources + tuple(spare) * len(kept),
        np.concatenate([classes, *guesses]),
    )
    copies = len(classes) + np.arange(len(kept) * count).reshape(len(kept), -1)
    repeats = labelled.repeats(len(classes), count)
    return dataclasses.replace(
        stage,
        objective=SelfTraining(**vars(stage.objective)),
        examples=dataclasses.replace(examples, sources=sources, targets=targets.astype(np.int32)),
        kept=[
            np.append(np.tile(own, repeats), more) for own, more in zip(kept, copies, strict=True)
        ],
    )


def neighbours(vectors: Float[np.ndarray, "n d"]) -> scipy.sparse.csr_array:
    """The graph of nearest neighbours by cosine, symmetric and normalised by degree."""
    vectors = vectors - vectors.mean(axis=0)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-9
    size, count = len(vectors), min(NEIGHBOURS + 1, len(vectors))
    parts = np.array_split(vectors, size // 512 + 1)
    nearest = np.concatenate(
        [np.argpartition(-own @ vectors.T, count - 1)[:, :count].copy() for own in parts]
    )
    graph = scipy.sparse.csr_array(
        (np.ones(nearest.size), nearest.ravel(), count * np.arange(size + 1)), (size, size)
    )
    graph += graph.T
    scale = scipy.sparse.diags_array(graph.sum(axis=1) ** -0.5)
    return scale @ graph @ scale


def propagated(
    graph: scipy.sparse.csr_array, known: Int[np.ndarray, " k"], classes: Int[np.ndarray, " k"]
) -> Int[np.ndarray, " n"]:
    """Label spreading (Zhou et al. 2004). A sample that no label reaches gets -1."""
    seeds = np.zeros((graph.shape[0], classes.max() + 1))
    seeds[known, classes] = 1
    beliefs = seeds
    for _ in range(ROUNDS):
        beliefs = REACH * (graph @ beliefs) + seeds
    return np.where(beliefs.any(axis=1), beliefs.argmax(axis=1), -1)
