"""Embedding: the vectors of any encoder, and the job of pre-training one without labels.

That encoder learns to group like with like, by `core.objectives.Contrast`.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from ml_collections import ConfigDict

from tst_jax.config import checks
from tst_jax.config.sizing import BY_SAMPLE, WITHOUT_LABELS, Description, Values, window_for_labels
from tst_jax.core import answers, objectives, plots, sizing
from tst_jax.core.job import Job, Metric, Metrics, Picture, Shown
from tst_jax.core.model import Fitted
from tst_jax.core.network import Calendar, Cells, Restorer
from tst_jax.core.objectives import squared_distances
from tst_jax.errors import InputError
from tst_jax.series import labels
from tst_jax.series.examples import Inputs
from tst_jax.series.windows import Positions, Spans, Windows, samples, sliding

RECIPE = {
    "pretrain.epochs": 0,
    "train.refit": False,
    "train.weight_decay": 0.1,
    "validation.tolerance": 0.2,
}
BUDGET = 2e12, 1200  # arithmetic and steps
LONG = 200  # steps, beyond which a few series are cut into windows
LONG_WITH_TIMES = 2000  # and beyond which many are, if they have times
MOST_SCORED = 500
NEIGHBOURS = Metric(
    "neighbour_accuracy",
    "accuracy of the nearest neighbour",
    higher_is_better=True,
    sentence="For {score:.0%} of the samples, the nearest other one is of the same class, "
    "where {name} gives {baseline:.0%}.",
)
AGREEMENT = Metric(
    "agreement",
    "agreement of two views",
    higher_is_better=True,
    sentence="A warped copy of a sample lies nearer to it than to {score:.0%} of the others, "
    "where {name} gives {baseline:.0%}.",
)


@dataclass(frozen=True, eq=False)
class Embedding(answers.Answer):
    """A vector for each sample, for each window of a long series, or for each step."""

    NAME = "embed"
    NEEDS = "--config.model.network=true, since a model without a network has no encoder"

    per_step: bool = False

    @classmethod
    def adopt(cls, model: Fitted) -> Fitted | None:
        return model if model.network.encoder else None

    @property
    def hop(self) -> int:
        """The steps from one window to the next."""
        return max(1, self.model.network.window // (answers.OVERLAP if self.per_step else 1))

    @property
    def width(self) -> int:
        """The length of a vector."""
        network = self.model.network
        return network.transformer.d_model * network.rows

    @cached_property
    def windows(self) -> Windows:
        model = self.model
        series = self.source.series
        if not (model.windowed or self.per_step):
            return samples(series, model.readable(series), model.network.length)
        spans = Spans.whole(series if model.windowed else series.without_padding())
        spans = sliding(series, spans, model.network.window, self.hop).spans
        return Windows(series, spans, model.network.length)  # with room for any horizon

    @property
    def rows(self) -> tuple[Positions, Positions | None]:
        spans = self.windows.spans
        if self.per_step:
            return super().rows
        return spans.sample, spans.stop - 1 if self.model.windowed else None

    def array(self) -> np.ndarray:
        if self.per_step:
            parts = ((part, [z]) for part, z in self.model.outputs("embed_steps", self.windows))
            return answers.overlap_add(self.windows, parts, [self.width])[0]
        vectors = self.windows.averaged(partial(embed, self.model))
        return np.where(answers.unread(self.model, self.windows), np.nan, vectors)

    def columns(self) -> dict[str, Any]:
        vectors = self.array()[self.rows] if self.per_step else self.array()
        return {f"embedding_{i}": column for i, column in enumerate(vectors.T)}

    def cutting(self, step_seconds: float) -> answers.Cutting:
        hop = self.hop if self.model.windowed else None
        return answers.Cutting(hop, self.width if self.per_step else 0)

    def encoder_inputs(self, x: Cells, calendar: Calendar | None) -> tuple[Array, Array]:
        """Returns what the encoder reads of single windows. A sample ends at its last reading."""
        model = self.model
        network = model.network
        x = jnp.asarray(x, jnp.float32)
        if x.ndim != 3 or x.shape[1] > network.window or x.shape[2] != network.channels:
            wanted = f"(batch, up to {network.window} steps, {network.channels} channels)"
            raise InputError(f"x has shape {x.shape}. It should be {wanted}.")
        shape = *x.shape[:2], 2 * len(network.cycles)
        calendar = jnp.broadcast_to(jnp.nan if calendar is None else calendar, shape)
        stop = None if model.windowed else answers.ends(x)
        inputs = answers.window_at(model, x, calendar, 0, stop)
        series: Any = network.apply(model.members[0], *inputs, method="prepare")
        return series.inputs, series.valid

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        def vectors(inputs: Inputs) -> Array:
            summary: Any = self.model.network.apply(variables, *inputs, method="summarise")
            return summary.embedding

        return answers.over_windows(self.model, vectors, x, calendar, self.hop)


def embed(model: Fitted, windows: Windows) -> np.ndarray:
    """Returns a vector for each window."""
    return model.apply("summarise", windows).embedding


def _windows(config: ConfigDict, data: Description) -> Values:
    """Long series are cut as they will be for labels. There is no answer to test."""
    limit = LONG if not data.many else LONG_WITH_TIMES if data.timed or data.streamed else np.inf
    long = data.typical_length > limit or data.labels_steps
    window = window_for_labels(data) if long else None
    return {"data.window": window, "data.test_fraction": 0.0, "validation.fraction": 0.1}


def _contrast(config: ConfigDict, data: Description) -> Values:
    """Contrast needs a large batch. An imputer's encoder goes on restoring cells."""
    objective = "masked" if config.model.fill == "autoregression" else "contrastive"
    batch = min(data.examples + data.unlabelled, sizing.CONTRAST_BATCH)
    return {"pretrain.objective": objective, "train.batch_size": batch}


