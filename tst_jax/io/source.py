"""A `Series`, and beside it what is needed to give results back in the user's spelling."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tst_jax.errors import InputError, suggestion
from tst_jax.io import text
from tst_jax.io.schema import Schema
from tst_jax.series import Series, Values, chunks, labels
from tst_jax.series.store import Sample

ARRAYS = (".npy", ".npz")

Bands = Mapping[str, Values]  # quantiles, by the ending of their columns' names
NO_BANDS: Bands = {}
Content = Callable[[BinaryIO], object]  # writes a file, which may be too large to hold as well


def named_bands(levels: Sequence[float], bands: Sequence[Values]) -> dict[str, Values]:
    return {f"_q{level:g}": own for level, own in zip(levels, bands, strict=True)}


def stacked(values: Values, bands: Bands, shaped: Callable[[Values], Any] = np.asarray) -> Any:
    """As an array has them: the quantiles along a last axis, or else the values."""
    return np.stack(list(map(shaped, bands.values())), axis=-1) if bands else shaped(values)


class Origin:
    """The form that a source came in. This one is a plain array; formats override what differs."""

    formats = ""  # those of its own that it can be written in, for messages
    declares_classes = False
    swap: str | None = None  # how to exchange time and channels, where that is a likely mistake
    dialect = text.Dialect()  # of tables that continue it

    def filled(self, series: Series, values: Values, bands: Bands) -> Any:
        """The source as a Python object, with `values` in its gaps."""
        return stacked(values, bands, self.shaped) if bands else self.as_given(self.shaped(values))

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool, insert: bool, bands: Bands
    ) -> Content:
        """The same as the content of a file."""
        suffix = text.named_suffix(path)
        if insert or (mark and suffix != ".npz"):
            needs = "--insert-missing needs a table" if insert else "--mark needs a table or .npz"
            raise InputError(f"{needs} as the output. Leave the option out.")
        if suffix not in ARRAYS:
            formats = "" if bands else self.formats
            raise InputError(
                f"{series.name} cannot be written as {path.name}. Use {formats}.npy or .npz."
            )
        marks = series.marks(values) if mark else {}
        more = {name: own.reshape(self.shaped(values).shape) for name, own in marks.items()}
        array = Origin.filled(self, series, values, bands)
        if (targets := series.targets) is not None:
            more["y"] = targets.astype(str) if targets.dtype == object else targets
        return array_content(array, path, **more)

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        """Whether the filled file has all that the source had, so that it may replace it."""
        return False

    def count_gaps(self, series: Series, values: Values, insert: bool) -> tuple[int, int]:
        """How many of the output's gaps are filled, and how many are left."""
        gaps = left = int(series.lengths.sum()) * series.num_channels - values.size  # less padding
        for part in chunks(values):
            gaps += int(np.isnan(series.values[part]).sum())
            left += int(np.isnan(values[part]).sum())
        return gaps - left, left

    def as_given(self, array: np.ndarray) -> np.ndarray:
        """With the source's own codes for missing, in the gaps that stay."""
        return array

    def shaped(self, values: Values) -> np.ndarray:
        return values

    def id_columns(self, series: Series, sample: np.ndarray) -> dict[str, Any]:
        """The columns that say whose some new rows are."""
        return {"id": series.sample_ids[sample]}

    def stamps(self, series: Series, sample: np.ndarray, step: np.ndarray) -> dict[str, Any]:
        """The columns that say when the rows of an answer are."""
        return series.stamps(sample, step)


@dataclass(frozen=True, eq=False)
class Source:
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
        """With a label, or a row of targets, for each sample in order; or for each step."""
        series = self.series
        samples, time = series.values.shape[:2]
        if self.rows and samples == 1 < len(self.rows[1]) == len(np.atleast_1d(targets)):
            places = np.full(time, -1)  # a label for each row of a table
            places[self.rows[1]] = np.arange(len(targets))
            targets = labels.taken(targets, places)
        if samples == 1 < time == len(np.atleast_1d(targets)):
            return self.with_series(targets=targets[None], labels_steps=True)
        # Without a window, a regressor's (samples, time) are that many targets per sample.
        several = targets.ndim == 2 and self.schema.needs.labels != "classes"
        per_step = targets.shape[:2] == (samples, time) and time > 1
        if per_step and (self.schema.window or not several):
            return self.with_series(targets=targets, labels_steps=True)
        if targets.ndim not in (1, 2) or len(targets) != len(series):
            raise InputError(
                f"{series.name} has {len(series)} samples, but its labels have shape "
                f"{targets.shape}. Give one label, or one row of targets, per sample."
            )
        return self.with_series(targets=targets, labels_steps=False)

    def grouped(self, groups: np.ndarray) -> "Source":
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


def channel_places(owner: str, names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The closest spelling wins, so that T and t can be two channels."""
    forms = (labels.folded, labels.composed, str)
    places = {form(name): i for form in forms for i, name in enumerate(names)}
    for name in (name for name in wanted if labels.folded(name) not in places):
        raise InputError(f"{owner} has no channel {name!r}. {suggestion(name, names)}")
    return [places[[form(name) for form in forms if form(name) in places][-1]] for name in wanted]


def array_content(array: np.ndarray, path: Path, **more: Any) -> Content:
    if text.named_suffix(path) == ".npz":
        return lambda file: np.savez(file, X=array, **more)
    return lambda file: np.save(file, array)


def text_content(path: Path, pieces: Iterable[bytes]) -> Content:
    return lambda file: text.write(file, path, pieces)


def content_of(data: bytes) -> Content:
    return lambda file: file.write(data)
