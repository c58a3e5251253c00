"""Finding the columns that say which series a row belongs to."""

import itertools
import logging
import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tst_jax.io.reading import Reading
from tst_jax.io.tables import wide
from tst_jax.io.tables.clocks import Clock
from tst_jax.io.tables.table import Table

log = logging.getLogger(__name__)

_ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?id|station|stn|subject|sample|series|instances?|case|patient|recording|trial)"
    r"|.*[a-z]I[dD]|(?i:(site|station|subject|patient|trial)[ _]?(no|nr|num|number))"
)
# Over numbers, these may name a measurement instead.
_MAYBE_ID_NAME = re.compile(
    r"(?i)(sensor|device|site|unit|machine|meter|location|file|item|user|name|engine|store|run|rep"
    r"|repetition|session|batch|participant|person|experiment|episode)"
    r"([ _]?(name|no|nr|num|number))?"
)
# People come first, since they differ most, and are usually the most numerous.
_OWNER_NAME = re.compile(
    r"(?i)(?:(subject|subj|patient|participant|person|user|volunteer|speaker|athlete|driver|animal)"
    r"|(machine|device|engine|vehicle|turbine)"
    r"|(site|station|hospital|clinic|cent(?:re|er)|location|plant|farm|building))"
    r"(?:[ _.-]?(?:id|name|code|no|nr|num|number))?"
)
_COUNTED_NAME = re.compile(r"(?i)case|sample|instances?")
LEADING_COLUMNS = 5  # among which an id and its counter are looked for


def has_id_name(column: str) -> bool:
    return bool(_ID_NAME.fullmatch(column))


def may_be_id_name(column: str) -> bool:
    return bool(_MAYBE_ID_NAME.fullmatch(column))


def owner_rank(column: str) -> int | None:
    """Returns 1 if the name is a person's, 2 if a machine's, 3 if a site's, and otherwise None."""
    return match.lastindex if (match := _OWNER_NAME.fullmatch(column)) else None


def names_owners(table: Table, column: str) -> bool:
    """Whether its cells could be names or serial numbers. An `engine` of 1600 or 2000 is a size."""
    if not table.is_numeric(column):
        return True
    whole = table.whole(column)
    amounts = whole is not None and not (whole % 100).any() and not has_id_name(column)
    return not (amounts or table.has_fractions(column))


def holds_counts(table: Table, column: str) -> bool:
    """Whether numbers under a name such as `case` neither mark off runs of rows nor count rows."""
    if not (_COUNTED_NAME.fullmatch(column) and table.is_numeric(column)):
        return False
    numbers = table.numbers(column)
    lone_rows = np.bincount(codes(table, [column])).min() == 1  # as a running total has
    return not (
        (_marks_runs(table, column) and not lone_rows) or np.mean(np.diff(numbers) == 1) > 0.8
    )


def _marks_runs(table: Table, column: str) -> bool:
    own = codes(table, [column])
    return bool(own.max() < len(own) / 4 and _in_blocks(own))


def _parts_runs(table: Table, column: str) -> bool:
    return _marks_runs(table, column) and bool(codes(table, [column]).any())


def is_id(table: Table, column: str) -> bool:
    """By its name, unless it has fractions: `sample` may name a measurement too."""
    return has_id_name(column) and not table.has_fractions(column)


def chosen_ids(table: Table, reading: Reading) -> tuple[str, ...]:
    if not reading.id_column:
        return ()
    names = [reading.id_column] if table.find(reading.id_column) else reading.id_column.split(",")
    if reading.expected:
        return tuple(filter(None, map(table.find, names)))
    return tuple(table.require(name, "data.id_column names") for name in names)


def codes(table: Table, columns: Sequence[str]) -> np.ndarray:
    """A number for each row's combination of these columns, in order of appearance."""
    combined = np.zeros(len(table), int)
    for column in columns:
        own = pd.factorize(table.labels(column), use_na_sentinel=False)[0]
        combined = pd.factorize(combined * (own.max() + 1) + own)[0]
    return combined


