"""The labels of a corpus: from its parts, a file of labels, the folders' names, or lifetimes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from tst_jax.corpus.agreement import Owned
from tst_jax.corpus.joining import Layout
from tst_jax.corpus.parts import numbered
from tst_jax.errors import InputError, listing
from tst_jax.io import read, targets
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.series import Series, labels

log = logging.getLogger(__name__)

FEW_MIXED = 0.05  # of the series; if no more have several labels, those seem slips


@dataclass(frozen=True, eq=False)
class Labels:
    classes: list[Any] | None  # if the stored numbers are places among these
    of_series: np.ndarray  # (series, targets): the label or, with one per step, any of them
    by_step: bool = False
    recoded: Sequence[np.ndarray | None] = ()  # for each part, from its own numbers
    remaining_life: int | None = None

    def of_part(self, part: int, own: np.ndarray) -> np.ndarray:
        table = self.recoded[part]
        return own if table is None else table[np.nan_to_num(own, nan=-1).astype(int)]


def find(parts: Owned, layout: Layout, reading: Reading, file: Path | None) -> Labels | None:
    runs, count = layout.runs, len(layout.lengths)
    if file:
        ids = runs.groupby("series")["id"].first().to_numpy(object)
        series = Series(np.empty((count, 0, 0)), layout.lengths, "the corpus", ids=ids)
        series = read.with_labels_file(file, Source(series, reading), reading).series
        return _of_series(
            np.asarray(targets.tidied(series, _quiet(reading), False).targets), reading
        )
    if any(part.label_ranges for _, part in parts):
        return _of_parts(parts, layout, reading)
    if reading.remaining_life:
        return Labels(None, np.zeros((count, 1)), True, remaining_life=reading.remaining_life)
    folders = np.array([PurePosixPath(file.name).parent.name for file, _ in parts], object)
    sorted_in = all(file.in_folder for file, _ in parts) and count == runs["file"].nunique()
    sorted_in &= not (reading.needs.continuous or parts[0][0].partition(reading.id_column))
    if sorted_in and len(set(folders)) > 1 and all(folders):
        log.info("The labels are the folders' names, %s.", listing(np.unique(folders)))
        if "=" in folders[0]:
            key = folders[0].partition("=")[0]
            log.warning("If each folder holds one series, pass --config.data.id_column=%s.", key)
        return _of_series(
            labels.in_one_form(folders)[runs.groupby("series")["part"].first()], reading
        )
    return None


def _quiet(reading: Reading) -> Reading:
    """Without the warnings that would need the series' steps."""
    return reading.replace(expected=(0, 0))


def _of_series(given: np.ndarray, reading: Reading) -> Labels:
    numbers, classes = numbered(given.reshape(len(given), -1), reading.needs.labels, "The labels")
    return Labels(classes, numbers)


def _of_parts(parts: Owned, layout: Layout, reading: Reading) -> Labels:
    runs, having = layout.runs, [part for _, part in parts if part.label_ranges]
    classes, recoded = None, list[np.ndarray | None]()
    words = np.array([word for _, part in parts for word in part.classes or ()], object)
    if all(part.classes is not None for part in having):
        words = labels.unified(labels.in_one_form(words), "The corpus")
        codes, distinct = pd.factorize(targets.without_negative_code(words, reading, "The corpus"))
        codes = np.where(codes < 0, np.nan, codes)
        classes = distinct.tolist()
    else:
        codes = labels.real_numbers(words, "The corpus")[:, 0] if len(words) else np.zeros(0)
    for _, part in parts:
        own, codes = np.split(codes, [len(part.classes or ())])
        recoded.append(None if part.classes is None else np.append(own, np.nan))
    found = Labels(classes, np.zeros(0), recoded=recoded)

    absent = np.full((2, having[0].num_targets), np.nan)
    ranges = [
        found.of_part(i, np.array(part.label_ranges or [absent] * len(part.lengths), float))
        for i, (_, part) in enumerate(parts)
    ]
    places = (np.cumsum([0, *map(len, ranges)])[runs["part"]] + runs["sample"]).to_numpy()
    ends, firsts = (
        np.concatenate(ranges)[places],
        np.searchsorted(runs["series"], range(len(layout.lengths))),
    )
    low, high = (pick.reduceat(pick.reduce(ends, axis=1), firsts) for pick in (np.fmin, np.fmax))
    asked = any(x.labels_steps and (reading.window or not x.long or len(low) == 1) for x in having)
    mixed = (low < high).any(axis=1)
    if not asked and 0 < mixed.mean() <= FEW_MIXED and len(np.unique(low[~mixed], axis=0)) > 1:
        ids = runs.groupby("series")["id"].first().to_numpy()[mixed]
        raise InputError(f"In series {listing(ids, 5)}, a label {targets.STRAY}")
    by_step = asked or bool(mixed.any())
    return Labels(classes, low, by_step, recoded, reading.remaining_life)


def unfit(parts: Owned, found: Labels | None) -> list[str]:
    """The files that were read with a label per sample, where the corpus has one per step."""
    if not (found and found.by_step):
        return []
    wrong = [(file, part) for file, part in parts if part.label_ranges and not part.labels_steps]
    for file, _ in (pair for pair in wrong if not pair[1].long):
        raise InputError(
            f"{file.path} has a label per sample, and other files one per step. Pack them apart."
        )
    return [file.path for file, _ in wrong]
