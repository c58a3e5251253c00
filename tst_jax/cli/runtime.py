"""What a command does to its whole process, and the library leaves alone: settings, and hosts."""

import contextlib
import dataclasses
import gc
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator

import jax

from tst_jax import files, waiting
from tst_jax.cli import ONE_HOST, Cluster
from tst_jax.errors import InputError, TrainingStopped, explained
from tst_jax.training import devices, hosts

LOST_CONTACT = re.compile(
    r"UNAVAILABLE|DEADLINE_EXCEEDED|(?i:heartbeat|coordination service|connection (closed|reset)"
    r"|socket closed|broken pipe|gloo.*(failed|timed out)|remote process exited)"
)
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


@contextlib.contextmanager
def joined(cluster: Cluster) -> Iterator[bool]:
    """Joins the hosts that the flags name, if any, and ends this one at once if it fails alone.

    Args:
        cluster: The flags.

    Yields:
        Whether this host is the lead, which alone reports.
    """
    if cluster != ONE_HOST:
        _join(cluster)
    if not jax.distributed.is_initialized():
        yield True
        return
    if not hosts.is_lead():
        logging.getLogger("tst_jax").setLevel(logging.ERROR)
        waiting.log.setLevel(logging.INFO)
    try:
        yield hosts.is_lead()
    except Exception as error:
        expected = isinstance(error, InputError | TrainingStopped | OSError)
        if expected and hosts.fail_together(error):
            raise
        message, status = explained(error) if expected else (_failure(error), 1)
        print(message, file=sys.stderr, flush=True)
        os._exit(status)  # an orderly exit would wait for the other hosts


def _failure(error: Exception) -> str:
    """Returns one line for a lost host, and the traceback of any other unexpected error."""
    if not LOST_CONTACT.search(str(error)):
        return "".join(traceback.format_exception(error))
    remedy = next(iter(hosts.failures()), "Run the same command on all hosts to go on.")
    return f"Error: lost contact with another host ({waiting.cause(error)}). {remedy}"


def _join(cluster: Cluster) -> None:
    """Checks the flags, and waits for the other hosts."""
    coordinator, count, index, detect = dataclasses.astuple(cluster)
    if any((flag is None) != detect for flag in (coordinator, count, index)):
        raise InputError(
            "Pass --coordinator, --num-processes and --process-id together, "
            "or else --detect-cluster alone."
        )
    if not detect and not (coordinator.rpartition(":")[2].isdecimal() and 0 <= index < count):
        raise InputError(
            "--coordinator must be HOST:PORT, and --process-id from 0 to --num-processes minus 1."
        )
    devices.use_all_cores()
    try:
        hosts.join(coordinator, count, index)
    except (ValueError, RuntimeError, OSError) as error:
        cause = waiting.cause(error)
        if coordinator:
            raise InputError(
                f"The hosts could not join at {coordinator} ({cause}). Check that address, "
                "and start all of them within ten minutes."
            ) from None
        raise InputError(
            f"--detect-cluster found no TPU pod or Slurm job to join ({cause}). On one machine, "
            "leave it out; on several, pass --coordinator, --num-processes and --process-id."
        ) from None
