"""The column that says whose each recording is: a person's, a machine's or a site's."""

import collections
import logging
from collections.abc import Collection

import numpy as np
import pandas as pd

from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.io.tables import ids, inputs
from tst_jax.io.tables.roles import Roles
from tst_jax.io.tables.table import Table
from tst_jax.series import labels

log = logging.getLogger(__name__)


def unasked(table: Table, roles: Roles, layout: str, reading: Reading) -> str | None:
    """Returns the group column of labelled training data, if `data.group_column` is unset."""
    labelled = reading.supervised or (roles.targets and not reading.task)
    if reading.group_column is not None or reading.expected or not labelled:
        return None
    asked = (*(reading.channels or ()), *reading.static_columns)
    taken = {*roles.targets, roles.variable, *(inputs.column_of(table, name) for name in asked)}
    if len(roles.measurements) == 1:
        taken |= {*roles.measurements}
    if layout == "rows":
        return find(table, np.arange(len(table)), taken)
    taken |= {*roles.ids} if len(roles.ids) == 1 else set()  # no series is split anyway
    return find(table, ids.codes(table, roles.ids), taken)


def find(table: Table, sample: np.ndarray, taken: Collection[str | None]) -> str | None:
    """Returns the column that is named like an owner, and has one value in each sample."""

    def fits(column: str) -> bool:
        owners = pd.Series(table.labels(column)).groupby(sample).nunique()
        return owners.max() == 1 and ids.names_owners(table, column)

    def rank(column: str) -> tuple[bool, int]:
        """One that all samples share, or no two, comes last."""
        return not 0 < ids.codes(table, [column]).max() < sample.max(), ids.owner_rank(column) or 0

    named = [column for column in table.columns if column not in taken and ids.owner_rank(column)]
    return min(filter(fits, named), key=rank, default=None)


def kept_if_telling(source: Source) -> Source:
    """Returns the source without its unasked groups, if holding some out could give no score."""
    groups, name = np.asarray(source.series.groups).astype(str), source.series.name
    column = source.reading.group_column or source.having("group")[0]
    if 1 < len(set(groups)) < len(groups):
        if _classes_recur(source, groups):
            log.info(
                "%s: no %s is split between training and scoring, and that column is no input. "
                "If that is wrong, pass --config.data.group_column= with no value.",
                name, column,
            )  # fmt: skip
            return source
        log.warning(
            "%s has most of its classes from just one %s each, so no score can show how the model "
            "does on another.",
            name, column,
        )  # fmt: skip
    return source.replace(
        series=source.series.replace(groups=None),
        reading=source.reading.replace(group_column=None),
        columns=source.columns | dict.fromkeys(source.having("group"), "an id"),
    )


def _classes_recur(source: Source, groups: np.ndarray) -> bool:
    """Whether most classes occur in several groups. One that does not cannot be held out."""
    series = source.series
    if source.reading.needs.labels != "classes" or series.targets is None or series.labels_steps:
        return True
    known = labels.is_known(series.targets)
    pairs = set(zip(map(str, series.targets[known]), groups[known], strict=True))
    counts = collections.Counter(label for label, _ in pairs)
    return 2 * sum(count > 1 for count in counts.values()) > len(counts)
