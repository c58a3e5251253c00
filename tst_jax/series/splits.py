"""The one splitter, for the test part, a validation part, and folds.

Samples are held out at random, by class, by group or by time; a long series is cut in two. Whatever
overlaps the held-out part is then dropped from the part that is kept, so nothing leaks.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from tst_jax.series import Series, marked
from tst_jax.series.windows import Positions, Spans, Windows

PAIRS_COMPARED = 40  # of neighbouring samples, to see whether they overlap
LEAST_MOMENTS = 8  # dates on which samples begin, for them to count as sharing moments
LEAST_OVERLAP = 4  # different steps, so that it is no coincidence

Flags = Bool[np.ndarray, " n"]


class Split(NamedTuple):
    """For each member of a model: the examples that it trains on, and those that judge it."""

    kept: Sequence[Positions]
    held: Sequence[Positions]

    @classmethod
    def alike(cls, kept: int, held: int = 0, members: int = 1) -> "Split":
        """Returns a split in which all members have the same `kept` and `held` examples."""
        return cls([np.arange(kept)] * members, [np.arange(held)] * members)

    @property
    def all_held(self) -> Positions:
        """Returns the held-out examples, member by member."""
        return np.concatenate(self.held)


@dataclass(frozen=True)
class Splitter:
    """What is held out shares no step, no moment and no group with what is kept."""

    how: str  # as `validation.split`
    seed: int = 0
    by_class: bool = False
    along_time: bool = False  # each series is cut in two, and not held out whole
    horizon: int = 0

    def hold_out(self, series: Series, spans: Spans, fraction: float) -> tuple[Spans, Spans]:
        """Splits spans in two.

        Args:
            series: The data that they are of.
            spans: What there is to split.
            fraction: About how much of it to hold out.

        Returns:
            What is kept, and what is held out, which may be nothing.
        """
        if self.how == "ends":
            cut = _separate_ends(spans, fraction, self.horizon)
        elif self.along_time:
            cut = _common_end(series, spans, fraction)
        else:
            samples = Windows(series, spans, series.values.shape[1])
            held = np.flatnonzero(self.held(samples, fraction))
            kept = self.kept(samples, held)  # none, if all overlap with those held out
            return (spans[kept], spans[held]) if len(kept) else (spans, spans[:0])
        before = Spans(spans.sample, spans.start, cut)
        after = Spans(spans.sample, cut, spans.stop)
        return before[cut > spans.start], after[cut < spans.stop]

    def folds(self, windows: Windows, count: int) -> Split:
        """Returns `count` folds: blocks of time, or groups or samples that are dealt at random."""
        if self.how == "time":
            fold = self._blocks(windows, count)
        else:
            unit, order, labels = self._shuffled(windows)
            order = order[np.argsort(labels[order], kind="stable")]  # alike ones are dealt in turn
            fold = (np.argsort(order) % count)[unit]
        held = [np.flatnonzero(fold == number) for number in range(count)]
        return Split([self.kept(windows, positions) for positions in held], held)

    def held(self, samples: Windows, fraction: float) -> Flags:
        """Flags the samples to hold out. Every class keeps a sample, however rare it is."""

        def how_many(size: int) -> int:
            """Returns how many of so many are held out."""
            least = fraction > 0 and self.how == "group"
            return min(max(round(fraction * size), least), size - 1)

        if self.how != "time":
            unit, order, labels = self._shuffled(samples)
            strata = labels if self.how == "stratified" else None
            return _first_of_each(strata, order, how_many)[unit]
        starts = _moments(samples, 2, whole=True)
        classes = self._classes(samples)
        held = _latest(starts, how_many(len(starts)))
        if set(classes[held]) == set(classes[~held]):
            return held
        # The file holds one class after another, so each is cut separately if that parts no moment.
        apart = held.copy()
        for name in np.unique(classes):
            members = classes == name
            apart[members] = _latest(starts[members], how_many(int(members.sum())))
        return held if np.isin(starts[apart], starts[~apart]).any() or not apart.any() else apart

    def kept(self, windows: Windows, held: Positions) -> Positions:
        """Returns the windows that overlap none of those that are `held` out."""
        series = windows.series
        spans = windows.spans
        if series.labels_steps:
            edges = np.zeros((len(series), series.values.shape[1] + 1), np.int32)
            np.add.at(edges, (spans.sample[held], spans.start[held].clip(0)), 1)
            np.add.at(edges, (spans.sample[held], spans.stop[held]), -1)
            return np.flatnonzero(windows.count(edges.cumsum(axis=1)[:, :-1] > 0) == 0)
        reach = overlap(series) if self.how == "time" else 0
        near = marked(spans.sample[held], len(series))
        near = np.convolve(near, np.ones(2 * reach + 1))[reach : reach + len(series)] > 0
        return np.flatnonzero(~near[spans.sample])

    def _shuffled(self, windows: Windows) -> tuple[Positions, Positions, np.ndarray]:
        """Returns each window's group or sample; a random order of those; their first labels."""
        units = windows.spans.sample
        groups = windows.series.groups
        if self.how == "group" and groups is not None:
            units = groups.astype(str)[units]
        _, first, unit = np.unique(units, return_index=True, return_inverse=True)
        labels = None if self.how == "random" else windows[first].targets
        if labels is not None and self.how == "stratified":
            labels = labels.ravel()
        names = np.zeros(len(first)) if labels is None else np.array(list(map(str, labels)))
        return unit, np.random.default_rng(self.seed).permutation(len(first)), names

    def _classes(self, windows: Windows) -> np.ndarray:
        """Returns each window's class, or zeros if the split is not by class."""
        if not self.by_class or windows.series.labels_steps or windows.targets is None:
            return np.zeros(len(windows))
        return windows.targets.reshape(len(windows), -1)[:, 0].astype(str)

    def _blocks(self, windows: Windows, count: int) -> Positions:
        """Returns each window's block of time. A class is cut separately if no moment is parted."""
        moments = _moments(windows, count)
        fold = np.zeros(len(windows), int)
        classes = 0 * fold if share_moments(windows.series) else self._classes(windows)
        for name in np.unique(classes):
            members = classes == name
            places = np.searchsorted(np.sort(moments[members]), moments[members])
            fold[members] = places * count // members.sum()
        return fold


