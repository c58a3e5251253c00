"""Spelling new times as a table does, by putting their fields into one of its own cells."""

import calendar
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.io.tables import clocks
from tst_jax.io.tables.clocks import COUNTS, DURATION, FORMS, NUMBER, Clock, Stamps
from tst_jax.io.tables.numbers import matches
from tst_jax.io.tables.table import Table
from tst_jax.series.time import DAY, SECOND, Times, ticks

EXAMPLES = 400  # cells, which show how wide each field is written and what each zone is called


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
        rows = np.append(order[:8], order[:: 1 + len(order) // EXAMPLES])
        texts = [column for column, kind in clock.items() if kind in FORMS]
        examples = {c: clocks.as_text(table, c, clock[c]).take(rows).to_pylist() for c in texts}
        padded = [c for c in filter(table.is_text, texts) if matches(table.cells(c), r"^0\d").any()]
        numeric = [c for c in texts if c not in padded and table.is_numeric(c)]
        offset = None
        if written.offsets is not None and np.any(written.offsets != local.offsets):
            offset = None if written.zone else written.offsets[order[0]]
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
        fields = _fields(times, used, self.late, "elapsed time" in self.clock.values())
        fields["z"] = 0 * fields["f"] if offsets is None else offsets.astype("m8[s]").astype(int)
        base = fields["day"] if "H" in used else times  # of a column that is no text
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
                columns[column] = pd.array(base - np.datetime64(0, "us"))
            else:
                columns[column] = base
        return columns

    def _matches(self, column: str) -> list[re.Match]:
        """Returns the matches of a column's examples: first the fullest of the latest cells."""
        patterns = list(map(re.compile, clocks.patterns(self.clock[column])))
        cells = self.examples[column]
        found = [next(filter(None, (x.match(cell) for x in patterns))) for cell in cells]
        return [max(found[:8], key=lambda match: len(_groups(match))), *found]


def _groups(match: re.Match) -> list[str]:
    """Returns the fields of a cell, from left to right."""
    names = (name for name, word in match.groupdict().items() if word is not None)
    return sorted(names, key=match.span)


def _plain(numbers: np.ndarray) -> np.ndarray:
    numbers = np.round(numbers, 9)
    return numbers if (numbers % 1).any() else numbers.astype(np.int64)


def _fields(times: Times, used: set[str], late: bool, elapsed: bool) -> dict[str, Any]:
    """Returns each directive's number for these times, and their "day"."""
    days = (ticks(times).astype(int) - late) // DAY  # a midnight may be the end of the day before
    if elapsed and "D" not in used:
        days *= 0
    seconds, fraction = np.divmod(ticks(times).astype(int) - days * DAY, SECOND)
    hour = seconds // 3600
    index = pd.DatetimeIndex(days.astype("M8[D]"))
    weeks = index.isocalendar() if "V" in used else index
    return {
        "day": days.astype("M8[D]").astype("M8[us]"), "D": days, "Y": weeks.year,
        "y": weeks.year % 100, "n": index.year + 1, "q": index.quarter, "m": index.month,
        "b": index.month, "V": getattr(weeks, "week", 0), "j": index.day_of_year, "d": index.day,
        "a": index.day_of_week, "p": hour // 12,
        "H": (hour + 11) % 12 + 1 if "p" in used else hour if "M" in used else seconds / 3600,
        "M": seconds // 60 % 60, "S": seconds % 60 + ("f" not in used) * fraction / SECOND,
        "f": fraction,
    }  # fmt: skip


def _filled_in(found: list[re.Match], fields: dict[str, Any]) -> np.ndarray:
    """Returns the first match's cell, with each of its fields replaced."""
    match = found[0]
    cells = np.full(len(fields["f"]), "", object)
    end = 0
    for name in _groups(match):
        seen = [word for other in found if (word := other.groupdict().get(name))] or [""]
        values, which = np.unique(np.asarray(fields[name], float), return_inverse=True)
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
        minutes = f"{abs(number) // 3600:02}{':' * (len(like) != 5)}{abs(number) // 60 % 60:02}"
        return next(known, "-+"[number >= 0] + minutes)
    if name in "abp":
        names: Any = {"a": calendar.day_name, "b": calendar.month_name, "p": ["Am", "Pm"]}
        word = names[name][number][: 3 if max(map(len, seen)) <= 4 else None]
        return word.upper() if like.isupper() else word.lower() if like.islower() else word
    if name == "f":
        return f"{number:06}".rstrip("0").ljust(len(like), "0")
    if name == "n":
        return str(number)[-len(like) :]
    return f"{value:0{min(map(len, seen))}.12g}"
