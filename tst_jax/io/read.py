"""The one entry point for data: any supported file or object in, a `Series` out.

Whatever holds a table is opened as one `Table`. `infer_schema` then settles all that is open, and
`to_series` follows that schema. Arrays and the archives' formats say what they hold.
"""

import contextlib
import logging
import logging.handlers
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io import arrays, codes, finding, monash, panels, targets
from tst_jax.io.schema import Schema
from tst_jax.io.source import ARRAYS, Origin, Source, channel_places, existing_copy
from tst_jax.io.tables import opening
from tst_jax.io.tables.building import to_series
from tst_jax.io.tables.inference import infer_schema
from tst_jax.io.tables.label_table import with_labels_opened, with_outer_labels
from tst_jax.io.tables.table import BadCell, Table
from tst_jax.io.text import inner_suffix
from tst_jax.series import Series, chunks, folded
from tst_jax.series.labels import in_one_form, warn_of_lookalikes

log = logging.getLogger(__name__)

LARGEST_VALUE = np.float64(1e30)  # its square must stay finite


def read(given: Any, schema: Schema = Schema(), labels: Any = None) -> Source:
    """Returns the checked series of any data.

    Args:
        given: A path, an array, a list of samples, or frames.
        schema: The user's settings, or a model's.
        labels: Any that stand apart: an object, or the path of a file.
    """
    if isinstance(labels, str | os.PathLike):
        schema, labels = schema.replace(labels=os.fspath(labels)), None
    found = None
    if isinstance(given, str | os.PathLike):
        given = existing_copy(given)
        found = finding.find([str(given)], schema.labels) if given.is_dir() else None
    schema, outer = with_labels_opened(schema.replace(columns={}), found)
    source = _of_folder(given, found, schema) if found else _read(given, schema)
    if labels is None:
        source = with_outer_labels(source, outer, found)
    else:
        source = targets.with_given(source, labels, given.index if hasattr(given, "iloc") else None)
    if schema.remaining_life:
        source = targets.with_remaining_life(source, schema.remaining_life)
    source = checked(source, schema, may_be_empty=bool(schema.expected))
    return targets.with_telling_groups(source) if schema.group_column is None else source


def tell_roles(schema: Schema) -> None:
    """Logs what each column that is no channel was taken for."""
    for role in ("id", "time", "variable", "label", "static", "group", "quality"):
        if schema.having(role):
            log.info("%s: %s", role.capitalize(), listing(schema.having(role)))
    if schema.left_out:
        log.info("Not used: %s", schema.left_out)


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
    """Returns the series of a folder, in whose files each row is a step unless the user says."""
    if schema.expected or not schema.layout:
        schema = schema.replace(layout="long")

    def check(table: Table) -> None:
        """Reports a bad cell in the first files. Other objections may need the rest to settle."""
        try:
            with quietly():
                of_table(table, schema)
        except InputError as error:
            if isinstance(error, BadCell):
                raise

    names = {Path(path): name for path, name in found.names.items()}
    for path in names:
        if inner_suffix(path) in finding.PANELS:
            raise InputError(
                f"{path} holds many samples. Name it alone, or `tst-jax pack` the folder."
            )
    return of_table(opening.open_files(str(folder), names, schema, check), schema)


@contextlib.contextmanager
def quietly() -> Iterator[list[logging.LogRecord]]:
    """Holds back what the readers log, since they will say it again, or have."""
    handler = logging.handlers.BufferingHandler(sys.maxsize)
    root = logging.getLogger("tst_jax")
    handlers, propagate, level = root.handlers, root.propagate, root.level
    root.handlers, root.propagate = [handler], False
    root.setLevel(logging.INFO)
    try:
        yield handler.buffer
    finally:
        root.handlers, root.propagate = handlers, propagate
        root.setLevel(level)


def checked(source: Source, asked: Schema, may_be_empty: bool) -> Source:
    """Returns the source with the chosen channels, tidy labels and no codes; or refuses it.

    Args:
        source: As its format's reader gave it.
        asked: The user's settings, or a model's.
        may_be_empty: Whether all of its values may be missing.
    """
    if not asked.expected:
        _check_keys(source, asked)
    source = _with_channels(source, asked)
    _check_shape(source, asked)
    schema = source.schema
    series = targets.tidied(source.series, schema, source.origin.declares_classes)
    series = series if series.ids is None else series.replace(ids=in_one_form(series.ids))
    _check_names(series, schema)
    _check_values(series, may_be_empty)

    found = codes.find(series, schema)
    codes.tell(series, schema, found)
    missing = codes.taken(found, schema)
    return source.replace(
        series=codes.without(series, schema, missing),
        schema=schema.replace(codes=missing or None),
        as_written=None if asked.expected else series,
    )


