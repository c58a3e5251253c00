"""Reading a table in any format, a DataFrame, or one of sktime's panels."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.data.series import padded
from tst_jax.errors import InputError, listing
from tst_jax.formats.arrays import ListOrigin
from tst_jax.formats.reading import Reading
from tst_jax.formats.source import Source
from tst_jax.formats.tables.delimited import open_delimited
from tst_jax.formats.tables.frames import PARQUET, frame_table, open_parquet
from tst_jax.formats.tables.layouts import to_series
from tst_jax.formats.tables.table import Table
from tst_jax.formats.tables.workbooks import WORKBOOKS, open_workbook


def read_table(path: Path, suffix: str, reading: Reading) -> Source:
    # The UCR archive's files: no header, a row per sample, the label first.
    may_be_ucr = (
        suffix in (".tsv", ".txt")
        and not (reading.needs.continuous or reading.window or reading.id_column)
        and reading.layout != "long"
    )
    table = open_table(path, suffix, reading.replace(layout="rows") if may_be_ucr else reading)
    if not table.named and (reading.layout == "rows" or may_be_ucr):
        labelled = ("0",) if may_be_ucr and reading.target_column is None else reading.target_column
        length, channels = reading.expected or (0, 1)
        if channels == 1:
            reading = reading.replace(
                layout="rows",
                target_column=() if len(table.columns) == length else labelled,
            )
    return to_series(table, reading)


def open_table(path: Path, suffix: str, reading: Reading) -> Table:
    if suffix in (".xls", ".ods", ".json", ".h5", ".hdf5", ".mat", ".feather"):
        raise InputError(
            f"{path}: {suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npz."
        )
    if suffix in WORKBOOKS:
        return open_workbook(path, reading)
    return open_parquet(path) if suffix in PARQUET else open_delimited(path, reading)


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
        rows = [
            pd.DataFrame({name: pd.Series(cell) for name, cell in row.items()})
            for _, row in frame.iterrows()
        ]
        return read_frame(rows, reading).with_series(ids=frame.index.to_numpy())
    table = frame_table("the DataFrame", source)
    if frame.index.nlevels > 1:  # sktime's panels: (instance, time)
        *instance, time = list(table.columns)[: frame.index.nlevels]
        if len(instance) > 1:
            raise InputError("The DataFrame's index has more than two levels. Make it (id, time).")
        reading = reading.replace(layout="long", id_column=instance[0], time_column=(time,))
    return to_series(table, reading)


def stacked(name: str, parts: list[Source], reading: Reading) -> Source:
    """Single series as the samples of one, with their channels in the first one's order."""
    first, samples = parts[0].series, []
    for i, part in enumerate(part.series for part in parts):
        order = {channel.casefold(): place for place, channel in enumerate(part.channel_names)}
        wanted = [channel.casefold() for channel in first.channel_names]
        if len(part) > 1 or set(order) != set(wanted):
            raise InputError(
                f"Sample {i} of {name} ({part.name}) should be one series with the channels "
                f"{listing(first.channel_names)}, but is {len(part)} with "
                f"{listing(part.channel_names)}. Make them alike, or choose with data.channels."
            )
        samples.append(part.values[0][:, [order[channel] for channel in wanted]])
    series = padded(name, samples).replace(channels=first.channels)
    return Source(series, reading, ignored=parts[0].ignored)
