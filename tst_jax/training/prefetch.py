"""Preparing the next input on the host while the devices work."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

In = TypeVar("In")
Out = TypeVar("Out")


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
