"""Holding data out for validation and testing."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from tst_jax.data.series import Series
from tst_jax.data.windows import Positions, Spans, Windows


def hold_out_samples(
    series: Series, spans: Spans, fraction: float, how: str, seed: int
) -> tuple[Spans, Spans]:
    """(kept, held out) whole samples. Every class keeps a sample, however rare it is."""
    if how == "time":
        count = min(round(fraction * len(spans)), len(spans) - 1)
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
    groups = np.asarray(series.targets)[spans.sample] if by_class else np.zeros(len(spans))
    held = _first_of_each(groups, order, lambda size: min(round(fraction * size), size - 1))
    return spans[~held], spans[held]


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


def thinned(found: Windows, share: float, seed: int, by_class: bool = False) -> Windows:
    """A random share of the windows, or of each class's, but at least one.

    With one seed, a smaller share lies within a larger one.
    """
    if share == 1:
        return found
    order = np.random.default_rng([seed, len(found)]).permutation(len(found))
    groups = np.asarray(found.targets) if by_class else np.zeros(len(found))
    return found[_first_of_each(groups, order, lambda size: max(1, round(share * size)))]


def _first_of_each(
    groups: np.ndarray, order: Positions, count: Callable[[int], int]
) -> Bool[np.ndarray, " n"]:
    """Flags the first `count(size)` members of each group, in the given order."""
    names, flags = groups.astype(str).ravel()[order], np.zeros(len(order), bool)
    for name in np.unique(names):
        members = order[names == name]
        flags[members[: count(len(members))]] = True
    return flags
