"""Deciding what each column is: time, id, target, measurement, or none of these."""

import logging
import re
import shlex
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tst_jax.errors import InputError
from tst_jax.io.reading import Reading
from tst_jax.io.tables import clocks, ids, inputs, parts, times, wide
from tst_jax.io.tables.clocks import Clock
from tst_jax.io.tables.table import Table

log = logging.getLogger(__name__)

LABEL_NAMES = ("label", "labels", "class", "target")
_COUNTER_NAME = re.compile(
    r"(?i)unnamed: \d+|index|idx|no\.?|nr\.?|n|#|row([ _]?(no|num|number))?|record|counter|level_0"
)
_VARIABLE_NAME = re.compile(
    r"(?i)_?(variable|parameter|param|field|metric|quantity|pollutant|element|indicator|signal|tag"
    r"|channel|measure|measurement|analyte|species)([ _]?(name|code|type))?"
)
_TIME_WORD = re.compile(r"(?i)date|datum|time|stamp|^(period|year|quarter|month|week|day|hour)$")
VALUE_NAME = re.compile(r"(?i)(.*[ _])?(value|val|reading|result|wert)")


@dataclass(frozen=True)
class Roles:
    clock: Clock | None
    ids: tuple[str, ...]
    variable: str | None  # names the channel of each row's one value
    targets: tuple[str, ...]
    measurements: list[str]
    left_out: dict[str, str]  # with the reason


def assign_roles(table: Table, reading: Reading) -> Roles:
    targets, id_columns = _targets(table, reading), ids.chosen_ids(table, reading)
    asked = {inputs.column_of(table, name) for name in reading.channels or () if table.named}
    asked -= {None, *map(table.find, reading.known_columns)}  # an hour may be known, and a time
    apart = {inputs.column_of(table, name) for name in reading.static_columns} | table.flag_columns
    group = table.find(reading.group_column) if reading.group_column else None
    taken = {*targets, *id_columns}

    def free() -> list[str]:
        return [column for column in table.columns if column not in taken | asked | apart]

    by_values = _may_hold_keys(table, reading, [c for c in free() if c != group])
    no_times = {*filter(ids.has_id_name, table.columns), *filter(None, (*asked, *apart, group))}
    clock = times.find_clock(table, reading, taken | no_times, by_values)
    taken |= set(clock.columns if clock else ())
    variable = _variable(table, reading, clock, free())
    taken |= {variable} if variable else set()
    id_columns = tuple(column for column in id_columns if column != variable)
    if not id_columns and reading.id_column != "":
        id_columns = ids.detect_ids(table, reading, clock, variable, free())
        unkeyed = by_values and not (id_columns or clock)
        if unkeyed and (pair := ids.restarting_counter(table, free())):
            id_columns, clock = pair[:1], clocks.from_numbers(table, pair[1])
            taken |= set(pair)
        elif unkeyed and targets and not (reading.window or reading.needs.continuous):
            id_columns = ids.labelled_blocks(table, free(), targets)
        if unkeyed and not id_columns:
            id_columns = ids.numbered_owner(table, free())
        if group and not id_columns and (clock or reading.window or reading.layout == "long"):
            id_columns = (group,)  # no series runs on from one group into the next
        taken |= set(id_columns)
    if clock and reading.timezone:
        owners = ids.codes(table, [*id_columns, *filter(None, [variable])])
        clock = clocks.localised(clock, table, reading.timezone, owners)

    left_out = {c: why for c in free() if (why := _why_no_channel(table, c, clock))}
    rest = [column for column in table.columns if column not in taken | apart | {group}]
    measurements = [column for column in rest if column not in left_out]
    measurements = measurements or [column for column in rest if table.is_numeric(column)]
    if variable:
        values = (c for c in measurements if VALUE_NAME.fullmatch(c) and table.is_filled(c).any())
        measurements = list(values)[:1] or measurements
    return Roles(clock, id_columns, variable, targets, measurements, left_out)


def _may_hold_keys(table: Table, reading: Reading, pool: list[str]) -> bool:
    """Whether a column's values alone can make it an id or a time."""
    if reading.expected and not table.named and len(pool) == reading.expected[1]:
        return False  # the model needs them all
    if reading.layout or reading.window or reading.remaining_life or not reading.supervised:
        return reading.layout != "rows"
    steps = wide.find_steps(pool, table.named)
    return not steps or (table.named and len(pool) - len(steps.columns) > 1)


