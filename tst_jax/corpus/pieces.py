"""Reading one file in pieces of bounded size, each as a small file would be read."""

import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tst_jax.io import read, text
from tst_jax.io.reading import Reading
from tst_jax.io.source import Origin, Source
from tst_jax.io.tables import frames
from tst_jax.io.tables.delimited import open_delimited, open_further
from tst_jax.io.tables.filling import TableOrigin
from tst_jax.io.tables.sources import read_table
from tst_jax.io.tables.table import Table
from tst_jax.series import chunks

PIECE_CELLS, PIECE_BYTES = 2**20, 2**23
DELIMITED = (".csv", ".tsv", ".txt", ".dat")
# What the first piece settles for the others.
SETTLED = (
    "layout", "id_column", "variable_column", "time_column", "target_column", "decimal", "day_first"
)  # fmt: skip

Opener = Callable[[Table | None, Reading], Table]  # given the first piece, unless this is that


class Piece(NamedTuple):
    source: Source
    continues: bool = False  # its first sample began in the piece before


def pieces(path: Path, reading: Reading) -> Iterator[Callable[[], Piece]]:
    """A function for each, so that a piece costs little if it is passed over."""
    read.require_file(path)
    suffix = text.inner_suffix(path)
    if suffix not in (*DELIMITED, *frames.PARQUET):
        yield from _of_array(read.checked(read.read_path(path, reading), reading, True))
        return
    openers = _of_parquet(path) if suffix in frames.PARQUET else _of_text(path)

    def piece(opener: Opener, table: Table | None, own: Reading) -> Piece:
        source = read_table(path, suffix, own, functools.partial(opener, table))
        return Piece(read.checked(source, own, may_be_empty=True))

    def further(opener: Opener) -> Piece:
        source = first().source
        assert isinstance(source.origin, TableOrigin)
        own = reading.replace(**{key: getattr(source.reading, key) for key in SETTLED})
        return piece(opener, source.origin.table, own)

    yield (first := functools.cache(functools.partial(piece, next(openers), None, reading)))
    yield from (functools.partial(further, opener) for opener in openers)


def _of_text(path: Path) -> Iterator[Opener]:
    def opened(
        lines: int, decoded: Callable[..., text.Text], first: Table | None, reading: Reading
    ) -> Table:
        if first is None:
            return open_delimited(path, reading, decoded(reading.encoding))
        own = first.home.text.encoding
        code_page = reading.encoding or (None if own.startswith("utf") else own)
        return open_further(first, decoded(code_page), lines, reading)

    return itertools.starmap(
        functools.partial(functools.partial, opened), text.in_pieces(path, PIECE_BYTES)
    )


def _of_parquet(path: Path) -> Iterator[Opener]:
    import pyarrow.parquet as pq

    def opened(before: int, rows: pa.Table, _: Table | None, reading: Reading) -> Table:
        table = frames.frame_table(str(path), rows.to_pandas(), reading)
        table.lines += before
        return table

    with frames.damage_explained(path):
        file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        total, before = frames.count_rows(path, file), 0
        count = -(-total * file.metadata.num_columns // PIECE_CELLS)
        for batch in file.iter_batches(-(-total // count), use_threads=False):
            yield functools.partial(opened, before, pa.Table.from_batches([batch]))
            before += len(batch)


def _of_array(source: Source) -> Iterator[Callable[[], Piece]]:
    """Also of whatever else is read whole."""
    series = source.series

    def piece(samples: slice, steps: slice) -> Piece:
        def cut(array: np.ndarray | None, by_step: bool = False) -> np.ndarray | None:
            return None if array is None else array[samples, steps] if by_step else array[samples]

        own = series.replace(
            values=series.values[samples, steps],
            lengths=series.lengths[samples].clip(max=steps.stop) - steps.start,
            targets=cut(series.targets, series.labels_steps),
            ids=cut(series.ids),
            times=cut(series.times, True),
            groups=cut(series.groups),
        )
        return Piece(source.replace(series=own, origin=Origin()), steps.start > 0)

    for samples, steps in chunks(series.values):
        if series.lengths[samples].max() > steps.start:
            yield functools.partial(piece, samples, steps)
