"""A table as it was found, before any column has been given a meaning."""

import dataclasses
import functools
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io.reading import Reading
from tst_jax.io.tables.numbers import DECORATED, MISSING, Style, matches, narrowed, surveyed
from tst_jax.series import folded
from tst_jax.series.labels import in_one_form

MOST_LISTED_WORDS = 12
Fetch = Callable[[], pa.Array]


class Columns(Mapping[str, pa.Array]):
    """Cells in Arrow, made on demand where a copy of them all would be too much.

    So a frame's floats stay in NumPy, and a large file's text is fetched by a function.
    """

    def __init__(self, columns: Mapping[str, pa.Array | np.ndarray | Fetch]) -> None:
        self._columns = columns
        self.floats = {name: x for name, x in columns.items() if isinstance(x, np.ndarray)}
        self.on_disk = any(map(callable, columns.values()))

    def __getitem__(self, name: str) -> pa.Array:
        cells = self._columns[name]
        if callable(cells):
            return cells()
        return pa.array(cells, from_pandas=True) if name in self.floats else cells

    def type_of(self, name: str) -> pa.DataType:
        if name in self.floats:
            return pa.from_numpy_dtype(self.floats[name].dtype)
        return pa.string() if self.on_disk else self[name].type

    def with_rows(self, kept: np.ndarray) -> "Columns":
        def cells(name: str) -> pa.Array:
            return self[name].filter(kept)

        return Columns({c: functools.partial(cells, c) if self.on_disk else cells(c) for c in self})

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


