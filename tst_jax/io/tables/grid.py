"""From rows of text cells to a `Table`."""

import logging
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from tst_jax.errors import InputError, listing
from tst_jax.io import limits
from tst_jax.io.schema import Schema
from tst_jax.io.tables.header import is_value
from tst_jax.io.tables.numbers import Flags, Integers
from tst_jax.io.tables.table import Table, column_names
from tst_jax.io.text import NoRows

log = logging.getLogger(__name__)

_COMMENT = re.compile(r"#($| |(group|datatype|default)$)")


def to_table(
    rows: pa.ListArray, lines: Integers, schema: Schema, home: Any, delimiter: str | None = None
) -> Table:
    """Returns the rows of data among these, which may be any piece of their file.

    Args:
        rows: Their cells, of which each has at least one.
        lines: Where each begins.
        schema: The user's settings.
        home: The file, with its `path` and `header`.
        delimiter: That of a file of text.
    """
    name = str(home.path)
    header = home.header
    above = lines.searchsorted(header.start)
    rows = rows[above:]
    lines = lines[above:]
    skipped = _comments(rows, header.titles)
    if skipped.any():
        where = listing(lines[skipped], 5)
        log.info("%s has a comment or the header again, on line %s.", name, where)
        rows = rows.filter(~skipped)
        lines = lines[~skipped]
    titles = [""] * header.row_names + header.titles
    sizes = np.diff(rows.offsets)
    width = sizes.max(initial=len(titles) or 1)
    limits.check_cells(name, len(lines) * width)

    # The index of each cell, with that of an empty one for what a short row lacks.
    cells = pa.concat_arrays([pa.array([""]), pc.utf8_trim_whitespace(rows.flatten())])
    column = np.arange(width)[:, None]
    index = np.where(column < sizes, 1 + sizes.cumsum() - sizes + column, 0)
    used = np.asarray(pc.not_equal(cells, ""))[index]
    real = used.any(axis=0)
    if not real.any():
        raise NoRows(f"{name} has no rows of data. Check that it was saved or copied completely.")
    # Samples may differ in length. If only the last one does, the file is cut off.
    ragged = not titles and schema.layout == "rows" and len(set(sizes[real][:-1])) > 1
    if delimiter and not ragged:
        _check_widths(name, lines[real], sizes[real], used[:, real], titles)

    found = {place: title for place, title in enumerate(titles) if title} or header.numbers
    last = max(found, default=-1)
    for place in np.flatnonzero(used.any(axis=1)).tolist():
        found.setdefault(place, "" if titles or place < last else str(len(found)))
    if found.get(0, "#") != "#":
        found[0] = found[0].removeprefix("#")
    places = column_names(name, dict(sorted(found.items())))
    # An empty row may be a step with nothing measured. It is dropped later where it cannot be.
    kept = (real | (sizes > 1) | (len(places) == 1)) & (lines <= lines[real][-1])
    columns = {c: cells.take(index[place, kept]) for c, place in places.items() if place < width}
    named = not all(title.isdecimal() for title in titles if title)
    return Table(name, columns, named, lines[kept], schema, home, places, delimiter)


def _comments(rows: pa.ListArray, titles: list[str]) -> Flags:
    """Flags the rows that are comments, or the header again, as in files that were joined."""
    firsts = pc.utf8_trim_whitespace(pc.list_element(rows, 0))
    hashed = np.asarray(pc.starts_with(firsts, "#"))
    again = np.diff(rows.offsets) > 1  # a lone title may well be one of its column's words
    again &= np.asarray(pc.is_in(firsts, pa.array(titles[:1], pa.string())))
    usual = firsts[hashed.argmin()].as_py() if hashed.any() else ""
    skipped = np.zeros_like(hashed)
    for row in np.flatnonzero(hashed | again):
        cells = [cell.strip() for cell in rows[row].as_py()]
        skipped[row] = cells == titles or (hashed[row] and _is_comment(cells, usual))
    return skipped


def _is_comment(cells: list[str], usual: str) -> bool:
    """Returns whether a row behind # is no data. Unless `usual` first cells are numbers, #12 is."""
    first = cells[0]
    rest = first.lstrip("#")
    commented_out = is_value(rest) and (is_value(usual) or not rest.isdecimal())
    remark = len(cells) == 1 and " " in rest
    return bool(_COMMENT.match(first)) or commented_out or remark


def _check_widths(
    name: str,
    lines: Integers,
    sizes: Integers,
    used: Bool[np.ndarray, "columns rows"],
    titles: list[str],
) -> None:
    """Refuses a row with too few cells, or with something in one too many."""
    ends = len(used) - used[::-1].argmax(axis=0)
    most = len(titles) or int(np.median(sizes))
    least = max((i + 1 for i, title in enumerate(titles) if title), default=min(most, ends.max()))
    for row in np.flatnonzero((sizes < least) | (ends > most)):
        remedy = "Correct that line; a cell that holds the delimiter needs quotes."
        if row == len(lines) - 1 and sizes[row] < least:
            remedy = "The file looks cut off: copy it again, or remove that line."
        raise InputError(
            f"{name}, line {lines[row]}: it has {sizes[row]} cells where {most} are expected. "
            f"{remedy}"
        )
