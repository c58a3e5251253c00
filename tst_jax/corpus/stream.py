"""Examples from a store of any size, in an order that depends on a key and on nothing else.

Each place in the batch is a lane. A lane visits one block of neighbouring examples after another,
and stays for some steps at each. So a batch mixes as many blocks as it has examples, one read
serves many steps, and a host reads only the blocks of its own lanes.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from tst_jax.corpus.remainder import Remainder
from tst_jax.series import Series
from tst_jax.series.examples import Batch, Examples
from tst_jax.series.windows import Spans, Windows

MOST_STAY, VISIT_CELLS = 64, 2**18  # steps that a lane stays, and the cells that it may hold
ATTEMPTS = 8  # at finding a block that has examples
READERS = 32  # threads, which mostly wait for the storage


def permuted(number: int, count: int, key: bytes) -> int:
    """One place of a keyed permutation of `range(count)`, by a Feistel cipher. None is listed."""
    bits = max(2, -(-(count - 1).bit_length() // 2))
    while True:
        left, right = divmod(number, 1 << bits)
        for turn in range(4):
            mixed = hashlib.blake2b(b"%d %d " % (turn, right) + key, digest_size=8).digest()
            left, right = right, left ^ int.from_bytes(mixed) % (1 << bits)
        if (number := left << bits | right) < count:
            return number


class Stored:
    """The examples in some spans of a store. Each step ends a window, or each span is a sample."""

    def __init__(
        self,
        remainder: Remainder,
        cut: Callable[[Series, Spans], Windows],
        window: int | None,
        share: float = 1.0,
    ) -> None:
        self.remainder, self.cut, self.window, self.share = remainder, cut, window, share
        self._sizes = remainder.spans.sizes if window else np.ones(len(remainder.spans), int)
        self._ends = np.cumsum(self._sizes)

    def __len__(self) -> int:
        return math.ceil(self._sizes.sum() * self.share)

    def block_size(self, stay: int) -> int:
        """About a chunk, and so many that a visit's examples hardly overlap."""
        chunk, sizes = self.remainder.sample.store.chunks, self.remainder.spans.sizes
        if self.window:
            return max(chunk, stay * self.window // 2)
        return stay * max(1, int(chunk * len(sizes) / max(sizes.sum(), 1) / stay))

    def block(self, number: int, count: int) -> Windows:
        count = round(count / self.share)  # of which evenly spaced ones are used
        number, total = int(number / self.share) % count, int(self._ends[-1])
        low, high = (n * total // count for n in (number, number + 1))
        first, last = np.searchsorted(self._ends, [low, max(low, high - 1)], "right")
        own, store = self.remainder.spans[first : last + 1], self.remainder.sample.store
        if not self.window:
            return self.cut(series := store.take(own, ids=False), Spans.whole(series))
        before = (self._ends - self._sizes)[first : last + 1]
        start, stop = (
            own.start + (n - before).clip(0, own.sizes) for n in (low, max(high, low + 1))
        )
        lead = np.minimum(start - own.start, self.window - 1)  # the past of the first windows
        series = store.take(Spans(own.sample, start - lead, stop), ids=False)
        windows = self.cut(series, Spans.whole(series))
        at = windows.spans
        whole = (at.sizes == self.window) | (stop == own.stop)[at.sample]
        return windows[(at.stop > lead[at.sample]) & whole & self.remainder.allows(windows)]


@dataclass(frozen=True)
class Stream:
    """For each member of a model, endless numbered draws from some sources, by their sizes."""

    members: Sequence[Sequence[Stored | Windows]]
    examples: Callable[[Windows], Examples]
    size: int  # about how many examples a member has


class Reader:
    """Gives a stream's batches. Draw `(step * lanes + lane) * members + member` is one example."""

    def __init__(self, stream: Stream, like: Examples, lanes: int, key: np.ndarray) -> None:
        self._stream, self._like, self._lanes, self._key = stream, like, lanes, key.tolist()
        self._stay = stay = int(
            np.clip(VISIT_CELLS // math.prod(like.sources[0].shape), 1, MOST_STAY)
        )
        stored = (x for sources in stream.members for x in sources if isinstance(x, Stored))
        size = max(source.block_size(stay) for source in stored)
        self._blocks = [[-(-len(x) // size) for x in sources] for sources in stream.members]
        self._visits: dict[tuple[int, int, int], Batch] = {}  # by member, lane and turn

    def batch(self, numbers: Int[np.ndarray, "*shape"]) -> Batch:
        """As `Examples.batch`. Only the latest visit of each lane is kept for the next call."""
        batch, real = self._like.batch(np.full_like(numbers, -1)), np.flatnonzero(numbers >= 0)
        draw, member = np.divmod(numbers.ravel()[real], len(self._blocks))
        step, lane = np.divmod(draw, self._lanes)
        # The lanes move on at different steps, which spreads the reading and the change.
        turn, place = np.divmod(step + lane * self._stay // self._lanes, self._stay)
        wanted, which = np.unique(np.stack([member, lane, turn], 1), axis=0, return_inverse=True)
        visits = [(a, b, c) for a, b, c in wanted.tolist()]
        new = [visit for visit in visits if visit not in self._visits]
        with ThreadPoolExecutor(READERS) as pool:
            self._visits |= zip(new, pool.map(self._visit, new), strict=True)
        for i, visit in enumerate(visits):
            here = which.ravel() == i
            for whole, own in zip(batch, self._visits[visit], strict=True):
                whole.reshape(numbers.size, *own.shape[1:])[real[here]] = own[place[here]]
        latest = {(member, lane): turn for member, lane, turn in visits}
        self._visits = {x: own for x, own in self._visits.items() if x[2] >= latest.get(x[:2], 0)}
        number = np.where(batch.number < 0, -1, numbers % 2**30)
        return batch._replace(number=number.astype(np.int32))

    def _visit(self, visit: tuple[int, int, int]) -> Batch:
        """A pass visits every block once, and goes on in each where the pass before stopped."""
        member, lane, turn = visit
        counts = self._blocks[member]
        passes, place = divmod(turn * self._lanes + lane, max(sum(counts), 1))
        for attempt in range(ATTEMPTS if sum(counts) else 0):
            block = permuted(
                place, sum(counts), repr((self._key, member, passes, attempt)).encode()
            )
            if not (windows := self._block(member, block)):
                continue
            order = np.random.default_rng([*self._key, member, block]).permutation(len(windows))
            chosen = order[(passes * self._stay + np.arange(self._stay)) % len(order)]
            examples, numbers = self._stream.examples(windows[chosen]), np.arange(self._stay)
            if examples.targets is not None and examples.targets.dtype.kind == "i":
                numbers[examples.targets < 0] = -1  # a class that only held-out samples have
            return examples.batch(numbers)
        return self._like.batch(np.full(self._stay, -1))

    def _block(self, member: int, number: int) -> Windows:
        for source, count in zip(self._stream.members[member], self._blocks[member], strict=True):
            if number < count:
                return (
                    source.block(number, count)
                    if isinstance(source, Stored)
                    else source[number::count]
                )
            number -= count
        raise IndexError(number)
