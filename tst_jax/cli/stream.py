"""Answering for a corpus: a folder of Parquet parts, of which each host writes its share."""

import argparse
import contextlib
import io
import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from tst_jax import checkpoint, files
from tst_jax.cli import meter
from tst_jax.corpus import reader as corpus
from tst_jax.errors import InputError
from tst_jax.io import text
from tst_jax.io.tables import output
from tst_jax.io.tables.frames import PARQUET
from tst_jax.model import answers, saved
from tst_jax.model.streaming import Parts
from tst_jax.model.unfilled import Limits
from tst_jax.trained import Trained
from tst_jax.training import hosts

log = logging.getLogger(__name__)

JOB, DONE = "_job.json", "_SUCCESS"  # readers of Parquet pass over these names
PASSED_ON = ("mark", "per_step", "repair", "false_alarms", "causal", "whole_system", "by_channel")
OURS = re.compile(rf"part-\d+\.parquet|{JOB}|{DONE}")


def is_asked_for(args: argparse.Namespace) -> bool:
    return corpus.is_corpus(args.input) and text.named_suffix(Path(args.out)) in ("", *PARQUET)


def write_parts(args: argparse.Namespace, trained: Trained, lead: bool) -> None:
    """Parts that an earlier attempt finished are kept."""
    for flag in (flag for flag in ("plot", "events") if getattr(args, flag, None)):
        raise InputError(
            f"--{flag} needs all the answers at once. Leave it out; or, if the corpus fits in "
            "memory, name a .csv file as --out."
        )
    answers.require(trained, "detect" if getattr(args, "repair", False) else args.command)
    options = {
        "levels": answers.levels_for(trained, getattr(args, "quantiles", None)),
        "limits": Limits.of(getattr(args, "max_gap", None), getattr(args, "inside", False)),
    }
    options |= {name: getattr(args, name) for name in PASSED_ON if name in args}
    source = corpus.open_for(args.input, trained.reading)
    parts = Parts(trained, source, args.command, **options)  # type: ignore[arg-type]
    job = {"command": args.command, "options": repr(options), "parts": len(parts)}
    job |= {"corpus": source.fingerprint, "model": checkpoint.digest(*saved.to_record(trained))}
    hosts.require_alike(job)
    folder = str(args.out).rstrip("/")
    if lead:
        _claim(folder, json.dumps(job, indent=2).encode(), args.overwrite)
    hosts.meet("to prepare the folder")
    names = [f"part-{number:06}.parquet" for number in range(len(parts))]
    own, done = (
        range(jax.process_index(), len(parts), jax.process_count()),
        set(files.listing(folder)),
    )
    with meter.progress() as progress, _each_warning_once():
        for count, number in enumerate(own, start=1):
            if names[number] not in done:
                output.frame_content(parts.table(number), Path(names[number]))(file := io.BytesIO())
                files.write(f"{folder}/{names[number]}", file.getvalue())
            progress("Writing parts", count, len(own))
    hosts.meet("to finish its parts")
    if lead:
        if not set(names) <= set(files.listing(folder)):
            raise InputError(f"Not all hosts see the same {args.out}. Put it where they all do.")
        files.write(f"{folder}/{DONE}", b"")
        count = len(names)
        log.info("Wrote %s, in %s Parquet part%s.", args.out, f"{count:,}", "s" * (count > 1))


def _claim(folder: str, job: bytes, overwrite: bool) -> None:
    if files.version(folder):
        raise InputError(f"{folder} is a file. A corpus's answers need a new folder.")
    keys = files.listing(folder)
    if keys and not (JOB in keys and all(map(OURS.fullmatch, keys))):
        raise InputError(f"{folder} already holds other files. Name a new folder.")
    if keys and not overwrite:
        if files.read(f"{folder}/{JOB}") == job:
            return
        raise InputError(f"{folder} holds other answers. Name another, or pass --overwrite.")
    for key in (key for key in keys if key != JOB):  # _SUCCESS sorts first
        files.remove(f"{folder}/{key}")
    files.write(f"{folder}/{JOB}", job)


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Every part may have the same one."""
    seen: set[object] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.msg not in seen or record.name.endswith("waiting")
        seen.add(record.msg)
        return new

    with contextlib.ExitStack() as stack:
        for handler in logging.getLogger("tst_jax").handlers:
            handler.addFilter(is_new)
            stack.callback(handler.removeFilter, is_new)
        yield
