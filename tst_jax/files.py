"""Files on a disk, on `gs://` or on `s3://`, all through fsspec.

A file that is written appears whole or not at all. Requests are tried again through an outage,
and long waits are announced.
"""

import contextlib
import errno
import functools
import glob
import json
import logging
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from platformdirs import user_cache_path

from tst_jax import waiting
from tst_jax.errors import InputError

PathLike = str | os.PathLike

EXTRAS = {"gs": "gcs", "s3": "s3"}  # by protocol. Each installs the package of its name plus "fs".
# A folder's placeholder, as a cloud console makes; an object whose name would lead a copy out of
# its folder; and what a killed `writing` left.
_NOT_A_FILE = re.compile(r"/$|/\.\./|/\.[^/]*\.partial$")
_DISK_OUTAGES = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT)  # as of a network file system
_warn_once = functools.cache(logging.getLogger(__name__).warning)


def is_remote(path: PathLike) -> bool:
    """Returns whether a path is a URL, and not on a disk."""
    return "://" in str(path)


def filesystem(path: PathLike) -> Any:
    """Returns the fsspec file system that holds a path.

    Args:
        path: On a disk, on `gs://` or on `s3://`.

    Raises:
        InputError: If it is anywhere else, or the package for its bucket is not installed.
    """
    import fsspec

    if not is_remote(path):
        return fsspec.filesystem("file")
    protocol = str(path).partition("://")[0]
    if protocol not in EXTRAS:
        raise InputError(f"{path} is on neither gs:// nor s3://. Use one of those, or a disk.")
    # A cached listing would miss what other hosts write. As a default, this holds for Orbax too.
    fsspec.config.conf.setdefault(protocol, {})["use_listings_cache"] = False
    try:
        return fsspec.filesystem(protocol)
    except ImportError:
        extra = EXTRAS[protocol]
        raise InputError(f"{path} needs {extra}fs. Install tst-jax[{extra}].") from None


def _request(
    verb: str, path: PathLike, action: Callable[[Any, str], Any], missing_ok: bool = False
) -> Any:
    """Returns `action(filesystem, path)`, which must be safe to repeat.

    With `missing_ok`, a path that does not exist gives None.
    """
    with waiting.announced(str(path)):
        fs = filesystem(path)
        try:
            return waiting.retried(lambda: action(fs, str(path)), f"{verb} {path}")
        except (OSError, ValueError) as error:  # storage has answered, so the path is at fault
            if missing_ok and isinstance(error, OSError):
                return None
            raise InputError(
                f"Could not {verb} {path} ({waiting.cause(error)}). Check that path."
            ) from None


def _info(path: PathLike) -> dict[str, Any]:
    """Returns fsspec's description of a file or folder, which is empty if there is none.

    fsspec's own `isfile` and `isdir` would take a bucket's outage for an absence.
    """
    if not (is_remote(path) or os.path.exists(os.path.expanduser(path))):
        return {}  # also for a name that the disk does not allow, which is no outage
    return _request("read", path, lambda fs, name: fs.info(name), missing_ok=True) or {}


def exists(path: PathLike) -> bool:
    """Returns whether there is a file or a folder at a path."""
    return bool(_info(path))


def version(path: PathLike) -> str | None:
    """Returns a JSON list that starts with a file's size and changes whenever it does; or None."""
    info = _info(path)
    if info.get("type") != "file":
        return None
    return json.dumps([info.get(key) for key in ("size", "mtime", "ETag")], default=str)


def listing(folder: PathLike) -> list[str]:
    """Returns the sorted names of the files at any depth in a folder, relative to that folder."""
    prefix = filesystem(folder)._strip_protocol(str(folder)).rstrip("/") + "/"
    paths = _request("list", folder, lambda fs, name: fs.find(name), missing_ok=True) or []
    inside = (path for path in paths if path.startswith(prefix) and not _NOT_A_FILE.search(path))
    return sorted(path.removeprefix(prefix) for path in inside)


def matching(pattern: str) -> list[str]:
    """Returns the paths of the files that a pattern matches. `**` stands for any folders.

    fsspec's own `glob` would pass over links to folders, and over a folder that fails to answer.
    """
    if not is_remote(pattern):
        return list(filter(os.path.isfile, glob.glob(pattern, recursive=True)))
    from fsspec.utils import glob_translate

    folder = re.sub(r"/[^/]*[*?[].*", "", pattern)
    # As in a shell, `**` within a name is `*`.
    regex = glob_translate(re.sub(r"(?<=[^/*])\*+|\*+(?=[^/*])", "*", pattern))
    paths = (f"{folder}/{name}" for name in listing(folder))
    return [path for path in paths if re.match(regex, path)]


