"""How the runs of formats 1 and 2 went, so that a stopped one goes on as it began."""

import dataclasses

import numpy as np

from tst_jax.data import splits
from tst_jax.data.series import Series
from tst_jax.data.windows import Positions, Spans, Windows
from tst_jax.trained import Trained


class Splitter(splits.Splitter):
    """It cut all classes at one time, left no gap there, and validated on evenly spaced windows."""

    def hold_out(self, series: Series, spans: Spans, fraction: float) -> tuple[Spans, Spans]:
        if self.how != "time" or self.along_time:
            return super().hold_out(series, spans, fraction)
        held = dataclasses.replace(self, by_class=False).held(Windows(series, spans, 1), fraction)
        return spans[~held], spans[held]

    def scored(self, count: int, stride: int) -> Positions:
        return np.arange(0, count, stride)


def imputing_as_then(trained: Trained) -> Trained:
    return trained.replace(ranges=None, sums=())
