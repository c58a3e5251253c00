"""A run between and within its stages, and the way to and from a checkpoint."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import PyTree

from tst_jax import tasks
from tst_jax.checkpoint import Arrays, Record
from tst_jax.experiment import released, self_training
from tst_jax.experiment.plan import Plan
from tst_jax.experiment.stages import is_refit, refit_epochs
from tst_jax.nn import methods, with_statistics
from tst_jax.trained import RECONSTRUCTION, TASK, Finished, Trained, closed_forms, regressions
from tst_jax.training.feed import in_background
from tst_jax.training.loop import Position, Stage, Trainer
from tst_jax.training.step import State, fresh_moments


@dataclass(frozen=True)
class Outcome:
    model: Trained
    history: list[dict[str, Any]]
    judged: Callable[[], Finished]  # only when asked, so that the model can be saved before

    @functools.cached_property
    def validated(self) -> Finished:
        return self.judged()

    @property
    def scored(self) -> Trained:
        """On the test data, which it has not seen."""
        return self.validated.model


@dataclass
class Progress:
    plan: Plan
    positions: dict[str, Position] = field(default_factory=dict)  # of the stages begun
    best: dict[str, PyTree] = field(default_factory=dict)  # the result of each finished stage
    trainer: Trainer | None = None
    earlier_seconds: float = 0.0  # spent in attempts before this one

    def __post_init__(self) -> None:
        # A core is free for them while the networks' programs are compiled.
        self._regressions = in_background(regressions.fit, self.plan.model, self.plan.held_out)

    @property
    def history(self) -> list[dict[str, Any]]:
        """A row per epoch. Those of an ensemble's members run on, as one refit stage."""
        begun = [name for name in self.plan.stages if name in self.positions]
        rows = [row for name in begun for row in self.positions[name].history]
        first = [row for row in rows if not is_refit(row["stage"])]
        refits = enumerate(rows[len(first) :], start=1)
        return first + [row | {"stage": "refit", "epoch": epoch} for epoch, row in refits]

    def stage(self, name: str) -> Stage:
        plan, stage = self.plan, self.plan.stages[name]
        if is_refit(name):
            epochs = refit_epochs(stage, self.positions["train"].best_epoch)
            stage = dataclasses.replace(stage, epochs=epochs)
        if plan.self_taught and name != "pretrain" and not stage.stream:
            method = self_training if plan.config.model.features else released
            stage = method.with_guesses(stage, plan.model, plan.self_taught, self._start(stage))
        return stage

    def _start(self, stage: Stage) -> PyTree | None:
        return self.best.get("train" if stage.begins_at else "pretrain", self.plan.initial)

    def outcome(self) -> Outcome:
        """Once every stage is finished."""
        plan, (first, last) = self.plan, self._weights()
        finish = tasks.find(plan.model.task).finish
        validated = plan.held_out.validated.replace(variables={TASK: first})
        held_out = dataclasses.replace(
            plan.held_out, validated=validated, regressions=self._regressions.result
        )
        weights = {TASK: last, RECONSTRUCTION: self.best.get("pretrain")}
        model = plan.model.replace(variables={x: weights[x] for x in plan.model.architectures})
        if not plan.learns_from_test:
            finished = finish(model, held_out)
            return Outcome(finished.model, self.history, lambda: finished)
        # The saved model is not the one that is scored, so the test part may calibrate it too.
        model = finish(model, dataclasses.replace(held_out, validation=plan.with_test)).model
        return Outcome(model, self.history, lambda: finish(validated, held_out))

    def _weights(self) -> tuple[PyTree, PyTree]:
        """The members' before they saw what was held out from them, and at the end."""
        plan, best = self.plan, self.best
        if not plan.stages:
            first = last = closed_forms.fit(plan.held_out.validated, plan.held_out.training)
            if plan.config.train.refit or plan.config.train.catch_up:
                last = closed_forms.fit(plan.model, plan.everything)
            return {"batch_stats": first}, {"batch_stats": last}
        refits = [best[name] for name in plan.stages if is_refit(name)]
        stages = refits if "refit" in best else [best["train"], *refits]
        members = [member for stage in stages for member in methods.members(stage)]
        return best["train"], methods.ensemble(members)

    def begin(self, name: str) -> Trainer:
        """The stage's trainer: the one restored, or a new one on top of any pre-trained weights."""
        if not self.trainer or self.trainer.stage.name != name:
            stage = self.stage(name)
            self.trainer = Trainer.start(stage, self._start(stage))
            self.positions[name] = self.trainer.position
        return self.trainer

    def snapshot(self, seconds: float) -> tuple[Arrays, Record]:
        assert self.trainer
        states, name = self.trainer.host_states(), self.trainer.stage.name
        moments = [leaf for state in states for leaf in jax.tree.leaves(state.optimizer)]
        arrays = {
            "step": states[0].step,
            "variables": methods.ensemble([state.variables for state in states]),
            "moments": {str(i): leaf for i, leaf in enumerate(moments)},
            "best": {**self.best, name: self.trainer.best},
        }
        positions = {name: vars(position) for name, position in self.positions.items()}
        seconds += self.earlier_seconds
        return arrays, {"stage": name, "positions": positions, "seconds": seconds}

    @classmethod
    def restored(cls, plan: Plan, arrays: Arrays, record: Record) -> "Progress":
        positions = {name: Position(**fields) for name, fields in record["positions"].items()}
        best = {name: with_statistics(variables) for name, variables in arrays["best"].items()}
        progress = cls(plan, positions, best, earlier_seconds=record["seconds"])
        stage, saved = progress.stage(record["stage"]), arrays["moments"]
        leaves = [saved[str(i)] for i in range(len(saved))]
        members = methods.members(with_statistics(arrays["variables"]))
        fresh = [fresh_moments(stage.optimizer, member["params"]) for member in members]
        moments = jax.tree.unflatten(jax.tree.structure(fresh), leaves)
        states = [
            State(arrays["step"], member["params"], member["batch_stats"], optimizer)
            for member, optimizer in zip(members, moments, strict=True)
        ]
        waves = stage.layout.place(states)
        progress.trainer = Trainer(stage, waves, best.pop(stage.name), positions[stage.name])
        return progress
