"""`tst-jax train`."""

import argparse
import contextlib
import logging
import os
import re
import shlex
import sys
import traceback
from pathlib import Path

import jax
from ml_collections import ConfigDict

from tst_jax import api, tasks
from tst_jax.cli import display, runtime
from tst_jax.config import checked, load_config
from tst_jax.config.loading import split_recipe
from tst_jax.errors import InputError, TrainingStopped
from tst_jax.formats import archives
from tst_jax.formats.text import named_suffix
from tst_jax.report import summary
from tst_jax.training import devices

LOST_CONTACT = re.compile(
    r"UNAVAILABLE|DEADLINE_EXCEEDED|(?i:heartbeat|coordination service|connection (closed|reset)"
    r"|socket closed|broken pipe|gloo.*(failed|timed out)|remote process exited)"
)


def requested_config(args: argparse.Namespace) -> ConfigDict:
    paths = {"data.train": args.data, "data.test": args.test, "data.validation": args.validation}
    flags = paths | {"task": args.task, "effort": args.effort}
    changes = {key: value for key, value in flags.items() if value is not None} | args.overrides
    return checked(load_config(args.config), ({"data.name": None} if args.data else {}) | changes)


def train(args: argparse.Namespace) -> None:
    config = requested_config(args)
    workdir = args.workdir or _default_workdir(args)
    runtime.cache_compilations()
    runtime.compile_sooner()
    _join_hosts(args)
    lead = not jax.distributed.is_initialized() or devices.is_lead()
    if not lead:
        logging.getLogger("tst_jax").setLevel(logging.ERROR)
    try:
        with display.progress() if lead else contextlib.nullcontext(lambda _: None) as observe:
            plan, result = api.carry_out(config, workdir, observe)
    except Exception as error:
        explained = isinstance(error, InputError | TrainingStopped | OSError)
        if explained or not jax.distributed.is_initialized():
            raise
        print(_failure_among_hosts(error), file=sys.stderr, flush=True)
        os._exit(1)  # an orderly exit would wait for the other hosts
    if lead:
        task = tasks.find(result.model.task)
        print(*summary.verdict(result.metrics, task.METRICS), sep="\n")
        print(summary.advice(result.metrics, task.METRICS, result.model.config), end="", flush=True)
        api.report(plan, result, workdir)
        print(f"The model is in {workdir}, and report.html there has the details. Next, try:")
        print(f"  {_next_command(config, task.METHOD, workdir)}")


def _failure_among_hosts(error: Exception) -> str:
    if not LOST_CONTACT.search(str(error)):
        return "".join(traceback.format_exception(error))
    return (
        f"Error: lost contact with another host ({str(error).splitlines()[0][:200]}). "
        "Run the same command on all hosts to go on."
    )


def _next_command(config: ConfigDict, method: str, workdir: str) -> str:
    data = config.data
    train, test = (data.train, data.test) if data.train else archives.locate(data.name, data.root)
    source = test or train
    out = f"filled{named_suffix(Path(source)) or '.npy'}" if method == "impute" else f"{method}.csv"
    return shlex.join(["tst-jax", method, workdir, str(source), f"--out={out}"])


def _default_workdir(args: argparse.Namespace) -> str:
    name, recipe = split_recipe(args.config)
    stem = Path(args.data).name.partition(".")[0] if args.data else Path(name).stem
    return f"runs/{stem}" + (f"_{recipe}" if recipe else "")


def _join_hosts(args: argparse.Namespace) -> None:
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
        devices.join_hosts(*explicit)
    except (ValueError, RuntimeError, OSError) as error:
        cause = str(error).splitlines()[0][:200]
        if args.coordinator:
            raise InputError(
                f"The hosts could not join at {args.coordinator} ({cause}). Check that address, "
                "and start all of them within five minutes."
            ) from None
        raise InputError(
            f"--detect-cluster found no TPU pod or Slurm job to join ({cause}). On one machine, "
            "leave it out; on several, pass --coordinator, --num-processes and --process-id."
        ) from None
