"""What a verb is: a question to a model, with its answer as an array, a table or a pure function.

The commands, `Model`, a corpus's parts and exports all ask through one `Answer` for each verb.
"""

import dataclasses
import logging
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int, PyTree

from tst_jax.core.model import Fitted, S
from tst_jax.core.network import Calendar, Cells
from tst_jax.corpus.reader import Corpus, read
from tst_jax.errors import InputError
from tst_jax.io import mismatch
from tst_jax.io.schema import Schema
from tst_jax.io.source import ARRAYS, Content, Source, array_content
from tst_jax.io.tables.output import frame_content
from tst_jax.io.text import named_suffix
from tst_jax.series.examples import Inputs
from tst_jax.series.windows import Positions, Spans, Windows

log = logging.getLogger(__name__)

OVERLAP = 4  # windows over each step, where their outputs are averaged


class Cutting(NamedTuple):
    """How a series that is too long to hold may be answered in stretches."""

    hop: int | None  # between the windows that cover it; None if it is not cut
    width: int = 0  # the columns of an answer, if they are more than the channels
    margin: float = 0  # steps that a stretch needs on either side, beyond the usual ones
    tail: int = 0  # if only so many of the last steps are read


@dataclass(frozen=True, eq=False)
class Answer(Generic[S]):
    """A subclass has the verb's options as further fields, and checks them when it is made.

    `read` or `on` gives it its data. Nothing is computed before it is asked for.
    """

    NAME: ClassVar[str]
    NEEDS: ClassVar[str] = ""  # how to train a model that can answer
    CONTINUES: ClassVar[bool] = False  # whether its tables are spelt as the input is

    model: Fitted[S]
    source: Source = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]

    @classmethod
    def adopt(cls, model: Fitted) -> Fitted | None:
        """Returns the model of another job as this verb needs it, or None if it cannot answer."""
        return None

    @property
    def schema(self) -> Schema:
        """How its data is read."""
        return self.model.schema

    def read(self, x: Any) -> Self:
        """Returns the answer for anything that training can read."""
        return self.on(read(x, self.schema))

    def on(self, source: Source) -> Self:
        """Returns the answer for a source, with warnings if that is unlike the training data."""
        warn_if_unlike(self.model, source)
        return dataclasses.replace(self, source=source)

    @property
    def names(self) -> tuple[str, ...]:
        """The channels' names as the input spells them, or else as training did."""
        return self.source.series.channels or self.model.names

    @property
    def rows(self) -> tuple[Positions, Positions | None]:
        """The sample of each row of the table, and its step unless it is for a whole sample."""
        return self.source.rows or Spans.whole(self.source.series).steps

    def array(self) -> np.ndarray:
        """Returns the answer as `Model` gives it, and as a `.npy` file holds it."""
        raise NotImplementedError

    def columns(self) -> dict[str, Any]:
        """Returns the table's columns, after those that say which row is which."""
        raise NotImplementedError

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(key_columns(self.source, *self.rows) | self.columns())

    def table_for(self, path: Path) -> pd.DataFrame:
        """Returns the table as a file of this name should hold it."""
        return self.table()

    def content(self, path: Path) -> Content:
        """Returns what writes the answer, in the format that the file's name asks for."""
        if named_suffix(path) in ARRAYS:
            return array_content(_without_objects(self.array()), path)
        dialect = [self.source.origin.dialect] if self.CONTINUES else []
        return frame_content(self.table_for(path), path, *dialect)

    def lines(self) -> list[str]:
        """Returns what the command prints."""
        return []

    def notes(self) -> list[str]:
        """Returns what the command logs."""
        return []

    def picture(self) -> Any:
        """Returns the Matplotlib figure that `--plot` saves."""
        raise NotImplementedError

    def cutting(self, step_seconds: float) -> Cutting:
        return Cutting(self.model.network.window if self.model.windowed else None)

    @property
    def variables(self) -> PyTree:
        """Those that `pure` takes."""
        return self.model.variables

    @property
    def steps(self) -> tuple[int, int]:
        """The steps of one input to `pure`, and how many more its calendar has."""
        return self.model.network.window, 0

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        """Returns the answer in JAX, for float32 in original units and of any length."""
        raise InputError(f"{self.NAME} has no pure function. Call model.{self.NAME}(x).")

    def pure_function(self) -> Callable[..., Array]:
        """Returns `pure` as users call it: with a calendar that is optional, and checked shapes."""
        network = self.model.network
        if type(self).pure is Answer.pure:
            self.pure(*[None] * 4)  # type: ignore[arg-type]

        def function(variables: PyTree, x: Cells, calendar: Calendar | None = None) -> Array:
            if x.ndim != 3 or not x.shape[1] or x.shape[2] != network.channels:
                wanted = f"(batch, time, {network.channels} channels)"
                raise InputError(f"x has shape {x.shape}. It should be {wanted}.")
            shape = x.shape[1] + self.steps[1], 2 * len(network.cycles)
            times = jnp.full((1, *shape), jnp.nan) if calendar is None else calendar
            if times.shape not in ((1, *shape), (x.shape[0], *shape)):
                ahead = ", the times to forecast included" if network.horizon else ""
                raise InputError(
                    f"The calendar has shape {times.shape}. It should be (batch, {shape[0]}, "
                    f"{shape[1]}): give model.calendar(times)[None] for {shape[0]} times{ahead}."
                )
            times = jnp.broadcast_to(jnp.asarray(times, jnp.float32), (x.shape[0], *shape))
            return self.pure(variables, jnp.asarray(x, jnp.float32), times, calendar is not None)

        return function


