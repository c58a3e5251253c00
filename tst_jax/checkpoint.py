"""Orbax in and out.

A saved model and a checkpoint are both a folder of arrays and one JSON file. Orbax takes half a
second to import, so it is only loaded to write, or to read a layout that is not the known one.
"""

import contextlib
import functools
import hashlib
import json
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorstore
from etils import epath
from flax import traverse_util

from tst_jax import files, waiting
from tst_jax.errors import InputError, TrainingStopped
from tst_jax.training import hosts

log = logging.getLogger(__name__)

FORMAT_VERSION = 3
KEPT_CHECKPOINTS = 3
COMMIT_MARKER = "commit_success.txt"
RECORD = "record/record.json"

Arrays = dict[str, Any]  # nested, with NumPy leaves: independent of any device layout
Record = dict[str, Any]


class DamagedError(InputError):
    pass


def save(folder: files.PathLike, arrays: Arrays, record: Record) -> None:
    """Every host calls this. It replaces what an interrupted save left."""
    import orbax.checkpoint as ocp

    handler = ocp.CompositeCheckpointHandler(handler_registry=_handlers())
    with (
        ocp.Checkpointer(handler) as checkpointer,
        explaining_failure(folder),
        waiting.announced(f"{folder} to be written"),
    ):
        checkpointer.save(_absolute(folder), args=_items(arrays, record), force=True)


def is_whole(folder: files.PathLike) -> bool:
    """Locally it is renamed into place. Cloud Storage cannot rename, so Orbax marks it last."""
    return (epath.Path(folder) / (COMMIT_MARKER if files.is_remote(folder) else "")).exists()


def restore(folder: files.PathLike) -> tuple[Arrays, Record]:
    """It is damaged only if storage answers, twice, with something that does not check out."""
    read = functools.partial(waiting.retried, lambda: _read(_absolute(folder)), f"read {folder}")
    for last in (False, True):
        try:
            return read()
        except (InputError, TrainingStopped):
            raise
        except Exception as error:  # Orbax and TensorStore raise many kinds
            cause = waiting.cause(error)[:100]
            time.sleep(0 if last else waiting.PAUSES[0])
    raise DamagedError(
        f"{folder} is damaged ({cause}). Restore it from a copy, or repeat its train command."
    )


def _read(folder: epath.Path) -> tuple[Arrays, Record]:
    record = json.loads((folder / RECORD).read_bytes())
    if (version := record["format_version"]) > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {version}, "
            f"and this tst-jax reads up to {FORMAT_VERSION}. Upgrade tst-jax."
        )
    flat = _read_arrays(folder / "arrays", record, record.pop("digest"))
    return traverse_util.unflatten_dict(flat, sep="."), record


def _read_arrays(folder: epath.Path, record: Record, checksum: str) -> dict[str, np.ndarray]:
    try:
        if _digest(flat := _read_known_layout(folder), record) == checksum:
            return flat
    except Exception as error:  # the layout is private, and a later Orbax may change it
        if waiting.is_outage(error):
            raise
    if _digest(flat := _read_with_orbax(folder), record) != checksum:
        raise ValueError("its checksum does not match")
    return flat


def _read_with_orbax(folder: epath.Path) -> dict[str, np.ndarray]:
    """Without a `Checkpointer`, which would wait for hosts that have no need to come this way."""
    import orbax.checkpoint as ocp

    with contextlib.closing(ocp.PyTreeCheckpointHandler()) as handler:
        return {name: np.asarray(x) for name, x in handler.restore(folder).items()}


def _read_known_layout(folder: epath.Path) -> dict[str, np.ndarray]:
    """As Orbax lays them out: a Zarr array for each name, in one OCDBT store."""
    layout = json.loads((folder / "_METADATA").read_bytes())
    names = [entry["key_metadata"][0]["key"] for entry in layout["tree_metadata"].values()]
    base = f"{folder}/" if files.is_remote(folder) else {"driver": "file", "path": f"{folder}/"}
    store = tensorstore.KvStore.open({"driver": "ocdbt", "base": base}).result()
    driver = {"driver": "zarr3" if layout.get("use_zarr3") else "zarr"}
    opening = [tensorstore.open(driver, kvstore=store / f"{name}/", read=True) for name in names]
    reading = [array.result().read() for array in opening]
    return {name: array.result() for name, array in zip(names, reading, strict=True)}


