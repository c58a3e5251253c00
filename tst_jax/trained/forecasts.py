"""Forecasts in original units: those of each member of the model, and their combination.

The members are the classical forecasters, a seasonal repeat, the ridge regression, and the network
that corrects it. Functions that take no windows work in NumPy and JAX.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from tst_jax.jobs.forecast import classical
from tst_jax.nn import methods
from tst_jax.series import wild
from tst_jax.series.gaps import at, neighbours
from tst_jax.series.windows import Windows
from tst_jax.trained.model import Trained
from tst_jax.trained.quantiles import LEVELS, offsets
from tst_jax.training import batching

MEMBERS = (*classical.NAMES, "a seasonal repeat", "ridge regression", "the network")
REPEAT, RIDGE, NETWORK = range(len(classical.NAMES), len(MEMBERS))
# Each kind of series has its own weights. The last is flat or new, and so is left to these.
STEADY, INTERMITTENT, UNFAMILIAR = range(3)
_AVERAGE = (1, 1, 2, 2, 0, 0, 0, 0)  # of damped smoothing in its two forms, the drift and Theta
SAFE_WEIGHTS = np.array([_AVERAGE, (0, 0, 0, 0, 6, 0, 0, 0), _AVERAGE]) / 6
FEW_READINGS = 3  # up to which a series says nothing of its trend or noise
LEAP = 4  # times the largest earlier change, from which a last reading is named
CHUNK_HISTORY, CHUNK_CELLS = 2**20, 2**23  # of the targets, and of all channels

Either = Any  # an array of NumPy or of JAX; what goes in comes out
Cells = Float[Either, "n history+horizon channels"]
Future = Float[Either, "n horizon targets"]


class Members(NamedTuple):
    values: Float[Either, "n horizon targets members"]
    spread: Future  # the classical forecasters' standard deviation
    learnt_spread: Future  # the network's
    kind: Int[Either, "n 1 targets"]
    past: Float[Either, "n history targets"]


def chunks(trained: Trained, windows: Windows) -> Iterator[Windows]:
    steps = max(trained.arch.history, trained.arch.window) + trained.arch.horizon
    targets, channels = len(trained.arch.problem.targets), trained.arch.channels
    size = max(1, min(CHUNK_HISTORY // targets, CHUNK_CELLS // channels) // steps)
    return (windows[first : first + size] for first in range(0, len(windows), size))


def after(trained: Trained, windows: Windows, levels: Sequence[float] = ()) -> list[np.ndarray]:
    """The forecast for each window's last `horizon` steps, and then each quantile."""

    def of(part: Windows) -> list[Future]:
        if trained.arch.history:
            return combined(trained, members_for(trained, part), levels)
        past = part.take()[0][:, : trained.arch.window]
        return of_network(trained, trained.all_outputs(methods.forecast, part), past, levels)

    return list(map(np.concatenate, zip(*map(of, chunks(trained, windows)), strict=True)))


def members_for(trained: Trained, windows: Windows, cells: Cells | None = None) -> Members:
    """`cells` are the windows' own, with their history and `screened`, if those are at hand."""
    arch = trained.arch
    if cells is None:
        cells = screened(trained, windows.longer(arch.history + arch.horizon).take()[0])
    recent = windows.with_values(cells[:, -arch.max_length :])
    return members(trained, cells, lambda function: trained.all_outputs(function, recent))


def screened(trained: Trained, cells: Cells) -> Cells:
    """Without the targets' wild readings, and with known inputs no further out than is safe."""
    xp, arch, learnt = cells.__array_namespace__(), trained.arch, trained.statistics
    flags = xp.pad(_wild(trained, cells[:, : arch.history]), ((0, 0), (0, arch.horizon), (0, 0)))
    known = np.isin(np.arange(arch.channels), arch.roles.known) & (learnt.std > 0)
    limited = classical.within_reach(cells, learnt.minimum, learnt.maximum)
    return xp.where(flags, np.nan, xp.where(known, limited, cells))


