"""The commands that only tell: inspect and configs. They do not load JAX."""

import argparse
import ast
import collections
import dataclasses
import shlex
import textwrap
from pathlib import Path

import numpy as np

from tst_jax.config.keys import KEYS
from tst_jax.config.loading import named_configs
from tst_jax.config.tasks import TASKS, task_for
from tst_jax.config.values import convert, lookup
from tst_jax.corpus import reader as corpus
from tst_jax.corpus.reader import read
from tst_jax.errors import InputError, listing
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.series import labels
from tst_jax.series.series import Series, chunks
from tst_jax.series.windows import Spans

FIXED = {"data.window", "data.horizon", "data.known_columns", "data.static_columns"}
LAYOUTS = {"long": "a row per time step", "rows": "a row per sample"}


def changed_reading(reading: Reading, overrides: dict[str, str]) -> Reading:
    for_reading = {f"data.{field.name}" for field in dataclasses.fields(Reading)} - FIXED
    allowed = for_reading if reading.expected else set(KEYS)
    changes = {name: convert(name, value) for name, value in overrides.items()}
    for name in changes.keys() - allowed:
        raise InputError(
            f"{name} is fixed in training. Only keys for reading the input can be changed here."
        )
    changed = {name.removeprefix("data."): value for name, value in changes.items()}
    return Reading.of(vars(reading) | changed)


def inspect(args: argparse.Namespace) -> None:
    asked = changed_reading(Reading(task=convert("task", args.task)), args.overrides)
    if corpus.is_corpus(args.input):
        return describe_corpus(corpus.open_for(args.input, asked), asked.task)
    source = read(args.input, asked)
    series, reading = source.series, source.reading
    observed = sum((~np.isnan(series.values[part])).sum() for part in chunks(series.values))
    task = reading.task or task_for(_likely_labels(series))
    classes = TASKS[task].labels == "classes"
    about = {"time": _describe_time(source)}
    about["classes" if classes else "targets"] = _describe_targets(series, classes)
    _describe(args.input, source, observed, about, task, args.overrides)


def describe_corpus(packed: corpus.Corpus, task: str | None) -> None:
    """From its record alone."""
    outline, record, timing = packed.outline, packed.record, packed.timing
    kind = "classes" if record["classes"] else "numbers" if packed.labelled.any() else None
    task = task or packed.reading.task or task_for(kind) if kind else task or "pretraining"
    about: dict[str, str | None] = {"time": None}
    if outline.times is not None:
        ends = (
            outline.moment(int(outline.times[:, 0].argmin()), 0),
            outline.moment(int(outline.times[:, 1].argmax()), 1),
        )
        about["time"] = " to ".join(ends) + (
            f", every {timing.step_in_words}" if timing.step else ""
        )
    if kind == "classes":
        about["classes"] = f"{len(record['classes'])}: {listing(record['classes'])}"
    elif kind:
        about["targets"] = _describe_targets(outline, False) or "numbers"
    observed = np.mean(record["readings"]) * packed.shape[1]
    _describe(packed.name, packed.source(outline, Reading()), observed, about, task, {})


def _describe(
    path: str,
    source: Source,
    observed: float,
    about: dict[str, str | None],
    task: str,
    settings: dict[str, str],
) -> None:
    series, lengths = source.series, source.series.lengths
    shortest, longest = lengths.min(), lengths.max()
    names = f": {listing(series.channels, 30)}" if series.channels else ""
    facts = {
        "samples": f"{len(series):,}",
        "length": f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}",
        "channels": f"{series.num_channels}{names}",
        "missing": f"{1 - observed / (lengths.sum() * series.num_channels):.1%} of cells",
        "layout": LAYOUTS.get(source.reading.layout or ""),
        "id column": listing(source.having("id")),
        "variable column": listing(source.having("variable")),
        "time column": listing(source.having("time")),
        "time": about.pop("time"),
        "target column": listing(source.having("label")),
        "static columns": listing(source.having("static")),
        "group column": listing(source.having("group")),
        "quality flags": listing(source.having("quality")),
        **about,
        "without a label": _count_unlabelled(series),
        "ignored columns": source.left_out,
    }
    print("\n".join(f"{name:16}{fact}" for name, fact in facts.items() if fact))
    workdir = f"runs/{Path(path).name.partition('.')[0]}"
    command = ["tst-jax", "train", f"--data={path}", f"--task={task}", f"--workdir={workdir}"]
    command += [f"--config.{name}={value}" for name, value in settings.items()]
    print(f"\nTo train on it:\n  {shlex.join(command)}")


def _likely_labels(series: Series) -> str | None:
    if series.targets is None:
        return None
    try:
        numbers = _known_targets(series).astype(float)
    except (TypeError, ValueError):
        return "classes"
    many = len(np.unique(numbers)) > max(30, len(numbers) / 20)
    return "numbers" if many or (numbers % 1).any() else "classes"


def _count_unlabelled(series: Series) -> str | None:
    if series.targets is None or series.labels_steps:
        return None
    count = (~labels.is_known(series.targets)).sum()
    return f"{count:,} samples" if count else None


def _known_targets(series: Series) -> np.ndarray:
    targets = np.asarray(series.targets).ravel()
    return targets[labels.is_known(targets)]


def _describe_targets(series: Series, classes: bool) -> str | None:
    if series.targets is None or not len(known := _known_targets(series)):
        return None
    if classes:
        counts = collections.Counter(known.tolist())
        sizes = (f"{label} ({count})" for label, count in counts.most_common())
        return f"{len(counts)}: {listing(sizes)}"
    numbers = labels.real_numbers(known, series.name)
    return f"from {numbers.min():g} to {numbers.max():g}, mean {numbers.mean():g}"


def _describe_time(source: Source) -> str | None:
    series = source.series
    if series.times is None:
        return None
    import pandas as pd

    from tst_jax.io.tables.cadence import Cadence

    sample, step = Spans.whole(series).steps
    times = series.times[sample, step]
    cadence, index = Cadence.of(times, np.diff(sample) == 0), pd.Index(times)
    absent = len(times) - len(source.rows[0]) if source.rows else 0
    ends = (f"{end:.12g}" if index.dtype.kind == "f" else end for end in (index.min(), index.max()))
    span = " to ".join(map(str, ends)) + (f", {cadence}" if cadence else "")
    return span + (f"; {absent:,} timestamps absent" if absent > 0 else "")


def configs(args: argparse.Namespace) -> None:
    if args.keys is None:
        for name, path in named_configs().items():
            print(f"{name:17}{ast.get_docstring(ast.parse(path.read_bytes()))}")
        print("\nUse one as --config=NAME, NAME:paper or NAME:paper_scratch.")
        return
    keys = {name: key for name, key in KEYS.items() if name.startswith(args.keys)}
    for name, key in (keys or {args.keys: lookup(args.keys)}).items():
        print(f"{name}  ({key.accepts}; default: {key.defaults})")
        print(textwrap.indent(textwrap.fill(key.meaning.replace("`", ""), 92), "    "))
