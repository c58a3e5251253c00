"""Columns of quality flags, which make the readings beside them missing."""

import logging

from tst_jax.errors import InputError
from tst_jax.io.reading import Reading
from tst_jax.io.tables.table import Table

log = logging.getLogger(__name__)


def check(table: Table, reading: Reading) -> None:
    """A model's input may lack the flags, but is not read without a word then."""
    for entry in reading.quality_columns:
        name, _, flag = (word.strip() for word in entry.rpartition("="))
        if not (name and flag):
            raise InputError(
                f"data.quality_columns has {entry!r}. Write CHANNEL=COLUMN, as in temp=temp_flag."
            )
        if reading.expected and not (table.find(name) and table.find(flag)):
            log.warning(
                "%s has no column %r, so the flags of %s are not applied.",
                table.name, flag if table.find(name) else name, name,
            )  # fmt: skip
            continue
        name, flag = (table.require(own, "data.quality_columns names") for own in (name, flag))
        if flag in table.flags or flag in map(table.find, reading.channels or ()):
            raise InputError(
                f"{flag!r} is both a channel and a column of flags. Correct data.quality_columns, "
                "or data.channels."
            )
        if not table.is_numeric(flag):
            problem = "is no flag. Write 0 or nothing for a good reading, and 1 for a bad one."
            table.require_all(flag, ~table.is_filled(flag), problem)
        flagged = table.flagged(name)[table.is_filled(name)]
        if 2 * flagged.sum() > len(flagged):
            log.warning(
                "%s: %r makes %.0f%% of the readings of %r missing. Only 0 or an empty cell marks "
                "a good one; if its flags mean otherwise, convert them.",
                table.name, flag, 100 * flagged.mean(), name,
            )  # fmt: skip
