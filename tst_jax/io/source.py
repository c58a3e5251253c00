"""A `Series`, and beside it what is needed to give results back in the user's spelling."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tst_jax.errors import InputError, listing, suggestion
from tst_jax.io import text
from tst_jax.io.reading import Reading
from tst_jax.io.timing import Timing
from tst_jax.series import Series, Values, chunks, labels
from tst_jax.series.store import Sample

ARRAYS = (".npy", ".npz")
# A column that has none of these has a reason instead.
ROLES = ("channel", "time", "id", "variable", "label", "static", "group", "quality")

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
    local_clock: Any = None  # from the series' times to UTC and back, if those are local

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
                + " For Parquet, `tst-jax pack` the folder first." * Path(series.name).is_dir()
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

    def key_columns(
        self, series: Series, sample: np.ndarray, times: np.ndarray | None
    ) -> dict[str, Any]:
        """The id and time columns of some new rows."""
        return {"id": series.sample_ids[sample]} | ({} if times is None else {"time": times})


@dataclass(frozen=True, eq=False)
class Source:
    series: Series
    reading: Reading  # with what detection settled filled in
    origin: Origin = field(default_factory=Origin)
    rows: tuple[np.ndarray, np.ndarray] | None = None  # the (sample, step) of a long table's rows
    columns: dict[str, str] = field(default_factory=dict)  # what became of each of a table's
    timing: Timing | None = None  # where the series' times do not say it all
    sample: Sample | None = None  # if the series are only a sample of a corpus
    as_written: Series | None = None  # of training data: with any codes for missing still in it

    @property
    def times_like(self) -> Timing:
        return self.timing or Timing.of(self.series.times)

    def having(self, role: str) -> tuple[str, ...]:
        return tuple(column for column, own in self.columns.items() if own == role)

    @property
    def left_out(self) -> str:
        """Each column that has no role, with the reason."""
        reasons = ((column, role) for column, role in self.columns.items() if role not in ROLES)
        return listing((f"{column} ({reason})" for column, reason in reasons), 30)

    replace = dataclasses.replace

    def with_series(self, **changes: Any) -> "Source":
        return self.replace(series=self.series.replace(**changes))

    def labelled(self, targets: np.ndarray) -> "Source":
        """With a label, or a row of targets, for each sample in order; or for each step."""
        series = self.series
        samples, time = series.values.shape[:2]
        if samples == 1 < time == len(np.atleast_1d(targets)):
            return self.with_series(targets=targets[None], labels_steps=True)
        # Without a window, a regressor's (samples, time) are that many targets per sample.
        several = targets.ndim == 2 and self.reading.needs.labels != "classes"
        per_step = targets.shape[:2] == (samples, time) and time > 1
        if per_step and (self.reading.window or not several):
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

    def reading_for_more(self) -> Reading:
        """How to read further data for a model trained on this."""
        series = self.sample.store.outline if self.sample else self.series
        return self.reading.replace(
            channels=series.channels or self.reading.channels,
            labels=None,
            timing=self.times_like,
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
