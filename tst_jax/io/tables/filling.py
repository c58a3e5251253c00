"""The user's own table, with its gaps filled."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.errors import InputError
from tst_jax.io import codes, text
from tst_jax.io.finding import PARQUET, WORKBOOKS
from tst_jax.io.schema import Schema
from tst_jax.io.source import ARRAYS, Bands, Content, Origin, text_content
from tst_jax.io.tables.delimited import NO_DELIMITER, DelimitedFile
from tst_jax.io.tables.edits import Edit, rounded
from tst_jax.io.tables.frames import Frame, in_many_blocks
from tst_jax.io.tables.numbers import Flags, Integers, Numbers, Style
from tst_jax.io.tables.output import frame_content
from tst_jax.io.tables.table import Table
from tst_jax.io.tables.workbooks import Sheet
from tst_jax.series import Series, Values

Steps = tuple[Integers, Integers]  # the sample and step of some rows


@dataclass(frozen=True, eq=False)
class TableOrigin(Origin):
    table: Table
    schema: Schema
    sample: Integers  # of each row
    # Each column that holds values: their step and channel, for all its rows or for each. Channel
    # -1 is one that was not asked for.
    cells: dict[str, Any]
    rows: Steps | None = None  # as in `Source`
    formats = "a table, "

    @property
    def dialect(self) -> text.Dialect:  # type: ignore[override]
        home = self.table.home
        if not isinstance(home, DelimitedFile) or home.delimiter in (NO_DELIMITER, " "):
            return text.Dialect()
        decimal = self.decimal or self.schema.decimal or "."
        return text.Dialect(home.delimiter, decimal, home.text.encode)

    @functools.cached_property
    def decimal(self) -> str | None:
        return self.table.decimal(list(self.cells))

    def filled(self, series: Series, values: Values, bands: Bands) -> Any:
        table = self.table
        if table.parts and table.home is None:  # a folder
            return super().filled(series, values, bands)
        origins = map(self._of_part, range(len(table.parts))) if table.parts else [self]
        frames = [Filling(origin, series, values, bands).frame() for origin in origins]
        if isinstance(table.home, pd.DataFrame):  # sktime's nested form
            return nested(frames, table.home.index)
        return frames if table.parts else frames[0]

    def counts(self, series: Series) -> Values:
        """Returns how many of the table's readings each cell of the series stands for."""
        counts = np.zeros(series.values.shape)
        for column, (step, channel) in self.cells.items():
            read = ~np.isnan(self.table.readings(column)) & (channel >= 0)
            np.add.at(counts, (self.sample, step, channel), read)
        return counts

    def _of_part(self, number: int) -> "TableOrigin":
        """Returns the origin of one frame of a list."""
        table = self.table
        rows = slice(*table.part.searchsorted([number, number + 1]))
        part = table.parts[number]
        if len(table.lines[rows]) < len(part):
            part = part.with_rows(np.isin(part.lines, table.lines[rows]))
        cells = {
            own: [x[rows] if np.ndim(x) else x for x in place]
            for column, place in self.cells.items()
            if (own := part.find(column))
        }
        return TableOrigin(part, self.schema, self.sample[rows], cells)

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool, insert: bool, bands: Bands
    ) -> Content:
        """Returns the file in its own dialect if `path` is of its kind, and otherwise converted."""
        home = self.table.home
        suffix = text.named_suffix(path)
        own = text.named_suffix(Path(self.table.name))
        if suffix in (*ARRAYS, ".ts", ".arff") and suffix != own:
            return super().filled_file(series, values, path, mark, insert, bands)
        filling = Filling(self, series, values, bands, mark, insert)
        edit = filling.edit(self.table.lines - 1)
        if isinstance(home, DelimitedFile) and suffix not in (*WORKBOOKS, *PARQUET):
            decimal = self.decimal or ("," if home.delimiter == ";" else ".")
            return text_content(path, edit.of_text(decimal))
        if isinstance(home, Sheet) and suffix in (".xlsx", own) and not len(edit.positions):
            return lambda file: edit.of_workbook(file, macros=suffix == ".xlsm")
        frame = filling.frame()
        only_counts = frame.index.names == [None] and not isinstance(frame.index, pd.DatetimeIndex)
        return frame_content(
            frame if only_counts or suffix in PARQUET else frame.reset_index(), path
        )

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        """With new rows, a workbook is written as a plain table."""
        return not (self.table.parts or (insert and isinstance(self.table.home, Sheet)))

    def count_gaps(self, series: Series, values: Values, insert: bool) -> tuple[int, int]:
        """A step without a row has no cell to fill."""
        filling = Filling(self, series, values, {}, insert=insert)
        counts = np.zeros(2, int)
        for column in self.cells:
            at = filling.gaps(column)[2]
            counts += np.bincount(np.isnan(values[at]), minlength=2)
        return tuple(counts.tolist())

    def id_columns(self, series: Series, sample: Integers) -> dict[str, Any]:
        if self.rows is None or self.schema.by_file:
            return super().id_columns(series, sample)
        first_row = np.unique(self.sample, return_index=True)[1]
        return {c: self.table.labels(c)[first_row[sample]] for c in self.schema.having("id")}

    def stamps(self, series: Series, sample: Integers, step: Integers) -> dict[str, Any]:
        """Returns the table's own cells, if these are its rows: a step may have several."""
        table = self.table
        if not (self.schema.clock and self.rows and np.array_equal(self.rows, (sample, step))):
            return super().stamps(series, sample, step)
        stamps = {}
        for column, kind in self.schema.clock.items():
            cells = table.cells(column).to_pandas()
            if kind == "number" and table.is_text(column):  # whole numbers stay whole
                cells = pd.to_numeric(cells, errors="coerce").fillna(
                    pd.Series(table.numbers(column))
                )
            stamps[column] = cells.array
        return stamps


