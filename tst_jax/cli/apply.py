"""The commands that use a saved model."""

import argparse
import json
import logging
import numbers
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tst_jax import files, tasks
from tst_jax.cli import cluster, meter, outputs, runtime, stream
from tst_jax.cli.lookup import changed_reading
from tst_jax.errors import InputError
from tst_jax.io import text
from tst_jax.io.source import (
    ARRAYS,
    Content,
    Source,
    array_content,
    content_of,
    named_bands,
    stacked,
)
from tst_jax.io.tables import output
from tst_jax.io.tables.frames import PARQUET
from tst_jax.model import answer_tables, answers, api, detections, explanations, forecasts, saved
from tst_jax.model.unfilled import Limits
from tst_jax.report import events, summary, weights
from tst_jax.trained import Trained, estimates
from tst_jax.training import devices
from tst_jax.training.feed import in_background

if TYPE_CHECKING:  # matplotlib is slow to import, and only --plot needs it
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)

Command = Callable[[argparse.Namespace], None]


def evaluate(args: argparse.Namespace) -> None:
    trained = _model(args)
    metrics = answers.evaluate(trained, api.read_for(trained, args.input, args.command).series)
    if args.json:
        print(json.dumps(metrics, indent=2))
    else:
        print(summary.as_text(metrics, tasks.find(trained.task).METRICS))


def _or_in_parts(command: Command) -> Command:
    """A corpus is streamed to a folder, unless a single file is asked for."""

    def either(args: argparse.Namespace) -> None:
        if stream.is_asked_for(args):
            with cluster.joined(args) as lead:
                return stream.write_parts(args, _model(args), lead)
        if args.detect_cluster or {args.coordinator, args.num_processes, args.process_id} != {None}:
            raise InputError("Hosts can share only a corpus, with a folder as --out. Use one host.")
        if files.is_remote(args.out):
            raise InputError(f"{args.out} is not on this machine. Write here, then copy it.")
        args.out = Path(args.out)
        command(args)

    return either


@_or_in_parts
def predict(args: argparse.Namespace) -> None:
    trained, source = _inputs(args)
    table = answer_tables.predictions(trained, source)
    if _wants_array(args):
        array = table.filter(regex="^prediction").to_numpy()
        array = _without_objects(array) if array.dtype == object else array
        _write(args.out, array_content(array[:, 0] if array.shape[1] == 1 else array, args.out))
    else:
        _write(args.out, output.frame_content(table, args.out))


@_or_in_parts
def impute(args: argparse.Namespace) -> None:
    limits = Limits.of(args.max_gap, args.inside)
    trained, source = _inputs(args, ".ts", ".arff", text.named_suffix(Path(args.input)))
    levels, read = answers.levels_for(trained, args.quantiles), source.series
    source = detections.to_fill(trained, source, args.repair, args.false_alarms)
    series = source.series
    values, *bands = answers.impute(trained, source, levels, limits)
    named = named_bands(levels, bands)
    _write(args.out, source.filled_file(values, args.out, args.mark, args.insert_missing, named))
    filled, left = source.origin.count_gaps(read, values, args.insert_missing)
    log.info(
        "Filled %s cells%s.", f"{filled:,}", f", and left {left:,} as they were" if left else ""
    )
    if series.rejected is not None:
        log.info("Repaired %s readings.", f"{series.rejected.sum():,}")
    if source.rows and not args.insert_missing:
        present = np.zeros(values.shape[:2], bool)
        present[source.rows] = True
        if absent := series.lengths.sum() - present.sum():
            log.info("%s timestamps have no row; --insert-missing adds them.", f"{absent:,}")
    if args.plot:
        from tst_jax.report import pictures

        _write_plot(args.plot, pictures.filled_gaps(series, values, bands))


@_or_in_parts
def detect(args: argparse.Namespace) -> None:
    limit = detections.limit_for(args.false_alarms)
    for path in filter(None, (args.out, args.events)):
        if text.named_suffix(path) not in output.SUFFIXES:
            raise InputError(f"{path} must be a table. Use .csv, .tsv, .xlsx or .parquet.")
    trained, source = _inputs(args)
    found = detections.Detection(trained, source, limit, args.causal, args.whole_system)
    dialect = source.origin.dialect
    compiled = in_background(estimates.rehearse, trained)  # for what was expected
    _write(args.out, output.frame_content(found.table(args.by_channel), args.out, dialect))
    compiled.result()
    if args.events:
        _write(args.events, output.frame_content(found.events(), args.events, dialect))
    if args.plot:
        _write_plot(args.plot, events.picture(found))
    print(*events.lines(found), sep="\n")


def explain(args: argparse.Namespace) -> None:
    trained, source = _inputs(args)
    with meter.progress() as progress:
        why = explanations.explain(trained, source, args.target, progress)
    if _wants_array(args):
        _write(args.out, array_content(why.array, args.out))
    else:
        _write(args.out, output.frame_content(why.table(), args.out, source.origin.dialect))
    if args.plot:
        _write_plot(args.plot, weights.picture(why))
    print(*weights.lines(why), sep="\n")


@_or_in_parts
def forecast(args: argparse.Namespace) -> None:
    trained, source = _inputs(args)
    future = forecasts.forecast(trained, source, answers.levels_for(trained, args.quantiles))
    if _wants_array(args):
        _write(args.out, array_content(stacked(future.values, future.bands), args.out))
    else:
        table = answer_tables.forecasts(
            trained, source, future, text.named_suffix(args.out) not in PARQUET
        )
        _write(args.out, output.frame_content(table, args.out, source.origin.dialect))
    if args.plot:
        from tst_jax.report import pictures

        _write_plot(args.plot, pictures.forecast(trained, source))


@_or_in_parts
def embed(args: argparse.Namespace) -> None:
    trained, source = _inputs(args)
    if _wants_array(args):
        vectors = answers.embed(trained, source.series, args.per_step)
        _write(args.out, array_content(vectors, args.out))
    else:
        table = answer_tables.embeddings(trained, source, args.per_step)
        _write(args.out, output.frame_content(table, args.out))


def _model(args: argparse.Namespace) -> Trained:
    runtime.cache_compilations()
    devices.use_all_cores()
    trained = saved.load(args.model)
    return trained.replace(reading=changed_reading(trained.reading, args.overrides))


def _inputs(args: argparse.Namespace, *more_suffixes: str) -> tuple[Trained, Source]:
    """Checks the outputs first, so that a mistake there costs no time."""
    outputs.check_paths(args)
    outputs.check_formats(args, *more_suffixes)
    trained = _model(args)
    source = api.read_for(trained, args.input, args.command)
    outputs.check_room(args, trained, source)
    return trained, source


def _wants_array(args: argparse.Namespace) -> bool:
    return text.named_suffix(args.out) in ARRAYS


def _without_objects(labels: np.ndarray) -> np.ndarray:
    """NumPy would pickle them. An absent label is NaN among numbers, and empty among words."""
    absent = pd.isna(labels)
    if all(isinstance(label, numbers.Real) for label in labels[~absent]):
        return np.where(absent, np.nan, labels).astype(float)
    return np.where(absent, "", labels).astype(str)


def _write(path: Path, content: Content) -> None:
    with files.writing(path) as file:
        content(file)
    log.info("Wrote %s", path)


def _write_plot(path: Path, figure: "Figure") -> None:
    from tst_jax.report import plots

    _write(path, content_of(plots.to_bytes(figure, plots.check_format(path.suffix))))
