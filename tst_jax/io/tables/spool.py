"""Keeping a file's text for later: in memory or, if it is large, in a temporary file."""

import tempfile
import weakref
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from tst_jax.errors import InputError

HELD_CHARACTERS = 2**28  # as lines, cells and numbers, a text takes several times its size


class Spool:
    def __init__(self, characters: int = 0) -> None:
        self.on_disk = characters > HELD_CHARACTERS
        if self.on_disk:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def keep(self, strings: pa.StringArray) -> "Kept":
        """`strings` has no nulls, and is no slice of a longer array."""
        if not self.on_disk:
            return strings
        _, offsets, characters = strings.buffers()
        return _OnDisk(self, self._append(offsets), self._append(characters))

    def _append(self, data: pa.Buffer) -> int:
        start = self._file.seek(0, 2)
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"A large table needs room in {tempfile.gettempdir()} ({error.strerror}). "
                "Name another folder in TMPDIR, or save the table as Parquet."
            ) from None
        return start

    def read(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)


@dataclass(frozen=True)
class _OnDisk:
    """An array of strings, by where its two buffers begin in a spool."""

    spool: Spool
    offsets: int
    characters: int

    def slice(self, start: int, length: int) -> pa.StringArray:
        ends = np.frombuffer(self.spool.read(self.offsets + 4 * start, 4 * length + 4), np.int32)
        data = self.spool.read(self.characters + int(ends[0]), int(ends[-1] - ends[0]))
        return pa.StringArray.from_buffers(length, pa.py_buffer(ends - ends[0]), pa.py_buffer(data))


Kept: TypeAlias = pa.StringArray | _OnDisk
