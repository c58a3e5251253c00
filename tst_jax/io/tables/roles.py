"""Deciding what each of a table's columns is: time, id, target, measurement, or none of these."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tst_jax.errors import InputError, listing
from tst_jax.io.schema import Schema
from tst_jax.io.tables import clocks, ids, inputs, times, wide
from tst_jax.io.tables.clocks import NUMBER, Clock
from tst_jax.io.tables.ids import Names
from tst_jax.io.tables.table import Table, combined
from tst_jax.series.time import Times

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


@dataclass
class Roles:
    """The columns of a table by what they hold."""

    clock: Clock
    times: Times | None  # of each row, as far as they are known before the ids are
    ids: Names
    variable: Names  # the column that names the channel of each row's value, if there is one
    targets: Names
    measurements: list[str]
    left_out: dict[str, str]  # with the reason


def assign_roles(table: Table, schema: Schema) -> Roles:
    """Returns the roles that the schema gives, and for the rest, those that the table suggests."""
    targets = _targets(table, schema)
    id_columns = _chosen_ids(table, schema)
    group = table.find(schema.group_column) if schema.group_column else None
    statics = [inputs.column_of(table, name) for name in schema.static_columns]
    rest = _without(table.columns, *targets, *id_columns, *statics, *(x for _, x in table.flags))
    asked = {inputs.column_of(table, name) for name in schema.channels or () if table.named}
    asked -= {*map(table.find, schema.known_columns)}  # an hour may be known, and a time
    free = _without(rest, *asked)  # the columns whose role is still open

    by_values = _may_hold_keys(table, schema, _without(free, group))
    pool = [column for column in free if column != group and not ids.ID_NAME.fullmatch(column)]
    clock = times.find_clock(table, schema, pool, by_values)
    moments = _moments(table, clock)
    variable = _variable(table, schema, moments, _without(free, *clock))
    free = _without(free, *clock, *variable)
    id_columns = tuple(_without(id_columns, *variable))
    if not id_columns and schema.id_column != "":
        id_columns = ids.by_name_or_time(table, schema, moments, variable, free)
        if by_values and not (id_columns or clock or table.parts):
            per_step = schema.window or schema.needs.continuous
            id_columns, counter = ids.by_values(table, free, () if per_step else targets)
            clock = dict.fromkeys(counter, NUMBER)
            moments = _moments(table, clock)
        if group and not id_columns and (clock or schema.window or schema.layout == "long"):
            id_columns = (group,)  # no series runs on from one group into the next

    free = _without(free, *clock, *id_columns)
    left_out = {column: why for column in free if (why := _why_no_channel(table, column, moments))}
    rest = _without(rest, *clock, *id_columns, *variable, group)
    measurements = _without(rest, *left_out) or list(filter(table.is_numeric, rest))
    if variable:
        values = [c for c in measurements if VALUE_NAME.fullmatch(c) and table.is_filled(c).any()]
        measurements = values[:1] or measurements
    if not measurements:
        raise InputError(
            f"{table.name} has no column of numbers among {listing(table.columns)}. "
            "Check its header and delimiter."
        )
    return Roles(clock, moments, id_columns, variable, targets, measurements, left_out)


def _without(columns: Iterable[str], *taken: str | None) -> list[str]:
    gone = set(taken)
    return [column for column in columns if column not in gone]


def _moments(table: Table, clock: Clock) -> Times | None:
    if not clock:
        return None
    stamps = clocks.written(table, clock, table.part)
    return stamps.times if stamps.offsets is None else stamps.times - stamps.offsets


def _targets(table: Table, schema: Schema) -> Names:
    named = schema.target_column
    if named and schema.needs.forecasts:
        return ()  # they are channels
    if schema.labels:  # the names are of that file's columns, which these files may have too
        named = tuple(filter(None, map(table.find, named or ()))) or (None if table.named else ())
    if named is not None:
        return table.named_by("target_column", named) or ()
    lone_y = ("y",) if schema.supervised and not table.find("x") else ()
    names = ("label", "class") if schema.needs.continuous else (*LABEL_NAMES, *lone_y)
    asked = {name.casefold() for name in schema.channels or ()}
    return tuple(filter(None, (table.find(name) for name in names if name not in asked)))[:1]


def _chosen_ids(table: Table, schema: Schema) -> Names:
    if not schema.id_column:
        return ()
    names = [schema.id_column] if table.find(schema.id_column) else schema.id_column.split(",")
    names = list(filter(table.find, names)) if schema.expected else names
    return table.named_by("id_column", names) or ()


def _may_hold_keys(table: Table, schema: Schema, pool: list[str]) -> bool:
    """Returns whether a column's values alone can make it an id or a time."""
    if schema.expected and not table.named and len(pool) == schema.expected[1]:
        return False  # the model needs them all
    if schema.layout or schema.window or schema.remaining_life or not schema.supervised:
        return schema.layout != "rows"
    steps = wide.find_steps(pool, table.named)
    return not steps or (table.named and len(pool) - len(steps.columns) > 1)


def _variable(table: Table, schema: Schema, moments: Times | None, pool: list[str]) -> Names:
    if schema.variable_column:
        found = table.named_by("variable_column", [schema.variable_column])
        if found and moments is None:
            raise InputError("data.variable_column needs a time. Name it with data.time_column.")
        return found or ()
    numeric = list(filter(table.is_numeric, pool))
    has_value = len(numeric) == 1 or any(map(VALUE_NAME.fullmatch, numeric))
    named = [c for c in pool if _VARIABLE_NAME.fullmatch(c) and c not in numeric]
    if schema.variable_column == "" or moments is None or not (has_value and named):
        return ()
    repeats = pd.Index(moments).has_duplicates
    # In sparse records, no two readings need have the same time.
    sparse = table.parts and combined(table.part, table.codes(*named)).max() > table.part.max()
    varying = tuple(column for column in named if table.codes(column).any())
    if repeats or sparse:
        return varying[:1]
    for column in () if schema.expected else varying:
        takes_turns = np.count_nonzero(np.diff(table.codes(column))) > len(table) / 4
        if takes_turns and table.is_filled(column).all():
            return (column,)
    return ()