def _schedule(config: ConfigDict, data: Description) -> Values:
    """A further file's samples count like the training file's."""
    every = dataclasses.replace(data, examples=data.examples + data.unlabelled)
    return sizing.schedule(config, every, *BUDGET)


def prepare(model: Fitted, fit: Windows, everything: Windows, data: Description) -> Fitted:
    """Returns the model with a head that restores cells."""
    contrastive = model.config.pretrain.objective == "contrastive"
    return model.with_state(network=model.network.as_kind(Restorer, contrastive=contrastive))


def score(model: Fitted, windows: Windows) -> tuple[Metrics, Metrics]:
    """Returns how well the vectors group like with like, and what chance would give.

    `agreement` is the share of the other samples that a warped copy is further from than from its
    original. With classes, `neighbour_accuracy` is the share whose nearest has the same one.
    """
    windows = windows.at_most(MOST_SCORED)
    values, valid = windows.take()
    scaler = model.channel_scaler
    keys = jax.random.split(jax.random.key(0), len(windows))
    warped = jax.jit(jax.vmap(objectives.VIEWS.apply))(keys, scaler.apply(values), valid)
    vectors = embed(model, windows)
    copies = embed(model, windows.with_values(scaler.undo(np.asarray(warped, float))))
    far = squared_distances(copies, vectors)
    further = (far > far.diagonal()[:, None]).sum() / max(far.size - len(far), 1)
    scores = {"agreement": float(further), "samples": len(windows)}
    chance = {"name": "chance", "agreement": 0.5}
    names = labels.class_names(windows.targets)
    if names is not None:
        vectors = vectors[names != ""]
        names = names[names != ""]
        far = squared_distances(vectors, vectors)
        np.fill_diagonal(far, np.inf)
        scores["neighbour_accuracy"] = float((names[far.argmin(axis=1)] == names).mean())
        chance["neighbour_accuracy"] = float((names[:, None] == names).mean())
    return scores, chance


def pictures(model: Fitted, shown: Shown) -> Iterator[Picture]:
    """Yields those of the report."""
    note = "Each row has a training sample, and then those whose vectors are nearest to it."
    yield Picture("Neighbours", note, partial(_neighbours, model, shown.training))


def _neighbours(model: Fitted, windows: Windows) -> plots.Figure:
    """Draws a few samples, each with its nearest neighbours."""
    windows = windows.at_most(plots.MOST_POINTS)
    vectors = embed(model, windows)
    rows = np.unique(np.linspace(0, len(windows) - 1, 4).astype(int))
    far = squared_distances(vectors[rows], vectors)
    far[range(len(rows)), rows] = -1  # a sample comes first, also beside its copies
    nearest = far.argsort(axis=1)[:, :5].ravel()
    titles = plots.titles(windows[nearest], model.windowed)
    names = labels.class_names(windows.targets)
    if names is not None:
        titles = [f"{title}: {name}" for title, name in zip(titles, names[nearest], strict=True)]
    grid = len(rows), len(nearest) // len(rows)
    figure, axes = plots.panels(*grid, (9, 1.5 * len(rows)), sharex=True, sharey="row")
    values = model.channel_scaler.apply(windows[nearest].values)
    for axis, sample, title in zip(axes, values, titles, strict=True):
        axis.plot(sample[:, : plots.MOST_CHANNELS], linewidth=1)
        axis.set_title(plots.literal(title), fontsize=8)
        axis.tick_params(labelsize=7)
    return figure


JOB = Job(
    fixed=BY_SAMPLE | WITHOUT_LABELS,
    keys=(
        *checks.MASKS,
        *checks.UNLABELLED,
        *checks.LABELS,
        "pretrain.objective",
        "train.huber_delta",
    ),
    cutting=(_windows,),
    rules=(RECIPE, _contrast, *sizing.SAMPLE_ENCODER, _schedule, sizing.rarely),
    prepare=prepare,
    objective=objectives.pretext,
    score=score,
    metrics=(NEIGHBOURS, AGREEMENT),
    verb=Embedding,
    pictures=pictures,
)
