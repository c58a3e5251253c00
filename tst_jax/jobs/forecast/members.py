"""How a forecast is made.

1. Wild readings are taken out of the history (`BlendedState.screened`).
2. Each member forecasts: the classical forecasters, a seasonal repeat, the ridge regression, and
   the network that corrects it (`members_of`).
3. They are blended, and the quantiles are placed around that (`combined`).

What takes no windows works in NumPy and in JAX, so the commands and the pure function share it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from tst_jax.core import blend
from tst_jax.core.model import Fitted, State, concatenated
from tst_jax.core.saved import saveable
from tst_jax.jobs.forecast import classical
from tst_jax.jobs.forecast.network import Ahead, CorrectedRidge
from tst_jax.series import Series, Steps, wild
from tst_jax.series.gaps import at, neighbours
from tst_jax.series.windows import Windows

MEMBERS = (*classical.NAMES, "a seasonal repeat", "ridge regression", "the network")
REPEAT, RIDGE, NETWORK = range(len(classical.NAMES), len(MEMBERS))
# Each kind of series has its own weights. The last is flat or new, and keeps the safe ones.
STEADY, INTERMITTENT, UNFAMILIAR = range(3)
FEW_READINGS = 3  # up to which a series says nothing of its trend or noise
CHUNK_HISTORY, CHUNK_CELLS = 2**20, 2**23  # of the targets, and of all channels

Cells = Float[Any, "n history+horizon channels"]  # in original units, of NumPy or of JAX
Past = Float[Any, "n history targets"]
Future = Float[Any, "n horizon targets"]
Weights = Float[np.ndarray, "kinds members"]


@saveable
class ForecastCalibration(NamedTuple):
    """What held-out origins have taught."""

    weights: Weights
    weights_without_network: Weights
    errors: Float[np.ndarray, "targets levels"]  # in widths
    widths: Float[np.ndarray, " horizon"]  # in spreads


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class ForecasterState(State):
    """That of a forecaster with a plain network, and no other member."""

    targets: tuple[int, ...]
    seasons: tuple[int, ...] = ()  # in steps, the shortest first
    repeat: int = 1  # the season that does best when it is just repeated
    calibration: Any = None

    def screened(self, model: "Forecaster", cells: Cells) -> Cells:
        """Returns what a forecast may rest on."""
        return cells

    def forecast(
        self, model: "Forecaster", cells: Cells, ahead: Ahead, levels: Sequence[float]
    ) -> list[Future]:
        """Returns the forecast and then each quantile, given what the network made of the cells.

        Of a channel that never varied in training nothing was learnt, so it gets its last reading.
        """
        xp = cells.__array_namespace__()
        past = past_of(model, cells)
        statistics = model.statistics[list(self.targets)]
        value = statistics.plausible(model.scaler[list(self.targets)].undo(ahead.value), past)
        last = xp.where(xp.isnan(_last(past)), statistics.mean, _last(past))
        return [xp.where(statistics.std > 0, value, last)]


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class BlendedState(ForecasterState):
    """That of the default forecaster."""

    network: CorrectedRidge
    calibration: ForecastCalibration | None = None

    def screened(self, model: "Forecaster", cells: Cells) -> Cells:
        """Drops the targets' wild readings, and holds known inputs no further out than is safe."""
        xp = cells.__array_namespace__()
        learnt = model.statistics
        flags = wild_readings(model, cells[:, : -self.network.horizon])
        flags = xp.pad(flags, ((0, 0), (0, self.network.horizon), (0, 0)))
        known = np.isin(np.arange(cells.shape[2]), self.network.known) & (learnt.std > 0)
        limited = classical.within_reach(cells, learnt.minimum, learnt.maximum)
        return xp.where(flags, np.nan, xp.where(known, limited, cells))

    def forecast(
        self, model: "Forecaster", cells: Cells, ahead: Ahead, levels: Sequence[float]
    ) -> list[Future]:
        return combined(model, members_of(model, cells, ahead), levels)


