"""The folder of Parquet parts that takes a corpus's answers."""

import io
import json
import re
from pathlib import Path

import pandas as pd

from tst_jax import files
from tst_jax.errors import InputError
from tst_jax.io.tables.output import frame_content

# Readers of Parquet pass over these two names.
JOB = "_job.json"
DONE = "_SUCCESS"
OUR_NAMES = re.compile(rf"part-\d+\.parquet|{JOB}|{DONE}")


class PartsFolder:
    """Numbered tables on a disk or in a bucket, which hosts may write in any order."""

    def __init__(self, path: str, count: int) -> None:
        self._path = path.rstrip("/")
        self._names = [f"part-{number:06}.parquet" for number in range(count)]

    def claim(self, job: dict[str, object], overwrite: bool) -> None:
        """Readies the folder, and keeps the parts of an earlier attempt at the same job.

        Args:
            job: All that the answers depend on.
            overwrite: Whether to delete earlier parts, of any job. Other files are never deleted.
        """
        record = json.dumps(job, indent=2).encode()
        if files.version(self._path):
            raise InputError(f"{self._path} is a file. A corpus's answers need a new folder.")
        keys = files.listing(self._path)
        if keys and not (JOB in keys and all(map(OUR_NAMES.fullmatch, keys))):
            raise InputError(f"{self._path} already holds other files. Name a new folder.")
        if keys and not overwrite:
            if files.read(f"{self._path}/{JOB}") == record:
                return
            raise InputError(
                f"{self._path} holds other answers. Name another, or pass --overwrite."
            )
        for key in keys:  # _SUCCESS sorts first, so half a deletion never looks complete
            if key != JOB:
                files.remove(f"{self._path}/{key}")
        files.write(f"{self._path}/{JOB}", record)

    def missing(self) -> set[int]:
        """Returns the numbers of the parts that are still to be written."""
        present = set(files.listing(self._path))
        return {number for number, name in enumerate(self._names) if name not in present}

    def write(self, number: int, table: pd.DataFrame) -> None:
        """Writes the part with this number, whole or not at all."""
        name = self._names[number]
        buffer = io.BytesIO()
        frame_content(table, Path(name))(buffer)
        files.write(f"{self._path}/{name}", buffer.getvalue())

    def finish(self) -> None:
        """Marks the folder as complete, once every host has written its share."""
        if self.missing():
            raise InputError(f"Not all hosts see the same {self._path}. Put it where they all do.")
        files.write(f"{self._path}/{DONE}", b"")
