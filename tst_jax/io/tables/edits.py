"""What filling changes in a table, and how that is put into a frame, a text or a workbook."""

import heapq
import itertools
import operator
import warnings
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from tst_jax.errors import InputError
from tst_jax.io import text
from tst_jax.io.tables.delimited import NO_DELIMITER
from tst_jax.io.tables.numbers import Integers, Numbers, Style
from tst_jax.io.tables.output import as_text
from tst_jax.io.tables.table import Table


@dataclass
class Edit:
    """Changes to a table. Rows have their numbers in the source, and new ones those below 0."""

    table: Table
    channels: Container[str]  # the columns of readings
    added: list[str]  # the new columns
    # Each column in turn with its new cells by row, so that a large table's are never all held.
    changes: Iterator[tuple[str, pd.Series]]
    rows: Integers  # the number of each of the table's rows
    positions: Numbers  # of new rows, between those numbers

    def _order(self, count: int) -> Integers:
        """Returns the numbers of the output's rows, if the source has this many."""
        return np.append(self.positions, np.arange(count)).argsort() - len(self.positions)

    def _cells(self) -> Iterator[tuple[int, int, Any, Style]]:
        """Yields the row, place, value and style of each new cell, in the order of the source."""
        places = self.table.places | self._new_places

        def of_column(column: str, new: pd.Series) -> Iterator[tuple]:
            is_channel = column in self.channels
            style = self.table.style(column) if is_channel else Style()
            cells = map(rounded, new) if is_channel else new
            for row, cell, absent in zip(new.index, cells, new.isna().values, strict=True):
                yield row, places[column], "" if absent else cell, style

        return heapq.merge(*itertools.starmap(of_column, self.changes))

    @property
    def _new_places(self) -> dict[str, int]:
        first = max(self.table.places.values()) + 1
        return {column: place for place, column in enumerate(self.added, first)}

    def of_frame(
        self, frame: pd.DataFrame, decimal: str, shared: Callable[[str, Numbers], Numbers]
    ) -> pd.DataFrame:
        """Returns a frame of the source's rows, edited.

        Args:
            frame: With the table's columns, and the rows' numbers as its index.
            decimal: The mark in numbers that are spelt out.
            shared: Returns an array that is held anyway in place of a column's, if they are equal.
        """
        table = self.table
        out = frame.reindex(self._order(len(frame)))
        for column, new in self.changes:
            if column in self.added:
                out[column] = new
            elif column not in self.channels:  # the id or time of new rows
                new = new.astype(str) if table.is_text(column) else new
                out[column] = pd.concat([frame[column], new])
            elif (style := table.style(column)) != Style():
                out[column] = out[column].astype(object)
                out.loc[new.index, column] = [style.spell(rounded(x), decimal) for x in new]
            elif len(new):
                kind = frame[column].dtype
                # A code for missing that stays is kept, where the column's type can hold it.
                own = (
                    frame[column]
                    if kind.kind in "fiu"
                    else pd.Series(table.numbers(column), self.rows)
                )
                merged = own.reindex(out.index).to_numpy(float, copy=True, na_value=np.nan)
                merged[out.index.get_indexer(new.index)] = new
                cells = pd.Series(shared(column, merged), out.index, copy=False)
                flags = table.type_of(column) == "bool" and cells.isin((0, 1)).all()
                out[column] = cells.astype(kind if flags or kind.kind == "f" else float)
        return out.reset_index(drop=True)

    def of_text(self, decimal: str) -> Iterator[bytes]:
        """Returns the source's own bytes, edited."""
        home = self.table.home
        if home.delimiter == NO_DELIMITER and self.added:
            raise InputError(
                f"{home.path} has a single column and no delimiter, so none can be added. "
                "Write .xlsx or Parquet."
            )

        encoding = self.table.schema.encoding or home.text.code_page
        own = home.text if home.text.content else text.read_text(home.path, encoding)
        records = home.records(own.content)
        order = self._order(len(records))
        if self.added and (line := home.header.line):
            titles = {i - home.header.row_names: as_text(x) for x, i in self._new_places.items()}
            records[line - 1] = home.with_cells(records[line - 1], titles)
        ending = records[0][len(records[0].rstrip("\r\n")) :]
        last = self.rows[-1]
        if any(self.positions > last):
            records[last] = records[last].rstrip("\r\n") + ending
        blank = home.with_cells(ending, {max(self.table.places.values()): ""})
        records += [blank] * len(self.positions)
        for row, cells in itertools.groupby(self._cells(), operator.itemgetter(0)):
            spelt = {
                place: style.spell(cell, decimal) if isinstance(cell, float) else str(cell)
                for _, place, cell, style in cells
            }
            records[row] = home.with_cells(records[row], spelt)
        return own.encoded(map(records.__getitem__, order))

    def of_workbook(self, file: BinaryIO, macros: bool) -> None:
        """Writes the source's own workbook, edited. It can take no new rows."""
        import openpyxl

        home = self.table.home
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(home.path, keep_vba=macros)
        sheet = book[home.title]
        for row, place, cell, style in self._cells():
            if style.states and cell in (0, 1):
                cell = bool(cell) if "True" in style.states else style.spell(cell, ".")
            sheet.cell(row + 1, place + 1, cell)
        if home.header.line:
            for title, place in self._new_places.items():
                sheet.cell(home.header.line, place + 1, title).data_type = "s"
        book.save(file)


def rounded(value: float) -> float:
    """Seven digits, which is what the model computes, but never coarser than thousandths."""
    return float(f"{value:.7g}") if abs(value) < 1e4 else round(value, 3)