def nested(frames: list[pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    """Returns sktime's nested form: a row for each frame, and a series in each cell."""
    cells = np.empty((len(frames), frames[0].shape[1]), object)
    for row, place in np.ndindex(cells.shape):
        cells[row, place] = frames[row][frames[0].columns[place]]
    return pd.DataFrame(cells, index, frames[0].columns)


@dataclass
class Filling:
    """Works out which cells of a table take which values. Any new rows come before its own."""

    origin: TableOrigin
    series: Series
    values: Values
    bands: Bands
    mark: bool = False
    insert: bool = False

    def __post_init__(self) -> None:
        # Of each new row: its sample, its step, the row that it goes beside, and how far beyond.
        none = np.zeros((4, 0), int)
        self.sample, self.step, self.beside, self.beyond = self._absent() if self.insert else none

    def _absent(self) -> tuple[np.ndarray, ...]:
        """Finds the timestamps that have no row. Each goes next to the step before it."""
        origin = self.origin
        series = self.series
        several_a_step = origin.schema.having("variable") or origin.table.parts
        if several_a_step or not (origin.rows and series.axis.complete):
            raise InputError(
                f"{series.name} is not a regular series with a row per step, so none can be "
                "inserted. Leave out --insert-missing or, for uneven times, train with data.step."
            )
        row_at: np.ndarray = np.full(series.values.shape[:2], -1)
        row_at[origin.rows] = np.arange(len(origin.table))
        steps = np.arange(row_at.shape[1])
        sample, step = np.nonzero((row_at < 0) & (steps < series.lengths[:, None]))
        latest = np.maximum.accumulate(steps * (row_at >= 0), axis=1)[sample, step]
        newest_first = (np.diff(origin.rows[1]) < 0).mean() > 0.5
        beyond = (step - latest) / len(steps)
        return sample, step, row_at[sample, latest], -beyond if newest_first else beyond

    def gaps(self, column: str) -> tuple[Numbers, Flags, tuple[Integers, ...]]:
        """Returns a column's readings, the gaps to fill, and where those lie in the series."""
        origin = self.origin
        table = origin.table
        given = table.readings(column)
        sample, step, channel = np.broadcast_arrays(origin.sample, *origin.cells[column])
        asked = channel >= 0
        absent = np.isnan(self.series.values[sample, step, channel])  # codes, and repairs
        if self.series.axis.pooled and origin.schema.finds_codes(column):  # beside a reading
            absent |= np.isin(given, codes.among(given))
        if self.series.axis.pooled and self.series.rejected is not None:
            # Of a rejected step's readings, those that agree with its repair stay.
            off = pd.Series(abs(given - self.values[sample, step, channel]))
            agrees = off < off.groupby([sample, step, channel]).transform("mean") / 2
            absent &= ~(agrees.to_numpy() & self.series.rejected[sample, step, channel])
        given = np.where(absent & asked, np.nan, given.astype(float))
        if isinstance(table.home, Sheet):  # whose formulas are kept
            lines = [line for line, place in table.home.formulas if place == table.places[column]]
            asked &= ~np.isin(table.lines, lines)
        gaps = np.isnan(given) & asked
        added = len(self.step)
        at = (
            np.append(self.sample, sample[gaps]),
            np.append(self.step, step[gaps]),
            np.append(channel[:1].repeat(added), channel[gaps]),
        )
        return np.append(np.full(added, np.nan), given), np.append(np.ones(added, bool), gaps), at

    def edit(self, rows: Integers) -> Edit:
        """Returns the changes to a source in which the table's rows have these numbers."""
        origin = self.origin
        marks = ["_filled"] if self.series.rejected is None else ["_filled", "_repaired"]
        added = [c + ending for c in origin.cells for ending in [*marks * self.mark, *self.bands]]
        for column in origin.table.columns.keys() & added:
            raise InputError(
                f"{self.series.name} already has a column {column!r}. Remove it, or leave out "
                f"{'--quantiles' if self.bands else '--mark'}."
            )
        changes = self._changes(np.append(np.arange(-len(self.step), 0), rows))
        return Edit(
            origin.table, origin.cells, added, changes, rows, rows[self.beside] + self.beyond
        )

    def _changes(self, rows: Integers) -> Iterator[tuple[str, pd.Series]]:
        """A gap whose value is NaN stays as it is."""
        series = self.series
        if len(self.step):
            ids = self.origin.id_columns(series, self.sample)
            for column, cells in (ids | series.stamps(self.sample, self.step)).items():
                yield column, pd.Series(cells, rows[rows < 0])
        for column in self.origin.cells:
            given, gaps, at = self.gaps(column)
            new = pd.Series(self.values[at], rows[gaps])
            yield column, new.dropna()
            if self.mark:
                wrong = np.False_ if series.rejected is None else series.rejected[at]
                yield f"{column}_filled", _marks(rows, new.index[new.notna() & ~wrong])
                if series.rejected is not None:
                    yield f"{column}_repaired", _marks(rows, new.index[wrong])
            for ending, band in self._bands(column, given[len(self.step) :], at).items():
                given[gaps] = list(map(rounded, np.where(new.isna(), np.nan, band).tolist()))
                yield column + ending, pd.Series(given, rows, copy=True)

    def _bands(self, column: str, readings: Numbers, at: tuple) -> dict[str, Numbers]:
        """Returns the quantiles of some steps, widened by how far rows that share one differ."""
        bands = {ending: band[at] for ending, band in self.bands.items()}
        if not (bands and self.series.axis.binned):
            return bands
        given = pd.Series(readings)
        sample, step, channel = np.broadcast_arrays(self.origin.sample, *self.origin.cells[column])
        steps = given.groupby([sample, step, channel])
        count = steps.transform("count")
        errors = (given - steps.transform("mean")) * count / (count - 1)  # from the others' mean
        low, high = given.groupby(channel).agg(["min", "max"]).reindex(at[2]).to_numpy().T
        value = self.values[at]
        for ending, band in bands.items():
            level = float(ending.removeprefix("_q"))
            spread = errors.groupby(channel).quantile(level).reindex(at[2]).fillna(0).to_numpy()
            wider = value + np.sign(level - 0.5) * np.hypot(band - value, spread)
            bands[ending] = wider.clip(np.fmin(low, band), np.fmax(high, band))
        return bands

    def frame(self) -> Any:
        """Returns a DataFrame shaped like the source if that was one, or else with its columns."""
        origin = self.origin
        table = origin.table
        home = table.home
        decimal = origin.dialect.decimal
        with in_many_blocks():
            if isinstance(home, Frame):
                flat = home.flat.set_axis(list(table.columns), axis=1)
                edit = self.edit(table.lines - 1)
                return home.like_original(edit.of_frame(flat, decimal, self._shared))
            numeric = {*origin.cells, *origin.schema.having("not among the channels", "empty")}
            columns = {"file": table.part_ids[table.part]} if origin.schema.by_file else {}
            for column in table.columns:
                plain = column in numeric and table.style(column) == Style()
                columns[column] = table.numbers(column) if plain else table.labels(column)
            edit = self.edit(np.arange(len(table)))
            return edit.of_frame(pd.DataFrame(columns), decimal, self._shared)

    def _shared(self, column: str, cells: Numbers) -> Numbers:
        """Returns the channel of `values` if it equals the cells, which saves a table's memory."""
        channel = self.origin.cells[column][1]
        if np.ndim(channel) or self.values[..., 0].size != len(cells):
            return cells
        own = self.values[..., channel].reshape(-1)
        return own if np.array_equal(own, cells, equal_nan=True) else cells


def _marks(rows: Integers, marked: pd.Index) -> pd.Series:
    return pd.Series(np.isin(rows, marked).astype(int), rows)