def _check_keys(source: Source, asked: Schema) -> None:
    """Refuses settings that the source has given nothing to apply to."""
    series, columns = source.series, source.schema.columns
    applied = {
        "static_columns": columns,
        "quality_columns": columns,
        "step": series.times is not None or columns,
        "group_column": series.groups is not None,
    }
    for key in applied:
        if getattr(asked, key) and not applied[key]:
            raise InputError(
                f"{series.name} has no columns for data.{key}. In an array, a static input is a "
                "level channel, a bad reading is NaN, and the steps are even. In a .npz, the "
                "groups are `groups`."
            )
    known = [*columns, *series.channel_names]
    for name in asked.columns_with_codes:
        if folded(name) not in map(folded, known):
            raise InputError(f"data.missing_value names {name!r}. {suggestion(name, known)}")


def _with_channels(source: Source, asked: Schema) -> Source:
    """Applies `data.channels` where no header has: numbers choose channels, and words name them."""
    series, wanted = source.series, asked.channels
    if not wanted or wanted == series.channels or source.schema.layout == "rows":
        return source
    as_many = len(wanted) == series.num_channels
    if all(map(str.isdecimal, wanted)):
        if asked.expected and as_many:  # a model is given just its own
            return source
        places = channel_places(series.name, list(map(str, range(series.num_channels))), wanted)
        names = series.channels and tuple(series.channels[place] for place in places)
        # The source has further channels, so it cannot be given back in its own form.
        source = source.replace(origin=Origin())
        return source.with_series(values=series.values[:, :, places], channels=names)
    if asked.expected or (series.channels and source.schema.columns):
        return source
    if not as_many:
        raise InputError(
            f"{series.name} has no channel names. Give data.channels as numbers from 0, or a "
            f"name for each of its {series.num_channels} channels."
        )
    log.info("%s has no channel names, so data.channels names them in order.", series.name)
    return source.with_series(channels=wanted)


def _check_shape(source: Source, asked: Schema) -> None:
    """Refuses more or fewer channels than a model takes. In training, warns of swapped axes."""
    name, swap = source.series.name, source.origin.swap
    _, steps, channels = source.series.values.shape
    if not asked.expected:
        if swap and channels > steps:
            shape = f"{steps} steps of {channels} channels"
            log.warning("%s is read as %s. If its axes are swapped, %s.", name, shape, swap)
    elif channels != (expected := asked.expected[1]):
        remedy = f"Give it the model's channels ({listing(asked.names or range(expected))})."
        if swap and steps == expected:
            remedy = f"The axes look swapped: {swap}."
        raise InputError(
            f"{name} has {channels} channels, but the model takes {expected}. {remedy}"
        )


def _check_names(series: Series, schema: Schema) -> None:
    """Warns of lookalikes among words from cells. Those in a header are deliberate."""
    variables = schema.having("variable")
    channels = [name for name in series.channel_names if variables or "=" in name]
    keys = map(np.asarray, (series.targets, series.ids))
    warn_of_lookalikes(series.name, channels, *(a.flat for a in keys if a.dtype.kind in "OU"))


def _check_values(series: Series, may_be_empty: bool) -> None:
    """Refuses values that are too large, or all missing."""
    if series.values.dtype.kind != "f":
        return
    enough = may_be_empty
    for samples, steps in chunks(series.values):
        cells = series.values[samples, steps]
        enough = enough or not np.isnan(cells).all()
        too_large = np.abs(cells) > LARGEST_VALUE
        if too_large.any():
            sample, step, channel = np.argwhere(too_large)[0]
            raise InputError(
                f"{series.name} has an infinite or enormous value "
                f"({cells[sample, step, channel]}) in sample {samples.start + sample}, step "
                f"{steps.start + step}, channel {series.channel_names[channel]}. Replace it with "
                "NaN if it is missing."
            )
    if not enough:
        raise InputError(
            f"{series.name} has only missing values. Check the file, and data.missing_value."
        )
