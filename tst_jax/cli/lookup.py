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
from tst_jax.config.values import convert, lookup
from tst_jax.data import labels
from tst_jax.data.read import read, suspect_codes
from tst_jax.data.series import Reading, Series, chunks
from tst_jax.data.windows import Spans
from tst_jax.errors import InputError, listing

LAYOUTS = {"long": "a row per time step", "rows": "a row per sample"}


def changed_reading(reading: Reading, overrides: dict[str, str]) -> Reading:
    for_reading = {f"data.{field.name}" for field in dataclasses.fields(Reading)} - {"data.window"}
    allowed = for_reading if reading.expected else set(KEYS)
    changes = {name: convert(name, value) for name, value in overrides.items()}
    for name in changes.keys() - allowed:
        raise InputError(
            f"{name} is fixed in training. Only keys for reading the input can be changed here."
        )
    changed = {name.removeprefix("data."): value for name, value in changes.items()}
    return Reading.of(vars(reading) | changed)


def inspect(args: argparse.Namespace) -> None:
    series = read(
        args.input, changed_reading(Reading(task=convert("task", args.task)), args.overrides)
    )
    lengths, roles = series.lengths, series.from_table.roles if series.from_table else None
    observed = sum(
        np.count_nonzero(~np.isnan(series.values[part])) for part in chunks(series.values)
    )
    task = series.reading.task or _likely_task(series)
    shortest, longest = lengths.min(), lengths.max()
    names = f": {listing(series.channels, 30)}" if series.channels else ""
    facts = {
        "samples": f"{len(series):,}",
        "length": f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}",
        "channels": f"{series.num_channels}{names}",
        "missing": f"{1 - observed / (lengths.sum() * series.num_channels):.1%} of cells",
        "layout": LAYOUTS.get(series.reading.layout or ""),
        "id column": roles and roles.id,
        "time column": roles and roles.clock and listing(roles.clock.columns),
        "time": _describe_time(series),
        "target column": roles and listing(roles.targets),
        "classes" if task == "classification" else "targets": _describe_targets(series, task),
        "ignored columns": listing(series.ignored),
    }
    print("\n".join(f"{name:16}{fact}" for name, fact in facts.items() if fact))
    settings = {"data.missing_value": next(iter(suspect_codes(series)), None)} | args.overrides
    command = [
        "tst-jax",
        "train",
        f"--data={args.input}",
        f"--task={task}",
        f"--workdir=runs/{Path(args.input).name.partition('.')[0]}",
    ]
    command += [f"--config.{name}={value}" for name, value in settings.items() if value is not None]
    print(f"\nTo train on it:\n  {shlex.join(command)}")


def _likely_task(series: Series) -> str:
    if series.targets is None:
        return "imputation"
    known = _known_targets(series)
    try:
        numbers = known.astype(float)
    except ValueError:
        return "classification"
    return (
        "regression"
        if (numbers % 1).any() or len(np.unique(numbers)) > max(30, len(numbers) / 20)
        else "classification"
    )


def _known_targets(series: Series) -> np.ndarray:
    targets = np.asarray(series.targets).ravel()
    return targets[labels.is_known(targets)]


def _describe_targets(series: Series, task: str) -> str | None:
    if series.targets is None or not len(known := _known_targets(series)):
        return None
    if task == "classification":
        counts = collections.Counter(known.tolist())
        classes = (f"{label} ({count})" for label, count in counts.most_common())
        return f"{len(counts)}: {listing(classes)}"
    numbers = labels.real_numbers(known, series.name)
    return f"from {numbers.min():g} to {numbers.max():g}, mean {numbers.mean():g}"


def _describe_time(series: Series) -> str | None:
    if series.times is None:
        return None
    import pandas as pd

    from tst_jax.data.tables.cadence import Cadence

    sample, step = Spans.whole(series).steps
    times = series.times[sample, step]
    cadence, index = Cadence.of(times, np.diff(sample) == 0), pd.Index(times)
    absent = len(times) - len(series.rows[0]) if series.rows else 0
    return (
        f"{index.min()} to {index.max()}"
        + (f", {cadence}" if cadence else "")
        + (f"; {absent:,} timestamps absent" if absent > 0 else "")
    )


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
