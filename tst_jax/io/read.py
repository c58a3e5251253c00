"""The one entry point for data: any supported file or object in, a `Series` out.

Whatever holds a table is opened as one `Table`. `infer_schema` then settles all that is open, and
`to_series` follows that schema. Arrays and the archives' formats say what they hold.
"""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from tst_jax import files
from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io import arrays, codes, finding, monash, panels, targets
from tst_jax.io.schema import Schema
from tst_jax.io.source import ARRAYS, Origin, Source, channel_places
from tst_jax.io.tables import ids, label_table, opening
from tst_jax.io.tables.building import to_series
from tst_jax.io.tables.inference import infer_schema
from tst_jax.io.tables.table import BadCell, Table
from tst_jax.io.text import NoRows, inner_suffix
from tst_jax.series import Series, chunks, folded
from tst_jax.series.labels import in_one_form, warn_of_lookalikes

log = logging.getLogger(__name__)

LARGEST_VALUE = 1e30  # its square must stay finite


def read(given: Any, schema: Schema = Schema(), labels: Any = None) -> Source:
    """Returns the checked series of any data.

    Args:
        given: A path, an array, a list of samples, or frames.
        schema: The user's settings, or a model's.
        labels: Any that stand apart: an object, or the path of a file.
    """
    if isinstance(labels, str | os.PathLike):
        schema, labels = schema.replace(labels=os.fspath(labels)), None
    schema = schema.replace(columns={})
    if isinstance(given, str | os.PathLike):
        given = files.local_copy(given)
        require_file(given)
    found = (
        finding.find([str(given)], schema.labels)
        if isinstance(given, Path) and given.is_dir()
        else None
    )
    schema, label_table = with_labels_opened(schema, found)
    source = _of_folder(given, found, schema) if found else _read(given, schema)
    if labels is not None:
        source = targets.with_given(source, labels, given.index if hasattr(given, "iloc") else None)
    else:
        source = with_outer_labels(source, label_table, found)
    if schema.remaining_life:
        source = targets.with_remaining_life(source, schema.remaining_life)
    source = checked(source, schema, may_be_empty=bool(schema.expected))
    return targets.with_telling_groups(source) if schema.group_column is None else source


def of_table(table: Table, overrides: Schema) -> Source:
    """Returns the series in a table, by the two steps that every table goes through."""
    return to_series(table, infer_schema(table, overrides))


def _read(given: Any, schema: Schema) -> Source:
    if isinstance(given, Source):
        return given.replace(schema=schema)
    if isinstance(given, Path):
        return read_file(given, schema)
    is_list = isinstance(given, list | tuple) and len(given) > 0
    if hasattr(given[0] if is_list else given, "iloc"):
        return of_table(*opening.open_frames(given, schema))
    if is_list and np.ndim(given[0]) > 0:
        return arrays.from_list(given, schema)
    return arrays.from_array(given, schema)


def read_file(path: Path, schema: Schema) -> Source:
    """Returns the series of one file, in any format."""
    suffix = inner_suffix(path)
    if suffix in ARRAYS:
        return arrays.read_numpy(path, schema)
    if suffix in (".ts", ".arff"):
        return panels.read_panel(path, suffix, schema)
    if suffix == ".tsf":
        return monash.read_tsf(path, schema)
    if suffix in (".pkl", ".pickle", ".pt", ".pth"):
        raise InputError(
            f"{path} is a pickle, which could run code and is never loaded. Save it as .npz, "
            "Parquet or CSV."
        )
    return of_table(opening.open_table(path, schema), schema)


def _of_folder(folder: Path, found: finding.Found, schema: Schema) -> Source:
    schema = schema.replace(layout="long" if schema.expected else schema.layout or "long")

    def check(table: Table) -> None:
        """Reports a bad cell in the first files. Other objections may need the rest to settle."""
        try:
            with quietly():
                of_table(table, schema)
        except BadCell:
            raise
        except InputError:
            return

    names = {Path(path): name for path, name in found.names.items()}
    for path in (path for path in names if inner_suffix(path) in finding.PANELS):
        raise InputError(f"{path} holds many samples. Name it alone, or `tst-jax pack` the folder.")
    return of_table(opening.open_files(str(folder), names, schema, check), schema)


@contextlib.contextmanager
def quietly() -> Iterator[list[logging.LogRecord]]:
    """Holds back what the readers log, since they will say it again, or have."""
    notes: list[logging.LogRecord] = []
    handler = logging.Handler()
    handler.emit = notes.append  # type: ignore[method-assign,assignment]
    log = logging.getLogger("tst_jax")
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    try:
        yield notes
    finally:
        log.handlers, log.propagate = before[:2]
        log.setLevel(before[2])


