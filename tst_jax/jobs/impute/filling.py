"""How a gap is filled. Start here, at `impute`.

1. Wild readings are set aside (`trusted`).
2. The network estimates every cell of overlapping windows, which are averaged (`estimate`). In each
   window, it makes a linear fill (`autoregression.py`) and corrects that (`network.py`). It counts
   in steps, so where those are uneven its estimate is moved to the real time (`_retiming`).
   Any pre-trained member forecasts into each gap from both sides (`passes.py`).
3. The members are blended, and returned to the user's units (`blended`).
4. The fill and its quantiles are kept to what each channel can be (`fills`, with `channels.py`).

`answers.py` hands the result to the user. The other three files are about training: `__init__.py`
has its defaults, `fitting.py` fits the linear fill, and `scores.py` blends and calibrates.

What takes no windows works in NumPy and in JAX, so the commands and the pure function share it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.core import answers, blend
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import CLOSED_FORM, Calendar, Cells
from tst_jax.core.saved import saveable
from tst_jax.jobs.impute import fitting, passes
from tst_jax.jobs.impute.channels import Kinds, Ranges, Sum, balanced
from tst_jax.jobs.impute.network import Estimate, ImputerNetwork
from tst_jax.series import Series, Values, chunks, gaps, marked, whole_channels, wild
from tst_jax.series.time import ticks
from tst_jax.series.windows import Spans, sliding

# The steps to the nearest reading, at which a new class of distances begins.
DISTANCES = np.unique(np.round(1.5 ** np.arange(18)))
ALL_CHANNELS = slice(0, 2**31)


@saveable
class GapCalibration(NamedTuple):
    """How held-out errors compared with the model's spreads."""

    errors: Float[np.ndarray, "channels levels"]  # in widths
    widths: Float[np.ndarray, " distances"]  # in spreads


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class ImputerState(State):
    """What an imputer has learnt. The defaults suit any network that restores cells."""

    seasons: tuple[int, ...] = ()  # in steps, the shortest first
    kinds: Kinds = field(default_factory=Kinds)
    ranges: Ranges | None = None
    sums: Sequence[Sum] = ()
    unseen_hours: Sequence[Sequence[int]] = ()  # of the day, by channel
    gap_lengths: tuple[int, ...] = ()  # in the training data
    correction_weight: Float[np.ndarray, " channels"] | float = 1.0
    foundation_weights: Float[np.ndarray, "rounds channels"] | None = None
    calibration: GapCalibration | None = None


Imputer = Fitted[ImputerState]


def impute(
    model: Imputer, series: Series, levels: Sequence[float] = (), flags: wild.Flags | None = None
) -> list[Values]:
    """Returns a series' values with every gap filled. Nothing but the results is held whole.

    Args:
        model: The imputer.
        series: The readings, with NaN for gaps.
        levels: Those of any quantiles.
        flags: The series' `wild_readings`, if they are at hand.

    Returns:
        The filled values, and then each quantile. Padding stays NaN.
    """
    flags = wild_readings(model, series) if flags is None else flags
    results = [np.empty(series.values.shape) for _ in range(1 + len(levels))]
    # To save memory, two of the results first hold the estimates and any spreads.
    centres, spreads = results[0], results[-1]
    for chunk in chunks(series.values):
        centres[chunk], spread = _of_chunk(model, series, flags, *chunk)
        if levels:
            spreads[chunk] = spread
    for block in whole_channels(series.values):
        samples, _, channels = block
        values = np.asarray(series.values[block], float)
        real = real_steps(series, samples)
        centre = centres[block].copy()
        spread = spreads[block].copy()
        readings = np.where(flags[block], np.nan, values)
        filled = fills(model, centre, spread, readings, levels, channels, clock_of(series, samples))
        for result, fill in zip(results, filled, strict=True):
            result[block] = np.where(np.isnan(values) & real, fill, values)
    return results


