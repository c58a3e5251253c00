"""From rows of text cells to a `Table`."""

import functools
import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.errors import InputError, listing
from tst_jax.io import limits
from tst_jax.io.reading import Reading
from tst_jax.io.tables.header import find_header, is_value
from tst_jax.io.tables.numbers import MISSING
from tst_jax.io.tables.spool import Kept, Spool
from tst_jax.io.tables.table import Columns, Table, column_names

log = logging.getLogger(__name__)
Record = tuple[int, list[str]]  # the line it starts on, and its cells
Header = tuple[list[str], list[str]]  # the names of the columns, and the cells that gave them
SAMPLED_ROWS = 200
BLOCK_CELLS = 2**20
_COMMENT = re.compile(r"#($| |(group|datatype|default)$)")
_TOTALS = ("total", "total:", "totals", "grand total")


def to_table(name: str, records: Iterable[Record], reading: Reading, home: Any) -> Table:
    """Also tells `home` of the header, if there is one."""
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
        home.header = names, head[header][1]
    return below(name, home.header if names else None, body, reading, home)


def below(
    name: str, header: Header | None, body: Iterable[Record], reading: Reading, home: Any
) -> Table:
    body = _without_comments(name, body, header[1] if header and len(header[0]) > 1 else None)
    return from_records(name, header and list(header[0]), body, reading, home)


def _has_row_names(names: list[str], rows: list[list[str]], quoted: bool) -> bool:
    """As R writes a table. Unquoted, the extra cell could also come of a decimal comma."""
    rows = [row for row in rows if any(row)]
    longer = all(len(row) == len(names) + 1 for row in rows) and any(row[-1] for row in rows)
    distinct = len({row[0] for row in rows}) == len(rows)
    return longer and distinct and (quoted or any("." in cell for row in rows for cell in row))


def _without_comments(
    name: str, records: Iterable[Record], header: list[str] | None
) -> Iterator[Record]:
    """Also without the header again, as in files that were joined."""
    skipped, first = [], ""
    for record in records:
        cells = record[1]
        if cells == header or (cells and cells[0][:1] == "#" and _is_comment(cells, first)):
            skipped.append(record[0])
        else:
            first = first or "".join(cells[:1]).strip()
            yield record
    if skipped:
        log.info("%s has a comment or the header again, on line %s.", name, listing(skipped, 5))


def _is_comment(cells: list[str], first: str) -> bool:
    """For a row that begins with #. If the `first` row begins with no number, #12 is an id."""
    rest = cells[0].lstrip("#")
    commented_out = is_value(rest) and (is_value(first) or not rest.isdecimal())
    remark = len(cells) == 1 and cells[0].lower() not in MISSING and " " in rest
    return bool(_COMMENT.match(cells[0])) or commented_out or remark


def from_records(
    name: str, names: list[str] | None, records: Iterable[Record], reading: Reading, home: Any
) -> Table:
    lines, sizes, used, blocks = _gather(name, records, home.spool)
    width = used.shape[1]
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
    if len(kept) > 1 and _ends_with_totals(_column(blocks, int(used[kept[-1]].argmax())), kept[-1]):
        log.info("%s, line %d is taken for a row of totals, and skipped.", name, lines[kept[-1]])
        kept = kept[:-1]

    if names is not None:
        names[0] = names[0].removeprefix("#")  # as numpy.savetxt writes a header
    titles = [*(names or ()), *[""] * width][: max(width, len(names or ()))]
    places = [i for i, title in enumerate(titles) if title or (i < width and used[:, i].any())]
    header = [str(n) if names is None else titles[i] for n, i in enumerate(places)]
    place_of = dict(zip(column_names(name, header), places, strict=True))
    named = names is not None and not all(title.isdecimal() for title in names if title)

    def cells(place: int) -> pa.Array:
        column = _column(blocks, place).take(kept)
        # Some programs end each line with a semicolon.
        return pc.utf8_rtrim(column, "; ") if home.delimiter and place == places[-1] else column

    later = home.spool.on_disk
    columns = {c: functools.partial(cells, i) if later else cells(i) for c, i in place_of.items()}
    return Table(
        name, Columns(columns), place_of, named, lines[kept], home, reading, home.delimiter
    )


def _ends_with_totals(cells: pa.Array, last: int) -> bool:
    """Where earlier rows have the word too, it names a series."""
    word = cells[last].as_py()
    return word.lower() in _TOTALS and pc.index(cells, word).as_py() == last


class _Block(NamedTuple):
    """Some records' cells, trimmed and padded to one width."""

    cells: Kept  # column after column
    rows: int
    width: int


def _gather(
    name: str, records: Iterable[Record], spool: Spool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[_Block]]:
    """Each record's line and number of cells, which of those are filled, and the cells."""
    lines: list[int] = []
    sizes: list[int] = []
    filled, blocks, widest = [], [], 1
    for batch in _batches(records):  # Arrow holds text in a fraction of Python's memory
        numbers, rows = zip(*batch, strict=True)
        lines += numbers
        sizes += map(len, rows)
        width = max(1, *map(len, rows))
        widest = max(widest, width)
        limits.check_cells(name, len(lines) * widest)
        lists = pa.array(rows, pa.list_(pa.string()))
        padded = pc.list_slice(lists, 0, width, return_fixed_size_list=True).values.fill_null("")
        by_column = np.arange(len(padded)).reshape(-1, width).T.ravel()
        cells = pc.utf8_trim_whitespace(padded.take(by_column))
        filled.append(np.asarray(pc.not_equal(cells, "")).reshape(width, -1).T)
        blocks.append(_Block(spool.keep(cells), len(rows), width))
    used, start = np.zeros((len(lines), widest), bool), 0
    for own in filled:
        used[start : (start := start + len(own)), : own.shape[1]] = own
    return np.array(lines, int), np.array(sizes, int), used, blocks


def _batches(records: Iterable[Record]) -> Iterator[list[Record]]:
    batch, size = [], 0
    for record in records:
        batch.append(record)
        size += len(record[1]) + 1
        if size > BLOCK_CELLS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _column(blocks: list[_Block], place: int) -> pa.Array:
    return pa.concat_arrays([
        cells.slice(place * rows, rows) if place < width else pa.repeat("", rows)
        for cells, rows, width in blocks
    ])  # fmt: skip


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
