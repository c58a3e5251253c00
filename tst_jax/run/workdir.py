"""A run's folder: who may write there, and the files that the run leaves."""

import contextlib
import functools
import logging
import os
import secrets
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import filelock
import jax
from ml_collections import ConfigDict

from tst_jax import files, migrations
from tst_jax.config import checked, flatten, python_config, unset
from tst_jax.errors import InputError
from tst_jax.run.checkpoint import FORMAT_VERSION, locate
from tst_jax.training import hosts
from tst_jax.version import __version__

log = logging.getLogger(__name__)

HISTORY_COLUMNS = ("stage", "epoch", "samples", "seconds", "train_loss", "validation_loss")
RESULTS = ("model", "checkpoints", "config.json", "metrics.json", "history.csv", "report.html")
# These may change between attempts at one run. Files are compared by content instead of by path.
PATH_KEYS = (
    "data.name", "data.root", "data.train", "data.test", "data.validation", "data.labels",
    "data.test_labels", "data.unlabelled",
)  # fmt: skip
FREE_KEYS = ("checkpoint.every_seconds", "model.remat", *PATH_KEYS)
ROLES = ("train", "test", "unlabelled", "validation", "group", "parent")  # that have a checksum
SHARING_SECONDS = 10  # that a network file system may take to show a new file
REMOTE_WRITE_SECONDS = 5  # Cloud Storage limits how often one object may change


class Earlier(NamedTuple):
    """What an attempt at the same run decided. The run goes on with that, even if rules change."""

    values: Mapping[str, Any] = {}  # that sizing chose
    reading: Mapping[str, Any] = {}  # keys that were given to the reader
    network: Callable = lambda network: network  # from today's to the one that its weights fit


def load_config(spec: str) -> ConfigDict:
    """Returns a config, with every key checked.

    Args:
        spec: `NAME[:RECIPE]`, `FILE.py[:RECIPE]` or a run's `config.json`. A Python file is run.

    Returns:
        A ConfigDict that may be changed.
    """
    if not (spec.endswith(".json") and files.exists(spec)):
        return python_config(spec)
    return checked(migrations.upgrade_config(_read_config(spec)))


def _read_config(path: files.PathLike) -> dict[str, Any]:
    content = files.read_json(path)
    if not isinstance(content, dict):
        raise InputError(f"{path} holds no config. Name the config.json of a run.")
    return flatten(content)


