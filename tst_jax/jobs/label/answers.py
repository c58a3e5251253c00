"""The verbs `predict` and `explain`, and the pictures in a classifier's or regressor's report."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core import answers, plots
from tst_jax.core.job import Picture, Shown
from tst_jax.core.model import Fitted
from tst_jax.core.network import Calendar, Cells
from tst_jax.core.plots import BLUE, GREY, ORANGE, Figure, literal
from tst_jax.errors import InputError, listing, number
from tst_jax.jobs.label import members
from tst_jax.jobs.label.members import Labeller, LabellerState, Outputs
from tst_jax.series import Values, labels, marked
from tst_jax.series.windows import Positions, Spans, Windows, ending_at, samples

# Explanations.
REMOVALS = 64  # of stretches from a sample, which its channels share
FEWEST_STRETCHES = 4  # of a channel
BATCH_CELLS = 2**22
BATCH_COPIES = 2048
NAMED = 10  # channels, in what `explain` prints
DRAWN_SAMPLES = 3
LATEST_STEPS = 300  # that are drawn of a series with a prediction at every step

# The report.
RANKED_CLASSES = 6
DRAWN_TARGETS = 3
RELIANCE_CHANNELS = 24
RELIANCE_STRETCHES = 8
FEWEST_SAMPLES = 8  # that each swap is tried on
MOST_SWAPPED = 256  # copies of samples in all, unless that leaves fewer
SWAPPED_CELLS = 2**21  # at a time


def true_values(windows: Windows) -> Float[np.ndarray, "n targets"]:
    """Returns a regressor's targets, in their own units."""
    return labels.real_numbers(np.asarray(windows.targets), windows.series.name)


def target_names(model: Labeller) -> tuple[str, ...]:
    """Returns the columns that a regressor learnt, or else stand-ins."""
    numbered = tuple(f"target_{i}" for i in range(model.state.network.outputs))
    return model.schema.target_column or (("target",) if len(numbered) == 1 else numbered)


class OfLabeller(answers.Answer[LabellerState]):
    """A verb of a classifier or regressor."""

    NEEDS = "--task=classification or regression"

    @classmethod
    def adopt(cls, model: Fitted) -> Fitted | None:
        return model if isinstance(model.state, LabellerState) else None

    @cached_property
    def windows(self) -> Windows:
        """A window for each sample or, if steps have labels, one ending at each row or step.

        Arrays that are no longer than its window are single windows.
        """
        series = self.source.series
        length = self.model.network.length
        if not self.model.windowed:
            return samples(series, self.model.readable(series), length)
        if self.source.rows is None and series.lengths.max() <= length:
            return ending_at(series, np.arange(len(series)), series.lengths, length)
        sample, step = self.source.rows or Spans.whole(series).steps
        return ending_at(series, sample, step + 1, length)


@dataclass(frozen=True, eq=False)
class Prediction(OfLabeller):
    """A label or targets for each window. One without any reading gets None, or NaN."""

    NAME = "predict"

    @cached_property
    def scores(self) -> Float[np.ndarray, "n outputs"]:
        """The classes' probabilities, or the targets."""
        unread = answers.unread(self.model, self.windows)
        return np.where(unread, np.nan, members.predict(self.model, self.windows))

    @property
    def rows(self) -> tuple[Positions, Positions | None]:
        spans = self.windows.spans
        return spans.sample, spans.stop - 1 if self.model.windowed else None

    def array(self) -> np.ndarray:
        classes = self.model.state.classes
        if not classes:
            return self.scores[:, 0] if self.scores.shape[1] == 1 else self.scores
        unknown = np.isnan(self.scores).any(axis=1)
        mixed = len(set(map(type, classes))) > 1
        predicted = np.array(classes, object if mixed else None)[self.scores.argmax(axis=1)]
        return np.where(unknown, np.array(None), predicted) if unknown.any() else predicted

    def columns(self) -> dict[str, Any]:
        classes = self.model.state.classes
        if not classes and self.scores.shape[1] > 1:
            targets = zip(target_names(self.model), self.scores.T, strict=True)
            return {f"prediction_{name}": column for name, column in targets}
        chances = zip(classes, self.scores.T, strict=False)
        return {"prediction": self.array()} | {f"probability_{name}": x for name, x in chances}

    def cutting(self, step_seconds: float) -> answers.Cutting:
        return super().cutting(step_seconds)._replace(width=self.model.state.network.outputs)

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        outputs = partial(members.pure_predict, self.model, variables)
        return self.model.state.decode(answers.over_windows(self.model, outputs, x, calendar, 1))


