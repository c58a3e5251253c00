"""Orbax in and out.

A saved model and a checkpoint are both a folder of arrays and one JSON file. Orbax takes half a
second to import, so it is loaded only when it is used.
"""

import contextlib
import hashlib
import json
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from etils import epath
from flax import traverse_util

from tst_jax import files, jobs, migrations, waiting
from tst_jax.config.keys import CHRONOS_2
from tst_jax.core import saved
from tst_jax.core.model import Fitted
from tst_jax.core.saved import Arrays, Record
from tst_jax.errors import InputError, TrainingStopped
from tst_jax.training import hosts

log = logging.getLogger(__name__)

FORMAT_VERSION = 4
KEPT_CHECKPOINTS = 3
COMMIT_MARKER = "commit_success.txt"
RECORD = "record/record.json"


class DamagedError(InputError):
    """Storage answered, but not with a folder whose checksum matches."""


def locate(folder: files.PathLike) -> epath.Path:
    """Returns a folder as the kind of path that Orbax takes.

    Raises:
        InputError: If Orbax cannot reach it, or the package for its bucket is not installed.
    """
    if files.is_remote(folder) and not str(folder).startswith("gs://"):
        raise InputError(
            f"{folder} cannot hold a run or a model, since Orbax keeps them only on a disk or on "
            "gs://. Use one of those, and copy the finished folder."
        )
    files.filesystem(folder)  # Orbax reaches a bucket through fsspec too, with these settings
    return epath.Path(folder).expanduser()


def save(folder: files.PathLike, arrays: Arrays, record: Record) -> None:
    """Writes a folder, in place of anything that an interrupted save left. Every host calls this.

    Args:
        folder: On a disk or on `gs://`.
        arrays: Nested dictionaries of arrays.
        record: Anything that JSON can hold. The format version and a checksum are added.
    """
    import orbax.checkpoint as ocp

    handler = ocp.CompositeCheckpointHandler(handler_registry=_handlers())
    with ocp.Checkpointer(handler) as checkpointer, _writing(folder):
        checkpointer.save(_absolute(folder), args=_items(arrays, record), force=True)


def is_whole(folder: files.PathLike) -> bool:
    """Returns whether a save has finished.

    On a disk the folder is renamed into place. Cloud Storage cannot rename, so Orbax marks it last.
    """
    return files.exists(f"{folder}/{COMMIT_MARKER}" if files.is_remote(folder) else folder)


def restore(folder: files.PathLike) -> tuple[Arrays, Record]:
    """Returns the arrays and the record that `save` wrote to a folder.

    Raises:
        DamagedError: If storage answers, twice, with something that does not check out.
        InputError: If a later release wrote the folder.
        TrainingStopped: If storage does not answer.
    """
    for pause in (0, waiting.PAUSES[0]):
        time.sleep(pause)
        try:
            with waiting.announced(str(folder)):
                return waiting.retried(lambda: _read(_absolute(folder)), f"read {folder}")
        except (InputError, TrainingStopped):
            raise
        except Exception as error:  # Orbax and TensorStore raise many kinds
            cause = waiting.cause(error)[:100]
    raise DamagedError(
        f"{folder} is damaged ({cause}). Restore it from a copy, or repeat its train command."
    )


def _read(folder: epath.Path) -> tuple[Arrays, Record]:
    import orbax.checkpoint as ocp

    record = json.loads((folder / RECORD).read_bytes())
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{folder} has format version {record['format_version']}, "
            f"and this tst-jax reads up to {FORMAT_VERSION}. Upgrade tst-jax."
        )
    # A `Checkpointer` would wait for hosts that have no need to read this folder.
    with contextlib.closing(ocp.PyTreeCheckpointHandler()) as handler:
        flat = _flat(handler.restore(folder / "arrays"))
    checksum = record.pop("digest")
    if digest(flat, record) != checksum:
        raise ValueError("its checksum does not match")
    return traverse_util.unflatten_dict(flat, sep="."), record


def model_of(arrays: Arrays, record: Record) -> Fitted:
    """Returns the model that any release saved in this form."""
    jobs.find(record["config"]["task"])  # which makes the classes of its state known
    return saved.from_record(*migrations.upgrade(arrays, record))


def save_model(model: Fitted, folder: files.PathLike) -> None:
    """Writes a model to a folder of its own. Every host calls this."""
    save(folder, *saved.to_record(model))


def intact_model(folder: epath.Path) -> Fitted | None:
    """Returns the model that an earlier attempt saved, unless some host finds it damaged."""
    model = None
    if hosts.meet("to look for a model", is_whole(folder))[0]:
        try:
            model = model_of(*restore(folder))
        except DamagedError:
            log.warning("The model in %s is damaged, so it is made again.", folder.parent)
    return model if all(hosts.meet("to read the model", model is not None)) else None