class Workdir:
    """The folder of one run. Only the lead host writes to it."""

    def __init__(self, path: files.PathLike) -> None:
        self.path = locate(path)
        self._lines = [",".join(HISTORY_COLUMNS)]
        self._written_at = 0.0
        self._held = contextlib.ExitStack()  # what is let go when the claim ends

    def earlier(self, config: ConfigDict) -> Earlier:
        """Returns what any attempt at this run decided."""
        before = self._before()
        if not before or _changes(before.config, flatten(config), unset(config)):
            return Earlier()  # or another run, which `claimed` refuses
        values = {key: before.config[key] for key in before.record["sized"] if key not in FREE_KEYS}
        return Earlier(values, before.reading, before.network)

    def _before(self) -> migrations.Run | None:
        """Returns the folder's config and its record of the data, unless one is absent."""
        data_file = self.path / "data.json"
        config_file = self.path / "config.json"
        if not (files.exists(data_file) and files.exists(config_file)):
            return None
        record = files.read_json(data_file)
        record = record if isinstance(record, dict) else {}
        return migrations.upgrade_run(_read_config(config_file), record)

    @contextlib.contextmanager
    def claimed(
        self, config: dict[str, Any], fingerprints: dict[str, Any], sized: Sequence[str] = ()
    ) -> Iterator[None]:
        """Holds the folder for one run, which must be new there or the same as before.

        Args:
            config: The run's values, by their dotted keys.
            fingerprints: The checksums of its data, by role.
            sized: The keys that the user left unset.
        """
        with self._held:
            refusal = None
            try:
                if hosts.is_lead():
                    self._lock()
                    self._register(config, fingerprints, sized)
            except InputError as error:
                refusal = str(error)
            refusal = hosts.meet("to open the workdir", refusal)[0]
            if refusal:
                raise InputError(refusal)
            if jax.process_count() > 1:
                self._require_shared()
            yield

    def metrics(self) -> dict[str, Any]:
        """Returns the metrics, which a run writes last, or none before that."""
        path = self.path / "metrics.json"
        finished = hosts.is_lead() and files.exists(path)
        return hosts.meet("to look for results", files.read_json(path) if finished else {})[0]

    def write_history(self, rows: list[dict[str, Any]], final: bool = False) -> None:
        """Rewrites history.csv whole, so that after a resumption each epoch is in it once.

        Args:
            rows: One for every epoch so far.
            final: Whether to write even to a bucket that was written to just now.
        """
        if not hosts.is_lead():
            return
        for row in rows[len(self._lines) - 1 :]:
            cells = ("" if row[name] is None else str(row[name]) for name in HISTORY_COLUMNS)
            self._lines.append(",".join(cells))
            for name in ("train_loss", "validation_loss"):
                if self._board and row[name] is not None:
                    self._board.add_scalar(f"{row['stage']}/{name}", row[name], row["epoch"])
        due = time.monotonic() > self._written_at + REMOTE_WRITE_SECONDS
        if final or due or not files.is_remote(self.path):
            files.write_unless_open(self.path / "history.csv", "\n".join(self._lines) + "\n")
            self._written_at = time.monotonic()

    @functools.cached_property
    def _board(self) -> Any:
        """The writer of TensorBoard's events, if its package is installed."""
        with contextlib.suppress(ImportError):
            from tensorboardX import SummaryWriter

            writer = SummaryWriter(str(self.path / "tensorboard"), purge_step=0)
            return self._held.enter_context(writer)

    def _lock(self) -> None:
        """Keeps other processes out of a folder on a disk."""
        if files.version(self.path):
            raise InputError(f"{self.path} is a file. Name a folder as --workdir.")
        if files.is_remote(self.path):
            return
        self.path.mkdir(parents=True, exist_ok=True)
        # The system frees this lock however the process ends, unless its node is lost. Slurm then
        # requeues the job, which may take the lock from its own earlier attempt.
        job = os.getenv("SLURM_JOB_ID")
        attempt = os.getenv("SLURM_RESTART_COUNT", "0")
        holder = self.path / ".lock.job"
        before = holder.read_text().split() if job and holder.exists() else []
        if before[:1] == [job] and before[1:] != [attempt]:
            (self.path / ".lock").unlink(missing_ok=True)
        try:
            self._held.enter_context(filelock.FileLock(self.path / ".lock", timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"Another process is training in {self.path}. Wait for it, "
                "or choose another --workdir."
            ) from None
        if job:
            files.write(holder, f"{job} {attempt}")
        else:
            holder.unlink(missing_ok=True)

    def _require_shared(self) -> None:
        """Refuses hosts with separate folders, which would resume apart and wait for each other."""
        token = self.path / f".shared-{secrets.token_hex(8)}"
        if hosts.is_lead():
            files.write(token, "")
        token = self.path / hosts.meet("to write to the workdir", token.name)[0]
        deadline = time.monotonic() + SHARING_SECONDS
        while not files.exists(token) and time.monotonic() < deadline:
            time.sleep(0.2)
        apart = not all(hosts.meet("to look into the workdir", files.exists(token)))
        if hosts.is_lead():
            files.remove(token)
        if apart:
            raise InputError(
                f"Not all hosts see the same {self.path}, so the run could not be resumed. "
                "Put --workdir on gs://, or on a file system that they share."
            )

    def _register(
        self, config: dict[str, Any], fingerprints: dict[str, Any], sized: Sequence[str]
    ) -> None:
        """Records a new run, or refuses one that is not the folder's own."""
        before = self._before()
        if not before:
            for name in RESULTS:
                if files.exists(self.path / name):
                    raise InputError(
                        f"{self.path} already has {name}, which no run of tst-jax left there. "
                        "Choose another --workdir."
                    )
            record = dict.fromkeys(ROLES) | fingerprints
            record.update(sized=sized, format_version=FORMAT_VERSION, version=__version__)
            files.write_json(self.path / "data.json", record)
            files.write_json(self.path / "config.json", checked(config).to_dict())
            return
        remedy = (
            "To go on with it, repeat the earlier command or pass its config.json as --config. "
            "Otherwise choose another --workdir."
        )
        for role in ROLES:
            was = before.record.get(role) or "absent"
            now = fingerprints.get(role) or "absent"
            # A record may lack a role, or have only the data's shape.
            if role in before.record and not now.startswith(was):
                raise InputError(
                    f"{self.path} holds a run on other {role} data: it was {was}, and is now "
                    f"{now}. {remedy}"
                )
        # What the user changed is the cause, and what sizing made of it would bury that.
        causes = _changes(before.config, config, sized) or _changes(before.config, config)
        if causes:
            raise InputError(f"{self.path} holds a run with another config: {causes}. {remedy}")


def _changes(before: dict[str, Any], config: dict[str, Any], ignored: Sequence[str] = ()) -> str:
    """Returns the differences that make another run, in words."""
    return "; ".join(
        f"{key} was {before[key]} and is now {value}"
        for key, value in config.items()
        if key not in (*FREE_KEYS, *ignored) and before.get(key, value) != value
    )
