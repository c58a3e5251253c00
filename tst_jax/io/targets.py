"""Labels as users give them: apart from the samples, indexed by id, or with words for unknown."""

import collections
import functools
import logging
import re
import shlex
from collections.abc import Set
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax.errors import InputError, listing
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
    """Labels from Python. Those of pandas go by their index, to ids or to a frame's own `rows`."""
    if not hasattr(targets, "iloc"):
        mixed = isinstance(targets, list | tuple) and len(set(map(type, targets))) > 1
        return source.labelled(np.asarray(targets, object if mixed else None))
    series, index, values = source.series, targets.index, targets.to_numpy()
    by_id = index.names[0] in source.schema.having("id")
    if rows is not None and len(rows) == len(series) and not by_id:
        if index.equals(rows):
            return source.labelled(values)
        own, rows = index.map(labels.composed), rows.map(labels.composed)
        if own.is_unique and rows.is_unique and rows.isin(own).all():
            return source.labelled(values[own.get_indexer(rows)])
    if series.ids is None:
        return source.labelled(values)
    keys = ["/".join(map(str, key)) if isinstance(key, tuple) else key for key in index]
    places = np.array([-1])
    if index.is_unique:
        places = labels.class_numbers(np.asarray(series.ids, object), keys, "The ids")
    counts = index.names == [None] and keys == list(range(len(keys)))  # as if it had no index
    if (places >= 0).all() or ((places >= 0).any() and not counts):
        return source.labelled(labels.taken(values, places))
    if not counts:
        log.warning("The labels' index has none of the ids of %s: taken in order.", series.name)
    return source.labelled(values)


def from_numpy_file(path: Path) -> np.ndarray:
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return loaded[next((n for n in loaded.files if n.lower() == "y"), loaded.files[0])]
    except Exception:  # NumPy, zipfile and zlib raise many kinds
        raise InputError(
            f"{path} is damaged, or holds pickled objects, which are never loaded. "
            "Save the labels again, as text with y.astype(str)."
        ) from None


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
        _note_absent(series.name, targets)
        _warn_of_leaks(series, targets)
    return series


def plain(targets: np.ndarray, schema: Schema, name: str, declared: bool = False) -> np.ndarray:
    """Returns labels as plain values with one spelling each, and None where they are unknown.

    Words that a file's header has `declared` to be classes stay so.
    """
    targets = targets.astype(str) if targets.dtype.kind in "Mm" else targets
    if targets.dtype.kind not in "SUO":
        return targets
    words = schema.missing_words(*(schema.target_column or ())[:1])
    unknown = UNKNOWN | {word for word in words if not re.fullmatch(r"[-+\d.]+", word)}
    unlabelled = set()

    @functools.lru_cache(None, typed=True)
    def read(label: Any) -> Any:
        label = _plain(label, frozenset() if declared else unknown)
        if str(label).strip().lower() in UNLABELLED and not (declared or schema.literal):
            return unlabelled.add(label)
        return label

    targets = np.frompyfunc(read, 1, 1)(targets)
    if unlabelled:
        log.warning(NO_LABEL, name, listing(map(repr, sorted(unlabelled))))
    return labels.unified(targets, name, by_case=declared)


def without_negative_code(targets: np.ndarray, schema: Schema, name: str) -> np.ndarray:
    """A lone negative class beside two or more others may mean no label. -999 does."""
    classes = set(targets[labels.is_known(targets.ravel()).reshape(targets.shape)].tolist())
    negative = [label for label in classes if re.fullmatch(r"-\d+\.?0*", str(label))]
    if len(negative) != 1 or len(classes) < 3 or schema.literal:
        return targets
    (label,), column = negative, (*(schema.target_column or ()), "")[0]
    listed = np.isnan(schema.without_codes(np.array([float(label)]), column)).all()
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


def _plain(label: Any, unknown: Set[str]) -> Any:
    """What a saved model can hold. Of other objects, such as dates, that is their text."""
    if isinstance(label, np.generic) and label.dtype.kind not in "Mm":
        label = label.item()
    if label is None or type(label) in (bool, int, float):
        return label if label == label else None
    if type(label).__name__ == "Interval" and isinstance(label.left, int | float | np.number):
        return label  # from pandas.cut
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    return None if text.strip() in unknown else text


def _note_absent(name: str, targets: np.ndarray) -> None:
    known = labels.is_known(targets)
    if not known.all():
        log.info("%s: %d of %d samples have no label.", name, (~known).sum(), len(known))
    complete = labels.is_known(targets.ravel()).reshape(len(targets), -1).all(axis=1)
    if partial := (known & ~complete).sum():
        log.info("%s: %d samples lack some targets, and teach the others.", name, partial)


def _warn_of_leaks(series: Series, targets: np.ndarray) -> None:
    samples, steps = next(chunks(series.values))
    known = labels.is_known(targets[samples])
    if targets.size != len(targets) or known.sum() < 4:
        return
    values, names = series.values[samples, steps][known], targets[samples][known].ravel().tolist()
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    leaks, classes = [], len(set(names))
    for channel in np.flatnonzero((low == high).all(axis=0)):
        if len(set(zip(low[:, channel], names, strict=True))) == len({*low[:, channel]}) == classes:
            leaks.append(series.channel_names[channel])
    if leaks and 1 < classes < len(names) and values.shape[1] > 1:
        log.warning(
            "%s: channel %s is constant in each sample, and gives its label away. "
            "If it will not be known, leave it out with data.channels.",
            series.name, listing(leaks),
        )  # fmt: skip


def with_remaining_life(source: Source, most: int) -> Source:
    """Training series end in failure. Others have their labels, which get the same cap."""
    series = source.series
    if series.targets is not None:
        numbers = labels.real_numbers(series.targets.reshape(-1), series.name)
        return source.with_series(targets=np.minimum(numbers.reshape(series.targets.shape), most))
    if source.schema.expected:
        return source
    left = series.lengths[:, None] - 1.0 - np.arange(series.values.shape[1])
    life = np.where(left < 0, np.nan, left.clip(max=most))
    return source.with_series(targets=life, labels_steps=True)


def with_telling_groups(source: Source) -> Source:
    """Returns the source without groups that were found unasked, if they could give no score."""
    series = source.series
    schema = source.schema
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
    """Returns whether most classes occur in several groups. One that does not cannot be held out."""
    if series.targets is None or series.labels_steps:
        return True
    known = labels.is_known(series.targets)
    pairs = set(zip(map(str, series.targets[known]), groups[known], strict=True))
    counts = collections.Counter(label for label, _ in pairs)
    return 2 * sum(count > 1 for count in counts.values()) > len(counts)
