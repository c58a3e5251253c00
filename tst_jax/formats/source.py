"""A `Series`, and beside it what is needed to give results back in the user's spelling."""

import dataclasses
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax.data.series import Series, Values
from tst_jax.errors import InputError, listing
from tst_jax.formats import text
from tst_jax.formats.reading import Reading

ARRAYS = (".npy", ".npz")
ROLES = ("channel", "time", "id", "variable", "label")  # other columns have a reason instead


class Origin:
    """The form that a source came in. This one is a plain array; formats override what differs."""

    formats = ""  # those of its own that it can be written in, for messages
    declares_classes = False
    swap: str | None = None  # how to exchange time and channels, where that is a likely mistake
    dialect = text.Dialect()  # of tables that continue it

    def filled(self, series: Series, values: Values) -> Any:
        """The source as a Python object, with `values` in its gaps."""
        return values

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool = False, insert: bool = False
    ) -> bytes:
        """The same as the content of a file."""
        suffix = text.named_suffix(path)
        if insert or (mark and suffix != ".npz"):
            raise InputError(
                "--insert-missing needs a table, and --mark a table or a .npz output. "
                "Leave the option out."
            )
        if suffix not in ARRAYS:
            raise InputError(
                f"{series.name} cannot be written as {path.name}. Use {self.formats}.npy or .npz."
            )
        array, more = self.shaped(values), {}
        if mark:
            more["filled"] = (np.isnan(series.values) & ~np.isnan(values)).reshape(array.shape)
        if (targets := series.targets) is not None:
            more["y"] = targets.astype(str) if targets.dtype == object else targets
        return array_bytes(array, path, **more)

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

    def having(self, role: str) -> tuple[str, ...]:
        return tuple(column for column, own in self.columns.items() if own == role)

    @property
    def left_out(self) -> str:
        """Each column that has no role, with the reason."""
        reasons = ((column, role) for column, role in self.columns.items() if role not in ROLES)
        return listing((f"{column} ({reason})" for column, reason in reasons), 30)

    def replace(self, **changes: Any) -> "Source":
        return dataclasses.replace(self, **changes)

    def with_series(self, **changes: Any) -> "Source":
        return self.replace(series=self.series.replace(**changes))

    def labelled(self, targets: np.ndarray) -> "Source":
        """With a label, or a row of targets, for each sample in order."""
        series = self.series
        if targets.ndim not in (1, 2) or len(targets) != len(series):
            raise InputError(
                f"{series.name} has {len(series)} samples, but its labels have shape "
                f"{targets.shape}. Give one label, or one row of targets, per sample."
            )
        return self.with_series(targets=targets, labels_steps=False)

    def filled(self, values: Values) -> Any:
        return self.origin.filled(self.series, values)

    def filled_file(self, values: Values, path: Path, **options: bool) -> bytes:
        return self.origin.filled_file(self.series, values, path, **options)

    def reading_for_more(self) -> Reading:
        """How to read further data for a model trained on this."""
        series = self.series
        return self.reading.replace(
            channels=series.channels or self.reading.channels,
            labels=None,
            expected=(int(series.lengths.max()), series.num_channels),
        )


def array_bytes(array: np.ndarray, path: Path, **more: Any) -> bytes:
    buffer = io.BytesIO()
    if text.named_suffix(path) == ".npz":
        np.savez(buffer, X=array, **more)
    else:
        np.save(buffer, array)
    return buffer.getvalue()
