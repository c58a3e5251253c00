"""A folder with a file per sample and, optionally, a table of labels."""

import re
from pathlib import Path

import numpy as np

from tst_jax.errors import InputError, listing
from tst_jax.formats.arrays import read_numpy
from tst_jax.formats.reading import Reading
from tst_jax.formats.source import Source
from tst_jax.formats.tables.frames import PARQUET
from tst_jax.formats.tables.layouts import to_series
from tst_jax.formats.tables.numbers import Numbers
from tst_jax.formats.tables.sources import open_table, stacked
from tst_jax.formats.tables.workbooks import WORKBOOKS
from tst_jax.formats.text import inner_suffix

SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".npy", *WORKBOOKS, *PARQUET)
LABEL_FILES = ("labels", "targets")
LABEL_COLUMNS = ("label", "class", "target", "y")


def read_folder(folder: Path, reading: Reading) -> Source:
    found = [
        p
        for p in folder.rglob("*")
        if p.is_file() and not p.name.startswith((".", "~$")) and inner_suffix(p) in SUFFIXES
    ]
    found = [path for path in found if not path.name.lower().startswith(("readme", "license"))]
    found.sort(key=_natural_order)
    label_file = next((path for path in found if _stem(path.name).lower() in LABEL_FILES), None)
    samples = {
        _stem(path.relative_to(folder).as_posix()): path for path in found if path != label_file
    }
    if not samples or len(samples) < len(found) - bool(label_file):
        problem = "two files that differ only in their extension" if samples else "no data files"
        raise InputError(
            f"{folder} holds {problem}. It should have a file per sample, and a labels.csv."
        )

    own = reading.replace(layout="long", id_column="", target_column=())
    if reading.expected:
        own = own.replace(expected=(reading.expected[0], 0))  # each file is one series
    parts = [
        read_numpy(path, own)
        if inner_suffix(path) == ".npy"
        else to_series(open_table(path, inner_suffix(path), own), own)
        for path in samples.values()
    ]
    targets = _labels(label_file, list(samples), reading) if label_file else None
    ids = np.array(list(samples), object)
    return stacked(str(folder), parts, reading).with_series(ids=ids, targets=targets)


def _natural_order(path: Path) -> list[int | str]:
    """Puts 2.csv before 10.csv."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]


def _stem(name: str) -> str:
    return re.sub(
        rf"(?i)({'|'.join(map(re.escape, SUFFIXES))})(\.gz|\.zip)?$|\.zip$",
        "",
        name.replace("\\", "/"),
    )


def _labels(path: Path, samples: list[str], reading: Reading) -> np.ndarray:
    """The label of each sample, from the table that has a column of file names."""
    table = open_table(path, inner_suffix(path), reading.replace(layout=None))
    places = {Path(name).name: i for i, name in enumerate(samples)}
    places |= {name: i for i, name in enumerate(samples)}
    names = {
        column: [_stem(str(cell)) for cell in table.labels(column)] for column in table.columns
    }
    key = max(names, key=lambda column: len(set(names[column]) & set(places)))
    others = [column for column in table.columns if column != key]
    asked = [
        table.require(name, "data.target_column names") for name in reading.target_column or ()
    ]
    likely = [c for c in others if len(others) == 1 or c.lower() in LABEL_COLUMNS]
    columns = asked or likely[:1]
    if not columns:
        raise InputError(
            f"{path} has the columns {listing(table.columns)}. "
            "Name that of the labels with data.target_column."
        )
    numbers = Numbers(table, reading)
    given = np.stack(
        [
            numbers.values(c) if reading.needs.labels == "numbers" else table.labels(c)
            for c in columns
        ],
        axis=1,
    )
    targets = np.full((len(samples), len(columns)), None)
    seen = set()
    for row, name in enumerate(names[key]):
        if name == "None":
            continue
        if name not in places or name in seen:
            raise table.refuse(
                row,
                key,
                f"{name!r} is {'listed twice' if name in seen else 'no file in the folder'}. "
                "Correct or remove that row.",
            )
        seen.add(name)
        targets[places[name]] = given[row]
    return targets[:, 0] if len(columns) == 1 else targets