Forecaster = Fitted[ForecasterState]


class Members(NamedTuple):
    """Each one's forecast, and what decides how they are blended."""

    values: Float[Any, "n horizon targets members"]
    spread: Future  # the classical forecasters' standard deviation
    learnt_spread: Future  # the network's
    kind: Int[Any, "n 1 targets"]
    past: Past


def known_channels(model: Forecaster) -> tuple[int, ...]:
    """Returns those whose future is given."""
    return getattr(model.network, "known", ())


def past_of(model: Forecaster, cells: Cells) -> Past:
    return cells[:, : -model.network.horizon, np.array(model.state.targets)]


def target_steps(series: Series, targets: Sequence[int]) -> Steps:
    """Returns where some target has a reading."""
    if len(targets) == series.num_channels:
        return series.observed_steps
    return ~np.isnan(series.values[..., list(targets)]).all(axis=2)


def chunks(model: Forecaster, windows: Windows) -> Iterator[tuple[Windows, Cells]]:
    """Yields a bounded number of windows at a time, and their cells with all their history."""
    steps = model.config.data.window + model.network.horizon
    by_targets = CHUNK_HISTORY // len(model.state.targets)
    size = max(1, min(by_targets, CHUNK_CELLS // model.network.channels) // steps)
    for first in range(0, len(windows), size):
        part = windows[first : first + size]
        yield part, part.longer(steps).take()[0]


def run(model: Forecaster, windows: Windows, cells: Cells) -> tuple[Cells, Ahead]:
    """Returns the windows' cells once screened, and what the network makes of their last steps."""
    cells = model.state.screened(model, cells)
    return cells, model.apply("forecast", windows.with_values(cells[:, -windows.length :]))


def after(model: Forecaster, windows: Windows, levels: Sequence[float] = ()) -> list[np.ndarray]:
    """Returns the forecast for each window's last `horizon` steps, and then each quantile."""
    parts = chunks(model, windows)
    return concatenated([model.state.forecast(model, *run(model, *x), levels) for x in parts])


def wild_readings(model: Forecaster, history: Cells) -> Cells:
    """Flags them. Each history has its own fences, since its series may be new or have grown."""
    targets = model.state.targets
    places = (np.arange(history.shape[2]) == np.array(targets)[:, None]).argmax(axis=0)
    fences = wild.Fences(*(ends[..., places] for ends in wild.Fences.of(history[..., targets])))
    roles = model.state.seasons, targets, known_channels(model)
    return wild.find(history, fences, model.bounds, *roles)


def members_of(model: Forecaster, cells: Cells, ahead: Ahead) -> Members:
    """Returns every member's forecast, in original units."""
    xp = cells.__array_namespace__()
    state = model.state
    targets = list(state.targets)
    past = past_of(model, cells)
    values, spread = _classical(model, past, cells[..., np.array(known_channels(model), int)])
    repeat = past[:, np.arange(model.network.horizon) % state.repeat - state.repeat]
    repeat = xp.where(repeat == repeat, repeat, values[0])
    scaler = model.scaler[targets]
    values = xp.stack([*values, repeat, scaler.undo(ahead.start), scaler.undo(ahead.value)])

    recent = past[:, -max(model.network.window, 2 * FEW_READINGS) :]
    varies = (abs(recent - _last(past)) > 0).any(axis=1, keepdims=True)
    enough = (recent == recent).sum(axis=1, keepdims=True) > FEW_READINGS
    kind = xp.where(varies & enough & scaler.varies, STEADY, UNFAMILIAR)
    kind = xp.where(classical.intermittent(past, (*state.seasons, 1)[0]), INTERMITTENT, kind)
    values = xp.moveaxis(_possible(model, values, past), 0, 3)
    return Members(values, spread, ahead.spread * scaler.scale * scaler.varies, kind, past)


def _classical(model: Forecaster, past: Past, known: Any) -> tuple[Any, Future]:
    """Returns their forecasts, along a first axis, and their spread.

    Each series is measured from its last reading, so that large numbers lose no digits.
    """
    xp = past.__array_namespace__()
    count, history, targets = past.shape
    last = xp.nan_to_num(_last(past))
    reach = abs(xp.nan_to_num(past - last)).max(axis=1, keepdims=True)
    unit = xp.where(reach > 0, reach, 1)
    x = ((past - last) / unit).swapaxes(0, 1).reshape(history, -1).astype("f")
    zero = (-last / unit).ravel().clip(-1e12, 1e12).astype("f")
    known = model.statistics.scaler()[list(known_channels(model))].apply(known)
    known = xp.repeat(known.swapaxes(0, 1).astype("f"), targets, axis=1)
    fitting = tuple(season for season in model.state.seasons if 3 * season <= 2 * history)
    with jax.default_matmul_precision("highest"):
        forecasts = classical.forecast(x, zero, known, fitting)
    values, spread = (
        a.reshape(len(a), count, targets, *a.shape[2:]).swapaxes(0, 1) for a in forecasts
    )
    readings = (past == past).sum(axis=1, keepdims=True)
    few = readings <= FEW_READINGS
    size = xp.where(last != 0, abs(last), model.statistics.std[list(model.state.targets)])
    guessing = few * size / 4 / readings.clip(1)
    return last + reach * ~few * xp.moveaxis(values, 3, 0), reach * spread + guessing


def combined(
    model: Forecaster, members: Members, levels: Sequence[float] = (), network: bool = True
) -> list[Future]:
    """Returns the forecast, and then each quantile. A series without any reading has NaN."""
    xp = members.past.__array_namespace__()
    past = members.past
    fitted = model.state.calibration
    value, spread = weighed(
        model, members, fitted.weights if network else fitted.weights_without_network
    )
    size = _widening(spread * fitted.widths[:, None], (*model.state.seasons, 1)[0])
    results = [value]
    for level in levels:
        band = value + size * blend.quantile(fitted.errors, level)
        counts = classical.demand_quantile(past, value, level)
        results.append(_possible(model, xp.where(members.kind == INTERMITTENT, counts, band), past))
    read = (past == past).any(axis=1, keepdims=True)
    return [xp.where(read, result, np.nan) for result in results]


def weighed(model: Forecaster, members: Members, weights: Weights) -> tuple[Future, Future]:
    """Returns the blend and its spread. The network's spread counts as far as its forecast does."""
    xp = members.kind.__array_namespace__()
    by_member = xp.moveaxis(xp.asarray(weights)[members.kind], 3, 0)
    values = xp.moveaxis(members.values, 3, 0)
    learnt = by_member[RIDGE:].sum(axis=0) if model.network.encoder else 0
    spread = blend.combine([learnt], [1.25 * members.learnt_spread], origin=members.spread)
    return blend.combine(by_member, values, origin=values[0]), spread


def _last(past: Past) -> Float[Any, "n 1 targets"]:
    return at(past, neighbours(past)[0][:, -1:])


def _widening(size: Future, season: int) -> Future:
    """Returns sizes of which none is smaller than that of the step a season before."""
    xp = size.__array_namespace__()
    count, horizon, targets = size.shape
    steps = xp.pad(size, ((0, 0), (0, -horizon % season), (0, 0)))
    cycles = steps.reshape(count, -(-horizon // season), season, targets)
    return xp.maximum.accumulate(cycles, axis=1).reshape(steps.shape)[:, :horizon]


def _possible(model: Forecaster, values: Any, past: Past) -> Any:
    """Returns values within `data.bounds`, and not negative in a channel that never was."""
    xp = past.__array_namespace__()
    targets = list(model.state.targets)
    signed = (model.statistics.minimum[targets] < 0) | (past < 0).any(axis=1, keepdims=True)
    return xp.clip(xp.where(signed, values, xp.maximum(values, 0)), *model.bounds[:, targets])
