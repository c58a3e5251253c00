"""Holding data out for validation and testing."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from tst_jax.data.series import Series
from tst_jax.data.windows import Positions, Spans, Windows

PAIRS_COMPARED = 40
LEAST_MOMENTS = 8
LEAST_OVERLAP = 4  # different steps, so that it is no coincidence


def hold_out_samples(
    series: Series, spans: Spans, fraction: float, how: str, seed: int
) -> tuple[Spans, Spans]:
    """(kept, held out) whole samples. Every class keeps a sample, however rare it is."""

    def how_many(size: int) -> int:
        return min(round(fraction * size), size - 1)

    if how == "group":
        group = _groups(series)[spans.sample]
        order = np.random.default_rng(seed).permutation(np.unique(group))
        held = np.isin(group, order[: max(how_many(len(order)), min(fraction > 0, len(order) - 1))])
        return spans[~held], spans[held]
    if how == "time":
        count = how_many(len(spans))
        held = np.zeros(len(spans), bool)
        # Without timestamps, the file's order stands for time. Samples that start together stay
        # together.
        starts = spans.sample if series.times is None else series.times[spans.sample, 0]
        if (starts == starts[0]).all():
            starts = spans.sample
        if count:
            cut = np.sort(starts)[-count]
            held = starts >= cut if cut > starts.min() else starts > cut
        return spans[~held], spans[held]

    order = np.random.default_rng(seed).permutation(len(spans))
    by_class = how == "stratified" and series.targets is not None
    labels = np.asarray(series.targets)[spans.sample] if by_class else None
    held = _first_of_each(labels, order, how_many)
    return spans[~held], spans[held]


def overlap(series: Series) -> int:
    """How many following samples each one shares steps with, if they are a sliding window's."""
    length, shifts = series.values.shape[1], []
    for i in np.linspace(0, len(series) - 2, min(len(series) - 1, PAIRS_COMPARED)).astype(int):
        first, second = np.nan_to_num(series.values[i : i + 2])
        # Only steps that equal the second sample's first can be where it begins.
        starts = np.flatnonzero((first == second[0]).all(axis=1))
        starts = starts[(starts > 0) & (starts <= length - LEAST_OVERLAP)][:PAIRS_COMPARED]
        shared = (s for s in starts if (first[s:] == second[:-s]).all())
        shifts += [s for s in shared if len(np.unique(first[s:], axis=0)) >= LEAST_OVERLAP][:1]
    common = 2 * len(shifts) > min(len(series) - 1, PAIRS_COMPARED)
    return (length - 1) // int(np.median(shifts)) if shifts and common else 0


def share_moments(series: Series) -> bool:
    """Whether samples begin on many dates, and most of them with others."""
    if series.times is None or series.times.dtype.kind != "M":
        return False
    return LEAST_MOMENTS <= len(np.unique(series.times[:, 0])) <= len(series) / 2


def hold_out_end(series: Series, spans: Spans, fraction: float) -> tuple[Spans, Spans]:
    """(earlier, later) steps.

    With timestamps, all ids are cut at one moment, so none leaks another's future.
    """
    sizes = spans.stop - spans.start
    cut = spans.stop - np.round(fraction * sizes).astype(int)
    count = round(fraction * sizes.sum())
    if series.times is not None and count:
        times = series.times[spans.steps]
        earlier = times < np.sort(times)[-count]
        cut = spans.start + np.add.reduceat(earlier.astype(int), np.cumsum(sizes) - sizes)
    before, after = Spans(spans.sample, spans.start, cut), Spans(spans.sample, cut, spans.stop)
    return before[cut > spans.start], after[cut < spans.stop]


def hold_out_own_ends(spans: Spans, fraction: float, least: int) -> tuple[Spans, Spans]:
    """Each series' last steps, at least `least`, if more than that many are left before them."""
    sizes = spans.stop - spans.start
    held = np.maximum(np.round(fraction * sizes).astype(int), least if fraction else 0)
    cut = np.where(sizes - held > least + 1, spans.stop - held, spans.stop)
    return Spans(spans.sample, spans.start, cut), Spans(spans.sample, cut, spans.stop)[
        cut < spans.stop
    ]


