"""Fitting a detector, and scoring series of any length with it.

A detector is a tree of arrays: what is `usual` in each column, its `memories` of normal states,
and the `calibration` that turns the evidence of `evidence.py` into scores.

What is usual is measured by statistics that a few wrong readings hardly move. The calibration
measures the evidence of held-out rows. Those may have faults too, so only the bulk of their
evidence is measured, and its tail is taken to be that of a normal distribution. A score is minus
the logarithm, to base 10, of how often normal rows have as much evidence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core.job import HeldOut
from tst_jax.core.model import concatenated
from tst_jax.core.network import CLOSED_FORM
from tst_jax.core.saved import saveable
from tst_jax.jobs import impute
from tst_jax.jobs.detect import evidence
from tst_jax.jobs.detect.evidence import GATE, LASTING, LONGEST_SHIFT, USUAL, Errors, Evidence
from tst_jax.jobs.impute import autoregression, filling, fitting
from tst_jax.jobs.impute.filling import Imputer, ImputerState
from tst_jax.series import Series, Values, seasons, wild
from tst_jax.series.windows import Spans, Windows
from tst_jax.training import devices

# A long series is read in pieces, each with a margin that covers what a row's score looks at.
LENGTHS = 64, 256, 1024, 4096
MARGIN = 512
HOP = LENGTHS[-1] - 2 * MARGIN
BATCH_ROWS = 1024
MOST_ROWS = 2**16  # that a detector learns from, or is calibrated on
MOST_CELLS = 2**20

RESTS = 4  # values at which a column may rest without being stuck
LEAST_REST = 8  # steps for which such a value is held
LEAST_RETURNS = 3  # and how many times
FREQUENCIES = 8 * LONGEST_SHIFT
LEAST_SIZE = 0.05  # where the model expects 1
MOST_WANDERING = 0.45  # over the size of a single reading's departure

SURE = 2.4  # standard deviations, or a little under one row in a hundred
HEAVY = 5  # beyond that, a sensor's evidence counts this many times less, since its tail is long
IMPOSSIBLE = 5.0  # for a reading that cannot be right

Pieces = tuple[Windows, Spans]  # and the steps of each that it answers for
Columns = Float[np.ndarray, "rows columns"]
Column = Float[np.ndarray, " rows"]
Calibration = Float[np.ndarray, "tests 2"]  # the median and the spread of sensors, noise, novelty


class Test(NamedTuple):
    """How the spread of one kind of evidence is measured."""

    quantile: float  # that measures the spread, with the median
    least_spread: float
    widening: float  # a test's share of the false alarms is smaller the more it is widened
    memory: int  # steps that go together. With few such stretches held out, it is widened more


TESTS = Test(0.75, 0.12, 1.0, 128), Test(0.9, 0.03, 1.7, 16), Test(0.9, 0.03, 1.3, 128)


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class DetectorState(ImputerState):
    """An imputer's state, with its detectors.

    A fill that reads the calendar errs more without it, so that case has its own detector.
    """

    detectors: dict[str, PyTree]  # for "undated" inputs, and perhaps for "dated" ones


def variables(model: Any) -> PyTree:
    """Returns all the arrays that scoring needs."""
    return {"fill": _fill(model), **model.state.detectors}


def _fill(model: Imputer) -> PyTree:
    """Returns the autoregression's arrays."""
    return model.state.variables[CLOSED_FORM]["fill"]


# Scoring.


def score(model: Imputer, series: Series, causal: bool, whole_system: bool) -> Values:
    """Returns a score for each reading. Missing cells and padding have 0.

    Args:
        model: An imputer with a `DetectorState`.
        series: The readings.
        causal: Whether a row is judged by the past alone.
        whole_system: Whether only the test of novelty counts.
    """
    # In pieces of one length, a causal score stays the same to its last digit as rows arrive.
    longest = LENGTHS[-1] if causal and len(series) == 1 else series.lengths.max()
    pieces = _pieces(series, Spans.whole(series), _length(longest))
    detector = _chosen(variables(model), series.dated)
    scores = np.zeros(series.values.shape, "f")
    for spans, impossible, sides in _run(model, detector, pieces, causal):
        side = _side(detector, sides, causal)
        scores[spans.steps] = _of_novelty(*side) if whole_system else _scores(*side, impossible)
    return scores


