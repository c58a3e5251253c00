"""How a forecast is made.

1. Wild readings are taken out of the history (`BlendedState.screened`, by `series/wild.py`).
2. Each member forecasts (`members_of`): the classical forecasters of `classical.py`, a seasonal
   repeat, the regression of `ridge.py`, the network of `network.py` that corrects it, and on long
   series the regression of `dynamic.py`.
3. They are blended, and the quantiles are placed around that (`combined`). Any pre-trained model
   has quantiles of its own, and joins last. The weights and bands were learnt in `backtests.py`.

`answers.py` asks for a forecast from each series' end. What takes no windows works in NumPy and in
JAX, so the commands and the pure function share it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from tst_jax.core import blend
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import CLOSED_FORM
from tst_jax.core.saved import saveable
from tst_jax.jobs.forecast import classical, dynamic
from tst_jax.jobs.forecast.network import Ahead, CorrectedRidge
from tst_jax.series import marked, wild
from tst_jax.series.gaps import count, latest
from tst_jax.series.seasons import repeated
from tst_jax.series.windows import Windows

MEMBERS = (*classical.NAMES, "a seasonal repeat", "ridge regression", "the network")
REPEAT, RIDGE, NETWORK = range(len(classical.NAMES), len(MEMBERS))
# Each kind of series has its own weights. The last is flat or new, and keeps the safe ones.
STEADY, INTERMITTENT, UNFAMILIAR = range(3)
FEW_READINGS = 3  # up to which a series says nothing of its trend or noise
CHUNK_HISTORY = 2**20  # cells of the targets that are forecast from at a time
CHUNK_CELLS = 2**23  # and of all channels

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
    spread_weights: Float[np.ndarray, " signs"] | None = None  # of `signs_of_doubt`
    foundation_weights: Float[np.ndarray, " kinds"] | None = None
    stretch: float = 1.0  # of the band, once that member has joined


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class ForecasterState(State):
    """The state of a forecaster with a plain network, and no other member."""

    targets: tuple[int, ...]
    seasons: tuple[int, ...] = ()  # in steps, the shortest first
    repeat: int = 1  # the season that does best when it is just repeated
    calibration: Any = None

    @property
    def season(self) -> int:
        """Returns the shortest season, or 1."""
        return min(self.seasons, default=1)

    @property
    def known(self) -> list[int]:
        """Returns the channels whose future is given."""
        return list(getattr(self.network, "known", ()))

    def split(self, cells: Cells) -> tuple[Past, Future]:
        """Returns the targets' cells before the horizon, and within it."""
        targets = cells[..., self.targets]
        return targets[:, : -self.network.horizon], targets[:, -self.network.horizon :]

    def screened(self, model: "Forecaster", cells: Cells) -> Cells:
        """Returns the cells that a forecast may rest on."""
        return cells

    def forecast(
        self, model: "Forecaster", cells: Cells, ahead: Ahead, levels: Sequence[float]
    ) -> list[Future]:
        """Returns the forecast, and then each quantile.

        Of a channel that never varied in training nothing was learnt, so it gets its last reading.

        Args:
            model: The model that has this state.
            cells: The history and the horizon, once `screened`.
            ahead: What the network made of them.
            levels: Those of the quantiles, for a model that is calibrated.
        """
        xp = cells.__array_namespace__()
        past, _ = self.split(cells)
        statistics = model.statistics[self.targets]
        value = statistics.plausible(model.scaler[self.targets].undo(ahead.value), past)
        last = latest(past)[:, -1:]
        last = xp.where(xp.isnan(last), statistics.mean, last)
        return [xp.where(statistics.std > 0, value, last)]


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class BlendedState(ForecasterState):
    """The state of the default forecaster."""

    network: CorrectedRidge
    calibration: ForecastCalibration | None = None

    def screened(self, model: "Forecaster", cells: Cells) -> Cells:
        """Drops the targets' wild readings, and holds known inputs no further out than is safe.

        Each history has its own fences, since its series may be new or have grown.
        """
        xp = cells.__array_namespace__()
        horizon = self.network.horizon
        channels = np.arange(cells.shape[2])
        # Only the targets are judged, so any fence will do for the other channels.
        places = np.equal.outer(self.targets, channels).argmax(axis=0)
        fences = wild.Fences(*(ends[..., places] for ends in wild.Fences.of(self.split(cells)[0])))
        roles = self.seasons, self.targets, self.known
        flags = wild.find(cells[:, :-horizon], fences, model.bounds, *roles)
        flags = xp.pad(flags, ((0, 0), (0, horizon), (0, 0)))

        learnt = model.statistics
        known = marked(self.known, len(channels)) & (learnt.std > 0)
        limited = classical.within_reach(cells, learnt.minimum, learnt.maximum)
        return xp.where(flags, np.nan, xp.where(known, limited, cells))

    def forecast(
        self, model: "Forecaster", cells: Cells, ahead: Ahead, levels: Sequence[float]
    ) -> list[Future]:
        """Returns the blend of all members, and then each quantile."""
        return combined(model, members_of(model, cells, ahead, levels), levels)


