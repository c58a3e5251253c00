"""A table as it was found, before any column has been given a meaning."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.errors import InputError, suggestion


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    columns: dict[str, pa.Array]  # text is trimmed, and never null
    places: dict[str, int]  # of each column in the source
    named: bool  # without a header, the columns are called "0", "1", …
    lines: np.ndarray  # where each row is in the source, counted from 1
    home: Any  # the source itself, to write it back in its own form
    delimiter: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str | None:
        """The column of that name, if need be ignoring case and surrounding spaces."""
        if name in self.columns:
            return name
        return next(
            (own for own in self.columns if own.casefold() == name.strip().casefold()), None
        )

    def require(self, name: str, wanted_by: str) -> str:
        if (found := self.find(name)) is None:
            raise InputError(
                f"{self.name} has no column {name!r}, which {wanted_by}. "
                f"{suggestion(name, self.columns)}"
            )
        return found

    def is_text(self, column: str) -> bool:
        return pa.types.is_string(self.columns[column].type)

    def labels(self, column: str) -> np.ndarray:
        """A column of ids or labels in its own spelling and type, with None or NaN where empty."""
        cells = self.columns[column]
        if self.is_text(column):
            cells = pc.if_else(pc.equal(cells, ""), None, cells)
        return cells.to_numpy(zero_copy_only=False)

    def refuse(self, row: int, column: str, problem: str) -> InputError:
        where = "line" if self.delimiter else "row"
        return InputError(f"{self.name}, {where} {self.lines[row]}, column {column!r}: {problem}")


def column_names(name: str, header: list[str]) -> list[str]:
    names = [cell.strip() or f"Unnamed: {i}" for i, cell in enumerate(header)]
    if len(set(names)) < len(names):
        twice = next(own for own in names if names.count(own) > 1)
        raise InputError(f"{name} has two columns called {twice!r}. Rename one of them.")
    return names