@dataclasses.dataclass(eq=False)
class Table:
    """Gives each column as labels or as numbers. One column's spelling can settle another's."""

    name: str
    columns: Columns  # text is trimmed, and never null
    places: dict[str, int]  # of each column in the source
    named: bool  # without a header, the columns are called "0", "1", …
    lines: np.ndarray  # where each row is in the source, counted from 1
    home: Any  # the source itself, to write it back in its own form
    reading: Reading  # says how numbers are spelt, and whether this is a model's input
    delimiter: str | None = None

    def __post_init__(self) -> None:
        cached = functools.lru_cache(2 if self.columns.on_disk else None)
        self._survey = cached(lambda column: surveyed(self._nulled(column)))
        self._converted = cached(self._convert)
        self._marks_used: set[str] = set()

    def __len__(self) -> int:
        return len(self.lines)

    def with_rows(self, kept: np.ndarray) -> "Table":
        return dataclasses.replace(
            self, columns=self.columns.with_rows(kept), lines=self.lines[kept]
        )

    def find(self, name: str) -> str | None:
        """The column of that name, if need be ignoring case, spacing and Unicode form."""
        if name in self.columns:
            return name
        wanted = folded(name)
        alike = (own for own in self.columns if folded(own) == wanted)
        if re.fullmatch(r"-[1-9]\d*", name) and -int(name) <= len(self.columns):
            return list(self.columns)[int(name)]
        return next(alike, None)

    def require(self, name: str, wanted_by: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(
                f"{self.name} has no column {name!r}, which {wanted_by}. "
                f"{suggestion(name, self.columns)}"
            )
        return found

    def named_by(self, key: str, names: Sequence[str] | None) -> tuple[str, ...] | None:
        """The columns that a config key names. None if unset, or if a model's input lacks one."""
        if names is None or (self.reading.expected and not all(map(self.find, names))):
            return None
        return tuple(self.require(name, f"{key} names") for name in names)

    def is_text(self, column: str) -> bool:
        return pa.types.is_string(self.columns.type_of(column))

    def labels(self, column: str) -> np.ndarray:
        """A column of ids or labels in its own spelling and type, with None or NaN where empty."""
        cells = self.columns[column]
        if self.is_text(column):
            coded = cells.dictionary_encode()  # no-break and doubled spaces look like one space
            words = [" ".join(word.split()) or None for word in coded.dictionary.to_pylist()]
            return in_one_form(np.array(words, object))[coded.indices.to_numpy()]
        return cells.to_numpy(zero_copy_only=False)

    def is_filled(self, column: str) -> np.ndarray:
        cells = self.columns[column]
        empty = pc.equal(cells, "") if self.is_text(column) else cells.is_null(nan_is_null=True)
        return ~empty.to_numpy(zero_copy_only=False)

    def require_all(self, column: str, good: np.ndarray, problem: str) -> None:
        """Refuses the first cell that is not good."""
        for row in np.flatnonzero(~np.asarray(good))[:1]:
            cell = self.columns[column][row].as_py()
            shown = "an empty cell" if cell in ("", None) else repr(cell)
            raise self.refuse(row, column, f"{shown} {problem}")

    def refuse(self, row: int, column: str, problem: str) -> InputError:
        where = "line" if self.delimiter else "row"
        return InputError(f"{self.name}, {where} {self.lines[row]}, column {column!r}: {problem}")

    def is_numeric(self, column: str) -> bool:
        """Whether at least half of the column's filled cells are numbers."""
        if column in self.columns.floats or self._plain(column) is not None:
            return True
        return self.is_text(column) and self._survey(column).numeric

    def style(self, column: str) -> Style:
        plain = column in self.columns.floats or self._plain(column) is not None
        return Style() if plain else self._survey(column).style

    def looks_measured(self, column: str) -> bool:
        """Whether a column of text holds enough numbers, in any dress, to be missed."""
        cells = self._nulled(column).drop_null()
        return bool(len(cells)) and matches(cells[:2000], DECORATED).mean() > 0.2

    def whole(self, column: str) -> np.ndarray | None:
        """The column, if it holds nothing but whole numbers."""
        plain = self._plain(column)
        if plain is None or not np.isfinite(plain).all():
            return None
        return plain if (np.rint(plain) == plain).all() else None

    def has_fractions(self, column: str) -> bool:
        plain = self._plain(column)
        return plain is not None and bool((np.nan_to_num(plain) % 1).any())

    @functools.cached_property
    def flags(self) -> dict[str, list[str]]:
        """The columns of `data.quality_columns` that are here, by the column that they judge."""
        found: dict[str, list[str]] = {}
        for name, _, flag in (entry.rpartition("=") for entry in self.reading.quality_columns):
            if (column := self.find(name.strip())) and (own := self.find(flag.strip())):
                found.setdefault(column, []).append(own)
        return found

    @property
    def flag_columns(self) -> set[str]:
        return {flag for own in self.flags.values() for flag in own}

    def flagged(self, column: str) -> np.ndarray:
        return np.any([np.nan_to_num(self.numbers(flag)) != 0 for flag in self.flags[column]], 0)

    def readings(self, column: str) -> np.ndarray:
        """Its numbers, with NaN also where a quality flag is set."""
        values, floats = self.numbers(column), self.columns.floats.get(column)
        if column in self.flags:
            values = np.where(self.flagged(column), np.nan, values)
        if floats is None or not self.reading.in_place:
            return values
        unchanged = column not in self.flags and not self.reading.missing_words(column)
        return floats if unchanged else values.astype(floats.dtype, copy=False)

    def numbers(self, column: str) -> np.ndarray:
        """The column as floats, with NaN for missing. Anything else in it is refused."""
        values = self._plain(column)
        if values is None or (self.is_text(column) and self._commas_possible):
            values = self._spelled(column)
        for row in np.flatnonzero(np.isinf(values))[:1]:
            problem = "the value is infinite. Empty the cell if it is missing."
            raise self.refuse(row, column, problem)
        return self.reading.without_codes(values, column)

    @property
    def decimal(self) -> str | None:
        """The one decimal mark of the columns read so far, if there is one."""
        return next(iter(self._marks_used)) if len(self._marks_used) == 1 else None

    def _nulled(self, column: str) -> pa.Array:
        cells = narrowed(self.columns[column].cast(pa.string()))
        words = MISSING | {word.lower() for word in self.reading.missing_words(column)}
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(words)), None, cells)

    def _plain(self, column: str) -> np.ndarray | None:
        floats = self.columns.floats.get(column)
        return self._converted(column) if floats is None else floats.astype(float, copy=False)

    def _convert(self, column: str) -> np.ndarray | None:
        cells = self._nulled(column) if self.is_text(column) else self.columns[column]
        try:
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None

    @functools.cached_property
    def _commas_possible(self) -> bool:
        """Whether 1.234 might be a thousand and more. If not, plain numbers need no second look."""
        if self.delimiter == ";" or self.reading.decimal == ",":
            return True
        odd = (self._survey(c) for c in self.columns if self.is_text(c) and self._plain(c) is None)
        return any(survey.numeric and survey.mark == "," for survey in odd)

    @functools.cached_property
    def _file_mark(self) -> str | None:
        surveys = map(self._survey, filter(self.is_text, self.columns))
        marks = {survey.mark for survey in surveys if survey.numeric} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _spelled(self, column: str) -> np.ndarray:
        survey, setting = self._survey(column), self.reading.decimal
        # A model's saved setting describes another file, so this file's own evidence comes first.
        first = self._file_mark if self.reading.expected else setting
        mark = survey.mark or first or setting or self._file_mark
        if mark:
            self._marks_used.add(mark)
        else:
            doubtful = matches(survey.cells, "[.,]" if self.delimiter == ";" else ",")
            for row in np.flatnonzero(doubtful & survey.fits["."])[:1]:
                raise self.refuse(
                    row, column,
                    f"{survey.cells[row].as_py()} could have a decimal mark or a thousands "
                    "separator. Name the file's decimal mark: --config.data.decimal=, or "
                    "--config.data.decimal=.",
                )  # fmt: skip
        for row in np.flatnonzero(survey.present & ~survey.fits[mark or "."])[:1]:
            raise self._refusal_of_words(row, column)
        digits = pc.replace_substring_regex(survey.cells, rf"[^-+\w{mark or '.'}]", "")
        digits = pc.replace_substring(digits, ",", ".")
        values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if survey.bounds is None:
            return values
        if not self.reading.detection_limit:
            self.require_all(
                column, survey.bounds == "",
                "is beyond a limit of measurement. To count such cells as the limit or half of it, "
                "and leave them as they are, pass --config.data.detection_limit=limit or half.",
            )  # fmt: skip
        halved = np.isin(survey.bounds, ["<", "≤"]) & (self.reading.detection_limit == "half")
        return np.where(halved, values / 2, values)

    def _refusal_of_words(self, row: int, column: str) -> InputError:
        """Names the words of all columns at once, so that one more attempt will do."""
        untidy = (c for c in self.columns if self._plain(c) is None and self.is_numeric(c))
        surveys = map(self._survey, {column, *untidy})
        words = {word for s in surveys for word in s.cells.filter(s.words).unique().to_pylist()}
        word = self.columns[column][row].as_py()
        problem = f"{word[:40]!r} is not a number like the others. Correct it"
        listable = len(words) <= MOST_LISTED_WORDS and not re.search(r"[,\d]", "".join(words))
        if word not in words or not listable:
            return self.refuse(row, column, f"{problem}, or list it in data.missing_value.")
        setting = ",".join([*(self.reading.missing_value or ()), *sorted(words)])
        flag = shlex.quote(f"--config.data.missing_value={setting}")
        remedy = f"or, if {listing(sorted(words))} can be taken for missing, pass {flag}"
        return self.refuse(row, column, f"{problem} {remedy}")


def column_names(name: str, header: list[str]) -> list[str]:
    names = [cell.strip() or f"Unnamed: {i}" for i, cell in enumerate(header)]
    if len(set(names)) < len(names):
        twice = next(own for own in names if names.count(own) > 1)
        raise InputError(f"{name} has two columns called {twice!r}. Rename one of them.")
    return names