@dataclass(frozen=True, eq=False)
class Explanation(OfLabeller):
    """How much each cell speaks for a prediction, by taking stretches of each channel away.

    That needs no gradient, so it also sees what the closed forms' counts and quantiles respond to.
    """

    NAME = "explain"
    CONTINUES = True

    target: str | int | None = None
    progress: Callable[[str, int, int], None] | None = None

    def __post_init__(self) -> None:
        _ = self.target_number  # refuses a wrong target before any data is read

    @cached_property
    def target_number(self) -> int:
        """The output of a regressor that is explained."""
        if self.target is None:
            return 0
        if self.model.state.classes:
            raise InputError("A classifier's predicted class is explained. Leave the target out.")
        names = target_names(self.model)
        numbers = {str(i): i for i in range(len(names))} | {name: i for i, name in enumerate(names)}
        if str(self.target) not in numbers:
            raise InputError(
                f"This model has no target {self.target!r}. Name one of: {listing(names)}."
            )
        return numbers[str(self.target)]

    @cached_property
    def weights(self) -> Values:
        """Each cell's weight. One that several windows read has the sum of its weights in them."""
        series = self.source.series
        spans = self.windows.spans
        length = max(int(spans.sizes.max()), self.windows.length)
        stretches = max(REMOVALS // series.num_channels, FEWEST_STRETCHES)
        copies = np.clip(BATCH_CELLS // (length * series.num_channels), 1, BATCH_COPIES)
        together = max(1, copies // (series.num_channels * stretches))
        weights = np.zeros(series.values.shape, np.float32)
        for first in range(0, len(spans), together):
            part = spans[first : first + together]
            by_window = self._weights(Windows(series, part, length), stretches, copies)
            window, step, channel = np.nonzero(by_window)
            cells = part.sample[window], part.start[window] + step, channel
            np.add.at(weights, cells, by_window[window, step, channel])
            if self.progress:
                self.progress("Explaining predictions", first + len(part), len(spans))
        return weights

    def _weights(self, windows: Windows, stretches: int, copies: int) -> Values:
        """Returns the weights within some windows, by running so many `copies` of them at a time.

        A stretch is taken away by moving it to the usual values. Its effect is shared among its
        cells by how far each was moved. Then a sparse channel's readings are dropped by a move of
        NaN, all together since any one shows that it was measured, and share that effect evenly.
        """
        model = self.model
        values = windows.values
        usual = model.statistics.mean
        if model.scaler.offset.ndim > 1:  # the samples all share one large shape
            usual = model.scaler.offset.take(range(windows.length), axis=0, mode="clip")
        unusual = np.nan_to_num(values - usual).swapaxes(1, 2)
        tents = _tents(windows.spans.sizes, stretches, windows.length)
        ways = [(values, tents[:, :, None] * unusual[:, None])]
        # Among usual values, a line across a gap changes nothing, and only the counts fall.
        counted = model.state.sparse & ~np.isnan(values)
        if counted.any():
            drops = np.where(counted, np.nan, 0).mT[:, None]
            ways.append((np.where(counted, usual, values), drops))

        chosen = _outputs_with(model, windows, values).argmax(axis=1)
        weights = np.zeros_like(unusual)
        for start, moves in ways:
            support = self._support(_outputs_with(model, windows, start), chosen)
            removals = np.argwhere(moves.any(axis=3))
            for first in range(0, len(removals), copies):
                sample, stretch, channel = removals[first : first + copies].T
                move = moves[sample, stretch, channel]
                moved = start[sample]
                moved[range(len(move)), :, channel] -= move
                left = self._support(_outputs_with(model, windows[sample], moved), chosen[sample])
                sizes = np.nan_to_num(abs(move), nan=1)
                shares = sizes / sizes.sum(axis=1, keepdims=True)
                np.add.at(weights, (sample, channel), (support[sample] - left)[:, None] * shares)
        return weights.swapaxes(1, 2)

    def _support(self, outputs: Outputs, chosen: Positions) -> Float[np.ndarray, " n"]:
        """Returns the target, or the chosen class's log-odds, which move even if it is certain."""
        if not self.model.state.classes:
            return self.model.state.decode(outputs)[:, self.target_number]
        is_chosen = chosen[:, None] == np.arange(outputs.shape[1])
        others = np.logaddexp.reduce(np.where(is_chosen, -np.inf, outputs), axis=1)
        return outputs[is_chosen] - others

    def array(self) -> np.ndarray:
        return self.source.origin.shaped(self.weights).astype(np.float32)

    def columns(self) -> dict[str, Any]:
        names = (f"{name}_weight" for name in self.names)
        return dict(zip(names, self.weights[self.rows].T, strict=True))

    def lines(self) -> list[str]:
        totals = abs(self.weights).sum(axis=(0, 1), dtype=float)
        shares = totals / (totals.sum() or 1)
        word = "" if self.source.series.channels else "channel "
        order = np.argsort(-shares, kind="stable")[:NAMED]
        ranked = [f"{shares[i]:6.1%}  {word}{self.names[i]}" for i in order]
        more = [f"and {len(shares) - NAMED} more"] if len(shares) > NAMED else []
        targets = () if self.model.state.classes else target_names(self.model)
        which = f" in {targets[self.target_number]}" if len(targets) > 1 else ""
        return [f"Each channel's share of the weight{which}:", *ranked, *more]

    def picture(self) -> Figure:
        """Draws a column for each of a few samples, with their weightiest channels."""
        from matplotlib.colors import LinearSegmentedColormap  # slow to import

        model = self.model
        series = self.source.series
        titles = self._titles()
        sizes = abs(self.weights[list(titles)])
        ranked = np.argsort(-sizes.sum(axis=(0, 1)), kind="stable")
        channels = np.sort(ranked[: plots.MOST_CHANNELS])
        size = 10, 1.2 + 1.2 * len(channels)
        figure, axes = plots.panels(len(channels), len(titles), size, sharex="col", sharey="row")
        colours = LinearSegmentedColormap.from_list("", [BLUE, "white", ORANGE])
        most = sizes.max() or 1
        for column, (sample, title) in enumerate(titles.items()):
            stop = series.observed_lengths[sample]
            steps = np.arange(stop)[-LATEST_STEPS if model.windowed else 0 :]
            edges = np.append(steps, stop) - 0.5
            panels = axes[column :: len(titles)]
            for axis, channel in zip(panels, channels, strict=True):
                shade = axis.pcolormesh(
                    edges, [0, 1], self.weights[sample, steps, channel][None],
                    cmap=colours, vmin=-most, vmax=most, transform=axis.get_xaxis_transform(),
                )  # fmt: skip
                axis.plot(steps, series.values[sample, steps, channel], color="black", linewidth=1)
                if not column:
                    axis.set_ylabel(plots.channel_label(self.names[channel]))
            ending = f", up to {series.moment(sample, stop - 1)}" if series.dated else ""
            panels[0].set_title(title, fontsize=10)
            panels[-1].set_xlabel(f"step{ending}")
        label = "against the class, or for it" if model.state.classes else "lowers it, or raises it"
        figure.colorbar(shade, ax=axes, label=label, aspect=10 + 5 * len(channels))
        return figure

    def _titles(self) -> dict[int, str]:
        """Returns a title for each sample to draw: the first few, of different classes if any."""
        model = self.model
        ids = [literal(name, 14) for name in self.source.series.sample_ids]
        first = range(len(ids))[:DRAWN_SAMPLES]
        if model.windowed:
            return {i: f"series {ids[i]}" for i in first}
        scores = members.predict(model, self.windows)
        if not model.state.classes:
            name = literal(target_names(model)[self.target_number], 14)
            targets = scores[:, self.target_number]
            return {i: f"sample {ids[i]}: {name} {number(targets[i])}" for i in first}
        best = scores.argmax(axis=1)
        _, first_of_class = np.unique(best, return_index=True)
        drawn = [*dict.fromkeys([*sorted(first_of_class), *first])][:DRAWN_SAMPLES]
        names = [literal(name, 14) for name in model.state.classes]
        return {i: f"sample {ids[i]}: class {names[best[i]]}, {scores[i].max():.0%}" for i in drawn}


def _outputs_with(model: Labeller, windows: Windows, values: Values) -> Outputs:
    """Returns the model's outputs if the windows, which may be longer than its own, held these."""
    copies = dataclasses.replace(windows.with_values(values), length=model.network.length)
    return members.predictions(model, copies)[members.WHOLE]


def _tents(lengths: np.ndarray, count: int, time: int) -> Float[np.ndarray, "n count time"]:
    """Returns stretches that overlap and add up to 1. Sharp edges would look like patterns."""
    used = np.minimum(lengths, count)[:, None, None]
    place = ((np.arange(time) + 0.5) * used / lengths[:, None, None] - 0.5).clip(0, used - 1)
    return (1 - abs(place - np.arange(count)[:, None])).clip(0)


def pictures(model: Labeller, shown: Shown) -> Iterator[Picture]:
    """Yields those of the report, if any data was held out."""
    windows = shown.windows
    if not windows:
        return
    classes = model.state.classes
    note = f"On {shown.split} data that the model had not seen. Right answers lie on the diagonal."
    if shown.unseen and classes:
        note += f" It knows {len(classes)} classes: {listing(classes, 30)}."
        yield Picture("Predictions", note, partial(confusion, shown.unseen, windows))
        note = "Each of the rarest classes against the rest."
        yield Picture("ROC and precision", note, partial(rankings, shown.unseen, windows))
    elif shown.unseen:
        yield Picture("Predictions", note, partial(predicted_against_true, shown.unseen, windows))
    note = (
        "How much the answer changes when one channel, or one stretch, is swapped out. "
        "The channels are ranked by that. The command explain shows single predictions."
    )
    yield Picture("What it relies on", note, partial(reliance, model, windows))


def confusion(model: Labeller, windows: Windows) -> Figure:
    """Draws true against predicted classes. The darker a cell, the larger its share of its row."""
    names = [literal(name, 16) for name in model.state.classes]
    truth = model.state.encode(windows)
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
    ticks = range(0, len(names), step), names[::step]
    axis.set_xticks(*ticks, rotation=90)
    axis.set_yticks(*ticks)
    axis.set(xlabel="predicted class", ylabel="true class")
    return figure


def rankings(model: Labeller, windows: Windows) -> Figure:
    """Draws the ROC and precision-recall curves of the rarest classes."""
    truth = model.state.encode(windows)
    chances = members.predict(model, windows)
    present, counts = np.unique(truth[truth >= 0], return_counts=True)
    figure, (roc, precise) = plots.panels(1, 2, (8, 3.2))
    for i in present[np.argsort(counts)][: RANKED_CLASSES if len(present) > 1 else 0]:
        false, recall, precision = labels.curves(chances[:, i], truth == i)
        roc.plot(false, recall, label=f" {literal(model.state.classes[i])}")
        precise.plot(recall, precision)
    roc.set(xlabel="false-positive rate", ylabel="recall")
    precise.set(xlabel="recall", ylabel="precision", ylim=(0, 1.05))
    roc.legend(loc="lower right", frameon=False)
    return figure


def predicted_against_true(model: Labeller, windows: Windows) -> Figure:
    """Draws a scatter plot for each of the first few targets."""
    drawn = slice(None, None, -(-len(windows) // plots.MOST_POINTS))
    truth = true_values(windows)[drawn]
    predicted = members.predict(model, windows)[drawn]
    count = min(truth.shape[1], DRAWN_TARGETS)
    names = map(literal, target_names(model))
    figure, axes = plots.panels(1, count, (4.2, 4) if count == 1 else (3 * count, 3))
    for axis, name, x, y in zip(axes, names, truth.T, predicted.T, strict=False):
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
    by_channels = [marked(group, count) for group in groups]
    by_steps = [stretch == i for i in range(1, len(edges))]
    swaps: list[Any] = [False, *by_channels, *by_steps]  # the cells taken from another sample

    few = windows.at_most(max(FEWEST_SAMPLES, MOST_SWAPPED // len(swaps)))
    values = few.values
    others = np.roll(values, len(few) // 2, axis=0)
    others = np.where(np.isnan(others + values) & ~model.state.sparse, values, others)
    together = SWAPPED_CELLS // values.size + 1
    outputs = []
    for first in range(0, len(swaps), together):
        copies = [np.where(swap, others, values) for swap in swaps[first : first + together]]
        repeated = few[np.tile(range(len(few)), len(copies))]
        outputs.append(_outputs_with(model, repeated, np.concatenate(copies)))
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
