"""One run: plan it, choose on validation data, refit, save, and score the test set once.

It knows a job only by the protocol in `core/job.py`.
"""

import contextlib
import dataclasses
import functools
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
from ml_collections import ConfigDict

from tst_jax import files, migrations
from tst_jax.config import flatten, settled
from tst_jax.core.model import Fitted
from tst_jax.errors import Interrupted
from tst_jax.run import checkpoint
from tst_jax.run.plan import Plan, make_plan
from tst_jax.run.progress import Outcome, Progress
from tst_jax.run.sources import read_sources
from tst_jax.run.workdir import PATH_KEYS, Earlier, Workdir
from tst_jax.training import devices, hosts
from tst_jax.training.loop import Position, Trainer
from tst_jax.version import __version__

log = logging.getLogger(__name__)

Observer = Callable[[Trainer], None]  # called after every dispatch
Precompiler = Callable[[Fitted], None]  # called with untrained networks, while their step compiles


@dataclass(frozen=True)
class Result:
    model: Fitted
    metrics: dict[str, Any]  # empty on hosts other than the lead
    outcome: Outcome | None = None  # unless the run was already finished


def plan_for(config: ConfigDict, workdir: files.PathLike | None, *objects: Any) -> Plan:
    """Reads the data and plans a run, as any earlier attempt in the workdir did.

    The `objects` are those of `read_sources`.
    """
    earlier = Workdir(workdir).earlier(config) if workdir else Earlier()
    sources = read_sources(settled(config, earlier.reading), *objects)
    devices.use_all_cores()
    return make_plan(config, sources, earlier)


@devices.single_precision()
def run(
    plan: Plan,
    path: files.PathLike | None = None,
    observe: Observer = lambda _: None,
    precompile: Precompiler = lambda _: None,
) -> Result:
    """Trains in a workdir, going on from its checkpoint if it has one; or, without, in memory."""
    started = time.monotonic()
    devices.make_room_for_programs()
    plan = _agreed(plan)
    if path is None:
        progress = Progress(plan)
        for trainer in _dispatches(progress):
            observe(trainer)
        outcome = progress.outcome()
        return Result(outcome.model, _metrics(progress, outcome, started), outcome)

    workdir = Workdir(path)
    with (
        checkpoint.explaining_failure(path, (OSError,)),
        workdir.claimed(flatten(plan.config), plan.sources.fingerprints, plan.sized),
    ):
        model = _intact_model(workdir)
        if model and (metrics := workdir.metrics()):
            log.info("The run in %s is already finished.", path)
            return Result(model, metrics)
        progress = _train_with_checkpoints(plan, workdir, observe, precompile, started)
        outcome = progress.outcome()
        hosts.meet("to finish the model")
        if not model:
            checkpoint.save_model(outcome.model, workdir.path / "model")
        metrics = {}
        if hosts.is_lead():
            metrics = _metrics(progress, outcome, started)
            files.write_json(workdir.path / "metrics.json", metrics)
        hosts.meet("to score the model")  # or the runtime would take those that left for dead
    model = outcome.model if hosts.is_lead() else checkpoint.load_model(path)
    return Result(model, metrics, outcome)


def _intact_model(workdir: Workdir) -> Fitted | None:
    """Returns the model that an earlier attempt saved, unless some host finds it damaged."""
    folder = workdir.path / "model"
    model = None
    if hosts.meet("to look for a model", checkpoint.is_whole(folder))[0]:
        try:
            model = checkpoint.model_of(*checkpoint.restore(folder))
        except checkpoint.DamagedError:
            log.warning("The model in %s is damaged, so it is made again.", workdir.path)
    return model if all(hosts.meet("to read the model", model is not None)) else None


