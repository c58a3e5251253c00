"""Labels as users give them: apart from the samples, indexed by id, or with words for unknown."""

import collections
import functools
import logging
import re
import shlex
from typing import Any

import numpy as np

from tst_jax.errors import InputError
from tst_jax.io import codes
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.series import Series, chunks, labels

log = logging.getLogger(__name__)

# Case matters, and "none" is not among them: Na and None make good classes.
UNKNOWN = frozenset(
    ["", "?", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "NaT", "null", "NULL", "<NA>", "#N/A", "\\N"]
)
UNLABELLED = frozenset(["unknown", "unlabelled", "unlabeled"])  # in any case
NO_LABEL = (
    "%s: %s means no label. If it is a class, pass --config.data.missing_value= with no value."
)
STRAY = (
    "differs from the label in the other rows of its series, and most series have just one. "
    "Correct it; or, to learn a label at every step, set data.window."
)


def with_given(source: Source, targets: Any, rows: Any = None) -> Source:
    """Returns the source with labels from Python.

    Args:
        source: The series.
        targets: An array or a list, in order. Or those of pandas, which go by their index.
        rows: The index of the frame that the series came in, if they did.
    """
    if not hasattr(targets, "iloc"):
        mixed = isinstance(targets, list | tuple) and len(set(map(type, targets))) > 1
        return source.labelled(np.asarray(targets, object if mixed else None))
    series, index, values = source.series, targets.index, targets.to_numpy()
    # A frame's row is a sample, or a step of the only series.
    by_row = rows is not None and len(series) in (1, len(rows))
    if by_row and index.names[0] not in source.schema.having("id"):
        if index.equals(rows):
            return source.labelled(values)
        own, rows = index.map(labels.composed), rows.map(labels.composed)
        if own.is_unique and rows.is_unique and rows.isin(own).all():
            return source.labelled(values[own.get_indexer(rows)])
    if series.ids is not None:
        keys = ["/".join(map(str, key)) if isinstance(key, tuple) else key for key in index]
        counts = index.names == [None] and keys == list(range(len(keys)))  # as if it had no index
        places = labels.class_numbers(series.ids, keys if index.is_unique else [], "The ids")
        if (places.min() if counts else places.max()) >= 0:
            values = labels.taken(values, places)
        elif not counts:
            log.warning("The labels' index has none of the ids of %s: taken in order.", series.name)
    return source.labelled(values)


def tidied(series: Series, schema: Schema, declared: bool) -> Series:
    """Returns the series with `plain` labels, and says how many it lacks."""
    if series.targets is None:
        return series
    targets = plain(series.targets, schema, series.name, declared)
    if schema.needs.labels == "classes" and not declared:
        targets = without_negative_code(targets, schema, series.name)
    if schema.needs.labels == "numbers" and targets.dtype.kind in "fi":
        targets = schema.without_codes(targets)
    series = series.replace(targets=targets)
    if schema.supervised and not schema.expected and not series.labels_steps:
        if absent := np.sum(~labels.is_known(targets)):
            log.info("%s: %d of %d samples have no label.", series.name, absent, len(series))
        _warn_of_leaks(series, targets)
    return series


def plain(targets: np.ndarray, schema: Schema, name: str, declared: bool = False) -> np.ndarray:
    """Returns labels as plain values with one spelling each, and None where they are unknown.

    Words that a file's header has `declared` to be classes stay so.
    """
    targets = targets.astype(str) if targets.dtype.kind in "Mm" else targets
    if targets.dtype.kind not in "SUO":
        return targets
    words = schema.missing_words(_column(schema))
    unknown = UNKNOWN | {word for word in words if not re.fullmatch(r"[-+\d.]+", word)}

    @functools.lru_cache(None, typed=True)  # which also warns just once
    def read(label: Any) -> Any:
        label = _plain(label)
        if declared or not isinstance(label, str):
            return label
        if label.strip().lower() in UNLABELLED and not schema.literal:
            log.warning(NO_LABEL, name, repr(label))
            return None
        return None if label.strip() in unknown else label

    cells = np.fromiter(map(read, targets.ravel().tolist()), object)
    return labels.unified(cells.reshape(targets.shape), name, by_case=declared)


def _column(schema: Schema) -> str:
    """Returns the column of labels, if it is known."""
    return schema.target_column[0] if schema.target_column else ""


