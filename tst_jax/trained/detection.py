"""An imputer's detector of wrong readings: fitting it, and scoring series of any length."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from tst_jax.jobs.detect import calibration as fitting
from tst_jax.jobs.detect import calibration as scores
from tst_jax.jobs.detect import evidence
from tst_jax.jobs.detect.evidence import Evidence, Signals
from tst_jax.jobs.impute import autoregression as fill
from tst_jax.nn import LINEAR
from tst_jax.series import seasons
from tst_jax.series.series import Series, Values
from tst_jax.series.windows import Spans, Windows
from tst_jax.trained import filling
from tst_jax.trained.held_out import HeldOut
from tst_jax.trained.model import TASK, Trained
from tst_jax.training import devices

# A long series is read in pieces, each with a margin that covers what a row's score looks at.
LENGTHS, MARGIN = (64, 256, 1024, 4096), 512
HOP, BATCH_ROWS = LENGTHS[-1] - 2 * MARGIN, 1024
MOST_ROWS, MOST_CELLS = 2**16, 2**20  # that a detector learns from, or is calibrated on
DATED, UNDATED = "dated", "undated"  # inputs

Pieces = tuple[Windows, Spans]  # and the steps of each that it answers for


def variables(trained: Trained) -> PyTree:
    return {LINEAR: trained.variables[TASK]["batch_stats"][LINEAR], **trained.detector}


def fit(trained: Trained, held_out: HeldOut) -> PyTree:
    """A fill that reads the calendar errs more without it, so that case has its own detector."""
    parts = [held_out.training, *held_out.validation]
    undated = [Windows(x.series.replace(times=None), x.spans, x.length) for x in parts]
    cases = {UNDATED: undated} | ({DATED: parts} if trained.arch.calendar else {})
    return {name: _calibrated(trained, held_out.validated, own) for name, own in cases.items()}


def score(trained: Trained, series: Series, causal: bool, whole_system: bool) -> Values:
    """For each reading. Missing cells and padding have 0."""
    # In pieces of one length, a causal score stays the same to its last digit as rows arrive.
    longest = LENGTHS[-1] if causal and len(series) == 1 else series.lengths.max()
    pieces = _pieces(series, Spans.whole(series), _length(longest))
    detector = _for(trained.detector, series.dated)
    result, done = np.zeros(series.values.shape, "f"), 0
    sample, step = pieces[1].steps
    for impossible, both in _run(trained, detector, pieces, causal):
        rows = slice(done, done := done + len(impossible))
        side = _side(detector, both, causal)
        found = scores.of_novelty(*side) if whole_system else scores.scores(*side, impossible)
        result[sample[rows], step[rows]] = found
    return result


def apply(
    trained: Trained, given: PyTree, x: Array, calendar: Array, dated: bool, causal: bool
) -> Array:
    """The same for (batch, time, channels) in JAX, in one piece."""
    detector = _for(given, dated)
    fits = trained.arch.fill_problem, given[LINEAR], detector["usual"]
    signals = _signals(*fits, _inputs(trained, x, calendar), jnp.ones(x.shape[:2], bool))
    both = _weighed(*fits, detector["memories"], signals)
    return scores.scores(*_side(detector, both, causal), _impossible(trained, x, causal))


def _for(detectors: PyTree, dated: bool) -> PyTree:
    return detectors[DATED if dated and DATED in detectors else UNDATED]


def _side(detector: PyTree, both: Sequence[Evidence], causal: bool) -> tuple[Any, Evidence]:
    which = 0 if causal else 1
    return detector["calibration"][which], both[which]


def _impossible(trained: Trained, values: Any, causal: bool) -> Any:
    """Out of bounds. It takes the next reading to tell a meter's lapse, or a code."""
    xp, (low, high) = values.__array_namespace__(), trained.bounds
    if causal:
        return (values < low) | (values > high)
    return xp.isnan(filling.trusted(trained, values)) & ~xp.isnan(values)


def _inputs(trained: Trained, values: Any, calendar: Any) -> Any:
    xp, absent = (
        values.__array_namespace__(),
        trained.arch.fill_problem.calendar - calendar.shape[2],
    )
    channels = trained.scaler.apply(xp.where(_impossible(trained, values, True), np.nan, values))
    calendar = xp.pad(calendar, ((0, 0), (0, 0), (0, absent)))
    return xp.concatenate([channels, calendar], axis=-1, dtype=np.float32)


