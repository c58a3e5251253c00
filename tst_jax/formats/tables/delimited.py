"""CSV and its kin: finding the delimiter, and changing cells while leaving every other byte."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tst_jax.errors import InputError
from tst_jax.formats.panel_syntax import Header
from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.grid import Record, from_records, to_table
from tst_jax.formats.tables.header import is_value
from tst_jax.formats.tables.table import Table
from tst_jax.formats.text import Text, read_text, split_lines

NO_DELIMITER = "\x1f"  # for a single column


@dataclass
class DelimitedFile:
    text: Text
    delimiter: str
    header_line: int | None = None
    unnamed_columns: int = 0  # leading ones for which the header has no cell

    def quotes_first_cell(self, line: int) -> bool:
        start = re.match(rf"(?:[^\r\n]*(?:\r\n|\r|\n)){{{line - 1}}}(.?)", self.text.content)
        return bool(start and start[1] == '"')

    def raw_records(self) -> dict[int, str]:
        """Each record's own text, line end included, by the line it starts on."""
        lines = split_lines(self.text.content, keep_ends=True)
        starts = [line for line, _ in _records("", lines, self.delimiter)]
        bounds = itertools.pairwise([*starts, len(lines) + 1])
        return {start: "".join(lines[start - 1 : stop - 1]) for start, stop in bounds}

    def empty_record(self, width: int) -> str:
        ending = re.search(r"\r\n|\r|\n", self.text.content)
        cell = '""' if self.delimiter == " " else ""
        return self.delimiter.join([cell] * width) + (ending[0] if ending else "\n")

    def with_cells(self, record: str, cells: dict[int, str]) -> str:
        """The record with the cells at some places replaced or added."""
        body = record.rstrip("\r\n")
        mark = re.escape(self.delimiter)
        if self.delimiter == " ":
            fields = re.findall(r'"(?:[^"]|"")*"|\S+', body)
        else:
            field = rf' *"(?:[^"]|"")*"[^{mark}]*|[^{mark}]*'
            fields = re.findall(f"{mark}({field})", self.delimiter + body)
        fields += [""] * (max(cells, default=0) + 1 - len(fields))
        for place, cell in cells.items():
            needs_quotes = any(sign in cell for sign in (self.delimiter, '"', "\n", "\r"))
            ending = ";" if fields[place].rstrip().endswith(";") else ""
            fields[place] = ('"' + cell.replace('"', '""') + '"' if needs_quotes else cell) + ending
        return self.delimiter.join(fields) + record[len(body) :]


def open_delimited(path: Path, reading: Reading) -> Table:
    text = read_text(path, reading.encoding)
    lines = split_lines(text.content, keep_ends=True)
    home = DelimitedFile(text, _delimiter(lines, reading))
    return to_table(str(path), _records(str(path), lines, home.delimiter), reading, home)


def open_arff(path: Path, text: Text, header: Header, reading: Reading) -> Table:
    """A flat ARFF, which is a table below the names of its columns."""
    lines = split_lines(text.content)
    records = (
        (number, next(csv.reader([line], quotechar="'" if "'" in line else '"')))
        for number, line in enumerate(lines[header.first_line :], header.first_line + 1)
        if line.strip()[:1] not in ("", "%")
    )
    return from_records(str(path), list(header.names), records, reading, DelimitedFile(text, ","))


def _records(name: str, lines: list[str], delimiter: str) -> Iterator[Record]:
    source = (line.strip().removeprefix("# ") for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if (
                reader.line_num == len(lines)
                and "".join(lines[start - 1 :]).count('"') % 2
                and (start < len(lines) or f'"{cells[-1]}' in lines[-1])
            ):
                raise csv.Error("a quote is never closed")
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{name}, line {start}: {error}. The file may be cut off, or have a stray quote there."
        ) from None


def _delimiter(lines: list[str], reading: Reading) -> str:
    """The delimiter under which most cells come out as numbers or dates."""
    filled = itertools.islice(filter(str.strip, lines), 100)
    sample = [line.strip("\r\n")[:4000] for line in filled]
    body = sample[len(sample) // 2 :]

    def merit(delimiter: str) -> float:
        rows = [
            next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
            for line in body
        ]
        if statistics.median(map(len, rows)) < 2:
            return -1
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        return sum(map(is_value, cells)) / max(len(cells), 1)

    best = max("\t;|,", key=merit)
    numbers_alone = all(is_value(line.strip()) and line.count(",") <= 1 for line in sample[1:])
    one_title = "," not in sample[0] and not is_value(sample[0])
    if best == "," and numbers_alone and (one_title or reading.decimal == ","):
        return NO_DELIMITER  # one column, with decimal commas
    if merit(best) >= 0:
        return best
    return " " if merit(" ") > 0.5 else best if any(best in line for line in body) else ","
