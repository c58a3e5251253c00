"""What a network reads of some windows, and numbered examples to train on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from tst_jax.series import Values, seasons
from tst_jax.series.windows import Windows

Scale = Callable[[Values], Values]


class Inputs(NamedTuple):
    """A network's first three arguments, as arrays of NumPy or JAX."""

    values: Float[Any, "batch time channels"]  # scaled, and NaN where missing
    valid: Bool[Any, "batch time"]  # false on padding
    calendar: Float[Any, "batch time 2*cycles"]  # NaN where the time is unknown

    @classmethod
    def of(cls, windows: Windows, scale: Scale, cycles: Sequence[float] = ()) -> "Inputs":
        """Returns those of some windows, with a calendar of these cycles, in hours."""
        values, valid = windows.take()
        return cls(scale(values).astype(np.float32), valid, seasons.calendar(windows, cycles))


class Batch(NamedTuple):
    """Inputs to learn from. A sample with no valid step only fills the batch, and has no weight."""

    values: Float[Any, "batch time channels"]
    valid: Bool[Any, "batch time"]
    calendar: Float[Any, "batch time 2*cycles"]
    targets: Shaped[Any, "batch ..."]
    number: Int[Any, " batch"]  # which example this is; its random keys derive from that


@dataclass(frozen=True)
class Examples:
    """Numbered examples. Those of several sources, such as an unlabelled file, run on."""

    sources: tuple[Windows, ...]
    scale: Scale
    cycles: tuple[float, ...] = ()
    targets: Shaped[np.ndarray, "examples ..."] | None = None

    def __len__(self) -> int:
        """Returns the number of examples in all sources."""
        return sum(map(len, self.sources))

    def batch(self, numbers: Int[np.ndarray, "*shape"]) -> Batch:
        """Returns the examples with these numbers. The number -1 gives one that is all padding."""
        length, channels = self.sources[0].shape
        valid = np.zeros((*numbers.shape, length), bool)
        values = np.zeros((*valid.shape, channels), np.float32)
        calendar = np.zeros((*valid.shape, 2 * len(self.cycles)), np.float32)
        first = 0
        for source in self.sources:
            here = (numbers >= first) & (numbers < first + len(source))
            # The batches of a small data set hold each example many times over.
            distinct, places = np.unique(numbers[here] - first, return_inverse=True)
            inputs = Inputs.of(source[distinct], self.scale, self.cycles)
            values[here], valid[here], calendar[here] = (part[places] for part in inputs)
            first += len(source)
        numbers = numbers.astype(np.int32)
        targets = np.zeros_like(numbers) if self.targets is None else self.targets[numbers]
        return Batch(values, valid, calendar, targets, numbers)
