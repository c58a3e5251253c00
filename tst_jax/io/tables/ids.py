"""Finding the columns that say which series a row belongs to, and whose each series is."""

import itertools
import logging
import re
import shlex
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.errors import listing
from tst_jax.io.schema import Schema
from tst_jax.io.tables import wide
from tst_jax.io.tables.numbers import Integers
from tst_jax.io.tables.table import Table, combined
from tst_jax.series.time import Times, ticks

log = logging.getLogger(__name__)

ID_NAME = re.compile(
    r"(?i:(.*[ _.-])?id|station|stn|subject|sample|series|instances?|case|patient|recording|trial)"
    r"|.*[a-z]I[dD]|(?i:(site|station|subject|patient|trial)[ _]?(no|nr|num|number))"
)
# Over numbers, these may name a measurement instead.
MAYBE_ID_NAME = re.compile(
    r"(?i)(sensor|device|site|unit|machine|meter|location|file|item|user|name|engine|store|run|rep"
    r"|entity|topic|host|node|probe|logger|repetition|session|batch|participant|person|experiment|episode)"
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
COMPARED_ROWS = 20_000
COMPARED_COLUMNS = 8
ROWS_PER_ENTITY = 5

Names = tuple[str, ...]


def is_id(table: Table, column: str) -> bool:
    """Returns whether it is one by its name. With fractions, `sample` names a measurement."""
    return _has_id_name(table, column) and not _holds_counts(table, column)


def _has_id_name(table: Table, column: str) -> bool:
    return bool(ID_NAME.fullmatch(column)) and not table.has_fractions(column)


def _holds_counts(table: Table, column: str) -> bool:
    """Returns whether numbers under a name such as `case` neither mark off rows nor count them."""
    if not (_COUNTED_NAME.fullmatch(column) and table.is_numeric(column)):
        return False
    codes = table.codes(column)
    marks_runs = _in_runs(codes) and np.bincount(codes).min() > 1  # as no running total does
    return not (marks_runs or np.mean(np.diff(table.numbers(column)) == 1) > 0.8)


def _numbered(table: Table, columns: Sequence[str]) -> list[str]:
    """Returns those with whole numbers under a name such as `sensor`."""
    return [c for c in columns if MAYBE_ID_NAME.fullmatch(c) and table.whole(c) is not None]


def in_blocks(codes: Integers) -> bool:
    """Returns whether the rows of each code stand together."""
    return np.count_nonzero(np.diff(codes)) == codes.max()


def _in_runs(codes: Integers) -> bool:
    return codes.max() < len(codes) / 4 and in_blocks(codes)


def _parts_runs(table: Table, column: str) -> bool:
    return table.codes(column).max() > 0 and _in_runs(table.codes(column))


def _repeated(codes: Integers) -> float:
    """Returns the share of the rows whose code an earlier one has."""
    return 1 - (codes.max() + 1) / len(codes)


def by_name_or_time(
    table: Table, schema: Schema, times: Times | None, variable: Names, pool: list[str]
) -> Names:
    """Returns columns that are named like ids, or any of text that tell equal times apart."""
    if variable:  # what follows from it, as its unit does, is no id
        pool = [c for c in pool if table.codes(*variable, c).max() != table.codes(*variable).max()]
    text = [c for c in pool if table.is_text(c) and not table.is_numeric(c)]
    named = [c for c in pool if is_id(table, c) or (c in text and MAYBE_ID_NAME.fullmatch(c))]
    counts = [c for c in pool if _has_id_name(table, c) and c not in named]
    numbered = [c for c in _numbered(table, pool) if c not in named]
    if times is None:
        named += [] if schema.needs.continuous else counts
    elif named or numbered or text or counts:
        moments = combined(table.part, pd.factorize(times)[0], table.codes(*variable))
        if repeats := _repeated(moments):
            # A few repeats are a change of clocks or a fault, and are explained later.
            others = numbered + [c for c in text if c not in named] if repeats > 0.2 else []
            return _telling_apart(table, moments, named + others + counts)

    for column in sorted(named, key=lambda column: -table.codes(column).max()):
        codes = table.codes(column)
        if codes.max() + 1 == len(table) > 1:
            rows = not schema.needs.continuous or schema.layout == "rows"
            if times is None and not schema.window and rows:
                return (column,)  # names the samples of a table with one per row
        elif times is None or schema.supervised:
            return _refined(table, column, [c for c in pool if c in named + numbered])
        elif in_blocks(combined(table.part, codes)) or column.lower() == "id":
            return (column,)
    return ()


def _subsets(columns: Sequence[str], *sizes: int) -> list[Names]:
    return [some for size in sizes for some in itertools.combinations(columns, size)]


def _telling_apart(table: Table, moments: Integers, columns: list[str]) -> Names:
    for some in _subsets(columns, 1) + _subsets(columns[:6], 2, 3):
        codes = table.codes(*some)
        if _repeated(codes) >= 0.5 and _repeated(combined(codes, moments)) < 0.02:
            return some
    return ()


def _refined(table: Table, first: str, columns: list[str]) -> Names:
    """Adds those that divide its series further, as trials do a subject's."""
    found = [first]
    for column in columns:
        finer = table.codes(*found, column)
        if table.codes(*found).max() < finer.max() < len(table) / 2 and in_blocks(finer):
            found.append(column)
    return tuple(column for column in columns if column in found)


def by_values(table: Table, pool: list[str], targets: Names) -> tuple[Names, Names]:
    """Returns ids among the numbers of a table without times, and any counter of their steps.

    Args:
        table: Of one file.
        pool: The columns that have no role yet.
        targets: The columns of labels, if each series could have just one.
    """
    whole = [column for column in pool[:LEADING_COLUMNS] if table.whole(column) is not None]
    # A counter that starts again with each id.
    for column, counter in itertools.permutations(whole, 2):
        codes = table.codes(column)
        restarts = np.diff(table.numbers(counter)) != 1
        if _parts_runs(table, column) and (restarts == (np.diff(codes) != 0)).all():
            sizes = set(np.bincount(codes)[1:-1])
            calendar = len(sizes) < 2 or sizes <= {28, 29, 30, 31, 52, 53, 365, 366}
            if MAYBE_ID_NAME.fullmatch(column) or not calendar:  # hours within days restart too
                return (column,), (counter,)
            _warn_of_id(table, column)
    # Numbers that mark off runs of rows with one label.
    if targets and len(pool) > 1 and not wide.find_steps(pool, table.named):
        for some in _subsets(whole, 1, 2):
            codes = table.codes(*some)
            finer = table.codes(*targets).max() < codes.max() == table.codes(*some, *targets).max()
            if finer and _in_runs(codes):
                return some, ()
    # A name such as `engine`.
    for column in filter(table.is_numeric, pool):
        if _names_owners(table, column) and _parts_runs(table, column):
            return (column,), ()
    return (), ()


def warn_of_likely_ids(table: Table, channels: Sequence[str]) -> None:
    for column in _numbered(table, channels):
        if _parts_runs(table, column):
            _warn_of_id(table, column)


def _warn_of_id(table: Table, column: str) -> None:
    remedy = f"If it says which series a row belongs to, pass {flag('id_column', column)}"
    log.warning("%s: column %r is taken for a channel. %s", table.name, column, remedy)


def flag(key: str, value: str) -> str:
    """Returns the flag that sets a key, as a shell takes it."""
    return shlex.quote(f"--config.data.{key}={value}")


def taking_turns(
    table: Table, schema: Schema, times: Times | None, pool: list[str], measured: list[str]
) -> Names:
    """Returns the id of an event log, whose sensors' rows take turns at times that never repeat.

    It must be named so and part the readings. One that does only either gets a warning.
    """
    candidates = pool + _numbered(table, measured)
    compared = [column for column in measured if column not in candidates][:COMPARED_COLUMNS]
    for column in candidates:
        rows = np.argsort(table.part if times is None else times, kind="stable")[:COMPARED_ROWS]
        entity, names = pd.factorize(table.labels(column)[rows])
        turns = np.count_nonzero(np.diff(entity)) > max(0.1 * len(rows), 2 * entity.max())
        if entity.min() < 0 or not (turns and ROWS_PER_ENTITY * len(names) <= len(rows)):
            continue
        readings = pd.DataFrame({name: table.numbers(name)[rows] for name in compared})
        within = readings.groupby(entity).diff().abs().mean()
        smoother = 2 * (within < 0.5 * readings.diff().abs().mean()).sum() > len(compared)
        named = ID_NAME.fullmatch(column) or MAYBE_ID_NAME.fullmatch(column)
        if named and smoother and times is not None and not schema.expected:
            log.info(
                "%s has a series for each %s, whose rows take turns. To read one series, pass "
                "--config.data.id_column= with no value.",
                table.name, column,
            )  # fmt: skip
            return (column,)
        if named or smoother:
            log.warning(
                "%s is read as one series, but its rows seem to take turns among several (%s). "
                "To tell them apart, pass %s",
                table.name, listing(names, 3), flag("id_column", column),
            )  # fmt: skip
            break
    return ()


def by_file(
    table: Table, schema: Schema, ids: Names, times: Times | None, labelled: bool
) -> tuple[Names, bool]:
    """Returns the ids that count among many files, and whether each file has series of its own.

    An id runs on through the files, unless they hold it at once. Labelled files are samples.
    """
    if not table.parts or schema.by_file is False:
        return ids, False
    one_each = combined(table.part, table.codes(*ids)).max() == table.part.max()
    is_list = table.home is not None  # of frames
    samples = labelled and one_each and not is_list and schema.id_column is None
    if not (schema.by_file or samples) and (ids or schema.id_column == ""):
        clashing = _clashing_files(table, ids, None if is_list else times)
        if not clashing or schema.layout == "rows":
            return ids, False
        if not (is_list or labelled):
            log.warning(
                "%s each have a series, and one does not follow on from the other. So no files are "
                "joined, and ids begin with their file's name. If one is a copy, leave it out.",
                listing(clashing),
            )
    return () if one_each else ids, True


def _clashing_files(table: Table, ids: Names, times: Times | None) -> list[str]:
    """Returns the first two files that hold one id, without times or mostly at the same ones."""
    moments = pd.Series(np.zeros(len(table)) if times is None else ticks(times))
    spans = moments.groupby([table.codes(*ids), table.part]).agg(["min", "max"])
    later = spans.reset_index(names=["id", "file"]).sort_values(["id", "min"])
    earlier = later.shift(fill_value=-1)
    shared = np.minimum(later["max"], earlier["max"]) - later["min"]
    shorter = np.minimum(later["max"] - later["min"], earlier["max"] - earlier["min"])
    clash = (later["id"] == earlier["id"]) & ((2 * shared > shorter) | (not moments.any()))
    return [table.parts[file].name for x in (earlier, later) for file in x["file"][clash].head(1)]


def _names_owners(table: Table, column: str) -> bool:
    """Returns whether it has an owner's name, and cells to match. An `engine` of 1600 is a size."""
    if not _OWNER_NAME.fullmatch(column):
        return False
    whole = table.whole(column)
    amounts = whole is not None and not (whole % 100).any() and not ID_NAME.fullmatch(column)
    return not (amounts or table.has_fractions(column))


def find_group(table: Table, sample: Integers, taken: Collection[str | None]) -> str | None:
    """Returns the column that is named like an owner, and has one value in each sample."""

    def fits(column: str) -> bool:
        return pd.Series(table.labels(column)).groupby(sample).nunique().max() == 1

    def rank(column: str) -> tuple[bool, Any]:
        """One that all samples share, or no two, comes last."""
        owner: Any = _OWNER_NAME.fullmatch(column)
        return not 0 < table.codes(column).max() < sample.max(), owner.lastindex

    named = (c for c in table.columns if c not in taken and _names_owners(table, c))
    return min(filter(fits, named), key=rank, default=None)
