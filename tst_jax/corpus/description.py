"""How a file or a corpus is understood, in words for its owner to check."""

import collections
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from tst_jax.config.keys import TASKS, WITHOUT_ANSWERS, task_for
from tst_jax.corpus.reader import Corpus, read
from tst_jax.errors import listing
from tst_jax.io.schema import Schema
from tst_jax.series import Series, chunks, labels

LAYOUTS = {"long": "a row per time step", "rows": "a row per sample"}
TITLES = {
    "id": "id column", "variable": "variable column", "label": "target column",
    "static": "static columns", "group": "group column", "quality": "quality flags",
    "time": "time column",
}  # fmt: skip


class Description(NamedTuple):
    """What some data holds."""

    text: str  # a line for each fact
    task: str  # the one that was named, or else the one that the labels suggest


def describe_file(path: str, schema: Schema) -> Description:
    """Reads a file or a folder by the user's settings, and returns what it holds."""
    source = read(path, schema)
    series = source.series
    readings = sum((~np.isnan(series.values[part])).sum() for part in chunks(series.values))
    facts = _facts(series, source.schema, readings)
    if series.times is not None and source.rows and series.axis.regular:
        has_row = np.zeros(series.times.shape, bool)
        has_row[source.rows] = True
        if absent := series.lengths.sum() - has_row.sum():
            facts["time"] += f"; {absent:,} timestamps absent"
    if series.targets is None:
        return Description(_lines(facts), source.schema.task or task_for(None))

    known = _known(series.targets)
    task = source.schema.task or task_for(_likely_kind(known))
    if TASKS[task].labels == "classes":
        counts = collections.Counter(known.tolist()).most_common()
        facts["classes"] = _counted([f"{label} ({count})" for label, count in counts])
    else:
        facts["targets"] = _amounts(known, series.name)
    if not series.labels_steps and (unlabelled := (~labels.is_known(series.targets)).sum()):
        facts["without a label"] = f"{unlabelled:,} samples"
    return Description(_lines(facts), task)


def describe_corpus(corpus: Corpus, task: str | None) -> Description:
    """Returns what a corpus holds, without reading its steps. The user may have named a task."""
    outline = corpus.outline
    facts = _facts(outline, corpus.schema, np.mean(corpus.record["readings"]) * corpus.shape[1])
    if not corpus.labelled.any():
        return Description(_lines(facts), task or WITHOUT_ANSWERS)
    if classes := corpus.record["classes"]:
        facts["classes"] = _counted(classes)
    elif outline.targets is None:
        facts["targets"] = "numbers"
    else:
        facts["targets"] = _amounts(_known(outline.targets), corpus.name)
    task = task or corpus.schema.task or task_for("classes" if classes else "numbers")
    return Description(_lines(facts), task)


def describe_model(schema: Schema) -> str:
    """Returns how a model reads its data."""
    channels = _channels(schema.expected and schema.expected[1], schema.names)
    time = schema.axis and schema.axis.step and schema.axis
    return _lines({"task": schema.task, "channels": channels} | _roles(schema, time))


def _facts(series: Series, schema: Schema, readings: float) -> dict[str, Any]:
    """Returns the size of some series or of their outline, and how they were read."""
    shortest = series.lengths.min()
    longest = series.lengths.max()
    return {
        "samples": f"{len(series):,}",
        "length": f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}",
        "channels": _channels(series.num_channels, series.channels),
        "missing": f"{1 - readings / (series.lengths.sum() * series.num_channels):.1%} of cells",
    } | _roles(schema, _span(series))


def _roles(schema: Schema, time: Any) -> dict[str, Any]:
    """Returns what a schema has settled."""
    return {
        "layout": LAYOUTS.get(schema.layout or ""),
        "series": schema.by_file and "each file has its own",
        **{title: listing(schema.having(role)) for role, title in TITLES.items()},
        "time format": "; ".join(schema.clock.values()),
        "time": time,
        "decimal mark": schema.decimal == "," and "a comma",
        "ignored columns": schema.left_out,
    }


def _span(series: Series) -> str | None:
    """Returns the first and the last time of all series, and their step."""
    times = series.times
    if times is None:
        return None
    ends = series.lengths.clip(max=times.shape[1]) - 1  # an outline has only two times
    first = times[:, 0].argmin()
    last = times[range(len(times)), ends].argmax()
    words = f"{series.moment(first, 0)} to {series.moment(last, ends[last])}"
    return f"{words}, {series.axis}" if series.axis.step else words


def _channels(count: int | None, names: tuple[str, ...] | None) -> str:
    return f"{count}: {listing(names, 30)}" if names else str(count)


def _counted(classes: list[Any]) -> str:
    return f"{len(classes)}: {listing(classes)}" if classes else ""


def _amounts(known: Shaped[np.ndarray, " n"], name: str) -> str:
    if not len(known):
        return ""
    numbers = labels.real_numbers(known, name)
    return f"from {numbers.min():g} to {numbers.max():g}, mean {numbers.mean():g}"


def _known(targets: Shaped[np.ndarray, "samples ..."]) -> Shaped[np.ndarray, " n"]:
    flat = targets.ravel()
    return flat[labels.is_known(flat)]


def _likely_kind(known: Shaped[np.ndarray, " n"]) -> str:
    """Returns "numbers" for fractions or many distinct values, and otherwise "classes"."""
    try:
        numbers = known.astype(float)
    except (TypeError, ValueError):
        return "classes"
    many = len(np.unique(numbers)) > max(30, len(numbers) / 20)
    return "numbers" if many or (numbers % 1).any() else "classes"


def _lines(facts: dict[str, Any]) -> str:
    return "\n".join(f"{name:16}{fact}" for name, fact in facts.items() if fact)
