"""Adding unlabelled samples to a classifier's stage, each with a first guess at its class."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int, PyTree

from tst_jax.data.windows import Windows
from tst_jax.nn import Architecture, methods
from tst_jax.nn.encoder import Valid
from tst_jax.nn.gaps import Cells
from tst_jax.objectives import SelfTraining
from tst_jax.objectives.unlabelled import GUESSES_HOLD_UNTIL, UNLABELLED
from tst_jax.tasks import labelled
from tst_jax.tasks.trained import TASK, Trained
from tst_jax.training import batching
from tst_jax.training.loop import Stage
from tst_jax.training.step import initial_state

NEIGHBOURS, ROUNDS = 10, 200
SKETCH, SKETCH_WEIGHT = 256, 0.7  # of values and of spectra, each beside the embedding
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
        graph = neighbours(described(encoder, (*examples.sources, *spare)))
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


def described(encoder: Trained, sources: Sequence[Windows]) -> Float[np.ndarray, "n d"]:
    """By embedding, values and spectrum, since each finds neighbours that the others miss."""

    def of_unit_variance(function: batching.Function) -> np.ndarray:
        vectors = np.concatenate([encoder.all_outputs(function, own) for own in sources])
        vectors = vectors - vectors.mean(axis=0)
        spread = np.sqrt(np.square(vectors).sum(axis=-1, keepdims=True).mean(axis=0))
        return (vectors / (spread + 1e-9)).reshape(len(vectors), -1)

    return np.hstack([of_unit_variance(methods.embed), SKETCH_WEIGHT * of_unit_variance(_sketches)])


def _sketches(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch 2 sketch"]:
    """Random projections of values and spectra. They keep distances, and are short."""
    x = jnp.nan_to_num(x[..., : arch.channels])
    views = jnp.stack([x, abs(jnp.fft.fft(x, axis=1))], axis=1).reshape(len(x), 2, -1)
    return views @ jax.random.normal(jax.random.key(0), (views.shape[2], SKETCH))


def neighbours(vectors: Float[np.ndarray, "n d"]) -> scipy.sparse.csr_array:
    """The symmetric graph of nearest neighbours, in which each sample is also its own."""
    size, count = len(vectors), min(NEIGHBOURS + 1, len(vectors))
    squares, parts = np.square(vectors).sum(axis=1), np.array_split(vectors, size // 512 + 1)
    nearest = np.concatenate(
        [
            np.argpartition(squares - 2 * own @ vectors.T, count - 1)[:, :count].copy()
            for own in parts
        ]
    )
    graph = scipy.sparse.csr_array(
        (np.ones(nearest.size), nearest.ravel(), count * np.arange(size + 1)), (size, size)
    )
    return graph + graph.T


def propagated(
    graph: scipy.sparse.csr_array, known: Int[np.ndarray, " k"], classes: Int[np.ndarray, " k"]
) -> Int[np.ndarray, " n"]:
    """Poisson learning (Calder et al. 2020). A sample that no label reaches gets -1."""
    sources, degrees = np.zeros((graph.shape[0], classes.max() + 1)), graph.sum(axis=1)[:, None]
    sources[known, classes] = 1
    sources[known] -= sources[known].mean(axis=0)
    beliefs = np.zeros_like(sources)
    for _ in range(ROUNDS):
        beliefs = (graph @ beliefs + sources) / degrees
    return np.where(beliefs.any(axis=1), beliefs.argmax(axis=1), -1)