class ZeroShotState(ForecasterState):
    """The state of a pre-trained model that forecasts alone."""

    screened = BlendedState.screened

    def forecast(
        self, model: "Forecaster", cells: Cells, ahead: Ahead, levels: Sequence[float]
    ) -> list[Future]:
        """Returns its forecast, and then each quantile. A few readings get a wider band."""
        xp = cells.__array_namespace__()
        past, _ = self.split(cells)
        readings = count(past == past)
        doubt = (readings <= FEW_READINGS) * abs(latest(past)[:, -1:]) / 4 / readings.clip(1)
        normal = np.array([NormalDist().inv_cdf(level) for level in (0.5, *levels)])
        future = xp.stack(pretrained(model, cells, levels)) + normal[:, None, None, None] * doubt
        return list(_possible(model, future, past))


Forecaster = Fitted[ForecasterState]


class Members(NamedTuple):
    """Each member's forecast, and what decides how they are blended."""

    values: list[Future]  # in the order of `MEMBERS`, and then any dynamic regression's
    spread: Future  # the classical forecasters' standard deviation
    learnt_spread: Future  # the network's
    kind: Int[Any, "n 1 targets"]
    past: Past
    pretrained: list[Future]  # the forecast and quantiles of such a member, if there is one


def is_long(model: Forecaster) -> bool:
    """Returns whether its series are long enough to have given it a dynamic regression."""
    return getattr(model.network, "dynamic", False)


def history(model: Forecaster) -> int:
    """Returns the most steps of the past that any member reads."""
    state = model.state
    beside_others = state.foundation.context if state.foundation and state.variables else 0
    return max(model.config.data.window, beside_others)


