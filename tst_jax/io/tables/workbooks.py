"""Opening Excel workbooks."""

import collections
import datetime
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io.schema import Schema
from tst_jax.io.tables import grid
from tst_jax.io.tables.header import Header, find_header, is_value
from tst_jax.io.tables.inputs import column_of
from tst_jax.io.tables.table import Table
from tst_jax.io.text import check_archive

log = logging.getLogger(__name__)

DAY = datetime.timedelta(days=1)
RECALCULATE = "Open it in a spreadsheet and save it, which stores their values."

Place = tuple[int, int]  # a cell's row, from 1, and its column, from 0


@dataclass(frozen=True)
class Sheet:
    """Where a table stands in a workbook."""

    path: Path
    title: str
    formulas: set[Place]
    header: Header


def open_workbook(path: Path, schema: Schema) -> Table:
    """Returns the table in a workbook's one sheet of data, or in `data.sheet`."""
    import openpyxl

    check_archive(path)
    try:
        # openpyxl warns of styles that it does not know.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            stored = openpyxl.load_workbook(file, read_only=True, data_only=True)
            title = _chosen_sheet(path, stored, schema)
            typed = openpyxl.load_workbook(file, read_only=True)
            rows, formulas = _scanned(typed[title], lambda x: x.data_type == "f")
            blank = formulas
            if formulas:  # One that gave empty text has another type than one never worked out.
                rows, blank = _scanned(
                    stored[title], lambda x: (x.value, x.data_type) == (None, "n")
                )
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML parser raises
        raise InputError(
            f"{path} is damaged or not a workbook ({str(error)[:80]}). Save it again."
        ) from None
    uncomputed = formulas & blank
    if len(uncomputed) > sum(len(row) - row.count(None) for row in rows):
        raise InputError(f"{path} has mostly formulas without a stored value. {RECALCULATE}")
    cells = pa.array(_records(rows or [[]]))
    lines = 1 + np.arange(len(cells))
    home = Sheet(path, title, formulas, find_header(path, cells, lines, schema))
    table = grid.to_table(cells, lines, schema, home)
    _check_formulas(table, uncomputed)
    return table


def _scanned(sheet: Any, wanted: Callable[[Any], bool]) -> tuple[list[list], set[Place]]:
    """Returns a sheet's values, and the places of the cells that are wanted."""
    sheet.reset_dimensions()  # programs record these wrongly
    rows = []
    places = set()
    for row in sheet.iter_rows():
        rows.append([cell.value for cell in row])
        places |= {(len(rows), place) for place, cell in enumerate(row) if wanted(cell)}
    return rows, places


def _check_formulas(table: Table, uncomputed: set[Place]) -> None:
    """A few count as gaps. A column of them would be lost, unless the model does without it."""
    schema = table.schema
    lines = set(table.lines)
    counts = collections.Counter(place for line, place in uncomputed if line in lines)
    keys = schema.channels, schema.target_column, schema.known_columns, schema.time_column
    asked = {column_of(table, name) for names in keys for name in names or ()}
    for column, place in table.places.items():
        if not counts[place] or (schema.channels and table.named and column not in asked):
            continue
        formulas = f"{counts[place]:,} formula{'s' * (counts[place] > 1)} without a stored value"
        if counts[place] > table.is_filled(column).sum():
            raise InputError(f"{table.name}: column {column!r} has {formulas}. {RECALCULATE}")
        log.warning(
            "%s: column %r has %s, read as missing. %s", table.name, column, formulas, RECALCULATE
        )


def _chosen_sheet(path: Path, book: Any, schema: Schema) -> str:
    if schema.sheet and schema.sheet in book:
        return schema.sheet
    if schema.sheet and not schema.expected:
        raise InputError(
            f"{path} has no sheet {schema.sheet!r}. {suggestion(schema.sheet, book.sheetnames)}"
        )
    titles = [sheet.title for sheet in book if _has_numbers(sheet)]
    if len(titles) > 1:
        raise InputError(f"{path} has the sheets {listing(titles)}. Choose one with data.sheet.")
    return titles[0] if titles else book.worksheets[0].title


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=50, values_only=True)
    return sum(any(is_value(_as_text(cell)) for cell in row) for row in rows) > 1


def _records(rows: list[list]) -> Iterator[list[str]]:
    """Beside dates, durations of over a day are no time of day. They are numbers of days."""
    if any(isinstance(cell, datetime.date) for row in rows[:200] for cell in row):
        durations = [
            (row, place)
            for row in rows
            for place, cell in enumerate(row)
            if isinstance(cell, datetime.timedelta)
        ]
        amounts = {place for row, place in durations if row[place] > DAY}
        for row, place in durations:
            if place in amounts:
                row[place] /= DAY
    return (list(map(_as_text, row)) or [""] for row in rows)


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta) and cell >= DAY:
        hours, _, rest = str(cell % DAY).partition(":")
        return f"{24 * cell.days + int(hours)}:{rest}"
    if isinstance(cell, float) and re.fullmatch(r"-?\d+\.\d{3}", repr(cell)):
        return f"{cell!r}0"  # 1.234 must not be taken for a thousand
    return "" if cell is None else str(cell)
