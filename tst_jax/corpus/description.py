"""How a file or a corpus is understood, in words for its owner to check."""

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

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
    text: str  # a line for each fact
    task: str  # the one that was named, or else the one that the labels suggest


def describe_file(path: str, schema: Schema) -> Description:
    """Reads a file or a folder, and returns what it holds.

    Args:
        path: The file or folder.
        reading: The user's settings for reading it.
    """
    source = read(path, schema)
    series = source.series
    observed = sum((~np.isnan(series.values[part])).sum() for part in chunks(series.values))
    task = source.schema.task or task_for(_likely_labels(series))
    classes = TASKS[task].labels == "classes"
    targets = {"classes" if classes else "targets": _describe_targets(series, classes)}
    ends = None
    if series.times is not None:
        ends = series.times[:, 0], series.times[range(len(series)), series.lengths - 1]
    time = _span(series, ends)
    if time and source.rows and series.axis.regular:
        absent = series.lengths.sum() - len(
            np.unique(np.ravel_multi_index(source.rows, series.values.shape[:2]))
        )
        time += f"; {absent:,} timestamps absent" if absent else ""
    facts = _sizes(series, observed) | roles(source.schema, time) | targets
    return Description(_lines(facts | {"without a label": _count_unlabelled(series)}), task)


def describe_model(schema: Schema) -> str:
    """Returns how a model reads its data."""
    count = schema.expected and schema.expected[1]
    facts = {
        "task": schema.task,
        "channels": f"{count}: {listing(schema.names or (), 30)}".rstrip(": "),
    }
    return _lines(
        facts | roles(schema, str(schema.axis) if schema.axis and schema.axis.step else None)
    )


def describe_corpus(corpus: Corpus, task: str | None) -> Description:
    """Returns what a corpus holds, from its record alone.

    Args:
        corpus: The open corpus.
        task: The task that the user named, if any.
    """
    outline = corpus.outline
    classes = corpus.record["classes"]
    targets = {}
    if classes:
        targets["classes"] = f"{len(classes)}: {listing(classes)}"
    elif corpus.labelled.any():
        targets["targets"] = _describe_targets(outline, False) or "numbers"
    if targets:
        task = task or corpus.schema.task or task_for("classes" if classes else "numbers")
    observed = np.mean(corpus.record["readings"]) * corpus.shape[1]
    ends = None if outline.times is None else (outline.times[:, 0], outline.times[:, 1])
    facts = _sizes(outline, observed) | roles(corpus.schema, _span(outline, ends)) | targets
    text = _lines(facts)
    return Description(text, task or WITHOUT_ANSWERS)


def _sizes(series: Series, observed: float) -> dict[str, Any]:
    """Returns how much there is. `observed` counts the cells with a reading."""
    shortest = series.lengths.min()
    longest = series.lengths.max()
    names = f": {listing(series.channels, 30)}" if series.channels else ""
    return {
        "samples": f"{len(series):,}",
        "length": f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}",
        "channels": f"{series.num_channels}{names}",
        "missing": f"{1 - observed / (series.lengths.sum() * series.num_channels):.1%} of cells",
    }


def roles(schema: Schema, time: str | None) -> dict[str, Any]:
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


def _span(series: Series, ends: Any) -> str | None:
    """Returns the first and the last time of all series, from each one's `ends`, and their step."""
    if ends is None:
        return None
    first = ends[0].argmin()
    last = ends[1].argmax()
    at = ((first, 0), (last, series.lengths[last] - 1 if series.values.size else 1))
    words = " to ".join(series.moment(*place) for place in at)
    return f"{words}, {series.axis}" if series.axis.step else words


def _lines(facts: Mapping[str, Any]) -> str:
    return "\n".join(f"{name:16}{fact}" for name, fact in facts.items() if fact)


def _likely_labels(series: Series) -> str | None:
    """Returns "numbers" for fractions or many distinct values, and otherwise "classes"."""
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
    if series.targets is None:
        return None
    known = _known_targets(series)
    if not len(known):
        return None
    if classes:
        counts = collections.Counter(known.tolist())
        sizes = (f"{label} ({count})" for label, count in counts.most_common())
        return f"{len(counts)}: {listing(sizes)}"
    numbers = labels.real_numbers(known, series.name)
    return f"from {numbers.min():g} to {numbers.max():g}, mean {numbers.mean():g}"
