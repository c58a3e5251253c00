"""CSV and its kin: finding the delimiter, and changing cells while leaving every other byte."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from tst_jax.errors import InputError
from tst_jax.io.panel_syntax import WEIGHT, Header
from tst_jax.io.reading import Reading
from tst_jax.io.tables import grid
from tst_jax.io.tables.header import is_value
from tst_jax.io.tables.spool import Spool
from tst_jax.io.tables.table import Table
from tst_jax.io.text import Text, read_text, split_lines

NO_DELIMITER = "\x1f"  # for a single column
PIECE_CHARACTERS = 2**20
_LINE_END = re.compile(r"\r\n|\r|\n")


class DelimitedFile:
    delimiter = ","
    header: grid.Header | None = None
    header_line: int | None = None
    unnamed_columns = 0  # leading ones for which the header has no cell

    def __init__(self, text: Text, lines_before: int = 0) -> None:
        self._before = lines_before
        self.spool = Spool(len(text.content))
        self.text = replace(text, content="")  # for its encoding
        pieces = (pa.array(split_lines(own, keep_ends=True)) for own in _pieces(text.content))
        self._pieces = [(self.spool.keep(lines), len(lines)) for lines in pieces]

    def lines(self) -> Iterator[str]:
        for piece, count in self._pieces:
            yield from piece.slice(0, count).to_pylist()

    def quotes_first_cell(self, line: int) -> bool:
        return next(itertools.islice(self.lines(), line - 1, None), "").startswith('"')

    def records(self, name: str) -> Iterator[tuple[int, list[str], str]]:
        """Each record's first line, its cells, and its own text with the line end."""
        taken: list[str] = []
        start, total = 1, sum(count for _, count in self._pieces)

        def source() -> Iterator[str]:
            above = not self._before  # the data, where numpy.savetxt puts a header behind "# "
            for line in self.lines():
                taken.append(line)
                if self.delimiter != " ":
                    yield line
                    continue
                words = line.split()
                above &= not words or words[0].startswith("#")
                titles = above and 2 * sum(map(is_value, words)) < len(words) - 1
                yield line.strip().removeprefix("# " * titles)

        reader = csv.reader(source(), delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                own = "".join(taken)
                odd = reader.line_num == total and own.count('"') % 2
                if odd and (start < total or f'"{cells[-1]}' in own):
                    raise csv.Error("a quote is never closed")
                yield self._before + start, cells, own
                start = reader.line_num + 1
                taken.clear()
        except csv.Error as error:
            raise InputError(
                f"{name}, line {self._before + start}: {error}. The file may be cut off, or have "
                "a stray quote there."
            ) from None

    @property
    def line_end(self) -> str:
        first = next(self.lines())
        return first[len(first.rstrip("\r\n")) :] or "\n"

    def empty_record(self, width: int) -> str:
        return self.delimiter.join(['""' if self.delimiter == " " else ""] * width) + self.line_end

    def with_cells(self, record: str, cells: dict[int, str]) -> str:
        """The record with the cells at some places replaced or added."""
        if not cells:
            return record
        body = record.rstrip("\r\n")
        mark = re.escape(self.delimiter)
        if self.delimiter == " ":
            fields = re.findall(r'"(?:[^"]|"")*"|\S+', body)
        else:
            field = rf' *"(?:[^"]|"")*"[^{mark}]*|[^{mark}]*'
            fields = re.findall(f"{mark}({field})", self.delimiter + body)
        fields += [""] * (max(cells) + 1 - len(fields))
        for place, cell in cells.items():
            needs_quotes = any(sign in cell for sign in (self.delimiter, '"', "\n", "\r"))
            ending = ";" if fields[place].rstrip().endswith(";") else ""
            fields[place] = ('"' + cell.replace('"', '""') + '"' if needs_quotes else cell) + ending
        return self.delimiter.join(fields) + record[len(body) :]


def _pieces(content: str) -> Iterator[str]:
    """Each ends with a line."""
    start = 0
    while start < len(content):
        ending = _LINE_END.search(content, start + PIECE_CHARACTERS)
        yield content[start : (start := ending.end() if ending else len(content))]


def open_delimited(path: Path, reading: Reading, text: Text | None = None) -> Table:
    """All of the file, or only the `text` that it begins with."""
    home = DelimitedFile(text or read_text(path, reading.encoding))
    home.delimiter = _delimiter(home.lines(), reading)
    records = ((line, cells) for line, cells, _ in home.records(str(path)))
    return grid.to_table(str(path), records, reading, home)


def open_further(first: Table, text: Text, lines_before: int, reading: Reading) -> Table:
    """A later piece of the file that began with the `first`."""
    home = DelimitedFile(text, lines_before)
    home.delimiter = first.home.delimiter
    records = ((line, cells) for line, cells, _ in home.records(first.name))
    return grid.below(first.name, first.home.header, records, reading, home)


def open_arff(path: Path, text: Text, header: Header, reading: Reading) -> Table:
    """A flat ARFF, which is a table below the names of its columns."""
    lines = split_lines(text.content)
    records = (
        (number, next(csv.reader([WEIGHT.sub("", line)], quotechar="'" if "'" in line else '"')))
        for number, line in enumerate(lines[header.first_line :], header.first_line + 1)
        if line.strip()[:1] not in ("", "%")
    )
    return grid.from_records(str(path), list(header.names), records, reading, DelimitedFile(text))


def _delimiter(lines: Iterable[str], reading: Reading) -> str:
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

    def parts_all(delimiter: str) -> bool:
        counts = {line.rstrip("; \t").count(delimiter) for line in body}
        return len(counts) == 1 and counts != {0}

    # Among mostly text, cutting at decimal commas would seem to give more numbers.
    decimal = not re.search(r"(?<!\d),|,(?!\d)", "\n".join(body)) and any(map(parts_all, "\t;|"))
    best = max("\t;|" if decimal else "\t;|,", key=merit)
    numbers_alone = all(is_value(line.strip()) and line.count(",") <= 1 for line in sample[1:])
    one_title = "," not in sample[0] and not is_value(sample[0])
    if best == "," and numbers_alone and (one_title or reading.decimal == ","):
        return NO_DELIMITER  # one column, with decimal commas
    if merit(best) >= 0:
        return best
    return " " if merit(" ") > 0.5 else best if any(best in line for line in body) else ","
