"""The one mechanism of all studies: named runs, each made once, and a file of their scores.

`designs.py` says which runs a study is made of, `results.py` keeps their scores, and `views.py`
shows them.
"""

import contextlib
import logging
import re
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import filelock
from ml_collections import ConfigDict

from tst_jax import files
from tst_jax.config import checked, default_config, flatten
from tst_jax.config.keys import RECIPE_VERSION
from tst_jax.core import plots
from tst_jax.core.job import Metrics
from tst_jax.errors import InputError
from tst_jax.run import Observer
from tst_jax.run import run as train
from tst_jax.run.plan import Plan, make_plan
from tst_jax.run.sources import Sources, read_sources
from tst_jax.run.workdir import FREE_KEYS, Earlier, Workdir
from tst_jax.studies import results
from tst_jax.studies.results import Row

log = logging.getLogger(__name__)

RECORD = "study.json"
RESULTS = "results.csv"
TABLE = "table.md"
PLOT = "plot.png"


class Run(NamedTuple):
    """A config to train and score. `group` and `variant` name its place in the study's table."""

    group: str
    variant: str
    config: ConfigDict
    tested: bool = True
    parent: "Run | None" = None  # lends its pre-trained encoder
    rival: Callable[[Plan], Metrics] | None = None  # another method, to score on this run's data

    @property
    def place(self) -> tuple[str, str, int]:
        return self.group, self.variant, self.config.seed

    def reseeded(self, offset: int) -> "Run":
        """Returns the same run, and the same parent, with seeds that are `offset` higher."""
        config = checked(self.config, {"seed": self.config.seed + offset})
        parent = self.parent and self.parent.reseeded(offset)
        return self._replace(config=config, parent=parent)


