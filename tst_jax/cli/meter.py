"""Progress through files, shards or parts, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

LOG_SECONDS = 10


@contextlib.contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """A bar on a terminal; a line every few seconds in a log."""
    from tqdm import tqdm

    bar, doing, printed_at = tqdm(disable=True), "", time.monotonic()

    def show(what: str, done: int, total: int) -> None:
        nonlocal bar, doing, printed_at
        if sys.stderr.isatty():
            if what != doing:
                stack.close()
                bar, doing = stack.enter_context(tqdm(desc=what, total=total, initial=done)), what
            bar.update(done - bar.n)
        elif done == total or time.monotonic() > printed_at + LOG_SECONDS:
            print(f"{what}: {done:,} of {total:,}", file=sys.stderr, flush=True)
            printed_at = time.monotonic()

    with contextlib.ExitStack() as stack:
        yield show