def _agreed(plan: Plan) -> Plan:
    """Returns the plan with the lead's closed forms, once the hosts' own plans are found to match."""
    if jax.process_count() == 1:
        return plan
    facts: dict[str, Any] = {"tst-jax": __version__, "JAX": jax.__version__}
    facts |= {f"the {role} data": own for role, own in plan.sources.fingerprints.items()}
    facts |= {key: x for key, x in flatten(plan.config).items() if key not in PATH_KEYS}
    facts |= {"the network": plan.model.network}
    hosts.require_alike(
        facts | {f"the stage {x.name}": (x.epoch_size, x.batch_size) for x in plan.stages.values()}
    )
    fits = hosts.from_lead({name: stage.closed_form for name, stage in plan.stages.items()})
    stages = {
        name: dataclasses.replace(x, closed_form=fits[name]) for name, x in plan.stages.items()
    }
    return dataclasses.replace(plan, stages=stages)


def _dispatches(progress: Progress, precompile: Precompiler = lambda _: None) -> Iterator[Trainer]:
    for name in progress.plan.stages:
        if name not in progress.best:
            trainer = progress.begin(name)
            untrained = progress.plan.model.with_state(variables=trainer.best)
            meanwhile = functools.partial(precompile, untrained)
            for _ in trainer.run(meanwhile) if name == "train" else trainer.run():
                yield trainer
            progress.best[name] = hosts.from_lead(trainer.best)


def _train_with_checkpoints(
    plan: Plan, workdir: Workdir, observe: Observer, precompile: Precompiler, started: float
) -> Progress:
    if not plan.stages:
        workdir.write_history([], final=True)
        return Progress(plan)
    every = plan.config.checkpoint.every_seconds
    with (
        contextlib.closing(checkpoint.Checkpoints(workdir.path / "checkpoints")) as checkpoints,
        _stop_requests() as stop,
    ):
        latest = checkpoints.latest()
        progress = (
            Progress.restored(plan, *migrations.upgrade(*latest)) if latest else Progress(plan)
        )
        if trainer := progress.trainer:
            done = f"{trainer.position.epoch} of {trainer.stage.epochs} {trainer.stage.name} epochs"
            log.info("Resuming from the checkpoint in %s: %s are done.", workdir.path, done)
        workdir.write_history(progress.history, final=True)
        saved_at = time.monotonic()
        for trainer in _dispatches(progress, precompile):
            observe(trainer)
            epoch_ended = trainer.position.step == 0
            if epoch_ended:
                workdir.write_history(progress.history, final=trainer.finished)
            due = time.monotonic() - saved_at >= every if every else epoch_ended
            due, stopping = hosts.on_any_host(due, stop.is_set())
            if due or stopping or trainer.finished:
                checkpoints.save(*progress.snapshot(time.monotonic() - started))
                saved_at = time.monotonic()
            if stopping:
                raise Interrupted(
                    f"Stopped, with the state saved in {workdir.path}. "
                    "Run the same command to go on."
                )
    return progress


@contextlib.contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turns SIGTERM and Ctrl-C into a flag, so that all hosts can stop at the same step."""
    requested = threading.Event()

    def request(number: int, _: object) -> None:
        if requested.is_set() and number == signal.SIGINT and jax.process_count() == 1:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        requested.set()

    on_main_thread = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
    previous = {number: signal.signal(number, request) for number in signals}
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _metrics(progress: Progress, outcome: Outcome, started: float) -> dict[str, Any]:
    """Returns what metrics.json holds."""
    plan = progress.plan
    scored, validated, windows = outcome.judged
    metrics: dict[str, Any] = {"test": {}, "validation": {}, "baseline": {}}
    if windows:
        scores, metrics["baseline"] = plan.job.score(validated, windows.over(plan.parts.unscreened))
        chosen = progress.positions.get("train", Position())
        loss = (
            scores.get("mse", scores.get("log_loss"))
            if chosen.best_loss is None
            else chosen.best_loss
        )
        metrics["validation"] = scores | {"loss": loss, "epoch": chosen.best_epoch}
        if "linear" in metrics["baseline"]:  # the part that the network corrects
            metrics["validation"]["closed_form"] = metrics["baseline"]["linear"]
    if plan.test:
        metrics["test"], metrics["baseline"] = plan.job.score(scored, plan.test)
    metrics["run"] = {
        "devices": jax.device_count(),
        "hosts": jax.process_count(),
        "backend": jax.default_backend(),
        "seconds": round(progress.earlier_seconds + time.monotonic() - started, 1),
    }
    return metrics
