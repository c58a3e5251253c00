"""The local clock, which people and their seasons keep to also when it is put forward or back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tst_jax.io.tables.clocks import Clock, in_zone

_KEY = [("sample", int), ("instant", int)]


@dataclass(frozen=True, eq=False)
class LocalClock:
    """Without a named zone, each series keeps the UTC offset of its latest row so far."""

    zone: Any
    rows: np.ndarray  # the sample and instant of each, sorted
    shifts: np.ndarray

    @classmethod
    def of(cls, clock: Clock, sample: np.ndarray) -> "LocalClock | None":
        if clock.zone is None and clock.shifts is None:
            return None
        order = np.lexsort((clock.times, sample))
        shifts = order[:0] if clock.shifts is None else clock.shifts[order]
        return cls(clock.zone, _keys(sample[order], clock.times[order]), shifts)

    def local(self, sample: np.ndarray, instants: np.ndarray) -> np.ndarray:
        return instants + self._shift(sample, instants)

    def instants(self, sample: np.ndarray, local: np.ndarray) -> np.ndarray:
        return local - self._shift(sample, local - self._shift(sample, local))

    def _shift(self, sample: np.ndarray, instants: np.ndarray) -> np.ndarray:
        if self.zone is not None:
            local = in_zone(instants.ravel(), self.zone).tz_localize(None).to_numpy()
            return local.reshape(instants.shape) - instants
        latest = np.searchsorted(self.rows, _keys(sample, instants), "right") - 1
        return self.shifts[np.maximum(latest, np.searchsorted(self.rows["sample"], sample))]


def _keys(sample: np.ndarray, instants: np.ndarray) -> np.ndarray:
    keys = np.empty(instants.shape, _KEY)
    keys["sample"], keys["instant"] = sample, instants.astype("M8[us]").astype(int)
    return keys
