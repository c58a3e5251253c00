"""Headers that name time steps, as in a table with a sample, or a day, per row."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from tst_jax.io.tables.clocks import MONTHS
from tst_jax.io.tables.header import is_value

_STEP_FIRST = re.compile(r"(?i)(?:t|time|step|frame)[ _]?(\d+)[ _.-]+(.+)")
_STEP_LAST = re.compile(r"(.*?)(?:[ _.-]|[(\[])?(\d+)[)\]]?")
_NUMBER_FIRST = re.compile(r"[a-zA-Z]?(\d+)[ _.-]+(.*\D)")
_STEP_WORD = re.compile(r"(?i)(.*[ _.-])?(t|time|step|frame|att|lag)")
_MEASURED = re.compile(r"(\D*?)-?\d+([.,]\d+)?(e-?\d+)?\s*(\D{0,4})")
_NO_STEP_NUMBER = re.compile(r"\d[.,]\d|\d\s*[a-z]+$")
_PERIOD = re.compile(r"(?i)\d{4}[ _-]?[qmw]\d\d?|q[1-4][ _-]?\d{4}")
_HOUR = re.compile(r"(?i)(\d\d?):(\d\d)(?::00)?|(?:h|hr|he|hour)[ _]?(\d\d?)")


@dataclass(frozen=True)
class Steps:
    grid: dict[str, list[Any]]  # for each channel, the column of each step
    certain: bool  # x_1, x_2, … could be channels too; t1, t2, … or dates could not
    in_order: bool = False  # the names are not step numbers, and may differ between files

    @property
    def columns(self) -> list[str]:
        return [column for run in self.grid.values() for column in run if column]


def find_steps(columns: list[str], named: bool) -> Steps | None:
    """The steps that most of these headers name, if they do."""
    valued = [c for c in columns if is_value(c) or _PERIOD.fullmatch(c)]
    if named and 2 * len(valued) > len(columns) and not all(map(str.isdecimal, valued)):
        return Steps({"": list(valued)}, certain=True, in_order=True)  # dates or seconds
    forms = {c: match.group(1, 4) for c in columns if (match := _MEASURED.fullmatch(c))}
    measured = [c for c in forms if forms[c] == forms.get(columns[len(columns) // 2])]
    if 2 * len(measured) > len(columns) > 2 and any(map(_NO_STEP_NUMBER.search, measured)):
        return Steps({"": list(measured)}, certain=True, in_order=True)  # t=0.1, or 400nm
    if dated := _by_channel_and_value(columns):
        return dated

    runs: dict[str, dict[int, str]] = {}
    certain = any(map(_STEP_FIRST.fullmatch, columns))
    for column in columns:
        if match := _STEP_FIRST.fullmatch(column) or _NUMBER_FIRST.fullmatch(column):
            runs.setdefault(match[2], {})[int(match[1])] = column
        elif match := _STEP_LAST.fullmatch(column):
            runs.setdefault(match[1], {})[int(match[2])] = column
    longest = max(runs.values(), key=len, default={})
    runs = {
        name: run
        for name, run in runs.items()
        if len(run) == len(longest) or (2 * len(run) > len(longest) and set(run) < set(longest))
    }
    count = sum(map(len, runs.values()))
    if len(longest) < 2 or 2 * count <= len(columns) or not (named or count == len(columns)):
        return None
    grid = {
        name: [run.get(step) for step in sorted(run if len(run) == len(longest) else longest)]
        for name, run in runs.items()
    }
    return Steps(grid, certain or all(map(_STEP_WORD.fullmatch, runs)))


def _by_channel_and_value(columns: list[str]) -> Steps | None:
    """As in `ndvi_2024-01-31` or `x_0.5`."""
    grid: dict[str, list[str | None]] = {}
    fractional = False
    for column in columns:
        name, _, value = column.rpartition("_" if "_" in column else " ")
        if name and is_value(value):
            grid.setdefault(name, []).append(column)
            fractional |= not value.isdecimal()
    sizes = set(map(len, grid.values()))
    even = len(sizes) == 1 and min(sizes) > 1 and 2 * len(grid) * min(sizes) > len(columns)
    return Steps(grid, certain=False) if fractional and even else None


def times_of_day(columns: list[str]) -> np.ndarray | None:
    """Each header's minutes since midnight, if they are all such, and evenly divide a day."""
    found = [match for match in map(_HOUR.fullmatch, columns) if match]
    if len(found) < len(columns) or len(columns) < 4:
        return None
    minutes = np.array([60 * int(match[1] or match[3]) + int(match[2] or 0) for match in found])
    minutes[-1] = minutes[-1] or 1440
    return minutes if (np.diff(minutes) * len(columns) == 1440).all() else None


def divide_a_period(columns: list[str]) -> bool:
    """Whether the headers could be a year's months, or the numbers of a day's intervals."""
    months = [column for column in columns if re.match(f"(?i)({MONTHS})", column)]
    numbers = [column for column in columns if column.isdecimal()]
    return len(months) == 12 or (len(numbers) in (24, 31, 48, 96) and numbers[0] == "1")


def runs_along_rows(values: np.ndarray) -> bool:
    """Whether cells of a (rows, columns) matrix are more like their neighbours across than down."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    standard = centred / np.maximum(centred.std(axis=0), 1e-12)
    return bool(np.mean(np.diff(standard, axis=1) ** 2) < np.mean(np.diff(standard, axis=0) ** 2))