def _wild(trained: Trained, past: Cells) -> Cells:
    """Each history has fences of its own, since its series may be new, or may have grown."""
    arch, targets = trained.arch, trained.arch.problem.targets
    places = (np.arange(arch.channels) == np.array(targets)[:, None]).argmax(axis=0)
    fences = wild.Fences(*(ends[..., places] for ends in wild.Fences.of(past[..., targets])))
    return wild.find(past, fences, trained.bounds, arch.periods.seasons, targets, arch.roles.known)


def doubtful(trained: Trained, windows: Windows) -> tuple[wild.Flags, wild.Flags]:
    """Flags the series' wild readings that forecasts leave out, and the last ones that leap."""
    arch, (left_out, leaps) = trained.arch, np.zeros((2, *windows.series.values.shape), bool)
    histories = windows.longer(arch.history + arch.horizon)
    for part in chunks(trained, histories) if arch.history else ():
        past, spans = part.take()[0][:, : arch.history], part.spans
        row, step, channel = np.nonzero(flags := _wild(trained, past))
        left_out[spans.sample[row], spans.start[row] + step, channel] = True
        row, channel = np.nonzero(_ends_with_leap(trained, np.where(flags, np.nan, past)))
        leaps[spans.sample[row], spans.start[row] + arch.history - 1, channel] = True
    return left_out, leaps


def _ends_with_leap(trained: Trained, past: Cells) -> np.ndarray:
    """Flags the (samples, channels) that are targets, and whose last change dwarfs all others."""
    changes = abs(np.diff(past, axis=1, prepend=np.nan))
    largest = np.nan_to_num(changes[:, :-1]).max(axis=1, initial=0)
    enough = (changes == changes).sum(axis=1) >= wild.LEAST_READINGS
    is_target = np.isin(np.arange(past.shape[2]), trained.arch.problem.targets)
    return is_target & enough & (largest > 0) & (changes[:, -1] > LEAP * largest)


def members(trained: Trained, cells: Cells, run: Callable[[batching.Function], Any]) -> Members:
    """`run` applies one of `methods` to the end of these cells."""
    xp, arch = cells.__array_namespace__(), trained.arch
    targets, season = np.array(arch.problem.targets), trained.baseline["season"]
    past = cells[:, : arch.history, targets]
    values, spread = _classical(trained, past, cells[..., np.array(arch.roles.known, int)])
    repeat = past[:, np.arange(arch.horizon) % season - season]
    outputs = run(methods.forecast)
    ridge = run(methods.linear_part) if arch.network else outputs
    learnt = (trained.scaler.undo(x[..., : arch.channels])[..., targets] for x in (ridge, outputs))
    others = xp.stack([xp.where(repeat == repeat, repeat, values[..., 0]), *learnt], axis=3)

    recent = past[:, -max(arch.window, 2 * FEW_READINGS) :]
    varies = (abs(recent - _last(past)) > 0).any(axis=1, keepdims=True)
    known = (recent == recent).sum(axis=1, keepdims=True) > FEW_READINGS
    kind = xp.where(varies & known & (trained.statistics.std[targets] > 0), STEADY, UNFAMILIAR)
    kind = xp.where(classical.intermittent(past, (*arch.periods.seasons, 1)[0]), INTERMITTENT, kind)
    values = _kept(trained, xp.moveaxis(xp.concatenate([values, others], axis=3), 3, 0), past)
    return Members(
        xp.moveaxis(values, 0, 3), spread, trained.spread(outputs)[..., targets], kind, past
    )


