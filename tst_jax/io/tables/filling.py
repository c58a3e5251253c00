"""The user's own table, with its gaps filled."""

import functools
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tst_jax.errors import InputError
from tst_jax.io import codes, text
from tst_jax.io.finding import PARQUET, WORKBOOKS
from tst_jax.io.schema import Schema
from tst_jax.io.source import ARRAYS, NO_BANDS, Bands, Content, Origin, content_of, text_content
from tst_jax.io.tables.delimited import NO_DELIMITER, DelimitedFile
from tst_jax.io.tables.frames import Frame, in_many_blocks
from tst_jax.io.tables.numbers import Style
from tst_jax.io.tables.output import as_text, frame_content
from tst_jax.io.tables.table import Table
from tst_jax.io.tables.workbooks import Sheet
from tst_jax.series import Series, Values

# Each column that holds values: their step and channel, for all its rows or for each. Channel -1 is
# one that was not asked for.
Cells = dict[str, tuple[Any, Any]]
SPELLED_CELLS = 2**20  # at a time, since Python's strings take ten times the room of numbers


@dataclass(frozen=True, eq=False)
class TableOrigin(Origin):
    table: Table
    schema: Schema
    sample: np.ndarray  # of each row
    cells: Cells
    rows: tuple[np.ndarray, np.ndarray] | None = None  # as in `Source`
    formats = "a table, "

    @property
    def dialect(self) -> text.Dialect:  # type: ignore[override]
        home = self.table.home
        if not isinstance(home, DelimitedFile) or home.delimiter in (NO_DELIMITER, " "):
            return text.Dialect()
        return text.Dialect(
            home.delimiter, self.decimal or self.schema.decimal or ".", home.head.encode
        )

    @functools.cached_property
    def decimal(self) -> str | None:
        return self.table.decimal(list(self.cells))

    def filled(self, series: Series, values: Values, bands: Bands) -> Any:
        table = self.table
        if table.parts and table.home is None:  # a folder
            return super().filled(series, values, bands)
        with in_many_blocks():
            origins = map(self._of_part, range(len(table.parts))) if table.parts else [self]
            frames = [_edited_frame(x, Edit.of(x, series, values, bands)) for x in origins]
        if isinstance(table.home, pd.DataFrame):  # sktime's nested form
            return nested(frames, table.home.index)
        return frames if table.parts else frames[0]

    def _of_part(self, number: int) -> "TableOrigin":
        """Returns the origin of one frame of a list."""
        table = self.table
        rows = slice(*np.searchsorted(table.part, [number, number + 1]))
        part = table.parts[number]
        if rows.stop - rows.start < len(part):
            part = part.with_rows(np.isin(part.lines, table.lines[rows]))
        places = ((part.find(column), place) for column, place in self.cells.items())
        cells = {c: tuple(x[rows] if np.ndim(x) else x for x in place) for c, place in places if c}
        return TableOrigin(part, self.schema, self.sample[rows], cells)  # type: ignore[arg-type]

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool, insert: bool, bands: Bands
    ) -> Content:
        suffix, own = text.named_suffix(path), text.named_suffix(Path(self.table.name))
        if suffix in (*ARRAYS, ".ts", ".arff") and suffix != own:
            return super().filled_file(series, values, path, mark, insert, bands)
        with in_many_blocks():
            return _edited_file(self, Edit.of(self, series, values, bands, mark, insert), path)

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        """With new rows, a workbook is written as a plain table."""
        return not (self.table.parts or (insert and isinstance(self.table.home, Sheet)))

    def count_gaps(self, series: Series, values: Values, insert: bool) -> tuple[int, int]:
        """A step without a row has no cell to fill."""
        edit, counts = Edit.of(self, series, values, insert=insert), np.zeros(2, int)
        for column in self.cells:
            counts += np.bincount(np.isnan(values[edit.gaps(column)[2]]), minlength=2)
        return int(counts[0]), int(counts[1])

    def id_columns(self, series: Series, sample: np.ndarray) -> dict[str, Any]:
        if self.rows is None or self.schema.by_file:
            return super().id_columns(series, sample)
        first_row = np.unique(self.sample, return_index=True)[1]
        return {c: self.table.labels(c)[first_row[sample]] for c in self.schema.having("id")}

    def stamps(self, series: Series, sample: np.ndarray, step: np.ndarray) -> dict[str, Any]:
        """Returns the table's own cells, if these are its rows: a step may have several."""
        table = self.table
        if not (self.schema.clock and self.rows and np.array_equal(self.rows, (sample, step))):
            return super().stamps(series, sample, step)
        cells = {column: table.cells(column).to_pandas() for column in self.schema.clock}
        counts = (
            c for c, kind in self.schema.clock.items() if kind == "number" and table.is_text(c)
        )
        cells |= {
            column: pd.to_numeric(cells[column], errors="coerce").fillna(
                pd.Series(table.numbers(column))
            )
            for column in counts
        }
        return {column: own.array for column, own in cells.items()}


