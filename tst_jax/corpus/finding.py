"""The files that some paths, folders and patterns name, on a disk or in a bucket."""

import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from tst_jax import files
from tst_jax.corpus import reader as corpus
from tst_jax.errors import InputError
from tst_jax.io.tables.folder import LABEL_FILES, natural_order
from tst_jax.io.tables.label_table import SUFFIXES, stem
from tst_jax.io.text import named_suffix

KNOWN = (*SUFFIXES, ".npz", ".ts", ".arff", ".tsf")
REQUESTS = 32  # to a bucket at once
# Anything hidden, what Spark leaves beside its parts, a corpus, Excel's lock, and files of prose.
_NOT_DATA = re.compile(r"(?i)(^|/)(\.|_temporary|(~\$|readme|license)[^/]*$)|\.zarr/")


class File(NamedTuple):
    """A file of series."""

    path: str
    name: str  # among the others, and without its extension: the id of a series that has none
    version: str | None  # which changes with its content
    in_folder: bool

    def partition(self, column: str | None) -> str | None:
        """Returns its value of a column that a folder's name holds, as in `machine=7/day1.csv`."""
        pairs = (name.partition("=") for name in _absolute(self.path).split("/")[-2::-1])
        return next((unquote(x) for key, _, x in pairs if column and x and key == column), None)


def find(sources: Sequence[str], labels: str | None) -> tuple[list[File], str | None]:
    """Finds the files to pack.

    Args:
        sources: Files, folders and patterns.
        labels: The file of labels, if the user named one.

    Returns:
        The files of series, each once, and the file of labels: that named, or one in a folder.
    """
    in_folder: dict[str, bool] = {}
    for source in sources:
        paths, is_folder = _data_files(source)
        if not paths:
            raise InputError(
                f"There is no data file at {source}. Check the path, and put a pattern in quotes."
            )
        in_folder |= dict.fromkeys(sorted(paths, key=natural_order), is_folder)
    label_files = (
        path
        for path in in_folder
        if in_folder[path] and stem(Path(path).name).lower() in LABEL_FILES
    )
    labels = labels or next(label_files, None)
    distinct = {_absolute(path): path for path in in_folder}
    if labels:
        distinct.pop(_absolute(labels), None)
    if not distinct:
        raise InputError(f"There are only the labels, {labels}. Name the files of series too.")
    paths = list(distinct.values())
    with ThreadPoolExecutor(REQUESTS) as pool:
        versions = pool.map(files.version, paths)
    names = _names(list(distinct))
    return list(map(File, paths, names, versions, map(in_folder.__getitem__, paths))), labels


def local(path: str, scratch: Path) -> Path:
    """Returns the file itself or, from a bucket, a copy in `scratch`."""
    if not files.is_remote(path):
        return Path(path).expanduser()
    copy = scratch / Path(path).name
    files.download(path, copy)
    return copy


def _data_files(source: str) -> tuple[list[str], bool]:
    """Returns the data files of a file, folder or pattern, and whether it stands for folders."""
    if corpus.is_corpus(source):
        raise InputError(f"{source} is a corpus already. Name the files that it was packed from.")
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


def _names(paths: list[str]) -> list[str]:
    """Returns the paths without their common folder and, if they then differ, their extensions."""
    start = os.path.commonprefix(paths).rfind("/") + 1  # noqa: RUF071 (commonpath spoils a URL)
    names = [path[start:] for path in paths]
    stems = [re.sub(r"(?i)\.(npz|ts|arff|tsf)(\.gz)?$", "", stem(name)) for name in names]
    return stems if len(set(stems)) == len(stems) else names


def _absolute(path: str) -> str:
    if files.is_remote(path):
        return path
    return Path(os.path.abspath(os.path.expanduser(path))).as_posix()
