"""What a store has left to train on, once parts of its sample are held out."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from tst_jax.series import Series
from tst_jax.series.splits import Flags, Splitter
from tst_jax.series.store import Sample
from tst_jax.series.windows import Spans, Windows


@dataclass(frozen=True, eq=False)
class Remainder:
    """The splitter's rule is carried from the sample to the store, without reading any of that."""

    sample: Sample
    series: Series  # of the sample
    spans: Spans  # of the store's series
    barred: tuple[tuple[Any, Any], ...] = ()  # the first and last of some held-out times

    @classmethod
    def whole(cls, sample: Sample, series: Series, most_steps: int | None = None) -> "Remainder":
        """Returns all of a sample's store, or the first `most_steps` of each series."""
        return cls(sample, series, Spans.whole(sample.store.outline, most_steps))

    replace = dataclasses.replace

    def without_part(
        self, splitter: Splitter, kept: Spans, held: Spans, fraction: float
    ) -> "Remainder":
        """Returns what is left once `Splitter.hold_out` has divided the sample so."""
        if not len(held):
            return self
        if splitter.how == "ends":
            return self._without_ends(splitter, held, fraction)
        if splitter.along_time:
            return self._without_times(_times(self.series, held)[0].min(), None)
        return self._without_series(splitter, kept, held, 2)

    def without_fold(self, splitter: Splitter, kept: Spans, held: Spans, folds: int) -> "Remainder":
        """Returns what is left once `Splitter.folds` has divided the sample's windows so."""
        if not len(held):
            return self
        if splitter.how == "time" and self.series.labels_steps:
            first, last = _times(self.series, held)
            return self._without_times(first.min(), last.max())
        return self._without_series(splitter, kept, held, folds)

    def with_labels(self) -> "Remainder":
        """Returns the series of it that have any label."""
        return self.replace(spans=self.spans[self.sample.store.labelled[self.spans.sample]])

    def allows(self, windows: Windows) -> Flags:
        """Flags the windows outside the barred times. If uneven, those may reach into the spans."""
        allowed = np.ones(len(windows), bool)
        if windows.series.times is not None:
            start, end = _times(windows.series, windows.spans)
            for first, last in self.barred:
                allowed &= (end < first) | (last is not None and start > last)
        return allowed

    def _without_series(
        self, splitter: Splitter, kept: Spans, held: Spans, least: int
    ) -> "Remainder":
        """Returns it without the series or groups that are held out.

        By time, a series goes too unless the sample's nearest on both sides are kept. Their order
        stands for their time, if the sample's begin at fewer than `least` different times.
        """
        outline = self.sample.store.outline
        sampled = self.sample.spans.sample
        holds = sampled[held.sample]
        units = np.arange(len(outline))
        if splitter.how == "group" and outline.groups is not None:
            units = outline.groups
        left = ~np.isin(units, units[holds])
        if splitter.how == "time":
            moments = units
            if outline.times is not None and len(np.unique(outline.times[sampled, 0])) >= least:
                moments = outline.times[:, 0]
            known = np.unique(moments[sampled[(kept + held).sample]])
            free = ~np.isin(known, moments[holds])
            left &= free.take(known.searchsorted(moments, "right") - 1, mode="clip")
            left &= free.take(known.searchsorted(moments, "left"), mode="clip")
        return self.replace(spans=self.spans[left[self.spans.sample]])

    def _without_ends(self, splitter: Splitter, held: Spans, fraction: float) -> "Remainder":
        """Returns it with every series shortened as if its end had been in the sample."""
        spans = self.spans
        sampled = self.sample.spans
        outline = self.sample.store.outline
        start = (outline.lengths[spans.sample] - sampled.sizes.max()).clip(0, spans.stop)
        kept, _ = splitter.hold_out(outline, Spans(spans.sample, start, spans.stop), fraction)
        first_held = outline.lengths.copy()
        stretches = sampled[held.sample]
        np.minimum.at(first_held, stretches.sample, stretches.start + held.start)
        left = Spans(spans.sample, spans.start, np.minimum(kept.stop, first_held[spans.sample]))
        return self.replace(spans=left[left.sizes > 0])

    def _without_times(self, first: Any, last: Any) -> "Remainder":
        """Returns it without the times from the first to the last, or else to the end."""
        spans = self.spans
        stop = np.minimum(spans.stop, np.ceil(self._step_at(first) - 1e-6).astype(int))
        left = Spans(spans.sample, spans.start, stop)
        if last is not None:
            start = np.maximum(spans.start, np.floor(self._step_at(last) + 1e-6).astype(int) + 1)
            left += Spans(spans.sample, start, spans.stop)
        return self.replace(spans=left[left.sizes > 0], barred=(*self.barred, (first, last)))

    def _step_at(self, time: Any) -> Float[np.ndarray, " spans"]:
        """Returns a time's step in each span's series, as if its steps were even."""
        outline = self.sample.store.outline
        if outline.times is None:  # the sample's times are then numbers of steps
            return np.full(len(self.spans), time)
        first, last = outline.times[self.spans.sample].T
        share = (time - first).astype(float) / (last - first).astype(float).clip(1e-9)
        return share.clip(-1, 2) * (outline.lengths[self.spans.sample] - 1).clip(1)


def _times(series: Series, spans: Spans) -> Shaped[np.ndarray, "2 spans"]:
    """Returns the first and the last time of each span."""
    return np.asarray(series.times)[spans.sample, np.maximum([spans.start, spans.stop - 1], 0)]