def chunks(model: Forecaster, windows: Windows) -> Iterator[tuple[Windows, Cells]]:
    """Yields a bounded number of windows at a time, and their cells with all their history."""
    steps = history(model) + model.network.horizon
    by_targets = CHUNK_HISTORY // len(model.state.targets)
    for part in windows.batches(min(by_targets, CHUNK_CELLS // model.network.channels) // steps):
        yield part, part.longer(steps).values


def run(model: Forecaster, windows: Windows, cells: Cells) -> tuple[Cells, Ahead]:
    """Returns the windows' cells once screened, and what the network makes of their last steps."""
    cells = model.state.screened(model, cells)
    recent = windows.with_values(cells[:, -windows.length :])
    return cells, model.state.variables and model.apply("forecast", recent)


def members_of(
    model: Forecaster, cells: Cells, ahead: Ahead, levels: Sequence[float] = ()
) -> Members:
    """Returns every member's forecast, in original units.

    Args:
        model: A default forecaster.
        cells: The history and the horizon, once screened.
        ahead: What the network made of them.
        levels: Those of a pre-trained member's quantiles.
    """
    xp = cells.__array_namespace__()
    state = model.state
    foreign = pretrained(model, cells, levels) if state.foundation else []
    cells = cells[:, -model.config.data.window - model.network.horizon :]
    past, _ = state.split(cells)
    last = xp.nan_to_num(latest(past)[:, -1:])
    values, spread = _classical(model, past, last, cells[..., np.array(state.known, int)])
    repeat = past[:, repeated(state.repeat, model.network.horizon)]
    values.append(xp.where(repeat == repeat, repeat, values[0]))
    scaler = model.scaler[state.targets]
    values += [scaler.undo(ahead.linear), scaler.undo(ahead.value)]
    if is_long(model):
        weights = xp.asarray(state.variables[CLOSED_FORM]["dynamic"])
        values.append(dynamic.apply(model, weights, cells))

    recent = past[:, -max(model.network.window, 2 * FEW_READINGS) :]
    varies = (count(abs(recent - last) > 0) > 0) & scaler.varies
    kind = xp.where(varies & (count(recent == recent) > FEW_READINGS), STEADY, UNFAMILIAR)
    kind = xp.where(classical.intermittent(past, state.season), INTERMITTENT, kind)
    values = list(_possible(model, xp.stack(values), past))
    return Members(values, spread, ahead.spread * scaler.scale * scaler.varies, kind, past, foreign)


def pretrained(model: Forecaster, cells: Cells, levels: Sequence[float]) -> list[Future]:
    """Returns the pre-trained model's forecast, and then each quantile.

    A sample's channels are one group. The forecast is the median, or for intermittent demand the
    mean, so that totals are right.
    """
    xp = cells.__array_namespace__()
    state: Any = model.state
    horizon = model.network.horizon
    known = marked(state.known, cells.shape[2])
    future = xp.where(known, cells[:, -horizon:], np.nan)
    quantiles = state.foundation.quantiles(cells[:, :-horizon], future, (0.5, *levels))
    median, *quantiles, mean = xp.moveaxis(quantiles[:, :, state.targets], 3, 0)
    intermittent = classical.intermittent(state.split(cells)[0], state.season)
    return [xp.where(intermittent, mean, median), *quantiles]


def _classical(
    model: Forecaster, past: Past, last: Past, known: Cells
) -> tuple[list[Future], Future]:
    """Returns the classical forecasts, and their spread.

    Each series is measured from its `last` reading, so that large numbers lose no digits.
    """
    xp = past.__array_namespace__()
    state = model.state
    samples, history, targets = past.shape
    changes = xp.nan_to_num(past - last)  # dividing a gap would spoil the gradient
    deviation = abs(changes).max(axis=1, keepdims=True)
    unit = xp.where(deviation > 0, deviation, 1)
    x = (
        xp.where(past == past, changes / unit, np.nan)
        .swapaxes(0, 1)
        .reshape(history, -1)
        .astype("f")
    )
    zero = (-last / unit).ravel().clip(-1e12, 1e12).astype("f")
    known = model.statistics[state.known].scaler().apply(known)
    known = xp.repeat(known.swapaxes(0, 1).astype("f"), targets, axis=1)
    fitting = tuple(season for season in state.seasons if 3 * season <= 2 * history)
    with jax.default_matmul_precision("highest"):
        values, spread = classical.forecast(x, zero, known, fitting)
    *values, spread = (
        deviation * future.reshape(len(spread), samples, targets).swapaxes(0, 1)
        for future in (*values, spread)
    )

    readings = count(past == past)
    few = readings <= FEW_READINGS
    size = xp.where(last != 0, abs(last), model.statistics[state.targets].std)
    return [last + ~few * value for value in values], spread + few * size / 4 / readings.clip(1)


def combined(
    model: Forecaster, members: Members, levels: Sequence[float] = (), network: bool = True
) -> list[Future]:
    """Returns the forecast, and then each quantile. A series without any reading has NaN.

    Args:
        model: A default forecaster that has been calibrated.
        members: Their forecasts.
        levels: Those of the quantiles.
        network: Whether the networks are among the members that are blended.
    """
    past = members.past
    xp = past.__array_namespace__()
    fitted = model.state.calibration
    weights = fitted.weights if network else fitted.weights_without_network
    value, spread = weighed(model, members, weights, fitted.spread_weights)
    size = _widening(spread * fitted.widths[:, None], model.state.season)
    results = [value]
    for level in levels:
        band = value + size * blend.quantile(fitted.errors, level)
        demand = classical.demand_quantile(past, value, level)
        results.append(xp.where(members.kind == INTERMITTENT, demand, band))
    future = _possible(model, xp.stack(results), past)
    if members.pretrained and network and fitted.foundation_weights is not None:
        weight = xp.asarray(fitted.foundation_weights)[members.kind]
        future = blend.combine([weight], [xp.stack(members.pretrained)], origin=future)
        stretch = xp.where(members.kind == STEADY, fitted.stretch, 1)
        future = _possible(model, future[0] + stretch * (future - future[0]), past)
    return list(xp.where(count(past == past) > 0, future, np.nan))


def weighed(
    model: Forecaster, members: Members, weights: Weights, spread_weights: np.ndarray | None = None
) -> tuple[Future, Future]:
    """Returns the blend and its spread.

    Without weights of its own, that is the classical one, moved to the network's as far as the
    learnt members count.
    """
    xp = members.kind.__array_namespace__()
    by_member = xp.asarray(weights.T)[:, members.kind]
    value = blend.combine(by_member, members.values, origin=members.values[0])
    learnt = sum(by_member[RIDGE:]) if model.network.encoder else 0
    spread = members.spread + learnt * (blend.STD_PER_MAE * members.learnt_spread - members.spread)
    if spread_weights is not None:
        fitted = blend.combine(spread_weights, signs_of_doubt(model, members, value))
        spread = xp.where(members.kind == STEADY, fitted, spread)
    return value, spread


def signs_of_doubt(model: Forecaster, members: Members, value: Future) -> list[Future]:
    """Returns what the size of a forecast's error may be in proportion to.

    That is the spread that a member expects, how far the learnt ones disagree, how far the forecast
    lies above the lowest reading, and how much the series varies.
    """
    xp = value.__array_namespace__()
    past = xp.where(xp.isnan(members.past), value[:, :1], members.past)
    others = xp.stack([members.values[0], *members.values[NETWORK:]])
    return [
        members.learnt_spread if model.network.encoder else members.spread,
        abs(others - value).mean(axis=0),
        (value - past.min(axis=1, keepdims=True)).clip(0),
        past.std(axis=1, keepdims=True) + 0 * value,
    ]


def _widening(size: Future, season: int) -> Future:
    """Returns sizes of which none is smaller than that of the step a season before."""
    xp = size.__array_namespace__()
    samples, horizon, targets = size.shape
    steps = xp.pad(size, ((0, 0), (0, -horizon % season), (0, 0)))
    cycles = steps.reshape(samples, -(-horizon // season), season, targets)
    return xp.maximum.accumulate(cycles, axis=1).reshape(steps.shape)[:, :horizon]


def _possible(model: Forecaster, values: Any, past: Past) -> Any:
    """Returns values within `data.bounds`, and not negative in a channel that never was."""
    xp = past.__array_namespace__()
    targets = model.state.targets
    learnt = bool(model.state.variables)  # or else a series is judged by itself alone
    signed = learnt & (model.statistics[targets].minimum < 0) | (count(past < 0) > 0)
    return xp.where(signed, values, values.clip(0)).clip(*model.bounds[:, targets])
