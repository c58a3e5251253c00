"""Answers for a corpus of any size, as numbered tables that can be made in any order."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tst_jax.corpus.reader import Corpus, CorpusOrigin
from tst_jax.io.source import Source, named_bands
from tst_jax.model import answer_tables, answers, detections, forecasts, mismatch
from tst_jax.model.unfilled import Limits
from tst_jax.series.windows import Positions, Spans
from tst_jax.trained import TASK, Trained, detection, estimates

PART_CELLS = 2**22
MARGIN_SHARE = 16  # a part reads this fraction more at either end, for gaps that cross it


@dataclass(frozen=True, eq=False)
class Parts:
    """A long series is cut where its windows begin, and each stretch is read with a margin.

    So the answers are those of the whole series, except in gaps that outlast the margin.
    """

    trained: Trained
    corpus: Corpus
    method: str
    levels: Sequence[float] = ()
    limits: Limits = Limits()  # noqa: RUF009
    mark: bool = False
    per_step: bool = False
    repair: bool = False
    false_alarms: float | None = None
    causal: bool = False
    whole_system: bool = False
    by_channel: bool = False

    def __len__(self) -> int:
        return len(self._edges) - 1

    def table(self, number: int) -> pd.DataFrame:
        lengths, (low, high) = self.corpus.outline.lengths, self._edges[number : number + 2]
        series = np.arange(*np.searchsorted(self._starts, [low + 1, high]) - [1, 0])
        start, stop = ((row - self._starts[series]).clip(0, lengths[series]) for row in (low, high))
        if self.method == "forecast":
            past = max(self._rows, 4 * (self.trained.arch.history or self._window))
            start = (stop - past).clip(0)
        batches = _batches(Spans(series, start, stop), 2 * self._rows)
        return pd.concat(map(self._answers, batches), ignore_index=True)

    def _answers(self, own: Spans) -> pd.DataFrame:
        trained, margin = self.trained, self._margin
        start = (own.start - margin).clip(0)
        stop = np.minimum(own.stop + margin, self.corpus.outline.lengths[own.sample])
        task = "imputation" if self.method in ("impute", "detect") else trained.reading.task
        reading = trained.reading.replace(task=task)
        source = self.corpus.source(self.corpus.take(Spans(own.sample, start, stop)), reading)
        mismatch.warn_of_input(trained, source)
        inner = Spans(np.arange(len(own)), own.start - start, own.stop - start)
        table, sample = self._table(source.replace(rows=inner.steps), inner)
        if source.series.times is None and "step" in table and "step" not in trained.channel_names:
            table["step"] += start[sample]
        return table

    def _table(self, source: Source, inner: Spans) -> tuple[pd.DataFrame, Positions]:
        """Also the sample of each row, where the rows have steps."""
        trained, series, sample = self.trained, source.series, inner.steps[0]
        if self.method == "predict":
            return answer_tables.predictions(trained, source), sample
        if self.method == "forecast":
            future = forecasts.forecast(trained, source, self.levels)
            table = answer_tables.forecasts(trained, source, future, as_text=False)
            return table, np.repeat(inner.sample, trained.arch.horizon)
        if self.method == "detect":
            limit = detections.limit_for(self.false_alarms)
            found = detections.Detection(trained, source, limit, self.causal, self.whole_system)
            return found.table(self.by_channel), sample
        if self.method == "impute":
            source = detections.to_fill(trained, source, self.repair, self.false_alarms)
            values, *bands = answers.impute(trained, source, list(self.levels), self.limits)
            assert isinstance(source.origin, CorpusOrigin)
            named = named_bands(self.levels, bands)
            return source.origin.frame(source.series, values, named, self.mark, inner.steps), sample
        table = answer_tables.embeddings(trained, source, self.per_step)
        if self.per_step:
            return table, sample
        at = answers.embedding_windows(trained, series).spans
        kept = (at.stop > inner.start[at.sample]) & (at.stop <= inner.stop[at.sample])
        return table[kept].copy(), at.sample[kept]

    @cached_property
    def _window(self) -> int:
        return self.trained.arch.max_length

    @cached_property
    def _hop(self) -> int | None:
        """Between the windows that cover a series. None if series are not cut."""
        trained = self.trained
        if self.method == "detect":
            return detection.HOP
        if self.method == "impute":
            return estimates.hop(trained.architectures[trained.imputer or TASK])
        if self.method == "forecast" or not trained.windowed:
            return None
        return max(1, trained.arch.window // (estimates.OVERLAP if self.per_step else 1))

    @cached_property
    def _rows(self) -> int:
        """Of a part."""
        arch = self.trained.arch
        width = arch.channels * (1 + len(self.levels))
        if self.per_step:
            width += arch.blocks.d_model * (arch.channels if arch.inputs.shared_channels else 1)
        return max(PART_CELLS // max(width, arch.outputs, 4), 8 * self._window)

    @cached_property
    def _margin(self) -> int:
        if not self._hop:
            return 0
        longest = min(self.limits.steps, self.limits.seconds / (self.corpus.timing.step or 1))
        least = max(self._rows // MARGIN_SHARE, longest + 2 if longest < np.inf else 0)
        least += detection.MARGIN * self.repair
        return math.ceil(max(least, 2 * self._window) / self._hop) * self._hop

    @cached_property
    def _starts(self) -> Positions:
        return np.cumsum(lengths := self.corpus.outline.lengths) - lengths

    @cached_property
    def _edges(self) -> Positions:
        """The parts' first steps, counted through all the series, and then the last one's end."""
        rows = np.arange(0, self.corpus.shape[0], self._rows)
        starts = self._starts[np.searchsorted(self._starts, rows, "right") - 1]
        steps = (rows - starts) // self._hop * self._hop if self._hop else 0
        return np.unique(np.append(starts + steps, self.corpus.shape[0]))


def _batches(spans: Spans, most: int) -> Iterator[Spans]:
    """Neighbours that have at most so many steps once they are padded to one length."""
    first = longest = 0
    for i, size in enumerate(spans.sizes.tolist()):
        if i > first and (i + 1 - first) * max(longest, size) > most:
            yield spans[first:i]
            first, longest = i, 0
        longest = max(longest, size)
    yield spans[first:]