def _why_no_channel(table: Table, column: str, moments: Times | None) -> str | None:
    if not table.is_numeric(column):
        return "text"
    if ids.is_id(table, column):
        return "an id"
    if moments is not None and times.repeats_time(table, column, moments):
        return "a further time"
    return "a row counter" if _counts_rows(table, column) else None


def _counts_rows(table: Table, column: str) -> bool:
    by_name = bool(_COUNTER_NAME.fullmatch(column))
    first = column == next(iter(table.columns)) and len(table) >= 8 and table.named
    values = table.whole(column) if by_name or first else None
    if values is None:
        return False
    rises = (np.diff(values) == 1) | (np.diff(table.part) > 0)
    counts = by_name and (len(np.unique(values)) == len(values) or rises.mean() > 0.5)
    return bool(counts or rises.all() or column.startswith("Unnamed"))


def warn_of_losses(table: Table, roles: Roles, schema: Schema) -> None:
    """Warns of columns that a user is likely to have meant otherwise."""
    for column in schema.having("text"):
        example = table.cells(column)[table.is_filled(column).argmax()].as_py()
        if _TIME_WORD.search(column) and not roles.clock:
            log.warning(
                "%s: column %r is no time that can be read (%s), so the rows count as even steps "
                "in their order. To use it, write it as in 2024-01-31 13:00.",
                table.name, column, example,
            )  # fmt: skip
        elif table.looks_measured(column):
            log.warning(
                "%s: column %r has numbers among words or several units (%s), and is not used. "
                "To use it, give it one unit, and list its words in data.missing_value.",
                table.name, column, example,
            )  # fmt: skip
    for column in roles.measurements if not roles.clock and schema.time_column is None else ():
        if column.lower() in times.PLAIN:
            remedy = "If it holds the time, name it in data.time_column."
            log.warning("%s: column %r is taken for a channel. %s", table.name, column, remedy)
    if not roles.ids and schema.id_column != "":
        ids.warn_of_likely_ids(table, roles.measurements)
    if roles.clock and not schema.cells and wide.divide_a_period(roles.measurements):
        log.warning(
            "%s: the columns %s are taken for channels. If they are times within each row's day or "
            "year, give a day's the headers 00:00, 00:30, …, or make a row of each (pandas.melt).",
            table.name, listing(roles.measurements, 3),
        )  # fmt: skip


def check_flags(table: Table, schema: Schema) -> None:
    """Checks `data.quality_columns`. A model's input may lack the flags, with a warning."""
    for entry in schema.quality_columns:
        name, _, flag = (word.strip() for word in entry.rpartition("="))
        if not (name and flag):
            raise InputError(
                f"data.quality_columns has {entry!r}. Write CHANNEL=COLUMN, as in temp=temp_flag."
            )
        if not (pair := table.named_by("quality_columns", [name, flag])):
            absent = flag if table.find(name) else name
            warning = "%s has no column %r, so the flags of %s are not applied."
            log.warning(warning, table.name, absent, name)
            continue
        name, flag = pair
        if flag in dict(table.flags) or flag in map(table.find, schema.channels or ()):
            raise InputError(
                f"{flag!r} is both a channel and a column of flags. Correct data.quality_columns, "
                "or data.channels."
            )
        problem = "is no flag. Write 0 or nothing for a good reading, and 1 for a bad one."
        table.require_all(flag, ~table.is_filled(flag) | table.is_numeric(flag), problem)
        flagged = np.nan_to_num(table.numbers(flag))[table.is_filled(name)] != 0
        if 2 * flagged.sum() > len(flagged):
            log.warning(
                "%s: %r makes %.0f%% of the readings of %r missing. Only 0 or an empty cell marks "
                "a good one; if its flags mean otherwise, convert them.",
                table.name, flag, 100 * flagged.mean(), name,
            )  # fmt: skip


def without_static(schema: Schema) -> Schema:
    """Returns a model's schema without its static channels, which come last."""
    static = schema.static_columns
    return schema.replace(
        channels=tuple(name for name in schema.channels or () if name not in static) or None,
        expected=schema.expected and (schema.expected[0], schema.expected[1] - len(static)),
    )


def chosen_channels(table: Table, roles: Roles, schema: Schema) -> tuple[str, ...]:
    """Returns the channels' columns: by name if both sides have names, and else by position."""
    wanted = without_static(schema).channels or ()
    by_number = all(name.isdecimal() and not table.find(name) for name in wanted)
    names = list(roles.measurements if not table.named or by_number else wanted)
    if not schema.expected:
        forecast = schema.target_column if schema.needs.forecasts else None
        names += table.named_by("target_column", forecast) or ()
        names += table.named_by("known_columns", schema.known_columns) or ()
    wanted_by = "the model takes" if schema.expected else "data.channels names"
    chosen = inputs.expanded(table, names, schema, wanted_by)
    for column in {inputs.column_of(table, name) for name in chosen} & {*roles.targets}:
        raise InputError(
            f"{column!r} is both a channel and the target, which would give the answer away. "
            "Remove it from data.channels."
        )
    return chosen