def _classical(trained: Trained, past: Any, known: Any) -> tuple[Any, Future]:
    """Each series is measured from its last reading, so that large numbers lose no digits."""
    xp, (count, history, targets) = past.__array_namespace__(), past.shape
    last, readings = xp.nan_to_num(_last(past)), (past == past).sum(axis=1, keepdims=True)
    reach = abs(xp.nan_to_num(past - last)).max(axis=1, keepdims=True)
    unit = xp.where(reach > 0, reach, 1)
    x = ((past - last) / unit).swapaxes(0, 1).reshape(history, -1).astype("f")
    zero = (-last / unit).ravel().clip(-1e12, 1e12).astype("f")
    known = trained.statistics.scaler()[list(trained.arch.roles.known)].apply(known)
    known = xp.repeat(known.swapaxes(0, 1).astype("f"), targets, axis=1)
    fitting = tuple(n for n in trained.arch.periods.seasons if 3 * n <= 2 * history)
    with jax.default_matmul_precision("highest"):
        found = classical.forecast(x, zero, known, fitting)
    values, spread = (a.reshape(len(a), count, targets, *a.shape[2:]).swapaxes(0, 1) for a in found)
    usual = trained.statistics.std[np.array(trained.arch.problem.targets)]
    size = xp.where(last != 0, abs(last), usual)
    few = readings <= FEW_READINGS
    doubt = few * size / 4 / readings.clip(1)
    return last[..., None] + (reach * ~few)[..., None] * values, reach * spread + doubt


def combined(
    trained: Trained, members: Members, levels: Sequence[float] = (), network: bool = True
) -> list[Future]:
    """The forecast, and then each quantile. A series without any reading has NaN."""
    xp, past, fitted = members.past.__array_namespace__(), members.past, trained.calibration
    weights = fitted.get("weights" if network else "weights_without_network", SAFE_WEIGHTS)
    value, spread = weighed(trained, members, weights)
    results = [value]
    if levels:
        size = _widening(spread * fitted["widths"][:, None], (*trained.arch.periods.seasons, 1)[0])
    for level in levels:
        errors = np.array([np.interp(level, LEVELS, own) for own in fitted["errors"]])
        band, counts = value + size * errors, classical.demand_quantile(past, value, level)
        results.append(_kept(trained, xp.where(members.kind == INTERMITTENT, counts, band), past))
    read = (past == past).any(axis=1, keepdims=True)
    return [xp.where(read, own, np.nan) for own in results]


def weighed(trained: Trained, members: Members, weights: np.ndarray) -> tuple[Future, Future]:
    """The forecast and its spread. The network's spread counts as far as its forecast does."""
    xp, first = members.kind.__array_namespace__(), members.values[..., :1]
    own = xp.asarray(weights)[members.kind]
    value = first[..., 0] + ((members.values - first) * own).sum(axis=3)  # exact if all agree
    learnt = own[..., RIDGE:].sum(axis=3) * trained.arch.network
    return value, members.spread + learnt * (1.25 * members.learnt_spread - members.spread)


def of_network(trained: Trained, outputs: Any, past: Any, levels: Sequence[float]) -> list[Future]:
    """As `combined`, for a model without the classical forecasters."""
    ahead, targets = 1 + np.arange(trained.arch.horizon)[:, None], trained.arch.problem.targets
    shifts = offsets(trained.calibration, trained.spread(outputs), ahead, levels) if levels else ()
    return [
        trained.in_units(outputs, past, by)[..., np.array(targets)] for by in chain([0], shifts)
    ]


def _last(past: Any) -> Any:
    return at(past, neighbours(past)[0][:, -1:])


def _widening(size: Future, season: int) -> Future:
    """No step's is smaller than that of the step a season before."""
    xp, (count, horizon, targets) = size.__array_namespace__(), size.shape
    steps = xp.pad(size, ((0, 0), (0, -horizon % season), (0, 0)))
    cycles = xp.maximum.accumulate(
        steps.reshape(count, -(-horizon // season), season, targets), axis=1
    )
    return cycles.reshape(steps.shape)[:, :horizon]


def _kept(trained: Trained, values: Any, past: Any) -> Any:
    """Within `data.bounds`, and not negative in a channel that never was."""
    xp, targets = past.__array_namespace__(), np.array(trained.arch.problem.targets)
    signed = (trained.statistics.minimum[targets] < 0) | (past < 0).any(axis=1, keepdims=True)
    return xp.clip(xp.where(signed, values, xp.maximum(values, 0)), *trained.bounds[:, targets])
