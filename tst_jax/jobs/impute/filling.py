"""How a gap is filled.

1. Wild readings are set aside (`trusted`).
2. The network estimates every cell of overlapping windows, which are averaged (`estimate`).
3. Its correction is blended with the linear fill, and returned to the user's units (`in_units`).
4. The fill and its quantiles are kept to what each channel can be (`Channels.fills`).

What takes no windows works in NumPy and in JAX, so the commands and the pure function share it.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core import answers, blend
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import Calendar, Cells
from tst_jax.core.saved import saveable
from tst_jax.jobs.impute.channels import Kinds, Ranges, Sum, balanced
from tst_jax.jobs.impute.network import Estimate, ImputerNetwork
from tst_jax.series import Series, Values, chunks, gaps, whole_channels, wild
from tst_jax.series.scaling import Statistics
from tst_jax.series.windows import Spans, Windows, sliding

# The steps to the nearest reading, at which a new class of distances begins.
DISTANCES = np.unique(np.round(1.5 ** np.arange(18)))

for _kind in (Kinds, Ranges, Sum):
    saveable(_kind)


@saveable
class GapCalibration(NamedTuple):
    """How held-out errors compared with the model's spreads."""

    errors: Float[np.ndarray, "channels levels"]  # in widths
    widths: Float[np.ndarray, " distances"]  # in spreads


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class ImputerState(State):
    """With its defaults, it makes an imputer of any network that restores cells."""

    seasons: tuple[int, ...] = ()  # in steps, the shortest first
    kinds: Kinds = field(default_factory=Kinds)
    ranges: Ranges | None = None
    sums: Sequence[Sum] = ()
    unseen_hours: Sequence[Sequence[int]] = ()  # of the day, by channel
    gap_lengths: tuple[int, ...] = ()  # in the training data
    correction_weight: Float[np.ndarray, " channels"] | float = 1.0
    calibration: GapCalibration | None = None


Imputer = Fitted[ImputerState]


def impute(
    model: Imputer, series: Series, levels: Sequence[float] = (), flags: wild.Flags | None = None
) -> list[Values]:
    """Returns the series' values with every gap filled, and then each quantile. Padding stays NaN.

    Nothing but the results is held whole. Until the last pass, they keep estimates and spreads.
    `flags` are the series' `wild_readings`, if those are at hand.
    """
    flags = wild_readings(model, series) if flags is None else flags
    results = [np.empty(series.values.shape) for _ in range(1 + len(levels))]
    for chunk in chunks(series.values):
        parts = in_units(model, *_estimate_chunk(model, series, flags, *chunk))
        for result, values in zip(results, parts, strict=False):
            result[chunk] = values
    channels = Channels.of(model)
    for block in whole_channels(series.values):
        values = np.asarray(series.values[block], float)
        real = np.arange(values.shape[1]) < series.lengths[block[0], None]
        centre = results[0][block].copy()
        spread = results[bool(levels)][block].copy()
        readings = np.where(flags[block], np.nan, values)
        fills = channels[block[2]].fills(centre, spread, readings, levels)
        for result, fill in zip(results, fills, strict=True):
            result[block] = np.where(np.isnan(values) & real[..., None], fill, values)
    return results


def pure_impute(
    model: Imputer, variables: PyTree, x: Cells, calendar: Calendar, levels: Sequence[float]
) -> list[Cells]:
    """Returns the same in JAX, from the same windows."""
    time = x.shape[1]
    readings = trusted(model, x)
    slack = max(time - model.network.window, 0)
    starts = np.arange(0, slack + hop(model), hop(model)).clip(max=slack)
    fade = answers.taper(model.network.length)[:time]
    weight = np.zeros((time, 1), np.float32)
    np.add.at(weight, starts[:, None] + np.arange(len(fade)), fade)

    def add(totals: list[Cells], start: Array) -> tuple[list[Cells], None]:
        inputs = answers.window_at(model, readings, calendar, start)
        output = model.network.apply(variables, *inputs, method=_method(model))
        steps = start + np.arange(len(fade))
        pairs = zip(totals, _fields(model, output), strict=True)
        return [total.at[:, steps].add(fade * cells[:, :time]) for total, cells in pairs], None

    zeros = [jnp.zeros_like(x, shape=(*x.shape[:2], width)) for width in _widths(model)]
    totals = jax.lax.scan(add, zeros, jnp.array(starts))[0]
    centre, spread = in_units(model, Estimate(*(total / weight for total in totals)), readings)
    fills = Channels.of(model).fills(centre, spread, readings, levels)
    return [jnp.where(jnp.isnan(x), fill, x) for fill in fills]


