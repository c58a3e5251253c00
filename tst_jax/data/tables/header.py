"""Telling a grid's header and data from the titles, units and empty space around them."""

import itertools
import logging
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.data import limits
from tst_jax.data.series import Reading
from tst_jax.data.tables.numbers import MISSING
from tst_jax.data.tables.table import Table, column_names
from tst_jax.errors import InputError

log = logging.getLogger(__name__)

Record = tuple[int, list[str]]  # the line it starts on, and its cells

SAMPLED_ROWS = 200
BLOCK_CELLS = 2**20
_VALUE = re.compile(
    r"(?i)[-+−]?(inf|\.?\d[-+\d.,:/' ’\xa0\u202f]*(e[-+]?\d+|t[-+\d:.]+)?\s*(z|utc|[ap]m)?)"
    r"|(\w+,? )?(\d+[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+\d[-+\d.,: "
    r"]*([ap]m|gmt|utc)?"
)
_UNIT = re.compile(
    r"(?i)[\[(].*[\])]|.*[/%°µ²³].*|units?|deg ?[cf]|h?pa|mbar|pp[mb]|[km]?[wva]h?|[ckm]?m|m?s"
)
_LABEL_NAMES = {"id", "label", "class"}
_KEY_NAMES = _LABEL_NAMES | {"target", "time", "date", "timestamp"}


def is_value(cell: str) -> bool:
    """Whether a trimmed cell looks like a number, a date or a time."""
    return len(cell) < 64 and bool(_VALUE.fullmatch(cell))


def to_table(
    name: str, records: Iterable[Record], reading: Reading, home: Any, delimiter: str | None
) -> tuple[Table, int | None]:
    """The table, and the line of its header if it has one."""
    records = iter(records)
    head: list[Record] = []
    filled = cells = 0
    for record in records:
        head.append(record)
        filled, cells = filled + any(record[1]), cells + len(record[1])
        if filled >= SAMPLED_ROWS or (cells > BLOCK_CELLS and filled > 4):
            break
    rows = [[cell.strip() for cell in cells] for _, cells in head]
    header, first = _find_header(rows, reading)
    if header is not None and first > header + 1:
        log.info("%s, line %d is taken for a row of units, and skipped.", name, head[first - 1][0])
    names = None if header is None else rows[header]
    lines, sizes, grid = _gather(name, itertools.chain(head[first:], records))
    width = grid.type.list_size
    flat = grid.values
    used = pc.not_equal(flat, "").to_numpy(zero_copy_only=False).reshape(-1, width)
    if not used.any():
        raise InputError(
            f"{name} has no rows of data. Check that it was saved or copied completely."
        )

    if delimiter:
        _check_widths(name, lines, sizes, used, names, reading)
    # An empty row may be a step with nothing measured. Layouts drop it where it cannot be.
    one_column = used.any(axis=0).sum() == 1 and (names is None or sum(map(bool, names)) == 1)
    keep = used.any(axis=1) | (sizes > 1) | one_column
    keep[len(keep) - used.any(axis=1)[::-1].argmax() :] = False
    kept = np.flatnonzero(keep)

    if names is not None:
        names[0] = names[0].removeprefix("#")  # as numpy.savetxt writes a header
    titles = [*(names or ()), *[""] * width][: max(width, len(names or ()))]
    places = [i for i, title in enumerate(titles) if title or (i < width and used[:, i].any())]
    labels = (
        [str(i) for i in range(len(places))]
        if names is None
        else column_names(name, [titles[i] for i in places])
    )
    empty = pa.array([""] * len(kept), pa.string())
    columns = {
        label: flat.take(kept * width + i) if i < width else empty
        for label, i in zip(labels, places, strict=True)
    }
    named = names is not None and not all(title.isdecimal() for title in names if title)
    table = Table(
        name, columns, dict(zip(labels, places, strict=True)), named, lines[kept], home, delimiter
    )
    return table, None if header is None else head[header][0]


def _gather(name: str, records: Iterable[Record]) -> tuple[np.ndarray, np.ndarray, pa.Array]:
    """Each record's line and number of cells, and all cells, trimmed and padded to one width."""
    lines, blocks, rows, size = [], [], [], 0
    for line, cells in records:
        lines.append(line)
        rows.append(cells)
        size += len(cells) + 1
        if size > BLOCK_CELLS:  # Arrow holds text in a fraction of Python's memory
            blocks.append(pa.array(rows, pa.list_(pa.string())))
            rows, size = [], 0
    grid = pa.concat_arrays([*blocks, pa.array(rows, pa.list_(pa.string()))])
    sizes = pc.list_value_length(grid).to_numpy()
    width = int(sizes.max(initial=1))
    limits.check_shape(name, len(sizes), width, 1)
    cells = pc.list_slice(grid, 0, width, return_fixed_size_list=True).values
    trimmed = pc.utf8_trim_whitespace(cells.fill_null(""))
    return np.array(lines, int), sizes, pa.FixedSizeListArray.from_arrays(trimmed, width)


