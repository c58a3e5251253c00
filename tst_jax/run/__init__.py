"""One run: plan it, choose on validation data, refit, save, and score the test set once.

It knows a job only by the protocol in `core/job.py`.
"""

import contextlib
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from ml_collections import ConfigDict

from tst_jax import files, migrations
from tst_jax.config import flatten, settled
from tst_jax.core.model import Fitted
from tst_jax.errors import Interrupted
from tst_jax.run import checkpoint
from tst_jax.run.plan import Plan, make_plan
from tst_jax.run.progress import Outcome, Precompiler, Progress
from tst_jax.run.sources import read_sources
from tst_jax.run.workdir import PATH_KEYS, Earlier, Workdir
from tst_jax.training import devices, hosts
from tst_jax.training.loop import Position, Trainer
from tst_jax.version import __version__

log = logging.getLogger(__name__)

Observer = Callable[[Trainer], None]


class Result(NamedTuple):
    """What a run has made, or what an earlier attempt left."""

    model: Fitted
    metrics: dict[str, Any]  # empty on hosts other than the lead
    outcome: Outcome | None = None  # unless the run was already finished


def plan_for(config: ConfigDict, workdir: files.PathLike | None, *objects: Any) -> Plan:
    """Reads the data and plans a run.

    Args:
        config: The user's settings.
        workdir: The run's folder, if it has one.
        *objects: Data in place of the config's files, as `read_sources` takes it.

    Returns:
        The plan, which keeps to what any earlier attempt in the workdir decided.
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
    """Trains, saves and scores a model. Every host calls this.

    Args:
        plan: What to do.
        path: The workdir, whose latest checkpoint is gone on from. Without one, nothing is written.
        observe: Called after every dispatch.
        precompile: Called with the untrained model, while a run in a workdir compiles its step.

    Returns:
        The model and its metrics.

    Raises:
        Interrupted: On SIGTERM or Ctrl-C, once the state is saved.
    """
    devices.make_room_for_programs()
    if jax.process_count() > 1:
        hosts.require_alike(_facts(plan))
    if path is None:
        progress = Progress(plan)
        for trainer in progress.dispatches():
            observe(trainer)
        outcome = progress.outcome()
        return Result(outcome.model, _metrics(progress, outcome), outcome)

    workdir = Workdir(path)
    with (
        checkpoint.explaining_failure(path),
        workdir.claimed(flatten(plan.config), plan.sources.fingerprints, plan.sized),
    ):
        model = checkpoint.intact_model(workdir.path / "model")
        metrics = workdir.metrics() if model else {}
        if model and metrics:
            log.info("The run in %s is already finished.", path)
            return Result(model, metrics)
        progress = Progress(plan)
        if plan.stages:
            _train_with_checkpoints(progress, workdir, observe, precompile)
        else:
            workdir.write_history([], final=True)
        outcome = progress.outcome()
        hosts.meet("to finish the model")
        if not model:
            checkpoint.save_model(outcome.model, workdir.path / "model")
        if hosts.is_lead():
            metrics = _metrics(progress, outcome)
            files.write_json(workdir.path / "metrics.json", metrics)
        hosts.meet("to score the model")  # or the runtime would take those that left for dead
    model = outcome.model if hosts.is_lead() else checkpoint.load_model(path)
    return Result(model, metrics, outcome)


def _facts(plan: Plan) -> dict[str, Any]:
    """Returns what all hosts must agree on, by the names that a refusal gives it."""
    return {
        "tst-jax": __version__,
        "JAX": jax.__version__,
        **{f"the {role} data": checksum for role, checksum in plan.sources.fingerprints.items()},
        **{key: value for key, value in flatten(plan.config).items() if key not in PATH_KEYS},
        "the network": plan.model.network,
        "the pre-trained weights": getattr(plan.model.state.foundation, "origin", None),
        **{f"the stage {x.name}": (x.epoch_size, x.batch_size) for x in plan.stages.values()},
    }


def _train_with_checkpoints(
    progress: Progress, workdir: Workdir, observe: Observer, precompile: Precompiler
) -> None:
    every = progress.plan.config.checkpoint.every_seconds
    with (
        contextlib.closing(checkpoint.Checkpoints(workdir.path / "checkpoints")) as checkpoints,
        _stop_requests() as stop,
    ):
        latest = checkpoints.latest()
        if latest:
            trainer = progress.restore(*migrations.upgrade(*latest))
            log.info(
                f"Resuming from the checkpoint in {workdir.path}: {trainer.position.epoch} of "
                f"{trainer.stage.epochs} {trainer.stage.name} epochs are done."
            )
        workdir.write_history(progress.history, final=True)
        saved_at = time.monotonic()
        for trainer in progress.dispatches(precompile):
            observe(trainer)
            epoch_ended = trainer.position.step == 0
            if epoch_ended:
                workdir.write_history(progress.history, final=trainer.finished)
            due = time.monotonic() - saved_at >= every if every else epoch_ended
            due, stopping = hosts.on_any_host(due, stop.is_set())
            if due or stopping or trainer.finished:
                checkpoints.save(*progress.snapshot(trainer))
                saved_at = time.monotonic()
            if stopping:
                raise Interrupted(
                    f"Stopped, with the state saved in {workdir.path}. "
                    "Run the same command to go on."
                )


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


def _metrics(progress: Progress, outcome: Outcome) -> dict[str, Any]:
    """Returns what metrics.json holds."""
    plan = progress.plan
    scored, validated, windows = outcome.judged
    metrics: dict[str, Any] = {"test": {}, "validation": {}, "baseline": {}}
    if windows:
        scores, baseline = plan.job.score(validated, windows.over(plan.parts.unscreened))
        chosen = progress.positions.get("train", Position())
        loss = chosen.best_loss
        if loss is None:  # no epoch was validated
            loss = scores.get("mse", scores.get("log_loss"))
        scores |= {"loss": loss, "epoch": chosen.best_epoch}
        if "linear" in baseline:  # the part that the network corrects
            scores["closed_form"] = baseline["linear"]
        metrics.update(validation=scores, baseline=baseline)
    if plan.test:
        metrics["test"], metrics["baseline"] = plan.job.score(scored, plan.test)
    metrics["run"] = {
        "devices": jax.device_count(),
        "hosts": jax.process_count(),
        "backend": jax.default_backend(),
        "seconds": round(progress.seconds, 1),
    }
    return metrics
