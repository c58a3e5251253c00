"""Writing files whole or not at all, locally or on `gs://`."""

import json
import os
from pathlib import Path
from typing import Any

from etils import epath
from platformdirs import user_cache_path

from tst_jax.errors import InputError

PathLike = str | os.PathLike


def is_remote(path: PathLike) -> bool:
    return "://" in str(path)


def cache_folder() -> Path:
    return Path(os.environ.get("TST_CACHE_DIR") or user_cache_path("tst-jax"))


def write(path: PathLike, content: str | bytes) -> None:
    target = epath.Path(path)
    data = content.encode() if isinstance(content, str) else content
    if is_remote(target):  # an object appears only once it is complete
        target.write_bytes(data)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = Path(target).with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: PathLike, value: Any) -> None:
    write(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n")


def read_json(path: PathLike) -> Any:
    try:
        return json.loads(epath.Path(path).read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}. Restore it from a copy.") from None


def require_new(path: PathLike, overwrite: bool) -> None:
    """Refuses an output path before any work is spent on it."""
    if epath.Path(path).is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if epath.Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")