def require_file(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise NoRows(f"{path} is empty. Check that it was saved or copied completely.")


def with_labels_opened(schema: Schema, found: finding.Found | None) -> tuple[Schema, Any]:
    """Opens any file of labels, before time is spent on the series.

    Returns:
        The schema with that file, and its table or array.
    """
    name = found.labels if found else schema.labels
    if not name:
        return schema, None
    path = files.local_copy(name)
    require_file(path)
    schema = schema.replace(labels=str(path))
    if inner_suffix(path) in ARRAYS:
        return schema, targets.from_numpy_file(path)
    table = label_table.open_labels(schema)
    lone = [column for column in list(table.columns)[1:] if not ids.ID_NAME.fullmatch(column)]
    if found and table.named and len(table.columns) == 2 and lone and lone != ["file"]:
        schema = schema.replace(target_column=schema.target_column or tuple(lone))  # so no channel
    return schema, table


def with_outer_labels(source: Source, given: Any, found: finding.Found | None) -> Source:
    """Returns the source with the labels of a file; or else with those that its folders name."""
    if given is not None:
        is_array = isinstance(given, np.ndarray)
        return source.labelled(given) if is_array else label_table.with_labels(given, source)
    series = source.series
    schema = source.schema
    if not (found and found.in_folders and schema.by_file) or schema.needs.continuous:
        return source
    classes = in_one_form(np.array([PurePath(name).parent.name for name in series.ids], object))  # type: ignore[union-attr]
    in_folders = all(classes) and {*series.ids} <= {*found.names.values()}  # type: ignore[misc]
    if series.targets is not None or not in_folders or len(set(classes)) <= (not schema.expected):
        return source
    log.info("%s: the labels are its folders' names, %s.", series.name, listing(np.unique(classes)))
    if "=" in classes[0]:
        key = classes[0].partition("=")[0]
        log.warning("If each folder holds one series, pass %s.", ids.flag("id_column", key))
    return source.labelled(classes)


def checked(source: Source, asked: Schema, may_be_empty: bool) -> Source:
    """Returns the source with the chosen channels and tidy labels, or refuses it."""
    columns = source.schema.columns
    lacks_groups = asked.group_column and source.series.groups is None
    if not (columns or asked.expected) and (
        asked.static_columns or asked.quality_columns or asked.step
    ):
        key = (
            "step"
            if asked.step
            else "static_columns"
            if asked.static_columns
            else "quality_columns"
        )
        if key != "step" or source.series.times is None:
            raise InputError(
                f"{source.series.name} has no columns for data.{key}. In an array, a static input "
                "is a level channel, a bad reading is NaN, and the steps are even."
            )
    if lacks_groups and not asked.expected:
        raise InputError(
            f"{source.series.name} has no column {asked.group_column!r} for data.group_column. "
            "In a .npz, the groups are `groups`."
        )
    known = [*columns, *source.series.channel_names]
    for name in () if asked.expected else asked.columns_with_codes:
        if folded(name) not in map(folded, known):
            raise InputError(f"data.missing_value names {name!r}. {suggestion(name, known)}")
    swap = source.origin.swap
    source = _chosen_channels(source, asked)
    schema = source.schema
    series = targets.tidied(source.series, schema, source.origin.declares_classes)
    series = series if series.ids is None else series.replace(ids=in_one_form(series.ids))
    _check_names(series, bool(schema.having("variable")))
    _check_values(series, may_be_empty)
    if swap and not asked.expected and series.num_channels > series.values.shape[1]:
        shape = f"{series.values.shape[1]} steps of {series.num_channels} channels"
        log.warning("%s is read as %s. If its axes are swapped, %s.", series.name, shape, swap)

    found = codes.find(series, schema)
    codes.tell(series, schema, found)
    missing = codes.taken(found, schema)
    return source.replace(
        series=codes.without(series, schema, missing),
        schema=schema.replace(codes=missing or None),
        as_written=None if asked.expected else series,
    )


def _chosen_channels(source: Source, schema: Schema) -> Source:
    """Applies `data.channels` to sources without names, by number, and checks the count."""
    series = source.series
    wanted = () if source.schema.layout == "rows" else schema.channels or ()
    by_number = wanted and wanted != series.channels and all(name.isdecimal() for name in wanted)
    if by_number and not (schema.expected and series.num_channels == len(wanted)):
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
    elif series.channels and wanted and not by_number and not source.schema.columns:
        order = channel_places(series.name, series.channels, wanted)
        series = series.replace(values=series.values[:, :, order], channels=wanted)
        source = source.replace(series=series)
    elif series.channels is None and wanted and not by_number and not schema.expected:
        if len(wanted) != series.num_channels:
            raise InputError(
                f"{series.name} has no channel names. Give data.channels as numbers from 0, or a "
                f"name for each of its {series.num_channels} channels."
            )
        log.info("%s has no channel names, so data.channels names them in order.", series.name)
        source = source.with_series(channels=wanted)
    if schema.expected and series.num_channels != schema.expected[1]:
        expected = schema.expected[1]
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
