"""Spelling new times as a table does, by putting their fields into one of its own cells."""

import calendar
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from tst_jax.io.tables import clocks
from tst_jax.io.tables.clocks import COUNTS, DURATION, FORMS, NUMBER, Clock, Stamps
from tst_jax.io.tables.numbers import Numbers, matches
from tst_jax.io.tables.table import Table
from tst_jax.series.time import DAY, SECOND, Times, ticks

EXAMPLES = 400  # cells, which show how wide each field is written and what each zone is called
LATEST = 8  # cells, of which the fullest is the pattern for new ones
_NAMES: dict[str, Any] = {"a": calendar.day_name, "m": calendar.month_name, "p": ["Am", "Pm"]}


@dataclass(frozen=True)
class Speller:
    """A `series.Spelling`. It keeps a few cells, and not the table."""

    clock: Clock
    examples: dict[str, list[str]]  # of each column of text, the latest first
    numeric: list[str]  # the columns whose cells are plain numbers
    zone: Any  # of a column of timestamps
    offset: Any  # the only one that is written, as it is for times in UTC
    late: bool

    @classmethod
    def of(cls, table: Table, clock: Clock, written: Stamps, local: Stamps) -> "Speller":
        """Returns that of a table, from its times as written and on the local clock."""
        order = np.argsort(ticks(written.times), kind="stable")[::-1]
        rows = np.append(order[:LATEST], order[:: 1 + len(order) // EXAMPLES])
        examples = {}
        numeric = []
        for column, kind in clock.items():
            if kind in FORMS:
                examples[column] = clocks.as_text(table, column, kind).take(rows).to_pylist()
                padded = table.is_text(column) and matches(table.cells(column), r"^0\d").any()
                if table.is_numeric(column) and not padded:
                    numeric.append(column)
        offset = None
        if written.offsets is not None and not written.zone:
            offset = written.offsets[order[0]] if np.any(written.offsets != local.offsets) else None
        return cls(clock, examples, numeric, written.zone, offset, written.late)

    def __call__(self, times: Times, offsets: Any) -> dict[str, Any]:
        """Returns the columns for times on the local clock, which is so far ahead of UTC."""
        if NUMBER in self.clock.values():
            return dict.fromkeys(self.clock, _plain(times))
        instants = times if offsets is None else times - offsets
        if self.offset is not None:
            offsets = np.full(len(times), self.offset)
            times = instants + offsets
        found = {column: self._matches(column) for column in self.examples}
        used = {name for match, *_ in found.values() for name in _groups(match)}
        # In a table that ends its days at hour 24, a midnight belongs to the day before.
        days = (times - np.timedelta64(self.late, "us")).astype("M8[D]").astype("M8[us]")
        if "elapsed time" in self.clock.values() and "D" not in used:
            days[:] = 0
        fields = _fields(days, ticks(times) - ticks(days), used)
        if offsets is not None:
            fields["z"] = offsets / np.timedelta64(1, "s")
        base = days if "H" in used else times  # of a column that is no text
        columns = {}
        for column, kind in self.clock.items():
            if kind in FORMS:
                cells = _filled_in(found[column], fields)
                columns[column] = pd.to_numeric(cells) if column in self.numeric else cells
            elif kind in COUNTS:
                unit, start = COUNTS[kind]
                columns[column] = _plain((ticks(base) - start) / unit)
            elif self.zone:
                columns[column] = clocks.in_zone(instants, self.zone).array
            elif kind == DURATION:
                columns[column] = pd.array(base.astype("m8[us]"))
            else:
                columns[column] = base
        return columns

    def _matches(self, column: str) -> list[re.Match]:
        """Returns the matches of a column's examples: first the fullest of the latest cells."""
        patterns = clocks.patterns(self.clock[column])
        cells = self.examples[column]
        found = [next(filter(None, (re.match(x, cell) for x in patterns))) for cell in cells]
        return [max(found[:LATEST], key=lambda match: len(_groups(match))), *found]


def _groups(match: re.Match) -> list[str]:
    """Returns the fields of a cell, from left to right."""
    return [name for name, word in match.groupdict().items() if word]


def _plain(numbers: Numbers) -> Numbers:
    numbers = np.round(numbers, 9)
    return numbers if (numbers % 1).any() else numbers.astype(np.int64)


def _fields(days: Times, since: Numbers, used: set[str]) -> dict[str, Any]:
    """Returns each directive's number, for the times that are so many ticks `since` these days."""
    seconds, fraction = np.divmod(since, SECOND)
    hour = seconds // 3600
    index = pd.DatetimeIndex(days)
    fields = {
        "Y": index.year,
        "n": index.year + 1,
        "q": index.quarter,
        "m": index.month,
        "j": index.day_of_year,
        "d": index.day,
        "a": index.day_of_week,
        "D": ticks(days) / DAY,
        "p": hour // 12,
        # The finest field that is written takes what is left over.
        "H": (hour + 11) % 12 + 1 if "p" in used else hour if "M" in used else seconds / 3600,
        "M": seconds // 60 % 60,
        "S": seconds % 60 if "f" in used else since % (60 * SECOND) / SECOND,
        "f": fraction,
        "z": 0 * hour,
    }
    if "V" in used:  # a week may belong to another year than its days
        fields["Y"], fields["V"], _ = index.isocalendar().to_numpy(int).T
    return fields


def _filled_in(found: list[re.Match], fields: dict[str, Any]) -> Shaped[np.ndarray, " rows"]:
    """Returns the first match's cell, with each of its fields replaced."""
    match = found[0]
    cells: Any = ""
    end = 0
    for name in _groups(match):
        seen = [word for other in found if (word := other.groupdict().get(name))]
        values, which = np.unique(fields[name], return_inverse=True)
        words = np.array([_word(name, value, seen) for value in values.tolist()], object)
        cells += match.string[end : match.start(name)] + words[which]
        end = match.end(name)
    return cells + match.string[end:]


def _word(name: str, value: float, seen: list[str]) -> str:
    """Returns a field's value as those that were `seen` are written."""
    like = seen[0]
    number = int(value)
    if name == "z":
        known = (word for word in seen if clocks.field_value(name, word) == value)
        hours, minutes = divmod(abs(number) // 60, 60)
        sign = "-" if number < 0 else "+"
        colon = "" if len(like) == len("+0100") else ":"
        return next(known, f"{sign}{hours:02}{colon}{minutes:02}")
    if like.isalpha():
        word = _NAMES[name][number][: 3 if max(map(len, seen)) <= 4 else None]
        return word.upper() if like.isupper() else word.lower() if like.islower() else word
    if name == "f":
        return f"{number:06}".rstrip("0").ljust(len(like), "0")
    if name in ("Y", "n") and len(like) <= 2:
        value %= 100
    return f"{value:0{min(map(len, seen))}.12g}"
