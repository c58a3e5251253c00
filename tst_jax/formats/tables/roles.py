"""Deciding what each column is: time, id, target, measurement, or none of these."""

import logging
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tst_jax.errors import InputError
from tst_jax.formats.reading import Reading
from tst_jax.formats.tables.clocks import Clock, localised
from tst_jax.formats.tables.numbers import Numbers, matches
from tst_jax.formats.tables.table import Table
from tst_jax.formats.tables.times import counts_time, find_clock, part_name

log = logging.getLogger(__name__)

_LABEL_NAMES = ("label", "labels", "class", "target")
_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?id|station|subject|sample|series|instances?|case|patient|recording|trial)"
    r"|.*[a-z]I[dD]"
)
_TEXT_ID_NAME = re.compile(
    r"(?i)(sensor|device|site|unit|machine|meter|location|file|item|user|name)([ _]?name)?"
)
_COUNTER_NAME = re.compile(
    r"(?i)unnamed: \d+|index|idx|no\.?|nr\.?|n|#|row([ _]?(no|num|number))?|record|counter|level_0"
)
_WITH_UNIT = r"^[$€£<>]\s*-?\d|^-?\d[\d.,]*\s*[%°a-zA-Z€]{1,3}$"


@dataclass(frozen=True)
class Roles:
    clock: Clock | None
    id: str | None
    targets: tuple[str, ...]
    measurements: list[str]


def assign_roles(table: Table, numbers: Numbers, reading: Reading) -> Roles:
    targets = _targets(table, reading)
    chosen_id = None
    if reading.id_column:
        chosen_id = (
            table.find(reading.id_column)
            if reading.expected
            else table.require(reading.id_column, "data.id_column names")
        )
    channels = {
        found for name in reading.channels or () if table.named and (found := table.find(name))
    }
    taken = {*targets, *filter(None, [chosen_id])}
    clock = find_clock(table, numbers, reading, taken | channels)
    taken |= set(clock.columns if clock else ())
    if chosen_id is None and reading.id_column != "":
        chosen_id = _detect_id(
            table, numbers, reading, clock, [c for c in table.columns if c not in taken | channels]
        )
    if clock and reading.timezone:
        clock = localised(
            clock,
            table,
            reading.timezone,
            table.labels(chosen_id) if chosen_id else np.zeros(len(table)),
        )

    rest = [column for column in table.columns if column not in taken and column != chosen_id]
    numeric = [column for column in rest if column in channels or numbers.is_numeric(column)]
    measurements = [
        c for c in numeric if c in channels or not _is_bookkeeping(table, numbers, c, clock)
    ] or numeric
    if not reading.channels:
        _warn_of_units(table, [column for column in rest if column not in numeric])
    return Roles(clock, chosen_id, targets, measurements)


def _warn_of_units(table: Table, unused: list[str]) -> None:
    for column in filter(table.is_text, unused):
        if matches(table.columns[column], _WITH_UNIT).mean() > 0.5:
            log.warning(
                "%s: column %r has units or signs in its cells (%s), and is not used. "
                "Remove them to use it.",
                table.name, column, table.columns[column][0],
            )  # fmt: skip


def _targets(table: Table, reading: Reading) -> tuple[str, ...]:
    if reading.target_column and reading.needs.continuous and not reading.needs.fills:
        raise InputError(
            "Forecasting predicts every channel, and takes no data.target_column. "
            "Choose the channels with data.channels."
        )
    if reading.target_column and reading.expected:
        found = tuple(filter(None, map(table.find, reading.target_column)))
        return found if len(found) == len(reading.target_column) else ()
    if reading.target_column is not None:
        return tuple(
            table.require(name, "data.target_column names") for name in reading.target_column
        )
    lone_y = ("y",) if reading.supervised and not table.find("x") else ()
    names = ("label", "class") if reading.needs.continuous else (*_LABEL_NAMES, *lone_y)
    asked = {name.casefold() for name in reading.channels or ()}
    return tuple(filter(None, (table.find(name) for name in names if name not in asked)))[:1]


def _detect_id(
    table: Table, numbers: Numbers, reading: Reading, clock: Clock | None, pool: list[str]
) -> str | None:
    """A column named like an id, or any text column that tells rows with the same time apart."""
    repeated = clock is not None and pd.Series(clock.times).duplicated().any()
    named, unnamed = [], []
    for column in pool:
        text = table.is_text(column) and not numbers.is_numeric(column)
        if _is_id(numbers, column) or (text and _TEXT_ID_NAME.fullmatch(column)):
            named.append(column)
        elif text and repeated:
            unnamed.append(column)
    codes = {column: pd.factorize(table.labels(column))[0] for column in named + unnamed}
    counts = {column: len(set(code.tolist())) for column, code in codes.items()}
    if clock and repeated:
        # A few repeats are a change of clocks or a fault, and are explained later.
        clashes = {
            c: pd.DataFrame({"id": codes[c], "time": clock.times}).duplicated().mean()
            for c in codes
            if 2 * counts[c] <= len(table)
        }
        common = pd.Series(clock.times).duplicated().mean() > 0.2
        return next(
            (c for c, share in clashes.items() if share < 0.02 and (c in named or common)), None
        )
    for column in sorted(named, key=lambda column: -counts[column]):
        in_blocks = np.count_nonzero(np.diff(codes[column])) + 1 == counts[column]
        if counts[column] == len(table) > 1:
            if (
                clock is None
                and not reading.window
                and (not reading.needs.continuous or reading.layout == "rows")
            ):
                return column  # names the samples of a table with one per row
        elif in_blocks or clock is None or reading.supervised or column.lower() == "id":
            return column
    return None


def _is_id(numbers: Numbers, column: str) -> bool:
    """By its name, unless it has fractions: `sample` may name a measurement too."""
    return bool(_ID_NAME.fullmatch(column)) and not numbers.has_fractions(column)


def _is_bookkeeping(table: Table, numbers: Numbers, column: str, clock: Clock | None) -> bool:
    """Row counters, further ids, and further spellings of the time."""
    if _is_id(numbers, column) or (clock and (part_name(column) or counts_time(column, numbers))):
        return True
    by_name = bool(_COUNTER_NAME.fullmatch(column))
    if not by_name and (column != next(iter(table.columns)) or len(table) < 8 or not table.named):
        return False
    values = numbers.values(column)
    if (values % 1 != 0).any():
        return False
    rises = np.diff(values) == 1
    counts = (
        by_name and (len(np.unique(values)) == len(values) or rises.mean() > 0.5)
    ) or rises.all()
    return bool(counts or column.startswith("Unnamed"))
