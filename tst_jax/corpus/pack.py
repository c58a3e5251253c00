"""Packing, from the first file to the whole corpus. Whatever is finished survives a kill."""

import collections
import contextlib
import hashlib
import json
import logging
import multiprocessing
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import filelock

from tst_jax import files
from tst_jax.corpus import agreement, finding, joining, labelling, parts, pieces, writing
from tst_jax.corpus import reader as corpus
from tst_jax.corpus.agreement import Owned
from tst_jax.corpus.finding import File
from tst_jax.errors import InputError, TrainingStopped
from tst_jax.io.reading import Reading
from tst_jax.io.source import ARRAYS
from tst_jax.io.text import named_suffix
from tst_jax.version import __version__

log = logging.getLogger(__name__)

Progress = Callable[[str, int, int], None]  # what is being done, how much of it is, and of how much
FEW_FILES, FEW_BYTES = 64, 2**24  # that are read sooner than processes start


def pack(
    sources: Sequence[str],
    out: str,
    reading: Reading,
    overwrite: bool = False,
    cores: int = 1,
    progress: Progress = lambda *_: None,
) -> None:
    if not (out := out.rstrip("/")).endswith(".zarr"):
        raise InputError(f"The name of a corpus must end in .zarr, as in --out={out}.zarr.")
    found, labels = finding.find(sources, reading.labels)
    with _scratch(out) as scratch:
        label_file = finding.local(labels, scratch / "labels") if labels else None
        given = corpus.reading_record(reading)
        origin = _key(found, given, reading.window, label_file and _key(label_file.read_bytes()))
        if _is_packed(out, origin, overwrite):
            log.info("%s is already packed from these files.", out)
            return
        writer = _planned(found, reading, label_file, _Reader(scratch / "parts", cores, progress))
        # A bucket cannot rename, so there the record that is written last makes the corpus whole.
        folder = out if files.is_remote(out) else str(scratch / "corpus")
        done = scratch / f"shards-{origin}"
        if not (done.exists() and files.exists(f"{folder}/values/zarr.json")):
            for stale in scratch.glob("shards-*"):
                shutil.rmtree(stale)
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


def _planned(
    found: list[File], reading: Reading, label_file: Path | None, reader: "_Reader"
) -> writing.Writer:
    """A file alone may not show what it is, so it is read again with what the others show."""
    readings = {
        file: _reading_of(file, reading, len(found) > 1, bool(label_file)) for file in found
    }
    owned = reader.read(readings)
    named = {tuple(ids) for _, part in owned if (ids := part.having("id"))}
    named |= {(key,) for key in [reading.id_column] if key and found[0].partition(key)}
    if len(named) == 1 and (keys := named.pop()):
        unaware = (x for x, part in owned if not part.having("id") and {*keys} <= {*part.columns})
        readings |= {file: readings[file].replace(id_column=",".join(keys)) for file in unaware}
        owned = reader.read(readings)
    while True:
        owned = owned if reading.group_column else agreement.with_telling_groups(owned)
        timing = agreement.require(owned)
        layout = joining.join(owned, timing, reading)
        labels = labelling.find(owned, layout, reading, label_file)
        if not (unfit := set(labelling.unfit(owned, labels))):
            _tell(owned)
            return writing.Writer(owned, layout, labels, timing, reading)
        readings |= {x: readings[x].replace(window=1) for x in found if x.path in unfit}
        owned = reader.read(readings)


def _reading_of(file: File, reading: Reading, several: bool, labelled: bool) -> Reading:
    """A folder's file, or one array of many, holds steps and not samples."""
    of_steps = several and (file.in_folder or named_suffix(Path(file.path)) in ARRAYS)
    return reading.replace(
        layout=reading.layout or ("long" if of_steps else None),
        id_column="" if file.partition(reading.id_column) else reading.id_column,
        target_column=() if labelled else reading.target_column,
        labels=None,
        remaining_life=None,
        window=reading.window or (1 if reading.remaining_life and not labelled else None),
        in_place=True,
    )


class _Reader:
    """Turns files into parts, on all cores."""

    def __init__(self, folder: Path, cores: int, progress: Progress) -> None:
        self._folder, self._cores, self._progress = folder, cores, progress
        folder.mkdir(exist_ok=True)

    def read(self, readings: dict[File, Reading]) -> Owned:
        stems = {
            x: self._folder / _key(x.path, x.version, vars(own)) for x, own in readings.items()
        }
        unread = [file for file in readings if not Path(f"{stems[file]}.count").exists()]
        if unread:
            sizes = [os.path.getsize(x.path) for x in unread if not files.is_remote(x.path)]
            small = len(sizes) == len(unread) <= FEW_FILES and sum(sizes) <= FEW_BYTES
            turns = 1 if small or len(sizes) < len(unread) else -(-self._cores // len(unread))
            with self._pool(small) as pool:
                jobs = [
                    pool.submit(_save_parts, file.path, readings[file], stems[file], turn, turns)
                    for file in unread
                    for turn in range(turns)
                ]
                total, before = len(readings), len(readings) - len(unread)
                _results(
                    jobs, lambda n: self._progress("Reading files", before + n // turns, total)
                )
            for file, job in zip(unread, jobs[::turns], strict=True):
                files.write(f"{stems[file]}.count", str(job.result()))
        counts = {file: int(Path(f"{stem}.count").read_text()) for file, stem in stems.items()}
        return [
            (x, parts.Part.load(Path(f"{stems[x]}-{i}"))) for x in stems for i in range(counts[x])
        ]

    def _pool(self, small: bool) -> futures.Executor:
        if small:
            return futures.ThreadPoolExecutor(1)
        context = multiprocessing.get_context("spawn")
        return futures.ProcessPoolExecutor(self._cores, context, _end_with_parent)


def _save_parts(path: str, reading: Reading, stem: Path, turn: int, turns: int) -> int:
    """Several processes take turns at the pieces of one file. Gives the number of those."""
    count = 0
    with tempfile.TemporaryDirectory(dir=stem.parent) as copies:
        local = finding.local(path, Path(copies))
        with parts.noting() as notes, _called(local, path):
            for count, piece in enumerate(pieces.pieces(local, reading), start=1):
                own = Path(f"{stem}-{count - 1}")
                if (count - 1) % turns == turn and not parts.is_saved(own):
                    read = piece()
                    parts.save(own, read, [(*x[:2], x[2].replace(str(local), path)) for x in notes])
                    notes.clear()
    if turns == 1:
        files.write(f"{stem}.count", str(count))
    return count


@contextlib.contextmanager
def _called(local: Path, path: str) -> Iterator[None]:
    """Messages name a file in a bucket, and not its copy."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace(str(local), path)) from None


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


def _tell(owned: Owned) -> None:
    """Each kind of note once."""
    kinds = collections.defaultdict(list)
    for _, part in owned:
        for level, template, message in part.notes:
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