def read(path: PathLike) -> bytes | None:
    """Returns a file's content, or None if there is no such file."""
    return _request("read", path, lambda fs, name: fs.cat_file(name), missing_ok=True)


def read_json(path: PathLike) -> Any:
    """Returns the value in a JSON file, and refuses one that is absent or damaged."""
    content = read(path)
    if content is None:
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        return json.loads(content)
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Restore it from a copy.") from None


def download(path: PathLike, target: Path) -> None:
    """Copies a file from a bucket to the disk, without holding all of it in memory."""

    def copy(fs: Any, name: str) -> None:
        with fs.open(name) as source, writing(target) as file:
            shutil.copyfileobj(source, file)

    _request("read", path, copy)


def cache_folder() -> Path:
    """Returns the folder for downloads and compiled programs."""
    return Path(os.environ.get("TST_CACHE_DIR") or user_cache_path("tst-jax"))


def local_copy(path: PathLike) -> Path:
    """Returns a local path as it is, and for a file or folder in a bucket, its copy in the cache.

    Only the files that have changed since the last call are downloaded.
    """
    if not is_remote(path):
        return Path(path).expanduser()
    source = str(path).rstrip("/")
    if not exists(source):
        raise InputError(f"{path} does not exist. Check the path.")
    target = _cached(source) / Path(source).name
    endings = [""] if version(source) else [f"/{name}" for name in listing(source)]
    originals = {Path(f"{target}{ending}"): source + ending for ending in endings}
    for copy in target.rglob("[!.]*"):
        if copy.is_file() and copy not in originals:
            copy.unlink(missing_ok=True)
    for copy, original in originals.items():
        stamp = _cached(f"version of {original}")
        current = str(version(original)).encode()
        if not copy.exists() or read(stamp) != current:
            download(original, copy)
            write(stamp, current)
    return target


def _cached(key: str) -> Path:
    return cache_folder() / "remote" / f"{zlib.crc32(key.encode()):08x}"


def write(path: PathLike, content: str | bytes) -> None:
    """Writes a file whole or not at all. Text is written as UTF-8."""
    data = content.encode() if isinstance(content, str) else content
    if is_remote(path):  # an object appears only once it is complete
        _request("write", path, lambda fs, name: fs.pipe_file(name, data))
        return

    def write_to_disk() -> None:
        with writing(Path(path).expanduser()) as file:
            file.write(data)

    try:
        write_to_disk()
    except OSError as error:
        if error.errno not in _DISK_OUTAGES:
            raise
        waiting.retried(write_to_disk, f"write {path}")


def write_json(path: PathLike, value: Any) -> None:
    """Writes a value as indented JSON."""
    write(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n")


def write_unless_open(path: PathLike, content: str) -> None:
    """Writes a file, or warns once if it may not be replaced.

    This suits a file that is rewritten often. Windows cannot replace one that a spreadsheet holds.
    """
    try:
        write(path, content)
    except PermissionError:
        _warn_once("%s cannot be updated. If it is open, close it before the run ends.", str(path))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Opens a local file that takes its name only once it is complete.

    Args:
        path: Its name. A file that is already there passes on its permissions and owners, and a
            link stays a link.

    Yields:
        The file, open for writing bytes.
    """
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            copy_rights(target, partial)
            yield file
        partial.replace(target)
    except OSError as error:
        if error.errno:  # the message names the user's file, and not the partial one
            error.filename = str(path)
            error.filename2 = None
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


def remove(path: PathLike) -> None:
    """Deletes a file, if it exists."""
    _request("delete", path, lambda fs, name: fs.rm_file(name), missing_ok=True)


def is_within(path: PathLike, source: PathLike) -> bool:
    """Returns whether writing a local `path` would replace `source`, or a file in that folder."""
    source = os.path.expanduser(source)
    if not (os.path.exists(path) and os.path.exists(source)):
        return False
    target = Path(path).resolve()
    return any(place.samefile(source) for place in (target, *target.parents))


def require_new(path: PathLike, overwrite: bool) -> None:
    """Refuses an output that is a folder, or that exists already unless `overwrite` is set."""
    kind = _info(path).get("type")
    if kind == "directory":
        raise InputError(f"{path} is a folder. Name a file to write.")
    if kind and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")