def nested(frames: list[pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    """Returns sktime's nested form: a row for each frame, and a series in each cell."""
    cells = np.empty((len(frames), frames[0].shape[1]), object)
    for row, place in np.ndindex(cells.shape):
        cells[row, place] = frames[row][frames[0].columns[place]]
    return pd.DataFrame(cells, index, frames[0].columns)


Change = tuple[str, np.ndarray, Any]  # a column, old or new, with row numbers and their values


@dataclass(frozen=True, eq=False)
class Edit:
    """Changes to a table. Its rows keep their numbers, and new rows continue from there.

    They are worked out a column at a time, so that a large table's are never all held.
    """

    origin: TableOrigin
    series: Series
    values: Values
    bands: Bands
    mark: bool
    order: np.ndarray  # the numbers of the output's rows
    new: tuple[np.ndarray, np.ndarray]  # the (sample, step) of new rows

    @classmethod
    def of(
        cls,
        origin: TableOrigin,
        series: Series,
        values: Values,
        bands: Bands = NO_BANDS,
        mark: bool = False,
        insert: bool = False,
    ) -> "Edit":
        order, sample, step = np.arange(len(origin.table)), np.zeros(0, int), np.zeros(0, int)
        if insert:
            sample, step, order = _absent_rows(series, origin)
        edit = cls(origin, series, values, bands, mark, order, (sample, step))
        if clash := set(edit.new_columns) & set(origin.table.columns):
            raise InputError(
                f"{series.name} already has a column {clash.pop()!r}. Remove it, or leave out "
                f"{'--quantiles' if bands else '--mark'}."
            )
        return edit

    @property
    def new_columns(self) -> list[str]:
        marks = ["_filled"] + ["_repaired"] * (self.series.rejected is not None)
        endings = [*marks * self.mark, *self.bands]
        return [column + ending for column in self.origin.cells for ending in endings]

    @property
    def titles(self) -> dict[int, str]:
        """The new columns by their place."""
        return dict(
            enumerate(self.new_columns, max(self.origin.table.places.values(), default=0) + 1)
        )

    def gaps(self, column: str) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...]]:
        """A column's readings, the rows that lack one, and where those lie in the series."""
        origin, count = self.origin, len(self.origin.table)
        # New rows follow the old ones, and are gaps throughout.
        given = np.append(origin.table.readings(column), np.full(len(self.new[0]), np.nan))
        step, channel = (np.broadcast_to(part, count) for part in origin.cells[column])
        absent = np.isnan(self.series.values[origin.sample, step, channel])  # codes, and repairs
        if self.series.axis.pooled and origin.schema.finds_codes(column):  # beside a reading
            absent |= np.isin(given[:count], codes.among(given[:count]))
        given[:count][absent & (channel >= 0)] = np.nan
        rows = np.flatnonzero(np.isnan(given))
        old, added = rows[rows < count], len(self.new[0])
        sample, step = np.append(origin.sample[old], self.new[0]), np.append(step[old], self.new[1])
        channel = np.append(channel[old], np.full(added, channel[-1]))
        asked = channel >= 0
        if isinstance(home := origin.table.home, Sheet) and home.formulas:  # which are kept
            place, lines = origin.table.places[column], origin.table.lines[old].tolist()
            asked[: len(old)] &= np.array([(x, place) not in home.formulas for x in lines], bool)
        return given, rows[asked], (sample[asked], step[asked], channel[asked])

    def changes(self) -> Iterator[Change]:
        """A gap whose value is NaN stays as it is."""
        origin, every, rejected = self.origin, np.arange(len(self.order)), self.series.rejected
        if len(self.new[0]):
            keys = origin.id_columns(self.series, self.new[0]) | self.series.stamps(*self.new)
            for name, cells in keys.items():
                yield name, every[len(origin.table) :], cells
        for column in origin.cells:
            given, rows, at = self.gaps(column)
            filled = ~np.isnan(values := self.values[at])
            yield column, rows[filled], values[filled]
            if self.mark:
                wrong = np.zeros_like(filled) if rejected is None else rejected[at]
                yield (
                    f"{column}_filled",
                    every,
                    np.bincount(rows[filled & ~wrong], None, len(every)),
                )
                if rejected is not None:
                    yield f"{column}_repaired", every, np.bincount(rows[wrong], None, len(every))
            for ending, band in self.bands.items():
                given[rows] = _rounded(np.where(filled, band[at], np.nan))
                yield column + ending, every[~np.isnan(given)], given[~np.isnan(given)]