def pure_score(
    model: Imputer, variables: PyTree, x: Array, calendar: Array, dated: bool, causal: bool
) -> Array:
    """Returns what `score` does, in JAX and in one piece.

    Args:
        model: An imputer with a `DetectorState`.
        variables: Its `variables`.
        x: The (batch, time, channels) readings in original units, with NaN for gaps.
        calendar: That of their steps, or NaN.
        dated: Whether there is a calendar.
        causal: Whether a row is judged by the past alone.
    """
    detector = _chosen(variables, dated)
    sides = _examined(model, variables["fill"], detector, x, jnp.ones(x.shape[:2], bool), calendar)
    return _scores(*_side(detector, sides, causal), _impossible(model, x, causal))


def _chosen(variables: PyTree, dated: bool) -> PyTree:
    """Returns the detector for inputs with a calendar, or for those without."""
    return variables["dated" if dated and "dated" in variables else "undated"]


_signals = jax.jit(jax.vmap(evidence.signals, (None, None, None, 0, 0, 0)), static_argnums=0)
_weighed = jax.jit(jax.vmap(evidence.weighed, (None, None, None, None, 0)), static_argnums=0)


def _examined(
    model: Imputer, fill: PyTree, detector: PyTree, values: Any, valid: Any, calendar: Any
) -> Any:
    """Returns the evidence against a batch; or its signals, if the detector has no memories yet."""
    readings = values.__array_namespace__().where(wild.beyond(model.bounds, values), np.nan, values)
    fits = model.network.filler, fill, detector["usual"]
    signals = _signals(*fits, model.scaler.apply(readings).astype("f"), valid, calendar)
    return _weighed(*fits, detector["memories"], signals) if "memories" in detector else signals


def _side(detector: PyTree, sides: Sequence[Evidence], causal: bool) -> tuple[Any, Evidence]:
    """Returns the calibration and the evidence of the past alone, or else of both sides."""
    which = 0 if causal else 1
    return detector["calibration"][which], sides[which]


def _impossible(model: Imputer, values: Any, causal: bool) -> Any:
    """Flags readings out of bounds. Only later readings can tell a meter's lapse, or a code."""
    return wild.beyond(model.bounds, values) if causal else filling.distrusted(model, values)


def _scores(calibration: Calibration, evidence: Evidence, impossible: Any) -> Any:
    """Returns each reading's score, in NumPy or JAX, with 0 for a gap.

    The evidence against a whole row goes to its likeliest cause.
    """
    xp = evidence.sensor.__array_namespace__()
    tests = zip((evidence.sensor, evidence.noise, evidence.novelty), calibration, strict=True)
    sensor, noise, novelty = ((x - median) / spread for x, (median, spread) in tests)
    sensor = xp.minimum(sensor, SURE + (sensor - SURE) / HEAVY)
    stuck = xp.where(evidence.stuck > 1, SURE + xp.log(evidence.stuck.clip(1)) / 2, -np.inf)
    of_cell = xp.maximum(xp.maximum(sensor, stuck), xp.where(impossible, IMPOSSIBLE, -np.inf))

    worst = of_cell.max(axis=-1, keepdims=True)
    of_row = xp.maximum(xp.maximum(noise, novelty)[..., None], worst)
    cause = xp.where(worst > 2, of_cell, evidence.unrest).argmax(axis=-1, keepdims=True)
    blamed = (xp.arange(of_cell.shape[-1]) == cause) & (of_cell > -np.inf)
    return _rarity(xp.where(blamed, of_row, of_cell))


def _of_novelty(calibration: Calibration, evidence: Evidence) -> Float[np.ndarray, "rows channels"]:
    """Returns what `_scores` does, by the test of novelty alone.

    That suits a system whose single channels leap and drift in normal use.
    """
    median, spread = calibration[-1]
    unrest = evidence.unrest
    blamed = (np.arange(unrest.shape[1]) == unrest.argmax(axis=1, keepdims=True)) & (unrest >= 0)
    return blamed * _rarity((evidence.novelty[:, None] - median) / spread)


def _rarity(deviations: Any) -> Any:
    """Returns -log10 of the chance that a standard normal is as large."""
    if isinstance(deviations, np.ndarray):
        from scipy.special import log_ndtr
    else:
        from jax.scipy.special import log_ndtr
    return (deviations > -np.inf) * -log_ndtr(-deviations.clip(-10)) / np.float32(np.log(10))


# Fitting.


