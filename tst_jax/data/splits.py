"""Holding data out for validation and testing."""

import numpy as np

from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows


def hold_out_samples(
    series: Series, spans: Spans, fraction: float, how: str, seed: int
) -> tuple[Spans, Spans]:
    """(kept, held out) whole samples. Every class keeps a sample, however rare it is."""
    count = min(round(fraction * len(spans)), len(spans) - 1)
    held = np.zeros(len(spans), bool)
    if how == "time":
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
    if how == "stratified" and series.targets is not None:
        labels = series.targets[spans.sample].astype(str).ravel()[order]
        for label in np.unique(labels):
            members = order[labels == label]
            held[members[: min(round(fraction * len(members)), len(members) - 1)]] = True
    else:
        held[order[:count]] = True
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
    groups = np.asarray(found.targets).astype(str).ravel() if by_class else np.zeros(len(found))
    kept = np.zeros(len(found), bool)
    for group in np.unique(groups):
        members = order[groups[order] == group]
        kept[members[: max(1, round(share * len(members)))]] = True
    return found[kept]
