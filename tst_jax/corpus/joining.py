"""Joining a corpus's parts: which of their samples form one series, and where each lies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.corpus.parts import Part, numbered
from tst_jax.errors import InputError, listing
from tst_jax.io import axes, finding, read, targets
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.series import Series, composed, folded, labels

MOST_SLIPS = 1 / 3  # of the series


@dataclass(frozen=True, eq=False)
class Layout:
    """Where all that the parts hold lies in the corpus."""

    parts: Sequence[Part]
    # A row for each sample of a part, in the corpus's order: its `series`, `part`, `length`, the
    # `offset` of its steps in that part and their `start` in the corpus, and any `last` time.
    runs: pd.DataFrame
    outline: Series  # each series without its steps. Its targets are numbers, as they are stored
    schema: Schema
    classes: list[Any] | None
    recoded: list[np.ndarray | None]  # for each part, from the numbers of its own classes

    def labels_of(self, part: int, own: np.ndarray) -> np.ndarray:
        """Returns a part's labels as the corpus numbers them."""
        return _recoded(self.recoded[part], own)


def join(parts: Sequence[Part], asked: Schema, found: finding.Found, given: Any) -> Layout:
    """Returns the layout of some parts.

    Args:
        parts: All of the corpus's, in order.
        asked: The user's settings.
        found: The files.
        given: What their file of labels holds, if there is one.
    """
    _require_alike(parts, lambda part: "times" if "first" in part.samples else "no times")
    _require_alike(
        parts, lambda x: f"{len(x.channels)} unnamed channels" if not x.schema.names else "names"
    )
    axis = parts[0].schema.axis._replace(even=all(part.schema.axis.even for part in parts))  # type: ignore[union-attr]
    names = _union([part.channels for part in parts])
    filled = {c: "channel" for part in parts for c in part.schema.having("channel")}
    columns = {**parts[0].schema.columns, **filled}
    schema = parts[0].schema.replace(
        axis=axis, columns=columns, remaining_life=asked.remaining_life
    )

    runs = pd.concat([pd.DataFrame(part.samples) for part in parts], keys=range(len(parts)))
    runs = runs.rename_axis(["part", None]).reset_index("part").reset_index(drop=True)
    runs["offset"] = runs.groupby("part")["length"].cumsum() - runs["length"]
    runs["series"] = runs["number"] = runs.index
    if schema.layout != "rows":
        runs["series"] = pd.factorize(runs["id"].map(composed))[0] if "id" in runs else 0
    runs = runs.sort_values(
        ["series", "first"] if "first" in runs else "series", kind="stable", ignore_index=True
    )
    within = _starts(runs, parts, schema)
    lengths = (within + runs["length"]).groupby(runs["series"]).max().to_numpy()
    runs["start"] = (np.cumsum(lengths) - lengths)[runs["series"]] + within

    each = runs.groupby("series")
    ids = each["id"].first().to_numpy(object) if "id" in runs else None
    outline = Series(np.empty((len(lengths), 0, len(names))), lengths, "the corpus", ids=ids)
    source = Source(outline.replace(channels=schema.names and names), schema)
    if "group" in runs:
        _require_one(each["group"].nunique(), outline, "is in several groups", "data.id_column")
        source = source.grouped(each["group"].first().to_numpy(object))
    source = read.with_outer_labels(source, given, found)
    source = source if asked.group_column else targets.with_telling_groups(source)
    outline, classes, recoded = _labelled(source, parts, runs, asked.labels_steps is False)
    return Layout(parts, runs, outline, source.schema, classes, recoded)


def _require_alike(parts: Sequence[Part], feature: Callable[[Part], str]) -> None:
    first = parts[0]
    for part in (part for part in parts if feature(part) != feature(first)):
        raise InputError(
            f"The files disagree: {first.name} has {feature(first)}, but {part.name} has "
            f"{feature(part)}. Make them alike, or leave the odd ones out."
        )


def _require_one(counts: Any, outline: Series, problem: str, key: str) -> None:
    for series in np.flatnonzero(np.asarray(counts) > 1)[:1]:
        raise InputError(
            f"Series {outline.sample_ids[series]} {problem}. Correct that, or set {key}."
        )


