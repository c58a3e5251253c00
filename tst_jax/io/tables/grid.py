"""From rows of text cells to a `Table`."""

import logging
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.errors import InputError, listing
from tst_jax.io import limits
from tst_jax.io.schema import Schema
from tst_jax.io.tables.header import find_header, is_value
from tst_jax.io.tables.numbers import MISSING
from tst_jax.io.tables.table import Table, column_names
from tst_jax.io.text import NoRows

log = logging.getLogger(__name__)

SAMPLED_ROWS = 200
SAMPLED_CELLS = 2**20
_COMMENT = re.compile(r"#($| |(group|datatype|default)$)")


@dataclass(frozen=True)
class Header:
    """What stands above a file's data."""

    titles: list[str] | None = None
    line: int | None = None
    start: int = 1  # the first line of data
    row_names: bool = False  # whether rows begin with a cell that the header lacks
    # Without titles: the columns of the file's first piece, which the others keep to.
    numbers: dict[int, str] = field(default_factory=dict)


def header_of(
    name: str, rows: pa.ListArray, lines: np.ndarray, schema: Schema, quoted: Any = None
) -> Header:
    """Finds the header among a file's first rows.

    Args:
        name: What messages call the file.
        rows: Their cells.
        lines: Where each begins.
        schema: The user's settings.
        quoted: For a file of text, says whether a line begins with a quote.
    """
    sizes = np.diff(rows.offsets)
    enough = (np.cumsum(sizes > 1) < SAMPLED_ROWS) & (np.cumsum(sizes) < SAMPLED_CELLS)
    head = rows[: np.clip(enough.sum(), 5, 10 * SAMPLED_ROWS)].to_pylist()
    grid = [[cell.strip() for cell in row] for row in head]
    at, first = find_header(grid, schema)
    start = int(np.append(lines, lines[-1] + 1)[first])
    if at is None:
        return Header(start=start)
    if first > at + 1:
        log.info("%s, line %d is taken for a row of units, and skipped.", name, lines[first - 1])
    titles = grid[at]
    body = [row for row in grid[first:] if any(row)]
    if titles[0] == "#" and body and len(body[0]) < len(titles):  # as numpy.savetxt writes one
        titles = titles[1:]
    # As R writes a table. Unquoted, the extra cell could also come of a decimal comma.
    longer = all(len(row) == len(titles) + 1 for row in body) and any(row[-1] for row in body)
    distinct = quoted and longer and len({row[0] for row in body}) == len(body)
    row_names = bool(distinct and (quoted(start) or "." in "".join(map("".join, body))))
    if row_names:
        log.info("%s has a cell more than its header in each row: the first is its name.", name)
    return Header(titles, int(lines[at]), start, row_names)


def to_table(
    name: str, rows: pa.ListArray, lines: np.ndarray, header: Header, schema: Schema, home: Any
) -> Table:
    """Returns the rows of data among these, which may be any piece of their file."""
    cells = pc.utf8_trim_whitespace(rows.flatten())
    sizes = np.diff(rows.offsets)
    starts = np.cumsum(sizes) - sizes
    titles = [""] * header.row_names + (header.titles or [])
    below = np.flatnonzero(lines >= header.start)
    below = below[~_comments(name, cells, starts[below], sizes[below], lines[below], header)]
    starts, sizes, lines = starts[below], sizes[below], lines[below]
    width = max(sizes.max(initial=1), len(titles))
    limits.check_cells(name, len(lines) * width)

    # The place of each cell, with that of an empty one for what a short row lacks.
    cells = pa.concat_arrays([cells, pa.array([""])])
    column = np.arange(width)[:, None]
    index = np.where(column < sizes, starts + column, len(cells) - 1)
    used = (np.asarray(pc.binary_length(cells)) > 0)[index]
    real = used.any(axis=0)
    if not real.any():
        raise NoRows(f"{name} has no rows of data. Check that it was saved or copied completely.")
    # Samples may differ in length. If only the last one does, the file is cut off.
    ragged = not titles and schema.layout == "rows" and len(set(sizes[real][:-1])) > 1
    if home.delimiter and not ragged:
        _check_widths(name, lines[real], sizes[real], used[:, real], titles)

    filled = np.flatnonzero(used.any(axis=1)).tolist()
    if titles:
        found = dict.fromkeys(filled, "") | {i: title for i, title in enumerate(titles) if title}
        found |= {0: titles[0].removeprefix("#")} if titles[0][1:] else {}
    else:
        found = header.numbers
        first = not found
        for place in filled:
            found.setdefault(place, str(len(found)) if first or place > max(found) else "")
    places = column_names(name, dict(sorted(found.items())))
    # An empty row may be a step with nothing measured. It is dropped later where it cannot be.
    kept = real | (sizes > 1) | (len(places) == 1)
    kept[len(kept) - real[::-1].argmax() :] = False
    index = index[:, kept]
    columns = {c: cells.take(index[place]) for c, place in places.items() if place < width}
    named = not all(title.isdecimal() for title in titles if title)
    return Table(name, columns, named, lines[kept], schema, home, places, home.delimiter)


def _comments(
    name: str, cells: pa.Array, starts: Any, sizes: Any, lines: np.ndarray, header: Header
) -> np.ndarray:
    """Flags the rows that are comments, or the header again, as in files that were joined."""
    firsts = cells.take(starts)
    titles = header.titles if header.titles and header.titles[1:] else [None]
    hashed = np.asarray(pc.starts_with(firsts, "#"))
    again = np.asarray(pc.equal(firsts, titles[0] or "")) & (sizes == len(titles))
    usual = firsts[int(hashed.argmin())].as_py() if len(lines) else ""
    skipped = np.zeros(len(lines), bool)
    for row in np.flatnonzero(hashed | again).tolist():
        own = cells[starts[row] : starts[row] + sizes[row]].to_pylist()
        # If rows begin with no number, #12 is an id.
        rest = own[0].lstrip("#")
        commented_out = is_value(rest) and (is_value(usual) or not rest.isdecimal())
        remark = len(own) == 1 and own[0].lower() not in MISSING and " " in rest
        comment = hashed[row] and (_COMMENT.match(own[0]) or commented_out or remark)
        skipped[row] = comment or own == titles
    if skipped.any():
        where = listing(lines[skipped], 5)
        log.info("%s has a comment or the header again, on line %s.", name, where)
    return skipped


def _check_widths(
    name: str, lines: np.ndarray, sizes: np.ndarray, used: np.ndarray, titles: list[str]
) -> None:
    ends = len(used) - used[::-1].argmax(axis=0)
    most = len(titles) or int(np.median(sizes))
    least = max((i + 1 for i, title in enumerate(titles) if title), default=min(most, ends.max()))
    for row in np.flatnonzero((sizes < least) | (ends > most))[:1]:
        remedy = "Correct that line; a cell that holds the delimiter needs quotes."
        if row == len(lines) - 1 and sizes[row] < least:
            remedy = "The file looks cut off: copy it again, or remove that line."
        raise InputError(
            f"{name}, line {lines[row]}: it has {sizes[row]} cells where {most} are expected. "
            f"{remedy}"
        )
