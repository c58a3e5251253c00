"""From a network's outputs to fills and quantiles that respect what each channel is.

All of it works in NumPy and in JAX, so the commands and the pure function share it.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tst_jax.jobs.impute.channels import Kinds, Ranges, balanced
from tst_jax.series import gaps
from tst_jax.series.scaling import Statistics
from tst_jax.trained.model import TASK, Trained
from tst_jax.trained.quantiles import Calibration, offsets


def taper(length: int) -> np.ndarray:
    """Windows fade out at their ends, so that a blend of them has no seams."""
    return np.sin(np.pi * (np.arange(length) + 0.5) / length)[:, None] ** 2


def in_units(trained: Trained, outputs: Any, given: Any) -> tuple[Any, Any]:
    """The estimates and their spreads in original units. A step needs no other steps for this."""
    arch, xp = trained.architectures[trained.imputer or TASK], outputs.__array_namespace__()
    count, angles = arch.channels, np.array(arch.inputs.angles, int)
    centre = outputs[..., :count]
    spread = trained.spread(outputs) if arch.intervals else xp.zeros_like(centre)
    if len(angles):  # these came as cosines, and their sines last of all
        circular = np.isin(np.arange(count), angles)
        sines = outputs[..., -len(angles) :][..., np.cumsum(circular) - 1]
        turned = xp.arctan2(sines, xp.where(circular, centre, 1)) / trained.radians
        centre = xp.where(circular, turned, centre)
    centre = trained.scaler.undo(centre)
    if trained.sums:
        absent = xp.isnan(given)
        doubt = absent * (trained.statistics.std / trained.statistics.std.max()) ** 2
        centre, left = balanced(trained.sums, xp.where(absent, centre, given), doubt)
        slack = [max(own.slack * (i in own.channels) for own in trained.sums) for i in range(count)]
        spread = xp.where(left < doubt, np.array(slack), spread)
    return centre, spread


@dataclass(frozen=True, eq=False)
class Channels:
    """What is known of each. A channel needs all its steps for this, and no other channel."""

    kinds: Kinds
    statistics: Statistics
    ranges: Ranges | None  # only the imputation task learns them
    calibration: Calibration
    modelled_angles: Sequence[int]

    @classmethod
    def of(cls, trained: Trained) -> "Channels":
        """Those that never varied in training are interpolated, as meters are."""
        kinds, angles = trained.kinds, trained.architectures[trained.imputer or TASK].inputs.angles
        rates = dict.fromkeys(np.flatnonzero(trained.statistics.std == 0).tolist(), 0.0)
        rates |= zip(kinds.meters, kinds.rates, strict=True)
        kinds = dataclasses.replace(kinds, meters=list(rates), rates=list(rates.values()))
        return cls(kinds, trained.statistics, trained.ranges, trained.calibration, angles)

    def __getitem__(self, some: slice) -> "Channels":
        calibration = {k: x[some] if k == "errors" else x for k, x in self.calibration.items()}
        angles = [i - some.start for i in self.modelled_angles]
        ranges = self.ranges and self.ranges[some]
        return Channels(self.kinds[some], self.statistics[some], ranges, calibration, angles)

    def centred(self, centre: Any, given: Any) -> Any:
        return self.kinds.estimated(centre, given, self.modelled_angles)

    def fills(
        self, centre: Any, spread: Any, given: Any, levels: Sequence[float] = ()
    ) -> Iterator[Any]:
        """For the gaps between the `trusted` readings: the fill, and then each quantile."""
        centre = self.centred(centre, given)
        yield self._possible(centre, given, quantile=False)
        if levels:
            for shift in offsets(self.calibration, spread, gaps.distances(given), levels):
                yield self._possible(centre + shift, given, quantile=True)

    def _possible(self, estimates: Any, given: Any, quantile: bool) -> Any:
        if self.ranges:
            return self.ranges.kept(self.kinds.bounded(estimates, given), given, quantile)
        circular = np.isin(np.arange(given.shape[2]), self.kinds.angles)
        plausible = self.statistics.plausible(estimates, given)
        return self.kinds.bounded(
            given.__array_namespace__().where(circular, estimates, plausible), given
        )


def trusted(trained: Trained, given: Any) -> Any:
    """The readings of all channels, without the wild ones."""
    if trained.ranges:
        wild = trained.ranges.wild(given, trained.arch.periods.seasons)
        given = given.__array_namespace__().where(wild, np.nan, given)
    return Channels.of(trained).kinds.trusted(given)


def in_gaps(trained: Trained, outputs: Any, given: Any) -> Any:
    """The fills of whole windows."""
    return next(Channels.of(trained).fills(*in_units(trained, outputs, given), given))