def without_negative_code(targets: np.ndarray, schema: Schema, name: str) -> np.ndarray:
    """Returns classes without -999. Beside two or more others, -1 could be one or mean none."""
    cells = targets.ravel()
    classes = set(cells[labels.is_known(cells)].tolist())
    negative = [label for label in classes if re.fullmatch(r"-\d+\.?0*", str(label))]
    if len(negative) != 1 or len(classes) < 3 or schema.literal:
        return targets
    label, column = negative[0], _column(schema)
    listed = np.isnan(schema.without_codes(np.array(float(label)), column))
    if listed or (float(label) in codes.CODES and str(label)[1:] not in map(str, classes)):
        if not listed:
            log.warning(NO_LABEL, name, label)
        return np.where(targets == label, np.array(None), targets)
    if float(label) == -1 and not schema.expected:
        flag = shlex.quote(f"--config.data.missing_value={column}{'=' * bool(column)}-1")
        raise InputError(
            f"{name} has the label -1, which could be a class or could mean no label. Pass {flag} "
            "if it means no label, or --config.data.missing_value= with no value if it is a class."
        )
    return targets


def _plain(label: Any) -> Any:
    """Returns what a saved model can hold. Of other objects, such as dates, that is their text."""
    if isinstance(label, np.generic) and label.dtype.kind not in "Mm":
        label = label.item()
    if label is None or type(label) in (bool, int, float):
        return label if label == label else None
    if type(label).__name__ == "Interval" and isinstance(label.left, int | float | np.number):
        return label  # from pandas.cut
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _warn_of_leaks(series: Series, targets: np.ndarray) -> None:
    """Warns of channels that are only another spelling of the label."""
    samples, steps = next(chunks(series.values))
    known = labels.is_known(targets[samples])
    names = targets[samples][known].ravel().tolist()
    classes = len(set(names))
    telling = 1 < classes < len(names) and known.sum() > 3 and series.values.shape[1] > 1
    if not telling or targets.size != len(targets):
        return
    values = series.values[samples, steps]
    low, high = np.fmin.reduce(values, axis=1)[known], np.fmax.reduce(values, axis=1)[known]
    for channel in np.flatnonzero((low == high).all(axis=0)):
        levels = low[:, channel]
        if len(set(zip(levels, names, strict=True))) == len(set(levels)) == classes:
            log.warning(
                "%s: channel %s is constant in each sample, and gives its label away. "
                "If it will not be known, leave it out with data.channels.",
                series.name, series.channel_names[channel],
            )  # fmt: skip


def with_remaining_life(source: Source, most: int) -> Source:
    """Returns the source with the steps left until each series ends, or its own labels; capped."""
    series = source.series
    if series.targets is not None:
        numbers = labels.real_numbers(series.targets, series.name)
        return source.with_series(targets=np.minimum(numbers.reshape(series.targets.shape), most))
    if source.schema.expected:
        return source
    left = series.lengths[:, None] - 1.0 - np.arange(series.values.shape[1])
    life = np.where(left < 0, np.nan, left.clip(max=most))
    return source.with_series(targets=life, labels_steps=True)


def with_telling_groups(source: Source) -> Source:
    """Returns the source without groups that were found unasked, if they could give no score."""
    series, schema = source.series, source.schema
    column = schema.group_column or "".join(schema.having("group"))
    if series.groups is None or not column:
        return source
    groups = series.groups.astype(str)
    if 1 < len(set(groups)) < len(groups):
        if schema.needs.labels != "classes" or _classes_recur(series, groups):
            log.info(
                "%s: no %s is split between training and scoring, and that column is no input. "
                "If that is wrong, pass --config.data.group_column= with no value.",
                series.name, column,
            )  # fmt: skip
            return source
        log.warning(
            "%s has most of its classes from just one %s each, so no score can show how the model "
            "does on another.",
            series.name, column,
        )  # fmt: skip
    columns = {**schema.columns, **dict.fromkeys(schema.having("group"), "an id")}
    schema = schema.replace(group_column=None, columns=columns)
    return source.replace(series=series.replace(groups=None), schema=schema)


def _classes_recur(series: Series, groups: np.ndarray) -> bool:
    """Returns whether most classes occur in several groups, and so can be held out."""
    if series.targets is None or series.labels_steps:
        return True
    known = labels.is_known(series.targets)
    pairs = set(zip(map(str, series.targets[known]), groups[known], strict=True))
    counts = collections.Counter(label for label, _ in pairs)
    return 2 * sum(count > 1 for count in counts.values()) > len(counts)
