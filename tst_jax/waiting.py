"""No wait is silent or endless: long ones are announced, and failed reads are tried again."""

import contextlib
import itertools
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from tst_jax.errors import TrainingStopped

log = logging.getLogger(__name__)  # which every host shows, and not only the lead

T = TypeVar("T")

NOTICE_SECONDS = 30
PAUSES = (0.5, 1, 2, 4, 8, 15, 30, 60)  # seconds between attempts
# TensorStore raises ValueError for everything, and names the kind first.
_OF_THE_STORE = re.compile(
    r"\b(UNAVAILABLE|DEADLINE_EXCEEDED|ABORTED|CANCELLED|RESOURCE_EXHAUSTED|UNKNOWN|INTERNAL"
    r"|PERMISSION_DENIED|UNAUTHENTICATED):|OS error (?!2\b)"
)
_LASTING = re.compile(r"(?i)permission.denied|unauthenticated|forbidden|no space left")
_CLIENTS = ("gcsfs", "fsspec", "aiohttp", "google", "urllib3")


@contextlib.contextmanager
def announced(what: str) -> Iterator[None]:
    """Says what is being waited for, if that takes long."""
    done, started = threading.Event(), time.monotonic()

    def announce() -> None:
        for count in itertools.count():
            if done.wait(NOTICE_SECONDS * min(2**count, 8)):
                return
            log.info("Still waiting for %s, after %.0f s.", what, time.monotonic() - started)

    threading.Thread(target=announce, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def is_outage(error: BaseException | None) -> bool:
    """Whether storage failed to answer. That says nothing against what it holds."""
    if error is None or isinstance(
        error, FileNotFoundError | NotADirectoryError | IsADirectoryError
    ):
        return False
    of_a_client = type(error).__module__.partition(".")[0] in _CLIENTS
    own = isinstance(error, OSError) or of_a_client or _OF_THE_STORE.search(str(error))
    return bool(own) or is_outage(error.__cause__)


def cause(error: BaseException) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0].partition(" [source")[0][:200]


def retried(action: Callable[[], T], what: str) -> T:
    """The action's result, through an outage of a few minutes. `what` is as in "read FILE"."""
    pauses = iter(PAUSES)
    while True:
        try:
            return action()
        except Exception as error:
            if isinstance(error, TrainingStopped) or not is_outage(error):
                raise
            if (pause := next(pauses, None)) is None or _LASTING.search(str(error)):
                raise TrainingStopped(
                    f"Could not {what} ({cause(error)}). Nothing is lost. Check the storage, its "
                    "permissions and its free space, and run the same command again."
                ) from error
            log.warning("Could not %s (%s). Trying again in %g s.", what, cause(error), pause)
            time.sleep(pause)
