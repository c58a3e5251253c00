"""Running a command on several hosts."""

import contextlib
import dataclasses
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator

import jax

from tst_jax import waiting
from tst_jax.cli.options import ONE_HOST, Cluster
from tst_jax.errors import InputError, TrainingStopped, explained
from tst_jax.training import devices, hosts

LOST_CONTACT = re.compile(
    r"UNAVAILABLE|DEADLINE_EXCEEDED|(?i:heartbeat|coordination service|connection (closed|reset)"
    r"|socket closed|broken pipe|gloo.*(failed|timed out)|remote process exited)"
)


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
    return f"Error: lost contact with another host ({waiting.cause(error)}). " + (
        " ".join(hosts.failures()[:1]) or "Run the same command on all hosts to go on."
    )


def _join(cluster: Cluster) -> None:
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