def fit(model: Imputer, held_out: HeldOut) -> dict[str, PyTree]:
    """Fits a model's detectors.

    Args:
        model: An imputer whose linear fill is an autoregression.
        held_out: What it trained on, and what was held out from its validated twin.

    Returns:
        The `detectors` of a `DetectorState`.
    """
    parts = [held_out.training, *held_out.validation]
    cases = {"undated": [part.over(part.series.replace(times=None)) for part in parts]}
    if model.network.cycles:
        cases["dated"] = parts
    return {name: _calibrated(model, held_out.validated, parts) for name, parts in cases.items()}


def _calibrated(model: Imputer, validated: Imputer, parts: Sequence[Windows]) -> PyTree:
    """Returns a detector with the limits of a second one, which has seen only the first part.

    The held-out parts may happen to be calm, so no limit is lower than the first part's own.
    """
    length = _length(max(part.covered.sizes.max() for part in parts))
    training, *held = (_sample(part, length) for part in parts)
    second = _uncalibrated(validated, [training])
    judged = (_joined(validated, second, pieces) for pieces in ([training], held) if pieces)
    highest = np.max([list(map(_calibration, sides)) for sides in judged], axis=0)
    return _uncalibrated(model, [training, *held]) | {"calibration": highest}


def _uncalibrated(model: Imputer, pieces: Sequence[Pieces]) -> PyTree:
    """Returns what is "usual" in each column, and "memories" of the system's states."""
    problem: Any = model.network.filler
    x = np.concatenate([windows.series.values[inner.steps] for windows, inner in pieces])
    x = impute.mask_outliers(model)(x[None])[0].astype("f")
    z = autoregression.as_modelled(problem, _fill(model), x)
    count = z.shape[1]
    rests, runs, quantiles = map(np.transpose, zip(*map(_surveyed, z.T), strict=True))
    usual = {
        "rests": rests,
        "runs": runs,
        "ends": quantiles[[0, 3]],
        "tails": np.diff(quantiles, axis=0)[::2] + LEAST_SIZE,
        "spreads": _spreads(problem, _fill(model)),
        "sizes": np.ones((len(Errors._fields), count)),
        "gates": np.full(count, np.inf),
    }
    usual = {name: array.astype("f") for name, array in usual.items()}

    # Only steps at which a column moves count, so that rain and switches get fitting sizes.
    raw = _joined(model, {"usual": usual}, pieces)
    by_error = [[_size(x[raw.moved[:, i], i]) for i in range(count)] for x in raw.errors]
    sizes = np.array(by_error, "f")
    sizes[0] = sizes[0].clip(1)
    # A column that wanders by itself, as a switch does, must not raise the limit for the others.
    sizes[-1] = np.maximum(sizes[-1], _wanderings(raw.errors.departures) / MOST_WANDERING)
    usual |= {"sizes": sizes, "gates": GATE * Errors(*sizes).surprises}
    read = raw.seen.any(axis=1) | ~raw.seen.any()  # all rows, if none has a reading
    states = _joined(model, {"usual": usual}, pieces).states[read].swapaxes(0, 1)
    return {"usual": usual, "memories": np.stack(list(map(evidence.remembered, states)))}


def _size(errors: Column) -> float:
    """Returns a robust standard deviation, from the 90th percentile of the errors' sizes."""
    return max(np.quantile(abs(errors), 0.9) / 1.645, LEAST_SIZE) if len(errors) else 1.0


def _wanderings(departures: Columns) -> Float[np.ndarray, " columns"]:
    """Returns the usual size of each column's drifts."""
    from scipy.ndimage import uniform_filter1d  # slow to import

    lately, usually = (uniform_filter1d(departures, 2 * n, axis=0) for n in (LASTING, USUAL))
    return np.array([_size(drift) for drift in (lately - usually).T])


def _surveyed(column: Column) -> tuple[np.ndarray, float, np.ndarray]:
    """Returns the values at which it often rests, the longest usual run of another, and tails."""
    column = column[~np.isnan(column)]
    rests = np.full(RESTS, np.inf)
    if not len(column):
        return rests, np.inf, np.zeros(4)
    starts = np.flatnonzero(np.diff(column, prepend=np.nan))
    values = column[starts]
    runs = np.diff(starts, append=len(column))
    held, times = np.unique(values[runs >= LEAST_REST], return_counts=True)
    often = np.argsort(-times)[: min(RESTS, (times >= LEAST_RETURNS).sum())]
    rests[: len(often)] = held[often]
    longest = 6 + 4 * np.quantile(np.append(runs[values != rests[0]], 1), 0.995)
    return rests, longest, np.quantile(column, [0.005, 0.05, 0.95, 0.995])