def folds(
    found: Windows, count: int, how: str, seed: int, by_class: bool = False
) -> tuple[list[Positions], list[Positions]]:
    """For each fold, the windows to train on and those held out. The two share no step."""
    series, spans = found.series, found.spans
    if how == "group":
        fold = _spread_evenly(_groups(series)[spans.sample], found.targets, count, seed)
    elif how == "time":
        fold = _blocks(found, count, by_class)
    else:
        order = np.random.default_rng(seed).permutation(np.unique(spans.sample))
        if how == "stratified":
            names = [str(label) for label in np.asarray(series.targets)[order].ravel()]
            order = order[np.argsort(names, kind="stable")]
        of_sample = np.zeros(len(series), int)
        of_sample[order] = np.arange(len(order)) % count
        fold = of_sample[spans.sample]
    kept, held = [], [np.flatnonzero(fold == number) for number in range(count)]
    if not series.labels_steps:
        reach = overlap(series) if how == "time" else 0
        for own in held:
            near = np.isin(np.arange(len(series)), spans.sample[own])
            near = np.convolve(near, np.ones(2 * reach + 1))[reach : reach + len(series)] > 0
            kept.append(np.flatnonzero(~near[spans.sample]))
        return kept, held
    for own in held:
        edges = np.zeros((len(series), series.values.shape[1] + 1), np.int32)
        np.add.at(edges, (spans.sample[own], spans.start[own].clip(0)), 1)
        np.add.at(edges, (spans.sample[own], spans.stop[own]), -1)
        kept.append(np.flatnonzero(found.count(edges.cumsum(axis=1)[:, :-1] > 0) == 0))
    return kept, held


def _blocks(found: Windows, count: int, by_class: bool) -> Positions:
    """Each window's stretch of time. Windows of one moment stay together."""
    series, spans = found.series, found.spans
    moments = spans.stop / series.lengths[spans.sample] if series.labels_steps else spans.sample
    if series.times is not None:
        times = series.times[spans.sample, spans.stop - 1 if series.labels_steps else 0]
        moments = times if len(np.unique(times)) >= count else moments
    # A file may hold one class after another, so each is cut on its own if that parts no moment.
    apart = by_class and not series.labels_steps and not share_moments(series)
    names = np.asarray(found.targets).ravel().astype(str) if apart else np.zeros(len(found))
    fold = np.zeros(len(found), int)
    for own in (names == name for name in np.unique(names)):
        fold[own] = np.searchsorted(np.sort(moments[own]), moments[own]) * count // own.sum()
    return fold


def _groups(series: Series) -> Positions:
    """Without any, each series is its own."""
    if series.groups is None:
        return np.arange(len(series))
    return np.unique(series.groups.astype(str), return_inverse=True)[1]


def _spread_evenly(
    group: Positions, targets: np.ndarray | None, count: int, seed: int
) -> Positions:
    """Each window's fold. Groups with the same first label are dealt out in turn."""
    numbers, first, place = np.unique(group, return_index=True, return_inverse=True)
    order = np.random.default_rng(seed).permutation(len(numbers))
    if targets is not None:
        order = order[np.argsort([str(label) for label in targets[first[order]]], kind="stable")]
    return (np.argsort(order) % count)[place]


def thinned(found: Windows, share: float, seed: int, by_class: bool = False) -> Windows:
    """A random share of the windows, or of each class's, but at least one.

    With one seed, a smaller share lies within a larger one.
    """
    if share == 1:
        return found
    order = np.random.default_rng([seed, len(found)]).permutation(len(found))
    labels = found.targets if by_class else None
    return found[_first_of_each(labels, order, lambda size: max(1, round(share * size)))]


def drawn(found: Windows, count: int) -> Windows:
    """At most this many, at random, since even steps could fall in with a cycle of the labels."""
    return thinned(found, min(1, count / len(found)), 0)


def _first_of_each(
    labels: np.ndarray | None, order: Positions, count: Callable[[int], int]
) -> Bool[np.ndarray, " n"]:
    """Flags the first `count(size)` of each class in `order`. Without labels, all are one class."""
    classes = [order]
    if labels is not None:
        names = np.array([str(label) for label in labels.ravel()[order]])
        classes = [order[names == name] for name in np.unique(names)]
    flags = np.zeros(len(order), bool)
    for members in classes:
        flags[members[: count(len(members))]] = True
    return flags