def warn_if_unlike(model: Fitted, source: Source) -> None:
    """Warns of data in another unit, step or time zone than the training data."""
    mismatch.warn(model.schema, source.series, bool(model.network.cycles))


def key_columns(source: Source, sample: Positions, step: Positions | None) -> dict[str, Any]:
    """Returns the id of each row, and its time or step if it has one, as the source spells them."""
    ids = {"id": source.series.sample_ids[sample]}
    return ids if step is None else ids | source.origin.stamps(source.series, sample, step)


def _without_objects(array: np.ndarray) -> np.ndarray:
    """Returns labels that NumPy need not pickle. An absent one is NaN, or among words empty."""
    if array.dtype != object:
        return array
    absent = pd.isna(array)
    if all(isinstance(label, numbers.Real) for label in array[~absent]):
        return np.where(absent, np.nan, array).astype(float)
    return np.where(absent, "", array).astype(str)


def unread(model: Fitted, windows: Windows) -> Bool[np.ndarray, "n 1"]:
    """Flags the windows without any reading, and warns of them. A static input is no reading."""
    series = windows.series
    empty = windows.count(series.read_steps(len(model.schema.static_columns))) == 0
    if model.windowed and empty.any():  # whole samples are named as they are read
        first: Any = windows.spans[empty.argmax()]
        log.warning(
            "%s has no reading in %s of its windows, so those get no answer. "
            "The first ends at %s%s.",
            series.name, f"{empty.sum():,}", series.moment(first.sample, first.stop - 1),
            f" of {series.sample_ids[first.sample]}" if len(series) > 1 else "",
        )  # fmt: skip
    return empty[:, None]


def checked_levels(quantiles: Any, calibrated: bool) -> list[float]:
    """Returns the levels of the quantiles that were asked for, as text or as numbers."""
    if quantiles is None:
        return []
    try:
        words = quantiles.split(",") if isinstance(quantiles, str) else np.ravel(quantiles)
        levels = [float(word) for word in words]
    except (TypeError, ValueError):
        levels = []
    distinct = len({f"{level:g}" for level in levels}) == len(levels)  # as their columns are named
    if not (levels and distinct and all(0.01 <= level <= 0.99 for level in levels)):
        raise InputError(
            f"Quantiles {quantiles!r} should be different levels from 0.01 to 0.99, as in "
            "0.05,0.95."
        )
    if not calibrated:
        raise InputError(
            "This model has no intervals: it was saved before they existed, or is not a default "
            "imputer or forecaster. Train one with model.fill and model.forecast_head unset."
        )
    return levels


def taper(length: int) -> np.ndarray:
    """Returns weights that fade out at a window's ends, so that an average of them has no seams."""
    return (np.sin(np.pi * (np.arange(length) + 0.5) / length)[:, None] ** 2).astype(np.float32)


def overlap_add(windows: Windows, parts: Any, widths: Sequence[int]) -> list[np.ndarray]:
    """Returns per-step outputs for whole series, averaged over the windows that cover each step.

    Args:
        windows: All the windows.
        parts: Yields some of those at a time, with a list of (windows, time, width) arrays.
        widths: Of those arrays.
    """
    shape = windows.series.values.shape[:2]
    totals = [np.zeros((*shape, width), np.float32) for width in widths]
    weight = np.zeros((*shape, 1), np.float32)
    for part, outputs in parts:
        fade = taper(outputs[0].shape[1])
        for row, (sample, start, stop) in enumerate(zip(*vars(part.spans).values(), strict=True)):
            weight[sample, start:stop] += fade[: stop - start]
            for total, output in zip(totals, outputs, strict=True):
                total[sample, start:stop] += (fade * output[row])[: stop - start]
    return [np.divide(total, weight, out=total, where=weight > 0) for total in totals]


def window_at(
    model: Fitted,
    x: Cells,
    calendar: Calendar,
    start: Int[Array, "#batch 1"] | int,
    stop: Array | None = None,
) -> Inputs:
    """Returns `Inputs.of` in JAX. Steps before the first are missing, and from `stop` padding."""
    length = model.network.length
    steps = jnp.broadcast_to(start + jnp.arange(length), (x.shape[0], length))
    valid = steps < (x.shape[1] if stop is None else stop)

    def cut(cells: Cells) -> Cells:
        cells = jnp.take_along_axis(cells, steps[..., None], axis=1, mode="clip")
        return jnp.where((valid & (steps >= 0))[..., None], cells, jnp.nan)

    return Inputs(model.scaler.apply(cut(x)).astype(jnp.float32), valid, cut(calendar))


