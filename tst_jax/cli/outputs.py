"""Writing a model's answer: to files, or for a corpus to a folder of Parquet parts.

Outputs are checked first, so that no work is spent on a bad one, and no file is lost to it.
"""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from tst_jax import files, jobs
from tst_jax.cli import runtime
from tst_jax.cli.cluster import joined
from tst_jax.cli.options import ONE_HOST, Cluster, Overrides, Request, local_path
from tst_jax.cli.progress import Progress
from tst_jax.core.answers import Parts
from tst_jax.core.model import Fitted
from tst_jax.core.saved import to_record
from tst_jax.corpus.answers import PartsFolder
from tst_jax.corpus.reader import is_corpus, open_for
from tst_jax.errors import InputError
from tst_jax.io.overrides import changed_reading
from tst_jax.io.source import ARRAYS, Content, content_of
from tst_jax.io.tables.frames import PARQUET
from tst_jax.io.tables.output import SUFFIXES, frame_content, require_room
from tst_jax.io.text import named_suffix
from tst_jax.run import checkpoint
from tst_jax.training import devices, hosts

log = logging.getLogger(__name__)

MODEL_PARTS = ("model", "arrays", "record")  # of a workdir, and of a model's own folder


def load(path: str, overrides: Overrides) -> Fitted:
    """Readies this process to compute, and returns the model at `path`, read with `overrides`."""
    runtime.cache_compilations()
    devices.use_all_cores()
    model = checkpoint.load_model(path)
    reading = changed_reading(model.schema.reading, overrides)
    return model.replace(schema=dataclasses.replace(model.schema, reading=reading))


def write_answer(request: Request, cluster: Cluster) -> None:
    """Applies a saved model, and writes what it gives.

    Args:
        request: The verb, its options and the paths. A corpus is streamed to a folder, unless a
            single file is asked for.
        cluster: The hosts that share a corpus.
    """
    streamed = is_corpus(request.input) and named_suffix(Path(request.out)) in ("", *PARQUET)
    if streamed and request.verb != "explain":
        with joined(cluster) as lead:
            _write_parts(request, lead)
    elif cluster == ONE_HOST:
        _write_files(request, local_path(request.out))
    else:
        raise InputError("Hosts can share only a corpus, with a folder as --out. Use one host.")


def check_path(path: Path, overwrite: bool, model: str, *inputs: str | None) -> None:
    """Refuses an output that would replace something that the command reads, or any file unasked.

    Args:
        path: The output.
        overwrite: Whether it may exist.
        model: The workdir or folder of the model.
        inputs: Other files or folders that the command reads. None stands for no file.
    """
    for source in (*(Path(model, part) for part in MODEL_PARTS), *inputs):
        if source and files.is_within(path, source):
            raise InputError(
                f"{path} is the input, or part of it, and would be lost. Name another output."
            )
    files.require_new(path, overwrite)


def _write_files(request: Request, out: Path) -> None:
    verb = request.verb
    options = request.options
    _check_paths(request, out)
    _check_formats(request, out)
    answer: Any = jobs.ask(load(request.model, request.overrides), verb, **options)
    if verb == "detect":
        devices.in_background(answer.precompile)
    answer = answer.read(request.input)
    source = answer.source
    fills = verb == "impute"
    if fills and not source.origin.keeps_all(bool(options["quantiles"]), options["insert_missing"]):
        check_path(out, request.overwrite, request.model, request.input)
    if not (fills and named_suffix(Path(request.input)) == ".xlsm"):
        require_room(out, len(source.series) if fills and not source.rows else len(answer.rows[0]))

    _write(out, answer.content(out))
    for note in answer.notes():
        log.info(note)
    if request.events:
        _write(
            request.events, frame_content(answer.events(), request.events, source.origin.dialect)
        )
    if request.plot:
        from tst_jax.core import plots  # Matplotlib is slow to import

        picture = plots.to_bytes(answer.picture(), plots.check_format(request.plot.suffix))
        _write(request.plot, content_of(picture))
    for line in answer.lines():
        print(line)


def _check_paths(request: Request, out: Path) -> None:
    """Lets only a plain `impute` write to its input, since it gives all the readings back."""
    paths = list(filter(None, (out, request.events, request.plot)))
    labels = request.overrides.get("data.labels")
    for path in paths:
        in_place = path is out and request.verb == "impute" and not request.options["repair"]
        source = None if in_place else request.input
        check_path(path, request.overwrite, request.model, labels, source)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Two outputs have the same name. Give each its own.")


def _check_formats(request: Request, out: Path) -> None:
    suffixes = [*SUFFIXES, *ARRAYS]
    if request.verb == "impute":  # a filled copy may keep the format of its input
        suffixes += [".ts", ".arff", named_suffix(Path(request.input))]
    if request.verb == "detect":
        for path in filter(None, (out, request.events)):
            if named_suffix(path) not in SUFFIXES:
                raise InputError(f"{path} must be a table. Use .csv, .tsv, .xlsx or .parquet.")
    if named_suffix(out) not in suffixes:
        raise InputError(f"{out} has no known extension. Use .csv, .tsv, .xlsx, .parquet or .npy.")
    if request.plot:
        from tst_jax.core import plots

        plots.check_format(request.plot.suffix)


def _write(path: Path, content: Content) -> None:
    with files.writing(path) as file:
        content(file)
    log.info("Wrote %s", path)


def _write_parts(request: Request, lead: bool) -> None:
    """Writes this host's share of the parts. Those that an earlier attempt finished are kept."""
    if request.plot or request.events:
        raise InputError(
            f"--{'plot' if request.plot else 'events'} needs all the answers at once. Leave it "
            "out; or, if the corpus fits in memory, name a .csv file as --out."
        )
    model = load(request.model, request.overrides)
    corpus = open_for(request.input, model.schema.reading)
    parts = Parts(jobs.ask(model, request.verb, **request.options), corpus)
    job = {"command": request.verb, "options": repr(request.options), "parts": len(parts)}
    job |= {"corpus": corpus.fingerprint, "model": checkpoint.digest(*to_record(model))}
    hosts.require_alike(job)
    count = len(parts)
    folder = PartsFolder(request.out, count)
    if lead:
        folder.claim(job, request.overwrite)
    hosts.meet("to prepare the folder")
    missing = folder.missing()
    share = range(jax.process_index(), count, jax.process_count())
    with Progress() as progress, _each_warning_once():
        for done, number in enumerate(share, start=1):
            if number in missing:
                folder.write(number, parts.table(number))
            progress.count("Writing parts", done, len(share))
    hosts.meet("to finish its parts")
    if lead:
        folder.finish()
        log.info(f"Wrote {request.out}, in {count:,} Parquet {'parts' if count > 1 else 'part'}.")


@contextlib.contextmanager
def _each_warning_once() -> Iterator[None]:
    """Hides repeats of a message, since every part may give the same one."""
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
