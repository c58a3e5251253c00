"""A run between and within its stages, and the way to and from a checkpoint."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from tst_jax.core import foundation
from tst_jax.core.job import Finished
from tst_jax.core.model import Fitted
from tst_jax.core.network import CLOSED_FORM, Restorer
from tst_jax.core.saved import Arrays, Record
from tst_jax.run.plan import Plan, closed_form
from tst_jax.training import devices, hosts
from tst_jax.training.loop import Position, Stage, Trainer, ensemble, fresh_state, members_of

REFIT_SHARE = 0.25  # of their epochs, for a refit that goes on from the trained members

Precompiler = Callable[[Fitted], None]  # called with untrained networks, while their step compiles


@dataclass(frozen=True)
class Outcome:
    """What a run has made, once its stages are finished."""

    model: Fitted
    history: list[dict[str, Any]]
    judge: Callable[[], Finished]  # only when asked, so that the model can be saved before

    @functools.cached_property
    def judged(self) -> Finished:
        """The model that has not seen the test data, with the one that was validated."""
        return self.judge()


class Progress:
    """How far a plan has been carried out."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.positions: dict[str, Position] = {}  # of the stages begun
        self.best: dict[str, PyTree] = {}  # the result of each finished stage
        self.trainer: Trainer | None = None
        self._started = time.monotonic()
        # A core is free for this while the networks' programs are compiled.
        self._alongside = devices.in_background(plan.job.alongside, plan.model, plan.held_out)

    @property
    def seconds(self) -> float:
        """The time spent so far, in all attempts."""
        return time.monotonic() - self._started

    @property
    def history(self) -> list[dict[str, Any]]:
        """A row for each epoch."""
        begun = (self.positions[name] for name in self.plan.stages if name in self.positions)
        return [row for position in begun for row in position.history]

    def stage(self, name: str) -> Stage:
        """Returns a stage of the plan. A refit's length follows from the best epoch before it."""
        stage = self.plan.stages[name]
        if name != "refit":
            return stage
        share = REFIT_SHARE if stage.begins_at else 1
        return replace(stage, epochs=math.ceil(share * self.positions["train"].best_epoch))

    def dispatches(self, precompile: Precompiler = lambda _: None) -> Iterator[Trainer]:
        """Trains to the end of the last stage, and yields the trainer after every dispatch."""
        for name in self.plan.stages:
            if name not in self.best:
                trainer = self.begin(name)
                untrained = self.plan.model.with_state(variables=trainer.best)
                meanwhile = functools.partial(precompile, untrained)
                for _ in trainer.run(meanwhile) if name == "train" else trainer.run():
                    yield trainer
                self.best[name] = hosts.from_lead(trainer.best)

    def begin(self, name: str) -> Trainer:
        """Returns the stage's trainer: the one restored, or a new one."""
        if not self.trainer or self.trainer.stage.name != name:
            stage = self.stage(name)
            stage = replace(stage, closed_form=hosts.from_lead(stage.closed_form))
            self.trainer = Trainer.start(stage, self._start(stage))
            self.positions[name] = self.trainer.position
        return self.trainer

    def _start(self, stage: Stage) -> list[PyTree]:
        """Returns the trained members to go on with, or new ones with any pre-trained encoder."""
        if stage.begins_at:
            return members_of(self.best["train"])
        members = stage.initial_variables()
        source = self.best.get("pretrain")
        restores = isinstance(stage.network, Restorer) or stage.network.restores  # type: ignore[attr-defined]
        parent = self.plan.sources.parent
        if parent and not source:
            state = parent.state.pretrained or parent.state
            source = state.variables
            restores &= state.network.restores
        return [_taken_over(member, source, restores) for member in members] if source else members

    def outcome(self) -> Outcome:
        """Finishes the model, once every stage is."""
        plan = self.plan
        job = plan.job
        # The members' variables before they saw what was held out from them, and at the end.
        if plan.stages:
            first = self.best["train"]
            last = self.best.get("refit", first)
        else:
            first = last = closed_form(job, plan.held_out.validated, plan.parts.fit)
            if plan.config.train.refit or plan.config.train.catch_up:
                last = closed_form(job, plan.model, plan.parts.whole)
        member = foundation.finetuned(plan.held_out.validated, plan.parts.fit)
        validated = plan.held_out.validated.with_state(variables=first, foundation=member)
        held_out = replace(plan.held_out, validated=validated, alongside=self._alongside.result)
        pretrained = plan.model.state.pretrained
        pretrained = pretrained and replace(pretrained, variables=self.best["pretrain"])
        model = plan.model.with_state(variables=last, pretrained=pretrained, foundation=member)
        if not plan.learns_from_test:
            finished = job.finish(model, held_out)
            return Outcome(finished.model, self.history, lambda: finished)

        # The saved model is not the one that is scored, so the test part may calibrate it too.
        tested = plan.parts.thinned(plan.test).over(plan.parts.whole.series)
        calibrating = [*held_out.validation, tested]
        if plan.validation and not plan.sources.validation:  # they are one stretch of the file
            calibrating = [plan.validation.over(tested.series) + tested]
        model = job.finish(model, replace(held_out, validation=calibrating)).model
        return Outcome(model, self.history, lambda: job.finish(validated, held_out))

    def snapshot(self, trainer: Trainer) -> tuple[Arrays, Record]:
        """Returns a checkpoint, between two dispatches of this trainer."""
        states = trainer.host_states()
        moments = jax.tree.leaves([state.opt_state for state in states])
        arrays = {
            "variables": ensemble([state.variables for state in states]),
            "moments": {str(i): leaf for i, leaf in enumerate(moments)},
            "best": self.best | {trainer.stage.name: trainer.best},
        }
        positions = {name: vars(position) for name, position in self.positions.items()}
        record = {"stage": trainer.stage.name, "positions": positions, "seconds": self.seconds}
        return arrays, record

    def restore(self, arrays: Arrays, record: Record) -> Trainer:
        """Undoes `snapshot`, and returns the trainer that it was of.

        The weights go on even if an earlier release had other members, steps or moments.
        """
        self.positions = {name: Position(**fields) for name, fields in record["positions"].items()}
        self.best = dict(arrays["best"])
        self._started -= record["seconds"]
        stage = self.stage(record["stage"])
        position = self.positions[stage.name]
        position.step = min(position.step, stage.steps_per_epoch - 1)
        step = np.int32(position.epoch * stage.steps_per_epoch + position.step)
        members = members_of(arrays["variables"])
        members = (members * stage.layout.members)[: stage.layout.members]
        states = [fresh_state(stage.optimizer, member)._replace(step=step) for member in members]  # type: ignore[arg-type]
        zeros, structure = jax.tree.flatten([state.opt_state for state in states])
        moments = [arrays["moments"][str(i)] for i in range(len(arrays["moments"]))]
        if list(map(np.shape, moments)) == list(map(np.shape, zeros)):
            pairs = zip(states, jax.tree.unflatten(structure, moments), strict=True)
            states = [state._replace(opt_state=opt_state) for state, opt_state in pairs]
        best = self.best.pop(stage.name)
        self.trainer = Trainer(stage, stage.layout.place(states), best, position)
        return self.trainer


def _taken_over(fresh: PyTree, source: PyTree, with_head: bool) -> PyTree:
    """Returns new variables with the source's encoder, its filler, and perhaps its head."""

    def at_length(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Only the table of positions can differ in size. Beyond its end, the last one repeats."""
        return old.take(range(len(new)), axis=0, mode="clip")

    for name in fresh.keys() & {"params", "batch_stats"}:
        if "encoder" in fresh[name]:
            encoders = fresh[name]["encoder"], source[name]["encoder"]
            fresh[name]["encoder"] = jax.tree.map(at_length, *encoders)
    new, old = (jax.tree.map(np.shape, tree["params"]["head"]) for tree in (fresh, source))
    if with_head and new == old:
        fresh["params"]["head"] = source["params"]["head"]
    if "fill" in source.get(CLOSED_FORM, {}):
        fresh[CLOSED_FORM] = source[CLOSED_FORM]
    return fresh
