"""Numbers such as -999 that stand for a missing reading or target."""

import collections
import contextlib
import logging
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from tst_jax.errors import InputError, listing
from tst_jax.io import limits
from tst_jax.io.schema import Schema
from tst_jax.series import Series, chunks, labels
from tst_jax.series.windows import Spans

log = logging.getLogger(__name__)

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 10) for part in range(4)]
_EITHER_SIGN = np.array([*_NINES, 777, 7777, 888, 8888, 6999, 7999, 32767])
_ONE_SIGN = [-127, -200, -32768, *range(-9998, -9989), 65535]
CODES = np.sort([*-_EITHER_SIGN, *_EITHER_SIGN[_EITHER_SIGN >= 99], *_ONE_SIGN])
MANY_VALUES = 10
LARGE = 999  # a smaller code could well be a reading, so it must lie further out

Found = Mapping[str, Sequence[float]]  # by the name of the channel or target
Column = Float[np.ndarray, " n"]


def _is_usual(values: np.ndarray) -> np.ndarray:
    """Flags the numbers that loggers use as codes, whether or not they are one here."""
    usual = CODES.astype(np.float32) if values.dtype == np.float32 else CODES
    return usual.take(np.searchsorted(usual, values), mode="clip") == values


def among(column: Column, earlier: Sequence[float] = ()) -> list[float]:
    """Returns the usual codes that lie apart from a column's other values, and any `earlier` ones.

    A code must be repeated, unless it is as unmistakable as -999.
    """
    kind = np.float32 if column.dtype == np.float32 else float
    values, counts = np.unique(column[~np.isnan(column)].astype(kind), return_counts=True)
    known = np.array(earlier, kind)
    readings = np.union1d(values, known)
    readings = readings[~_is_usual(readings) | (abs(readings) < LARGE)]
    suspects = (values <= -LARGE) | ((counts > 1) & ~np.isin(values, known))
    found = (x for x in values[suspects & _is_usual(values)] if _lies_apart(x, readings))
    return [float(str(code)) for code in found]  # so that float32's -999.9 is that


def _lies_apart(code: float, readings: Column) -> bool:
    """Returns whether it alone is negative, or is further from all others than those spread."""
    others = readings[readings != code]
    if len(others) < 2:  # 0 and 99 are a switch
        return code <= -LARGE
    if code < 0 <= others.min():  # but -200, 0 and 200 are settings
        return code <= -LARGE or len(others) >= MANY_VALUES or -code > 1.5 * others.max()
    low, high = np.quantile(others, [0.01, 0.99])
    apart = abs(others - code).min() > (1 if abs(code) >= LARGE else 3) * (high - low)
    apart &= not 0 < code < low  # such as 99 among prices of 120
    prices = code > 0 and np.mean([f"{x:g}".endswith("9") for x in others[:50]]) > 0.5
    return bool(apart and not prices)


def find(series: Series, schema: Schema, spans: Spans | None = None) -> Found:
    """Returns the codes of each channel and numeric target, going by the `spans` alone."""
    spans = Spans.whole(series) if spans is None else spans
    inside = spans.covers(series, slice(None), slice(None))
    names = _channel_names(series, schema)
    training = schema.expected and schema.statistics
    found = {}
    for channel in _suspects(series):
        # Training's extremes count among the readings, so that no later one passes for a code.
        earlier = (training.minimum[channel], training.maximum[channel]) if training else ()
        found[names[channel]] = among(series.values[..., channel][inside], earlier)
    for name, column in _targets(series, schema).items():
        found[name] = among(column[inside if series.labels_steps else spans.sample])
    return {name: codes for name, codes in found.items() if codes}


def _suspects(series: Series) -> np.ndarray:
    """Returns the channels with a usual code early on, or at an extreme. That is quick to see."""
    if series.values.size > limits.CELLS:
        return np.zeros(0, int)
    suspect = _is_usual(series.values[next(chunks(series.values))]).any(axis=(0, 1))
    for part in chunks(series.values):
        for extreme in (np.fmin, np.fmax):
            suspect |= _is_usual(extreme.reduce(series.values[part], axis=(0, 1)))
    return np.flatnonzero(suspect)


def taken(found: Found, schema: Schema) -> Found:
    """Returns those that `data.missing_value` leaves open, and those of a model's training data."""
    saved = schema.codes or {}
    names = filter(schema.finds_codes, {**saved, **found})
    return {name: sorted({*found.get(name, ()), *saved.get(name, ())}) for name in names}


def without(series: Series, schema: Schema, found: Found) -> Series:
    """Returns the series with NaN in place of these codes."""

    def blanked(name: str, column: np.ndarray) -> np.ndarray:
        kind = column.dtype if column.dtype.kind == "f" else float
        return np.where(np.isin(column, np.array(found.get(name, ()), kind)), np.nan, column)

    names, targets = _channel_names(series, schema), _targets(series, schema)
    if found.keys() & names:
        columns = list(map(blanked, names, np.moveaxis(series.values, -1, 0)))
        series = series.replace(values=np.dstack(columns))
    if series.targets is not None and found.keys() & targets:
        columns = list(map(blanked, targets, targets.values()))
        series = series.replace(targets=np.stack(columns, -1).reshape(series.targets.shape))
    return series


def without_listed(series: Series, schema: Schema) -> Series:
    """Returns the series with NaN for the numbers in `data.missing_value`, as tables have it."""
    if not schema.missing_value:
        return series
    columns = np.moveaxis(series.values, -1, 0)
    blanked = map(schema.without_codes, columns, _channel_names(series, schema))
    return series.replace(values=np.dstack(list(blanked)))


def tell(series: Series, schema: Schema, found: Found) -> None:
    """Says which of these codes count as missing, and which `data.missing_value` has left in."""
    owners = collections.defaultdict(list)
    for name, codes in found.items():
        for code in codes:
            owners[code, schema.finds_codes(name)].append(name)
    for (code, is_taken), names in owners.items():
        where = f"{series.name}: {code:.12g} in {listing(names, 5)}"
        if is_taken:
            remedy = "If it is real, pass --config.data.missing_value= with no value."
            log.warning("%s is taken as a code for missing. %s", where, remedy)
        elif not schema.literal:
            remedy = "If it is one, add it to data.missing_value."
            log.warning("%s looks like a code for missing. %s", where, remedy)


def _channel_names(series: Series, schema: Schema) -> Sequence[str]:
    """Returns a model's own names, where it has one for each channel, so that its codes match."""
    own = schema.channels if schema.expected else None
    return own if own and len(own) == series.num_channels else series.channel_names


def _targets(series: Series, schema: Schema) -> dict[str, np.ndarray]:
    """Returns each of a regressor's targets, with a value for each sample or each step."""
    if series.targets is None or schema.needs.labels != "numbers":
        return {}
    shape = series.targets.shape[: 1 + series.labels_steps]
    with contextlib.suppress(InputError):  # words are refused where targets are used
        flat = series.targets.reshape(np.prod(shape), -1)
        columns = labels.real_numbers(flat, series.name).T.reshape(-1, *shape)
        names = schema.target_column or ()
        numbered = (f"target {i + 1}" for i in range(len(columns)))
        return dict(zip(names if len(names) == len(columns) else numbered, columns, strict=True))
    return {}