class Checkpoints:
    """The latest few states of a run, written in the background."""

    def __init__(self, folder: files.PathLike) -> None:
        import orbax.checkpoint as ocp

        self._folder = _absolute(folder)
        options = ocp.CheckpointManagerOptions(
            preservation_policy=ocp.checkpoint_managers.LatestN(KEPT_CHECKPOINTS),
            cleanup_tmp_directories=True,
        )
        self._manager = ocp.CheckpointManager(
            self._folder, options=options, handler_registry=_handlers()
        )
        # A host's listing may be stale, so all go by the lead's.
        self._numbers = hosts.meet("to list the checkpoints", sorted(self._manager.all_steps()))[0]

    def save(self, arrays: Arrays, record: Record) -> None:
        self._numbers = [max(self._numbers, default=0) + 1]
        with explaining_failure(self._folder), waiting.announced("the last checkpoint's writing"):
            self._manager.save(self._numbers[0], args=_items(arrays, record), force=True)

    def latest(self) -> tuple[Arrays, Record] | None:
        """The newest checkpoint that is whole for every host, if any was ever written."""
        for folder in (self._folder / str(number) for number in reversed(self._numbers)):
            found = None
            with contextlib.suppress(DamagedError):
                found = restore(folder)
            whole = hosts.meet(f"to read {folder}", found is not None)
            if all(whole):
                return found
            if any(whole):
                raise TrainingStopped(
                    f"Host {whole.index(False)} could not read {folder}, and other hosts could. "
                    "Nothing is lost. Check its storage, and run the same command again."
                )
            log.warning("Checkpoint %s is damaged, and is passed over.", folder)
        if self._numbers:
            raise InputError(
                f"Every checkpoint in {self._folder} is damaged. "
                "Delete that folder to start the run again."
            )
        return None

    def close(self) -> None:
        """Waits for the last save."""
        with explaining_failure(self._folder), waiting.announced("the last checkpoint's writing"):
            self._manager.close()


def _absolute(folder: files.PathLike) -> epath.Path:
    path = files.anywhere(folder)
    return path if files.is_remote(folder) else path.resolve()


def _handlers() -> Any:
    import orbax.checkpoint as ocp

    registry = ocp.handlers.DefaultCheckpointHandlerRegistry()
    registry.add("arrays", ocp.args.PyTreeSave, ocp.PyTreeCheckpointHandler())
    registry.add("record", ocp.args.JsonSave, ocp.JsonCheckpointHandler("record.json"))
    return registry


def _items(arrays: Arrays, record: Record) -> Any:
    import orbax.checkpoint as ocp

    flat = {name: np.asarray(x) for name, x in traverse_util.flatten_dict(arrays, sep=".").items()}
    # A copy, which the loop cannot change while it is being written.
    record = json.loads(json.dumps({**record, "format_version": FORMAT_VERSION}))
    record["digest"] = _digest(flat, record)
    return ocp.args.Composite(arrays=ocp.args.PyTreeSave(flat), record=ocp.args.JsonSave(record))


def digest(arrays: Arrays, record: Record) -> str:
    return _digest(traverse_util.flatten_dict(arrays, sep="."), record)


def _digest(flat: dict[str, np.ndarray], record: Record) -> str:
    """Orbax does not notice every flipped bit, and a silently wrong weight is the worst outcome."""
    hashed = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name in sorted(flat):
        hashed.update(name.encode() + np.asarray(flat[name]).tobytes())
    return hashed.hexdigest()


@contextlib.contextmanager
def explaining_failure(
    folder: files.PathLike, kinds: tuple[type[Exception], ...] = (OSError, ValueError)
) -> Iterator[None]:
    """Of writing. TensorStore reports a full disk as a ValueError."""
    try:
        yield
    except kinds as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
        cause = "the disk is full" if "No space left" in str(error) else cause
        raise TrainingStopped(
            f"Could not write to {folder}: {cause}. Earlier checkpoints are intact. "
            "Make room or fix the permissions, then run the same command again."
        ) from error
