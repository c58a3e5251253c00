"""Packing, from the first file to the whole corpus. Whatever is finished survives a kill.

The files are read into `parts`, `joining` lays those out, and `writing` copies them into shards.
"""

import collections
import contextlib
import hashlib
import json
import logging
import multiprocessing
import os
import re
import shutil
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from functools import partial
from pathlib import Path
from typing import Any

import filelock

from tst_jax import files
from tst_jax.corpus import joining, parts
from tst_jax.corpus.reader import ROOT, is_corpus, record_of
from tst_jax.corpus.writing import Writer
from tst_jax.errors import InputError, TrainingStopped
from tst_jax.io import finding, read
from tst_jax.io.schema import SETTINGS, Schema
from tst_jax.version import __version__

log = logging.getLogger(__name__)

Progress = Callable[[str, int, int], None]  # what is being done, how much of it is, and of how much
FEW_BYTES = 2**24  # that are read sooner than processes start
OPENING_BYTES = 2**13  # that are read in the time that it takes to open a file
REQUESTS = 32  # to a bucket at once
BEGUN = f"values/{ROOT}"  # tells an unfinished corpus from a folder of other files


def pack(
    sources: Sequence[str],
    out: str,
    schema: Schema,
    overwrite: bool = False,
    cores: int = 1,
    progress: Progress = lambda *_: None,
) -> None:
    """Packs files into a corpus, or goes on with an attempt that was killed.

    Args:
        sources: Files, folders and patterns.
        out: The corpus.
        schema: The user's settings.
        overwrite: Whether to replace a corpus that is there.
        cores: How many may be used.
        progress: Is called about once a second.
    """
    out = out.rstrip("/")
    if not out.endswith(".zarr"):
        raise InputError(f"The name of a corpus must end in .zarr, as in --out={out}.zarr.")
    for source in filter(is_corpus, sources):
        raise InputError(f"{source} is a corpus already. Name the files that it was packed from.")
    found = finding.find(sources, schema.labels)
    with futures.ThreadPoolExecutor(REQUESTS) as pool:
        versions: list[Any] = list(pool.map(files.version, found.names))
    given = {key: getattr(schema, key) for key in ("task", *SETTINGS)}
    origin = _key(found, versions, found.labels and files.version(found.labels), given)

    with _scratch(out, origin) as work:
        if _is_packed(out, origin, overwrite):
            log.info("%s is already packed from these files.", out)
            return
        for stale in set(work.parent.glob("*/")) - {work}:  # of other files or settings
            shutil.rmtree(stale)
        sizes = [json.loads(version)[0] for version in versions]
        layout = _read_files(found, sizes, schema, work, cores, progress)

        # A bucket cannot rename, so there the record that is written last makes the corpus whole.
        folder = out if files.is_remote(out) else str(work / "corpus")
        summaries = work / "shards"
        if not (summaries.exists() and files.exists(f"{folder}/{BEGUN}")):
            shutil.rmtree(summaries, ignore_errors=True)
            for name in (ROOT, *files.listing(folder)):  # first what makes it a corpus
                files.remove(f"{folder}/{name}")
            files.write(f"{folder}/{BEGUN}", "")
        writer = Writer(layout, folder, summaries)
        jobs = [partial(writer.write_shard, start) for start in writer.unwritten()]
        _run(futures.ThreadPoolExecutor(cores), jobs, partial(progress, "Writing shards"))
        writer.finish(origin=origin, given=given)
        if folder != out:
            _move(Path(folder), Path(out).expanduser())


