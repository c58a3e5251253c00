"""Writing files whole or not at all, locally or on `gs://`."""

import contextlib
import functools
import json
import logging
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from etils import epath
from platformdirs import user_cache_path

from tst_jax import waiting
from tst_jax.errors import InputError

PathLike = str | os.PathLike
_warn_once = functools.cache(logging.getLogger(__name__).warning)


def is_remote(path: PathLike) -> bool:
    return "://" in str(path)


def anywhere(path: PathLike) -> epath.Path:
    """gcsfs would keep a bucket's listings for good, and so miss what other hosts write."""
    if is_remote(path):
        with contextlib.suppress(ImportError):
            from fsspec.config import conf

            conf.setdefault("gcs", {})["use_listings_cache"] = False
    return epath.Path(path).expanduser()


def cache_folder() -> Path:
    return Path(os.environ.get("TST_CACHE_DIR") or user_cache_path("tst-jax"))


def local_copy(path: PathLike) -> Path:
    """A local path as it is. A remote file or folder is copied to the cache, if it has changed."""
    if not is_remote(path):
        return Path(path).expanduser()
    source = anywhere(path)
    target = cache_folder() / "remote" / f"{zlib.crc32(str(source).encode()):08x}" / source.name
    try:
        if not source.exists():
            raise InputError(f"{path} does not exist. Check the path.")
        waiting.retried(lambda: _mirror(source, target), f"read {path}")
    except ImportError:
        raise InputError(f"Reading {path} needs gcsfs. Install tst-jax[tpu], or gcsfs.") from None
    return target


def _mirror(source: epath.Path, target: Path) -> None:
    if source.is_dir():
        children = {child.name: child for child in source.iterdir()}
        for gone in (own for own in target.glob("[!.]*") if own.name not in children):
            shutil.rmtree(gone) if gone.is_dir() else gone.unlink(missing_ok=True)
        for name, child in children.items():
            _mirror(child, target / name)
        return
    stat = source.stat()
    copied = target.exists() and (target.stat().st_size, int(target.stat().st_mtime))
    if stat.mtime and copied == (stat.length, stat.mtime):
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    with source.open("rb") as remote, partial.open("wb") as local:
        shutil.copyfileobj(remote, local)
    os.utime(partial, (stat.mtime or 0,) * 2)
    partial.replace(target)


def write(path: PathLike, content: str | bytes) -> None:
    data = content.encode() if isinstance(content, str) else content
    if is_remote(path):  # an object appears only once it is complete
        waiting.retried(lambda: anywhere(path).write_bytes(data), f"write {path}")
        return
    with writing(Path(path)) as file:
        file.write(data)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """A local file, which takes its name once it is complete, and the rights of any it replaces."""
    target = path.resolve()  # a link stays one
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            copy_rights(target, partial)
            yield file
        partial.replace(target)
    except OSError as error:
        error.filename, error.filename2 = str(path), None
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def copy_rights(old: Path, new: Path) -> None:
    """Gives `new` the permissions of `old` if that exists, and its owners where that is allowed."""
    if not old.exists():
        return
    with contextlib.suppress(PermissionError, AttributeError):  # Windows has no such owners
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    shutil.copymode(old, new)


def write_unless_open(path: PathLike, content: str) -> None:
    """For a file that is rewritten often. Windows cannot replace one that a spreadsheet holds."""
    try:
        write(path, content)
    except PermissionError:
        _warn_once("%s cannot be updated. If it is open, close it before the run ends.", str(path))


def write_json(path: PathLike, value: Any) -> None:
    write(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n")


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(waiting.retried(anywhere(path).read_bytes, f"read {path}"))
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Restore it from a copy.") from None


def is_within(path: PathLike, source: PathLike) -> bool:
    """Whether writing a local `path` would replace `source`, or a file in that folder."""
    if is_remote(source) or not (Path(path).exists() and Path(source).expanduser().exists()):
        return False
    target = Path(path).resolve()
    return any(own.samefile(Path(source).expanduser()) for own in (target, *target.parents))


def require_new(path: PathLike, overwrite: bool) -> None:
    """Refuses an output path before any work is spent on it."""
    if epath.Path(path).is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if epath.Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")
