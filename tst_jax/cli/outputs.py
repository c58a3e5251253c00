"""Writing a model's answer: to files, or for a corpus to a folder of Parquet parts.

Outputs are checked first, so that no work is spent on a bad one, and no file is lost to it.
"""

import logging
from pathlib import Path
from typing import Any

import jax

from tst_jax import files, jobs, pretrained
from tst_jax.cli import ONE_HOST, Cluster, Overrides, local_path, runtime
from tst_jax.cli.progress import Progress
from tst_jax.core import plots
from tst_jax.core.answers import Parts
from tst_jax.core.model import Fitted
from tst_jax.core.saved import to_record
from tst_jax.corpus.answers import PartsFolder
from tst_jax.corpus.reader import is_corpus, open_for
from tst_jax.errors import InputError
from tst_jax.io.finding import PARQUET, TABLES
from tst_jax.io.source import ARRAYS, Content, content_of
from tst_jax.io.tables.output import frame_content, require_room
from tst_jax.io.text import named_suffix
from tst_jax.run import checkpoint
from tst_jax.training import devices, hosts

log = logging.getLogger(__name__)

MODEL_PARTS = ("model", "arrays", "record")  # of a workdir, and of a model's own folder


def load(path: str, overrides: Overrides, verb: str, input: str | None = None) -> Fitted:
    """Readies this process to compute, and returns the model at `path` for a command's input."""
    runtime.cache_compilations()
    devices.use_all_cores()
    if pretrained.is_published(path):
        return jobs.ZeroShot.load(path, overrides).for_data(verb, input)
    model = checkpoint.load_model(path)
    return model.replace(schema=model.schema.changed(overrides))


def write_answer(
    verb: str,
    model: str,
    input: str,
    out: str,
    overwrite: bool,
    overrides: Overrides,
    cluster: Cluster = ONE_HOST,
    plot: Path | None = None,
    events: Path | None = None,
    **options: Any,
) -> None:
    """Applies a saved model, and writes what it gives.

    Args:
        verb: What is asked of the model.
        model: Its workdir or folder.
        input: The data. A corpus is streamed to a folder, unless a single file is asked for.
        out: The file or folder for the answer.
        overwrite: Whether outputs may exist.
        overrides: Changes to how the data is read.
        cluster: The hosts that share a corpus.
        plot: A file for the answer's picture.
        events: A file for its events.
        **options: The verb's, named as the arguments of `Model`'s method.
    """
    if verb != "explain" and is_corpus(input) and named_suffix(Path(out)) in ("", *PARQUET):
        if plot or events:
            raise InputError(
                f"--{'plot' if plot else 'events'} needs all the answers at once. Leave it "
                "out; or, if the corpus fits in memory, name a .csv file as --out."
            )
        with runtime.joined(cluster):
            _write_parts(load(model, overrides, verb, input), verb, options, input, out, overwrite)
        return
    if cluster != ONE_HOST:
        raise InputError("Hosts can share only a corpus, with a folder as --out. Use one host.")

    path = local_path(out)
    fills = verb == "impute"
    in_place = fills and not options["repair"]  # only then are all the readings given back
    outputs = list(filter(None, (path, events, plot)))
    for output in outputs:
        protected = None if in_place and output is path else input
        check_path(output, overwrite, model, overrides.get("data.labels"), protected)
    if len({output.resolve() for output in outputs}) < len(outputs):
        raise InputError("Two outputs have the same name. Give each its own.")
    input_suffix = named_suffix(Path(input))
    _check_formats(verb, input_suffix, path, events)
    plot_format = plots.check_format(plot.suffix) if plot else ""

    answer: Any = jobs.ask(load(model, overrides, verb, input), verb, **options)
    if verb == "detect":
        devices.in_background(answer.precompile)
    answer = answer.read(input)
    source = answer.source
    if fills and not source.origin.keeps_all(bool(options["quantiles"]), options["insert_missing"]):
        check_path(path, overwrite, model, input)
    if not (fills and input_suffix == ".xlsm"):
        require_room(path, len(source.series if fills and not source.rows else answer.rows[0]))

    _write(path, answer.content(path))
    for note in answer.notes():
        log.info(note)
    if events:
        _write(events, frame_content(answer.events(), events, source.origin.dialect))
    if plot:
        _write(plot, content_of(plots.to_bytes(answer.picture(), plot_format)))
    for line in answer.lines():
        print(line)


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


def _check_formats(verb: str, input_suffix: str, out: Path, events: Path | None) -> None:
    """Refuses an extension that the answer cannot be written with."""
    for path in (out, events) if verb == "detect" else ():
        if path and named_suffix(path) not in TABLES:
            raise InputError(f"{path} must be a table. Use .csv, .tsv, .xlsx or .parquet.")
    of_a_copy = (".ts", ".arff", input_suffix) if verb == "impute" else ()
    if named_suffix(out) not in (*TABLES, *ARRAYS, *of_a_copy):
        raise InputError(f"{out} has no known extension. Use .csv, .tsv, .xlsx, .parquet or .npy.")


def _write(path: Path, content: Content) -> None:
    with files.writing(path) as file:
        content(file)
    log.info("Wrote %s", path)


def _write_parts(
    model: Fitted, verb: str, options: dict[str, Any], input: str, out: str, overwrite: bool
) -> None:
    """Writes this host's share of the parts. Those that an earlier attempt finished are kept."""
    corpus = open_for(input, model.schema)
    parts = Parts(jobs.ask(model, verb, **options), corpus)
    count = len(parts)
    job = {
        "command": verb,
        "options": repr(options),
        "parts": count,
        "corpus": corpus.fingerprint,
        "model": checkpoint.digest(*to_record(model)),
    }
    hosts.require_alike(job)
    folder = PartsFolder(out, count)
    if hosts.is_lead():
        folder.claim(job, overwrite)
    hosts.meet("to prepare the folder")
    missing = folder.missing()
    share = range(jax.process_index(), count, jax.process_count())
    _log_each_message_once()
    with Progress() as progress:
        for done, number in enumerate(share, start=1):
            if number in missing:
                folder.write(number, parts.table(number))
            progress.count("Writing parts", done, len(share))
    hosts.meet("to finish its parts")
    if hosts.is_lead():
        folder.finish()
        log.info(f"Wrote {out}, in {count:,} Parquet {'parts' if count > 1 else 'part'}.")


def _log_each_message_once() -> None:
    """Hides repeats for the rest of the command, since every part may give the same warning."""
    seen: set[object] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.msg not in seen or record.name.endswith("waiting")
        seen.add(record.msg)
        return new

    for handler in logging.getLogger("tst_jax").handlers:
        handler.addFilter(is_new)
