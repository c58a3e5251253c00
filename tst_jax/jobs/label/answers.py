"""The verbs `predict` and `explain`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core import answers
from tst_jax.core.model import Fitted
from tst_jax.core.network import Calendar, Cells
from tst_jax.errors import InputError, listing
from tst_jax.jobs.label import members
from tst_jax.jobs.label.members import LabellerState
from tst_jax.series import Values, labels
from tst_jax.series.windows import Positions, Spans, Windows, ending_at, samples

REMOVALS, FEWEST_STRETCHES = 64, 4  # that each sample's channels share; and for each channel
BATCH_CELLS, BATCH_COPIES = 2**22, 2048
NAMED = 10  # channels, in what `explain` prints


def true_values(windows: Windows) -> Float[np.ndarray, "n targets"]:
    return labels.real_numbers(np.asarray(windows.targets), windows.series.name)


def target_names(model: members.Labeller) -> tuple[str, ...]:
    """Returns the columns that a regressor learnt, or else stand-ins."""
    numbered = tuple(f"target_{i}" for i in range(model.state.network.outputs))
    return model.schema.reading.target_column or (("target",) if len(numbered) == 1 else numbered)


class OfLabeller(answers.Answer[LabellerState]):
    """A verb of a classifier or regressor."""

    NEEDS = "--task=classification or regression"

    @classmethod
    def adopt(cls, model: Fitted) -> Fitted | None:
        return model if isinstance(model.state, LabellerState) else None

    @cached_property
    def windows(self) -> Windows:
        """One for each sample or, for a model of labelled steps, one ending at each row or step.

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
        mixed = unknown.any() or len(set(map(type, classes))) > 1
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
        _ = self.target_number

    @cached_property
    def target_number(self) -> int:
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
        """A cell that several windows read has the sum of its weights in them."""
        series = self.source.series
        spans = self.windows.spans
        length = max(int(spans.sizes.max()), self.windows.length)
        removals = series.num_channels * _stretches(series.num_channels)
        together = max(1, _batch_size((length, series.num_channels)) // removals)
        weights = np.zeros(series.values.shape, np.float32)
        for first in range(0, len(spans), together):
            part = spans[first : first + together]
            by_window = self._weights(Windows(series, part, length))
            window, step, channel = cells = np.nonzero(by_window)
            np.add.at(
                weights, (part.sample[window], part.start[window] + step, channel), by_window[cells]
            )
            if self.progress:
                self.progress("Explaining predictions", first + len(part), len(spans))
        return weights

    def _weights(self, windows: Windows) -> Values:
        """Shares a stretch's effect among its cells, by how far each was moved."""
        model = self.model
        plain = windows.as_series()
        sizes = windows.spans.sizes
        usual = model.statistics.mean
        if model.scaler.offset.ndim > 1:  # the samples all share one large shape
            usual = model.scaler.offset.take(range(windows.length), axis=0, mode="clip")
        unusual = np.nan_to_num(plain.values - usual).swapaxes(1, 2)
        moves = (
            _tents(sizes, _stretches(plain.num_channels), windows.length)[:, :, None]
            * unusual[:, None]
        )
        sample, _, channel = removals = np.nonzero(moves.any(axis=3))
        moves = moves[removals]

        def outputs(samples: Positions, channel: Positions | int, moves: np.ndarray) -> np.ndarray:
            values = plain.values[samples]
            values[np.arange(len(samples)), :, channel] -= moves
            times = None if plain.times is None else plain.times[samples]
            copies = plain.replace(values=values, lengths=sizes[samples], times=times)
            windows = Windows(copies, Spans.whole(copies), model.network.length)
            return members.predictions(model, windows)[members.WHOLE]

        whole = outputs(np.arange(len(plain)), 0, np.zeros(1))
        chosen = whole.argmax(axis=1)
        support = self._support(whole, chosen)
        weights = np.zeros_like(unusual)
        size = _batch_size(windows.shape)
        for part in (slice(first, first + size) for first in range(0, len(moves), size)):
            left = self._support(
                outputs(sample[part], channel[part], moves[part]), chosen[sample[part]]
            )
            effects = (support[sample[part]] - left) / abs(moves[part]).sum(axis=1)
            np.add.at(weights, (sample[part], channel[part]), effects[:, None] * abs(moves[part]))
        return weights.swapaxes(1, 2)

    def _support(self, outputs: members.Outputs, chosen: Positions) -> Float[np.ndarray, " n"]:
        """Returns the target, or the chosen class's log-odds, which move even if it is certain."""
        if not self.model.state.classes:
            return self.model.state.decode(outputs)[:, self.target_number]
        is_chosen = chosen[:, None] == np.arange(outputs.shape[1])
        return outputs[is_chosen] - np.logaddexp.reduce(
            np.where(is_chosen, -np.inf, outputs), axis=1
        )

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

    def picture(self) -> Any:
        from tst_jax.jobs.label import pictures

        name = target_names(self.model)[self.target_number]
        return pictures.weights(self.model, self.windows, self.weights, self.target_number, name)


def _batch_size(shape: tuple[int, int]) -> int:
    return max(1, min(BATCH_COPIES, BATCH_CELLS // (shape[0] * shape[1])))


def _stretches(channels: int) -> int:
    return max(REMOVALS // channels, FEWEST_STRETCHES)


def _tents(lengths: np.ndarray, count: int, time: int) -> Float[np.ndarray, "n count time"]:
    """Returns stretches that overlap and add up to 1, since sharp edges would look like patterns."""
    used = np.minimum(lengths, count)[:, None, None]
    place = ((np.arange(time) + 0.5) * used / lengths[:, None, None] - 0.5).clip(0, used - 1)
    return (1 - abs(place - np.arange(count)[:, None])).clip(0)
