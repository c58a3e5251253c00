"""A folder with a file per sample. Labels come from a table, the files or their folders' names."""

import logging
import re
from pathlib import Path

import numpy as np

from tst_jax.errors import InputError, listing
from tst_jax.io.arrays import read_numpy
from tst_jax.io.reading import Reading
from tst_jax.io.source import ARRAYS, Source
from tst_jax.io.tables.label_table import SUFFIXES, stem, with_labels
from tst_jax.io.tables.layouts import to_series
from tst_jax.io.tables.roles import LABEL_NAMES
from tst_jax.io.tables.sources import open_table, stacked
from tst_jax.io.targets import STRAY, from_numpy_file
from tst_jax.io.text import inner_suffix
from tst_jax.series import labels

log = logging.getLogger(__name__)

LABEL_FILES = ("labels", "targets")


def read_folder(folder: Path, reading: Reading) -> Source:
    found = sorted(filter(_is_data, folder.rglob("*")), key=natural_order)
    label_file = next((path for path in found if stem(path.name).lower() in LABEL_FILES), None)
    if reading.labels:
        label_file = Path(reading.labels).expanduser()
    found = [path for path in found if not (label_file and path.samefile(label_file))]
    samples = {stem(path.relative_to(folder).as_posix()): path for path in found}
    if not samples or len(samples) < len(found):
        problem = "two files that differ only in their extension" if samples else "no data files"
        raise InputError(
            f"{folder} holds {problem}. It should have a file per sample, and a labels.csv."
        )

    names = [*(reading.target_column or ()), *LABEL_NAMES]
    if label_file and inner_suffix(label_file) not in ARRAYS:
        header = open_table(label_file, inner_suffix(label_file), reading.replace(layout=None))
        names += list(header.columns)[1:] if header.named and len(header.columns) == 2 else []
    try:
        parts = [_sample(path, reading, names) for path in samples.values()]
    except InputError as error:
        if not reading.id_column:
            raise
        hint = "In a folder, each file is one series. To heed data.id_column, `tst-jax pack` it."
        raise InputError(f"{error} {hint}") from None
    source = stacked(str(folder), parts, reading).with_series(ids=np.array(list(samples), object))
    inside = source.having("label")
    classes = labels.in_one_form(np.array([Path(name).parent.name for name in samples], object))
    if label_file:
        if inside:
            log.info("%s: the files' column %s is a label, and no channel.", folder, inside[0])
        if reading.labels:  # `read` adds those
            return source
        if inner_suffix(label_file) in ARRAYS:
            return source.labelled(from_numpy_file(label_file))
        return with_labels(label_file, source, reading)
    if inside and not reading.needs.continuous:
        return _with_own_labels(source, parts)
    if len(set(classes)) > (not reading.expected) and all(classes) and not reading.needs.continuous:
        log.info("%s: the labels are its folders' names, %s.", folder, listing(np.unique(classes)))
        return source.labelled(classes)
    return source


def _is_data(path: Path) -> bool:
    other = path.name.lower().startswith((".", "~$", "readme", "license"))
    return path.is_file() and not other and inner_suffix(path) in SUFFIXES


def natural_order(path: Path | str) -> list[int | str]:
    """Puts 2.csv before 10.csv."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def _sample(path: Path, reading: Reading, label_names: list[str]) -> Source:
    own = reading.replace(layout="long", id_column="", target_column=(), labels=None)
    if reading.expected:
        own = own.replace(expected=(reading.expected[0], 0))  # each file is one series
    if inner_suffix(path) == ".npy":
        return read_numpy(path, own)
    table = open_table(path, inner_suffix(path), own)
    found = dict.fromkeys(filter(None, map(table.find, label_names)))
    inside = tuple(column for column in found if column not in (reading.channels or ()))
    return to_series(table, own.replace(target_column=inside[: len(reading.target_column or "1")]))


def _with_own_labels(source: Source, parts: list[Source]) -> Source:
    """A label per file if each has one throughout, or else per step."""
    series = source.series
    own = [part.series.targets for part in parts]
    shape = next(targets.shape[2:] for targets in own if targets is not None)
    steps = np.full((*series.values.shape[:2], *shape), None)
    for row, targets in zip(steps, own, strict=True):
        if targets is not None:
            row[: targets.shape[1]] = targets[0]
    known = [row[labels.is_known(row)] for row in steps]
    if source.reading.window or any((row != row[:1]).any() for row in known):
        if not source.reading.window and not source.reading.expected:
            _refuse_slips(parts, known)
        return source.with_series(targets=steps, labels_steps=True)
    absent = np.full((1, *shape), None)
    return source.labelled(np.concatenate([row[:1] if len(row) else absent for row in known]))


def _refuse_slips(parts: list[Source], known: list[np.ndarray]) -> None:
    cells = np.concatenate(known).reshape(sum(map(len, known)), -1)[:, 0]
    sample = np.repeat(np.arange(len(known)), list(map(len, known)))
    for row in labels.strays(np.unique(cells.astype(str), return_inverse=True)[1], sample)[:1]:
        raise InputError(f"{parts[sample[row]].series.name}: {cells[row]!r} {STRAY}")
