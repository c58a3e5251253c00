"""Fitting a detector, and scoring series of any length with it.

A detector is a tree of arrays: what is `usual` in each column, its `memories` of normal states,
and the `calibration` that turns evidence into scores.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from tst_jax.core.job import HeldOut
from tst_jax.core.model import concatenated
from tst_jax.core.network import CLOSED_FORM
from tst_jax.core.saved import saveable
from tst_jax.jobs import impute
from tst_jax.jobs.detect import calibration, evidence
from tst_jax.jobs.detect.evidence import Evidence, Signals
from tst_jax.jobs.impute import autoregression, filling
from tst_jax.jobs.impute.filling import Imputer, ImputerState
from tst_jax.series import Series, Values, seasons, wild
from tst_jax.series.windows import Spans, Windows
from tst_jax.training import devices

# A long series is read in pieces, each with a margin that covers what a row's score looks at.
LENGTHS, MARGIN = (64, 256, 1024, 4096), 512
HOP, BATCH_ROWS = LENGTHS[-1] - 2 * MARGIN, 1024
MOST_ROWS, MOST_CELLS = 2**16, 2**20  # that a detector learns from, or is calibrated on

Pieces = tuple[Windows, Spans]  # and the steps of each that it answers for


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class DetectorState(ImputerState):
    """A fill that reads the calendar errs more without it, so that case has its own detector."""

    detectors: dict[str, PyTree]  # for "undated" inputs, and perhaps for "dated" ones


def fit(model: Imputer, held_out: HeldOut) -> dict[str, PyTree]:
    """Returns the `detectors`."""
    parts = [held_out.training, *held_out.validation]
    cases = {"undated": [part.over(part.series.replace(times=None)) for part in parts]}
    if model.network.cycles:
        cases["dated"] = parts
    return {name: _calibrated(model, held_out.validated, parts) for name, parts in cases.items()}


def variables(model: Any) -> PyTree:
    """Returns all the arrays that scoring needs."""
    return {"fill": _fill(model), **model.state.detectors}


def score(model: Imputer, series: Series, causal: bool, whole_system: bool) -> Values:
    """Returns a score for each reading. Missing cells and padding have 0."""
    # In pieces of one length, a causal score stays the same to its last digit as rows arrive.
    longest = LENGTHS[-1] if causal and len(series) == 1 else series.lengths.max()
    pieces = _pieces(series, Spans.whole(series), _length(longest))
    detector = _chosen(variables(model), series.dated)
    sample, step = pieces[1].steps
    scores = np.zeros(series.values.shape, "f")
    done = 0
    for impossible, both in _run(model, detector, pieces, causal):
        side = _side(detector, both, causal)
        rows = slice(done, done + len(impossible))
        scores[sample[rows], step[rows]] = (
            calibration.of_novelty(*side) if whole_system else calibration.scores(*side, impossible)
        )
        done = rows.stop
    return scores


def pure_score(
    model: Imputer, variables: PyTree, x: Array, calendar: Array, dated: bool, causal: bool
) -> Array:
    """Returns the same for (batch, time, channels) in JAX, in one piece."""
    detector = _chosen(variables, dated)
    fits = _problem(model), variables["fill"], detector["usual"]
    signals = _signals(*fits, _inputs(model, x, calendar), jnp.ones(x.shape[:2], bool))
    both = _weighed(*fits, detector["memories"], signals)
    return calibration.scores(*_side(detector, both, causal), _impossible(model, x, causal))


def _fill(model: Imputer) -> PyTree:
    return model.state.variables[CLOSED_FORM]["fill"]


def _problem(model: Any) -> autoregression.Problem:
    return model.network.filler.problem


def _chosen(variables: PyTree, dated: bool) -> PyTree:
    return variables["dated" if dated and "dated" in variables else "undated"]


def _side(detector: PyTree, both: Sequence[Evidence], causal: bool) -> tuple[Any, Evidence]:
    """Returns the calibration and the evidence of the past alone, or else of both sides."""
    which = 0 if causal else 1
    return detector["calibration"][which], both[which]


def _impossible(model: Imputer, values: Any, causal: bool) -> Any:
    """Flags readings out of bounds. It takes the next reading to tell a meter's lapse, or a code."""
    if causal:
        return wild.beyond(model.bounds, values)
    xp = values.__array_namespace__()
    return xp.isnan(filling.trusted(model, values)) & ~xp.isnan(values)


def _inputs(model: Imputer, values: Any, calendar: Any) -> Any:
    xp = values.__array_namespace__()
    channels = model.scaler.apply(xp.where(wild.beyond(model.bounds, values), np.nan, values))
    return xp.concatenate([channels, calendar], axis=-1, dtype=np.float32)


def _calibrated(model: Imputer, validated: Imputer, parts: Sequence[Windows]) -> PyTree:
    """Returns a detector with the limits of a second one, which has seen only the first part.

    The held-out parts may happen to be calm, so no limit is lower than the first part's own.
    """
    length = _length(max(part.covered.sizes.max() for part in parts))
    pieces = [_sample(part, length) for part in parts]
    first = _fit(validated, pieces[:1])

    def limits(pieces: Sequence[Pieces]) -> np.ndarray:
        return np.stack(list(map(calibration.calibrate, _joined(validated, first, pieces))))

    highest = np.max([limits(side) for side in (pieces[:1], pieces[1:]) if side], axis=0)
    return _fit(model, pieces) | {"calibration": highest}


def _fit(model: Imputer, pieces: Sequence[Pieces]) -> PyTree:
    def signals(usual: PyTree) -> Signals:
        return _joined(model, {"usual": usual}, pieces)

    x = np.concatenate([windows.series.values[inner.steps] for windows, inner in pieces])
    x = impute.mask_outliers(model)(x[None])[0].astype("f")
    fits = _problem(model), _fill(model)
    return calibration.fit(*fits, autoregression.modelled(*fits, x), signals)


def _length(longest: int) -> int:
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
) -> Iterator[tuple[Any, Any]]:
    """Yields the impossible readings and the evidence, for the rows of a few pieces at a time.

    A detector that has no memories yet gives the signals instead.
    """
    windows, inner = pieces
    fill, detector = jax.device_put((_fill(model), detector))
    fits = _problem(model), fill, detector["usual"]
    size = max(1, BATCH_ROWS // windows.length)

    @devices.single_precision()
    def batch(first: int) -> tuple[Any, Any]:
        part = windows[np.arange(first, first + size).clip(max=len(inner) - 1)]
        values, valid = part.take()
        calendar = seasons.calendar(part, model.network.cycles)
        result = _signals(*fits, _inputs(model, values, calendar), valid)
        if "memories" in detector:
            result = _weighed(*fits, detector["memories"], result)
        spans = inner[first : first + size]
        start = part.spans.start[: len(spans)]
        rows = Spans(np.arange(len(spans)), spans.start - start, spans.stop - start).steps
        results = _impossible(model, values, causal), result
        return jax.tree.map(lambda cells: np.asarray(cells)[rows], results)

    return devices.on_all_cores(batch, range(0, len(inner), size))


def _joined(model: Imputer, detector: PyTree, pieces: Sequence[Pieces]) -> PyTree:
    return concatenated([rows for part in pieces for _, rows in _run(model, detector, part)])


_signals = jax.jit(jax.vmap(evidence.signals, (None, None, None, 0, 0)), static_argnums=0)
_weighed = jax.jit(jax.vmap(evidence.weighed, (None, None, None, None, 0)), static_argnums=0)
