"""How the runs of formats 1 and 2 went, so that a stopped one goes on as it began."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core.gaps import Cells, Valid
from tst_jax.experiment.self_training import joined
from tst_jax.linear.released import neighbours, propagated
from tst_jax.nn import Architecture, methods
from tst_jax.objectives.released import GUESSES_HOLD_UNTIL, UNLABELLED, SelfTraining
from tst_jax.series import splits
from tst_jax.series.series import Series
from tst_jax.series.windows import Positions, Spans, Windows
from tst_jax.trained import TASK, Trained
from tst_jax.training import batching
from tst_jax.training.loop import Stage
from tst_jax.training.step import initial_state

SKETCH, SKETCH_WEIGHT = 256, 0.7  # of values and of spectra, each beside the embedding
MOST_LABELLED = 5000  # with more, there were no first guesses


class Splitter(splits.Splitter):
    """It cut all classes at one time, left no gap there, and validated on evenly spaced windows."""

    def hold_out(self, series: Series, spans: Spans, fraction: float) -> tuple[Spans, Spans]:
        if self.how != "time" or self.along_time:
            return super().hold_out(series, spans, fraction)
        held = dataclasses.replace(self, by_class=False).held(Windows(series, spans, 1), fraction)
        return spans[~held], spans[held]

    def scored(self, count: int, stride: int) -> Positions:
        return np.arange(0, count, stride)


def imputing_as_then(trained: Trained) -> Trained:
    return trained.replace(ranges=None, sums=())


def with_guesses(
    stage: Stage, model: Trained, pool: Sequence[Windows], pretrained: PyTree | None
) -> Stage:
    """The first came from a graph of neighbours, and later ones from the network itself."""
    examples, kept = stage.examples, stage.split.kept
    classes, guesses = (
        np.asarray(examples.targets),
        [np.full(sum(map(len, pool)), UNLABELLED)] * len(kept),
    )
    if pretrained and stage.begins_at < GUESSES_HOLD_UNTIL and len(examples) <= MOST_LABELLED:
        state = initial_state(stage.arch, stage.optimizer, stage.keys("weights")[0], pretrained)
        encoder = model.replace(variables={TASK: state.variables})
        graph = neighbours(_described(encoder, (*examples.sources, *pool)))
        guesses = [-2 - propagated(graph, at, classes[at])[len(classes) :] for at in kept]
    stage = dataclasses.replace(stage, objective=SelfTraining(**vars(stage.objective)))
    return joined(stage, pool, np.concatenate([classes, *guesses]).astype(np.int32))


def _described(encoder: Trained, sources: Sequence[Windows]) -> Float[np.ndarray, "n d"]:
    """By embedding, values and spectrum, since each finds neighbours that the others miss."""

    def of_unit_variance(function: batching.Function) -> np.ndarray:
        vectors = np.concatenate([encoder.all_outputs(function, part) for part in sources])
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
