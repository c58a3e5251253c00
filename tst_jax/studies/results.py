"""A study's `results.csv`: a row of scores per run."""

import csv
import dataclasses
import io
from dataclasses import dataclass
from pathlib import Path

from tst_jax import files
from tst_jax.data.tables.output import as_text
from tst_jax.errors import InputError
from tst_jax.report.summary import METRIC_NAMES


@dataclass(frozen=True)
class Row:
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
        return self.group, self.variant, self.seed


COLUMNS = [field.name for field in dataclasses.fields(Row)]


def write(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    cells = (map(as_text, dataclasses.astuple(row)) for row in rows)
    csv.writer(text, lineterminator="\n").writerows([COLUMNS, *cells])
    files.write(path, text.getvalue())


def read(path: Path) -> list[Row]:
    """Also after a spreadsheet or an editor has saved it, since users may delete rows."""
    if not path.exists():
        return []
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *lines = (line for line in csv.reader(file) if any(line))
        if header != COLUMNS:
            raise ValueError(f"its first line is not {','.join(COLUMNS)}")
        return [_row(*line) for line in lines]
    except (ValueError, TypeError, csv.Error) as error:
        raise InputError(
            f"{path} is damaged: {error}. Delete it and repeat the command: "
            "finished runs are not trained again."
        ) from None


def _row(group: str, variant: str, seed: str, metric: str, *rest: str) -> Row:
    validation, test, seconds, devices, epochs, checksum = rest
    if metric not in METRIC_NAMES or not (validation or test):
        raise ValueError(f"the row of {group}, {variant} has no score")
    return Row(
        _unescaped(group),
        _unescaped(variant),
        int(seed),
        metric,
        float(validation) if validation else None,
        float(test) if test else None,
        float(seconds),
        int(devices) if devices else None,
        epochs,
        checksum,
    )


def _unescaped(cell: str) -> str:
    return cell[1:] if cell == as_text(cell[1:]) else cell