def detect_ids(
    table: Table, reading: Reading, clock: Clock | None, variable: str | None, pool: list[str]
) -> tuple[str, ...]:
    """Columns named like ids, or any of text that tell rows with the same time apart."""
    moments = pd.factorize(clock.times)[0] if clock else None
    if moments is not None and variable:
        variables = codes(table, [variable])
        # Rows of different variables do not share a moment.
        moments = pd.factorize(moments * len(table) + variables)[0]
        # What follows from the variable, as its unit does, is no id.
        pool = [c for c in pool if codes(table, [variable, c]).max() != variables.max()]
    text = [c for c in pool if table.is_text(c) and not table.is_numeric(c)]
    maybe = [c for c in pool if _MAYBE_ID_NAME.fullmatch(c)]
    named = [c for c in pool if is_id(table, c) or (c in text and c in maybe)]
    numbered = [c for c in maybe if c not in named and table.whole(c) is not None]
    counts = [column for column in named if holds_counts(table, column)]
    named = [column for column in named if column not in counts]
    if moments is not None and (repeats := pd.Series(moments).duplicated().mean()):
        # A few repeats are a change of clocks or a fault, and are explained later.
        others = numbered + [c for c in text if c not in named] if repeats > 0.2 else []
        return _telling_apart(table, moments, named + others + counts)

    named += [] if clock or reading.needs.continuous else counts
    sizes = {column: codes(table, [column]).max() + 1 for column in named}
    for column in sorted(named, key=lambda column: -sizes[column]):
        if sizes[column] == len(table) > 1:
            rows = not reading.needs.continuous or reading.layout == "rows"
            if clock is None and not reading.window and rows:
                return (column,)  # names the samples of a table with one per row
        elif clock is None or reading.supervised:
            return _refined(table, column, [c for c in pool if c in named + numbered])
        elif _in_blocks(codes(table, [column])) or column.lower() == "id":
            return (column,)
    return ()


def numbered_owner(table: Table, pool: list[str]) -> tuple[str, ...]:
    """In a table without times, a column such as `engine` whose numbers mark off runs of rows."""
    owners = (c for c in pool if owner_rank(c) and table.is_numeric(c) and names_owners(table, c))
    return tuple(column for column in owners if _parts_runs(table, column))[:1]


def warn_of_likely_ids(table: Table, channels: list[str]) -> None:
    for column in filter(_MAYBE_ID_NAME.fullmatch, channels):
        if table.whole(column) is not None and _parts_runs(table, column):
            _warn_of_id(table, column)


def _telling_apart(table: Table, moments: np.ndarray, columns: list[str]) -> tuple[str, ...]:
    for size in (1, 2, 3):
        for some in itertools.combinations(columns[: None if size == 1 else 6], size):
            own = codes(table, some)
            clashes = pd.Series(own * len(table) + moments).duplicated().mean()
            if 2 * (own.max() + 1) <= len(table) and clashes < 0.02:
                return some
    return ()


def _refined(table: Table, first: str, columns: list[str]) -> tuple[str, ...]:
    """Adds those that divide its series further, as trials do a subject's."""
    found = [first]
    for column in columns:
        before, after = codes(table, found), codes(table, [*found, column])
        if before.max() < after.max() < len(table) / 2 and _in_blocks(after):
            found.append(column)
    return tuple(column for column in columns if column in found)


def _in_blocks(own: np.ndarray) -> bool:
    return bool(np.count_nonzero(np.diff(own)) == own.max())


def restarting_counter(table: Table, pool: list[str]) -> tuple[str, str] | None:
    """An id in numbers, and a column that counts steps and starts again wherever that changes."""
    whole = {c: own for c in pool[:LEADING_COLUMNS] if (own := table.whole(c)) is not None}
    for column, counter in itertools.permutations(whole, 2):
        changes, rises = np.diff(whole[column]) != 0, np.diff(whole[counter]) == 1
        if not 0 < changes.sum() < len(table) / 4 or (changes == rises).any():
            continue
        if not _in_blocks(own := codes(table, [column])):
            continue
        sizes = np.bincount(own)[1:-1]
        calendar = len(set(sizes)) < 2 or set(sizes) <= {28, 29, 30, 31, 52, 53, 365, 366}
        if _MAYBE_ID_NAME.fullmatch(column) or not calendar:  # hours within days restart too
            return column, counter
        _warn_of_id(table, column)
    return None


def labelled_blocks(table: Table, pool: list[str], targets: tuple[str, ...]) -> tuple[str, ...]:
    """One or two columns of numbers, under any name, that mark off runs of rows with one label."""
    if wide.find_steps(pool, table.named) or len(pool) < 2:
        return ()
    whole = [column for column in pool[:LEADING_COLUMNS] if table.whole(column) is not None]
    for some in itertools.chain(*(itertools.combinations(whole, size) for size in (1, 2))):
        own = codes(table, some)
        more_than_labels = codes(table, targets).max() < own.max() < len(table) / 4
        if more_than_labels and _in_blocks(own) and (codes(table, some + targets) == own).all():
            return some
    return ()


def _warn_of_id(table: Table, column: str) -> None:
    flag = shlex.quote(f"--config.data.id_column={column}")
    remedy = f"If it says which series a row belongs to, pass {flag}"
    log.warning("%s: column %r is taken for a channel. %s", table.name, column, remedy)
