"""CSV and its kin: finding the delimiter, and changing cells while leaving every other byte."""

import csv
import functools
import itertools
import re
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.errors import InputError
from tst_jax.io import text
from tst_jax.io.schema import Schema
from tst_jax.io.tables import grid
from tst_jax.io.tables.header import Header, find_header, is_value
from tst_jax.io.tables.numbers import Integers
from tst_jax.io.tables.table import Table
from tst_jax.io.text import Text, split_lines

NO_DELIMITER = "\x1f"  # for a single column; and between cells, once their quotes are read
_reader = functools.partial(csv.reader, skipinitialspace=True)


@dataclass(frozen=True)
class DelimitedFile:
    """How a file of text is written."""

    path: Path
    text: Text  # with content only if that is not the file's own
    delimiter: str
    header: Header
    above: Sequence[str] = ()  # the lines above its data

    def records(self, content: str) -> list[str]:
        """Returns the file's lines with their ends. One that a record runs on into is empty."""
        lines = split_lines(content, keep_ends=True)
        for start, stop, _ in _quoted(self.path, lines, self.delimiter, 0):
            lines[start:stop] = ["".join(lines[start:stop])] + [""] * (stop - start - 1)
        return lines

    def with_cells(self, record: str, cells: dict[int, str]) -> str:
        """Returns the record with the cells at some places replaced or added."""
        body = record.rstrip("\r\n")
        mark = re.escape(self.delimiter)
        if self.delimiter == " ":
            fields = re.findall(r'"(?:[^"]|"")*"|\S+', body)
        else:
            field = rf' *"(?:[^"]|"")*"[^{mark}]*|[^{mark}]*'
            fields = re.findall(f"{mark}({field})", self.delimiter + body)
        fields += [""] * (max(cells) + 1 - len(fields))
        for place, cell in cells.items():
            needs_quotes = {self.delimiter, *'"\r\n'}.intersection(cell)
            fields[place] = '"' + cell.replace('"', '""') + '"' if needs_quotes else cell
        if self.delimiter == " ":
            fields = [field or '""' for field in fields]
        return self.delimiter.join(fields) + record[len(body) :]


def pieces(path: Path, schema: Schema, like: object = None) -> Iterator[Callable[[], Table]]:
    """Yields a function for each piece of a file, so that one that is passed over costs little.

    Args:
        path: The file, of any length.
        schema: The user's settings.
        like: The home of the file before. If this one begins alike, it is written alike.
    """

    def opened(before: int, data: bytes) -> Table:
        home: Any = first().home if before else like
        guessed = home.text.code_page if before else None  # and warned of, once
        own = text.decoded(path, data, schema.encoding or guessed)
        lines = split_lines(own.content)
        titled = isinstance(home, DelimitedFile) and home.header.titles
        alike = before or (titled and lines[: len(home.above)] == home.above)
        delimiter = home.delimiter if alike else _delimiter(lines, schema)
        rows, numbers = _cells(path, lines, delimiter, before)
        header = home.header if alike else find_header(path, rows, numbers, schema, lines)
        above = lines[: header.start - 1]
        home = DelimitedFile(path, replace(own, content=""), delimiter, header, above)
        return grid.to_table(rows, numbers, schema, home, delimiter)

    openers = (functools.partial(opened, *piece) for piece in text.in_pieces(path))
    first = functools.cache(next(openers))
    yield first
    yield from openers


def _cells(
    path: Path, lines: list[str], delimiter: str, before: int
) -> tuple[pa.ListArray, Integers]:
    """Returns each record's cells and line. Arrow splits those without quotes, which is quick."""
    records = pa.array(lines)
    if delimiter == " ":
        records = pc.replace_substring_regex(pc.utf8_trim_whitespace(records), r"\s+", " ")
    elif delimiter != ";":  # some programs end each line with a semicolon
        records = pc.ascii_rtrim(records, ";")
    records = pc.replace_substring(records, delimiter, NO_DELIMITER)
    is_quoted = np.zeros(len(lines), bool)
    begins = np.ones(len(lines), bool)
    unquoted = []
    for start, stop, cells in _quoted(path, lines, delimiter, before):
        is_quoted[start] = True
        begins[start + 1 : stop] = False
        unquoted.append(NO_DELIMITER.join(cells))
    if unquoted:
        records = pc.replace_with_mask(records, is_quoted, pa.array(unquoted)).filter(begins)
    return pc.split_pattern(records, NO_DELIMITER), before + 1 + np.flatnonzero(begins)


def _quoted(
    path: Path, lines: list[str], delimiter: str, before: int
) -> Iterator[tuple[int, int, list[str]]]:
    """Yields the lines at which each record with quotes starts and stops, and its cells."""
    stop = 0

    def remaining() -> Iterator[str]:
        nonlocal stop
        while stop < len(lines):
            stop += 1
            yield lines[stop - 1].rstrip("\r\n").rstrip(" " if delimiter == " " else "") + "\n"
        raise csv.Error("a quote is never closed")

    reader = _reader(remaining(), delimiter=delimiter)
    for start, line in enumerate(lines):
        if '"' not in line or start < stop:
            continue
        stop = start
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InputError(
                f"{path}, line {before + start + 1}: {error}. The file may be cut off, or have a "
                "stray quote there."
            ) from None
        yield start, stop, cells


def _delimiter(lines: list[str], schema: Schema) -> str:
    """Returns the delimiter under which most cells come out as numbers or dates."""
    filled = itertools.islice(filter(str.strip, lines), 100)
    sample = [line[:4000] for line in filled]
    body = sample[len(sample) // 2 :]

    def merit(delimiter: str) -> float:
        # A line at a time, so that a quote that is left open takes in no others.
        rows = [next(_reader([line.strip(" ")], delimiter=delimiter)) for line in body]
        if statistics.median(map(len, rows)) < 2:
            return -1
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        return sum(map(is_value, cells)) / max(len(cells), 1)

    def parts_all(delimiter: str) -> bool:
        counts = {line.rstrip("; \t").count(delimiter) for line in body}
        return len(counts) == 1 and counts != {0}

    # Among mostly text, cutting at decimal commas would seem to give more numbers.
    decimal = not re.search(r"(?<!\d),|,(?!\d)", "\n".join(body)) and any(map(parts_all, "\t;|"))
    best = max("\t;|" if decimal else "\t;|,", key=merit)
    numbers_alone = all(is_value(line.strip()) and line.count(",") <= 1 for line in sample[1:])
    one_title = "," not in sample[0] and not is_value(sample[0])
    if best == "," and numbers_alone and (one_title or schema.decimal == ","):
        return NO_DELIMITER  # one column, with decimal commas
    if merit(best) >= 0:
        return best
    if merit(" ") > 0.5:
        return " "
    return best if best in "".join(body) else ","
