"""Process-wide settings that the command may choose, and that the library leaves alone."""

import contextlib

import jax

from tst_jax import files

CACHE_BYTES = 2**30


def cache_compilations() -> None:
    """Keeps compiled programs on disk, unless the user has set up JAX's cache."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError):  # a read-only home only costs time
        folder = files.cache_folder() / "compiled"
        folder.mkdir(parents=True, exist_ok=True)
        # Oldest first. JAX's own eviction locks the folder, which stalls hosts that share it.
        entries = sorted(
            ((entry.stat(), entry) for entry in folder.iterdir()), key=lambda e: e[0].st_mtime
        )
        excess = sum(stat.st_size for stat, _ in entries) - CACHE_BYTES
        for stat, entry in entries:
            if excess > 0:
                entry.unlink()
                excess -= stat.st_size
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
