"""A run's folder: who may write there, and the files that the run leaves."""

import contextlib
import importlib.util
import logging
import os
import secrets
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import filelock
import jax
from ml_collections import ConfigDict

from tst_jax import files
from tst_jax.checkpoint import FORMAT_VERSION, locate
from tst_jax.config import checked, flatten, released
from tst_jax.config.loading import read_config
from tst_jax.errors import InputError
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
SHARING_SECONDS = 10  # that a network file system may take to show a new file
REMOTE_WRITE_SECONDS = 5  # Cloud Storage limits how often one object may change


class Earlier(NamedTuple):
    """What an attempt at the same run decided. The run goes on with that, even if rules change."""

    values: Mapping[str, Any] = {}  # that sizing chose
    released: bool = False  # it began under format 1 or 2
    finds_unasked: bool = True  # codes for missing, and groups, as no run of 0.1.0 did


class Workdir:
    def __init__(self, path: files.PathLike) -> None:
        self.path = locate(path)
        self._lines: list[str] = []
        self._written_at = 0.0
        self._board: Any = None

    def earlier(self, config: ConfigDict) -> Earlier:
        data_file, config_file = self.path / "data.json", self.path / "config.json"
        if not (files.exists(data_file) and files.exists(config_file)):
            return Earlier()
        before, record = flatten(read_config(config_file)), files.read_json(data_file)
        given = {key: value for key, value in flatten(config).items() if value is not None}
        if _changes(before, given) or not isinstance(record, dict):
            return Earlier()  # another run, which `claimed` refuses
        sized = {*record.get("sized", before)}  # the first release did not record them
        if newer := before.keys() - flatten(files.read_json(config_file)).keys():
            sized |= newer | released.ONCE_FIXED
        values = {key: before[key] for key in before if key in sized and key not in FREE_KEYS}
        return Earlier(values, "format_version" not in record, "version" in record)

    @contextlib.contextmanager
    def claimed(
        self, config: dict[str, Any], fingerprints: dict[str, Any], sized: Sequence[str] = ()
    ) -> Iterator[None]:
        """Holds the folder for one run, which must be new there or the same as before."""
        with contextlib.ExitStack() as stack:
            refusal = None
            try:
                if hosts.is_lead():
                    self._lock(stack)
                    self._register(config, fingerprints, sized)
            except InputError as error:
                refusal = error
            if said := hosts.meet("to open the workdir", refusal and str(refusal))[0]:
                raise refusal or InputError(said)
            if jax.process_count() > 1:
                self._require_shared()
            stack.callback(lambda: self._board and self._board.close())
            yield

    def metrics(self) -> dict[str, Any] | None:
        """Written last, so that their presence means the run is finished."""
        path = self.path / "metrics.json"
        finished = hosts.is_lead() and files.exists(path) and files.exists(self.path / "model")
        return hosts.meet("to look for results", files.read_json(path) if finished else None)[0]

    def write_history(self, rows: list[dict[str, Any]], final: bool = False) -> None:
        """Rewrites the file whole, so that after a resumption each epoch is in it once."""
        if not hosts.is_lead():
            return
        for row in rows[len(self._lines) :]:
            cells = ("" if row[name] is None else str(row[name]) for name in HISTORY_COLUMNS)
            self._lines.append(",".join(cells))
            self._to_tensorboard(row)
        due = time.monotonic() > self._written_at + REMOTE_WRITE_SECONDS
        if final or due or not files.is_remote(self.path):
            text = "\n".join([",".join(HISTORY_COLUMNS), *self._lines, ""])
            files.write_unless_open(self.path / "history.csv", text)
            self._written_at = time.monotonic()

    def _lock(self, stack: contextlib.ExitStack) -> None:
        if files.version(self.path):
            raise InputError(f"{self.path} is a file. Name a folder as --workdir.")
        if files.is_remote(self.path):
            return
        self.path.mkdir(parents=True, exist_ok=True)
        # The system frees this lock however the process ends, unless its node is lost. Slurm then
        # requeues the job, which may take the lock from its own earlier attempt.
        job, attempt = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_RESTART_COUNT", "0")
        holder = self.path / ".lock.job"
        before = holder.read_text().split() if job and holder.exists() else []
        if before[:1] == [job] and before[1:] != [attempt]:
            (self.path / ".lock").unlink(missing_ok=True)
        try:
            stack.enter_context(filelock.FileLock(self.path / ".lock", timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"Another process is training in {self.path}. Wait for it, "
                "or choose another --workdir."
            ) from None
        files.write(holder, f"{job} {attempt}") if job else holder.unlink(missing_ok=True)

    def _require_shared(self) -> None:
        """Or each host would resume from its own folder, and they would wait for each other."""
        token = self.path / f".shared-{secrets.token_hex(8)}"
        if hosts.is_lead():
            files.write(token, "")
        token = self.path / hosts.meet("to write to the workdir", token.name)[0]
        deadline = time.monotonic() + SHARING_SECONDS
        while not (seen := files.exists(token)) and time.monotonic() < deadline:
            time.sleep(0.2)
        apart = not all(hosts.meet("to look into the workdir", seen))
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
        data_file, config_file = self.path / "data.json", self.path / "config.json"
        remedy = (
            "To go on with it, repeat the earlier command or pass its config.json as --config. "
            "Otherwise choose another --workdir."
        )
        if files.exists(data_file):
            before = files.read_json(data_file)
            before = before if isinstance(before, dict) else {}
            roles = ("train", "test", "unlabelled", "validation")
            for role in (*roles, "group", "parent") if "format_version" in before else roles:
                was, now = before.get(role), fingerprints.get(role)
                lenient = config["data.horizon"] and "version" not in before
                if was != now and not (lenient and _same_shape(was, now)):
                    raise InputError(
                        f"{self.path} holds a run on other {role} data: it was {was or 'absent'}, "
                        f"and is now {now or 'absent'}. {remedy}"
                    )
        elif taken := [name for name in RESULTS if files.exists(self.path / name)]:
            raise InputError(
                f"{self.path} already has {taken[0]}, which no run of tst-jax left there. "
                "Choose another --workdir."
            )
        else:
            record = fingerprints | {"sized": sized, "format_version": FORMAT_VERSION}
            record |= {"version": __version__}
            files.write_json(data_file, record)
        if not files.exists(config_file):
            files.write_json(config_file, checked(config).to_dict())
        elif changes := _changes(before := flatten(read_config(config_file)), config):
            # What the user changed is the cause, and what sizing made of it would bury that.
            given = {key: value for key, value in config.items() if key not in sized}
            causes = "; ".join(_changes(before, given) or changes)
            raise InputError(f"{self.path} holds a run with another config: {causes}. {remedy}")

    def _to_tensorboard(self, row: dict[str, Any]) -> None:
        if self._board is None:
            self._board = False
            if importlib.util.find_spec("tensorboardX"):
                from tensorboardX import SummaryWriter

                self._board = SummaryWriter(str(self.path / "tensorboard"), purge_step=0)
        for name in ("train_loss", "validation_loss"):
            if self._board and row[name] is not None:
                self._board.add_scalar(f"{row['stage']}/{name}", row[name], row["epoch"])


def _same_shape(was: str | None, now: str | None) -> bool:
    """In 0.1.0, a forecaster's checksums left out wild readings, so only the shapes compare."""
    shapes = {str(fingerprint).partition(", checksum")[0] for fingerprint in (was, now)}
    if alike := len(shapes) == 1:
        log.warning("An earlier release began this run, so only its data's shape is checked.")
    return alike


def _changes(before: dict[str, Any], config: dict[str, Any]) -> list[str]:
    keys = (key for key in config if key not in FREE_KEYS and before[key] != config[key])
    return [f"{key} was {before[key]} and is now {config[key]}" for key in keys]
