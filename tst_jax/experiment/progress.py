"""A run between and within its stages, and the way to and from a checkpoint."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import PyTree

from tst_jax.checkpoint import Arrays, Record
from tst_jax.experiment.plan import Plan
from tst_jax.training import devices
from tst_jax.training.loop import Position, Stage, Trainer
from tst_jax.training.step import State, fresh_moments


@dataclass
class Progress:
    plan: Plan
    positions: dict[str, Position] = field(default_factory=dict)  # of the stages begun
    best: dict[str, PyTree] = field(default_factory=dict)  # the result of each finished stage
    trainer: Trainer | None = None
    earlier_seconds: float = 0.0  # spent in attempts before this one

    @property
    def history(self) -> list[dict[str, Any]]:
        return [
            row
            for name in self.plan.stages
            if name in self.positions
            for row in self.positions[name].history
        ]

    def stage(self, name: str) -> Stage:
        stage = self.plan.stages[name]
        return (
            dataclasses.replace(stage, epochs=self.positions["train"].best_epoch)
            if name == "refit"
            else stage
        )

    def begin(self, name: str) -> Trainer:
        """The stage's trainer: the one restored, or a new one on top of any pre-trained weights."""
        if not self.trainer or self.trainer.stage.name != name:
            self.trainer = Trainer.start(
                self.stage(name), self.best.get("pretrain", self.plan.initial)
            )
            self.positions[name] = self.trainer.position
        return self.trainer

    def snapshot(self, seconds: float) -> tuple[Arrays, Record]:
        assert self.trainer
        state, name = self.trainer.host_state(), self.trainer.stage.name
        arrays = {
            "step": state.step,
            "variables": state.variables,
            "moments": {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(state.optimizer))},
            "best": {**self.best, name: self.trainer.best},
        }
        positions = {name: vars(position) for name, position in self.positions.items()}
        return arrays, {
            "stage": name,
            "positions": positions,
            "seconds": self.earlier_seconds + seconds,
        }

    @classmethod
    def restored(cls, plan: Plan, arrays: Arrays, record: Record) -> "Progress":
        positions = {name: Position(**fields) for name, fields in record["positions"].items()}
        best = {
            name: {"batch_stats": {}, **variables} for name, variables in arrays["best"].items()
        }
        progress = cls(plan, positions, best, earlier_seconds=record["seconds"])
        stage, variables, saved = (
            progress.stage(record["stage"]),
            arrays["variables"],
            arrays["moments"],
        )
        structure = jax.tree.structure(fresh_moments(stage.optimizer, variables["params"]))
        moments = jax.tree.unflatten(structure, [saved[str(i)] for i in range(len(saved))])
        state = State(
            arrays["step"], variables["params"], variables.get("batch_stats", {}), moments
        )
        progress.trainer = Trainer(
            stage, devices.place(state), best.pop(stage.name), positions[stage.name]
        )
        return progress
