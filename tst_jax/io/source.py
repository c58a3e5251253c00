"""A `Series`, and beside it what is needed to give results back in the user's spelling."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tst_jax import files
from tst_jax.errors import InputError, suggestion
from tst_jax.io import text
from tst_jax.io.schema import Schema
from tst_jax.series import Series, Values, chunks, composed, folded, labels
from tst_jax.series.store import Sample

ARRAYS = (".npy", ".npz")

Bands = Mapping[str, Values]  # quantiles, by the ending of their columns' names
NO_BANDS: Bands = {}
Content = Callable[[BinaryIO], object]  # writes a file, which may be too large to hold as well


def named_bands(levels: Sequence[float], bands: Sequence[Values]) -> dict[str, Values]:
    """Returns quantiles by the ending of their columns' names."""
    return {f"_q{level:g}": own for level, own in zip(levels, bands, strict=True)}


class Origin:
    """The form that a source came in. This one is a plain array; formats override what differs."""

    formats = ""  # those of its own that it can be written in, for messages
    declares_classes = False
    swap: str | None = None  # how to exchange time and channels, where that is a likely mistake
    dialect = text.Dialect()  # of tables that continue it

    def shaped(self, values: Values) -> np.ndarray:
        """Returns values with the source's own axes."""
        return values

    def as_array(self, values: Values, bands: Bands) -> np.ndarray:
        """Returns the quantiles along a last axis, or else the values."""
        if bands:
            return np.stack([self.shaped(band) for band in bands.values()], axis=-1)
        return self.shaped(values)

    def filled(self, series: Series, values: Values, bands: Bands) -> Any:
        """Returns the source as a Python object, with `values` in its gaps."""
        return self.as_array(values, bands)

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool, insert: bool, bands: Bands
    ) -> Content:
        """Returns the same as the content of a file."""
        suffix = text.named_suffix(path)
        if insert or (mark and suffix != ".npz"):
            raise InputError(
                "--insert-missing needs a table as the output, and --mark a table or .npz. Leave "
                "the option out."
            )
        if suffix not in ARRAYS:
            formats = "" if bands else self.formats
            raise InputError(
                f"{series.name} cannot be written as {path.name}. Use {formats}.npy or .npz."
            )
        marks = series.marks(values) if mark else {}
        more = {name: own.reshape(self.shaped(values).shape) for name, own in marks.items()}
        if (targets := series.targets) is not None:
            more["y"] = targets.astype(str) if targets.dtype == object else targets
        return array_content(self.as_array(values, bands), path, **more)

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        """Returns whether the filled file has all that the source had, and so may replace it."""
        return False

    def count_gaps(self, series: Series, values: Values, insert: bool) -> tuple[int, int]:
        """Returns how many of the output's gaps are filled, and how many are left."""
        gaps = left = int(series.lengths.sum()) * series.num_channels - values.size  # less padding
        for part in chunks(values):
            gaps += int(np.isnan(series.values[part]).sum())
            left += int(np.isnan(values[part]).sum())
        return gaps - left, left

    def id_columns(self, series: Series, sample: np.ndarray) -> dict[str, Any]:
        """Returns the columns that say whose some new rows are."""
        return {"id": series.sample_ids[sample]}

    def stamps(self, series: Series, sample: np.ndarray, step: np.ndarray) -> dict[str, Any]:
        """Returns the columns that say when the rows of an answer are."""
        return series.stamps(sample, step)


@dataclass(frozen=True, eq=False)
class Source:
    """What a reader returns."""

    series: Series
    schema: Schema  # by which it was read
    origin: Origin = field(default_factory=Origin)
    rows: tuple[np.ndarray, np.ndarray] | None = None  # the (sample, step) of a long table's rows
    sample: Sample | None = None  # if the series are only a sample of a corpus
    as_written: Series | None = None  # of training data: with any codes for missing still in it

    replace = dataclasses.replace

    def with_series(self, **changes: Any) -> "Source":
        return self.replace(series=self.series.replace(**changes))

    def labelled(self, targets: np.ndarray) -> "Source":
        """Returns it with a label, or a row of targets, for each sample in order; or each step."""
        samples, time = self.series.values.shape[:2]
        targets = np.atleast_1d(targets)
        if samples == 1 < len(targets):  # which can only be those of its steps
            if self.rows and len(targets) == len(self.rows[1]):
                row_at = np.full(time, -1)
                row_at[self.rows[1]] = np.arange(len(targets))
                targets = labels.taken(targets, row_at)
            if len(targets) == time:
                return self.with_series(targets=targets[None], labels_steps=True)
        # Without a window, a regressor's (samples, time) are that many targets per sample.
        several = targets.ndim == 2 and self.schema.needs.labels != "classes"
        per_step = targets.shape[:2] == (samples, time) and time > 1
        if per_step and (self.schema.window or not several):
            return self.with_series(targets=targets, labels_steps=True)
        if targets.ndim > 2 or len(targets) != samples:
            raise InputError(
                f"{self.series.name} has {samples} samples, but its labels have shape "
                f"{targets.shape}. Give one label, or one row of targets, per sample."
            )
        return self.with_series(targets=targets, labels_steps=False)

    def grouped(self, groups: np.ndarray) -> "Source":
        """Returns it with a group for each sample."""
        if groups.shape != (len(self.series),):
            raise InputError(
                f"{self.series.name} has {len(self.series)} samples, but its groups have shape "
                f"{groups.shape}. Give one group per sample."
            )
        if (blank := ~labels.is_known(groups)).any():  # each is then a group of its own
            groups = groups.astype(object)
            groups[blank] = [f"(blank {sample})" for sample in np.flatnonzero(blank)]
        return self.with_series(groups=labels.in_one_form(groups, labels.likeness))

    def filled(self, values: Values, bands: Bands = NO_BANDS) -> Any:
        return self.origin.filled(self.series, values, bands)

    def filled_file(
        self,
        values: Values,
        path: Path,
        mark: bool = False,
        insert: bool = False,
        bands: Bands = NO_BANDS,
    ) -> Content:
        return self.origin.filled_file(self.series, values, path, mark, insert, bands)

    def schema_for_more(self) -> Schema:
        """Returns the schema that a model saves, by which it reads further data."""
        series = self.sample.store.outline if self.sample else self.series
        return self.schema.replace(
            channels=series.channels or self.schema.channels,
            names=series.channels,
            labels=None,
            axis=series.axis,
            by_file=self.schema.by_file or None,
            labels_steps=None,
            expected=(int(series.lengths.max()), series.num_channels),
        )


def existing_copy(name: files.PathLike) -> Path:
    """Returns a local path of a file or folder, which is refused if it is absent or empty."""
    path = files.local_copy(name)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise text.NoRows(f"{path} is empty. Check that it was saved or copied completely.")
    return path


def channel_places(owner: str, names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Returns where the wanted channels are. The closest spelling wins, so T and t can be two."""
    forms = (folded, composed, str)
    places = {form(name): i for form in forms for i, name in enumerate(names)}
    for name in wanted:
        if folded(name) not in places:
            raise InputError(f"{owner} has no channel {name!r}. {suggestion(name, names)}")
    return [places.get(name, places.get(composed(name), places[folded(name)])) for name in wanted]


def array_content(array: np.ndarray, path: Path, **more: Any) -> Content:
    if text.named_suffix(path) == ".npz":
        return lambda file: np.savez(file, X=array, **more)
    return lambda file: np.save(file, array)


def text_content(path: Path, pieces: Iterable[bytes]) -> Content:
    return lambda file: text.write(file, path, pieces)


def content_of(data: bytes) -> Content:
    return lambda file: file.write(data)
