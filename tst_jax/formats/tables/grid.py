"""From rows of text cells to a `Table`."""

import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.data import limits
from tst_jax.errors import InputError, listing
from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.header import find_header
from tst_jax.formats.tables.table import Columns, Table, column_names

log = logging.getLogger(__name__)
Record = tuple[int, list[str]]  # the line it starts on, and its cells
SAMPLED_ROWS = 200
BLOCK_CELLS = 2**20
_COMMENT = re.compile(r"#($| |(group|datatype|default)$)")
_TOTALS = ("total", "total:", "totals", "grand total")


def to_table(name: str, records: Iterable[Record], reading: Reading, home: Any) -> Table:
    """Also tells `home` the line of the header, if there is one."""
    records = iter(records)
    head: list[Record] = []
    filled = cells = 0
    for record in records:
        head.append(record)
        filled, cells = filled + any(record[1]), cells + len(record[1])
        if filled >= SAMPLED_ROWS or (cells > BLOCK_CELLS and filled > 4):
            break
    rows = [[cell.strip() for cell in cells] for _, cells in head]
    header, first = find_header(rows, reading)
    names = None
    body: Iterable[Record] = itertools.chain(head[first:], records)
    if header is not None:
        if first > header + 1:
            line = head[first - 1][0]
            log.info("%s, line %d is taken for a row of units, and skipped.", name, line)
        names, home.header_line = rows[header], head[header][0]
        names[-1] = names[-1].removesuffix(";")
        line = head[min(first, len(head) - 1)][0]
        if home.delimiter and _has_row_names(names, rows[first:], home.quotes_first_cell(line)):
            log.info("%s has a cell more than its header in each row: the first is its name.", name)
            names, home.unnamed_columns = ["", *names], 1
        if len(names) > 1:
            body = _without_further_headers(name, body, head[header][1])
    return from_records(name, names, body, reading, home)


def _has_row_names(names: list[str], rows: list[list[str]], quoted: bool) -> bool:
    """As R writes a table. Unquoted, the extra cell could also come of a decimal comma."""
    rows = [row for row in rows if any(row)]
    longer = all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows)
    distinct = len({row[0] for row in rows}) == len(rows)
    return longer and distinct and (quoted or any("." in cell for row in rows for cell in row))


def _without_further_headers(
    name: str, records: Iterable[Record], header: list[str]
) -> Iterator[Record]:
    """Files that were joined repeat their header, and any comments above it."""
    skipped = []
    for record in records:
        cells = record[1]
        if cells == header or (cells and cells[0][:1] == "#" and _COMMENT.match(cells[0])):
            skipped.append(record[0])
        else:
            yield record
    if skipped:
        log.info("%s: lines %s are comments or the header again.", name, listing(skipped, 5))


def from_records(
    name: str, names: list[str] | None, records: Iterable[Record], reading: Reading, home: Any
) -> Table:
    lines, sizes, flat, width = _gather(name, records)
    used = np.asarray(pc.not_equal(flat, "")).reshape(-1, width)
    real = np.asarray(used.any(axis=1))
    if not real.any():
        raise InputError(
            f"{name} has no rows of data. Check that it was saved or copied completely."
        )

    # Samples may differ in length. If only the last one does, the file is cut off.
    ragged = names is None and reading.layout == "rows" and len(set(sizes[real][:-1])) > 1
    if home.delimiter and not ragged:
        _check_widths(name, lines, sizes, used, names)
    # An empty row may be a step with nothing measured. Layouts drop it where it cannot be.
    one_column = used.any(axis=0).sum() == 1 and (names is None or sum(map(bool, names)) == 1)
    keep = real | (sizes > 1) | one_column
    keep[len(keep) - real[::-1].argmax() :] = False
    kept = np.flatnonzero(keep)
    last_begins = flat[kept[-1] * width + used[kept[-1]].argmax()].as_py()
    if len(kept) > 1 and last_begins.lower() in _TOTALS:
        log.info("%s, line %d is taken for a row of totals, and skipped.", name, lines[kept[-1]])
        kept = kept[:-1]

    if names is not None:
        names[0] = names[0].removeprefix("#")  # as numpy.savetxt writes a header
    titles = [*(names or ()), *[""] * width][: max(width, len(names or ()))]
    places = [i for i, title in enumerate(titles) if title or (i < width and used[:, i].any())]
    header = [str(n) if names is None else titles[i] for n, i in enumerate(places)]
    place_of = dict(zip(column_names(name, header), places, strict=True))
    empty = pa.array([""] * len(kept), pa.string())
    columns = {c: flat.take(kept * width + i) if i < width else empty for c, i in place_of.items()}
    named = names is not None and not all(title.isdecimal() for title in names if title)
    if home.delimiter:  # some programs end each line with a semicolon
        last = list(columns)[-1]
        columns[last] = pc.utf8_rtrim(columns[last], "; ")
    return Table(
        name, Columns(columns), place_of, named, lines[kept], home, reading, home.delimiter
    )


def _gather(name: str, records: Iterable[Record]) -> tuple[np.ndarray, np.ndarray, pa.Array, int]:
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
    limits.check_cells(name, len(sizes) * width)
    cells = pc.list_slice(grid, 0, width, return_fixed_size_list=True).values
    return np.array(lines, int), sizes, pc.utf8_trim_whitespace(cells.fill_null("")), width


def _check_widths(
    name: str, lines: np.ndarray, sizes: np.ndarray, used: np.ndarray, names: list[str] | None
) -> None:
    real = used.any(axis=1)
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