def _spreads(
    problem: autoregression.Problem, fitted: PyTree
) -> Float[np.ndarray, "lengths columns"]:
    """Returns the standard deviation of the summed gradient in a stretch of each length."""
    frequencies = np.pi * (np.arange(FREQUENCIES) + 0.5) / FREQUENCIES
    lengths = np.arange(1, LONGEST_SHIFT + 1)[:, None]
    power = (np.sin(lengths * frequencies / 2) / np.sin(frequencies / 2)) ** 2
    return np.sqrt(power @ fitting.precisions(problem, fitted, frequencies) / FREQUENCIES)


def _calibration(rows: Evidence) -> Calibration:
    """Returns the median and spread of each test, in `rows` that are mostly normal."""
    read = rows.unrest.max(axis=1) >= 0
    if not read.any():
        return np.array([[1e9, 1]] * len(TESTS), "f")

    def measured(test: Test, statistic: np.ndarray) -> tuple[float, float]:
        """Returns one test's median, and its widened spread."""
        median, upper = np.quantile(statistic[read], [0.5, test.quantile])
        spread = max((upper - median) / NormalDist().inv_cdf(test.quantile), test.least_spread)
        return median, spread * test.widening * (1 + test.memory / read.sum())

    tested = rows.sensor.max(axis=1), rows.noise, rows.novelty
    return np.array(list(map(measured, TESTS, tested)), "f")


# Reading in pieces.


def _length(longest: int) -> int:
    """Returns the shortest of `LENGTHS` that holds so many steps, or else the longest."""
    return next((length for length in LENGTHS if length >= longest), LENGTHS[-1])


def _pieces(series: Series, spans: Spans, length: int) -> Pieces:
    """Cuts spans at fixed steps, so that later rows change no piece that is complete."""
    hop = min(length, HOP)
    span, number = Spans(np.arange(len(spans)), 0 * spans.start, -(-spans.sizes // hop)).steps
    start = spans.start[span] + number * hop
    end = spans.stop[span]
    inner = Spans(spans.sample[span], start, np.minimum(start + hop, end))
    first = np.maximum(start - (length - hop) // 2, 0)
    outer = Spans(inner.sample, first, np.minimum(first + length, end))
    return Windows(series, outer, length), inner


def _sample(part: Windows, length: int) -> Pieces:
    """Returns a bounded number of the pieces that cover some windows."""
    windows, inner = _pieces(part.series, part.covered, length)
    most = max(1, min(MOST_ROWS, MOST_CELLS // part.series.num_channels) // inner.sizes.max())
    chosen = np.unique(np.linspace(0, len(inner) - 1, most).astype(int))
    return windows[chosen], inner[chosen]


def _run(
    model: Imputer, detector: PyTree, pieces: Pieces, causal: bool = True
) -> Iterator[tuple[Spans, Any, Any]]:
    """Yields a few pieces' steps at a time, with their rows of `_impossible` and `_examined`."""
    windows, inner = pieces
    with devices.on_host():
        fill, detector = jax.device_put((_fill(model), detector))
    size = max(1, BATCH_ROWS // windows.length)

    @devices.on_host()  # here too, since it holds for one thread
    @devices.single_precision()
    def batch(first: int) -> tuple[Spans, Any, Any]:
        """Runs `size` pieces. The last one is repeated as needed, so that one program serves."""
        part = windows[np.arange(first, first + size).clip(max=len(inner) - 1)]
        values, valid = part.take()
        calendar = seasons.calendar(part, model.network.cycles)
        examined = _examined(model, fill, detector, values, valid, calendar)
        spans = inner[first : first + size]
        start = part.spans.start[: len(spans)]
        rows = Spans(np.arange(len(spans)), spans.start - start, spans.stop - start).steps
        examined = jax.tree.map(lambda cells: np.asarray(cells)[rows], examined)
        return spans, _impossible(model, values, causal)[rows], examined

    return devices.on_all_cores(batch, range(0, len(inner), size))


def _joined(model: Imputer, detector: PyTree, pieces: Sequence[Pieces]) -> PyTree:
    """Returns what `_examined` does for all these pieces' rows, end to end."""
    return concatenated([rows for part in pieces for *_, rows in _run(model, detector, part)])
