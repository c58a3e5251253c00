"""Series too many to hold: their `Store`, and the bounded sample on which a run is planned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Bool

from tst_jax.series.scaling import Statistics
from tst_jax.series.series import Series
from tst_jax.series.windows import GOLDEN, Positions, Spans

SAMPLE_CELLS = 2**23
MOST_SAMPLE_ROWS, MOST_SAMPLE_CELLS = 2**21, 2**26
STRETCHES, LEAST_STRETCHES, LEAST_STRETCH = 128, 16, 4096  # that long series give to a sample
LEAST_SAMPLES, LEAST_RUN = 1024, 4  # of whole samples, and of neighbours among them


class Store(Protocol):
    """Series that lie end to end, and are read a stretch at a time."""

    @property
    def shape(self) -> tuple[int, int]:
        """All series' steps, and the channels."""

    @property
    def chunks(self) -> int:
        """How many steps are read together."""

    @property
    def fingerprint(self) -> str: ...

    @property
    def statistics(self) -> Statistics: ...

    @property
    def outline(self) -> Series:
        """Each series without its steps: length, group, label, and its first and last time."""

    @property
    def labelled(self) -> Bool[np.ndarray, " series"]:
        """Which have a label anywhere."""

    @property
    def landmarks(self) -> Positions:
        """A step of each class, counted through all the series."""

    def take(self, spans: Spans, ids: bool = True) -> Series:
        """A sample for each span."""

    def with_channels(self, places: Sequence[int], names: tuple[str, ...] | None) -> "Store": ...


@dataclass(frozen=True, eq=False)
class Sample:
    """The stretches of a store that are held in memory, as the samples of a `Series`."""

    store: Store
    spans: Spans

    @classmethod
    def of(cls, store: Store, supervised: bool, reach: int = 0, latest: bool = False) -> "Sample":
        """Spread evenly, and the same on every host. A model reads `reach` steps, if that is known.

        Labelled series have a share of their own, and every class is there. If the `latest` steps
        matter most, many long series give their ends.
        """
        outline, channels = store.outline, store.shape[1]
        rows, most = min(SAMPLE_CELLS // channels, MOST_SAMPLE_ROWS), MOST_SAMPLE_CELLS // channels
        longest = length = int(outline.lengths.max())
        if len(outline) * longest <= rows:
            return cls(store, Spans.whole(outline))
        if outline.labels_steps or not (supervised and outline.targets is not None):
            length = min(max(rows // STRETCHES, LEAST_STRETCH), most // LEAST_STRETCHES)
            length = min(longest, max(length, 8 * reach, 1))
        least = LEAST_STRETCHES if length < longest else min(LEAST_SAMPLES, most // length)
        count = max(rows // length, least, LEAST_STRETCHES)
        spans = Spans.whole(outline)
        if latest and len(outline) >= LEAST_STRETCHES:
            length = min(longest, max(length, rows // len(outline)))
            spans = Spans(spans.sample, (spans.stop - length).clip(0), spans.stop)
        pieces = Pieces(spans, length)
        kinds = store.labelled if supervised else np.ones(len(outline), bool)
        run = min(max(store.chunks // length, LEAST_RUN), count // LEAST_STRETCHES)
        run = 1 if length < longest else run
        chosen = [pieces.holding(store.landmarks)] if supervised else []
        for series in filter(len, map(np.flatnonzero, (kinds, ~kinds))):
            own = Pieces(pieces.spans[series], length)
            which, number = own.locate(_spread(len(own), count, run))
            chosen.append(pieces.firsts[series[which]] + number)
        return cls(store, pieces[np.unique(np.concatenate(chosen))])

    @property
    def is_everything(self) -> bool:
        return len(self.spans) == len(self.store.outline) and self.share() == 1

    def share(self, labelled: bool = False) -> float:
        """Of the store's steps, or of those of its labelled series."""
        counted = self.store.labelled if labelled else np.ones(len(self.store.outline), bool)
        held = self.spans.sizes[counted[self.spans.sample]].sum()
        return float(held / total) if (total := self.store.outline.lengths[counted].sum()) else 1.0

    def read(self) -> Series:
        """Stretches keep their series and their place in time, to be split by those."""
        series, spans = self.store.take(self.spans), self.spans
        if self.is_everything:
            return series
        if series.times is None:
            steps = np.arange(series.values.shape[1], dtype=float)
            times = np.where(steps < spans.sizes[:, None], spans.start[:, None] + steps, np.nan)
            series = series.replace(times=times)
        return series.replace(groups=spans.sample) if series.groups is None else series

    @property
    def cuts(self) -> bool:
        """Whether it has only a stretch of some series."""
        return bool((self.spans.sizes < self.store.outline.lengths[self.spans.sample]).any())


class Pieces:
    """Spans cut evenly into numbered pieces of at most `length`. They are not listed."""

    def __init__(self, spans: Spans, length: int) -> None:
        self.spans, self.counts = spans, -(-spans.sizes // length)
        self.firsts = np.cumsum(self.counts) - self.counts

    def __len__(self) -> int:
        return int(self.counts.sum())

    def locate(self, numbers: Positions) -> tuple[Positions, Positions]:
        """Each piece's span, and its number within that."""
        which = np.searchsorted(self.firsts, numbers, "right") - 1
        return which, numbers - self.firsts[which]

    def __getitem__(self, numbers: Positions) -> Spans:
        which, number = self.locate(numbers)
        spans, counts = self.spans[which], self.counts[which]
        start, stop = (spans.start + n * spans.sizes // counts for n in (number, number + 1))
        return Spans(spans.sample, start, stop)

    def holding(self, steps: Positions) -> Positions:
        """The pieces of these steps, which are counted through all the spans."""
        sizes = self.spans.sizes
        which = np.searchsorted(ends := np.cumsum(sizes), steps, "right")
        inside = steps - (ends - sizes)[which]
        return self.firsts[which] + ((inside + 1) * self.counts[which] - 1) // sizes[which]


def _spread(total: int, count: int, run: int) -> Positions:
    """About `count` numbers below `total`, in runs, and in step with no cycle."""
    if total <= count:
        return np.arange(total)
    edges = np.linspace(0, total, count // run + 1)
    room = np.diff(edges) - run + 1
    starts = (edges[:-1] + (np.arange(1, len(edges)) * GOLDEN % 1) * room).astype(int)
    return (starts[:, None] + np.arange(run)).ravel().clip(max=total - 1)
