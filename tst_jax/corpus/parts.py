"""A piece that has been read, kept on disk until the corpus is written. A kill loses none."""

import contextlib
import json
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tst_jax import files
from tst_jax.corpus import reader as corpus
from tst_jax.corpus.pieces import Piece
from tst_jax.io.tables.cadence import Cadence
from tst_jax.io.timing import Timing
from tst_jax.series import labels

MOST_CLASSES = 1000  # of whole numbers, beyond which they are amounts


@dataclass(frozen=True)
class Part:
    """What a piece holds. Its steps are in a file beside this record."""

    stem: str  # of those two files
    channels: list[str]
    named: bool  # whether the channels are
    columns: dict[str, str]
    reading: dict[str, Any]  # as it was settled
    timing: Timing
    even: bool  # it has a step for every time, also where it had no row
    step_hours: float | None
    exact_in_float32: bool
    long: bool  # its samples may run on into other pieces
    continues: bool
    labels_steps: bool
    classes: list[Any] | None  # that its labels are the numbers of
    notes: list[tuple[int, str, str]]  # a level, a template and a message
    # For each of its samples:
    lengths: list[int]
    ids: list[Any] | None
    groups: list[str] | None
    time_ranges: list[list[Any]] | None  # in microseconds, if dated
    label_ranges: list[Any] | None  # the lowest and the highest, of each target

    def rows(self, start: int, stop: int) -> np.ndarray:
        return np.array(np.load(f"{self.stem}.npy", mmap_mode="r")[start:stop])

    @property
    def num_targets(self) -> int:
        return len(self.label_ranges[0][0]) if self.label_ranges else 0

    def having(self, *roles: str) -> list[str]:
        return [column for column, role in self.columns.items() if role in roles]

    @classmethod
    def load(cls, stem: Path) -> "Part":
        saved = json.loads(Path(f"{stem}.json").read_bytes())
        return cls(**saved | {"stem": str(stem), "timing": Timing(*saved["timing"])})


def is_saved(stem: Path) -> bool:
    return Path(f"{stem}.json").exists()


def save(stem: Path, piece: Piece, notes: list[tuple[int, str, str]]) -> None:
    source, series = piece.source, piece.source.series
    real = np.arange(series.values.shape[1]) < series.lengths[:, None]
    last = np.cumsum(series.lengths) - 1
    values = series.values.reshape(real.size, -1) if real.all() else series.values[real]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    exact = values.dtype == np.float32 or np.array_equal(single, values, equal_nan=True)
    fields, time_ranges, label_ranges = {"values": single if exact else values}, None, None
    even, classes = False, None
    if series.times is not None:
        times = series.times[real]
        even = _is_even(times, np.delete(np.arange(len(times) - 1), last[:-1]))
        dated = times.dtype.kind == "M"
        fields["times"] = times = times.astype("M8[us]").view(int) if dated else times.astype(float)
        time_ranges = np.stack([times[last + 1 - series.lengths], times[last]], 1).tolist()
    if series.targets is not None:
        given = series.targets[real] if series.labels_steps else series.targets
        kind = source.reading.needs.labels
        numbers, classes = numbered(given.reshape(len(given), -1), kind, series.name)
        firsts = last + 1 - series.lengths if series.labels_steps else np.arange(len(series))
        ends = [extreme.reduceat(numbers, firsts) for extreme in (np.fmin, np.fmax)]
        label_ranges = np.stack(ends, axis=1).tolist()
        fields |= {"labels": numbers} if series.labels_steps else {}
    rows = np.empty(len(values), [(name, x.dtype, x.shape[1:]) for name, x in fields.items()])
    for name, field in fields.items():
        rows[name] = field
    with files.writing(Path(f"{stem}.npy")) as file:
        np.save(file, rows)
    part = Part(
        stem="",
        channels=list(series.channel_names),
        named=series.channels is not None,
        columns=source.columns,
        reading=corpus.reading_record(source.reading),
        timing=source.times_like,
        even=even,
        step_hours=series.step_hours,
        exact_in_float32=bool(exact),
        long=source.reading.layout == "long" and bool(source.columns),
        continues=piece.continues,
        labels_steps=series.labels_steps,
        classes=classes,
        notes=notes,
        lengths=series.lengths.tolist(),
        ids=None if series.ids is None else series.ids.tolist(),
        groups=None if series.groups is None else series.groups.astype(str).tolist(),
        time_ranges=time_ranges,
        label_ranges=label_ranges,
    )
    files.write(f"{stem}.json", json.dumps(vars(part), default=str))


def numbered(targets: np.ndarray, kind: str | None, name: str) -> tuple[np.ndarray, Any]:
    """Labels as floats: themselves if they are amounts, or else their places among the classes."""
    if kind == "numbers":
        return labels.real_numbers(targets, name), None
    codes, classes = pd.factorize(targets.ravel())
    if kind is None:
        with contextlib.suppress(TypeError, ValueError):
            if len(classes) > MOST_CLASSES or (classes.astype(float) % 1).any():
                return targets.astype(float), None
    return np.where(codes < 0, np.nan, codes).reshape(targets.shape), classes.tolist()


def _is_even(times: np.ndarray, within: np.ndarray) -> bool:
    """`within` are the times whose next one is of the same series."""
    same = np.zeros(len(times) - 1, bool)
    same[within] = True
    if not (cadence := Cadence.of(times, same)):
        return not same.any()
    steps = np.diff(times)[same] / cadence.step
    return bool(cadence.regular and not cadence.calendar and (abs(steps - 1) < 0.5).all())


@contextlib.contextmanager
def noting() -> Iterator[list[tuple[int, str, str]]]:
    """Keeps what the readers log, since a thousand files may all say the same."""
    notes: list[tuple[int, str, str]] = []
    log, handler = logging.getLogger("tst_jax"), logging.Handler()
    handler.emit = lambda x: notes.append((x.levelno, x.msg, x.getMessage()))  # type: ignore[method-assign,assignment]
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
    try:
        yield notes
    finally:
        log.handlers, log.propagate = before[:2]
        log.setLevel(before[2])