def _read_files(
    found: finding.Found,
    sizes: list[int],
    asked: Schema,
    work: Path,
    cores: int,
    progress: Progress,
) -> joining.Layout:
    """Turns the files into parts, unless an earlier attempt did, and returns their layout."""
    asked, labels = read.with_labels_opened(asked, found)
    batches = parts.batches(found, sizes, work)
    layout = asked.layout or ("long" if found.in_folders and len(sizes) > 1 else None)
    sampled = parts.settled(batches, asked.replace(layout=layout, in_place=True))
    # A label may prove to change within a series that the sample did not show.
    schema = sampled.replace(labels_steps=bool(sampled.having("label")) or sampled.labels_steps)

    pool: futures.Executor = futures.ThreadPoolExecutor(1)
    turns = 1
    if cores > 1 and sum(sizes) + OPENING_BYTES * len(sizes) > FEW_BYTES:
        context = multiprocessing.get_context("spawn")
        pool = futures.ProcessPoolExecutor(cores, context, _end_with_parent)
        if not any(map(files.is_remote, found.names)):  # a copy goes when its reader is done
            turns = -(-cores // len(batches))
    jobs = [partial(batch.save, schema, turn, turns) for batch in batches for turn in range(turns)]
    _run(pool, jobs, partial(progress, "Reading batches of files"))

    saved = [parts.Part.load(path) for path in sorted(work.glob("*.json"))]
    if not saved:
        raise InputError("The files have no rows of data. Check that they were copied completely.")
    _tell(saved, work)
    return joining.join(saved, asked.replace(labels_steps=sampled.labels_steps), found, labels)


def _run(
    pool: futures.Executor, jobs: Sequence[Callable], progress: Callable[[int, int], None]
) -> None:
    """Runs jobs and shuts their pool down. The first failure ends those that have not begun."""
    try:
        for done, future in enumerate(list(map(pool.submit, jobs))):
            while futures.wait([future], 1).not_done:
                progress(done, len(jobs))
            future.result()
            progress(done + 1, len(jobs))
    except futures.BrokenExecutor:
        raise TrainingStopped(
            "A process that read files was killed, perhaps for lack of memory. Run the same "
            "command to go on, on fewer cores if need be (taskset -c 0,1)."
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """Makes a worker end on Ctrl-C, or once its parent has been killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _tell(saved: Sequence[parts.Part], work: Path) -> None:
    """Logs each kind of note once, since a thousand files may all say the same."""
    kinds = collections.defaultdict(list)
    for part in saved:
        for level, template, message in part.notes:
            kinds[level, template].append(message)
    for (level, _), messages in kinds.items():
        others = len(set(messages)) - 1
        more = f" There are {others:,} more notes like this." if others else ""
        log.log(level, "%s%s", _as_given(messages[0], work), more)


def _as_given(message: str, work: Path) -> str:
    """Returns a message that names the files in a bucket, and not their copies."""
    return re.sub(rf"{re.escape(str(work))}/\d+/(\w+)/", r"\1://", message)


def _move(corpus: Path, target: Path) -> None:
    """Gives a finished corpus its name. One that had that name goes with the scratch folder."""
    for unfinished in corpus.rglob(".*.partial"):  # of an attempt that was killed
        unfinished.unlink()
    if target.exists():
        files.copy_rights(target, corpus)
        target.rename(corpus.with_name("replaced"))
    corpus.rename(target)


@contextlib.contextmanager
def _scratch(out: str, origin: str) -> Iterator[Path]:
    """Yields a folder for the work, which stays until the corpus is whole.

    It is beside a local corpus, so that what is written there can be renamed.
    """
    if files.is_remote(out):
        folder = files.cache_folder() / "packing" / _key(out)
    else:
        folder = Path(out).expanduser().with_name(f".{Path(out).name}.partial")
    work = folder / origin
    work.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / "lock", timeout=0):
            yield work
    except filelock.Timeout:
        raise InputError(f"Another process is packing {out}. Wait for it.") from None
    except InputError as error:
        if sum(path.stat().st_size for path in folder.rglob("*")) < FEW_BYTES:  # not worth keeping
            shutil.rmtree(folder)
        raise InputError(_as_given(str(error), work)) from None
    shutil.rmtree(folder)


def _is_packed(out: str, origin: str, overwrite: bool) -> bool:
    """Returns whether `out` was already packed from the same files and settings, and may stay.

    It refuses to replace anything that is no corpus, and another corpus without `overwrite`.
    """
    if files.version(out):
        raise InputError(f"{out} is a file. Choose another name.")
    record = record_of(out)
    if not record:
        keys = files.listing(out)
        begun = files.is_remote(out) and ROOT not in keys and BEGUN in keys
        if keys and not begun:
            raise InputError(f"{out} exists, and is no corpus. Choose another name.")
        return False
    if not overwrite and record.get("origin") != origin:
        raise InputError(
            f"{out} already exists, and was packed from other files or settings. Choose another "
            "name, or pass --overwrite."
        )
    return not overwrite


def _key(*facts: Any) -> str:
    return hashlib.sha256(repr((__version__, facts)).encode()).hexdigest()[:20]