def _absent_rows(series: Series, origin: TableOrigin) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (sample, step) of absent timestamps, and an order with each after the step before it."""
    one_row_a_step = origin.rows and not (origin.schema.having("variable") or origin.table.parts)
    if not (one_row_a_step and origin.rows and series.axis.step and series.axis.regular):
        raise InputError(
            f"{series.name} is not a regular series with a row per step, so none can be inserted. "
            "Leave out --insert-missing."
        )
    count = len(origin.rows[0])
    row_at: np.ndarray = np.full(series.values.shape[:2], -1)
    row_at[origin.rows] = np.arange(count)
    steps = np.arange(row_at.shape[1])
    sample, step = np.nonzero((row_at < 0) & (steps < series.lengths[:, None]))
    latest = np.maximum.accumulate(np.where(row_at < 0, 0, steps), axis=1)[sample, step]
    newest_first = (np.diff(origin.rows[1]) < 0).mean() > 0.5
    beside = np.concatenate([np.arange(count), row_at[sample, latest]])
    distance = np.concatenate([np.zeros(count), step - latest])
    return sample, step, np.lexsort((-distance if newest_first else distance, beside))


def _edited_frame(origin: TableOrigin, edit: Edit) -> Any:
    """A DataFrame shaped like the source if that was one, or else with the file's columns."""
    table, home = origin.table, origin.table.home
    if isinstance(home, Frame):
        flat = home.flat.set_axis(list(table.columns), axis=1)
        return home.like_original(_edited(flat, table.lines - 1, origin, edit))
    numeric = {*origin.cells, *origin.schema.having("not among the channels", "empty")}
    plain = {c for c in numeric if table.style(c) == Style()}
    columns = {c: table.numbers(c) if c in plain else table.labels(c) for c in table.columns}
    if origin.schema.by_file:
        columns = {"file": table.part_ids[table.part]} | columns
    return _edited(pd.DataFrame(columns), np.arange(len(table)), origin, edit)


def _edited(frame: pd.DataFrame, rows: np.ndarray, origin: TableOrigin, edit: Edit) -> pd.DataFrame:
    """`rows` says where the table's rows are in the frame, which may also have empty ones."""
    table, added = origin.table, len(edit.order) - len(rows)
    rows = np.concatenate([rows, len(frame) + np.arange(added)])
    out = frame.reindex(range(len(frame) + added))
    for column, numbers, new in edit.changes():
        if column not in frame:
            out[column] = pd.Series(new, rows[numbers])
        elif column in origin.cells and (style := table.style(column)) != Style():
            out[column] = out[column].astype(object)
            spelled = [style.spell(x, origin.dialect.decimal) for x in _rounded(new)]
            out.iloc[rows[numbers], out.columns.get_loc(column)] = spelled
        elif len(numbers) and column in origin.cells:
            merged = np.full(len(out), np.nan)
            kind = frame[column].dtype
            # A code for missing that stays is kept, where the column's type can hold it.
            plain = kind.kind in "fiu"
            own = frame[column].to_numpy(float, na_value=np.nan) if plain else table.numbers(column)
            merged[slice(len(frame)) if plain else rows[: len(table)]] = own
            merged[rows[numbers]] = new
            if pa.types.is_boolean(table.type_of(column)) and np.isin(merged, (0, 1)).all():
                out[column] = pd.Series(merged == 1).astype(kind)
            else:
                filled = _shared(merged, edit.values, origin.cells[column][1])
                kind = kind if kind.kind == "f" else np.dtype(float)
                cells = pd.Series(filled, copy=False)
                out[column] = cells if cells.dtype == kind else cells.astype(kind)
        elif len(numbers):  # the id or time of new rows
            fresh = pd.Series(new, rows[numbers])
            fresh = fresh.astype(str) if table.is_text(column) else fresh
            out[column] = pd.concat([frame[column], fresh])
    return out.iloc[rows[edit.order]].reset_index(drop=True) if added else out


def _shared(column: np.ndarray, values: Values, channel: Any) -> np.ndarray:
    """The channel of `values` in place of a column that equals it, which saves a table's memory."""
    alike = np.ndim(channel) == 0 and values[..., 0].size == len(column)
    own = values[..., channel].reshape(-1) if alike else None
    return own if own is not None and np.array_equal(own, column, equal_nan=True) else column


