"""What a store has left to train on, once parts of its sample are held out."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from tst_jax.series import Series
from tst_jax.series.splits import Flags, Splitter
from tst_jax.series.store import Sample
from tst_jax.series.windows import Positions, Spans, Windows


@dataclass(frozen=True, eq=False)
class Remainder:
    """The splitter's rule is carried from the sample to the store, without reading any of that."""

    sample: Sample
    series: Series  # of the sample
    spans: Spans  # of the store's series
    barred: tuple[tuple[Any, Any], ...] = ()  # the first and last of some held-out times

    @classmethod
    def whole(cls, sample: Sample, series: Series, most_steps: int | None = None) -> "Remainder":
        return cls(sample, series, Spans.whole(sample.store.outline, most_steps))

    replace = dataclasses.replace

    def without_part(
        self, splitter: Splitter, kept: Spans, held: Spans, fraction: float
    ) -> "Remainder":
        """As `Splitter.hold_out` divided the sample."""
        if not len(held):
            return self
        if splitter.how == "ends":
            return self._without_ends(splitter, held, fraction)
        if splitter.along_time:
            return self._without_times(self._times(held.sample, held.start).min(), None)
        return self._without_series(splitter, kept, held, 2)

    def without_fold(self, splitter: Splitter, kept: Spans, held: Spans, folds: int) -> "Remainder":
        """As `Splitter.folds` divided the sample's windows."""
        if not len(held):
            return self
        if splitter.how == "time" and self.series.labels_steps:
            first, last = (self._times(held.sample, at) for at in (held.start, held.stop - 1))
            return self._without_times(first.min(), last.max())
        return self._without_series(splitter, kept, held, folds)

    def with_labels(self) -> "Remainder":
        return self.replace(spans=self.spans[self.sample.store.labelled[self.spans.sample]])

    def allows(self, windows: Windows) -> Flags:
        """Where times are uneven, the spans only come close to the barred ones."""
        allowed, spans, times = np.ones(len(windows), bool), windows.spans, windows.series.times
        for first, last in self.barred if times is not None else ():
            start, end = (
                np.asarray(times)[spans.sample, at.clip(0)] for at in (spans.start, spans.stop - 1)
            )
            allowed &= (end < first) | (last is not None and start > last)
        return allowed

    def _times(self, sample: Positions, step: Positions) -> np.ndarray:
        return np.asarray(self.series.times)[sample, step.clip(0)]

    def _without_series(
        self, splitter: Splitter, kept: Spans, held: Spans, least: int
    ) -> "Remainder":
        """By time, a series goes too unless the sample's nearest on both sides are kept."""
        outline, own = self.sample.store.outline, self.sample.spans.sample
        keeps, holds, units = own[kept.sample], own[held.sample], np.arange(len(outline))
        units = outline.groups if splitter.how == "group" and outline.groups is not None else units
        left = ~np.isin(units, units[holds])
        if splitter.how == "time":
            timed = outline.times is not None and len(np.unique(outline.times[own, 0])) >= least
            moments = np.asarray(outline.times)[:, 0] if timed else units
            known = np.unique(moments[np.append(keeps, holds)])
            free = ~np.isin(known, moments[holds])
            before, after = (np.searchsorted(known, moments, side) for side in ("right", "left"))
            left &= free[(before - 1).clip(0)] & free[after.clip(max=len(known) - 1)]
        return self.replace(spans=self.spans[left[self.spans.sample]])

    def _without_ends(self, splitter: Splitter, held: Spans, fraction: float) -> "Remainder":
        """Every series loses as much as if its end had been in the sample."""
        spans, own, outline = self.spans, self.sample.spans, self.sample.store.outline
        start = (outline.lengths[spans.sample] - own.sizes.max()).clip(0, spans.stop)
        kept, _ = splitter.hold_out(outline, Spans(spans.sample, start, spans.stop), fraction)
        first_held = outline.lengths.copy()
        np.minimum.at(first_held, own.sample[held.sample], own.start[held.sample] + held.start)
        left = Spans(spans.sample, spans.start, np.minimum(kept.stop, first_held[spans.sample]))
        return self.replace(spans=left[left.sizes > 0])

    def _without_times(self, first: Any, last: Any) -> "Remainder":
        """From the first to the last, or else to the end."""
        spans = self.spans
        stop = np.minimum(spans.stop, np.ceil(self._step_at(first) - 1e-6).astype(int))
        left = Spans(spans.sample, spans.start, stop)
        if last is not None:
            start = np.maximum(spans.start, np.floor(self._step_at(last) + 1e-6).astype(int) + 1)
            left += Spans(spans.sample, start, spans.stop)
        return self.replace(spans=left[left.sizes > 0], barred=(*self.barred, (first, last)))

    def _step_at(self, time: Any) -> np.ndarray:
        """In each span's series, as if its steps were even. Without times, steps stand for them."""
        outline = self.sample.store.outline
        if outline.times is None:
            return np.full(len(self.spans), time)
        first, last = outline.times[self.spans.sample].T
        share = (time - first).astype(float) / (last - first).astype(float).clip(1e-9)
        return share.clip(-1, 2) * (outline.lengths[self.spans.sample] - 1).clip(1)
