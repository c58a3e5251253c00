"""Joining a corpus's parts: which of their samples form one series, and where each lies."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tst_jax.config.keys import task_for
from tst_jax.corpus.parts import Part, numbered
from tst_jax.corpus.reader import decoded
from tst_jax.errors import InputError, listing
from tst_jax.io import axes, finding, read, targets
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.series import Series, composed, folded, labels
from tst_jax.series.time import TimeAxis

NAME = "the corpus"  # in messages
MOST_SLIPS = 1 / 3  # of the series


class Layout(NamedTuple):
    """Where all that the parts hold lies in the corpus.

    Attributes:
        parts: In order. Each one's `classes` have been replaced by the corpus's numbers for them.
        runs: The parts' `samples`, in the corpus's order. Each also has its "part" and "series",
            the "offset" of its steps in that part, and their "start" and "stop" in the corpus.
        outline: Each series without its steps. Its targets are numbers, as they are stored.
        schema: By which the files were read.
        classes: What the targets stand for, unless they are amounts.
        statics: Each series' static inputs, which are the last channels.
    """

    parts: Sequence[Part]
    runs: pd.DataFrame
    outline: Series
    schema: Schema
    classes: list[Any] | None
    statics: Float[np.ndarray, "series inputs"] | None


def join(parts: Sequence[Part], asked: Schema, found: finding.Found, given: Any) -> Layout:
    """Returns the layout of some parts.

    Args:
        parts: All of the corpus's, in order.
        asked: The user's settings, and whether the sampled tables have a label at every step.
        found: The files.
        given: What their file of labels holds, if there is one.
    """
    _require_alike(parts, lambda x: "times" if "times" in x.arrays else "no times")
    _require_alike(
        parts, lambda x: "names" if x.schema.names else f"{len(x.channels)} unnamed channels"
    )
    schema = parts[0].schema
    part_axes = [part.schema.axis or TimeAxis() for part in parts]
    axis = part_axes[0]._replace(even=all(own.even for own in part_axes))

    runs = _ordered_runs(parts)
    moves = np.ones(len(runs), int)
    if "first" in runs:
        moves, axis = _moves(runs, parts, schema, axis)
    each = runs.groupby("series")
    advances = (each["length"].shift() - 1 + moves).fillna(0).astype(int)
    stops = advances.groupby(runs["series"]).cumsum() + runs["length"]  # within their series
    lengths = stops.groupby(runs["series"]).max().to_numpy()
    runs["stop"] = stops + (np.cumsum(lengths) - lengths)[runs["series"]]
    runs["start"] = runs["stop"] - runs["length"]

    # The series without their steps then get labels and groups as one table's do.
    static = _union(part.schema.static_columns for part in parts)
    names = _union(part.channels for part in parts)
    names = tuple(sorted(names, key=static.__contains__))
    outline = Series(
        np.empty((len(lengths), 0, len(names))),
        lengths,
        NAME,
        channels=schema.names and names,
        ids=each["id"].first().to_numpy(object) if "id" in runs else None,
        axis=axis,
    )
    filled = {column: "channel" for part in parts for column in part.schema.having("channel")}
    schema = schema.replace(axis=axis, columns={**schema.columns, **filled}, static_columns=static)
    source = Source(outline, schema)
    if "group" in runs:
        _require_one(each["group"].nunique(), outline, "is in several groups", "data.id_column")
        source = source.grouped(each["group"].first().to_numpy(object))
    classes = None
    labelled = [part for part in parts if part.labels]
    if labelled and given is None:
        classes = _number_alike(labelled, schema)
        source = _with_inner_labels(source, parts, runs, asked.labels_steps is False)
    else:
        source = read.with_outer_labels(source, given, found)
        # As for a model, since the checks of training data need the steps.
        outer = targets.tidied(source.series, source.schema.replace(expected=(0, 0)), False).targets
        if outer is not None:
            numbers, classes = numbered(outer, schema, "The labels")
            source = source.with_series(targets=numbers)
        elif schema.remaining_life:  # which is counted as the steps are written
            source = source.with_series(targets=np.zeros((len(outline), 1)), labels_steps=True)
    if not asked.group_column:
        source = targets.with_telling_groups(source)
    statics = _statics(outline, parts, runs, len(static)) if static else None
    return Layout(parts, runs, source.series, source.schema, classes, statics)


def _ordered_runs(parts: Sequence[Part]) -> pd.DataFrame:
    """Returns the parts' samples by series and time. Their index is (part, number in that)."""
    runs = pd.concat({i: pd.DataFrame(part.samples) for i, part in enumerate(parts)})
    runs["part"] = runs.index.get_level_values(0)
    runs["offset"] = runs.groupby("part")["length"].cumsum() - runs["length"]
    if parts[0].schema.layout == "rows":
        runs["series"] = range(len(runs))
    else:
        runs["series"] = pd.factorize(runs["id"].map(composed))[0] if "id" in runs else 0
    return runs.sort_values(["series", "first"] if "first" in runs else "series", kind="stable")