def _edited_file(origin: TableOrigin, edit: Edit, path: Path) -> Content:
    """The file in its own dialect if `path` is of its kind, and otherwise converted."""
    home, suffix = origin.table.home, text.named_suffix(path)
    if isinstance(home, DelimitedFile) and suffix not in (*WORKBOOKS, *PARQUET):
        if home.delimiter == NO_DELIMITER and edit.new_columns:
            raise InputError(
                f"{origin.table.name} has a single column and no delimiter, so none can be added. "
                "Write .xlsx or Parquet."
            )
        return text_content(path, home.head.encoded(_edited_records(origin, home, edit)))
    same_rows = len(edit.order) == len(origin.table)
    if isinstance(home, Sheet) and suffix in (".xlsx", home.path.suffix.lower()) and same_rows:
        return content_of(_edited_workbook(origin, home, edit, macros=suffix == ".xlsm"))
    frame = _edited_frame(origin, edit)
    only_counts = frame.index.names == [None] and not isinstance(frame.index, pd.DatetimeIndex)
    return frame_content(frame if only_counts or suffix in PARQUET else frame.reset_index(), path)


def _by_row(edit: Edit, spell: Callable[[Any, Style], Any]) -> Iterator[tuple[int, dict[int, Any]]]:
    """Each row of the output in turn, with its new cells by their place."""
    table, cells = edit.origin.table, edit.origin.cells
    places = table.places | {name: place for place, name in edit.titles.items()}
    position, changes = np.argsort(edit.order).astype(np.int32), []
    for column, rows, values in edit.changes():
        in_turn = np.argsort(position[rows], kind="stable")
        style = table.style(column) if column in cells else Style()
        changes.append((column, style, position[rows][in_turn], np.asarray(values)[in_turn]))
    together = max(1, SPELLED_CELLS // len(places))
    for start in range(0, len(position), together):
        numbers = edit.order[start : start + together].tolist()
        new: list[dict[int, Any]] = [{} for _ in numbers]
        for column, style, at, values in changes:
            part = slice(*at.searchsorted(np.array([start, start + together], at.dtype)))
            own = _rounded(values[part]) if column in cells else values[part].tolist()
            for i, cell in zip(at[part].tolist(), own, strict=True):
                new[i - start][places[column]] = spell(cell, style)
        yield from zip(numbers, new, strict=True)


def _rounded(values: np.ndarray) -> list[float]:
    """Seven digits, which is what the model computes, but never coarser than thousandths."""
    return [float(f"{x:.7g}") if abs(x) < 1e4 else round(x, 3) for x in values.tolist()]


def _edited_records(origin: TableOrigin, home: DelimitedFile, edit: Edit) -> list[str]:
    """Returns the file's own text, with each new row before the next old one, or after the last."""
    table = origin.table
    decimal = origin.decimal or ("," if home.delimiter == ";" else ".")

    def spell(cell: Any, style: Style) -> str:
        return style.spell(cell, decimal) if isinstance(cell, float) else str(cell)

    records = home.records()
    ending = records[0][len(records[0].rstrip("\r\n")) :] or "\n"
    if line := home.header.line:
        titles = {place - home.header.row_names: as_text(x) for place, x in edit.titles.items()}
        records[line - 1] = home.with_cells(records[line - 1], titles)
    empty = {max(table.places.values()): ""}
    blanks = dict.fromkeys(edit.titles, "")  # a gap that stays has no quantiles
    new = []
    for row, cells in _by_row(edit, spell):
        if row >= len(table):
            new.append(home.with_cells(ending, empty | blanks | cells))
            continue
        at = table.lines[row] - 1
        records[at] = "".join(new) + home.with_cells(records[at], blanks | cells)
        new = []
    if new:
        records[at] = records[at].rstrip("\r\n") + ending + "".join(new)
    return records


def _edited_workbook(origin: TableOrigin, home: Sheet, edit: Edit, macros: bool) -> bytes:
    import openpyxl

    def spell(cell: Any, style: Style) -> Any:
        if style.states and cell in (0, 1):
            return bool(cell) if style.states[1] == "True" else style.spell(cell, ".")
        return cell

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(home.path, keep_vba=macros)
    sheet, buffer = book[home.title], io.BytesIO()
    for row, cells in _by_row(edit, spell):
        for place, cell in cells.items():
            sheet.cell(origin.table.lines[row], place + 1).value = cell
    for place, title in edit.titles.items() if home.header.line else ():
        sheet.cell(home.header.line, place + 1, title).data_type = "s"
    book.save(buffer)
    return buffer.getvalue()
