"""The `tst-jax` command: a typed function for each, whose docstring is its help.

A command imports what it needs when it runs, so that help and mistakes in flags cost no time.
"""

import contextlib
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Hides large libraries from the garbage collector, while they load and afterwards.

    It would otherwise keep walking their objects, and do so again at exit.
    """
    first_time = "jax" not in sys.modules  # later, freezing would keep real garbage for good
    gc.disable()
    try:
        yield
    finally:
        if first_time:
            gc.freeze()
        gc.enable()
