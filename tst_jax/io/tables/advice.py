"""Long tables whose series should be told apart, or could be read together."""

import logging
import re
import shlex

import numpy as np
import pandas as pd

from tst_jax.errors import listing
from tst_jax.io.reading import Reading
from tst_jax.io.tables import ids
from tst_jax.io.tables.roles import VALUE_NAME, Roles
from tst_jax.io.tables.table import Table
from tst_jax.series import Series

log = logging.getLogger(__name__)

_ENTITY_NAME = re.compile(r"(?i)entity|topic|host|node|probe|logger")
COMPARED_ROWS, COMPARED_COLUMNS = 20_000, 8
ROWS_PER_ENTITY = 5
STEPS_PER_ID = 10  # fewer could not show how the ids depend on each other
MOST_CHANNELS = 1000


def entity(table: Table, roles: Roles, reading: Reading) -> str | None:
    """Returns the id of an event log, whose sensors' rows take turns at times that never repeat.

    It must be named so and part the readings. One that does only either gets a warning.
    """
    if roles.ids or reading.id_column == "" or roles.variable:
        return None
    numbered = (c for c in roles.measurements if ids.may_be_id_name(c))
    candidates = [c for c, reason in roles.left_out.items() if reason in ("text", "an id")]
    candidates += [column for column in numbered if table.whole(column) is not None]
    if not candidates:
        return None
    in_time = np.argsort(roles.clock.times, kind="stable") if roles.clock else np.arange(len(table))
    rows = in_time[:COMPARED_ROWS]
    measured = [c for c in roles.measurements if c not in candidates][:COMPARED_COLUMNS]
    asked = set(map(table.find, reading.channels or ()))
    readings = pd.DataFrame(
        {c: table.numbers(c)[rows] for c in measured if not asked or c in asked}
    )
    for column in candidates:
        own = pd.factorize(table.labels(column)[rows])[0]
        if own.min() < 0 or not 2 <= own.max() + 1 <= len(rows) / ROWS_PER_ENTITY:
            continue
        if np.count_nonzero(np.diff(own)) <= max(0.1 * len(rows), 2 * own.max()):
            continue
        named = ids.has_id_name(column) or ids.may_be_id_name(column)
        named |= bool(_ENTITY_NAME.fullmatch(column))
        smoother = _smoother(readings, own)
        if named and smoother and roles.clock and not reading.expected:
            remedy = "To read one series, pass --config.data.id_column= with no value."
            log.info(
                "%s has a series for each %s, whose rows take turns. %s", table.name, column, remedy
            )
            return column
        if named or smoother:
            log.warning(
                "%s is read as one series, but its rows seem to take turns among several (%s). "
                "To tell them apart, pass %s",
                table.name, listing(pd.unique(table.labels(column)[rows]), 3),
                shlex.quote(f"--config.data.id_column={column}"),
            )  # fmt: skip
            break
    return None


def _smoother(readings: pd.DataFrame, entity: np.ndarray) -> bool:
    """Whether a reading is far nearer to the last of its own entity than to the row before."""
    within, across = readings.groupby(entity).diff().abs().mean(), readings.diff().abs().mean()
    return bool(2 * (within < 0.5 * across).sum() > len(readings.columns))


def on_shared_times(series: Series, roles: Roles, reading: Reading) -> None:
    """An imputer fills each series on its own, however much the others know of that moment.

    The key is not set unasked, because a model whose channels are ids takes no other ids.
    """
    trains = reading.needs.fills and not reading.expected
    if not trains or len(roles.ids) != 1 or roles.variable or series.times is None:
        return
    if len(series) < 2 or len(series) * series.num_channels > MOST_CHANNELS:
        return
    moments = len(pd.unique(series.times[~np.isnan(series.times)]))
    alone = series.num_channels == 1
    # Steps that only count are shared by unrelated samples too.
    telling = series.times.dtype.kind == "M" or VALUE_NAME.fullmatch(series.channel_names[0])
    needed = 2 if telling and alone else STEPS_PER_ID * len(series)
    shared = series.lengths.sum() / moments >= max(1.5, len(series) / 4)
    if not shared or moments < needed:
        return
    flag = shlex.quote(f"--config.data.variable_column={roles.ids[0]}")
    remedy = "give each its own columns (DataFrame.pivot)" if reading.channels else f"pass {flag}"
    log.log(
        logging.WARNING if alone else logging.INFO,  # several channels at least help each other
        "%s has %d series that share their times, one for each %s, and each is filled without the "
        "others. For a model of just these, in which they help each other as channels, %s",
        series.name, len(series), roles.ids[0], remedy,
    )  # fmt: skip
