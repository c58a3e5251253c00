"""Numbers as people spell them: decimal commas, thousands separators and words for missing."""

import functools
import re
import shlex
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.errors import InputError, listing
from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.styles import DECORATED, Style, as_states, undecorated
from tst_jax.formats.tables.table import Table

MISSING = frozenset([
    "", "?", ".", "-", "--", "---", "–", "—", "\\n", "na", "n/a", "n.a.", "<na>", "nan", "-nan",
    "nat", "nil", "none", "null", "missing", "#n/a", "#na", "#null!", "#num!", "#value!", "#div/0!",
])  # fmt: skip
MOST_LISTED_WORDS = 12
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
    style: Style
    bounds: np.ndarray | None  # "<", ">" or "" for each cell

    @property
    def words(self) -> np.ndarray:
        return self.present & ~(self.fits["."] | self.fits[","])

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
        self._survey = functools.cache(self._make_survey)
        self._plain = functools.cache(self._make_plain)
        self.marks_used: set[str] = set()

    def is_numeric(self, column: str) -> bool:
        """Whether at least half of the column's filled cells are numbers."""
        return self._plain(column) is not None or (
            self.table.is_text(column) and self._survey(column).numeric
        )

    def style(self, column: str) -> Style:
        return Style() if self._plain(column) is not None else self._survey(column).style

    def looks_measured(self, column: str) -> bool:
        """Whether a column of text holds enough numbers, in any dress, to be missed."""
        cells = self._nulled(column).drop_null()
        return bool(len(cells)) and matches(cells[:2000], DECORATED).mean() > 0.2

    def whole(self, column: str) -> np.ndarray | None:
        """The column, if it holds nothing but whole numbers."""
        plain = self._plain(column)
        return (
            plain
            if plain is not None and (np.isfinite(plain) & (np.rint(plain) == plain)).all()
            else None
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
        return self.reading.without_codes(values, column)

    @property
    def decimal(self) -> str | None:
        """The one decimal mark of the columns read so far, if there is one."""
        return next(iter(self.marks_used)) if len(self.marks_used) == 1 else None

    def _nulled(self, column: str) -> pa.Array:
        cells = self.table.columns[column].cast(pa.string())
        words = MISSING | {word.lower() for word in self.reading.missing_words(column)}
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(words)), None, cells)

    def _make_plain(self, column: str) -> np.ndarray | None:
        cells = self._nulled(column) if self.table.is_text(column) else self.table.columns[column]
        try:
            return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None

    def _make_survey(self, column: str) -> _Survey:
        cells = pc.replace_substring(self._nulled(column), "−", "-")
        survey = _surveyed(cells, Style(), None)
        if not survey.words.any():
            return survey
        if states := as_states(cells):
            return _surveyed(*states, None)
        odd = cells.filter(survey.words)
        return _surveyed(*undecorated(cells)) if matches(odd[:500], DECORATED).any() else survey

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
            raise self._refusal_of_words(row, column)
        digits = pc.replace_substring_regex(survey.cells, rf"[^-+\w{mark or '.'}]", "")
        digits = pc.replace_substring(digits, ",", ".")
        values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
        if survey.bounds is None:
            return values
        if not self.reading.detection_limit:
            table.require_all(
                column, survey.bounds == "",
                "is beyond a limit of measurement. To count such cells as the limit or half of it, "
                "and leave them as they are, pass --config.data.detection_limit=limit or half.",
            )  # fmt: skip
        halved = np.isin(survey.bounds, ["<", "≤"]) & (self.reading.detection_limit == "half")
        return np.where(halved, values / 2, values)

    def _refusal_of_words(self, row: int, column: str) -> InputError:
        """Names the words of all columns at once, so that one more attempt will do."""
        surveys = [
            self._survey(own)
            for own in self.table.columns
            if own == column or (self._plain(own) is None and self.is_numeric(own))
        ]
        words = {word for s in surveys for word in s.cells.filter(s.words).unique().to_pylist()}
        word = self.table.columns[column][row].as_py()
        problem = f"{word[:40]!r} is not a number like the others. Correct it"
        if (
            word not in words
            or len(words) > MOST_LISTED_WORDS
            or re.search(r"[,\d]", "".join(words))
        ):
            return self.table.refuse(row, column, f"{problem}, or list it in data.missing_value.")
        setting = ",".join([*(self.reading.missing_value or ()), *sorted(words)])
        flag = shlex.quote(f"--config.data.missing_value={setting}")
        remedy = f"or, if {listing(sorted(words))} can be taken for missing, pass {flag}"
        return self.table.refuse(row, column, f"{problem} {remedy}")


def _surveyed(cells: pa.Array, style: Style, bounds: np.ndarray | None) -> _Survey:
    fits = {mark: matches(cells, pattern) for mark, pattern in _SPELLINGS.items()}
    return _Survey(cells, fits, cells.is_valid().to_numpy(zero_copy_only=False), style, bounds)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).fill_null(False).to_numpy(zero_copy_only=False)