def _calibrated(trained: Trained, validated: Trained, parts: Sequence[Windows]) -> PyTree:
    """Its limits are those of a second detector, which has seen only the first part.

    The held-out parts may happen to be calm, so no limit is lower than the first part's own.
    """
    length = _length(max(part.covered.sizes.max() for part in parts))
    first = _fit(validated, parts[:1], length)

    def limits(some: Sequence[Windows]) -> np.ndarray:
        rows = (own for part in some for _, own in _run(validated, first, _some(part, length)))
        return np.stack(list(map(scores.calibrate, _joined(rows))))

    calibration = np.max([limits(some) for some in (parts[:1], parts[1:]) if some], axis=0)
    return _fit(trained, parts, length) | {"calibration": calibration}


def _fit(trained: Trained, parts: Sequence[Windows], length: int) -> PyTree:
    problem, linear = trained.arch.fill_problem, variables(trained)[LINEAR]
    pieces = [_some(part, length) for part in parts]

    def signals(usual: PyTree) -> Signals:
        return _joined(own for some in pieces for _, own in _run(trained, {"usual": usual}, some))

    x = np.concatenate([windows.series.values[inner.steps] for windows, inner in pieces])
    z = fill.modelled(problem, linear, trained.learning_scaler.apply(x[None])[0].astype("f"))
    return fitting.fit(problem, linear, z, signals)


def _length(longest: int) -> int:
    return next((length for length in LENGTHS if length >= longest), LENGTHS[-1])


def _pieces(series: Series, spans: Spans, length: int) -> Pieces:
    """They start at fixed steps, so that later rows change none that is complete."""
    hop = min(length, HOP)
    span, number = Spans(np.arange(len(spans)), 0 * spans.start, -(-spans.sizes // hop)).steps
    start, end = spans.start[span] + number * hop, spans.stop[span]
    inner = Spans(spans.sample[span], start, np.minimum(start + hop, end))
    first = np.maximum(start - (length - hop) // 2, 0)
    return Windows(
        series, Spans(inner.sample, first, np.minimum(first + length, end)), length
    ), inner


def _some(part: Windows, length: int) -> Pieces:
    windows, inner = _pieces(part.series, part.covered, length)
    most = max(1, min(MOST_ROWS, MOST_CELLS // part.series.num_channels) // inner.sizes.max())
    some = np.unique(np.linspace(0, len(inner) - 1, most).astype(int))
    return windows[some], inner[some]


def _run(
    trained: Trained, detector: PyTree, pieces: Pieces, causal: bool = True
) -> Iterator[tuple[Any, Any]]:
    """For the rows of a few pieces at a time, the impossible readings and the evidence.

    A detector that has no memories yet gives the signals instead.
    """
    (windows, inner), problem = pieces, trained.arch.fill_problem
    linear, given = jax.device_put((variables(trained)[LINEAR], detector))
    fits, size = (problem, linear, given["usual"]), max(1, BATCH_ROWS // windows.length)

    @devices.single_precision()
    def batch(first: int) -> tuple[Any, Any]:
        at = np.arange(first, first + size)
        part, own = windows[at.clip(max=len(inner) - 1)], inner[at[at < len(inner)]]
        (values, valid), calendar = part.take(), seasons.calendar(part, trained.arch.calendar)
        found = _signals(*fits, _inputs(trained, values, calendar), valid)
        if "memories" in given:
            found = _weighed(*fits, given["memories"], found)
        start = part.spans.start[: len(own)]
        rows = Spans(np.arange(len(own)), own.start - start, own.stop - start).steps
        results = _impossible(trained, values, causal), found
        return jax.tree.map(lambda cells: np.asarray(cells)[rows], results)

    return devices.on_all_cores(batch, range(0, len(inner), size))


def _joined(parts: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *own: np.concatenate(own), *parts)


_signals = jax.jit(jax.vmap(evidence.signals, (None, None, None, 0, 0)), static_argnums=0)
_weighed = jax.jit(jax.vmap(evidence.weighed, (None, None, None, None, 0)), static_argnums=0)
