"""Series too many to hold: their `Store`, and the bounded sample on which a run is planned."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Bool

from tst_jax.series import Series
from tst_jax.series.scaling import Statistics
from tst_jax.series.windows import GOLDEN, Positions, Spans

SAMPLE_CELLS = 2**23  # that a sample aims at
MOST_SAMPLE_ROWS = 2**21
MOST_SAMPLE_CELLS = 2**26
STRETCHES = 128  # that long series give to a sample
LEAST_STRETCHES = 16
LEAST_STRETCH = 4096  # steps
LEAST_SAMPLES = 1024  # that are taken whole
LEAST_RUN = 4  # of neighbours among those


class Store(Protocol):
    """Series that lie end to end, and are read a stretch at a time."""

    @property
    def shape(self) -> tuple[int, int]:
        """Returns the number of steps in all series, and of channels."""

    @property
    def chunks(self) -> int:
        """Returns how many steps are read together."""

    @property
    def fingerprint(self) -> str:
        """Returns a text that identifies its contents."""

    @property
    def statistics(self) -> Statistics:
        """Returns the statistics of its channels."""

    @property
    def outline(self) -> Series:
        """Returns each series without its steps: length, group, label, first and last time."""

    @property
    def labelled(self) -> Bool[np.ndarray, " series"]:
        """Flags the series that have a label anywhere."""

    @property
    def landmarks(self) -> Positions:
        """Returns a step of each class, counted through all the series."""

    def take(self, spans: Spans, ids: bool = True) -> Series:
        """Returns a sample for each span."""

    def with_channels(self, places: Sequence[int], names: tuple[str, ...] | None) -> "Store":
        """Returns a view of the channels at these places, under these names."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The stretches of a store that are held in memory, as the samples of a `Series`."""

    store: Store
    spans: Spans

    @classmethod
    def of(cls, store: Store, supervised: bool, reach: int = 0, latest: bool = False) -> "Sample":
        """Returns a sample that is spread evenly over a store, and is the same on every host.

        Args:
            store: The series.
            supervised: Whether labelled series have a separate share, with every class in it.
            reach: The steps that a model reads, if that is known.
            latest: Whether the latest steps matter most, so that many long series give their ends.
        """
        outline = store.outline
        channels = store.shape[1]
        rows = min(SAMPLE_CELLS // channels, MOST_SAMPLE_ROWS)
        most = MOST_SAMPLE_CELLS // channels
        spans = Spans.whole(outline)
        longest = length = int(outline.lengths.max())
        if len(outline) * longest <= rows:
            return cls(store, spans)

        # How long the stretches are, and how many.
        if outline.labels_steps or not (supervised and outline.targets is not None):
            length = min(max(rows // STRETCHES, LEAST_STRETCH), most // LEAST_STRETCHES)
            length = min(longest, max(length, 8 * reach, 1))
        least = LEAST_STRETCHES if length < longest else min(LEAST_SAMPLES, most // length)
        count = max(rows // length, least, LEAST_STRETCHES)
        if latest and len(outline) >= LEAST_STRETCHES:
            length = min(longest, max(length, rows // len(outline)))
            spans = Spans(spans.sample, (spans.stop - length).clip(0), spans.stop)

        # Which they are: those with a landmark, and a spread of the labelled and of the others.
        sizes = spans.sizes
        pieces = -(-sizes // length)  # into which each span is cut evenly; they are not listed
        labelled = store.labelled if supervised else np.ones(len(outline), bool)
        run = min(max(store.chunks // length, LEAST_RUN), count // LEAST_STRETCHES)
        run = 1 if length < longest else run
        chosen = [
            _locate(_spread(pieces @ kind, count, run), pieces * kind)
            for kind in (labelled, ~labelled)
        ]
        if supervised:
            sample, step = _locate(store.landmarks, sizes)
            chosen.append((sample, ((step + 1) * pieces[sample] - 1) // sizes[sample]))
        sample, piece = np.unique(np.hstack(chosen), axis=1)
        edges = spans.start[sample] + np.stack([piece, piece + 1]) * sizes[sample] // pieces[sample]
        return cls(store, Spans(sample, *edges))

    @property
    def is_everything(self) -> bool:
        """Returns whether it holds the whole store."""
        return len(self.spans) == len(self.store.outline) and self.share() == 1

    def share(self, labelled: bool = False) -> float:
        """Returns its share of the store's steps, or of those of the labelled series."""
        counted = self.store.labelled if labelled else np.ones(len(self.store.outline), bool)
        held = self.spans.sizes[counted[self.spans.sample]].sum()
        total = self.store.outline.lengths[counted].sum()
        return float(held / total) if total else 1.0

    def read(self) -> Series:
        """Returns the stretches, which keep their series and their times, to be split by those."""
        spans = self.spans
        series = self.store.take(spans)
        if self.is_everything:
            return series
        if series.times is None:
            steps = np.arange(series.values.shape[1], dtype=float)
            times = np.where(steps < spans.sizes[:, None], spans.start[:, None] + steps, np.nan)
            series = series.replace(times=times)
        return series.replace(groups=spans.sample) if series.groups is None else series

    @property
    def cuts(self) -> bool:
        """Returns whether it has only a stretch of any series."""
        return bool((self.spans.sizes < self.store.outline.lengths[self.spans.sample]).any())


def _locate(numbers: Positions, counts: Positions) -> tuple[Positions, Positions]:
    """Returns the owner of each numbered item and its number there, if owners have `counts`."""
    ends = np.cumsum(counts)
    owner = np.searchsorted(ends, numbers, "right")
    return owner, numbers - (ends - counts)[owner]


def _spread(total: int, count: int, run: int) -> Positions:
    """Returns about `count` numbers below `total`, in runs, and in step with no cycle."""
    if total <= count:
        return np.arange(total)
    edges = np.linspace(0, total, count // run + 1)
    room = np.diff(edges) - run + 1
    starts = (edges[:-1] + (np.arange(1, len(edges)) * GOLDEN % 1) * room).astype(int)
    return (starts[:, None] + np.arange(run)).ravel().clip(max=total - 1)
