"""Telling a grid's header and data from the titles, units and empty space around them."""

import collections
import itertools
import re
from dataclasses import dataclass

import numpy as np

from tst_jax.io.schema import Schema
from tst_jax.io.tables.numbers import FULL_WIDTH, MISSING

_VALUE = re.compile(
    r"(?i)(-?[$€£<>] ?)?[-+−]?(inf|\(\d+[.,]\d+\)"
    r"|\.?\d[-+\d.,:/' ’\xa0\u202f]*(e[-+]?\d+|t[-+\d:.]+)?\s*(z|utc|[ap]m|[%€]|°[cf])?);?"
    r"|(\w+,? )?(\d+[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
    r"[-., ]+\d[-+\d.,: ]*([ap]m|gmt|utc)?"
)
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|.*[/%°µ²³].*|units?|deg ?[cf]|h?pa|mbar|pp[mb]|[km]?[wva]h?|[ckm]?m|m?s"
)
_DATED = re.compile(r"\d+[-/]\d|\d\d?:\d\d|\d+\.\d+\.\d")
MOST_UNIT_ROWS = 3
_LABEL_NAMES = {"id", "label", "class"}
_KEY_NAMES = _LABEL_NAMES | {"target", "time", "date", "timestamp"}


def is_value(cell: str) -> bool:
    """Whether a trimmed cell looks like a number, a date or a time."""
    return len(cell) < 64 and bool(_VALUE.fullmatch(cell.translate(FULL_WIDTH)))


@dataclass(frozen=True)
class _Row:
    index: int
    cells: list[str]
    values: set[int]  # places of numbers and dates
    words: set[int]  # places of other text, words for missing aside

    @property
    def width(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def looks_like_units(self) -> bool:
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in self.cells)
        return 2 * units > self.width or len(set(self.cells)) < self.width


def find_header(grid: list[list[str]], schema: Schema) -> tuple[int | None, int]:
    """The header's index if there is one, and that of the first row of data."""
    rows = _surveyed(grid, schema)
    if not rows:
        return None, 0
    body = rows[len(rows) // 2 :]
    votes = collections.Counter(place for row in body for place in row.values)
    votes.subtract(place for row in body for place in row.words)
    numeric = set(+votes)
    if not numeric:  # all text, as in a table of labels
        widest = max(rows[:20], key=lambda row: row.width)
        return widest.index, widest.index + 1

    typical = float(np.median([row.width for row in body]))
    wide = (row for row in rows if 2 * row.width > typical)
    full = (row for row in wide if row.values and not row.words & numeric)
    data = next(full, rows[-1])
    if _names_by_number(data.cells, grid[data.index + 1 : data.index + 2], schema):
        return data.index, data.index + 1
    above = [row for row in rows if row.index < data.index]
    header = _header_among(above, numeric, typical, max(len(row.cells) for row in body), schema)
    if header is None:
        return None, next((row for row in above if row.values), data).index
    below = [row for row in rows if row.index > header.index][:MOST_UNIT_ROWS]
    units = list(itertools.takewhile(lambda row: _holds_units(row, numeric), below))
    units[1:] = itertools.takewhile(lambda row: not row.values, units[1:])
    return header.index, [header, *units][-1].index + 1


def _surveyed(grid: list[list[str]], schema: Schema) -> list[_Row]:
    missing = MISSING | {word.lower() for word in schema.missing_words()}
    rows, labels = [], set[int]()  # ids and labels may be words in one row and numbers in the next
    for index, cells in enumerate(grid):
        values = {i for i, cell in enumerate(cells) if is_value(cell)}
        words = {i for i, cell in enumerate(cells) if cell.lower() not in missing} - values
        if any(cells):
            rows.append(_Row(index, cells, values - labels, words - labels))
        if not labels and not values:
            labels = {i for i, cell in enumerate(cells) if cell.lower() in _LABEL_NAMES}
    return rows


def _header_among(
    rows: list[_Row], numeric: set[int], typical: float, cells: int, schema: Schema
) -> _Row | None:
    """The row about as wide as the data that has words above its numbers. Titles are narrower."""

    def could_be(row: _Row) -> bool:
        worded = len(row.words & numeric) >= max(1, len(row.values & numeric))
        wide = 2 * row.width > typical or (len(row.cells) >= typical and row.width > 1)
        indexed = numeric == {0} and not row.cells[0] and row.width == typical - 1  # by pandas
        return indexed or (wide and (worded or _names_by_number(row.cells, [], schema)))

    candidates = list(filter(could_be, rows))
    candidates = [row for row in candidates if not row.values] or candidates
    if not candidates:
        return None
    # Loggers put a line about themselves above the header, and databases their annotations.
    candidates = [row for row in candidates if row.width <= cells] or candidates
    bare = [row for row in candidates if not row.cells[0].startswith("#")]
    candidates = bare if bare and not bare[0].looks_like_units else candidates
    header = max(reversed(candidates), key=lambda row: row.width)
    for upper in (row for row in candidates if row.index == header.index - 1):
        # Of two such rows, the lower holds units. With two columns, the upper may be a title.
        if header.looks_like_units and upper.width >= max(header.width - 1, min(header.width, 2)):
            return upper
        if upper.width == header.width and typical > 2:
            return upper
    return header


def _holds_units(row: _Row, numeric: set[int]) -> bool:
    if any(len(row.cells[place]) > 5 for place in row.values):  # a date
        return False
    dashes = set(row.cells) == {"", "-"}
    return dashes or len(row.words & numeric) > len(row.values)


def _names_by_number(row: list[str], following: list[list[str]], schema: Schema) -> bool:
    """A header that looks like data: pandas' 0, 1, 2, …, dates, or `label` and wavelengths."""
    chosen = filter(None, (schema.id_column, *(schema.target_column or ())))
    asked = {name.lower() for name in chosen if not name.isdecimal()}
    if any(cell.lower() in _KEY_NAMES | asked for cell in row) and sum(map(is_value, row)) > 2:
        return True
    numbers = [cell for cell in row if is_value(cell)]
    if len(numbers) > 3 and following and all(map(_DATED.match, numbers)):
        return not any(map(_DATED.match, following[0][1:]))
    counts = numbers == [str(i) for i in range(len(numbers))] and len(numbers) > 1
    fractions_follow = any("." in "".join(after) for after in following)
    return counts and (not row[0] or len(numbers) > 3 or fractions_follow)
