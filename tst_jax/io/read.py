"""The one entry point for data: any supported file or object in, a `Series` out."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax import files
from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io import arrays, codes, monash, targets
from tst_jax.io.reading import Reading
from tst_jax.io.source import ARRAYS, Origin, Source, channel_places
from tst_jax.io.text import inner_suffix
from tst_jax.series import Series, chunks, folded
from tst_jax.series.labels import in_one_form, warn_of_lookalikes

log = logging.getLogger(__name__)

LARGEST_VALUE = 1e30  # its square must stay finite


def read(given: Any, reading: Reading = Reading(), labels: Any = None) -> Source:
    """Reads and checks a path, an array, a list of samples or a DataFrame, and any labels apart."""
    if isinstance(labels, str | os.PathLike):
        reading, labels = reading.replace(labels=os.fspath(labels)), None
    if reading.labels:
        reading = reading.replace(labels=str(files.local_copy(reading.labels)))
        require_file(Path(str(reading.labels)))
    source = _read(given, reading)
    if labels is not None:
        source = targets.with_given(source, labels, given.index if hasattr(given, "iloc") else None)
    elif reading.labels:
        source = with_labels_file(Path(reading.labels), source, reading)
    if reading.remaining_life:
        source = targets.with_remaining_life(source, reading.remaining_life)
    source = checked(source, reading, may_be_empty=bool(reading.expected))
    if reading.group_column is None and source.columns and source.series.groups is not None:
        from tst_jax.io.tables import groups

        return groups.kept_if_telling(source)
    return source


def checked(source: Source, reading: Reading, may_be_empty: bool) -> Source:
    """With the chosen channels and tidy labels, unless it is refused."""
    lacks_groups = reading.group_column and source.series.groups is None
    if (reading.static_columns or lacks_groups) and not (source.columns or reading.expected):
        raise InputError(
            f"{source.series.name} has no columns for data.static_columns or data.group_column. "
            "In an array, a static input is a level channel, and groups are `groups` in a .npz."
        )
    if reading.quality_columns and not (source.columns or reading.expected):
        raise InputError(
            f"{source.series.name} has no columns for data.quality_columns. "
            "Set its bad readings to NaN instead."
        )
    known = [*source.columns, *source.series.channel_names]
    for name in () if reading.expected else reading.columns_with_codes:
        if folded(name) not in map(folded, known):
            raise InputError(f"data.missing_value names {name!r}. {suggestion(name, known)}")
    swap, source = source.origin.swap, _chosen_channels(source, reading)
    series = targets.tidied(source.series, source.reading, source.origin.declares_classes)
    series = series if series.ids is None else series.replace(ids=in_one_form(series.ids))
    _check_names(series, bool(source.having("variable")))
    _check_values(series, may_be_empty)
    if swap and not reading.expected and series.num_channels > series.values.shape[1]:
        shape = f"{series.values.shape[1]} steps of {series.num_channels} channels"
        log.warning("%s is read as %s. If its axes are swapped, %s.", series.name, shape, swap)
    return _without_codes(source.replace(series=series))


def _without_codes(source: Source) -> Source:
    written, reading = source.series, source.reading
    found = codes.find(written, reading)
    codes.tell(written, reading, found)
    missing = codes.taken(found, reading)
    return source.replace(
        series=codes.without(written, reading, missing),
        reading=reading.replace(codes=missing or None),
        as_written=None if reading.expected else written,
    )


def _read(source: Any, reading: Reading) -> Source:
    # The table readers are imported late because pandas is slow to load.
    if isinstance(source, Source):
        return source.replace(reading=reading)
    if isinstance(source, str | os.PathLike):
        return read_path(files.local_copy(source), reading)
    is_list = isinstance(source, list | tuple) and len(source) > 0
    if hasattr(source, "iloc") or (is_list and hasattr(source[0], "iloc")):
        from tst_jax.io.tables.sources import read_frame

        return read_frame(source, reading)
    if is_list and np.ndim(source[0]) > 0:
        return arrays.from_list(source, reading)
    return arrays.from_array(source, reading)


def with_labels_file(path: Path, source: Source, reading: Reading) -> Source:
    if inner_suffix(path) in ARRAYS:
        return source.labelled(targets.from_numpy_file(path))
    from tst_jax.io.tables.label_table import with_labels

    return with_labels(path, source, reading)


def require_file(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise InputError(f"{path} is empty. Check that it was saved or copied completely.")


def read_path(path: Path, reading: Reading) -> Source:
    require_file(path)
    suffix = "" if path.is_dir() else inner_suffix(path)
    if suffix in ARRAYS:
        return arrays.read_numpy(path, reading)
    if suffix in (".ts", ".arff"):
        from tst_jax.io.panels import read_panel

        return read_panel(path, suffix, reading)
    if suffix == ".tsf":
        return monash.read_tsf(path, reading)
    if suffix in (".pkl", ".pickle", ".pt", ".pth"):
        raise InputError(
            f"{path} is a pickle, which could run code and is never loaded. Save it as .npz, "
            "Parquet or CSV."
        )
    from tst_jax.io.tables.folder import read_folder
    from tst_jax.io.tables.sources import read_table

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
    elif series.channels and wanted and not by_number and not source.columns:
        order = channel_places(series.name, series.channels, wanted)
        series = series.replace(values=series.values[:, :, order], channels=wanted)
        source = source.replace(series=series)
    elif series.channels is None and wanted and not by_number and not reading.expected:
        if len(wanted) != series.num_channels:
            raise InputError(
                f"{series.name} has no channel names. Give data.channels as numbers from 0, or a "
                f"name for each of its {series.num_channels} channels."
            )
        log.info("%s has no channel names, so data.channels names them in order.", series.name)
        source = source.with_series(channels=wanted)
    if reading.expected and series.num_channels != reading.expected[1]:
        expected = reading.expected[1]
        remedy = f"Give it the model's channels{': ' + listing(wanted) if wanted else ''}."
        if wanted and len(wanted) != expected:
            remedy = "To use other channels, train again with this data.channels."
        if series.values.shape[1] == expected and source.origin.swap:
            remedy = f"The axes look swapped: {source.origin.swap}."
        raise InputError(
            f"{series.name} has {series.num_channels} channels, but the model takes {expected}. "
            f"{remedy}"
        )
    return source


def _check_names(series: Series, has_variables: bool) -> None:
    """Of the channels, those that cells name: variables and categories. Headers are deliberate."""
    channels = [name for name in series.channel_names if has_variables or "=" in name]
    keys = map(np.asarray, (series.targets, series.ids))
    warn_of_lookalikes(series.name, channels, *(a.flat for a in keys if a.dtype.kind in "OU"))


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
