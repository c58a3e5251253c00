"""Headers that name time steps, as in a table with a sample, or a day, per row."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tst_jax.io.tables.clocks import MONTHS
from tst_jax.io.tables.header import is_value

_STEP_FIRST = re.compile(r"(?i)(?:t|time|step|frame)[ _]?(?P<step>\d+)[ _.-]+(?P<name>.+)")
_STEP_LAST = re.compile(r"(?P<name>.*?)(?:[ _.-]|[(\[])?(?P<step>\d+)[)\]]?")
_NUMBER_FIRST = re.compile(r"[a-zA-Z]?(?P<step>\d+)[ _.-]+(?P<name>.*\D)")
_STEP_WORD = re.compile(r"(?i)(.*[ _.-])?(t|time|step|frame|att|lag)")
_MEASURED = re.compile(r"(\D*?)-?\d+(?:[.,]\d+)?(?:e-?\d+)?\s*(\D{0,4})")
_NO_STEP_NUMBER = re.compile(r"\d[.,]\d|\d\s*[a-z]+$")
_PERIOD = re.compile(r"(?i)\d{4}[ _-]?[qmw]\d\d?|q[1-4][ _-]?\d{4}")
_HOUR = re.compile(r"(?i)(\d\d?):(\d\d)(?::00)?|(?:h|hr|he|hour)[ _]?(\d\d?)")


Grid = dict[str, list[Any]]  # for each channel, the column of each step, or None


@dataclass(frozen=True)
class Steps:
    """The steps that a table's headers name."""

    grid: Grid
    certain: bool  # x_1, x_2, … could be channels too; t1, t2, … or dates could not
    in_order: bool = False  # the names are not step numbers, and may differ between files

    @property
    def columns(self) -> list[str]:
        return [column for run in self.grid.values() for column in run if column]


def find_steps(columns: list[str], named: bool) -> Steps | None:
    """Returns the steps that most of these headers name, if they do."""
    for find in (_of_one_channel, _by_value, _by_number):
        steps = find(columns)
        if steps and 2 * len(steps.columns) > len(columns):
            return steps if named or len(steps.columns) == len(columns) else None
    return None


def _of_one_channel(columns: list[str]) -> Steps | None:
    """As in dates, seconds, `t=0.1` or `400nm`."""
    run = [column for column in columns if is_value(column) or _PERIOD.fullmatch(column)]
    if 2 * len(run) <= len(columns) or all(map(str.isdecimal, run)):
        # The words around the number are the same throughout.
        forms = {c: match.groups() for c in columns if (match := _MEASURED.fullmatch(c))}
        run = [c for c in forms if forms[c] == forms.get(columns[len(columns) // 2])]
        if len(columns) < 3 or not any(map(_NO_STEP_NUMBER.search, run)):
            return None
    return Steps({"": run}, certain=True, in_order=True)


def _by_value(columns: list[str]) -> Steps | None:
    """As in `ndvi_2024-01-31` or `x_0.5`."""
    grid: Grid = {}
    fractional = False
    for column in columns:
        name, _, value = column.rpartition("_" if "_" in column else " ")
        if name and is_value(value):
            grid.setdefault(name, []).append(column)
            fractional |= not value.isdecimal()
    sizes = set(map(len, grid.values()))
    return Steps(grid, certain=False) if fractional and len(sizes) == 1 < min(sizes) else None


def _by_number(columns: list[str]) -> Steps | None:
    """As in `x_0` or `t0_x`. A channel may lack a few of the steps that the longest has."""
    runs: dict[str, dict[int, str]] = {}
    for column in columns:
        match = _STEP_FIRST.fullmatch(column) or _NUMBER_FIRST.fullmatch(column)
        if match := match or _STEP_LAST.fullmatch(column):
            runs.setdefault(match["name"], {})[int(match["step"])] = column
    longest = max(runs.values(), key=len, default={})
    grid: Grid = {}
    for name, run in runs.items():
        if len(run) == len(longest):
            grid[name] = [run[step] for step in sorted(run)]
        elif 2 * len(run) > len(longest) and run.keys() < longest.keys():
            grid[name] = [run.get(step) for step in sorted(longest)]
    certain = any(map(_STEP_FIRST.fullmatch, columns)) or all(map(_STEP_WORD.fullmatch, grid))
    return Steps(grid, certain) if len(longest) > 1 else None


def times_of_day(columns: list[str]) -> Int[np.ndarray, " columns"] | None:
    """Returns each header's minutes since midnight, if all are such and evenly divide a day."""
    found = [match for match in map(_HOUR.fullmatch, columns) if match]
    if len(found) < len(columns) or len(columns) < 4:
        return None
    minutes = np.array([60 * int(match[1] or match[3]) + int(match[2] or 0) for match in found])
    minutes[-1] = minutes[-1] or 1440
    return minutes if (np.diff(minutes) * len(columns) == 1440).all() else None


def divide_a_period(columns: list[str]) -> bool:
    """Returns whether the headers could be a year's months, or the numbers of a day's intervals."""
    months = [column for column in columns if re.match(f"(?i)({MONTHS})", column)]
    numbers = [column for column in columns if column.isdecimal()]
    return len(months) == 12 or (len(numbers) in (24, 31, 48, 96) and numbers[0] == "1")


def runs_along_rows(values: Float[np.ndarray, "rows columns"]) -> bool:
    """Returns whether cells are more like their neighbours across than down."""
    centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    standard = centred / np.maximum(centred.std(axis=0), 1e-12)
    return bool(np.mean(np.diff(standard, axis=1) ** 2) < np.mean(np.diff(standard, axis=0) ** 2))
