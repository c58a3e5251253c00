"""A table's columns as one array, without a copy where they already lie in one."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

Column = Float[np.ndarray, " rows"]


def side_by_side(columns: Sequence[Column]) -> Float[np.ndarray, "rows columns"] | None:
    """A read-only view, if they are evenly spaced in one array, as those of a frame's block are."""
    first = columns[0]
    layouts = {(id(_owner(column)), column.dtype, column.strides) for column in columns}
    spacings = set(np.diff([column.ctypes.data for column in columns]).tolist()) or {0}
    if len(layouts) > 1 or len(spacings) > 1:
        return None
    shape, strides = (len(first), len(columns)), (*first.strides, spacings.pop())
    return np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)


def _owner(array: np.ndarray) -> np.ndarray:
    return _owner(array.base) if isinstance(array.base, np.ndarray) else array