def _check_widths(
    name: str,
    lines: np.ndarray,
    sizes: np.ndarray,
    used: np.ndarray,
    names: list[str] | None,
    reading: Reading,
) -> None:
    real = used.any(axis=1)
    if names is None and reading.layout == "rows":  # samples may differ in length
        return
    ends = used.shape[1] - used[:, ::-1].argmax(axis=1)
    if names is None:
        most = int(np.median(sizes[real]))
        least = min(most, int(ends[real].max()))
    else:
        most, least = len(names), max(i + 1 for i, title in enumerate(names) if title)
    for row in np.flatnonzero(real & ((sizes < least) | (ends > most)))[:1]:
        remedy = "Correct that line; a cell that holds the delimiter needs quotes."
        if row == np.flatnonzero(real)[-1] and sizes[row] < least:
            remedy = "The file looks cut off: copy it again, or remove that line."
        raise InputError(
            f"{name}, line {lines[row]}: it has {sizes[row]} cells where {most} are expected. "
            f"{remedy}"
        )


def _find_header(rows: list[list[str]], reading: Reading) -> tuple[int | None, int]:
    """The header's index if there is one, and that of the first row of data."""
    missing = MISSING | {word.lower() for word in reading.missing_value or ()}
    filled = [i for i, row in enumerate(rows) if any(row)]
    if not filled:
        return None, 0
    values = {i: {j for j, cell in enumerate(rows[i]) if is_value(cell)} for i in filled}
    words = {
        i: {j for j, cell in enumerate(rows[i]) if cell.lower() not in missing} - values[i]
        for i in filled
    }
    body = filled[len(filled) // 2 :]
    for i in filled[:-1]:  # ids and labels may be words in one row and numbers in the next
        keys = {j for j, cell in enumerate(rows[i]) if cell.lower() in _LABEL_NAMES}
        if keys and not values[i]:
            for later in filled[filled.index(i) + 1 :]:
                words[later] -= keys
                values[later] -= keys
            break
    votes = np.zeros(max(map(len, rows)), int)
    for i in body:
        votes[list(values[i])] += 1
        votes[list(words[i])] -= 1
    numeric = set(np.flatnonzero(votes > 0).tolist())
    if not numeric:  # all text, as in a table of labels
        header = max(filled[:20], key=lambda i: sum(map(bool, rows[i])))
        return header, header + 1

    def width(i: int) -> int:
        return sum(map(bool, rows[i]))

    typical = np.median([width(i) for i in body])
    data = next(
        (i for i in filled if values[i] and not words[i] & numeric and 2 * width(i) > typical),
        filled[-1],
    )
    if _names_by_number(rows[data], rows[data + 1 : data + 2], reading):
        return data, data + 1
    above = [i for i in filled if i < data]
    candidates = [
        i
        for i in above
        if len(words[i] & numeric) >= max(1, len(values[i] & numeric))
        or _names_by_number(rows[i], [], reading)
    ]
    candidates = [
        i
        for i in candidates
        if 2 * width(i) > typical or (len(rows[i]) >= typical and width(i) > 1)
    ]
    if not candidates:
        return None, next((i for i in above if values[i]), data)

    def looks_like_units(i: int) -> bool:
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in rows[i])
        return 2 * units > width(i) or len(set(rows[i])) < width(i)

    widest = [i for i in candidates if width(i) == max(map(width, candidates))]
    header = widest[-1]
    if len(widest) > 1 and (looks_like_units(header) or (typical > 2 and widest[-2] == header - 1)):
        header = widest[-2]
    elif (
        header - 1 in candidates
        and looks_like_units(header)
        and width(header - 1) >= width(header) - 1 > 1
    ):
        header -= 1
    below = next((i for i in above if i > header), None)
    units = (
        below is not None
        and len(words[below] & numeric) > len(values[below])
        and not any(len(rows[below][j]) > 5 for j in values[below])
    )
    return header, (below if units and below else header) + 1


def _names_by_number(row: list[str], following: list[list[str]], reading: Reading) -> bool:
    """A header that looks like data: pandas' 0, 1, 2, …, or `label` and some wavelengths."""
    asked = {
        name.lower()
        for name in (reading.id_column or "", *(reading.target_column or ()))
        if name and not name.isdecimal()
    }
    if any(cell.lower() in _KEY_NAMES | asked for cell in row) and sum(map(is_value, row)) > 2:
        return True
    numbers = [cell for cell in row if is_value(cell)]
    counts = numbers == [str(i) for i in range(len(numbers))] and len(numbers) > 1
    return counts and (
        not row[0] or len(numbers) > 3 or any("." in "".join(after) for after in following)
    )
