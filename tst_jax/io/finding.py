"""The data files that some paths, folders and patterns name, on a disk or in a bucket."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tst_jax import files
from tst_jax.errors import InputError
from tst_jax.io.text import named_suffix

PARQUET = (".parquet", ".pq")
WORKBOOKS = (".xlsx", ".xlsm")
TABLES = (".csv", ".tsv", ".txt", ".dat", *WORKBOOKS, *PARQUET)
PANELS = (".npz", ".ts", ".arff", ".tsf")  # which hold many samples
KNOWN = (*TABLES, ".npy", *PANELS)
# Anything hidden, what Spark leaves beside its parts, a corpus, Excel's lock, and files of prose.
_NOT_DATA = re.compile(r"(?i)(^|/)(\.|_temporary|(~\$|readme|license)[^/]*$)|\.zarr/")
_ENDING = re.compile(rf"(?i)({'|'.join(map(re.escape, KNOWN))})(\.gz|\.zip)?$|\.zip$")


class Found(NamedTuple):
    """Files of series."""

    names: dict[str, str]  # by path: the id of a file's series, if it has no other
    labels: str | None  # the file of labels
    in_folders: bool  # whether whole folders were named, whose own folders may be classes


def stem(name: str) -> str:
    """Returns a file's name without its extensions."""
    return _ENDING.sub("", name.replace("\\", "/"))


def find(sources: Sequence[str], labels: str | None) -> Found:
    """Finds the files of series, each once and in their natural order.

    Args:
        sources: Files, folders and patterns.
        labels: The file of labels, if the user named one. Otherwise a folder may hold it.
    """
    in_folder: dict[str, bool] = {}
    for source in sources:
        paths, is_folder = _data_files(source)
        if not paths:
            raise InputError(
                f"There is no data file at {source}. Check the path, and put a pattern in quotes."
            )
        in_folder |= dict.fromkeys(sorted(paths, key=_natural_order), is_folder)
    beside = (x for x in in_folder if stem(Path(x).name).lower() in ("labels", "targets"))
    labels = labels or next(filter(in_folder.get, beside), None)
    distinct = {_absolute(path): path for path in in_folder}
    distinct.pop(_absolute(labels or ""), None)
    if not distinct:
        raise InputError(f"There are only the labels, {labels}. Name the files of series too.")
    roots = [f"{_absolute(source)}/" for source in sources if os.path.isdir(source)]
    start = os.path.commonprefix([*distinct, *roots]).rfind("/") + 1  # noqa: RUF071 (of URLs too)
    names = [path[start:] for path in distinct]
    stems = list(map(stem, names))
    names = stems if len(set(stems)) == len(stems) else names
    return Found(dict(zip(distinct.values(), names, strict=True)), labels, all(in_folder.values()))


def _data_files(source: str) -> tuple[list[str], bool]:
    """Returns the data files of a file, folder or pattern, and whether it stands for folders."""
    source = source.rstrip("/") if files.is_remote(source) else str(Path(source).expanduser())
    if files.version(source):
        return [source], False
    if files.exists(source):
        return [f"{source}/{name}" for name in files.listing(source) if _is_data(name)], True
    inside = files.matching(f"{source}/**/*")
    # The folders that were spelled out may have any name.
    spelled_out = len(re.sub(r"[^/\\]*[*?[].*", "", source))
    paths = [path for path in files.matching(source) + inside if _is_data(path[spelled_out:])]
    return paths, bool(inside)


def _is_data(name: str) -> bool:
    path = Path(name.lower())
    is_known = named_suffix(path) in KNOWN or path.suffix == ".zip"
    return is_known and not _NOT_DATA.search(path.as_posix())


def _natural_order(path: str) -> list[int | str]:
    """Puts 2.csv before 10.csv."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]


def _absolute(path: str) -> str:
    if files.is_remote(path):
        return path
    return Path(os.path.abspath(os.path.expanduser(path))).as_posix()