def _moments(windows: Windows, least: int, whole: bool = False) -> np.ndarray:
    """Returns when each window is. With under `least` timestamps, the file's order stands in."""
    series = windows.series
    spans = windows.spans
    by_step = series.labels_steps and not whole
    if series.times is not None:
        times = series.times[spans.sample, spans.stop - 1 if by_step else 0]
        if len(np.unique(times)) >= least:
            return times
    return spans.stop / series.lengths[spans.sample] if by_step else spans.sample


def _latest(moments: np.ndarray, count: int) -> Flags:
    """Flags about `count` of the latest. Those of one moment stay together."""
    cut = np.sort(moments)[-count]
    return moments >= cut if cut > moments.min() else (moments > cut) & (count > 0)


def _common_end(series: Series, spans: Spans, fraction: float) -> Positions:
    """Returns where to cut each span. With times that is one moment, so no id leaks a future."""
    sizes = spans.sizes
    cut = spans.stop - np.round(fraction * sizes).astype(int)
    count = round(fraction * sizes.sum())
    if series.times is not None and count:
        times = series.times[spans.steps]
        earlier = times < np.sort(times)[-count]
        cut = spans.start + np.add.reduceat(earlier.astype(int), np.cumsum(sizes) - sizes)
    return cut


def _separate_ends(spans: Spans, fraction: float, least: int) -> Positions:
    """Returns where to cut off at least `least` steps, if more than that are left before them."""
    sizes = spans.sizes
    held = np.maximum(np.round(fraction * sizes).astype(int), least if fraction else 0)
    return np.where(sizes - held > least + 1, spans.stop - held, spans.stop)


def overlap(series: Series) -> int:
    """Returns how many following samples each shares steps with, if a sliding window made them."""
    length = series.values.shape[1]
    pairs = min(len(series) - 1, PAIRS_COMPARED)
    shifts = []
    for i in np.linspace(0, len(series) - 2, pairs).astype(int):
        first, second = np.nan_to_num(series.values[i : i + 2])
        # Only steps that equal the second sample's first can be where it begins.
        starts = np.flatnonzero((first == second[0]).all(axis=1))
        starts = starts[(starts > 0) & (starts <= length - LEAST_OVERLAP)][:PAIRS_COMPARED]
        shared = (s for s in starts if (first[s:] == second[:-s]).all())
        shifts += [s for s in shared if len(np.unique(first[s:], axis=0)) >= LEAST_OVERLAP][:1]
    common = 2 * len(shifts) > pairs
    return (length - 1) // int(np.median(shifts)) if shifts and common else 0


def share_moments(series: Series) -> bool:
    """Returns whether samples begin on many dates, and most of them with others."""
    if series.times is None or not series.dated:
        return False
    return LEAST_MOMENTS <= len(np.unique(series.times[:, 0])) <= len(series) / 2


def thinned(windows: Windows, share: float, seed: int, by_class: bool = False) -> Windows:
    """Returns a random share of the windows, or of each class's, but at least one.

    With one seed, a smaller share lies within a larger one.
    """
    if share == 1:
        return windows
    order = np.random.default_rng([seed, len(windows)]).permutation(len(windows))
    labels = windows.targets if by_class else None
    return windows[_first_of_each(labels, order, lambda size: max(1, round(share * size)))]


def drawn(windows: Windows, count: int) -> Windows:
    """Returns at most `count` windows, at random, since even steps could fall in with a cycle."""
    return thinned(windows, min(1, count / len(windows)), 0)


def _first_of_each(
    labels: np.ndarray | None, order: Positions, count: Callable[[int], int]
) -> Flags:
    """Flags the first `count(size)` of each class in `order`. Without labels, all are one class."""
    names = np.zeros(len(order)) if labels is None else labels.ravel()[order].astype(str)
    flags = np.zeros(len(order), bool)
    for name in np.unique(names):
        members = order[names == name]
        flags[members[: count(len(members))]] = True
    return flags