def ends(x: Cells) -> Int[Array, "batch 1"]:
    """Returns the step after each sample's last reading."""
    return 1 + jnp.where(jnp.isnan(x).all(axis=2), 0, jnp.arange(x.shape[1])).max(1, keepdims=True)


def over_windows(
    model: Fitted, function: Callable[[Inputs], Array], x: Cells, calendar: Calendar, hop: int
) -> Array:
    """Returns in JAX a row for each sample, or for every `hop` steps of a long series.

    With a hop of 1, each window ends at its own step. A sample ends at its last reading, and a
    long one has the mean over pieces that overlap by half.
    """
    time = x.shape[1]
    window = model.network.window

    def at(start: Array | int, stop: Array | None = None) -> Array:
        return function(window_at(model, x, calendar, start, stop))

    if model.windowed:
        starts = np.arange(0, time, hop).clip(max=max(time - window, 0))
        starts = np.arange(time) + 1 - window if hop == 1 else starts
        return at(starts[-1]) if time <= window else jax.lax.map(at, starts).swapaxes(0, 1)

    x = x[:, : model.config.data.max_steps]
    half = max(1, window // 2)
    stop = ends(x)
    slack = jnp.maximum(stop - window, 0)
    starts = np.arange(0, max(x.shape[1] - window, 0) + half, half)
    outputs = jax.lax.map(lambda start: at(jnp.minimum(start, slack), stop), starts)
    real = starts[:, None, None] < slack + half
    return (outputs * real).sum(axis=0) / real.sum(axis=0)


PART_CELLS = 2**22
MARGIN_SHARE = 16  # a part reads this fraction more at either end, for gaps that cross it


class Parts:
    """A long series is cut where its windows begin, and each stretch is read with a margin.

    So the answers are those of the whole series, except in gaps that outlast the margin.
    """

    def __init__(self, answer: Answer, corpus: Corpus) -> None:
        self.answer = answer
        self.corpus = corpus
        self.lengths = corpus.outline.lengths
        self.starts = np.cumsum(self.lengths) - self.lengths
        network = answer.model.network
        hop, width, margin, self.tail = answer.cutting(corpus.axis.step or 1)
        self.rows = max(PART_CELLS // max(width, network.channels, 4), 8 * network.length)
        margin = max(self.rows // MARGIN_SHARE, 2 * network.length) + margin
        self.margin = math.ceil(margin / hop) * hop if hop else 0

        # The parts' first steps, counted through all the series, and then the last one's end.
        rows = np.arange(0, corpus.shape[0], self.rows)
        starts = self.starts[np.searchsorted(self.starts, rows, "right") - 1]
        steps = (rows - starts) // hop * hop if hop else 0
        self.edges = np.unique(np.append(starts + steps, corpus.shape[0]))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def table(self, number: int) -> pd.DataFrame:
        """Returns the rows of one part."""
        low, high = self.edges[number : number + 2]
        series = np.arange(*np.searchsorted(self.starts, [low + 1, high]) - [1, 0])
        start, stop = ((x - self.starts[series]).clip(0, self.lengths[series]) for x in (low, high))
        if self.tail:
            start = (stop - max(self.rows, self.tail)).clip(0)
        batches = _batches(Spans(series, start, stop), 2 * self.rows)
        return pd.concat(map(self._table, batches), ignore_index=True)

    def _table(self, spans: Spans) -> pd.DataFrame:
        start = (spans.start - self.margin).clip(0)
        stop = np.minimum(spans.stop + self.margin, self.lengths[spans.sample])
        series = self.corpus.take(Spans(spans.sample, start, stop))
        inner = Spans(np.arange(len(spans)), spans.start - start, spans.stop - start)
        rows = inner.steps
        if series.recorded is not None:
            rows = rows[0][series.recorded[rows]], rows[1][series.recorded[rows]]
        source = self.corpus.source(series, self.answer.schema).replace(rows=rows)
        answer = self.answer.on(source)
        table = answer.table()
        sample, step = answer.rows
        if series.times is None and "step" in table and "step" not in answer.names:
            table["step"] += start[sample]
        if step is None:
            return table
        return table[(step >= inner.start[sample]) & (step < inner.stop[sample])]


def _batches(spans: Spans, most: int) -> Iterator[Spans]:
    """Yields neighbours that have at most so many steps once they are padded to one length."""
    first = longest = 0
    for i, size in enumerate(spans.sizes.tolist()):
        if i > first and (i + 1 - first) * max(longest, size) > most:
            yield spans[first:i]
            first, longest = i, 0
        longest = max(longest, size)
    yield spans[first:]
