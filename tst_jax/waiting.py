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
_TENSORSTORE_OUTAGE = re.compile(
    r"\b(UNAVAILABLE|DEADLINE_EXCEEDED|ABORTED|CANCELLED|RESOURCE_EXHAUSTED|UNKNOWN|INTERNAL"
    r"|PERMISSION_DENIED|UNAUTHENTICATED):|OS error (?!2\b)"
)
# Failures that waiting does not cure.
_LASTING = re.compile(
    r"(?i)permission.denied|unauthenticated|forbidden|no space left|invalid bucket"
    r"|(locate|invalid|partial) credentials|anonymous caller"
)
_CLIENTS = ("gcsfs", "s3fs", "fsspec", "aiohttp", "aiobotocore", "botocore", "google", "urllib3")


@contextlib.contextmanager
def announced(what: str) -> Iterator[None]:
    """Logs what the block waits for, at growing intervals, if it takes long.

    Args:
        what: The end of "Still waiting for", such as "the other hosts".
    """
    done = threading.Event()
    started = time.monotonic()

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
    """Returns whether an error, or its cause, means that storage failed to answer.

    That says nothing against what the storage holds.
    """
    if isinstance(error, FileNotFoundError | NotADirectoryError | IsADirectoryError | None):
        return False
    return (
        isinstance(error, OSError)
        or type(error).__module__.partition(".")[0] in _CLIENTS
        or bool(_TENSORSTORE_OUTAGE.search(str(error)))
        or is_outage(error.__cause__)
    )


def cause(error: BaseException) -> str:
    """Returns an error's first line, without TensorStore's source locations, to quote to users."""
    return (str(error).splitlines() or [type(error).__name__])[0].partition(" [source")[0][:200]


def retried(action: Callable[[], T], what: str) -> T:
    """Returns an action's result, and tries it again through an outage of a few minutes.

    Args:
        action: A read or a write that is safe to repeat.
        what: The end of "Could not", such as "read FILE".

    Raises:
        TrainingStopped: If the outage lasts, or is of a kind that waiting does not cure.
    """
    pauses = iter(PAUSES)
    while True:
        try:
            return action()
        except Exception as error:
            if isinstance(error, TrainingStopped) or not is_outage(error):
                raise
            pause = next(pauses, None)
            if pause is None or isinstance(error, PermissionError) or _LASTING.search(str(error)):
                raise TrainingStopped(
                    f"Could not {what} ({cause(error)}). Nothing is lost. Check the storage, its "
                    "permissions and its free space, and run the same command again."
                ) from error
            log.warning("Could not %s (%s). Trying again in %g s.", what, cause(error), pause)
            time.sleep(pause)