def pure_impute(
    model: Imputer, variables: PyTree, x: Cells, calendar: Calendar, levels: Sequence[float]
) -> list[Cells]:
    """Returns what `impute` does, in JAX and from the same windows.

    Args:
        model: The imputer.
        variables: Those of its network.
        x: The readings in original units, with NaN for gaps.
        calendar: That of their steps, or NaN.
        levels: Those of any quantiles.

    Returns:
        The filled values, and then each quantile.
    """
    model = model.with_variables(variables)
    readings = trusted(model, x)
    windowed = _pure_estimate(model, readings, calendar) if model.state.variables else None
    estimate = _with_foundation(model, windowed, readings, jnp.ones_like(x[..., :1], bool))
    filled = fills(model, *blended(model, estimate, readings), readings, levels)
    return [jnp.where(jnp.isnan(x), fill, x) for fill in filled]


def _pure_estimate(model: Imputer, x: Cells, calendar: Calendar) -> Estimate:
    """Returns the mean estimate of the windows over each step, in JAX."""
    batch, time, _ = x.shape
    slack = max(time - model.network.window, 0)
    starts = np.arange(0, slack + hop(model), hop(model)).clip(max=slack)
    fade = answers.taper(model.network.length)[:time]
    steps = np.arange(len(fade))
    weight = np.zeros((time, 1), np.float32)
    np.add.at(weight, starts[:, None] + steps, fade)

    def add(totals: list[Cells], start: Any) -> tuple[list[Cells], None]:
        """Adds one window's estimate to the totals."""
        inputs = answers.window_at(model, x, calendar, start)
        output = model.network.apply(model.state.variables, *inputs, method=_method(model))
        faded = [(fade * field[:, :time]).astype(x.dtype) for field in _fields(model, output)]
        pairs = zip(totals, faded, strict=True)
        return [total.at[:, start + steps].add(new) for total, new in pairs], None

    zeros = [jnp.zeros_like(x, shape=(batch, time, width)) for width in _widths(model)]
    totals, _ = jax.lax.scan(add, zeros, starts)
    return Estimate(*(total / weight for total in totals))


# 1. Wild readings.


def trusted(model: Imputer, readings: Any) -> Any:
    """Returns the readings with NaN for the wild ones, and for the lapses of a meter."""
    state = model.state
    if state.ranges:
        readings = state.ranges.trusted(readings, state.seasons)
    return state.kinds.trusted(readings)


def distrusted(model: Imputer, readings: Any) -> Any:
    """Flags the readings that are not `trusted`."""
    xp = readings.__array_namespace__()
    return xp.isnan(trusted(model, readings)) & ~xp.isnan(readings)


def wild_readings(model: Imputer, series: Series) -> wild.Flags:
    """Flags a series' `distrusted` readings, in bounded memory."""
    return wild.in_chunks(series, Spans.whole(series), lambda x, _: distrusted(model, x))


# 2. The network's estimate.