def trusted(model: Imputer, readings: Any) -> Any:
    """Returns the readings with NaN for the wild ones, and for the lapses of a meter."""
    state = model.state
    if state.ranges:
        flags = state.ranges.wild(readings, state.seasons)
        readings = readings.__array_namespace__().where(flags, np.nan, readings)
    return state.kinds.trusted(readings)


def wild_readings(model: Imputer, series: Series) -> wild.Flags:
    """Flags the readings that are not `trusted`, in bounded memory."""

    def flag(readings: Values, _: slice) -> wild.Flags:
        return np.isnan(trusted(model, readings)) & ~np.isnan(readings)

    return wild.in_chunks(series, Spans.whole(series), flag)


def hop(model: Imputer) -> int:
    """Returns the steps between the windows that fill a series."""
    network = model.network
    overlap = network.filler.OVERLAP if isinstance(network, ImputerNetwork) else answers.OVERLAP
    return max(1, network.window // overlap)


def covering(model: Imputer, series: Series) -> Windows:
    return sliding(series, Spans.whole(series), model.network.window, hop(model))


def estimate(model: Imputer, windows: Windows) -> Estimate:
    """Returns the mean estimate of these windows, for every step that is near a gap."""
    near = windows[windows.count(np.isnan(windows.series.values).any(axis=2)) > 0]
    parts = ((part, _fields(model, x)) for part, x in model.outputs(_method(model), near))
    return Estimate(*answers.overlap_add(windows, parts, _widths(model)))


def _estimate_chunk(
    model: Imputer, series: Series, flags: wild.Flags, samples: slice, steps: slice
) -> tuple[Estimate, Values]:
    """Returns the estimate for some steps, from the windows that reach them, and their readings."""
    times = None if series.times is None else series.times[samples]
    whole = Series(series.values[samples], series.lengths[samples])
    spans = covering(model, whole).spans
    spans = spans[(spans.start < steps.stop) & (spans.stop > steps.start)]
    first = spans.start.min(initial=steps.start)
    reach = slice(first, spans.stop.max(initial=steps.stop))
    readings = np.where(flags[samples, reach], np.nan, np.asarray(whole.values[:, reach], float))
    piece = whole.replace(values=readings, times=None if times is None else times[:, reach])
    spans = Spans(spans.sample, spans.start - first, spans.stop - first)
    fields = estimate(model, Windows(piece, spans, model.network.window))[:4]
    inner = slice(steps.start - first, steps.stop - first)
    return Estimate(*(cells[:, inner] for cells in fields)), readings[:, inner]


def _method(model: Imputer) -> str:
    return "restore" if isinstance(model.network, ImputerNetwork) else "__call__"


def _widths(model: Imputer) -> list[int]:
    network = model.network
    angles = len(network.filler.angles) if isinstance(network, ImputerNetwork) else 0
    return [network.channels] * 3 + [angles]


def _fields(model: Imputer, output: Any) -> Sequence[Any]:
    """Returns those of an `Estimate`. The paper's head corrects nothing, and has no spread."""
    if isinstance(model.network, ImputerNetwork):
        return output
    value = output.value
    if model.scaler.offset.ndim > 1:  # by step, which only a whole window can undo
        value = model.channel_scaler.apply(model.scaler.undo(value))
    return value, 0 * value, value, value[..., :0]


def in_units(model: Imputer, estimate: Estimate, readings: Any) -> tuple[Any, Any]:
    """Returns the blended estimates and their spreads, in original units.

    A step needs no other steps for this.
    """
    xp = estimate.value.__array_namespace__()
    state = model.state
    scaler = model.channel_scaler
    centre = blend.combine([state.correction_weight], [estimate.value], origin=estimate.start)
    spread = estimate.spread * scaler.scale * scaler.varies
    if estimate.sines.shape[2]:  # the angles came as cosines and sines
        filler: Any = model.network.filler
        circular = np.isin(np.arange(centre.shape[2]), filler.angles)
        place = np.cumsum(circular) - 1
        turned = xp.arctan2(estimate.sines[..., place], xp.where(circular, centre, 1))
        centre = xp.where(circular, turned / np.array(filler.radians)[place], centre)
    centre = scaler.undo(centre)
    if state.sums:
        absent = xp.isnan(readings)
        variance = absent * (model.statistics.std / model.statistics.std.max()) ** 2
        centre, left = balanced(state.sums, xp.where(absent, centre, readings), variance)
        channels = range(centre.shape[2])
        slack = [max(total.slack * (i in total.channels) for total in state.sums) for i in channels]
        spread = xp.where(left < variance, np.array(slack), spread)
    return centre, spread


@dataclass(frozen=True, eq=False)
class Channels:
    """What is known of each. A channel needs all its steps for this, and no other channel."""

    kinds: Kinds
    statistics: Statistics
    ranges: Ranges | None
    calibration: GapCalibration | None
    modelled_angles: Sequence[int]

    @classmethod
    def of(cls, model: Imputer) -> "Channels":
        """Returns all of them. Those that never varied in training go straight, as meters do."""
        state = model.state
        rates = dict.fromkeys(np.flatnonzero(model.statistics.std == 0).tolist(), 0.0)
        rates |= zip(state.kinds.meters, state.kinds.rates, strict=True)
        kinds = dataclasses.replace(state.kinds, meters=list(rates), rates=list(rates.values()))
        angles = model.network.filler.angles if isinstance(model.network, ImputerNetwork) else ()
        return cls(kinds, model.statistics, state.ranges, state.calibration, angles)

    def __getitem__(self, part: slice) -> "Channels":
        calibration = self.calibration
        calibration = calibration and calibration._replace(errors=calibration.errors[part])
        angles = [i - part.start for i in self.modelled_angles]
        ranges = self.ranges and self.ranges[part]
        return Channels(self.kinds[part], self.statistics[part], ranges, calibration, angles)

    def centred(self, centre: Any, readings: Any) -> Any:
        """Returns the estimates, with meters counted on and angles on their circle."""
        return self.kinds.estimated(centre, readings, self.modelled_angles)

    def fills(
        self, centre: Any, spread: Any, readings: Any, levels: Sequence[float] = ()
    ) -> Iterator[Any]:
        """Yields the fill and then each quantile, for the gaps between the trusted readings."""
        centre = self.centred(centre, readings)
        yield self._possible(centre, readings, quantile=False)
        if levels and self.calibration:
            errors, widths = self.calibration
            far = distance_classes(gaps.distances(readings))
            size = spread * far.__array_namespace__().asarray(widths)[far]
            for level in levels:
                yield self._possible(centre + size * blend.quantile(errors, level), readings, True)

    def _possible(self, estimates: Any, readings: Any, quantile: bool) -> Any:
        if self.ranges:
            return self.ranges.kept(self.kinds.bounded(estimates, readings), readings, quantile)
        circular = np.isin(np.arange(readings.shape[2]), self.kinds.angles)
        plausible = self.statistics.plausible(estimates, readings)
        plausible = readings.__array_namespace__().where(circular, estimates, plausible)
        return self.kinds.bounded(plausible, readings)


def distance_classes(distances: Any) -> Any:
    """Returns the place among `DISTANCES` of each distance to a reading."""
    return distances.__array_namespace__().searchsorted(DISTANCES, distances, "right").clip(1) - 1
