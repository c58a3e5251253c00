"""The charts of a classifier or regressor, and the picture of an explanation."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from tst_jax.core import plots
from tst_jax.core.plots import BLUE, GREY, ORANGE, literal
from tst_jax.errors import number
from tst_jax.jobs.label import members
from tst_jax.jobs.label.members import Labeller
from tst_jax.series import Values, labels
from tst_jax.series.windows import Windows

RANKED_CLASSES, DRAWN_TARGETS, DRAWN_SAMPLES = 6, 3, 3
RELIANCE_CHANNELS, RELIANCE_STRETCHES = 24, 8
FEWEST_SAMPLES, MOST_SWAPPED, MOST_CELLS = 8, 256, 2**21  # the last two at once
LATEST_STEPS = 300  # that are drawn of a series with a prediction at every step


def confusion(model: Labeller, windows: Windows) -> Figure:
    """Draws true against predicted classes. The darker a cell, the larger its share of its row."""
    names = [literal(name, 16) for name in model.state.classes]
    truth = members.encode(model, windows)
    counts = np.zeros((len(names), len(names)), int)
    np.add.at(counts, (truth, members.predict(model, windows).argmax(axis=1)), truth >= 0)
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    side = np.clip(2 + 0.25 * len(names), 4, 8)
    figure, (axis,) = plots.panels(1, 1, (side, side))
    axis.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for row, column in np.argwhere(counts) if len(names) <= plots.MOST_TICKS else ():
        colour = "white" if shares[row, column] > 0.5 else "black"
        axis.text(column, row, counts[row, column], color=colour, ha="center", va="center", size=8)
    step = -(-len(names) // plots.MOST_TICKS)
    axis.set_xticks(range(0, len(names), step), names[::step], rotation=90)
    axis.set_yticks(range(0, len(names), step), names[::step])
    axis.set(xlabel="predicted class", ylabel="true class")
    return figure


def rankings(model: Labeller, windows: Windows) -> Figure:
    truth = members.encode(model, windows)
    chances = members.predict(model, windows)
    present, counts = np.unique(truth[truth >= 0], return_counts=True)
    figure, (roc, exact) = plots.panels(1, 2, (8, 3.2))
    for i in present[np.argsort(counts)][: RANKED_CLASSES if len(present) > 1 else 0]:
        false, recall, precision = labels.curves(chances[:, i], truth == i)
        roc.plot(false, recall, label=f" {literal(model.state.classes[i])}")
        exact.plot(recall, precision)
    roc.set(xlabel="false-positive rate", ylabel="recall")
    exact.set(xlabel="recall", ylabel="precision", ylim=(0, 1.05))
    roc.legend(loc="lower right", frameon=False)
    return figure


def predicted_against_true(model: Labeller, windows: Windows) -> Figure:
    drawn = slice(None, None, -(-len(windows) // plots.MOST_POINTS))
    truth = labels.real_numbers(np.asarray(windows.targets), windows.series.name)[drawn]
    predicted = members.predict(model, windows)[drawn]
    count = min(truth.shape[1], DRAWN_TARGETS)
    names = model.schema.reading.target_column or ["target"] * count
    figure, axes = plots.panels(1, count, (4.2, 4) if count == 1 else (3 * count, 3))
    for axis, name, x, y in zip(axes, map(literal, names), truth.T, predicted.T, strict=False):
        axis.scatter(x, y, 8, BLUE, alpha=0.45, linewidths=0)
        axis.axline((y[0], y[0]), slope=1, color=GREY)
        axis.set(xlabel=f"true {name}", ylabel=f"predicted {name}")
    return figure


def reliance(model: Labeller, windows: Windows) -> Figure:
    """Draws the effect of permutations. With many channels, neighbours are swapped together."""
    time, count = windows.shape
    groups = np.array_split(np.arange(count), min(count, RELIANCE_CHANNELS))
    edges = np.linspace(0, time, min(time, RELIANCE_STRETCHES) + 1).round()
    stretch = np.searchsorted(edges, np.arange(time), "right")[:, None]
    swaps = [np.isin(np.arange(count), group) for group in (np.zeros(0), *groups)]
    swaps += [stretch == i for i in range(1, len(edges))]

    few = windows.at_most(max(FEWEST_SAMPLES, MOST_SWAPPED // len(swaps)))
    values = few.take()[0]
    others = np.roll(values, len(few) // 2, axis=0)
    others = np.where(np.isnan(others + values), values, others)
    together = MOST_CELLS // values.size + 1
    outputs = []
    for first in range(0, len(swaps), together):
        copies = np.concatenate(
            [np.where(x, others, values) for x in swaps[first : first + together]]
        )
        swapped = few[np.arange(len(copies)) % len(few)].with_values(copies)
        outputs.append(members.predictions(model, swapped)[members.WHOLE])
    by_swap = np.concatenate(outputs).reshape(len(swaps), -1)
    by_group, by_stretch = np.split(abs(by_swap[1:] - by_swap[0]).mean(axis=1), [len(groups)])

    figure, (left, right) = plots.panels(1, 2, (9, max(2.4, 0.8 + 0.17 * len(groups))))
    order = np.argsort(by_group)
    names = (dict.fromkeys(model.names[i] for i in groups[group][[0, -1]]) for group in order)
    titles = [literal(" to ".join(ends)) for ends in names]
    left.barh(range(len(order)), by_group[order], color=BLUE, tick_label=titles)
    right.stairs(by_stretch, edges, fill=True, color=BLUE)
    left.set(xlabel="mean change of the outputs")
    right.set(xlabel="step", ylabel="mean change of the outputs")
    return figure


def weights(model: Labeller, windows: Windows, weights: Values, target: int, name: str) -> Figure:
    """Draws a column for each of a few samples, with their weightiest channels."""
    series = windows.series
    titles = _titles(model, windows, target, name)
    sizes = abs(weights[list(titles)])
    channels = np.sort(np.argsort(-sizes.sum(axis=(0, 1)), kind="stable")[: plots.MOST_CHANNELS])
    size = 10, 1.2 + 1.2 * len(channels)
    figure, axes = plots.panels(len(channels), len(titles), size, sharex="col", sharey="row")
    colours = LinearSegmentedColormap.from_list("", [BLUE, "white", ORANGE])
    most = sizes.max() or 1
    for column, (sample, title) in enumerate(titles.items()):
        stop = series.observed_lengths[sample]
        steps = np.arange(max(stop - LATEST_STEPS, 0) if model.windowed else 0, stop)
        panels = axes[column :: len(titles)]
        for axis, channel in zip(panels, channels, strict=True):
            shade = axis.pcolormesh(
                np.append(steps, stop) - 0.5, [0, 1], weights[sample, steps, channel][None],
                cmap=colours, vmin=-most, vmax=most, transform=axis.get_xaxis_transform(),
            )  # fmt: skip
            axis.plot(steps, series.values[sample, steps, channel], color="black", linewidth=1)
        panels[0].set_title(title, fontsize=10)
        panels[-1].set_xlabel(
            f"step, up to {series.moment(sample, stop - 1)}" if series.dated else "step"
        )
    for axis, channel in zip(axes[:: len(titles)], channels, strict=True):
        axis.set_ylabel(plots.channel_label((series.channels or model.names)[channel]))
    label = "against the class, or for it" if model.state.classes else "lowers it, or raises it"
    figure.colorbar(shade, ax=axes, label=label, aspect=10 + 5 * len(channels))
    return figure


def _titles(model: Labeller, windows: Windows, target: int, name: str) -> dict[int, str]:
    """Returns those of the samples to draw: the first, but of different classes if there are any."""
    ids = [literal(name, 14) for name in windows.series.sample_ids]
    first = range(len(ids))[:DRAWN_SAMPLES]
    if model.windowed:
        return {i: f"series {ids[i]}" for i in first}
    scores = members.predict(model, windows)
    if not model.state.classes:
        return {
            i: f"sample {ids[i]}: {literal(name, 14)} {number(scores[i, target])}" for i in first
        }
    best = scores.argmax(axis=1)
    drawn = [*dict.fromkeys([*np.sort(np.unique(best, return_index=True)[1]), *first])][
        :DRAWN_SAMPLES
    ]
    classes = [literal(name, 14) for name in model.state.classes]
    return {i: f"sample {ids[i]}: class {classes[best[i]]}, {scores[i].max():.0%}" for i in drawn}