class Study:
    """A folder that gathers runs. Several commands may add to it, in turn or at the same time.

    Args:
        folder: On this machine.
        kind: What is studied. A folder holds one kind.
        base: The config that the runs vary, if they share one.
        observe: Is shown the progress of training.
    """

    def __init__(
        self,
        folder: files.PathLike,
        kind: str,
        base: ConfigDict | None,
        observe: Observer = lambda _: None,
    ) -> None:
        self.folder = Path(folder).expanduser()
        self.kind = kind
        self.base: Any = base
        self.observe = observe
        if files.is_remote(folder) or self.folder.is_file():
            raise InputError(f"A study cannot be kept in {folder}. Name a local folder.")
        self._sources: dict[str, Sources] = {}

    @property
    def rows(self) -> list[Row]:
        """The scores so far, read anew each time, since another command may have added some."""
        return results.read(self.folder / RESULTS)

    def claim(self) -> None:
        """Keeps the folder for runs that can be compared with this study's."""
        files.write_json(self.folder / RECORD, self._checked_record())

    def save(self, table: str, figure: plots.Figure) -> None:
        """Writes a view of the rows."""
        files.write(self.folder / TABLE, table)
        files.write(self.folder / PLOT, plots.to_bytes(figure))

    def plan(self, config: ConfigDict, workdir: Path | None = None) -> Plan:
        """Returns what a run would do, with every key resolved.

        Args:
            config: The run's settings.
            workdir: Its folder, if it may have been started before.
        """
        sources = self._read(config)
        earlier = Workdir(workdir).earlier(config) if workdir else Earlier()
        with _quiet():
            return make_plan(config, sources, earlier)

    def complete(self, runs: list[Run], seeds: int) -> None:
        """Carries out the runs that have no row yet, seed by seed.

        All are checked before anything is written.

        Args:
            runs: Each with its first seed.
            seeds: How many seeds each run gets.
        """
        self._checked_record()
        everything = [run.reseeded(offset) for offset in range(seeds) for run in runs]
        rows = self.rows
        missing = [run for run in everything if not self._recorded(run, rows)]
        for run in {(run.group, run.variant): run for run in missing}.values():
            plan = self.plan(run.config)
            if not (plan.test or plan.validation):
                raise InputError(
                    "A study needs held-out data to score its runs. "
                    "Pass --test=FILE, or set validation.fraction above 0."
                )
        self.claim()
        log.info("%d of %d runs are done.", len(everything) - len(missing), len(everything))
        for run in missing:
            self.result(run)

    def result(self, run: Run) -> Row:
        """Returns the run's row: as recorded, copied from an identical run, or by running it."""
        rows = self.rows
        row = self._recorded(run, rows)
        if row:
            return row
        checksum = self._identity(run)
        twin = next((row for row in rows if row.checksum == checksum), None)
        if twin:
            row = twin._replace(group=run.group, variant=run.variant)
        else:
            log.info("Running %s, %s, seed %d.", *run.place)
            row = self._carry_out(run)
        with filelock.FileLock(self.folder / ".lock"):
            others = [other for other in self.rows if other.place != row.place]
            results.write(self.folder / RESULTS, [*others, row])
        return row

    def workdir(self, run: Run) -> Path:
        """Returns the run's folder. Identical runs share one, whatever their names."""
        runs = self.folder / "runs"
        ending = f"_seed{run.config.seed}_{self._identity(run)}"
        name = "_".join(re.findall(r"[A-Za-z0-9]+", f"{run.group} {run.variant}"))[:80]
        return next(runs.glob(f"*{ending}"), runs / f"{name}{ending}")

    def _checked_record(self) -> dict[str, Any]:
        """Returns what marks the folder as this study's, and refuses one that holds any other."""
        checksum = self.base and self._checksum(checked(self.base, {"seed": 0}))
        record = {"study": self.kind, "base": checksum, "recipe": RECIPE_VERSION}
        if (self.folder / RECORD).exists():
            before = files.read_json(self.folder / RECORD)
            alike = isinstance(before, dict) and before.get("study") == self.kind
            if alike and before.get("recipe") != RECIPE_VERSION:
                self._set_aside()
            elif before != record:
                raise InputError(
                    f"{self.folder} holds another kind of study, or one of other settings or data. "
                    "Repeat the earlier command to go on with it, or choose another --workdir."
                )
            return record
        for name in (RESULTS, TABLE, PLOT):
            if (self.folder / name).exists():
                raise InputError(
                    f"{self.folder} already has {name}, which no study left there. "
                    "Choose another --workdir."
                )
        return record

    def _set_aside(self) -> None:
        """Moves the results to a subfolder, since rows from other defaults cannot be compared."""
        earlier = Path(tempfile.mkdtemp(prefix="earlier-", dir=self.folder))
        for name in (RESULTS, TABLE, PLOT, RECORD):
            with contextlib.suppress(FileNotFoundError):
                (self.folder / name).rename(earlier / name)
        log.warning(
            "The defaults have changed, so the study starts again. Its results so far are in %s.",
            earlier,
        )

    def _carry_out(self, run: Run) -> Row:
        """Trains and scores a run, after its parent, and returns its row."""
        config = run.config
        if run.parent:
            self._carry_out(run.parent)  # at once, unless its workdir has been deleted
            config = checked(config, {"pretrain.init_from": self.workdir(run.parent)})
        workdir = self.workdir(run)
        plan = self.plan(config, workdir)
        if not run.tested:
            plan = replace(plan, test=None)
        epochs = ""
        metrics: Metrics
        if run.rival:
            started = time.monotonic()
            metrics = {"test": run.rival(plan)}
            metrics["run"] = {"seconds": round(time.monotonic() - started, 1), "devices": None}
        else:
            with _quiet():
                metrics = train(plan, workdir, self.observe).metrics
            if plan.stages:
                epochs = f"{plan.config.pretrain.epochs}+{plan.config.train.epochs}"
        metric = plan.job.metrics[-1].key
        scores = (
            float(f"{metrics[split][metric]:.6g}") if metrics.get(split) else None
            for split in ("validation", "test")
        )
        cost = metrics["run"]["seconds"], metrics["run"]["devices"]
        return Row._make([*run.place, metric, *scores, *cost, epochs, self._identity(run)])

    def _recorded(self, run: Run, rows: list[Row]) -> Row | None:
        """Returns the row in this run's place, if any, and refuses one from another run."""
        row = next((row for row in rows if row.place == run.place), None)
        if row and row.checksum != self._identity(run):
            raise InputError(
                f"{self.folder / RESULTS} has {run.group}, {run.variant}, seed {row.seed} with "
                "other settings or data. Delete that row, or choose another --workdir."
            )
        return row

    def _identity(self, run: Run) -> str:
        """Returns a checksum of all that the run's scores depend on."""
        parent = run.parent and self._identity(run.parent)
        return self._checksum(run.config, run.tested, parent, run.rival and run.variant)

    def _checksum(self, config: ConfigDict, *more: object) -> str:
        """Returns a checksum of the data, of the settings, and of `more`.

        Only changes from the defaults count, so that a key added later leaves it as it is.
        """
        sources = self._read(config)
        defaults = flatten(default_config())
        values = flatten(config) | {"task": sources.schema.task}
        changes = sorted(
            (key, value)
            for key, value in values.items()
            if key not in FREE_KEYS and value != defaults[key]
        )
        identity = changes, sources.fingerprints, more, RECIPE_VERSION
        crc = zlib.crc32(repr(identity).encode())
        return f"x{crc:08x}"  # the letter keeps spreadsheets from taking it for a number

    def _read(self, config: ConfigDict) -> Sources:
        """Returns the config's data, which is read once for all runs that read it alike."""
        parent = config.pretrain.init_from, config.effort, config.model.network
        key = repr((config.task, config.data.to_dict() | {"label_fraction": None}, parent))
        if key not in self._sources:
            self._sources[key] = read_sources(config)
        return self._sources[key]


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Keeps the runs' notes from being repeated for each. Their warnings still show."""
    logger = logging.getLogger("tst_jax")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)