def _variable(table: Table, reading: Reading, clock: Clock | None, pool: list[str]) -> str | None:
    if reading.variable_column:
        if reading.expected and not table.find(reading.variable_column):
            return None
        column = table.require(reading.variable_column, "data.variable_column names")
        if clock is None:
            raise InputError("data.variable_column needs a time. Name it with data.time_column.")
        return column
    if reading.variable_column == "" or clock is None or pd.Index(clock.times).is_unique:
        return None
    numeric = list(filter(table.is_numeric, pool))
    if not (len(numeric) == 1 or any(map(VALUE_NAME.fullmatch, numeric))):
        return None
    named = (c for c in pool if _VARIABLE_NAME.fullmatch(c) and c not in numeric)
    return next((column for column in named if ids.codes(table, [column]).any()), None)


def warn_of_losses(table: Table, roles: Roles, reading: Reading) -> None:
    """For columns that a user is likely to have meant otherwise."""
    for column in (c for c, reason in roles.left_out.items() if reason == "text"):
        example = table.columns[column][int(table.is_filled(column).argmax())].as_py()
        if _TIME_WORD.search(column) and roles.clock is None:
            log.warning(
                "%s: column %r is no time that can be read (%s), so the rows count as even steps "
                "in their order. To use it, write it as in 2024-01-31 13:00.",
                table.name, column, example,
            )  # fmt: skip
        elif table.is_text(column) and table.looks_measured(column):
            log.warning(
                "%s: column %r has numbers among words or several units (%s), and is not used. "
                "To use it, give it one unit, and list its words in data.missing_value.",
                table.name, column, example,
            )  # fmt: skip
    if roles.clock is None and reading.time_column is None:
        for column in (c for c in roles.measurements if c.lower() in parts.PLAIN):
            remedy = "If it holds the time, name it in data.time_column."
            log.warning("%s: column %r is taken for a channel. %s", table.name, column, remedy)
    if not roles.ids and reading.id_column != "":
        ids.warn_of_likely_ids(table, roles.measurements)
    lone = len(roles.measurements) == 1 and VALUE_NAME.fullmatch(roles.measurements[0])
    told = reading.needs.fills and len(roles.ids) == 1  # by `advice`, from the series themselves
    if lone and roles.ids and roles.clock and not (roles.variable or reading.id_column or told):
        flag = shlex.quote(f"--config.data.variable_column={roles.ids[-1]}")
        remedy = f"If they are the channels of one, pass {flag}"
        log.info("%s has a series for each %s. %s", table.name, roles.ids[-1], remedy)


def _targets(table: Table, reading: Reading) -> tuple[str, ...]:
    if reading.target_column and reading.needs.forecasts:
        return ()  # they are channels
    if reading.target_column is not None:
        return table.named_by("data.target_column", reading.target_column) or ()
    lone_y = ("y",) if reading.supervised and not table.find("x") else ()
    names = ("label", "class") if reading.needs.continuous else (*LABEL_NAMES, *lone_y)
    asked = {name.casefold() for name in reading.channels or ()}
    return tuple(filter(None, (table.find(name) for name in names if name not in asked)))[:1]


def _why_no_channel(table: Table, column: str, clock: Clock | None) -> str | None:
    if not table.is_numeric(column):
        return "text"
    if ids.is_id(table, column) and not ids.holds_counts(table, column):
        return "an id"
    repeats = clock and parts.repeats_time(table, column, clock)
    if repeats or (clock and (times.counts_time(table, column) or times.is_stamp(table, column))):
        return "a further time"
    return "a row counter" if _counts_rows(table, column) else None


def _counts_rows(table: Table, column: str) -> bool:
    by_name = bool(_COUNTER_NAME.fullmatch(column))
    if not by_name and (column != next(iter(table.columns)) or len(table) < 8 or not table.named):
        return False
    values = table.numbers(column)
    if (values % 1 != 0).any():
        return False
    rises = np.diff(values) == 1
    counts = by_name and (len(np.unique(values)) == len(values) or rises.mean() > 0.5)
    return bool(counts or rises.all() or column.startswith("Unnamed"))
