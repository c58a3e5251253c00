"""Which data each picture shows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from matplotlib.figure import Figure

from tst_jax.data.series import Series, Values
from tst_jax.data.windows import Windows
from tst_jax.nn import Architecture, Network, methods
from tst_jax.nn.encoder import Valid
from tst_jax.nn.gaps import Cells
from tst_jax.report import plots
from tst_jax.tasks import imputation, regression
from tst_jax.tasks.trained import TASK, Trained
from tst_jax.training import devices

MOST_POINTS = 2000
MOST_ATTENDING_TOKENS = 512
PLOTTED_STEPS = 300


def _thinned(found: Windows) -> Windows:
    return found[:: -(-len(found) // MOST_POINTS)]


def _axis(series: Series, sample: int, start: int, stop: int) -> np.ndarray:
    if series.times is not None and series.times.dtype.kind == "M" and start >= 0:
        return series.times[sample, start:stop]
    return np.arange(start, stop)


def predictions(trained: Trained, found: Windows) -> Figure:
    if trained.classes is not None:
        truth = np.asarray(trained.encode_targets(found))
        predicted = trained.scores(found).argmax(axis=1)
        return plots.confusion(truth[truth >= 0], predicted[truth >= 0], trained.classes)
    some = slice(None, None, -(-len(found) // MOST_POINTS))
    truth, predicted = regression.true_values(found)[some], trained.scores(found)[some]
    return plots.predicted_against_true(truth, predicted, trained.target_names)


def restored(trained: Trained, found: Windows) -> Figure:
    """The middle window, with outages cut into it or with its future hidden."""
    one = found[len(found) // 2 :][:1]
    horizon = trained.arch.horizon
    truth, valid = one.take()
    if horizon:
        hidden = np.broadcast_to(
            np.arange(one.length)[:, None] >= one.length - horizon, truth.shape
        )
    else:
        hidden = imputation.hidden_cells(
            trained, (0.25, min(6, -(-one.length // 8))), truth.shape, 0
        )
    known = np.where(hidden, np.nan, truth)
    function, network = (
        (methods.forecast, TASK) if horizon else (methods.reconstruct, trained.imputer or TASK)
    )
    outputs = trained.all_outputs(function, one, network=network, hidden=hidden)
    estimate = np.full_like(truth, np.nan)
    estimate[:, -horizon:] = trained.in_units(outputs, known)
    estimate[~hidden] = np.nan
    x = _axis(one.series, one.spans.sample[0], one.spans.start[0], one.spans.stop[0])
    return plots.overlay(
        x,
        known[valid],
        estimate[valid],
        trained.channel_names,
        "forecast" if horizon else "imputed",
        truth[valid],
    )


def embeddings(trained: Trained, found: Windows) -> Figure:
    found = _thinned(found)
    vectors = trained.members[0].all_outputs(methods.embed, found)
    if trained.classes is not None:
        numbers = np.asarray(trained.encode_targets(found))
        return plots.embedding_map(
            vectors[numbers >= 0], numbers[numbers >= 0], "class", trained.classes
        )
    if trained.target_scaler:
        targets = regression.true_values(found)[:, 0]
        return plots.embedding_map(
            vectors, targets, f"true {plots.literal(trained.target_names[0])}", None
        )
    along_time = np.ptp(found.spans.start) > 0
    return plots.embedding_map(
        vectors,
        found.spans.start if along_time else found.spans.sample,
        "first step of the window" if along_time else "sample",
        None,
    )


def attention(trained: Trained, found: Windows) -> Figure:
    few = found[:: -(-len(found) // 3)]
    values, valid = few.take()
    x, stride = trained.scaler.apply(values), trained.arch.stride
    weights = _attention_weights(
        trained.arch, methods.members(trained.variables[TASK])[0], x, valid
    )
    tokens = -(-valid.sum(axis=1) // stride)
    maps = [np.asarray(own)[:size, :size] for own, size in zip(weights, tokens, strict=True)]
    ids = few.series.sample_ids[few.spans.sample]
    titles = [
        f"from step {start}" if trained.windowed else f"sample {name}"
        for name, start in zip(ids, few.spans.start, strict=True)
    ]
    return plots.attention_maps(maps, titles, stride)


@functools.partial(jax.jit, static_argnums=0, compiler_options=devices.RUNS_ONCE)
def _attention_weights(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch queries keys"]:
    """Of the last block, averaged over heads and over any shared channels."""
    _, sown = Network(arch).apply(variables, x, valid, method="embed", mutable="intermediates")
    last_block = sown["intermediates"]["encoder"][f"block_{arch.num_blocks - 1}"]
    ((q, k),) = last_block["attention"]["queries_and_keys"]
    tokens = q.shape[1]
    q, k = (
        a.reshape(len(x), -1, *a.shape[1:])[:, : plots.MOST_CHANNELS]
        for a in (q[:, :MOST_ATTENDING_TOKENS], k)
    )
    distance = abs(jnp.arange(q.shape[2])[:, None] - jnp.arange(tokens))
    allowed = valid[:, None, None, :: arch.stride][..., :tokens] & (
        distance <= (arch.attention_window or tokens)
    )

    def one_head(head: tuple[Array, Array]) -> Array:
        scores = jnp.einsum("bcqw,bckw->bcqk", *head).astype(jnp.float32) * q.shape[-1] ** -0.5
        return jax.nn.softmax(scores, where=allowed).mean(axis=1)[..., :MOST_ATTENDING_TOKENS]

    return jax.lax.map(one_head, (jnp.moveaxis(q, 3, 0), jnp.moveaxis(k, 3, 0))).mean(axis=0)


def filled_gaps(series: Series, values: Values) -> Figure:
    """The stretch whose number of filled cells is nearest to a quarter."""
    filled = np.isnan(series.values) & ~np.isnan(values)
    totals = np.pad(np.cumsum(filled.mean(axis=2), axis=1), ((0, 0), (1, 0)))
    width = min(PLOTTED_STEPS, filled.shape[1])
    shares = (totals[:, width:] - totals[:, :-width]) / width
    sample, start = map(
        int, np.unravel_index(abs(shares - 0.25 + (shares == 0) * 2).argmin(), shares.shape)
    )
    stop = min(start + width, series.lengths[sample])
    estimate = np.where(filled, values, np.nan)[sample, start:stop]
    return plots.overlay(
        _axis(series, sample, start, stop),
        series.values[sample, start:stop],
        estimate,
        series.channel_names,
        "imputed",
    )


def forecast_of_first(series: Series, future: Values, times: np.ndarray | None) -> Figure:
    stop, horizon = series.lengths[0], future.shape[1]
    start = max(0, stop - max(4 * horizon, 48))
    x = _axis(series, 0, start, stop)
    x = np.concatenate(
        [x, times[0] if times is not None and x.dtype.kind == "M" else stop + np.arange(horizon)]
    )
    known = np.pad(
        series.values[0, start:stop].astype(float), ((0, horizon), (0, 0)), constant_values=np.nan
    )
    estimate = np.pad(future[0], ((stop - start, 0), (0, 0)), constant_values=np.nan)
    return plots.overlay(x, known, estimate, series.channel_names, "forecast")
