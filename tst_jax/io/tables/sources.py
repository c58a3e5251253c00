"""Reading a table in any format, a DataFrame, or one of sktime's panels."""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.config.keys import task_for
from tst_jax.errors import InputError, listing
from tst_jax.io.arrays import ListOrigin
from tst_jax.io.limits import padded
from tst_jax.io.panel_syntax import Header
from tst_jax.io.reading import Reading
from tst_jax.io.source import Bands, Source, channel_places
from tst_jax.io.tables.delimited import open_arff, open_delimited
from tst_jax.io.tables.frames import PARQUET, frame_table, open_parquet
from tst_jax.io.tables.layouts import to_series
from tst_jax.io.tables.table import Table
from tst_jax.io.tables.workbooks import WORKBOOKS, open_workbook
from tst_jax.io.text import Text
from tst_jax.series import Series, Values, folded

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class NestedOrigin(ListOrigin):
    """sktime's nested form: a row for each id, and a series in each cell."""

    index: Any = None

    def filled(self, series: Series, values: Values, bands: Bands) -> pd.DataFrame:
        return nested(super().filled(series, values, bands), self.index)


def nested(frames: list[pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    cells = np.empty((len(frames), frames[0].shape[1]), object)
    for row, place in np.ndindex(cells.shape):
        cells[row, place] = frames[row][frames[0].columns[place]]
    return pd.DataFrame(cells, index, frames[0].columns)


def read_table(
    path: Path, suffix: str, reading: Reading, piece: Callable[[Reading], Table] | None = None
) -> Source:
    """All of a file, or else the `piece` that this opens."""
    opened = piece or functools.partial(open_table, path, suffix)
    # The UCR archive's files: no header, a row per sample, the label first.
    long = reading.needs.continuous or reading.window or reading.id_column or reading.remaining_life
    may_be_ucr = suffix in (".tsv", ".txt") and not long and reading.layout != "long"
    table = opened(reading.replace(layout="rows") if may_be_ucr else reading)
    if reading.labels:  # `data.target_column` then names a column of that file
        inside = tuple(filter(None, map(table.find, reading.target_column or ())))
        reading = reading.replace(target_column=inside or (None if table.named else ()))
    length, channels = reading.expected or (0, 1)
    if not table.named and channels == 1 and (reading.layout == "rows" or may_be_ucr):
        labelled = reading.target_column
        if may_be_ucr and labelled is None:
            labelled = ("0",)
            log.info(
                "%s has no header, so column 0 is taken as the target. Name another with "
                "data.target_column, or a file of labels with data.labels.",
                path,
            )
        unlabelled = len(table.columns) == length
        reading = reading.replace(layout="rows", target_column=() if unlabelled else labelled)
    return to_series(table, reading)


def read_arff_table(path: Path, text: Text, header: Header, reading: Reading) -> Source:
    if header.target and reading.target_column is None and not reading.needs.continuous:
        task = reading.task or task_for(header.target)
        reading = reading.replace(task=task, target_column=header.names[-1:])
    return to_series(open_arff(path, text, header, reading), reading)


def open_table(path: Path, suffix: str, reading: Reading) -> Table:
    if suffix in (".xls", ".ods", ".json", ".h5", ".hdf5", ".mat", ".feather"):
        raise InputError(
            f"{path}: {suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npz."
        )
    if suffix in WORKBOOKS:
        return open_workbook(path, reading)
    return open_parquet(path, reading) if suffix in PARQUET else open_delimited(path, reading)


def read_frame(source: Any, reading: Reading) -> Source:
    if isinstance(source, list | tuple):
        parts = [read_frame(frame, reading.replace(layout="long")) for frame in source]
        return stacked("the list", parts, reading).replace(origin=ListOrigin(parts))
    frame = source.to_frame() if source.ndim == 1 else source
    if not frame.size:
        raise InputError(
            "The DataFrame is empty. Give it a row per time step, and a column per channel."
        )
    if isinstance(frame.iat[0, 0], pd.Series | np.ndarray):  # sktime's nested form
        cells = ({name: pd.Series(x) for name, x in row.items()} for _, row in frame.iterrows())
        rows = list(map(pd.DataFrame, cells))
        read = read_frame(rows, reading).with_series(ids=frame.index.to_numpy())
        assert isinstance(read.origin, ListOrigin)
        return read.replace(origin=NestedOrigin(read.origin.items, index=frame.index))
    table = frame_table("the DataFrame", source, reading)
    if frame.index.nlevels > 1:  # sktime's panels: (instance, time)
        *instance, time = list(table.columns)[: frame.index.nlevels]
        reading = reading.replace(layout="long", id_column=",".join(instance), time_column=(time,))
    return to_series(table, reading)


def stacked(name: str, parts: list[Source], reading: Reading) -> Source:
    """Single series as the samples of one, with their channels in the first one's order."""
    first, samples = parts[0].series, []
    for i, part in enumerate(part.series for part in parts):
        names, wanted = part.channel_names, first.channel_names
        if len(part) > 1 or set(map(folded, names)) != set(map(folded, wanted)):
            raise InputError(
                f"Sample {i} of {name} ({part.name}) should be one series with the channels "
                f"{listing(wanted)}, but is {len(part)} with {listing(names)}. "
                "Make them alike, or choose with data.channels."
            )
        samples.append(part.values[0][:, channel_places(part.name, names, wanted)])
    series = padded(name, samples).replace(channels=first.channels)
    source = Source(series, reading, columns=parts[0].columns, timing=parts[0].timing)
    groups = [None if x.series.groups is None else x.series.groups[0] for x in parts]
    return source.grouped(np.array(groups, object)) if source.having("group") else source