def _require_alike(parts: Sequence[Part], feature: Callable[[Part], str]) -> None:
    first = parts[0]
    for part in parts:
        if feature(part) != feature(first):
            raise InputError(
                f"The files disagree: {first.name} has {feature(first)}, but {part.name} has "
                f"{feature(part)}. Make them alike, or leave the odd ones out."
            )


def _require_one(counts: pd.Series, outline: Series, problem: str, key: str) -> None:
    """Refuses the first series that has more than one of something."""
    for odd in outline.sample_ids[counts > 1]:
        raise InputError(f"Series {odd} {problem}. Correct that, or set {key}.")


def _union(lists: Iterable[Sequence[str]]) -> tuple[str, ...]:
    """Returns all names as they are first spelt. T and t are two if one list has both."""
    spellings: dict[str, str] = {}
    union: dict[str, None] = {}
    for names in lists:
        spelt = [spellings.setdefault(folded(name), name) for name in names]
        union |= dict.fromkeys(spelt if len(set(spelt)) == len(spelt) else names)
    # A part in which a column of categories is blank takes that for one of numbers.
    categorical = {name.partition("=")[0] for name in union if "=" in name}
    return tuple(name for name in union if name not in categorical)


def _statics(
    outline: Series, parts: Sequence[Part], runs: pd.DataFrame, count: int
) -> Float[np.ndarray, "series count"]:
    """Returns each series' value of the last channels, which any one of its runs may have."""
    known = []
    for number, own in runs.groupby("part"):
        values = parts[number].values(own["offset"].to_numpy(), outline.channel_names)
        known.append(pd.DataFrame(values[:, -count:], own["series"]))
    each = pd.concat(known).groupby("series")
    counts = each.nunique().max(axis=1)
    _require_one(counts, outline, "has several values of a static column", "data.id_column")
    return each.first().to_numpy()


def _moves(
    runs: pd.DataFrame, parts: Sequence[Part], schema: Schema, axis: TimeAxis
) -> tuple[Int[np.ndarray, " runs"], TimeAxis]:
    """Returns the steps to each run from the end of the one before, and the axis that results.

    Runs may overlap, where their times say which steps they share.
    """
    kind = "M8[us]" if axis.dated else float
    first = runs["first"].to_numpy().astype(kind)
    last = np.roll(runs["last"], 1).astype(kind)
    follows = runs["series"].duplicated().to_numpy()
    later = first > last
    keeps = schema.duplicates == "keep"
    if keeps or schema.step == "" or not axis.even:
        for at in np.flatnonzero(follows & (first < last)):
            names = dict.fromkeys(parts[i].name for i in runs["part"].iloc[at - 1 : at + 1])
            raise InputError(
                f"In {listing(names)}, the rows of a series go back in time at {first[at]}. Sort "
                "them by time or, if they are several series, set data.id_column."
            )
    moves = follows * (later.astype(int) if schema.step == "" else axis.moves(last, first))
    if not axis.pooled:
        moves = np.where(later, moves.clip(1), moves + keeps)
    most = axes.STEPS_PER_ROW * runs.groupby("series")["length"].sum().max()
    bounded = np.minimum(moves, axes.shortened(moves.clip(0), runs["series"].to_numpy(), most))
    return bounded, axis._replace(even=False) if (bounded < moves).any() else axis


def _number_alike(parts: Sequence[Part], schema: Schema) -> list[Any] | None:
    """Returns the classes of all parts, and replaces each one's own by its numbers among those."""
    _require_alike(
        parts,
        lambda x: f"{len(x.labels[0])} labels a {'step' if 'labels' in x.arrays else 'sample'}",
    )
    own = [word for part in parts for word in part.classes or ()]
    if not own:
        return None
    words = np.array(own, object)
    classes = None
    if all(part.classes is not None for part in parts):
        words = labels.unified(labels.in_one_form(words), NAME)
        words = targets.without_negative_code(words, schema, NAME)
        numbers, classes = numbered(words, Schema(task_for("classes")), NAME)
    else:  # a part that has only a few whole amounts took them for classes
        numbers = labels.real_numbers(words, NAME)
    number = dict(zip(own, numbers[:, 0], strict=True))
    for part in parts:
        part.classes = part.classes and [number[word] for word in part.classes]
    return classes


def _with_inner_labels(
    source: Source, parts: Sequence[Part], runs: pd.DataFrame, seem_whole: bool
) -> Source:
    """Returns an outline's source with a row of the parts' labels for each series.

    If the sampled series `seem_whole`, with one label each, then a few with more have a slip.
    """
    by_part = (decoded(np.array(part.labels), part.classes, float) for part in parts)
    of_runs = pd.concat(dict(enumerate(map(pd.DataFrame, by_part)))).reindex(runs.index)
    each = of_runs.groupby(runs["series"])
    counts = each.nunique().max(axis=1)
    by_step = "mixed" in runs
    if by_step and seem_whole:
        counts += runs.groupby("series")["mixed"].any()
        episodes = each.max()[counts <= 1].nunique().max() <= 1  # as in `labels.strays`
        by_step = bool((counts > 1).mean() > (0 if episodes else MOST_SLIPS))
    if not by_step:
        _require_one(counts, source.series, "has several labels", "data.window")
    return source.with_series(targets=each.max().to_numpy(), labels_steps=by_step)
