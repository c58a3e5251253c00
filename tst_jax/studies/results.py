"""A study's `results.csv`: a row of scores per run."""

import csv
import io
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

from tst_jax import files, jobs
from tst_jax.errors import InputError
from tst_jax.io.tables.output import as_text
from tst_jax.io.text import read_text


class Row(NamedTuple):
    """The scores of one run with one seed."""

    group: str
    variant: str
    seed: int
    metric: str
    validation: float | None
    test: float | None
    seconds: float
    devices: int | None  # None for a rival
    epochs: str  # of pre-training and of training, as `60+6`
    checksum: str  # of the settings and the data

    @property
    def place(self) -> tuple[str, str, int]:
        return self[:3]


COLUMNS = list(Row._fields)


def write(path: Path, rows: list[Row]) -> None:
    """Replaces the file with these rows. No cell can be taken for a spreadsheet's formula."""
    text = io.StringIO()
    cells = (map(as_text, row) for row in rows)
    csv.writer(text, lineterminator="\n").writerows([COLUMNS, *cells])
    files.write(path, text.getvalue())


def read(path: Path) -> list[Row]:
    """Returns the rows, also after a spreadsheet or an editor has saved the file.

    Users delete a row to have its run repeated. So the encoding, the delimiter, the decimal mark
    and the order of the columns are free, and anything else is refused with its line number.

    Args:
        path: The file. One that does not exist has no rows.

    Returns:
        The rows, in the order of the file.
    """
    if not path.exists():
        return []
    content = read_text(path).content.lstrip()
    delimiter = max(",;\t", key=content.partition("\n")[0].count)
    stream = io.StringIO(content, newline=None)
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        header = [name.strip().lower() for name in next(reader)]
        if sorted(filter(None, header)) != sorted(COLUMNS):
            raise ValueError(f"the columns should be {', '.join(COLUMNS)}")
        lines = ([cell.strip() for cell in line] for line in reader)
        return [_row(header, line) for line in lines if any(line)]
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"{path}, line {reader.line_num} is damaged: {error}. Correct it, or delete the file "
            "and repeat the command: what is still in runs/ is not trained again."
        ) from None


def _row(header: list[str], line: list[str]) -> Row:
    """Returns a line as a row. A column without a name must be empty."""
    cells: dict[str, Any] = {name: cell for name, cell in zip(header, line, strict=False) if name}
    stray = any(cell and not name for name, cell in itertools.zip_longest(header, line))
    if stray or set(COLUMNS) - set(cells) or not re.fullmatch("x[0-9a-f]+", cells["checksum"]):
        raise ValueError("its cells do not match the columns")
    for name in ("validation", "test", "seconds", "devices"):
        cells[name] = _number(cells[name])
    if cells["metric"] not in jobs.metrics() or cells["validation"] is cells["test"] is None:
        raise ValueError("it has no known metric, or no score")
    if cells["seconds"] is None:
        raise ValueError("it has no seconds")
    for name in ("group", "variant"):
        if cells[name] == as_text(cells[name][1:]):  # `write` put an apostrophe before a formula
            cells[name] = cells[name][1:]
    cells["seed"] = int(cells["seed"])
    cells["devices"] = cells["devices"] and int(cells["devices"])
    return Row(**cells)


def _number(cell: str) -> float | None:
    """Returns a cell's number. A comma is a decimal mark, since thousands are never grouped."""
    if cell and not re.fullmatch(r"\d+([.,]\d+)?([eE][-+]?\d+)?", cell):
        raise ValueError(f"{cell!r} is not a number")
    return float(cell.replace(",", ".")) if cell else None
