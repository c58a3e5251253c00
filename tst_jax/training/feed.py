"""Numbered examples, batches of them, and preparing the next while the devices work."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Int, Shaped

from tst_jax.objectives import Batch
from tst_jax.series import seasons
from tst_jax.series.scaling import Scaler
from tst_jax.series.series import Steps, Values
from tst_jax.series.windows import Windows

In = TypeVar("In")
Out = TypeVar("Out")


def inputs(windows: Windows, scaler: Scaler, cycles: Sequence[float] = ()) -> tuple[Values, Steps]:
    """What a network reads: scaled channels and then the calendar; and the steps that are real."""
    values, valid = windows.take()
    columns = [scaler.apply(values), seasons.calendar(windows, cycles)]
    return np.concatenate(columns, axis=-1, dtype=np.float32), valid


@dataclass(frozen=True)
class Examples:
    """Numbered examples. Those of several sources, such as an unlabelled file, run on."""

    sources: tuple[Windows, ...]
    scaler: Scaler
    targets: Shaped[np.ndarray, "examples ..."] | None = None
    cycles: tuple[float, ...] = ()

    def __len__(self) -> int:
        return sum(len(source) for source in self.sources)

    def batch(self, numbers: Int[np.ndarray, "*shape"]) -> Batch:
        """The examples with these numbers, scaled. The number -1 gives one that is all padding."""
        length, channels = self.sources[0].shape
        values = np.zeros((*numbers.shape, length, channels + 2 * len(self.cycles)), np.float32)
        valid = np.zeros(values.shape[:-1], bool)
        first = 0
        for source in self.sources:
            here = (numbers >= first) & (numbers < first + len(source))
            # The batches of a small data set hold each example many times over.
            distinct, places = np.unique(numbers[here] - first, return_inverse=True)
            scaled, real = inputs(source[distinct], self.scaler, self.cycles)
            values[here], valid[here] = scaled[places], real[places]
            first += len(source)
        numbers = numbers.astype(np.int32)
        targets = np.zeros_like(numbers) if self.targets is None else self.targets[numbers]
        return Batch(values, valid, targets, numbers)  # type: ignore[arg-type]


def in_background(function: Callable[..., Out], *arguments: Any) -> Future[Out]:
    future = (pool := ThreadPoolExecutor(1)).submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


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
