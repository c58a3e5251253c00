"""A table as it was found, before any column has been given a meaning.

A file, a folder of files, a DataFrame and a list of them are each one `Table`.
"""

import dataclasses
import functools
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io import limits
from tst_jax.io.schema import Schema
from tst_jax.io.tables.numbers import (
    DECORATED,
    Column,
    Flags,
    Integers,
    Numbers,
    Style,
    Survey,
    matches,
)
from tst_jax.series import folded
from tst_jax.series.labels import in_one_form

MOST_LISTED_WORDS = 12


class BadCell(InputError):
    """A mistake in one cell, which no further row could put right."""


def remembered(method: Callable[..., Any]) -> Any:
    """Keeps the results of a function of a table with that table, so that they go with it."""

    @functools.wraps(method)
    def lookup(table: "Table", *arguments: Any) -> Any:
        key = method, arguments
        if key not in table.memory:
            table.memory[key] = method(table, *arguments)
        return table.memory[key]

    return lookup


@dataclass(eq=False)
class Table:
    """Gives each column as labels or as numbers. One column's spelling can settle another's."""

    name: str
    # Text is trimmed, and never null. A frame's floats stay in NumPy, so that they are not copied.
    columns: dict[str, pa.Array | Numbers]
    named: bool  # without a header, the columns are called "0", "1", …
    lines: Integers  # where each row is in its source, counted from 1
    schema: Schema  # says how numbers are spelt, and whether this is a model's input
    home: Any = None  # the source itself, to write it back in its own form
    places: dict[str, int] = field(default_factory=dict)  # of each column in the source
    delimiter: str | None = None
    # If it joins several files or frames: those, any ids of theirs, and which each row is from.
    parts: Sequence["Table"] = ()
    part_ids: Any = None
    part: Any = None

    def __post_init__(self) -> None:
        if self.part is None:
            self.part = np.zeros(len(self), int)
        self.memory: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self.lines)

    replace = dataclasses.replace

    @classmethod
    def joined(cls, name: str, tables: Sequence["Table"]) -> "Table":
        """Returns the rows of all, under the union of their columns, as each is first spelt."""
        first = tables[0]
        spellings: dict[str, str] = {}
        pieces = []
        for table in tables:
            if table.named != first.named:
                raise InputError(f"Only one of {first.name} and {table.name} has a header.")
            names = [spellings.setdefault(folded(column), column) for column in table.columns]
            if len(set(names)) < len(names):  # T and t
                names = list(table.columns)
            cells = table.cells if table.delimiter == first.delimiter else table.with_points
            pieces.append(pa.table(list(map(cells, table.columns)), names))
        limits.check_cells(name, sum(map(len, tables)) * len(spellings))
        try:
            whole = pa.concat_tables(pieces, promote_options="permissive")
        except pa.ArrowException:  # such as dates in Parquet, and in text
            texts = (x.cast(pa.schema(dict.fromkeys(x.column_names, "string"))) for x in pieces)
            whole = pa.concat_tables(texts, promote_options="default")
        columns = {
            column: (cells.fill_null("") if cells.type == "string" else cells).combine_chunks()
            for column, cells in zip(whole.column_names, whole.columns, strict=True)
        }
        lines = np.concatenate([table.lines for table in tables])
        places = {column: place for table in tables for column, place in table.places.items()}
        return cls(name, columns, first.named, lines, first.schema, None, places, first.delimiter)

    @classmethod
    def of_parts(cls, name: str, parts: Sequence["Table"], ids: Any) -> "Table":
        """Returns the `joined` table of several files or frames, which knows whose each row is."""
        for table in parts:
            if not table.named and len(table.columns) != len(parts[0].columns):
                raise InputError(
                    f"{table.name} has {len(table.columns)} columns, and {parts[0].name} has "
                    f"{len(parts[0].columns)}. Give them headers, or the same columns."
                )
        part = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        return cls.joined(name, parts).replace(parts=parts, part_ids=ids, part=part)

    def with_rows(self, kept: Flags) -> "Table":
        columns = {column: self.cells(column).filter(kept) for column in self.columns}
        return self.replace(columns=columns, lines=self.lines[kept], part=self.part[kept])

    @functools.cached_property
    def dense(self) -> "Table":
        """The table without its empty rows."""
        filled = np.zeros(len(self), bool)
        for column in self.columns:
            filled |= self.is_filled(column)
            if filled.all():
                return self
        return self.with_rows(filled) if filled.any() else self

    def find(self, name: str) -> str | None:
        """Returns the column of that name, if need be ignoring case, spacing and Unicode form."""
        if name in self.columns:
            return name
        if re.fullmatch(r"-[1-9]\d*", name) and -int(name) <= len(self.columns):
            return list(self.columns)[int(name)]
        return next((column for column in self.columns if folded(column) == folded(name)), None)

    def require(self, name: str, wanted_by: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(
                f"{self.name} has no column {name!r}, which {wanted_by}. "
                f"{suggestion(name, self.columns)}"
            )
        return found

    def named_by(self, key: str, names: Sequence[str] | None) -> tuple[str, ...] | None:
        """Returns the columns that a key names. None if unset, or if a model's input lacks one."""
        if names is None or (self.schema.expected and not all(map(self.find, names))):
            return None
        return tuple(self.require(name, f"data.{key} names") for name in names)

    def where(self, row: Any) -> str:
        """Returns a row's file and line, as messages name them."""
        source = self.parts[self.part[row]] if self.parts else self
        return f"{source.name}, {'line' if source.delimiter else 'row'} {self.lines[row]}"

    def refuse(self, row: Any, column: str, problem: str, kind: type = BadCell) -> InputError:
        return kind(f"{self.where(row)}, column {column!r}: {problem}")

    def require_all(self, column: str, good: Any, problem: str) -> None:
        """Refuses the first cell that is not good."""
        for row in np.flatnonzero(~np.asarray(good)):
            if self.parts and not (part := self.parts[self.part[row]]).find(column):
                raise BadCell(f"{part.name} has no column {column!r}, which other files have.")
            cell = self.cells(column)[row].as_py()
            shown = "an empty cell" if cell in ("", None) else repr(cell)
            raise self.refuse(row, column, f"{shown} {problem}")

    # A column's cells.

    def cells(self, column: str) -> pa.Array:
        cells = self.columns[column]
        return pa.array(cells, from_pandas=True) if isinstance(cells, np.ndarray) else cells

    def type_of(self, column: str) -> pa.DataType:
        return getattr(self.columns[column], "type", pa.float64())

    def is_text(self, column: str) -> bool:
        return self._column(column).is_text

    def is_filled(self, column: str) -> Flags:
        cells = self.cells(column)
        empty = pc.equal(cells, "") if self.is_text(column) else cells.is_null(nan_is_null=True)
        return ~np.asarray(empty)

    def labels(self, column: str) -> np.ndarray:
        """Returns ids or labels in their own spelling and type, with None or NaN where empty."""
        if not self.is_text(column):
            return self.cells(column).to_numpy(zero_copy_only=False)
        coded = self.cells(column).dictionary_encode()
        # No-break and doubled spaces look like one space.
        words = [" ".join(word.split()) or None for word in coded.dictionary.to_pylist()]
        return in_one_form(np.array(words, object))[coded.indices.to_numpy()]

    @remembered
    def codes(self, *columns: str) -> Integers:
        """Returns a number for each row's cells in these columns, in order of appearance."""
        if len(columns) == 1:
            return pd.factorize(self.labels(*columns), use_na_sentinel=False)[0]
        return combined(np.zeros(len(self), int), *map(self.codes, columns))

    # A column's numbers.

    def is_numeric(self, column: str) -> bool:
        """Returns whether at least half of the column's filled cells are numbers."""
        return self._column(column).is_numeric

    def style(self, column: str) -> Style:
        return self._survey(column).style if self._column(column).plain is None else Style()

    def looks_measured(self, column: str) -> bool:
        """Returns whether a column of text holds enough numbers, in any dress, to be missed."""
        own = self._column(column)
        return own.is_text and matches(own.sample(), DECORATED).mean() > 0.2

    def whole(self, column: str) -> Numbers | None:
        """Returns the column, if it holds nothing but whole numbers."""
        plain = self._plain(column)
        whole = plain is not None and np.isfinite(plain).all() and (np.rint(plain) == plain).all()
        return plain if whole else None

    def has_fractions(self, column: str) -> bool:
        plain = self._plain(column)
        return plain is not None and bool((np.nan_to_num(plain) % 1).any())

    @functools.cached_property
    def flags(self) -> list[tuple[str, str]]:
        """The pairs of `data.quality_columns` that are here: a column of readings, and of flags."""
        entries = (entry.rpartition("=")[::2] for entry in self.schema.quality_columns)
        pairs = ((self.find(name.strip()), self.find(flag.strip())) for name, flag in entries)
        return [(name, flag) for name, flag in pairs if name and flag]

    def readings(self, column: str) -> Numbers:
        """Returns its numbers, with NaN also where a quality flag is set."""
        values = self.numbers(column)
        for name, flag in self.flags:
            if name == column:
                values = np.where(abs(self.numbers(flag)) > 0, np.nan, values)
        return values

    def numbers(self, column: str) -> Numbers:
        """Returns the column as floats, with NaN for missing. Anything else in it is refused."""
        values = self._plain(column)
        if values is None or (self.is_text(column) and column in self._spelt):
            values = self._spelled(column)
        self.require_all(column, ~np.isinf(values), "is infinite. Empty the cell if it is missing.")
        return self.schema.without_codes(values, column)

    def with_points(self, column: str) -> pa.Array:
        """Returns the cells with plain decimal points, to be joined to those of another dialect."""
        cells = self.cells(column)
        if self.is_text(column) and self.is_numeric(column) and matches(cells, "[.,]").any():
            return pa.array(self.numbers(column), from_pandas=True).cast("string")
        return cells

    def decimal(self, columns: Sequence[str]) -> str | None:
        """Returns the one decimal mark of these columns, if the cells say which it is."""
        return _only(map(self._mark, self._spelt.intersection(columns)))

    @remembered
    def _column(self, column: str) -> Column:
        return Column(self.columns[column], self.schema.missing_words(column))

    def _plain(self, column: str) -> Numbers | None:
        plain = self._column(column).plain
        return plain if plain is None or self.schema.in_place else np.asarray(plain, float)

    @functools.cached_property
    def _numeric_texts(self) -> list[str]:
        return list(filter(self.is_numeric, filter(self.is_text, self.columns)))

    @functools.cached_property
    def _spelt(self) -> set[str]:
        """The columns whose numbers need a closer look. Beside decimal commas, even 1.234 does."""
        odd = {column for column in self._numeric_texts if self._plain(column) is None}
        marks = [self.schema.decimal, *(self._survey(column).mark for column in odd)]
        return set(self._numeric_texts) if self.delimiter == ";" or "," in marks else odd

    @functools.cached_property
    def _file_mark(self) -> str | None:
        return _only(self._survey(column).mark for column in self._numeric_texts)

    def _survey(self, column: str) -> Survey:
        return self._column(column).survey

    def _mark(self, column: str) -> str | None:
        """Returns a column's decimal mark, if that is known."""
        own = self._survey(column).mark
        # A model's saved setting describes another file, so this file's own evidence comes first.
        if self.schema.expected:
            return own or self._file_mark or self.schema.decimal
        return own or self.schema.decimal or self._file_mark

    @remembered
    def _spelled(self, column: str) -> Numbers:
        """Returns the numbers in a column of text."""
        survey = self._survey(column)
        mark = self._mark(column)
        if not mark:
            mark = "."
            doubtful = matches(survey.cells, "[.,]" if self.delimiter == ";" else ",")
            for row in np.flatnonzero(doubtful & survey.fits[mark]):
                problem = (
                    f"{survey.cells[row]} could have a decimal mark or a thousands separator. Name "
                    "the file's decimal mark: --config.data.decimal=, or --config.data.decimal=."
                )
                raise self.refuse(row, column, problem, InputError)
        for row in np.flatnonzero(survey.present & ~survey.fits[mark]):
            raise self._refusal_of_words(row, column)
        values = survey.values(mark)
        if survey.style.bounds and not self.schema.detection_limit:
            problem = (
                "is beyond a limit of measurement. To count such cells as the limit or half of it, "
                "and leave them as they are, pass --config.data.detection_limit=limit or half."
            )
            self.require_all(column, matches(survey.bounds, "^$"), problem)
        if survey.style.bounds and self.schema.detection_limit == "half":
            return np.where(matches(survey.bounds, "[<≤]"), values / 2, values)
        return values

    def _refusal_of_words(self, row: Any, column: str) -> InputError:
        """Names the words of all columns at once, so that one more attempt will do."""
        surveys = map(self._survey, {column, *self._spelt})
        words = sorted({x for s in surveys for x in s.cells.filter(s.words).unique().to_pylist()})
        word = str(self.cells(column)[row])
        problem = f"{word[:40]!r} is not a number like the others. Correct it"
        if (
            word not in words
            or len(words) > MOST_LISTED_WORDS
            or re.search(r"[,\d]", "".join(words))
        ):
            return self.refuse(row, column, f"{problem}, or list it in data.missing_value.")
        setting = ",".join([*(self.schema.missing_value or ()), *words])
        flag = shlex.quote(f"--config.data.missing_value={setting}")
        remedy = f"or, if {listing(words)} can be taken for missing, pass {flag}"
        return self.refuse(row, column, f"{problem} {remedy}")


def _only(marks: Iterable[str | None]) -> str | None:
    known = set(marks) - {None}
    return known.pop() if len(known) == 1 else None


def combined(first: Integers, *others: Integers) -> Integers:
    """Returns a number for each combination of some numbers, in order of appearance."""
    for codes in others:
        first = pd.factorize(first * (codes.max() + 1) + codes)[0]
    return first


def column_names(name: str, header: dict[int, str]) -> dict[str, int]:
    """Returns the place of each column, by its name."""
    names = [cell.strip() or f"Unnamed: {place}" for place, cell in header.items()]
    if len(set(names)) < len(names):
        twice = next(column for column in names if names.count(column) > 1)
        raise InputError(f"{name} has two columns called {twice!r}. Rename one of them.")
    return dict(zip(names, header, strict=True))
