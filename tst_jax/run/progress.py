"""A run between and within its stages, and the way to and from a checkpoint."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from tst_jax.core.job import Finished
from tst_jax.core.model import Fitted
from tst_jax.core.network import CLOSED_FORM, Restorer
from tst_jax.core.saved import Arrays, Record
from tst_jax.run.plan import Plan
from tst_jax.run.stages import closed_form, refit_epochs
from tst_jax.training.devices import in_background
from tst_jax.training.loop import Position, Stage, Trainer, ensemble, fresh_state, members_of


@dataclass(frozen=True)
class Outcome:
    """What a run has made, once its stages are finished."""

    model: Fitted
    history: list[dict[str, Any]]
    judge: Callable[[], Finished]  # only when asked, so that the model can be saved before

    @functools.cached_property
    def judged(self) -> Finished:
        """Its `model` has not seen the test data."""
        return self.judge()


@dataclass
class Progress:
    plan: Plan
    positions: dict[str, Position] = field(default_factory=dict)  # of the stages begun
    best: dict[str, PyTree] = field(default_factory=dict)  # the result of each finished stage
    trainer: Trainer | None = None
    earlier_seconds: float = 0.0  # spent in attempts before this one

    def __post_init__(self) -> None:
        # A core is free for this while the networks' programs are compiled.
        self._alongside = in_background(
            self.plan.job.alongside, self.plan.model, self.plan.held_out
        )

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
        return dataclasses.replace(
            stage, epochs=refit_epochs(stage, self.positions["train"].best_epoch)
        )

    def begin(self, name: str) -> Trainer:
        """Returns the stage's trainer: the one restored, or a new one."""
        if not self.trainer or self.trainer.stage.name != name:
            stage = self.stage(name)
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
        first, last = self._variables()
        validated = plan.held_out.validated.with_state(variables=first)
        held_out = dataclasses.replace(
            plan.held_out, validated=validated, alongside=self._alongside.result
        )
        model = plan.model.with_state(variables=last)
        if model.state.pretrained:
            pretrained = dataclasses.replace(
                model.state.pretrained, variables=self.best["pretrain"]
            )
            model = model.with_state(pretrained=pretrained)
        if not plan.learns_from_test:
            finished = plan.job.finish(model, held_out)
            return Outcome(finished.model, self.history, lambda: finished)
        # The saved model is not the one that is scored, so the test part may calibrate it too.
        model = plan.job.finish(
            model, dataclasses.replace(held_out, validation=plan.with_test)
        ).model
        return Outcome(model, self.history, lambda: plan.job.finish(validated, held_out))

    def _variables(self) -> tuple[PyTree, PyTree]:
        """Returns the members' before they saw what was held out from them, and at the end."""
        plan = self.plan
        if plan.stages:
            return self.best["train"], self.best.get("refit", self.best["train"])
        first = closed_form(plan.job, plan.held_out.validated, plan.held_out.training)
        refits = plan.config.train.refit or plan.config.train.catch_up
        return first, closed_form(plan.job, plan.model, plan.parts.whole) if refits else first

    def snapshot(self, seconds: float) -> tuple[Arrays, Record]:
        """Returns a checkpoint."""
        assert self.trainer
        states = self.trainer.host_states()
        name = self.trainer.stage.name
        moments = jax.tree.leaves([state.opt_state for state in states])
        arrays = {
            "variables": ensemble([state.variables for state in states]),
            "moments": {str(i): leaf for i, leaf in enumerate(moments)},
            "best": {**self.best, name: self.trainer.best},
        }
        positions = {name: vars(position) for name, position in self.positions.items()}
        seconds += self.earlier_seconds
        return arrays, {"stage": name, "positions": positions, "seconds": seconds}

    @classmethod
    def restored(cls, plan: Plan, arrays: Arrays, record: Record) -> "Progress":
        """Undoes `snapshot`. The weights go on, even if today's stage differs from the saved one."""
        positions = {name: Position(**fields) for name, fields in record["positions"].items()}
        progress = cls(plan, positions, dict(arrays["best"]), earlier_seconds=record["seconds"])
        stage = progress.stage(record["stage"])
        position = positions[stage.name]
        position.step = min(position.step, stage.steps_per_epoch - 1)
        step = np.int32(position.epoch * stage.steps_per_epoch + position.step)
        members = members_of(arrays["variables"])
        members = [members[i % len(members)] for i in range(stage.layout.members)]
        states = [fresh_state(stage.optimizer, member)._replace(step=step) for member in members]  # type: ignore[arg-type]
        zeros, structure = jax.tree.flatten([state.opt_state for state in states])
        moments = [arrays["moments"][str(i)] for i in range(len(arrays["moments"]))]
        if list(map(np.shape, moments)) == list(map(np.shape, zeros)):
            pairs = zip(states, jax.tree.unflatten(structure, moments), strict=True)
            states = [state._replace(opt_state=opt_state) for state, opt_state in pairs]
        best = progress.best.pop(stage.name)
        progress.trainer = Trainer(stage, stage.layout.place(states), best, position)
        return progress


def _taken_over(fresh: PyTree, source: PyTree, with_head: bool) -> PyTree:
    """Returns new variables with the source's encoder, what fills its gaps, and perhaps its head."""

    def at_length(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Only the table of positions can differ in size. Beyond its end, the last one repeats."""
        return old[np.arange(len(new)).clip(max=len(old) - 1)]

    for collection in fresh.keys() & {"params", "batch_stats"}:
        if "encoder" in fresh[collection]:
            encoders = fresh[collection]["encoder"], source[collection]["encoder"]
            fresh[collection]["encoder"] = jax.tree.map(at_length, *encoders)
    new, old = (jax.tree.map(np.shape, x["params"]["head"]) for x in (fresh, source))
    if with_head and new == old:
        fresh["params"]["head"] = source["params"]["head"]
    if "fill" in source.get(CLOSED_FORM, {}):
        fresh[CLOSED_FORM] = source[CLOSED_FORM]
    return fresh