def hop(model: Imputer) -> int:
    """Returns the steps between the windows that fill a series."""
    network = model.network
    overlap = network.filler.OVERLAP if isinstance(network, ImputerNetwork) else answers.OVERLAP
    return max(1, network.window // overlap)


def estimate(model: Imputer, series: Series) -> Estimate:
    """Returns the members' estimates of every cell."""
    windowed = _windowed(model, series) if model.state.variables else None
    result = _with_foundation(model, windowed, series.values, real_steps(series))
    if series.axis.even:
        return result
    shift = _retiming(model, series)
    return result._replace(value=result.value + shift, linear=result.linear + shift)


def real_steps(series: Series, samples: slice = slice(None)) -> np.ndarray:
    """Flags the (samples, time, 1) steps that are not padding."""
    return np.arange(series.values.shape[1])[:, None] < series.lengths[samples, None, None]


def _windowed(model: Imputer, series: Series) -> Estimate:
    """Returns the mean estimate of the windows over each step. Only those with a gap are run."""
    windows = sliding(series, Spans.whole(series), model.network.window, hop(model))
    has_gap = np.isnan(series.values).any(axis=2)
    outputs = model.outputs(_method(model), windows[windows.count(has_gap) > 0])
    parts = ((part, _fields(model, output)) for part, output in outputs)
    return Estimate(*answers.overlap_add(windows, parts, _widths(model)))


def _with_foundation(model: Imputer, others: Estimate | None, readings: Any, real: Any) -> Estimate:
    """Adds any pre-trained member to the estimate of the others.

    Without others it answers alone, and where it cannot a straight line does, with the channel's
    whole spread.
    """
    xp = readings.__array_namespace__()
    state: Any = model.state
    if others and state.foundation_weights is None:
        return others
    x = model.channel_scaler.apply(readings)
    fill = partial(passes.fill, state.foundation, x, real, model.network.window)
    if others:
        rounds = zip(passes.ROUNDS, state.foundation_weights, strict=True)
        centre = corrected(model, others)
        shifts = (w * xp.nan_to_num(fill(kind)[0] - centre) for kind, w in rounds if w.any())
        return others._replace(shift=sum(shifts))
    value = gaps.Edges.of(x).line()
    spread = xp.ones_like(x) / blend.STD_PER_MAE
    for estimates, sizes in map(fill, passes.ROUNDS):
        value = xp.where(xp.isnan(estimates), value, estimates)
        spread = xp.where(xp.isnan(sizes), spread, sizes)
    return Estimate(value, spread, value, value[..., :0])


def clock_of(series: Series, samples: slice = slice(None)) -> Values | None:
    """Returns the times of uneven steps, as `gaps.Edges` takes them. Even ones need none."""
    if series.axis.even or series.instants is None:
        return None
    return ticks(series.instants[samples, :, None]) / series.axis.size


def _retiming(model: Imputer, series: Series) -> Values:
    """Returns how far a straight line in real time lies from one in steps, scaled.

    Moving a fill by this keeps its curve, and what the other channels say. A blend with the line
    itself would lose both.
    """
    x = model.channel_scaler.apply(series.values)
    shift = gaps.Edges.of(x, clock_of(series)).line() - gaps.Edges.of(x).line()
    shift[..., _angles(model)] = 0  # their estimates are cosines
    if isinstance(model.network, ImputerNetwork):
        # The readings of a row have its time in common, so what they explain is timed already.
        fit = model.state.variables[CLOSED_FORM]["fill"]
        shift[series.observed_steps] *= fitting.own_shares(model.network.filler, fit)
    return np.nan_to_num(shift)


def _of_chunk(
    model: Imputer, series: Series, flags: wild.Flags, samples: slice, steps: slice
) -> tuple[Values, Values]:
    """Returns `blended` for some steps, from a stretch with the same windows over them."""
    margin = model.network.window * (2 if model.state.foundation else 1)
    first = max(steps.start - margin, 0) // hop(model) * hop(model)
    reach = samples, slice(first, steps.stop + margin)
    readings = np.where(flags[reach], np.nan, np.asarray(series.values[reach], float))
    lengths = (series.lengths[samples] - first).clip(0, readings.shape[1])
    times = None if series.times is None else series.times[reach]
    offsets = None if series.utc_offsets is None else series.utc_offsets[reach]
    stretch = Series(readings, lengths, times=times, axis=series.axis, utc_offsets=offsets)
    inner = np.s_[:, steps.start - first : steps.stop - first]
    fields = (cells[inner] if np.ndim(cells) else cells for cells in estimate(model, stretch))
    return blended(model, Estimate(*fields), readings[inner])


def _method(model: Imputer) -> str:
    """Returns the name of the network's method that estimates every cell."""
    return "restore" if isinstance(model.network, ImputerNetwork) else "__call__"


def _fields(model: Imputer, output: Any) -> Sequence[Any]:
    """Returns that method's output as the fields of an `Estimate`.

    The paper's head corrects nothing, and has no spread.
    """
    if isinstance(model.network, ImputerNetwork):
        return output
    value = output.value
    if model.scaler.offset.ndim > 1:  # by step, which only a whole window can undo
        value = model.channel_scaler.apply(model.scaler.undo(value))
    return value, 0 * value, value, value[..., :0]


def _widths(model: Imputer) -> list[int]:
    """Returns the number of columns in each of those fields."""
    return [model.network.channels] * 3 + [len(_angles(model))]


def _angles(model: Imputer) -> tuple[int, ...]:
    """Returns the channels that the network estimates as a cosine and a sine."""
    return model.network.filler.angles if isinstance(model.network, ImputerNetwork) else ()


# 3. The blend.


def corrected(model: Imputer, estimate: Estimate) -> Any:
    """Returns the linear fill with its share of the network's correction, scaled."""
    return blend.combine([model.state.correction_weight], [estimate.value], origin=estimate.linear)


def blended(model: Imputer, estimate: Estimate, readings: Any) -> tuple[Any, Any]:
    """Returns the blended estimates in original units. A step needs no other steps for this.

    Args:
        model: The imputer.
        estimate: Its network's.
        readings: The trusted ones, which the estimates of a sum's other terms must add up with.

    Returns:
        The estimates, and their spreads.
    """
    xp = readings.__array_namespace__()
    state = model.state
    scaler = model.channel_scaler
    centre = corrected(model, estimate) + estimate.shift
    spread = estimate.spread * scaler.scale * scaler.varies
    if _angles(model):
        filler: Any = model.network.filler
        circular = marked(filler.angles, filler.channels)
        place = np.cumsum(circular) - 1
        turned = xp.arctan2(estimate.sines[..., place], xp.where(circular, centre, 1))
        centre = xp.where(circular, turned / np.array(filler.radians)[place], centre)
    centre = scaler.undo(centre)
    if state.sums:
        return balanced(state.sums, centre, spread, readings, model.statistics.std)
    return centre, spread


# 4. What each channel can be.


def fills(
    model: Imputer,
    centre: Any,
    spread: Any,
    readings: Any,
    levels: Sequence[float] = (),
    channels: slice = ALL_CHANNELS,
    clock: Values | None = None,
) -> Iterator[Any]:
    """Keeps estimates possible. A channel needs all its steps for this, and no other channel.

    Args:
        model: The imputer.
        centre: The estimates of `blended`.
        spread: Their spreads.
        readings: The trusted ones.
        levels: Those of any quantiles.
        channels: Those that the three arrays have.
        clock: The series' `clock_of`.

    Yields:
        The fill and then each quantile, for the gaps between the readings.
    """
    xp = readings.__array_namespace__()
    state = model.state
    kinds = _kinds(model)[channels]

    def possible(estimates: Any, quantile: bool) -> Any:
        """Returns the estimates within each channel's range."""
        if state.ranges:
            bounded = kinds.bounded(estimates, readings, clock)
            return state.ranges[channels].kept(bounded, readings, quantile)
        plausible = model.statistics[channels].plausible(estimates, readings)
        circular = marked(kinds.angles, readings.shape[2])
        return kinds.bounded(xp.where(circular, estimates, plausible), readings, clock)

    centre = by_kind(model, centre, readings, channels, clock)
    yield possible(centre, quantile=False)
    if levels and state.calibration:
        errors, widths = state.calibration
        size = spread * xp.asarray(widths)[distance_classes(gaps.distances(readings))]
        for level in levels:
            yield possible(centre + size * blend.quantile(errors[channels], level), quantile=True)


def by_kind(
    model: Imputer, centre: Any, readings: Any, channels: slice = ALL_CHANNELS, clock: Any = None
) -> Any:
    """Returns the estimates of some channels, with meters counted on and angles on their circle."""
    modelled = [i - channels.start for i in _angles(model)]
    return _kinds(model)[channels].estimated(centre, readings, modelled, clock)


def _kinds(model: Imputer) -> Kinds:
    """Returns the channels' kinds. One that never varied in training goes straight, as a meter."""
    kinds = model.state.kinds
    rates = dict.fromkeys(np.flatnonzero(model.statistics.std == 0).tolist(), 0.0)
    rates |= zip(kinds.meters, kinds.rates, strict=True)
    return replace(kinds, meters=list(rates), rates=list(rates.values()))


def distance_classes(distances: Any) -> Any:
    """Returns the place among `DISTANCES` of each distance to a reading."""
    return distances.__array_namespace__().searchsorted(DISTANCES, distances, "right").clip(1) - 1
