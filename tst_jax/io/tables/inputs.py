"""A table's inputs by name: columns of numbers, categories of text, and static variables.

A category becomes a 0/1 channel called `COLUMN=CATEGORY`. For a forecaster, blank cells are a
category too, as the ordinary days in a column of holidays are.
"""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from jaxtyping import Shaped

from tst_jax.errors import InputError, listing
from tst_jax.io.schema import Schema
from tst_jax.io.tables.numbers import Integers, Numbers
from tst_jax.io.tables.table import Table, remembered
from tst_jax.io.targets import UNKNOWN
from tst_jax.series import composed, folded

log = logging.getLogger(__name__)

MOST_CATEGORIES = 50


def column_of(table: Table, name: str) -> str | None:
    """Returns the column of that name, or the one whose category it names."""
    starts = (name[:i] for i, sign in enumerate(name) if sign == "=")
    return next(filter(None, map(table.find, (name, *starts))), None)


def expanded(table: Table, names: Sequence[str], schema: Schema, wanted_by: str) -> tuple[str, ...]:
    """Returns the channels that some names stand for: a column of words has one for each word."""
    channels: list[str] = []
    for name in names:
        if not table.find(name) and (name in schema.sparse or column_of(table, name)):
            channels.append(name)
            continue
        column = table.require(name, wanted_by)
        if table.is_numeric(column) or schema.expected or schema.needs.fills:
            channels.append(column)
            continue
        words = _words(table, column)
        found = sorted({composed(word): word for word in words[::-1] if word}.values())
        if len(found) > MOST_CATEGORIES:
            raise InputError(
                f"{table.name}: column {column!r} has {len(found):,} different words, and an input "
                f"may have {MOST_CATEGORIES}. Merge some of them, or leave the column out."
            )
        if "" in words and schema.needs.forecasts and name not in schema.static_columns:
            found.append("")
        channels += [f"{column}={word}" for word in found]
    return tuple(dict.fromkeys(channels))


@remembered
def _words(table: Table, column: str) -> list[str | None]:
    """Returns the word of each of a column's `codes`, without case; or None if it means missing."""
    absent = UNKNOWN | set(table.schema.missing_words(column))
    words = ["" if pd.isna(word) else str(word) for word in pd.unique(table.labels(column))]
    return [None if word and word in absent else word.casefold() for word in words]


def read(table: Table, names: Sequence[str]) -> list[Numbers]:
    """Returns each channel's value in every row. One that the table lacks is missing."""
    channels = dict.fromkeys(names, np.broadcast_to(np.nan, len(table)))
    categories: dict[str, dict[str, str]] = {}
    for name in names:
        if name in table.columns:
            channels[name] = table.readings(name)
        elif column := column_of(table, name):
            word = name.split("=", column.count("=") + 1)[-1]
            categories.setdefault(column, {})[composed(word)] = name
    for column, known in categories.items():
        words = list(map(composed, _words(table, column)))
        missing = [None] if "" in known else [None, ""]
        if unseen := set(words) - {*missing, *known}:
            log.warning(
                "%s: column %r has categories that training never saw (%s). They count as %s.",
                table.name, column, listing(sorted(unseen)),
                "blank" if "" in known else "none of the known ones",
            )  # fmt: skip
        for word, name in known.items():
            meant = {word} if word else {"", *unseen}
            by_code = np.array([np.nan if x in missing else x in meant for x in words], float)
            channels[name] = by_code[table.codes(column)]
    return list(channels.values())


@remembered
def with_static_variables(table: Table, variable: str, value: str, *static: str) -> Table:
    """Returns the table with a column for each static input that has rows of its own."""
    columns = dict(table.columns)
    names = pd.Series(table.labels(variable), dtype="category").map(folded, "ignore")
    for name in {name.partition("=")[0] for name in static if not column_of(table, name)}:
        rows = np.asarray(names == folded(name))
        if rows.any() or table.schema.expected:
            blank = "" if table.is_text(value) else None
            columns[name] = pc.if_else(rows, table.cells(value), blank)
            columns[value] = pc.if_else(rows, blank, columns[value])
    return table.replace(columns=columns) if len(columns) > len(table.columns) else table


def per_series(
    table: Table, name: str, cells: Shaped[np.ndarray, " rows"], sample: Integers, problem: str
) -> Shaped[np.ndarray, " samples"]:
    """Returns each series' one value, which any of its rows may give."""
    first = pd.Series(cells).groupby(sample).first().to_numpy()
    table.require_all(
        column_of(table, name) or name,
        pd.isna(cells) | (cells == first[sample]),
        f"differs from an earlier row of its series. Correct it, or {problem}.",
    )
    return first
