"""Running a command on several hosts."""

import argparse
import contextlib
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator

import jax

from tst_jax import waiting
from tst_jax.errors import InputError, TrainingStopped, explained
from tst_jax.training import devices, hosts

LOST_CONTACT = re.compile(
    r"UNAVAILABLE|DEADLINE_EXCEEDED|(?i:heartbeat|coordination service|connection (closed|reset)"
    r"|socket closed|broken pipe|gloo.*(failed|timed out)|remote process exited)"
)


@contextlib.contextmanager
def joined(args: argparse.Namespace) -> Iterator[bool]:
    """Joins the hosts that the flags name, if any, and says whether this one is the lead."""
    _join(args)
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
    if not LOST_CONTACT.search(str(error)):
        return "".join(traceback.format_exception(error))
    return f"Error: lost contact with another host ({waiting.cause(error)}). " + (
        " ".join(hosts.failures()[:1]) or "Run the same command on all hosts to go on."
    )


def _join(args: argparse.Namespace) -> None:
    explicit = (args.coordinator, args.num_processes, args.process_id)
    given = sum(flag is not None for flag in explicit)
    if not given and not args.detect_cluster:
        return
    if given != (0 if args.detect_cluster else len(explicit)):
        raise InputError(
            "Pass --coordinator, --num-processes and --process-id together, "
            "or else --detect-cluster alone."
        )
    port = (args.coordinator or "").rpartition(":")[2]
    if args.coordinator and not (port.isdecimal() and 0 <= args.process_id < args.num_processes):
        raise InputError(
            "--coordinator must be HOST:PORT, and --process-id from 0 to --num-processes minus 1."
        )
    devices.use_all_cores()
    try:
        hosts.join(*explicit)
    except (ValueError, RuntimeError, OSError) as error:
        cause = waiting.cause(error)
        if args.coordinator:
            raise InputError(
                f"The hosts could not join at {args.coordinator} ({cause}). Check that address, "
                "and start all of them within ten minutes."
            ) from None
        raise InputError(
            f"--detect-cluster found no TPU pod or Slurm job to join ({cause}). On one machine, "
            "leave it out; on several, pass --coordinator, --num-processes and --process-id."
        ) from None
