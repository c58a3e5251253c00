"""Packing, from the first file to the whole corpus. Whatever is finished survives a kill."""

import collections
import contextlib
import functools
import hashlib
import itertools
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
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from tst_jax import files
from tst_jax.corpus import joining, parts, writing
from tst_jax.corpus import reader as corpus
from tst_jax.corpus.parts import Batch, Part
from tst_jax.errors import InputError, TrainingStopped
from tst_jax.io import finding, read, text
from tst_jax.io.schema import SETTINGS, Schema
from tst_jax.io.tables import opening
from tst_jax.io.tables.inference import infer_schema
from tst_jax.io.tables.table import Table
from tst_jax.io.text import NoRows, is_packed, named_suffix
from tst_jax.version import __version__

log = logging.getLogger(__name__)

Progress = Callable[[str, int, int], None]  # what is being done, how much of it is, and of how much
FEW_FILES, FEW_BYTES = 2000, 2**24  # that are read sooner than processes start
FILE_BYTES = 2**10  # that opening a file counts as
SAMPLED_BATCHES = 3
REQUESTS = 32  # to a bucket at once


def pack(
    sources: Sequence[str],
    out: str,
    schema: Schema,
    overwrite: bool = False,
    cores: int = 1,
    progress: Progress = lambda *_: None,
) -> None:
    if not (out := out.rstrip("/")).endswith(".zarr"):
        raise InputError(f"The name of a corpus must end in .zarr, as in --out={out}.zarr.")
    for source in filter(corpus.is_corpus, sources):
        raise InputError(f"{source} is a corpus already. Name the files that it was packed from.")
    found = finding.find(sources, schema.labels)
    with futures.ThreadPoolExecutor(REQUESTS) as pool:
        versions = list(pool.map(files.version, filter(None, [*found.names, found.labels])))
    given = {key: getattr(schema, key) for key in ("task", *SETTINGS)}
    origin = _key(found, versions, given)
    with _scratch(out) as scratch:
        if _is_packed(out, origin, overwrite):
            log.info("%s is already packed from these files.", out)
            return
        for stale in {*scratch.glob("*-*")} - {*scratch.glob(f"*-{origin}")}:
            shutil.rmtree(stale)
        asked, labels = read.with_labels_opened(schema, found)
        several = found.in_folders and len(found.names) > 1
        own = asked.replace(layout=asked.layout or ("long" if several else None), in_place=True)
        sizes = [json.loads(str(version))[0] for version in versions[: len(found.names)]]
        batches = _batches(found, sizes, scratch / f"copies-{origin}")
        with _named_as_given(batches[0].copies):
            own = _settled(batches, own)
        cores_used = cores if sum(sizes) > FEW_BYTES or len(sizes) > FEW_FILES else 1
        # A label may prove to change within a series that the sample did not show.
        by_step = own.replace(labels_steps=bool(own.having("label")) or own.labels_steps)
        read_parts = _read_parts(
            batches, by_step, scratch / f"parts-{origin}", cores_used, progress
        )
        if not read_parts:
            raise InputError(
                "The files have no rows of data. Check that they were copied completely."
            )
        _tell(read_parts)
        asked = asked.replace(labels_steps=own.labels_steps)
        writer = writing.Writer(joining.join(read_parts, asked, found, labels))
        # A bucket cannot rename, so there the record that is written last makes the corpus whole.
        folder = out if files.is_remote(out) else str(scratch / "corpus")
        done = scratch / f"shards-{origin}"
        if not (done.exists() and files.exists(f"{folder}/values/zarr.json")):
            shutil.rmtree(done, ignore_errors=True)
            for name in (corpus.ROOT, *files.listing(folder)):  # first what makes it a corpus
                files.remove(f"{folder}/{name}")
            done.mkdir()
        writer.create(folder)
        with futures.ThreadPoolExecutor(cores) as pool:
            jobs = [pool.submit(_shard, writer, done, number) for number in range(writer.shards)]
            summaries = _results(jobs, lambda count: progress("Writing shards", count, len(jobs)))
        writer.finish(summaries, {"origin": origin, "given": given})
        if not files.is_remote(out):
            for unfinished in scratch.glob("corpus/**/.*.partial"):  # of an attempt that was killed
                unfinished.unlink()
            target = Path(out).expanduser()
            if target.exists():
                files.copy_rights(target, scratch / "corpus")
                target.rename(scratch / "replaced")
            (scratch / "corpus").rename(target)


