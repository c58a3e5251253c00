"""NumPy arrays, lists of them, `.npy` and `.npz`."""

import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax.errors import InputError, listing
from tst_jax.io import codes, limits
from tst_jax.io.schema import Schema
from tst_jax.io.source import Bands, Origin, Source
from tst_jax.io.text import check_archive
from tst_jax.series import Series, Values


@dataclass(frozen=True, eq=False)
class ArrayOrigin(Origin):
    """An array, whose shape and type its answers have."""

    given: np.ndarray
    swap = "make them (samples, time, channels) with x.swapaxes(1, 2), or (time, channels) with x.T"

    def shaped(self, values: Values) -> np.ndarray:
        kind = self.given.dtype if self.given.dtype.kind == "f" else float
        return values.reshape(self.given.shape).astype(kind, copy=False)

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        """An archive may hold further arrays, and quantiles take the place of the values."""
        return isinstance(self.given, np.memmap) and not bands

    def as_array(self, values: Values, bands: Bands) -> np.ndarray:
        array = super().as_array(values, bands)
        if not bands:  # the gaps that stay get their codes for missing back
            np.copyto(array, _numeric(self.given, "the array"), where=np.isnan(array))
        return array


@dataclass(frozen=True, eq=False)
class ListOrigin(Origin):
    """A list with an array for each sample."""

    items: Sequence[Any]
    swap = "make each sample (time, channels) with .T"

    def filled(self, series: Series, values: Values, bands: Bands) -> list[np.ndarray]:
        arrays = []
        for sample, item in enumerate(self.items):
            steps = sample, slice(len(item))
            own = {name: band[steps] for name, band in bands.items()}
            arrays.append(ArrayOrigin(np.asanyarray(item)).as_array(values[steps], own))
        return arrays


def load(path: Path, main: str, *others: str) -> dict[str, np.ndarray]:
    """Returns some of a NumPy file's arrays, by name. A `.npy` is memory-mapped.

    Args:
        path: A `.npy` or `.npz`.
        main: The name, in any case, of the array that it must have. A lone array may have any.
        others: The names of those that it may have.
    """
    if zipfile.is_zipfile(path):
        check_archive(path)
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {main: loaded}
        with loaded:
            names = {main if len(loaded) == 1 else name.lower(): name for name in loaded}
            if main in names:
                return {name: loaded[names[name]] for name in names.keys() & {main, *others}}
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        problem = "is cut off, damaged or not a NumPy file. Save or copy it again."
        if re.search("(?i)pickle|object", str(error)):
            problem = (
                "holds pickled objects, which could run code and are never loaded. Save plain "
                "arrays: pad unequal series with NaN, and convert text labels with y.astype(str)."
            )
        raise InputError(f"{path} {problem}") from None
    raise InputError(
        f"{path} holds {listing(loaded.files)}. Save the series as X, and labels as y."
    )


def read_numpy(path: Path, schema: Schema) -> Source:
    """Returns the series of a `.npy`, or of a `.npz` with `X` and optionally `y` and `groups`."""
    arrays = load(path, "x", "y", "groups")
    source = from_array(arrays["x"], schema, str(path))
    if "groups" in arrays:
        source = source.grouped(arrays["groups"])
    return source.labelled(arrays["y"]) if "y" in arrays else source


def from_array(array: Any, schema: Schema, name: str = "the array") -> Source:
    """Returns the series in an array of up to three axes, without copying it."""
    values = _numeric(array, name)
    if values.ndim not in (1, 2, 3) or not values.size:
        raise InputError(
            f"{name} has shape {values.shape}. It should be (samples, time, channels), none of "
            "them 0."
        )
    if values.ndim == 2 and _rows_are_samples(values.shape[1], schema):
        values = values[:, :, None]
    elif values.ndim < 3:
        values = values.reshape(1, len(values), -1)
    samples, time, channels = values.shape
    limits.check_shape(name, samples, time, channels, in_memory=bool(schema.missing_value))
    series = codes.without_listed(Series(values, np.full(samples, time), name), schema)
    return Source(series, schema, ArrayOrigin(array) if isinstance(array, np.ndarray) else Origin())


def from_list(items: Sequence[Any], schema: Schema) -> Source:
    """Returns the series of samples of any lengths, each (time, channels) or (time,)."""
    samples = [_numeric(item, f"sample {i} of the list") for i, item in enumerate(items)]
    samples = [sample[:, None] if sample.ndim == 1 else sample for sample in samples]
    for i, sample in enumerate(samples):
        if sample.ndim != 2 or not sample.size or sample.shape[1] != samples[0].shape[1]:
            raise InputError(
                f"Sample {i} of the list has shape {sample.shape}, and the first "
                f"{samples[0].shape}. Each should be (time, channels), not empty, with the same "
                "channels. If their axes are swapped, transpose each."
            )
    series = codes.without_listed(limits.padded("the list", samples), schema)
    return Source(series, schema, ListOrigin(items))


def _rows_are_samples(columns: int, schema: Schema) -> bool:
    """Returns whether a matrix is (samples, time), and not the (time, channels) of one series."""
    if schema.expected:
        return schema.expected[1] == 1 and columns > 1
    one_series = schema.needs.continuous or schema.window
    return schema.layout == "rows" if schema.layout else not one_series


def _numeric(array: Any, name: str) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(array):
            return np.ma.filled(array.astype(float), np.nan)
        values = np.asanyarray(array)
        if values.dtype.kind in "cmMV":
            raise TypeError(f"its type is {values.dtype}")
        return values if values.dtype.kind in "fiub" else values.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is not an array of real numbers ({error}). Use NaN for missing values."
        ) from None
