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
from jaxtyping import Int, UInt32

from tst_jax.corpus.remainder import Remainder
from tst_jax.series import Series
from tst_jax.series.examples import Batch, Examples
from tst_jax.series.windows import Spans, Windows

MOST_STAY = 64  # steps that a lane stays at a block
VISIT_CELLS = 2**18  # that a lane may hold
ATTEMPTS = 8  # at finding a block that has examples
READERS = 32  # threads, which mostly wait for the storage


def permuted(number: int, count: int, key: bytes) -> int:
    """Returns one place of a keyed permutation of `range(count)`, by a Feistel cipher."""
    bits = max(2, -(-(count - 1).bit_length() // 2))
    while True:
        left, right = divmod(number, 1 << bits)
        for turn in range(4):
            mixed = hashlib.blake2b(b"%d %d " % (turn, right) + key, digest_size=8).digest()
            left, right = right, left ^ int.from_bytes(mixed) % (1 << bits)
        if (number := left << bits | right) < count:
            return number


@dataclass(eq=False)
class Stored:
    """The examples in some spans of a store.

    Attributes:
        remainder: The spans.
        cut: Makes the examples of what has been read.
        window: Their length, if each step ends one. Otherwise each span is a sample.
        share: The part of the blocks that is used.
    """

    remainder: Remainder
    cut: Callable[[Series, Spans], Windows]
    window: int | None
    share: float = 1.0

    def __post_init__(self) -> None:
        self._store = self.remainder.sample.store
        self._spans = self.remainder.spans
        counts = self._spans.sizes if self.window else np.ones(len(self._spans), int)
        # The number of each span's first example, and then how many all have.
        self._firsts = np.append(0, counts.cumsum())

    def __len__(self) -> int:
        return math.ceil(self._firsts[-1] * self.share)

    def block_size(self, stay: int) -> int:
        """Returns about a chunk's examples, and so many that those of a visit hardly overlap."""
        chunk = self._store.chunks
        if self.window:
            return max(chunk, stay * self.window // 2)
        sizes = self._spans.sizes
        return stay * max(1, int(chunk * len(sizes) / max(sizes.sum(), 1) / stay))

    def block(self, number: int, count: int) -> Windows:
        """Reads the examples of one of `count` blocks."""
        count = round(count / self.share)  # of which evenly spaced ones are used
        number = int(number / self.share) % count
        total = int(self._firsts[-1])
        low = number * total // count
        high = max((number + 1) * total // count, low + 1)
        which = slice(self._firsts.searchsorted(low, "right") - 1, self._firsts.searchsorted(high))
        own = self._spans[which]
        if not self.window:
            return self._examples(own)
        start, stop = own.start + ([[low], [high]] - self._firsts[which]).clip(0, own.sizes)
        lead = np.minimum(start - own.start, self.window - 1)  # the past of the first windows
        windows = self._examples(Spans(own.sample, start - lead, stop))
        at = windows.spans
        whole = (at.sizes == self.window) | (stop == own.stop)[at.sample]
        return windows[(at.stop > lead[at.sample]) & whole & self.remainder.allows(windows)]

    def _examples(self, spans: Spans) -> Windows:
        series = self._store.take(spans, ids=False)
        return self.cut(series, Spans.whole(series))


@dataclass(frozen=True)
class Stream:
    """For each member of a model, endless numbered draws from some sources, by their sizes."""

    members: Sequence[Sequence[Stored | Windows]]
    examples: Callable[[Windows], Examples]
    size: int  # about how many examples a member has


class Reader:
    """Gives a stream's batches. Draw `(step * lanes + lane) * members + member` is one example."""

    def __init__(
        self, stream: Stream, like: Examples, lanes: int, key: UInt32[np.ndarray, " words"]
    ) -> None:
        """Plans the blocks. The batches have the shapes of those of `like`."""
        self._stream = stream
        self._like = like
        self._lanes = lanes
        self._key = key.tolist()
        self._stay = min(max(VISIT_CELLS // math.prod(like.sources[0].shape), 1), MOST_STAY)
        stored = (x for sources in stream.members for x in sources if isinstance(x, Stored))
        size = max(source.block_size(self._stay) for source in stored)
        # How many each member has in each of its sources.
        self._blocks = [[-(-len(x) // size) for x in sources] for sources in stream.members]
        self._visits: dict[tuple[int, ...], Batch] = {}  # by member, lane and turn

    def batch(self, numbers: Int[np.ndarray, "*shape"]) -> Batch:
        """Returns the examples with these numbers, as `Examples.batch` does."""
        batch = self._like.batch(np.full_like(numbers, -1))
        real = np.flatnonzero(numbers >= 0)
        draw, member = np.divmod(numbers.ravel()[real], len(self._blocks))
        step, lane = np.divmod(draw, self._lanes)
        # The lanes move on at different steps, which spreads the reading and the change.
        turn, place = np.divmod(step + lane * self._stay // self._lanes, self._stay)
        wanted, which = np.unique(np.c_[member, lane, turn], axis=0, return_inverse=True)
        visits = list(map(tuple, wanted.tolist()))
        new = [visit for visit in visits if visit not in self._visits]
        with ThreadPoolExecutor(READERS) as pool:
            self._visits |= zip(new, pool.map(self._visit, new), strict=True)
        for i, visit in enumerate(visits):
            here = which.ravel() == i
            for whole, own in zip(batch, self._visits[visit], strict=True):
                whole.reshape(numbers.size, *own.shape[1:])[real[here]] = own[place[here]]
        # Only the latest visit of each lane is kept for the next call.
        latest = {visit[:2]: visit for visit in [*self._visits, *visits]}
        self._visits = {visit: self._visits[visit] for visit in latest.values()}
        number = np.where(batch.number < 0, -1, numbers % 2**30)
        return batch._replace(number=number.astype(np.int32))

    def _visit(self, visit: tuple[int, ...]) -> Batch:
        """Returns the examples of a lane's stay at a block.

        A pass visits every block once, and goes on in each where the pass before stopped.
        """
        member, lane, turn = visit
        count = sum(self._blocks[member])
        for attempt in range(ATTEMPTS if count else 0):
            passes, place = divmod(turn * self._lanes + lane, count)
            block = permuted(place, count, repr((self._key, member, passes, attempt)).encode())
            if windows := self._block(member, block):
                order = np.random.default_rng([*self._key, member, block]).permutation(len(windows))
                numbers = np.arange(self._stay)
                chosen = order[(passes * self._stay + numbers) % len(order)]
                examples = self._stream.examples(windows[chosen])
                if examples.targets is not None and examples.targets.dtype.kind == "i":
                    numbers[examples.targets < 0] = -1  # a class that only held-out samples have
                return examples.batch(numbers)
        return self._like.batch(np.full(self._stay, -1))

    def _block(self, member: int, number: int) -> Windows:
        """Returns the examples of a block, which is counted through all of a member's sources."""
        for source, count in zip(self._stream.members[member], self._blocks[member], strict=True):
            if number >= count:
                number -= count
            elif isinstance(source, Stored):
                return source.block(number, count)
            else:
                return source[number::count]
        raise IndexError(number)