def _batches(found: finding.Found, sizes: Sequence[int], copies: Path) -> list[Batch]:
    """Returns the files in batches, each of which is about as large as a piece of a large one."""
    groups: list[dict[str, str]] = []
    held = text.PIECE_BYTES
    for (path, name), size in zip(found.names.items(), sizes, strict=True):
        # Parquet is packed tightly, and the other formats are no tables.
        suffix = named_suffix(Path(path))
        size *= 8 if is_packed(Path(path)) or suffix in finding.PARQUET else 1
        size = size + FILE_BYTES if suffix in finding.TABLES else text.PIECE_BYTES
        held += size
        if held > text.PIECE_BYTES:
            groups.append({})
            held = size
        groups[-1][path] = name
    return [Batch(names, len(found.names) > 1, copies) for names in groups]


def _settled(batches: Sequence[Batch], schema: Schema) -> Schema:
    """Returns the schema that a sample of the tables shows. Later ones may add channels to it."""
    spread = np.unique(np.linspace(0, len(batches) - 1, SAMPLED_BATCHES).astype(int))
    tables = []
    for batch in filter(Batch.is_table, map(batches.__getitem__, spread)):
        with contextlib.suppress(NoRows):
            tables += [
                piece()
                for piece in itertools.islice(batch.tables(schema), SAMPLED_BATCHES // len(spread))
            ]
    if not tables:
        return schema
    sample = Table.joined(tables[0].name, tables)
    if tables[0].parts:
        files_ = (zip(table.part_ids, table.parts, strict=True) for table in tables)
        sample = opening.among_many(sample.name, dict(itertools.chain(*files_)))
    found = infer_schema(sample, schema)
    return found.replace(
        id_column=",".join(found.having("id")),
        variable_column="".join(found.having("variable")),
        time_column=tuple(found.clock),
        group_column=found.group_column or "",
        channels=found.channels if found.layout == "rows" else schema.channels,
        static_columns=schema.static_columns,
    )


def _read_parts(
    batches: Sequence[Batch], schema: Schema, folder: Path, cores: int, progress: Progress
) -> list[Part]:
    """Turns the files into parts, on all cores. Those of an earlier attempt are kept."""
    stems = [folder / str(number) for number in range(len(batches))]
    # Several processes take turns at the pieces of one large file.
    turns = -(-cores // len(batches)) if not any(map(files.is_remote, batches[0].names)) else 1
    context = multiprocessing.get_context("spawn")
    pool = (
        futures.ProcessPoolExecutor(cores, context, _end_with_parent)
        if cores > 1
        else futures.ThreadPoolExecutor(1)
    )
    total = sum(len(batch.names) for batch in batches)
    with pool:
        jobs = [
            pool.submit(_save_parts, batch, schema, stem, turn, turns)
            for batch, stem in zip(batches, stems, strict=True)
            for turn in range(turns)
        ]
        counts = _results(jobs, lambda n: progress("Reading files", total * n // len(jobs), total))
    names = (
        f"{stem}-{i}"
        for stem, count in zip(stems, counts[::turns], strict=True)
        for i in range(count)
    )
    return [Part.load(Path(name)) for name in names]


def _save_parts(batch: Batch, schema: Schema, stem: Path, turn: int, turns: int) -> int:
    """Saves one turn's parts of a batch, and returns how many all turns have."""
    done = Path(f"{stem}.{turn}-of-{turns}")
    if done.exists():
        return int(done.read_text())
    count = 0
    with (
        read.quietly() as notes,
        _named_as_given(batch.copies) as as_given,
        contextlib.suppress(NoRows),
    ):
        for number, source in enumerate(batch.sources(schema)):
            own = Path(f"{stem}-{number}")
            if number % turns == turn and not Path(f"{own}.json").exists():
                parts.save(
                    own, source(), [(x.levelno, x.msg, as_given(x.getMessage())) for x in notes]
                )
                notes.clear()
            count += 1
    for path in batch.paths if files.is_remote(next(iter(batch.names))) else ():
        path.unlink() if path.is_relative_to(batch.copies) else None
    files.write(done, str(count))
    return count


@contextlib.contextmanager
def _named_as_given(copies: Path) -> Iterator[Callable[[str], str]]:
    """Makes messages name a file in a bucket, and not its copy."""
    as_given = functools.partial(re.sub, rf"{re.escape(str(copies))}/(\w+)/", r"\1://")
    try:
        yield as_given
    except InputError as error:
        raise InputError(as_given(str(error))) from None


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _shard(writer: writing.Writer, done: Path, number: int) -> writing.Summary:
    """Returns a shard's summary, and writes the shard unless an earlier attempt did."""
    record = done / f"{number}.json"
    if not record.exists():
        files.write_json(record, writer.write_shard(number))
    return files.read_json(record)


def _results(jobs: list[futures.Future], progress: Callable[[int], None]) -> list[Any]:
    """The first failure ends those that have not begun."""
    try:
        pending = set(jobs)
        while pending:
            finished, pending = futures.wait(pending, 1, futures.FIRST_EXCEPTION)
            for job in filter(finished.__contains__, jobs):
                job.result()
            progress(len(jobs) - len(pending))
    except futures.BrokenExecutor:
        raise TrainingStopped(
            "A process that read files was killed, perhaps for lack of memory. Run the same "
            "command to go on, on fewer cores if need be (taskset -c 0,1)."
        ) from None
    finally:
        for job in jobs:
            job.cancel()
    return [job.result() for job in jobs]


def _tell(read_parts: Sequence[Part]) -> None:
    """Logs each kind of note once, since a thousand files may all say the same."""
    kinds = collections.defaultdict(list)
    for level, template, message in (note for part in read_parts for note in part.notes):
        kinds[level, template].append(message)
    for (level, _), (first, *others) in kinds.items():
        more = len(set(others) - {first})
        log.log(level, "%s%s", first, f" There are {more:,} more notes like this." if more else "")


@contextlib.contextmanager
def _scratch(out: str) -> Iterator[Path]:
    """Beside a local corpus, so that it can be renamed. It stays until the corpus is whole."""
    if files.is_remote(out):
        folder = files.cache_folder() / "packing" / _key(out)
    else:
        folder = (path := Path(out).expanduser()).with_name(f".{path.name}.partial")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / "lock", timeout=0):
            yield folder
    except filelock.Timeout:
        raise InputError(f"Another process is packing {out}. Wait for it.") from None
    except InputError:
        if sum(own.stat().st_size for own in folder.rglob("*")) < FEW_BYTES:  # not worth keeping
            shutil.rmtree(folder)
        raise
    shutil.rmtree(folder)


def _is_packed(out: str, origin: str, overwrite: bool) -> bool:
    """Returns whether `out` was already packed from the same files and settings, and may stay.

    It refuses to replace anything that is no corpus, and another corpus without `overwrite`.
    """
    if files.version(out):
        raise InputError(f"{out} is a file. Choose another name.")
    record = None
    with contextlib.suppress(ValueError, KeyError, TypeError):
        record = json.loads(files.read(f"{out}/{corpus.ROOT}") or "")["attributes"][corpus.OWN]
    if record is None:
        keys = files.listing(out)
        begun = files.is_remote(out) and corpus.ROOT not in keys and "values/zarr.json" in keys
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
