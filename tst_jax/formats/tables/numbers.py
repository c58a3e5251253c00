"""Numbers as people spell them: decimal commas, thousands separators and words for missing."""

import functools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.table import Table

MISSING = frozenset([
    "", "?", ".", "-", "--", "---", "–", "—", "\\n", "na", "n/a", "n.a.", "<na>", "nan", "-nan",
    "nat", "nil", "none", "null", "missing", "#n/a", "#na", "#null!", "#num!", "#value!", "#div/0!",
])  # fmt: skip
_SPELLINGS = {
    mark: r"(?i)^[-+]?(inf|infinity|("
    rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’\xa0\x{{202f}}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+"
    r")(e[-+]?\d+)?)$"
    for mark, thousands in (".,", ",.")
}


@dataclass(frozen=True)
class _Survey:
    cells: pa.Array  # null where missing
    fits: dict[str, np.ndarray]  # the cells that are numbers, under each decimal mark
    present: np.ndarray

    @property
    def numeric(self) -> bool:
        return 2 * (self.fits["."] | self.fits[","]).sum() >= self.present.sum()

    @property
    def mark(self) -> str | None:
        """The decimal mark, if some cell leaves no doubt."""
        points, commas = (int(fit.sum()) for fit in self.fits.values())
        sure = (self.fits["."] != self.fits[","]).any()
        return None if not sure else "." if points >= commas else ","


class Numbers:
    """Reads a table's columns as numbers. One column's spelling can settle another's."""

    def __init__(self, table: Table, reading: Reading) -> None:
        self.table, self.reading = table, reading
        self._missing = pa.array(
            sorted(MISSING | {word.lower() for word in reading.missing_value or ()})
        )
        self._survey = functools.cache(self._make_survey)
        self._plain = functools.cache(self._make_plain)
        self.marks_used: set[str] = set()

    def is_numeric(self, column: str) -> bool:
        """Whether at least half of the column's filled cells are numbers."""
        return self._plain(column) is not None or (
            self.table.is_text(column) and self._survey(column).numeric
        )

    def has_fractions(self, column: str) -> bool:
        plain = self._plain(column)
        return plain is not None and bool((np.nan_to_num(plain) % 1).any())

    def values(self, column: str) -> np.ndarray:
        """The column as floats, with NaN for missing. Anything else in it is refused."""
        values = self._plain(column)
        if values is None or (self.table.is_text(column) and self._commas_possible):
            values = self._spelled(column)
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise self.table.refuse(
                row, column, "the value is infinite. Empty the cell if it is missing."
            )
        return np.where(np.isin(values, self.reading.sentinels), np.nan, values)

    @property
    def decimal(self) -> str | None:
        """The one decimal mark of the columns read so far, if there is one."""
        return next(iter(self.marks_used)) if len(self.marks_used) == 1 else None

    def _nulled(self, column: str) -> pa.Array:
        cells = self.table.columns[column].cast(pa.string())
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), self._missing), None, cells)

    def _make_plain(self, column: str) -> np.ndarray | None:
        cells = self._nulled(column) if self.table.is_text(column) else self.table.columns[column]
        try:
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None

    def _make_survey(self, column: str) -> _Survey:
        cells = pc.replace_substring(self._nulled(column), "−", "-")
        fits = {mark: matches(cells, pattern) for mark, pattern in _SPELLINGS.items()}
        return _Survey(cells, fits, cells.is_valid().to_numpy(zero_copy_only=False))

    @functools.cached_property
    def _commas_possible(self) -> bool:
        """Whether 1.234 might be a thousand and more. If not, plain numbers need no second look."""
        odd = (
            self._survey(c)
            for c in self.table.columns
            if self.table.is_text(c) and self._plain(c) is None
        )
        return (
            self.table.delimiter == ";"
            or self.reading.decimal == ","
            or any(s.numeric and s.mark == "," for s in odd)
        )

    @functools.cached_property
    def _file_mark(self) -> str | None:
        surveys = (
            self._survey(column) for column in self.table.columns if self.table.is_text(column)
        )
        marks = {survey.mark for survey in surveys if survey.numeric} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _spelled(self, column: str) -> np.ndarray:
        table, survey, setting = self.table, self._survey(column), self.reading.decimal
        # A model's saved setting describes another file, so this file's own evidence comes first.
        mark = survey.mark or (
            (self._file_mark or setting) if self.reading.expected else (setting or self._file_mark)
        )
        if mark:
            self.marks_used.add(mark)
        else:
            doubtful = (
                matches(survey.cells, "[.,]" if table.delimiter == ";" else ",") & survey.fits["."]
            )
            for row in np.flatnonzero(doubtful)[:1]:
                raise table.refuse(
                    row, column,
                    f"{survey.cells[row].as_py()} could have a decimal mark or a thousands "
                    "separator. Name the file's decimal mark: --config.data.decimal=, or "
                    "--config.data.decimal=.",
                )  # fmt: skip
        for row in np.flatnonzero(survey.present & ~survey.fits[mark or "."])[:1]:
            word = survey.cells[row].as_py()[:40]
            raise table.refuse(
                row,
                column,
                f"{word!r} is not a number like the others. Correct it, "
                "or set data.missing_value if it means missing.",
            )
        digits = pc.replace_substring_regex(survey.cells, rf"[^-+\w{mark or '.'}]", "")
        return (
            pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)
        )


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)
