"""Batches for this host's devices, prepared while the devices work on the ones before."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from jaxtyping import Int, Shaped

from tst_jax.data.scaling import Scaler
from tst_jax.data.windows import Windows
from tst_jax.objectives import Batch

In = TypeVar("In")
Out = TypeVar("Out")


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


def prefetched(prepare: Callable[[In], Out], items: Iterable[In]) -> Iterator[Out]:
    """`map(prepare, items)`, with a thread working one item ahead."""
    pool, ready = ThreadPoolExecutor(1), None
    try:
        for item in items:
            ahead = pool.submit(prepare, item)
            if ready:
                yield ready.result()
            ready = ahead
        if ready:
            yield ready.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
