"""A corpus's files in parts of bounded size, each read as a small file is and kept on disk.

A kill loses no part that is finished.
"""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tst_jax import files
from tst_jax.io import finding, read, text
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.io.tables import opening
from tst_jax.io.tables.table import Table
from tst_jax.series import Series, chunks, labels
from tst_jax.series.time import ticks
from tst_jax.series.windows import Spans

MOST_CLASSES = 1000  # of whole numbers, beyond which they are amounts


@dataclass(frozen=True)
class Batch:
    """Files that are read together: small tables that follow each other, or any one file."""

    names: Mapping[str, str]  # as in `finding.Found`
    several: bool  # whether the corpus has more than one file
    copies: Path  # the folder for those of a bucket

    @property
    def paths(self) -> dict[Path, str]:
        """Each file on the disk, with its name. That of a bucket is downloaded, once."""
        paths = {}
        for path, name in self.names.items():
            local = self.copies / path.replace("://", "/") if files.is_remote(path) else Path(path)
            if not local.exists():
                files.download(path, local)
            paths[local] = name
        return paths

    def is_table(self) -> bool:
        """Returns whether it holds tables. One array of (time, channels) among many counts as one."""
        path = next(iter(self.paths))
        suffix = text.inner_suffix(path)
        if suffix == ".npy" and self.several:
            return len(read.read_file(path, Schema(layout="long")).series) == 1
        return suffix in finding.TABLES

    def tables(self, schema: Schema) -> Iterator[Callable[[], Table]]:
        """Yields a function for each piece, so that one that is passed over costs little."""
        paths = self.paths
        path, name = next(iter(paths.items()))
        if len(paths) > 1:
            yield functools.partial(opening.open_files, str(path.parent), paths, schema)
            return
        for piece in opening.pieces(path, schema):
            yield (
                lambda piece=piece: (
                    opening.among_many(str(path), {name: piece()}) if self.several else piece()
                )
            )  # type: ignore[misc]

    def sources(self, schema: Schema) -> Iterator[Callable[[], Source]]:
        """Yields a function for each part."""
        if self.is_table():
            for table in self.tables(schema):
                yield lambda table=table: read.checked(read.of_table(table(), schema), schema, True)  # type: ignore[misc]
            return
        ((path, name),) = self.paths.items()
        source = read.checked(read.read_file(path, schema), schema, True)
        series = source.series
        ids = series.sample_ids.astype(object)
        if self.several:
            ids = np.array([name] if len(ids) == 1 else [f"{name}/{x}" for x in ids], object)
        for at in chunks(series.values):
            if series.lengths[at[0]].max() > at[1].start:
                yield functools.partial(source.replace, series=_cut(series.replace(ids=ids), *at))


def _cut(series: Series, samples: slice, steps: slice) -> Series:
    """Returns a block of a series. Blocks of the same sample are joined again by its id."""
    by_step = ("values", "times", "utc_offsets", *["targets"] * series.labels_steps)
    arrays = {name: x for name, x in vars(series).items() if isinstance(x, np.ndarray)}
    cut = {name: x[samples, steps] if name in by_step else x[samples] for name, x in arrays.items()}
    cut.pop("observed_steps", None)
    return series.replace(**cut | {"lengths": cut["lengths"].clip(max=steps.stop) - steps.start})


@dataclass(frozen=True)
class Part:
    """What a part holds. Its steps are in a file beside this record."""

    stem: str  # of those two files
    name: str
    schema: Schema
    channels: list[str]
    exact_in_float32: bool
    classes: list[Any] | None  # that its labels are the numbers of
    notes: list[tuple[int, str, str]]  # a level, a template and a message
    # For each of its samples: "length"; and any "id", "group", "first" and "last" time, and
    # whether its labels are "mixed".
    samples: dict[str, list[Any]]
    labels: list[Any] | None  # each sample's; or with one at every step, its highest

    @property
    def steps(self) -> np.ndarray:
        """Its samples' steps, end to end, with a field for each array of the corpus."""
        return np.load(f"{self.stem}.npy", mmap_mode="r")

    @classmethod
    def load(cls, stem: Path) -> "Part":
        saved = json.loads(Path(f"{stem}.json").read_bytes())
        return cls(**saved | {"stem": str(stem), "schema": Schema.of(saved["schema"])})


def save(stem: Path, source: Source, notes: list[tuple[int, str, str]]) -> None:
    """Saves a part: its steps, and then its record."""
    series = source.series
    real = np.arange(series.values.shape[1]) < series.lengths[:, None]
    firsts = np.cumsum(series.lengths) - series.lengths
    values = series.values.reshape(real.size, -1) if real.all() else series.values[real]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    exact = values.dtype == np.float32 or np.array_equal(single, values, equal_nan=True)
    fields = {"values": single if exact else values}
    samples = {"length": series.lengths, "id": series.ids, "group": series.groups}
    if series.times is not None:
        offsets = 0 if series.utc_offsets is None else series.utc_offsets[real]
        fields["times"] = series.times[real] - offsets
        counted = ticks(series.times[real] if series.axis.by_clock else fields["times"])
        samples |= {"first": counted[firsts], "last": counted[firsts + series.lengths - 1]}
        if series.utc_offsets is not None:
            fields["utc_offsets"] = series.utc_offsets[real].astype("m8[s]").astype(np.int32)
            samples["utc_offset"] = fields["utc_offsets"][firsts + series.lengths - 1]
        recorded = np.zeros(real.shape, np.int32)
        np.add.at(recorded, source.rows or Spans.whole(series).steps, 1)
        fields["recorded"] = recorded[real]
    numbers = classes = None
    if series.targets is not None:
        given = series.targets[real] if series.labels_steps else series.targets
        numbers, classes = numbered(given, source.schema.needs.labels, series.name)
        if series.labels_steps:
            fields["labels"] = numbers
            least = np.fmin.reduceat(numbers, firsts)
            numbers = np.fmax.reduceat(numbers, firsts)
            samples["mixed"] = (least < numbers).any(axis=1)
    steps = np.empty(len(values), [(name, x.dtype, x.shape[1:]) for name, x in fields.items()])
    for name, field in fields.items():
        steps[name] = field
    with files.writing(Path(f"{stem}.npy")) as file:
        np.save(file, steps)
    schema = source.schema.replace(
        axis=series.axis, names=series.channels, labels_steps=series.labels_steps
    )
    record = {
        "name": series.name,
        "schema": schema.record,
        "channels": series.channel_names,
        "exact_in_float32": bool(exact),
        "classes": classes,
        "notes": notes,
        "samples": {name: x.tolist() for name, x in samples.items() if x is not None},
        "labels": None if numbers is None else numbers.tolist(),
    }
    files.write(f"{stem}.json", json.dumps(record, default=str))


def numbered(targets: np.ndarray, kind: str | None, name: str) -> tuple[np.ndarray, Any]:
    """Returns labels as floats, and their classes: amounts as they are, and others by their place."""
    targets = targets.reshape(len(targets), -1)
    if kind == "numbers":
        return labels.real_numbers(targets, name), None
    codes, classes = pd.factorize(targets.ravel())
    if kind is None:
        with contextlib.suppress(TypeError, ValueError):
            if len(classes) > MOST_CLASSES or (classes.astype(float) % 1).any():
                return targets.astype(float), None
    return np.where(codes < 0, np.nan, codes).reshape(targets.shape), classes.tolist()
