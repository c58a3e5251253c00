"""NumPy arrays, lists of them, `.npy` and `.npz`."""

import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax.errors import InputError, listing
from tst_jax.io import limits
from tst_jax.io.limits import padded
from tst_jax.io.schema import Schema
from tst_jax.io.source import Bands, Origin, Source
from tst_jax.io.text import check_archive
from tst_jax.series import Series, Values


@dataclass(frozen=True, eq=False)
class ArrayOrigin(Origin):
    given: np.ndarray

    @property
    def swap(self) -> str:  # type: ignore[override]
        if self.given.ndim == 3:
            return "make them (samples, time, channels) with x.swapaxes(1, 2)"
        return "make them (time, channels) with x.T"

    def shaped(self, values: Values) -> np.ndarray:
        kind = self.given.dtype
        return values.reshape(self.given.shape).astype(
            kind if kind.kind == "f" else float, copy=False
        )

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        """An archive may hold further arrays, and quantiles take the place of the values."""
        return isinstance(self.given, np.memmap) and not bands

    def as_given(self, array: np.ndarray) -> np.ndarray:
        np.copyto(array, _numeric(self.given, "the array"), where=np.isnan(array))
        return array


@dataclass(frozen=True, eq=False)
class ListOrigin(Origin):
    items: list[ArrayOrigin]
    swap = "make each sample (time, channels) with .T"

    def filled(self, series: Series, values: Values, bands: Bands) -> list[np.ndarray]:
        def filled(sample: int, item: ArrayOrigin) -> np.ndarray:
            own = sample, slice(series.lengths[sample])
            return item.filled(series, values[own], {name: x[own] for name, x in bands.items()})

        return [filled(*pair) for pair in enumerate(self.items)]


def read_numpy(path: Path, schema: Schema) -> Source:
    """A `.npy` is memory-mapped. A `.npz` holds `X`, and optionally `y` and `groups`."""
    if zipfile.is_zipfile(path):
        check_archive(path)
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return from_array(loaded, schema, str(path))
        with loaded:
            names = {name.lower(): name for name in loaded.files}
            if "x" not in names and len(names) != 1:
                raise InputError(
                    f"{path} holds {listing(loaded.files)}. Save the series as X, "
                    "and any labels as y."
                )
            source = from_array(loaded[names.get("x", loaded.files[0])], schema, str(path))
            if {"x", "groups"} <= set(names):
                source = source.grouped(loaded[names["groups"]])
            return source.labelled(loaded[names["y"]]) if {"x", "y"} <= set(names) else source
    except InputError:
        raise
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        with path.open("rb") as file:
            pickled = file.read(1) == b"\x80" or "object" in str(error).lower()
        if pickled:
            raise InputError(
                f"{path} holds pickled objects, which could run code and are never loaded. Save "
                "plain arrays: pad unequal series with NaN, and convert text labels with "
                "y.astype(str)."
            ) from None
        raise InputError(
            f"{path} is cut off, damaged or not a NumPy file. Save or copy it again."
        ) from None


def from_array(array: Any, schema: Schema, name: str = "the array") -> Source:
    values = _numeric(array, name)
    if values.ndim == 2 and _rows_are_samples(values.shape, schema):
        values = values[:, :, None]
    elif values.ndim in (1, 2):
        values = values.reshape(1, len(values), -1) if values.size else values
    if values.ndim != 3 or not values.size:
        raise InputError(
            f"{name} has shape {np.shape(array)}. It should be (samples, time, channels), "
            "none of them 0."
        )
    samples, time, channels = values.shape
    limits.check_shape(name, samples, time, channels, in_memory=bool(schema.missing_value))
    values = _without_codes(values, schema)
    origin = ArrayOrigin(array) if isinstance(array, np.ndarray) else Origin()
    return Source(Series(values, np.full(samples, time), name), schema, origin)


def from_list(items: Sequence[Any], schema: Schema) -> Source:
    """Samples of unequal length, each (time, channels) or (time,)."""
    samples = [_numeric(item, f"sample {i} of the list") for i, item in enumerate(items)]
    samples = [sample[:, None] if sample.ndim == 1 else sample for sample in samples]
    for i, sample in enumerate(samples):
        if sample.ndim != 2 or not sample.size or sample.shape[1] != samples[0].shape[1]:
            swapped = sample.ndim == 2 and len({len(sample) for sample in samples}) == 1
            raise InputError(
                f"Sample {i} of the list has shape {sample.shape}, and the first "
                f"{samples[0].shape}. Each should be (time, channels), not empty, with the same "
                f"channels.{' Their axes look swapped: transpose each.' if swapped else ''}"
            )
    series = padded("the list", samples)
    series = series.replace(values=_without_codes(series.values, schema))
    return Source(series, schema, ListOrigin([ArrayOrigin(np.asanyarray(x)) for x in items]))


def _without_codes(values: Values, schema: Schema) -> Values:
    if not schema.missing_value:
        return values
    names = schema.channels if schema.expected else None  # a model's names stand for the places
    if not names or len(names) != values.shape[2]:
        names = tuple(map(str, range(values.shape[2])))
    return np.stack([schema.without_codes(values[..., i], n) for i, n in enumerate(names)], -1)


def _rows_are_samples(shape: tuple[int, ...], schema: Schema) -> bool:
    """Whether a matrix is (samples, time), and not the (time, channels) of one series."""
    if schema.expected:
        return schema.expected[1] == 1 and shape[1] != 1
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