def _union(lists: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Returns channels as they first come, and are first spelt. One part's may differ in case."""
    names: dict[str, None] = {}
    for own in lists:
        known = set(map(folded, names))
        names |= dict.fromkeys(name for name in own if folded(name) not in known)
    return tuple(names)


def _starts(runs: pd.DataFrame, parts: Sequence[Part], schema: Schema) -> pd.Series:
    """Returns the step of its series at which each run starts. Runs may overlap on an even axis."""
    follows = np.append(False, np.diff(runs["series"]) == 0)
    moves = np.ones(len(runs), int)
    axis: Any = schema.axis
    if "first" in runs:
        kind = "M8[us]" if axis.dated else float
        first = runs["first"].to_numpy().astype(kind)
        last = np.roll(runs["last"].to_numpy(), 1).astype(kind)
        order = np.sign(first.astype(float) - last.astype(float)).astype(int) * follows
        moves = order if schema.step == "" else axis.moves(last, first) * follows
        if not axis.pooled:
            moves = np.where(order > 0, moves.clip(1), moves + (schema.duplicates == "keep"))
        for at in np.flatnonzero(order < 0)[
            : not (axis.even and schema.step != "") or schema.duplicates == "keep"
        ]:
            names = dict.fromkeys(parts[i].name for i in runs["part"][at - 1 : at + 1])
            raise InputError(
                f"In {listing(names)}, the rows of a series go back in time at {first[at]}. Sort "
                "them by time or, if they are several series, set data.id_column."
            )
        most = axes.STEPS_PER_ROW * runs.groupby("series")["length"].sum().max()
        moves = np.minimum(moves, axes.shortened(moves.clip(0), runs["series"].to_numpy(), most))
    advances = np.where(follows, runs["length"].shift(fill_value=0) - 1 + moves, 0)
    return pd.Series(advances).groupby(runs["series"]).cumsum()


def _recoded(table: np.ndarray | None, own: np.ndarray) -> np.ndarray:
    return own if table is None else table[np.nan_to_num(own, nan=-1).astype(int)]


def _labelled(
    source: Source, parts: Sequence[Part], runs: pd.DataFrame, seem_whole: bool
) -> tuple[Series, Any, list]:
    """Returns the outline with a row of labels for each series; their classes; and `recoded`.

    If the sampled series `seem_whole`, with one label each, then a few with more have a slip.
    """
    outline = source.series
    schema = source.schema
    having = [part for part in parts if part.labels]
    if outline.targets is not None and not having:
        tidy = targets.tidied(
            outline, schema.replace(expected=(0, 0)), False
        )  # which needs no steps
        numbers, classes = numbered(np.asarray(tidy.targets), schema.needs.labels, "The labels")
        return outline.replace(targets=numbers), classes, []
    if not having:
        lives = np.zeros((len(outline), 1)) if schema.remaining_life else None
        return outline.replace(targets=lives, labels_steps=bool(schema.remaining_life)), None, []

    _require_alike(
        having,
        lambda x: f"{len(x.labels[0])} labels a {'step' if x.schema.labels_steps else 'sample'}",
    )  # type: ignore[index]
    words = np.array([word for part in parts for word in part.classes or ()], object)
    classes = None
    if all(part.classes is not None for part in having):
        words = labels.unified(labels.in_one_form(words), outline.name)
        codes, classes = numbered(
            targets.without_negative_code(words, schema, outline.name), "classes", ""
        )
    else:
        codes = words.astype(float)
    ends = np.cumsum([len(part.classes or ()) for part in parts])
    pairs = zip(parts, np.split(codes.ravel(), ends), strict=False)
    recoded = [None if part.classes is None else np.append(own, np.nan) for part, own in pairs]
    absent = np.nan * np.array(having[0].labels[:1], float)  # type: ignore[index]
    by_part = (np.array(x.labels or absent.repeat(len(x.samples["length"]), 0)) for x in parts)
    of_runs = np.concatenate(list(map(_recoded, recoded, by_part)))[runs["number"]]
    each = pd.DataFrame(of_runs).groupby(runs["series"])
    counts = each.nunique().max(axis=1)
    by_step = "mixed" in runs
    if by_step and seem_whole:
        counts += runs.groupby("series")["mixed"].any()
        episodes = each.max()[counts <= 1].nunique().max() <= 1  # as in `labels.strays`
        by_step = bool((counts > 1).mean() > (0 if episodes else MOST_SLIPS))
    if not by_step:
        _require_one(counts, outline, "has several labels", "data.window")
    return outline.replace(targets=each.max().to_numpy(), labels_steps=by_step), classes, recoded
