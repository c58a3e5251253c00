"""Columns that are inputs because a key names them: categories, and one value per series.

A category of a text column becomes a 0/1 channel called `COLUMN=CATEGORY`. For a forecaster, blank
cells are a category too, as the ordinary days in a column of holidays are.
"""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tst_jax.errors import InputError, listing
from tst_jax.io.reading import Reading
from tst_jax.io.tables.table import Table
from tst_jax.io.targets import UNKNOWN
from tst_jax.series import composed

log = logging.getLogger(__name__)

MOST_CATEGORIES = 50


def column_of(table: Table, name: str) -> str | None:
    """The column of that name, or the one whose category it names."""
    starts = (name[:i] for i, sign in enumerate(name) if sign == "=")
    return next(filter(None, map(table.find, (name, *starts))), None)


def read(
    table: Table, names: Sequence[str], reading: Reading, wanted_by: str
) -> dict[str, np.ndarray]:
    """Each channel's value in every row."""
    channels: dict[str, np.ndarray] = {}
    asked: dict[str, dict[str, str]] = {}  # the categories that a model knows, by column
    for name in names:
        column = column_of(table, name) or table.require(name, wanted_by)
        if not table.find(name):
            asked.setdefault(column, {})[name] = name.split("=", column.count("=") + 1)[-1]
            channels[name] = np.zeros(0)  # keeps its place
        elif table.is_numeric(column) or reading.expected or reading.needs.fills:
            channels[column] = table.readings(column)
        else:
            channels |= _categories(table, column, reading)
    for column, known in asked.items():
        channels |= _categories(table, column, reading, known)
    return channels


def _categories(
    table: Table, column: str, reading: Reading, known: dict[str, str] | None = None
) -> dict[str, np.ndarray]:
    codes, words = pd.factorize(table.labels(column))
    absent = UNKNOWN | set(reading.missing_words(column))
    spelt = [None if str(word) in absent else str(word).casefold() for word in words]
    forms = {composed(word): word for word in (*spelt, *(known or {}).values())}  # a model's wins
    spelt = [forms[composed(word)] for word in spelt]
    found = sorted({word for word in spelt if word})
    if known is None and len(found) > MOST_CATEGORIES:
        raise InputError(
            f"{table.name}: column {column!r} has {len(found):,} different words, and an input may "
            f"have {MOST_CATEGORIES}. Merge some of them, or leave the column out."
        )
    static = column in (column_of(table, name) for name in reading.static_columns)
    blank = [""] * bool(reading.by_local_clock and not static and (codes < 0).any())
    known = known or {f"{column}={word}": word for word in (*found, *blank)}
    ordinary = "" if "" in known.values() else None
    if unseen := set(found) - set(known.values()):
        log.warning(
            "%s: column %r has categories that training never saw (%s). They count as %s.",
            table.name, column, listing(sorted(unseen)),
            "none of the known ones" if ordinary is None else "blank",
        )  # fmt: skip
    spelt = [*("" if word in unseen else word for word in spelt), ordinary]  # the last is for -1
    return {
        name: np.array([np.nan if own is None else own == word for own in spelt], float)[codes]
        for name, word in known.items()
    }


def per_series(
    table: Table, name: str, cells: np.ndarray, sample: np.ndarray, key: str
) -> np.ndarray:
    """Each series' one value, which any of its rows may give."""
    first = pd.Series(cells).groupby(sample).first().to_numpy()
    table.require_all(
        str(column_of(table, name)),
        pd.isna(cells) | (cells == first[sample]),
        f"differs from an earlier row of its series, and {key} needs one value per series. "
        "Correct it, or name what tells the series apart in data.id_column.",
    )
    return first
