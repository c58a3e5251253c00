"""A corpus's files in parts of bounded size, each read as a small file is and kept on disk.

A part is a `.npy` file for each array of steps, and a record in JSON. That is written last, so a
kill loses no part that is finished.
"""

import contextlib
import itertools
import json
import logging
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from tst_jax import files
from tst_jax.io import finding, read, text
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source, channel_places
from tst_jax.io.tables import opening
from tst_jax.io.tables.filling import TableOrigin
from tst_jax.io.tables.inference import infer_schema
from tst_jax.io.tables.table import Table
from tst_jax.series import chunks, labels
from tst_jax.series.time import ticks
from tst_jax.series.windows import Positions

FILE_BYTES = 2**10  # that any file counts as, which bounds the files in a batch
SAMPLED_PIECES = 3
MOST_CLASSES = 1000  # of whole numbers, beyond which they are amounts


@dataclass
class Batch:
    """Files that are read together: small tables that follow each other, or any one file."""

    stem: Path  # how its parts' names begin, and the folder for its copies of a bucket's files
    several: bool  # whether the corpus has more than one file
    names: dict[str, str]  # as in `finding.Found`

    def paths(self) -> dict[Path, str]:
        """Returns each file on the disk, with its name. That of a bucket is downloaded, once."""
        paths = {}
        for path, name in self.names.items():
            local = self.stem / path.replace("://", "/") if files.is_remote(path) else Path(path)
            if not local.exists():
                files.download(path, local)
            paths[local] = name
        return paths

    def holds_tables(self) -> bool:
        """Returns whether it does. An array of (time, channels) among many files is a table."""
        path, *_ = self.paths()
        suffix = text.inner_suffix(path)
        if suffix == ".npy" and self.several:
            return len(read.read_file(path, Schema(layout="long")).series) == 1
        return suffix in finding.TABLES

    def tables(self, schema: Schema, wanted: Callable[[int], bool]) -> Iterator[tuple[int, Table]]:
        """Yields its pieces with their numbers. One that is not `wanted` costs little."""
        paths = self.paths()
        path, *others = paths
        together = partial(opening.open_files, str(path.parent), paths, schema)
        with contextlib.suppress(text.NoRows):
            pieces: Iterable[Callable] = [together] if others else opening.pieces(path, schema)
            for number, piece in enumerate(pieces):
                if not wanted(number):
                    continue
                with contextlib.suppress(text.NoRows):  # rows may follow a stretch of empty ones
                    table = piece()
                    if self.several and not others:
                        table = opening.among_many(str(path), {paths[path]: table})
                    yield number, table

    def save(self, schema: Schema, turn: int, turns: int) -> None:
        """Saves the parts that are still missing. Processes take `turns` at a large file's."""
        done = Path(f"{self.stem}.{turn}-of-{turns}")
        if done.exists():
            return

        def record(number: int) -> Path:
            return Path(f"{self.stem}-{number:09}.json")

        def wanted(number: int) -> bool:
            return number % turns == turn and not record(number).exists()

        with read.quietly() as notes, contextlib.suppress(text.NoRows):
            if self.holds_tables():
                for number, table in self.tables(schema, wanted):
                    source = read.checked(read.of_table(table, schema), schema, True)
                    save(record(number), source, np.s_[0:, 0:], notes)
                    del source  # before the next is read
            else:
                source = self._whole(schema)
                for number, block in enumerate(chunks(source.series.values)):
                    if wanted(number):
                        save(record(number), source, block, notes)
        shutil.rmtree(self.stem, ignore_errors=True)
        done.touch()

    def _whole(self, schema: Schema) -> Source:
        """Returns a file that is no table. It gets ids, by which a sample's blocks are joined."""
        ((path, name),) = self.paths().items()
        source = read.checked(read.read_file(path, schema), schema, True)
        ids = source.series.sample_ids
        if self.several:
            ids = np.array([f"{name}/{own}" for own in ids] if len(ids) > 1 else [name])
        return source.with_series(ids=ids)