def load_model(path: files.PathLike) -> Fitted:
    """Reads a model that any release saved.

    Args:
        path: A finished run's workdir, or its `model/` folder.

    Returns:
        The model, in today's form.
    """
    root = locate(path)
    folder = root / "model" if files.exists(root / "model") else root
    if not any(files.exists(folder / part) for part in ("record", "arrays")):
        remedy = "Name the --workdir of a finished run."
        if files.exists(root / "config.json"):
            remedy = "Its run has not finished: run the same train command again."
        if "chronos" in str(path).lower():
            remedy = (
                f"For the pre-trained model, write {CHRONOS_2}, or name a folder with its files."
            )
        absence = "" if files.exists(root) else ": it does not exist"
        raise InputError(f"{path} is not a saved model{absence}. {remedy}")
    arrays, record = restore(folder)
    if "config" not in record:
        raise InputError(
            f"{path} is a training checkpoint, not a saved model. "
            "Name the workdir of a finished run."
        )
    return model_of(arrays, record)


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
        """Starts to write the next checkpoint, once the last one is complete."""
        self._numbers = [max(self._numbers, default=0) + 1]
        with _writing(self._folder):
            self._manager.save(self._numbers[0], args=_items(arrays, record), force=True)

    def latest(self) -> tuple[Arrays, Record] | None:
        """Returns the newest checkpoint that is whole for every host, if any was ever written."""
        for number in reversed(self._numbers):
            folder = self._folder / str(number)
            state = None
            with contextlib.suppress(DamagedError):
                state = restore(folder)
            whole = hosts.meet(f"to read {folder}", state is not None)
            if all(whole):
                return state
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
        with _writing(self._folder):
            self._manager.close()


def _absolute(folder: files.PathLike) -> epath.Path:
    path = locate(folder)
    return path if files.is_remote(folder) else path.resolve()


def _handlers() -> Any:
    """Returns the registry that tells Orbax how to write `arrays/` and `record/record.json`."""
    import orbax.checkpoint as ocp

    registry = ocp.handlers.DefaultCheckpointHandlerRegistry()
    registry.add("arrays", ocp.args.PyTreeSave, ocp.PyTreeCheckpointHandler())
    registry.add("record", ocp.args.JsonSave, ocp.JsonCheckpointHandler("record.json"))
    return registry


def _items(arrays: Arrays, record: Record) -> Any:
    """Returns Orbax's arguments for saving the arrays, and the record with its checksum."""
    import orbax.checkpoint as ocp

    flat = _flat(arrays)
    # A copy, which the loop cannot change while it is being written.
    record = json.loads(json.dumps({**record, "format_version": FORMAT_VERSION}))
    record["digest"] = digest(flat, record)
    return ocp.args.Composite(arrays=ocp.args.PyTreeSave(flat), record=ocp.args.JsonSave(record))


def _flat(arrays: Arrays) -> Arrays:
    """Returns the arrays by their dotted names, in NumPy."""
    return {name: np.asarray(x) for name, x in traverse_util.flatten_dict(arrays, sep=".").items()}


def digest(arrays: Arrays, record: Record) -> str:
    """Returns the SHA-256 checksum of some arrays, nested or flat, and their record.

    Orbax does not notice every flipped bit, and a silently wrong weight is the worst outcome.
    """
    hashed = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name, array in sorted(_flat(arrays).items()):
        hashed.update(name.encode() + array.tobytes())
    return hashed.hexdigest()


@contextlib.contextmanager
def _writing(folder: files.PathLike) -> Iterator[None]:
    """Explains a long wait for Orbax, or its failure. It reports a full disk as a ValueError."""
    with explaining_failure(folder, ValueError), waiting.announced(f"{folder} to be written"):
        yield


@contextlib.contextmanager
def explaining_failure(folder: files.PathLike, kind: type[Exception] = OSError) -> Iterator[None]:
    """Turns a failure to write into a `TrainingStopped` that says how to go on.

    Args:
        folder: Where the block writes.
        kind: The errors that count, besides `OSError`.
    """
    try:
        yield
    except (OSError, kind) as error:
        cause = getattr(error, "strerror", None) or waiting.cause(error)
        cause = "the disk is full" if "No space left" in str(error) else cause
        raise TrainingStopped(
            f"Could not write to {folder}: {cause}. Earlier checkpoints are intact. "
            "Make room or fix the permissions, then run the same command again."
        ) from error
