"""The one entry point for data: any supported file or object in, a `Series` out."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax.data.series import Series, chunks
from tst_jax.errors import InputError, listing
from tst_jax.formats import arrays
from tst_jax.formats.reading import Reading
from tst_jax.formats.source import Origin, Source
from tst_jax.formats.text import inner_suffix

log = logging.getLogger(__name__)

LARGEST_VALUE = 1e30  # its square must stay finite
SENTINELS = (-99999, -9999, -999.9, -999, -200, -99.9, -99, 999, 999.9, 9999, 99999)


def read(given: Any, reading: Reading = Reading(), targets: Any = None) -> Source:
    """Reads and checks a path, an array, a list of samples or a DataFrame."""
    source = _read(given, reading)
    if targets is not None:
        source = arrays.with_targets(source, targets)
    source = _chosen_channels(source, reading)
    series = source.series
    _check_values(series, may_be_empty=bool(reading.expected))
    for code, channels in suspect_codes(series).items():
        log.warning(
            "%s: %s looks like a code for missing in %s. If it is, "
            "pass --config.data.missing_value=%s",
            series.name, code, listing(channels, 5), code,
        )  # fmt: skip
    return source


def _read(source: Any, reading: Reading) -> Source:
    # The table readers are imported late because pandas is slow to load.
    if isinstance(source, str | os.PathLike):
        return _read_path(Path(source).expanduser(), reading)
    is_list = isinstance(source, list | tuple) and len(source) > 0
    if hasattr(source, "iloc") or (is_list and hasattr(source[0], "iloc")):
        from tst_jax.formats.tables.sources import read_frame

        return read_frame(source, reading)
    if is_list and np.ndim(source[0]) > 0:
        return arrays.from_list(source, reading)
    return arrays.from_array(source, reading)


def _read_path(path: Path, reading: Reading) -> Source:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Check that it was saved or copied completely.")
    suffix = "" if path.is_dir() else inner_suffix(path)
    if suffix in (".npy", ".npz"):
        return arrays.read_numpy(path, reading)
    if suffix in (".ts", ".arff"):
        from tst_jax.formats.panels import read_panel

        return read_panel(path, suffix, reading)
    if suffix in (".pkl", ".pickle", ".pt", ".pth"):
        raise InputError(
            f"{path} is a pickle, which could run code and is never loaded. Save it as .npz, "
            "Parquet or CSV."
        )
    from tst_jax.formats.tables.folder import read_folder
    from tst_jax.formats.tables.sources import read_table

    return read_folder(path, reading) if path.is_dir() else read_table(path, suffix, reading)


def _chosen_channels(source: Source, reading: Reading) -> Source:
    """Applies `data.channels` to sources without names, by number, and checks the count."""
    series = source.series
    wanted = () if source.reading.layout == "rows" else reading.channels or ()
    by_number = wanted and wanted != series.channels and all(name.isdecimal() for name in wanted)
    if by_number and not (reading.expected and series.num_channels == len(wanted)):
        numbers = [int(name) for name in wanted]
        if max(numbers) >= series.num_channels:
            raise InputError(
                f"{series.name} has channels 0 to {series.num_channels - 1}, "
                f"and no {max(numbers)}. Correct data.channels."
            )
        names = series.channels and tuple(series.channels[number] for number in numbers)
        series = series.replace(values=series.values[:, :, numbers], channels=names)
        # The source has further channels, so it cannot be given back in its own form.
        source = source.replace(series=series, origin=Origin())
    elif series.channels is None and wanted and not by_number and not reading.expected:
        raise InputError(
            f"{series.name} has no channel names. Give data.channels as numbers from 0."
        )
    if reading.expected and series.num_channels != reading.expected[1]:
        expected = reading.expected[1]
        remedy = f"Give it the model's channels{': ' + listing(wanted) if wanted else ''}."
        if series.values.shape[1] == expected:
            remedy = "The axes look swapped: make them (samples, time, channels) with swapaxes."
        raise InputError(
            f"{series.name} has {series.num_channels} channels, but the model takes {expected}. "
            f"{remedy}"
        )
    return source


def _check_values(series: Series, may_be_empty: bool) -> None:
    any_value = False
    for samples, steps in chunks(series.values):
        cells = series.values[samples, steps]
        if cells.dtype.kind != "f":
            return
        any_value = any_value or not np.isnan(cells).all()
        too_large = np.abs(cells) > min(LARGEST_VALUE, float(np.finfo(cells.dtype).max))
        if too_large.any():
            sample, step, channel = np.argwhere(too_large)[0]
            raise InputError(
                f"{series.name} has an infinite or enormous value "
                f"({cells[sample, step, channel]}) in sample {samples.start + sample}, step "
                f"{steps.start + step}, channel {series.channel_names[channel]}. Replace it with "
                "NaN if it is missing."
            )
    if not any_value and not may_be_empty:
        raise InputError(
            f"{series.name} has only missing values. Check the file, and data.missing_value."
        )


def suspect_codes(series: Series) -> dict[float, list[str]]:
    """Usual codes for missing that recur far from a channel's other values, and where."""
    cells = series.values[next(chunks(series.values))].reshape(-1, series.num_channels)
    columns = np.array(cells.T, float, order="C")
    ends = np.stack([np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1)])
    suspects: dict[float, list[str]] = {}
    for code in SENTINELS:
        for channel in np.flatnonzero((ends == code).any(axis=0)):
            column = columns[channel]
            others = column[(column != code) & ~np.isnan(column)]
            if (
                (column == code).sum() > 1
                and len(others)
                and abs(others - code).min() > others.std()
            ):
                suspects.setdefault(code, []).append(series.channel_names[channel])
    return suspects
