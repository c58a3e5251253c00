"""How a file or a corpus is understood, in words for its owner to check."""

import collections
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tst_jax.config.keys import TASKS, WITHOUT_ANSWERS, task_for
from tst_jax.corpus.reader import Corpus, read
from tst_jax.errors import listing
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.series import Series, chunks, labels
from tst_jax.series.windows import Spans

LAYOUTS = {"long": "a row per time step", "rows": "a row per sample"}


class Description(NamedTuple):
    text: str  # a line for each fact
    task: str  # the one that was named, or else the one that the labels suggest


def describe_file(path: str, reading: Reading) -> Description:
    """Reads a file or a folder, and returns what it holds.

    Args:
        path: The file or folder.
        reading: The user's settings for reading it.
    """
    source = read(path, reading)
    series = source.series
    observed = sum((~np.isnan(series.values[part])).sum() for part in chunks(series.values))
    task = source.reading.task or task_for(_likely_labels(series))
    classes = TASKS[task].labels == "classes"
    targets = {"classes" if classes else "targets": _describe_targets(series, classes)}
    return Description(_facts(source, observed, _describe_time(source), targets), task)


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
        task = task or corpus.reading.task or task_for("classes" if classes else "numbers")
    time = None
    if outline.times is not None:
        first = outline.moment(int(outline.times[:, 0].argmin()), 0)
        last = outline.moment(int(outline.times[:, 1].argmax()), 1)
        step = f", every {corpus.timing.step_in_words}" if corpus.timing.step else ""
        time = f"{first} to {last}{step}"
    observed = np.mean(corpus.record["readings"]) * corpus.shape[1]
    text = _facts(corpus.source(outline, Reading()), observed, time, targets)
    return Description(text, task or WITHOUT_ANSWERS)


def _facts(source: Source, observed: float, time: str | None, targets: Mapping) -> str:
    """Returns a line for each fact that applies. `observed` counts the cells with a reading."""
    series = source.series
    shortest = series.lengths.min()
    longest = series.lengths.max()
    names = f": {listing(series.channels, 30)}" if series.channels else ""
    facts = {
        "samples": f"{len(series):,}",
        "length": f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}",
        "channels": f"{series.num_channels}{names}",
        "missing": f"{1 - observed / (series.lengths.sum() * series.num_channels):.1%} of cells",
        "layout": LAYOUTS.get(source.reading.layout or ""),
        "id column": listing(source.having("id")),
        "variable column": listing(source.having("variable")),
        "time column": listing(source.having("time")),
        "time": time,
        "target column": listing(source.having("label")),
        "static columns": listing(source.having("static")),
        "group column": listing(source.having("group")),
        "quality flags": listing(source.having("quality")),
        **targets,
        "without a label": _count_unlabelled(series),
        "ignored columns": source.left_out,
    }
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


def _describe_time(source: Source) -> str | None:
    series = source.series
    if series.times is None:
        return None
    import pandas as pd

    from tst_jax.io.tables.cadence import Cadence

    sample, step = Spans.whole(series).steps
    times = series.times[sample, step]
    cadence = Cadence.of(times, np.diff(sample) == 0)
    index = pd.Index(times)
    absent = len(times) - len(source.rows[0]) if source.rows else 0
    ends = (f"{end:.12g}" if index.dtype.kind == "f" else end for end in (index.min(), index.max()))
    span = " to ".join(map(str, ends)) + (f", {cadence}" if cadence else "")
    return span + (f"; {absent:,} timestamps absent" if absent > 0 else "")
