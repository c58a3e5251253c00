"""Which samples of the parts form one series, and where in the corpus each of them lies."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tst_jax.corpus.agreement import Owned
from tst_jax.errors import InputError, listing
from tst_jax.io.reading import Reading
from tst_jax.io.tables.cadence import Cadence
from tst_jax.io.tables.timeline import MOST_STEPS_PER_ROW
from tst_jax.io.timing import Timing
from tst_jax.series import composed

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Layout:
    """`runs` has a row for each sample of a part, in the corpus's order. Its columns are

    `series`, `part`, `sample` (within the part), `offset` (of its rows there), `length`, and
    `start` (in the corpus); and `id`, `group`, `first` and `last` (its times), where it has them.
    """

    runs: pd.DataFrame
    lengths: np.ndarray  # of the series
    cadence: Cadence | None  # if the steps between two runs are gaps
    whole_ids: bool  # they are numbers, and not text that looks like them


def join(parts: Owned, timing: Timing, reading: Reading) -> Layout:
    runs = _runs(parts, reading.id_column)
    given = pd.api.types.infer_dtype(runs["id"])
    runs["id"], runs["series"] = _identified(runs, parts, reading)
    order = ["series", "first"] if "first" in runs else ["series"]
    runs = runs.sort_values(order, kind="stable", ignore_index=True)
    follows = np.append(False, np.diff(runs["series"]) == 0)
    moves, cadence = np.ones(len(runs), int), None
    if "first" in runs and follows.any():
        moves[follows], cadence = _moves(runs, follows, parts, timing, reading)
    # Where runs overlap, the later one may also end sooner.
    within = pd.Series(np.where(follows, runs["length"].shift(fill_value=0) - 1 + moves, 0))
    within = within.groupby(runs["series"]).cumsum()
    lengths = (within + runs["length"]).groupby(runs["series"]).max().to_numpy()
    runs["start"] = (np.cumsum(lengths) - lengths)[runs["series"]] + within
    numbers = given == "integer" or (given == "empty" and not runs["file"].any())
    whole_ids = bool(numbers and runs["id"].str.fullmatch(r"-?\d{1,18}").all())
    return Layout(runs, lengths, cadence, whole_ids)


def _runs(parts: Owned, id_column: str | None) -> pd.DataFrame:
    counts = np.array([len(part.lengths) for _, part in parts])
    owner = np.repeat(np.arange(len(parts)), counts)
    paths = pd.factorize(np.array([file.path for file, _ in parts], object))[0]
    runs = pd.DataFrame({"part": owner, "file": paths[owner]})
    runs["sample"] = runs.groupby("part").cumcount()
    runs["length"] = np.concatenate([part.lengths for _, part in parts])
    runs["offset"] = runs.groupby("part")["length"].cumsum() - runs["length"]
    runs["long"] = np.array([part.long for _, part in parts])[owner]
    continues = np.array([part.continues for _, part in parts])[owner] & (runs["sample"] == 0)
    runs["number"] = (~continues).groupby(runs["file"]).cumsum() - 1  # within its file
    ids = (part.ids or [file.partition(id_column)] * len(part.lengths) for file, part in parts)
    runs["id"] = np.array([own for some in ids for own in some], object)
    if parts[0][1].groups:
        runs["group"] = [group for _, part in parts for group in part.groups or ()]
    if parts[0][1].time_ranges:
        runs["first"], runs["last"] = np.concatenate([x.time_ranges or () for _, x in parts]).T
    return runs


def _identified(runs: pd.DataFrame, parts: Owned, reading: Reading) -> tuple[pd.Series, np.ndarray]:
    """Each run's id and series. An id runs on through the files, unless they hold it at once."""
    names = pd.Series(np.array([file.name for file, _ in parts], object)[runs["part"]])
    given, several = runs["id"].notna(), runs["file"].max() > 0
    own = runs["id"].where(given, runs["number"].where(~runs["long"], 0)).map(str).map(composed)
    alone = ~given & (runs["long"] | (runs.groupby("file")["number"].transform("max") == 0))
    apart = ~given & ~(runs["long"] & (reading.id_column == ""))
    shared = runs["long"] & ~apart
    if several and shared.any() and (clash := _at_once(runs[shared], own[shared])):
        apart |= shared
        log.warning(
            "%s each have %s, and one does not follow on from the other. So no files are joined, "
            "and every id begins with its file's name. If one is a copy, leave it out.",
            listing(parts[i][0].path for i in clash[1:]),
            f"a series {clash[0]}" if given.any() else "a series",
        )  # fmt: skip
    if several:
        own = own.where(~apart, names.where(alone, names + "/" + own))
    samples = runs["file"].astype(str) + " " + runs["number"].astype(str)
    return own, pd.factorize(("id " + own).where(runs["long"], samples))[0]


def _at_once(runs: pd.DataFrame, ids: pd.Series) -> tuple[str, int, int] | None:
    """An id, and parts of two files that hold it for mostly the same time, or without times."""
    ends = {"first": "min", "last": "max"} if "first" in runs else {}
    each = runs.assign(id=ids).groupby(["id", "file"], sort=False).agg({"part": "first"} | ends)
    each = each.reset_index().sort_values(["id", *ends], kind="stable")
    before = each.shift()
    clash = each["id"] == before["id"]
    if ends:
        shorter = np.minimum(each["last"] - each["first"], before["last"] - before["first"])
        clash &= np.minimum(each["last"], before["last"]) - each["first"] > shorter / 2
    if not clash.any():
        return None
    at = clash.idxmax()
    return each["id"][at], int(before["part"][at]), each["part"][at]


def _moves(
    runs: pd.DataFrame, follows: np.ndarray, parts: Owned, timing: Timing, reading: Reading
) -> tuple[np.ndarray, Cadence | None]:
    """Steps from the end of each run to the start of the next one of its series."""
    kind = "M8[us]" if timing.dated else float
    first, last = (runs[end].to_numpy().astype(kind) for end in ("first", "last"))
    pairs = np.stack([np.roll(last, 1), first], axis=1)[follows]
    gaps = np.diff(pairs)[:, 0]
    moves, cadence = np.sign(gaps.astype(float)).astype(int), None
    if all(part.even for _, part in parts):
        cadence = Cadence.of(pairs.ravel(), np.arange(pairs.size - 1) % 2 == 0)
        if timing.step:
            step = np.timedelta64(round(timing.step * 1e6), "us") if timing.dated else timing.step
            cadence = Cadence(step, regular=True)
    if cadence:
        spaced = moves * cadence.steps_between(np.sort(pairs).ravel())[::2]
        if spaced.sum() <= MOST_STEPS_PER_ROW * runs["length"].sum():
            moves = spaced
        else:
            log.warning("The files lack most of their timestamps, so their steps run on.")
            cadence = None
    if reading.duplicates == "keep":
        moves[moves == 0] = 1
    if (moves < 0).any() and (not cadence or reading.duplicates == "keep"):
        at = np.flatnonzero(follows)[moves < 0][0]
        paths = dict.fromkeys(parts[i][0].path for i in runs["part"][at - 1 : at + 1])
        raise InputError(
            f"In {listing(paths)}, the rows of series {runs['id'][at]} go back in time at "
            f"{first[at]}. Sort them by time or, if they are several series, set data.id_column."
        )
    return moves, cadence