def batches(found: finding.Found, sizes: Sequence[int], folder: Path) -> list[Batch]:
    """Returns the files in batches, each of which is about as large as a piece of a large one."""
    result: list[Batch] = []
    held = text.PIECE_BYTES
    for (path, name), size in zip(found.names.items(), sizes, strict=True):
        suffix = text.named_suffix(Path(path))
        if suffix in finding.PARQUET or text.is_packed(Path(path)):
            size *= 8
        size += FILE_BYTES if suffix in finding.TABLES else text.PIECE_BYTES
        held += size
        if held > text.PIECE_BYTES:
            result.append(Batch(folder / f"{len(result):09}", len(sizes) > 1, {}))
            held = size
        result[-1].names[path] = name
    return result


def settled(batches: Sequence[Batch], schema: Schema) -> Schema:
    """Returns the schema that a sample of the tables shows. Later ones may add channels to it."""
    spread = np.unique(np.linspace(0, len(batches) - 1, SAMPLED_PIECES, dtype=int))
    tables = []
    with read.quietly():  # the parts will tell of their own files
        for batch in filter(Batch.holds_tables, [batches[i] for i in spread]):
            pieces = batch.tables(schema, lambda _: True)
            tables += [x for _, x in itertools.islice(pieces, SAMPLED_PIECES // len(spread))]
    if not tables:
        return schema
    if batches[0].several:
        by_file: dict[str, Table] = {}
        for table in tables:
            by_file |= zip(table.part_ids, table.parts, strict=True)
        sample = opening.among_many(tables[0].name, by_file)
    else:
        sample = Table.joined(tables[0].name, tables)
    found = infer_schema(sample, schema)
    # What the sample lacks is settled too, so that no part finds it on its own.
    return found.replace(
        id_column=",".join(found.having("id")),
        variable_column="".join(found.having("variable")),
        time_column=tuple(found.clock),
        group_column=found.group_column or "",
        channels=found.channels if found.layout == "rows" else schema.channels,
        static_columns=schema.static_columns,
    )


@dataclass
class Part:
    """The record of a part.

    Attributes:
        path: Of the record itself.
        name: What messages call its files.
        schema: By which it was read.
        channels: Their names, or else their numbers.
        arrays: The type of each of its arrays of steps, by the name that a corpus has for it.
        samples: The "length" of each; and any "id" and "group", and whether its labels are "mixed".
            With times: the ticks of its "first" and "last" step as the axis counts them, the same
            in UTC as "earliest" and "latest", and any "utc_offset" at its end.
        labels: A row of numbers for each sample. If it has a label at every step, the highest.
        classes: What those numbers stand for, unless they are amounts.
        notes: The level, template and message of all that was logged as it was read.
    """

    path: Path
    name: str
    schema: Schema
    channels: list[str]
    arrays: dict[str, str]
    samples: dict[str, list[Any]]
    labels: list[list[float]]
    classes: list[Any] | None
    notes: list[tuple[int, str, str]]

    @classmethod
    def load(cls, path: Path) -> "Part":
        """Returns the part that `save` gave this record."""
        saved = json.loads(path.read_bytes())
        return cls(path, **saved | {"schema": Schema.of(saved["schema"])})

    def take(self, name: str, rows: Positions) -> Shaped[np.ndarray, "rows ..."]:
        """Returns some rows of one of its arrays, in which the samples lie end to end."""
        return np.load(self.path.with_suffix(f".{name}.npy"), mmap_mode="r")[rows]

    def values(
        self, rows: Positions, names: tuple[str, ...], array: str = "values"
    ) -> Float[np.ndarray, "rows names"]:
        """Returns some of its cells by the corpus's channels. A category that it lacks is 0."""
        own = self.take(array, rows)
        if tuple(self.channels) == names:
            return own
        values = np.full((len(rows), len(names)), np.nan)
        filled = ~np.isnan(own).all(axis=0)
        channels = list(itertools.compress(self.channels, filled))
        own = own[:, filled]
        for name, column in zip(channels, own.T, strict=True):
            if "=" in name:
                categories = np.strings.startswith(names, name.partition("=")[0] + "=")
                values[:, categories] = 0 * column[:, None]
        values[:, channel_places(self.name, names, channels)] = own
        return values


def save(
    path: Path, source: Source, block: tuple[slice, ...], notes: list[logging.LogRecord]
) -> None:
    """Saves a part.

    Args:
        path: Of its record.
        source: What has been read.
        block: The part's (samples, steps) in that.
        notes: What has been logged. They go with this part, and are cleared.
    """
    series = source.series
    chosen = block[0]
    values = series.values[block]
    real = np.arange(values.shape[1]) < series.lengths[chosen, None] - block[1].start
    if not real.any():
        return
    lengths = real.sum(axis=1)
    lasts = np.cumsum(lengths) - 1
    firsts = lasts - lengths + 1
    samples = {"length": lengths}
    for name, words in {"id": series.ids, "group": series.groups}.items():
        if words is not None:
            samples[name] = words[chosen]

    values = values.reshape(real.size, -1) if real.all() else values[real]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32, copy=False)
    exact = single is values or np.array_equal(single, values, equal_nan=True)
    arrays = {"values": single if exact else values}

    if series.times is not None:
        local = utc = series.times[block][real]
        if series.utc_offsets is not None:
            offsets = series.utc_offsets[block][real]
            utc = local - offsets
            arrays["utc_offsets"] = offsets.astype("m8[s]").astype(np.int32)
            samples["utc_offset"] = arrays["utc_offsets"][lasts]
        counted = local if series.axis.by_clock else utc
        samples["first"], samples["last"] = ticks(counted[[firsts, lasts]])
        samples["earliest"], samples["latest"] = ticks(utc[[firsts, lasts]])
        recorded = np.full(real.shape, not source.rows)
        if source.rows:  # of a table, which is one block
            recorded[source.rows] = True
        arrays |= {"times": utc, "recorded": recorded[real]}
        averages = series.axis.binned or source.schema.duplicates == "mean"
        if averages and isinstance(source.origin, TableOrigin):  # a step may go on in another part
            arrays["counts"] = source.origin.counts(series)[real].astype(np.float32)

    numbers, classes = np.zeros(0), None
    if series.targets is not None:
        given = series.targets[block][real] if series.labels_steps else series.targets[chosen]
        numbers, classes = numbered(given, source.schema, series.name)
        if series.labels_steps:
            arrays["labels"] = numbers
            least = np.fmin.reduceat(numbers, firsts)
            numbers = np.fmax.reduceat(numbers, firsts)
            samples["mixed"] = (least < numbers).any(axis=1)

    for name, array in arrays.items():
        with files.writing(path.with_suffix(f".{name}.npy")) as file:
            np.save(file, array)
    record = {
        "name": series.name,
        "schema": source.schema.replace(axis=series.axis, names=series.channels).record,
        "channels": series.channel_names,
        "arrays": {name: array.dtype.name for name, array in arrays.items()},
        "samples": {name: column.tolist() for name, column in samples.items()},
        "labels": numbers.tolist(),
        "classes": classes,
        "notes": [(note.levelno, note.msg, note.getMessage()) for note in notes],
    }
    files.write(path, json.dumps(record, default=str))
    notes.clear()


def numbered(
    targets: Shaped[np.ndarray, "n ..."], schema: Schema, name: str
) -> tuple[Float[np.ndarray, "n targets"], list[Any] | None]:
    """Returns amounts as they are; or else the places of labels among their classes, and those.

    Args:
        targets: The labels.
        schema: Its task says which they are. Without one, they are amounts if they look so.
        name: What messages call the data.
    """
    if schema.needs.labels == "numbers" or schema.remaining_life:
        return np.minimum(labels.real_numbers(targets, name), schema.remaining_life or np.inf), None
    codes, classes = pd.factorize(targets.ravel())
    with contextlib.suppress(TypeError, ValueError):
        many = len(classes) > MOST_CLASSES
        if not schema.supervised and (many or (classes.astype(float) % 1).any()):
            return targets.astype(float).reshape(len(targets), -1), None
    return np.where(codes < 0, np.nan, codes).reshape(len(targets), -1), classes.tolist()
