"""The pictures that any network has: its learning curves, embeddings and attention."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from tst_jax.core import plots
from tst_jax.core.job import Picture, Shown
from tst_jax.core.model import Fitted
from tst_jax.core.network import Network
from tst_jax.core.plots import Figure
from tst_jax.series import labels
from tst_jax.series.examples import Inputs
from tst_jax.series.windows import Windows
from tst_jax.training.devices import RUNS_ONCE
from tst_jax.training.loop import Stage

MOST_ATTENDING_TOKENS = 512


def of_network(
    model: Fitted, shown: Shown, history: pd.DataFrame, stages: Mapping[str, Stage]
) -> Iterator[Picture]:
    """Yields the pictures that suit a model's network.

    Args:
        model: It has been trained.
        shown: The data that may be shown.
        history: The losses, with a row for each epoch.
        stages: Of its training, by name.
    """
    note = "Training loss includes dropout and any augmentation."
    yield Picture("Learning curves", note, partial(learning_curves, history, stages))
    needs = model.schema.needs
    if not (needs.labels or needs.continuous):  # the vectors themselves are the result
        shown = shown._replace(windows=shown.training, split="training")
    if model.network.filler or not shown.windows:  # an encoder that only corrects shows little
        return
    if len(shown.windows) > 2:
        note = f"Each point is a {shown.split} example."
        yield Picture("Embeddings", note, partial(embeddings, model, shown.windows))
    note = f"The last block, over all heads; at most {MOST_ATTENDING_TOKENS} tokens."
    yield Picture("Attention", note, partial(attention, model, shown.windows))


def learning_curves(history: pd.DataFrame, stages: Mapping[str, Stage]) -> Figure:
    """Draws a panel for each stage."""
    figure, axes = plots.panels(1, len(stages), (min(9, 5.5 * len(stages)), 3))
    for axis, (name, stage) in zip(axes, stages.items(), strict=True):
        for column, colour in (("train", plots.BLUE), ("validation", plots.ORANGE)):
            losses = history[history.stage == name].set_index("epoch")[f"{column}_loss"].dropna()
            if len(losses):
                marker = "o" if len(losses) < 15 else ""
                axis.plot(losses.astype(float), color=colour, marker=marker, ms=3, label=column)
        axis.set(title=name, xlabel="epoch", ylabel=stage.objective.name)
        axis.locator_params("x", integer=True, nbins=6, min_n_ticks=1)
        axis.legend(frameon=False)
    return figure


def embeddings(model: Fitted, windows: Windows) -> Figure:
    """Draws the first two principal components, coloured by label or else by place in the data."""
    windows = windows.at_most(plots.MOST_POINTS)
    vectors = model.apply("summarise", windows).embedding
    left, spread, _ = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    x, y = (left[:, :2] * spread[:2]).T
    shares = spread**2 / max((spread**2).sum(), 1e-12)
    figure, (axis,) = plots.panels(1, 1, (7, 5))
    axis.set_xlabel(f"first component ({shares[0]:.0%} of variance)")
    axis.set_ylabel(f"second component ({shares[1]:.0%})")
    if model.schema.needs.labels == "numbers":
        legend = "true target"
        colours = labels.real_numbers(np.asarray(windows.targets), "")[:, 0]
    elif (names := labels.class_names(windows.targets)) is not None:
        _draw_classes(axis, x, y, names)
        return figure
    elif np.ptp(windows.spans.start):
        legend = "first step of the window"
        colours = windows.spans.start
    else:
        legend = "sample"
        colours = windows.spans.sample
    figure.colorbar(axis.scatter(x, y, c=colours, s=12, linewidths=0), label=legend)
    return figure


def _draw_classes(axis: plots.Axes, x: np.ndarray, y: np.ndarray, names: Any) -> None:
    """Draws points by class, with names on the clusters. A legend of many would be unreadable."""
    import matplotlib

    classes, codes = np.unique(names, return_inverse=True)
    palette = matplotlib.colormaps["tab10" if len(classes) <= 10 else "tab20"]
    axis.scatter(x, y, c=palette(codes % 20), s=12, linewidths=0)
    for code, name in enumerate(classes[: plots.MOST_TICKS]):
        box = {"facecolor": "white", "edgecolor": palette(code % 20), "alpha": 0.85, "pad": 1.5}
        middle = np.median(x[codes == code]), np.median(y[codes == code])
        text = plots.literal(name or "no label", 14)
        axis.text(*middle, text, ha="center", va="center", fontsize=8, bbox=box)


def attention(model: Fitted, windows: Windows) -> Figure:
    """Draws which steps attend to which, for a few windows."""
    few = windows.at_most(3)
    inputs = model.inputs(few)
    stride = model.network.transformer.stride
    maps = np.asarray(_attention_weights(model.network, model.members[0], inputs))
    figure, axes = plots.panels(1, len(few), (3 * len(few), 2.9))
    titles = plots.titles(few, model.windowed)
    for axis, weights, valid, title in zip(axes, maps, inputs.valid, titles, strict=True):
        tokens = min(-(-valid.sum() // stride), len(weights))
        extent = 0, tokens * stride, tokens * stride, 0
        image = axis.imshow(weights[:tokens, :tokens], cmap="magma", vmin=0, extent=extent)
        figure.colorbar(image, shrink=0.7).ax.tick_params(labelsize=7)
        axis.set_title(plots.literal(title), fontsize=10)
        axis.set(xlabel="step attended to", ylabel="step attending")
        axis.locator_params(integer=True)
    return figure


@partial(jax.jit, static_argnums=0, compiler_options=RUNS_ONCE)
def _attention_weights(
    network: Network, variables: PyTree, inputs: Inputs
) -> Float[Array, "batch queries keys"]:
    """Returns those of the last block, averaged over heads and over any shared channels."""
    encoder = network.transformer
    _, sown = network.apply(variables, *inputs, method="embed_steps", mutable="intermediates")
    last_block = sown["intermediates"]["encoder"][f"block_{encoder.num_blocks - 1}"]
    ((queries, keys),) = last_block["attention"]["queries_and_keys"]
    tokens = keys.shape[1]
    distance = abs(jnp.arange(tokens)[:MOST_ATTENDING_TOKENS, None] - jnp.arange(tokens))
    near = distance <= (encoder.attention_window or tokens)
    allowed = inputs.valid[:, None, None, :: encoder.stride][..., :tokens] & near

    def by_head(x: Array) -> Float[Array, "heads batch channels tokens width"]:
        x = x.reshape(len(inputs.valid), -1, *x.shape[1:])
        return jnp.moveaxis(x[:, : plots.MOST_CHANNELS], 3, 0)

    def one_head(head: tuple[Array, Array]) -> Array:
        scores = jnp.einsum("bcqw,bckw->bcqk", *head).astype(jnp.float32) * keys.shape[-1] ** -0.5
        return jax.nn.softmax(scores, where=allowed).mean(axis=1)[..., :MOST_ATTENDING_TOKENS]

    # The heads take turns, since a long series has many keys.
    heads = by_head(queries[:, :MOST_ATTENDING_TOKENS]), by_head(keys)
    return jax.lax.map(one_head, heads).mean(axis=0)
