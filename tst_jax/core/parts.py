"""Answers for a corpus of any size, as numbered tables that can be made in any order."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tst_jax.core.answers import Answer
from tst_jax.corpus.reader import Corpus
from tst_jax.series.windows import Spans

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
        hop, width, margin, self.tail = answer.cutting(corpus.timing.step or 1)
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
        source = self.corpus.source(series, self.answer.reading).replace(rows=inner.steps)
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
