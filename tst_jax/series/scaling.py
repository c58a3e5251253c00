"""Per-channel statistics, and the scaling that follows from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.series import Series, chunks, splits
from tst_jax.series.gaps import count
from tst_jax.series.windows import Spans, Windows

STEP_CELLS = 2**24  # the most that the statistics of steps are taken from
LEAST_SPREAD = 0.1  # of a step, beside its channel's usual one, so that rounding is not blown up

PerChannel = Float[np.ndarray, " channels"]


def root(values: np.ndarray) -> np.ndarray:
    """Returns the square root with the sign kept, so that any number has one."""
    return np.sign(values) * np.sqrt(abs(values))


def square(roots: Any) -> Any:
    """Undoes `root`, in NumPy or JAX."""
    return roots * abs(roots)


def shortfall(
    estimates: Float[np.ndarray, "n outputs"], roots: Float[np.ndarray, "n outputs"]
) -> Float[np.ndarray, " outputs"]:
    """Returns the factor by which estimated roots must grow: a mean's square lacks the variance."""
    errors = np.square(estimates - roots)
    sizes = np.sum(np.square(estimates), axis=0, where=~np.isnan(errors))
    return np.sqrt(1 + np.nansum(errors, axis=0) / np.where(sizes > 0, sizes, np.inf))


@dataclass(frozen=True, eq=False)
class Scaler:
    """An offset and a scale for the last axes of NumPy or JAX arrays."""

    offset: Float[np.ndarray, "*steps channels"]
    scale: Float[np.ndarray, "*steps channels"]
    # A channel that never varied in training stays 0: the network has not learnt what it means.
    varies: Bool[np.ndarray, " channels"] | bool = True

    def __getitem__(self, channels: Sequence[int]) -> "Scaler":
        """Returns the scaler of these channels."""
        varies = np.broadcast_to(self.varies, self.offset.shape[-1:])
        return Scaler(*(x[..., channels] for x in (self.offset, self.scale, varies)))

    def apply(self, values: Any) -> Any:
        """Returns the values, scaled."""
        return (values - self.offset) * (self.varies / self.scale)

    def undo(self, values: Any) -> Any:
        """Returns scaled values in their original units."""
        return values * self.scale + self.offset


class Moments(NamedTuple):
    """Moments of observed cells. They are merged about their means, so offsets lose no digits."""

    cells: PerChannel
    mean: PerChannel
    squares: PerChannel
    low: PerChannel
    high: PerChannel
    least_positive: PerChannel

    @classmethod
    def of(cls, rows: Float[np.ndarray, "rows channels"]) -> "Moments":
        """Returns the moments of these rows, without their NaN."""
        rows = rows.astype(float)
        cells = (~np.isnan(rows)).sum(axis=0)
        mean = np.nansum(rows, axis=0) / cells.clip(1)
        low = np.fmin.reduce(rows, initial=np.nan)
        high = np.fmax.reduce(rows, initial=np.nan)
        least = np.fmin.reduce(np.where(rows > 0, rows, np.nan), initial=np.nan)
        return cls(cells, mean, np.nansum((rows - mean) ** 2, axis=0), low, high, least)

    def merged(self, other: "Moments") -> "Moments":
        """Returns the moments of the cells of both."""
        cells = self.cells + other.cells
        shift = other.mean - self.mean
        share = other.cells / cells.clip(1)
        return Moments(
            cells,
            self.mean + shift * share,
            self.squares + (other.squares + shift**2 * self.cells * share),
            np.fmin(self.low, other.low),
            np.fmax(self.high, other.high),
            np.fmin(self.least_positive, other.least_positive),
        )


@dataclass(frozen=True, eq=False)
class Statistics:
    """Statistics of observed cells. A channel without any has zeros throughout."""

    mean: PerChannel
    std: PerChannel
    minimum: PerChannel
    maximum: PerChannel
    least_positive: PerChannel
    binary: Bool[np.ndarray, " channels"]  # only ever 0 and 1

    @classmethod
    def of(cls, series: Series, spans: Spans) -> "Statistics":
        """Returns the statistics within these spans, from one pass in bounded memory."""
        total = Moments.of(np.zeros((0, series.num_channels)))
        for samples, steps in chunks(series.values):
            inside = spans.covers(series, samples, steps)
            total = total.merged(Moments.of(series.values[samples, steps][inside]))
        return cls.from_moments(total)

    @classmethod
    def from_moments(cls, moments: Moments) -> "Statistics":
        """Returns the statistics that follow from moments."""
        cells, mean, squares, *extremes = moments
        low, high, least = np.nan_to_num(extremes)
        std = np.where(low < high, np.sqrt(squares / cells.clip(1)), 0)
        binary = (low == 0) & (high == 1) & (least == 1)
        return cls(mean, std, low, high, least, binary)

    def __getitem__(self, channels: Any) -> "Statistics":
        """Returns the statistics of these channels."""
        return Statistics(*(x[..., channels] for x in vars(self).values()))

    def completed_by(self, other: "Statistics") -> "Statistics":
        """Returns these statistics, with the other's for the channels that never varied here."""
        fields = vars(self).items()
        return Statistics(*(np.where(self.std > 0, x, getattr(other, name)) for name, x in fields))

    def scaler(self, kind: str = "standard") -> Scaler:
        """Returns a scaler: "standard", "minmax", "size" (which keeps 0 in place) or "none"."""
        offset, scale = {
            "standard": (self.mean, self.std),
            "minmax": (self.minimum, self.maximum - self.minimum),
            "size": (0 * self.mean, self.std),
            "none": (0 * self.mean, 0 * self.std),
        }[kind]
        return Scaler(offset, np.where(scale > 0, scale, 1.0), self.std > 0)

    def step_scaler(self, windows: Windows) -> Scaler:
        """Returns a scaler that standardises each step of such windows.

        A step that none of them has is scaled as its channel is.
        """
        channels = self.scaler()
        drawn = splits.drawn(windows, STEP_CELLS // math.prod(windows.shape))
        x = np.ma.masked_invalid(channels.apply(drawn.values))
        variance = x.var(axis=0)
        spread = np.sqrt(variance + LEAST_SPREAD**2 * variance.mean(axis=0)).filled(1)
        scale = channels.scale * np.where(spread > 0, spread, 1)
        return Scaler(channels.undo(x.mean(axis=0).filled(0)), scale, channels.varies)

    def plausible(self, estimates: Any, readings: Any) -> Any:
        """Keeps estimates non-negative or 0/1 in channels that always were, and still are.

        Args:
            estimates: (samples, time, channels), in NumPy or JAX.
            readings: Those of the same samples, at any length.

        Returns:
            The estimates. A channel that never varied in training is left as it is.
        """
        xp = estimates.__array_namespace__()
        positive = (self.std > 0) & (self.minimum >= 0) & (count(readings < 0) == 0)
        # Between 0 and the least reading of a rain gauge, small estimates mean dry.
        trace = self.least_positive / 2
        gauge = (self.minimum == 0) & (count((readings > 0) & (readings < trace)) == 0)
        estimates = xp.where(positive & (estimates < gauge * trace), 0, estimates)
        binary = self.binary & (count((abs(readings) > 0) & (readings != 1)) == 0)
        return xp.where(binary, estimates.clip(0, 1).round(), estimates)
