"""Numbered examples, and batches of them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int, Shaped

from tst_jax.data.scaling import Scaler
from tst_jax.data.windows import Windows
from tst_jax.objectives import Batch


@dataclass(frozen=True)
class Examples:
    """Numbered examples. Those of several sources, such as an unlabelled file, run on."""

    sources: tuple[Windows, ...]
    scaler: Scaler
    targets: Shaped[np.ndarray, "examples ..."] | None = None

    def __len__(self) -> int:
        return sum(len(source) for source in self.sources)

    def batch(self, numbers: Int[np.ndarray, "*shape"]) -> Batch:
        """The examples with these numbers, scaled. The number -1 gives one that is all padding."""
        values = np.zeros((*numbers.shape, *self.sources[0].shape), np.float32)
        valid = np.zeros(values.shape[:-1], bool)
        first = 0
        for source in self.sources:
            own = (numbers >= first) & (numbers < first + len(source))
            raw, valid[own] = source.take(numbers[own] - first)
            values[own] = self.scaler.apply(raw)
            first += len(source)
        targets = (
            np.zeros(numbers.shape, np.int32) if self.targets is None else self.targets[numbers]
        )
        return Batch(values, valid, targets, numbers.astype(np.int32))  # type: ignore[arg-type]
