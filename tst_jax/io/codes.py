"""Numbers such as -999 that stand for a missing reading or target."""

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


def is_usual(values: np.ndarray) -> np.ndarray:
    """Flags the numbers that loggers use as codes, whether or not they are one here."""
    usual = CODES.astype(np.float32) if values.dtype == np.float32 else CODES
    return usual.take(np.searchsorted(usual, values), mode="clip") == values


def among(column: Column, earlier: Sequence[float] = ()) -> list[float]:
    """Returns the usual codes that lie apart from a column's other values, and any `earlier` ones.

    A code must be repeated, unless it is as unmistakable as -999.
    """
    column = np.asarray(column, np.float32 if column.dtype == np.float32 else float)
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    usual, found = is_usual(values), []
    readings = np.union1d(values, earlier)
    readings = readings[~is_usual(readings.astype(values.dtype)) | (abs(readings) < LARGE)]
    for code, count in zip(values[usual], counts[usual], strict=True):
        unmistakable, others = code <= -LARGE, readings[readings != code]
        if code > -LARGE and code in np.array(earlier, values.dtype):
            continue
        if len(others) < 2:  # 0 and 99 are a switch
            found += [code] if unmistakable else []
        elif (unmistakable or count > 1) and _lies_apart(code, others):
            found.append(code)
    return [float(str(code)) for code in found]


def _lies_apart(code: float, others: Column) -> bool:
    """Whether it alone is negative, or is further from all the others than those spread."""
    if code < 0 <= others.min():  # but -200, 0 and 200 are settings
        return bool(code <= -LARGE or len(others) >= MANY_VALUES or -code > 1.5 * others.max())
    low, high = np.quantile(others, [0.01, 0.99])
    apart = abs(others - code).min() > (1 if abs(code) >= LARGE else 3) * (high - low)
    apart &= not 0 < code < low  # such as 99 among prices of 120
    prices = code > 0 and np.mean([f"{x:g}".endswith("9") for x in others[:50]]) > 0.5
    return bool(apart and not prices)


def find(series: Series, schema: Schema, spans: Spans | None = None) -> Found:
    """Returns the codes of each channel and numeric target, going by the `spans` alone."""
    every, found = slice(None), {}
    spans = Spans.whole(series) if spans is None else spans
    names, inside = _channel_names(series, schema), spans.covers(series, every, every)
    for channel in _suspects(series):
        # Training's extremes count among the readings, so that no later one passes for a code.
        training = schema.expected and schema.statistics
        earlier = (training.minimum[channel], training.maximum[channel]) if training else ()
        found[names[channel]] = among(series.values[..., channel][inside], earlier)
    for name, column in _targets(series, schema).items():
        found[name] = among(column[inside if series.labels_steps else spans.sample])
    return {name: codes for name, codes in found.items() if codes}


def _suspects(series: Series) -> np.ndarray:
    """The channels that have a usual code early on, or at an extreme. That spares large data."""
    if series.values.size > limits.CELLS:
        return np.zeros(0, int)
    suspect = is_usual(series.values[next(chunks(series.values))]).any(axis=(0, 1))
    for part in chunks(series.values):
        for extreme in (np.fmin, np.fmax):
            suspect |= is_usual(extreme.reduce(series.values[part], axis=(0, 1)))
    return np.flatnonzero(suspect)


def taken(found: Found, schema: Schema) -> Found:
    """Returns those that `data.missing_value` leaves open, and those of a model's training data."""
    saved = schema.codes or {}
    names = filter(schema.finds_codes, {**saved, **found})
    return {name: sorted({*found.get(name, ()), *saved.get(name, ())}) for name in names}


def without(series: Series, schema: Schema, found: Found) -> Series:
    """Returns the series with NaN in place of these codes."""

    def blanked(column: np.ndarray, name: str) -> np.ndarray:
        column = column if column.dtype.kind == "f" else column.astype(float)
        coded = np.isin(column, np.array(found.get(name, ()), column.dtype))
        return np.where(coded, np.nan, column)

    names, targets = _channel_names(series, schema), _targets(series, schema)
    if found.keys() & set(names):
        columns = [blanked(series.values[..., i], name) for i, name in enumerate(names)]
        series = series.replace(values=np.stack(columns, axis=-1))
    if found.keys() & targets.keys():
        columns = [blanked(column, name) for name, column in targets.items()]
        shape = np.asarray(series.targets).shape
        series = series.replace(targets=np.stack(columns, axis=-1).reshape(shape))
    return series


def tell(series: Series, schema: Schema, found: Found) -> None:
    """Says which of these codes count as missing, and which `data.missing_value` has left in."""

    def in_words(names: list[str]) -> str:
        codes = sorted({code for name in names for code in found[name]})
        where = ((code, [name for name in names if code in found[name]]) for code in codes)
        return "; ".join(f"{code:.12g} in {listing(owners, 5)}" for code, owners in where)

    if missing := [name for name in found if schema.finds_codes(name)]:
        log.warning(
            "%s: %s is taken as a code for missing. If it is real, pass "
            "--config.data.missing_value= with no value.",
            series.name, in_words(missing),
        )  # fmt: skip
    if schema.missing_value and (kept := [name for name in found if name not in missing]):
        log.warning(
            "%s: %s looks like a code for missing. If it is one, add it to data.missing_value.",
            series.name, in_words(kept),
        )  # fmt: skip


def _channel_names(series: Series, schema: Schema) -> Sequence[str]:
    """A model's own names, where it has one for each channel, so that its codes match."""
    own = schema.channels if schema.expected else None
    return own if own and len(own) == series.num_channels else series.channel_names


def _targets(series: Series, schema: Schema) -> dict[str, np.ndarray]:
    """Each of a regressor's targets, with a value for each sample or each step."""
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
