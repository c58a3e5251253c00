"""The files that some paths, folders and patterns name, on a disk or in a bucket."""

import fnmatch
import glob
import itertools
import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import NamedTuple
from urllib.parse import unquote

from tst_jax import buckets, files
from tst_jax.corpus import reader as corpus
from tst_jax.errors import InputError
from tst_jax.io.tables.folder import LABEL_FILES, natural_order
from tst_jax.io.tables.label_table import SUFFIXES, stem
from tst_jax.io.text import named_suffix

KNOWN = (*SUFFIXES, ".npz", ".ts", ".arff", ".tsf")
_PATTERN = re.compile(r"[*?[]")
REQUESTS = 32  # to a bucket at once


class File(NamedTuple):
    path: str
    name: str  # among the others, and without its extension: the id of a series that has none
    version: str  # which changes with its content
    in_folder: bool

    def partition(self, column: str | None) -> str | None:
        """Its value of a column that is kept in a folder's name, as in `machine=7/day1.csv`."""
        pairs = (name.partition("=") for name in _resolved(self.path).split("/")[-2::-1])
        return next((unquote(x) for key, _, x in pairs if column and x and key == column), None)


def find(sources: Sequence[str], labels: str | None) -> tuple[list[File], str | None]:
    """The files of series, and that of the labels: the one given, or one in a folder."""
    found: dict[str, bool] = {}
    for source in sources:
        paths, in_folder = _in_bucket(source) if files.is_remote(source) else _on_disk(source)
        if not paths:
            raise InputError(
                f"There is no data file at {source}. Check the path, and put a pattern in quotes."
            )
        found |= dict.fromkeys(sorted(paths, key=natural_order), in_folder)
    named = (p for p, inside in found.items() if inside and _own_name(p).lower() in LABEL_FILES)
    labels = labels or next(named, None)
    distinct = {_resolved(path): path for path in found}
    paths = [path for own, path in distinct.items() if not labels or own != _resolved(labels)]
    if not paths:
        raise InputError(f"There are only the labels, {labels}. Name the files of series too.")
    steps = [_resolved(path).split("/") for path in paths]
    shared = itertools.takewhile(lambda x: len(set(x)) == 1, zip(*steps, strict=False))
    depth = min(len(list(shared)), min(map(len, steps)) - 1)
    names = ["/".join(own[depth:]) for own in steps]
    stems = [re.sub(r"(?i)\.(npz|ts|arff|tsf)(\.gz)?$", "", stem(name)) for name in names]
    names = stems if len(set(stems)) == len(stems) else names
    with ThreadPoolExecutor(REQUESTS) as pool:
        versions = list(pool.map(_version, paths))
    return list(map(File, paths, names, versions, map(found.__getitem__, paths))), labels


def local(path: str, scratch: Path) -> Path:
    """The file itself or, from a bucket, a copy in `scratch`."""
    if not files.is_remote(path):
        return Path(path).expanduser()
    folder, _, key = path.rpartition("/")
    buckets.Folder(folder).download(key, scratch / key)
    return scratch / key


def _on_disk(source: str) -> tuple[list[str], bool]:
    path = Path(source).expanduser()
    if corpus.is_corpus(path):
        raise InputError(f"{source} is a corpus already. Name the files that it was packed from.")
    if path.is_file():
        return [str(path)], False
    matches = [path] if path.is_dir() else list(map(Path, glob.glob(str(path), recursive=True)))
    folders = [match for match in matches if match.is_dir() and not corpus.is_corpus(match)]
    inside = [x for top in folders for x in top.rglob("*") if _is_data(x.relative_to(top).parts)]
    given = [match for match in matches if _is_data([match.name])]
    return [str(own) for own in (*given, *inside) if own.is_file()], bool(folders)


def _in_bucket(source: str) -> tuple[list[str], bool]:
    folder = _PATTERN.split(source)[0].rpartition("/")[0] if _PATTERN.search(source) else None
    if folder is None:
        folder = source.rstrip("/")
        if keys := [key for key in buckets.Folder(folder).keys() if _is_data(key.split("/"))]:  # noqa: SIM118
            return [f"{folder}/{key}" for key in keys], True
        return [source] if folder.count("/") > 2 and _version(folder) else [], False
    pattern = source[len(folder) + 1 :]
    keys = fnmatch.filter(buckets.Folder(folder).keys(), pattern.replace("**/", "*"))
    deep = (key for key in keys if "**" in pattern or key.count("/") == pattern.count("/"))
    return [f"{folder}/{key}" for key in deep if _is_data(key.split("/"))], False


def _is_data(parts: Sequence[str]) -> bool:
    """Hidden files and folders are not, and nor is what Spark leaves beside its parts."""
    name = PurePosixPath(parts[-1].lower())
    hidden = any(part.startswith((".", "_temporary")) or part.endswith(".zarr") for part in parts)
    other = name.name.startswith(("~$", "readme", "license"))
    return not (hidden or other) and (named_suffix(Path(name)) in KNOWN or name.suffix == ".zip")


def _own_name(path: str) -> str:
    return stem(_resolved(path).rpartition("/")[2])


def _resolved(path: str) -> str:
    return (
        path if files.is_remote(path) else Path(os.path.abspath(Path(path).expanduser())).as_posix()
    )


def _version(path: str) -> str:
    if files.is_remote(path):
        folder, _, key = path.rpartition("/")
        return buckets.Folder(folder).version(key) or ""
    stat = Path(path).stat()
    return f"{stat.st_size} {stat.st_mtime_ns}"
