"""Which data each picture shows."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree
from matplotlib.figure import Figure

from tst_jax import tasks
from tst_jax.core.gaps import Cells, Valid
from tst_jax.experiment.plan import Plan
from tst_jax.experiment.run import Result
from tst_jax.experiment.stages import is_refit
from tst_jax.io.source import Source
from tst_jax.linear import RUNS_ONCE
from tst_jax.model import forecasts
from tst_jax.nn import Architecture, build, methods
from tst_jax.report import events, outlook, plots
from tst_jax.report.labelled import MOST_POINTS, Held, Section
from tst_jax.scoring import intervals
from tst_jax.scoring.embeddings import class_names, distances
from tst_jax.scoring.errors import true_values
from tst_jax.scoring.outages import hidden_cells
from tst_jax.series.series import Series, Values, chunks
from tst_jax.series.windows import Windows
from tst_jax.trained import TASK, Trained, estimates
from tst_jax.training.feed import inputs

MOST_ATTENDING_TOKENS = 512
PLOTTED_STEPS = 300


def _axis(series: Series, sample: int, start: int, stop: int) -> np.ndarray:
    if series.times is not None and series.times.dtype.kind == "M" and start >= 0:
        return series.times[sample, start:stop]
    return np.arange(start, stop)


def _titles(trained: Trained, windows: Windows) -> list[str]:
    if trained.windowed:
        return [f"from step {start}" for start in windows.spans.start]
    return [f"sample {name}" for name in windows.series.sample_ids[windows.spans.sample]]


def sections(plan: Plan, result: Result, workdir: PurePath, held: Held) -> Iterator[Section]:
    """Those of a report that need Matplotlib. The most telling comes first."""
    model, method, outcome = result.model, tasks.find(result.model.task).METHOD, result.outcome
    unseen, windows, split = held

    def png(picture: Callable[..., Figure], *arguments: Any) -> Callable[[], bytes]:
        return lambda: plots.to_bytes(picture(*arguments))

    if method == "embed":
        note = "Each row has a training sample, and then those whose vectors are nearest to it."
        yield "Neighbours", note, png(neighbours, model, plan.everything)
    band = " A band should hold the truth nine times in ten." if model.calibration else ""
    if model.arch.horizon:
        note = (
            "The forecast in orange; and before it a backtest in green, beside its best baseline."
        )
        ahead = forecasts.upcoming(model, Source(plan.sources.train, plan.sources.reading))[0]
        tested = unseen if unseen and plan.sources.test is None else model
        yield (
            "Forecast",
            note + band,
            png(outlook.picture, model, ahead[: plots.MOST_CHANNELS], tested),
        )
    elif windows and model.imputer:
        note = f"A stretch of {split} data with gaps hidden, and the model's answer in orange."
        shown = unseen if unseen and method == "impute" else model
        yield "Imputation", note + band, png(restored, shown, windows)
    if model.detector:
        found = events.in_training_data(model, Source(plan.sources.train, plan.sources.reading))
        note = "This is what tst-jax detect finds in the training data. " + "\n".join(
            events.lines(found)
        )
        yield "Readings that look wrong", note, png(events.picture, found)
    if not plan.stages:
        return
    history = pd.DataFrame(outcome.history) if outcome else pd.read_csv(workdir / "history.csv")
    stages = {name: plan.stages.get(name, plan.stages["train"]) for name in history.stage}
    losses = {name: stage.objective.name for name, stage in stages.items()}
    curves = png(plots.learning_curves, history, losses, sum(map(is_refit, plan.stages)))
    yield "Learning curves", "Training loss includes dropout and any augmentation.", curves
    if model.arch.inputs.fill == "autoregression":  # its encoder only corrects, and shows little
        return
    windows, split = (plan.everything, "training") if method == "embed" else (windows, split)
    if windows and len(windows) > 2:
        yield "Embeddings", f"Each point is a {split} example.", png(embeddings, model, windows)
    if windows:
        note = f"The last block, over all heads; at most {MOST_ATTENDING_TOKENS} tokens."
        yield "Attention", note, png(attention, model, windows)


def restored(trained: Trained, windows: Windows) -> Figure:
    """The middle window, with outages cut into it."""
    one, levels = windows[len(windows) // 2 :][:1], intervals.scored_levels(trained)
    (truth, valid), gap = one.take(), max(min(6, -(-one.length // 8)), one.length // 16)
    known = np.where(hidden_cells(trained, (0.25, gap), truth.shape, 0), np.nan, truth)
    estimate, *bands = estimates.impute(trained, one.as_series().replace(values=known), levels)
    estimate[~np.isnan(known)] = np.nan
    every = list(range(trained.arch.channels))
    shown = [i for i in every if not np.isnan(truth[..., i]).all()] or every
    known, estimate, truth, *bands = (x[valid][:, shown] for x in (known, estimate, truth, *bands))
    x = _axis(one.series, one.spans.sample[0], one.spans.start[0], one.spans.start[0] + valid.sum())
    names = [trained.channel_names[i] for i in shown]
    return plots.overlay(x, known, estimate, names, "imputed", truth, bands)


def embeddings(trained: Trained, windows: Windows) -> Figure:
    windows = windows.at_most(MOST_POINTS)
    function = methods.predict_and_embed if trained.arch.outputs else methods.embed
    vectors = trained.members[0].all_outputs(function, windows)[:, trained.arch.outputs :]
    if trained.classes is not None:
        numbers = np.asarray(trained.encode_targets(windows))
        known = numbers >= 0
        return plots.embedding_map(vectors[known], numbers[known], "class", trained.classes)
    if trained.target_scaler:
        legend = f"true {plots.literal(trained.target_names[0])}"
        return plots.embedding_map(vectors, true_values(windows)[:, 0], legend, None)
    if (names := class_names(windows)) is not None:
        classes, numbers = np.unique(np.where(names == "", "no label", names), return_inverse=True)
        return plots.embedding_map(vectors, numbers, "class", classes.tolist())
    if np.ptp(windows.spans.start):
        return plots.embedding_map(vectors, windows.spans.start, "first step of the window", None)
    return plots.embedding_map(vectors, windows.spans.sample, "sample", None)


def neighbours(trained: Trained, windows: Windows) -> Figure:
    windows = windows.at_most(MOST_POINTS)
    vectors = trained.all_outputs(methods.embed, windows)
    some = np.unique(np.linspace(0, len(windows) - 1, 4).astype(int))
    far = distances(vectors[some], vectors)
    far[np.arange(len(some)), some] = -1
    nearest, names = far.argsort(axis=1)[:, :5], class_names(windows)
    shown = windows[nearest.ravel()]
    titles = _titles(trained, shown)
    if names is not None:
        titles = [f"{title}: {names[i]}" for title, i in zip(titles, nearest.flat, strict=True)]
    return plots.small_series(trained.scaler.apply(shown.take()[0]), titles, len(some))


def attention(trained: Trained, windows: Windows) -> Figure:
    few = windows.at_most(3)
    arch, stride = trained.arch, trained.arch.stem.stride
    x, valid = inputs(few, trained.input_scaler, arch.calendar)
    weights = _attention_weights(arch, methods.members(trained.variables[TASK])[0], x, valid)
    tokens = -(-valid.sum(axis=1) // stride)
    maps = [own[:size, :size] for own, size in zip(np.asarray(weights), tokens, strict=True)]
    return plots.attention_maps(maps, _titles(trained, few), stride)


@functools.partial(jax.jit, static_argnums=0, compiler_options=RUNS_ONCE)
def _attention_weights(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch queries keys"]:
    """Of the last block, averaged over heads and over any shared channels."""
    _, sown = build(arch).apply(variables, x, valid, method="embed", mutable="intermediates")
    last_block = sown["intermediates"]["encoder"][f"block_{arch.blocks.num_blocks - 1}"]
    ((q, k),) = last_block["attention"]["queries_and_keys"]
    tokens = q.shape[1]
    q = q[:, :MOST_ATTENDING_TOKENS]
    q, k = (a.reshape(len(x), -1, *a.shape[1:])[:, : plots.MOST_CHANNELS] for a in (q, k))
    distance = abs(jnp.arange(q.shape[2])[:, None] - jnp.arange(tokens))
    near = distance <= (arch.blocks.attention_window or tokens)
    allowed = valid[:, None, None, :: arch.stem.stride][..., :tokens] & near

    def one_head(head: tuple[Array, Array]) -> Array:
        scores = jnp.einsum("bcqw,bckw->bcqk", *head).astype(jnp.float32) * q.shape[-1] ** -0.5
        return jax.nn.softmax(scores, where=allowed).mean(axis=1)[..., :MOST_ATTENDING_TOKENS]

    return jax.lax.map(one_head, (jnp.moveaxis(q, 3, 0), jnp.moveaxis(k, 3, 0))).mean(axis=0)


def filled_gaps(series: Series, values: Values, bands: Sequence[Values] = ()) -> Figure:
    """The stretch whose number of filled cells is nearest to a quarter."""
    filled: np.ndarray = np.zeros(values.shape[:2])
    for part in chunks(values):
        filled[part] = (np.isnan(series.values[part]) & ~np.isnan(values[part])).mean(axis=2)
    totals = np.pad(np.cumsum(filled, axis=1), ((0, 0), (1, 0)))
    width = min(PLOTTED_STEPS, filled.shape[1])
    shares = (totals[:, width:] - totals[:, :-width]) / width
    misfit = abs(shares - 0.25 + (shares == 0) * 2)
    sample, start = map(int, np.unravel_index(misfit.argmin(), shares.shape))
    stop = min(start + width, series.lengths[sample])
    known, estimate, *edges = (x[sample, start:stop] for x in (series.values, values, *bands))
    estimate = np.where(np.isnan(known), estimate, np.nan)
    x = _axis(series, sample, start, stop)
    return plots.overlay(x, known, estimate, series.channel_names, "imputed", bands=edges)


def forecast(trained: Trained, source: Source) -> Figure:
    windows = forecasts.upcoming(trained, source)[0]
    return outlook.picture(trained, windows[: plots.MOST_CHANNELS], trained)
