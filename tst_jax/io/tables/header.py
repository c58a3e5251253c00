"""Telling a grid's header and data from the titles, units and empty space around them."""

import collections
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from tst_jax.io.schema import Schema
from tst_jax.io.tables.numbers import MISSING, PLAIN_SIGNS, Integers

log = logging.getLogger(__name__)

SAMPLED_ROWS = 200
SAMPLED_CELLS = 2**20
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
    return len(cell) < 64 and bool(_VALUE.fullmatch(cell.translate(PLAIN_SIGNS)))


@dataclass(frozen=True)
class Header:
    """What stands above a file's data."""

    titles: list[str]
    line: int | None = None
    start: int = 1  # the first line of data
    row_names: bool = False  # whether rows begin with a cell that the header lacks
    # Without titles: the columns of the file's first piece, which the others keep to.
    numbers: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]
    width: int  # how many are filled
    values: set[int]  # places of numbers and dates
    words: set[int]  # places of other text, words for missing aside

    @property
    def looks_like_units(self) -> bool:
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in self.cells)
        return 2 * units > self.width or len(set(self.cells)) < self.width


def find_header(
    path: Path, records: pa.ListArray, lines: Integers, schema: Schema, text: Sequence[str] = ()
) -> Header:
    """Finds the header among a file's first rows.

    Args:
        path: The file.
        records: Each row's cells.
        lines: Where each begins.
        schema: The user's settings.
        text: The lines themselves, in a file of text.
    """
    rows = _surveyed(records, lines, schema)
    if not rows:
        return Header([])
    header, last = _header_and_units(rows, schema)
    if not header:
        return Header([], start=last + 1)
    if last > header.line:
        log.info("%s, line %d is taken for a row of units, and skipped.", path, last)
    titles = header.cells
    body = [row for row in rows if row.line > last]
    sizes = [len(row.cells) for row in body]
    if titles[0] == "#" and body and sizes[0] < len(titles):  # as numpy.savetxt writes one
        titles = titles[1:]
    row_names = bool(text) and set(sizes) == {len(titles) + 1} and _has_row_names(body, text)
    if row_names:
        log.info("%s has a cell more than its header in each row: the first is its name.", path)
    return Header(titles, header.line, last + 1, row_names)


def _surveyed(records: pa.ListArray, lines: Integers, schema: Schema) -> list[_Row]:
    """Returns the first rows that are not empty. Remarks of one cell hardly count."""
    sizes = np.diff(records.offsets)
    enough = (np.cumsum(sizes > 1) < SAMPLED_ROWS) & (sizes.cumsum() < SAMPLED_CELLS)
    head = records[: enough.sum().clip(5, 10 * SAMPLED_ROWS)].to_pylist()
    missing = MISSING | {word.lower() for word in schema.missing_words()}
    rows = []
    labels: set[int] = set()  # ids and labels may be words in one row and numbers in the next
    for line, record in zip(lines, head, strict=False):
        cells = [cell.strip() for cell in record]
        values = {i for i, cell in enumerate(cells) if is_value(cell)}
        words = {i for i, cell in enumerate(cells) if cell.lower() not in missing} - values
        if width := sum(map(bool, cells)):
            rows.append(_Row(line, cells, width, values - labels, words - labels))
        if not labels and not values:
            labels = {i for i, cell in enumerate(cells) if cell.lower() in _LABEL_NAMES}
    return rows


def _header_and_units(rows: list[_Row], schema: Schema) -> tuple[_Row | None, int]:
    """Returns the header if there is one, and the last line that is no data."""
    body = rows[len(rows) // 2 :]
    votes = collections.Counter(place for row in body for place in row.values)
    votes.subtract(place for row in body for place in row.words)
    numeric = set(+votes)
    if not numeric:  # all text, as in a table of labels
        widest = max(rows[:20], key=lambda row: row.width)
        return widest, widest.line

    typical = np.median([row.width for row in body])
    full = (x for x in rows if 2 * x.width > typical and x.values and not x.words & numeric)
    data = next(full, rows[-1])
    at = rows.index(data)
    if _names_by_number(data.cells, rows[at + 1].cells if rows[at + 1 :] else [], schema):
        return data, data.line
    header = _header_among(rows[:at], numeric, typical, max(len(x.cells) for x in body), schema)
    if not header:
        return None, next(row.line for row in rows if row.values) - 1
    last = header
    for row in rows[rows.index(header) + 1 :][:MOST_UNIT_ROWS]:
        if not _holds_units(row, numeric) or (row.values and last is not header):
            break
        last = row
    return header, last.line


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
    if not candidates:
        return None
    candidates = [row for row in candidates if not row.values] or candidates
    # Loggers put a line about themselves above the header, and databases their annotations.
    candidates = [row for row in candidates if row.width <= cells] or candidates
    bare = [row for row in candidates if not row.cells[0].startswith("#")]
    if bare and not bare[0].looks_like_units:
        candidates = bare
    header = max(reversed(candidates), key=lambda row: row.width)
    for upper in candidates:
        # Of two such rows, the lower holds units. With two columns, the upper may be a title.
        units = header.looks_like_units and upper.width >= max(
            header.width - 1, min(header.width, 2)
        )
        twins = upper.width == header.width and typical > 2
        if upper.line == header.line - 1 and (units or twins):
            return upper
    return header


def _holds_units(row: _Row, numeric: set[int]) -> bool:
    dated = any(len(row.cells[place]) > 5 for place in row.values)
    dashes = set(row.cells) == {"", "-"}
    return dashes or (len(row.words & numeric) > len(row.values) and not dated)


def _has_row_names(body: list[_Row], text: Sequence[str]) -> bool:
    """As R writes a table. Unquoted, the extra cell could also come of a decimal comma."""
    distinct = len({row.cells[0] for row in body}) == len(body)
    quoted = text[body[0].line - 1].startswith('"')
    points = any("." in text[row.line - 1] for row in body)
    return distinct and any(row.cells[-1] for row in body) and (quoted or points)


def _names_by_number(row: list[str], following: list[str], schema: Schema) -> bool:
    """A header that looks like data: pandas' 0, 1, 2, …, dates, or `label` and wavelengths."""
    chosen = filter(None, (schema.id_column, *(schema.target_column or ())))
    asked = {name.lower() for name in chosen if not name.isdecimal()}
    numbers = list(filter(is_value, row))
    if len(numbers) > 2 and (_KEY_NAMES | asked) & set(map(str.lower, row)):
        return True
    if len(numbers) > 3 and following and all(map(_DATED.match, numbers)):
        return not any(map(_DATED.match, following[1:]))
    counts = numbers == [str(i) for i in range(len(numbers))] and len(numbers) > 1
    return counts and (not row[0] or len(numbers) > 3 or "." in "".join(following))
