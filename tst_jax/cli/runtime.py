"""Process-wide settings that the command may choose, and that the library leaves alone."""

import contextlib
import gc
import sys

import jax

from tst_jax import files
from tst_jax.training import devices

CACHE_BYTES = 2**30


def compile_sooner() -> None:
    """On a small data set, compiling takes as long as training."""
    devices.compile_sooner()
    sys.setswitchinterval(2e-4)  # or NumPy's threads would mostly wait for the one that traces
    gc.set_threshold(100_000)  # tracing makes millions of objects, and few are garbage in a circle


def cache_compilations() -> None:
    """Keeps compiled programs on disk, unless the user has set up JAX's cache."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError):  # a read-only home only costs time
        folder = files.cache_folder() / "programs"
        folder.mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
