"""A run between and within its stages, and the way to and from a checkpoint."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import jax
from jaxtyping import PyTree

from tst_jax import tasks
from tst_jax.checkpoint import Arrays, Record
from tst_jax.config.tasks import TASKS
from tst_jax.data.kinds import Kinds
from tst_jax.data.windows import Windows
from tst_jax.experiment.plan import Plan
from tst_jax.experiment.stages import is_refit, refit_epochs
from tst_jax.nn import methods, with_statistics
from tst_jax.nn.estimates import LINEAR
from tst_jax.tasks.trained import RECONSTRUCTION, TASK, Trained
from tst_jax.training.loop import Position, Stage, Trainer
from tst_jax.training.step import State, fresh_moments


@dataclass(frozen=True)
class Outcome:
    model: Trained
    validated: Trained  # as it was before it saw the validation data, and for those alone
    validated_networks: Trained | None = None  # the same without a closed-form fit


@dataclass
class Progress:
    plan: Plan
    positions: dict[str, Position] = field(default_factory=dict)  # of the stages begun
    best: dict[str, PyTree] = field(default_factory=dict)  # the result of each finished stage
    trainer: Trainer | None = None
    earlier_seconds: float = 0.0  # spent in attempts before this one

    @property
    def history(self) -> list[dict[str, Any]]:
        """A row per epoch. Those of an ensemble's members run on, as one refit stage."""
        begun = [name for name in self.plan.stages if name in self.positions]
        rows = [row for name in begun for row in self.positions[name].history]
        first = [row for row in rows if not is_refit(row["stage"])]
        refits = enumerate(rows[len(first) :], start=1)
        return first + [row | {"stage": "refit", "epoch": epoch} for epoch, row in refits]

    def stage(self, name: str) -> Stage:
        stage = self.plan.stages[name]
        if is_refit(name):
            epochs = refit_epochs(stage, self.positions["train"].best_epoch)
            stage = dataclasses.replace(stage, epochs=epochs)
        if self.plan.self_taught and name != "pretrain":
            from tst_jax.experiment import self_training  # SciPy is slow to import

            pretrained = self.best.get("pretrain", self.plan.initial)
            stage = self_training.with_unlabelled(
                stage, self.plan.model, self.plan.self_taught, pretrained
            )
        return stage

    def outcome(self) -> Outcome:
        """Once every stage is finished."""
        model, best, train = self.plan.model, self.best, self.plan.stages["train"]
        refits = [best[name] for name in self.plan.stages if is_refit(name)]
        stages = refits if "refit" in best else [best["train"], *refits]
        members = [member for own in stages for member in methods.members(own)]
        weights = {TASK: methods.ensemble(members), RECONSTRUCTION: best.get("pretrain")}
        model = model.replace(variables={name: weights[name] for name in model.architectures})
        if not train.held:
            validated = model.replace(variables={TASK: best["train"]})
            if TASKS[model.task].fills:  # nor may the held-out data say what its channels are
                kinds = Kinds.of(train.examples.sources[0], model.settings.data.kinds)
                validated = validated.replace(kinds=kinds)
            outcome = Outcome(model, validated)
            return _calibrated(outcome, self.plan) if model.arch.intervals else outcome
        from tst_jax.experiment import out_of_fold  # SciPy's solvers are slow to import

        return Outcome(*out_of_fold.complete(model, train, best["train"]))

    def begin(self, name: str) -> Trainer:
        """The stage's trainer: the one restored, or a new one on top of any pre-trained weights."""
        if not self.trainer or self.trainer.stage.name != name:
            stage = self.stage(name)
            start = self.best.get("train" if stage.begins_at else "pretrain", self.plan.initial)
            self.trainer = Trainer.start(stage, start)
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
        return arrays, {
            "stage": name,
            "positions": positions,
            "seconds": self.earlier_seconds + seconds,
        }

    @classmethod
    def restored(cls, plan: Plan, arrays: Arrays, record: Record) -> "Progress":
        positions = {name: Position(**fields) for name, fields in record["positions"].items()}
        best = {name: with_statistics(variables) for name, variables in arrays["best"].items()}
        progress = cls(plan, positions, best, earlier_seconds=record["seconds"])
        stage, saved = progress.stage(record["stage"]), arrays["moments"]
        members = methods.members(with_statistics(arrays["variables"]))
        structure = jax.tree.structure(
            [fresh_moments(stage.optimizer, m["params"]) for m in members]
        )
        moments = jax.tree.unflatten(structure, [saved[str(i)] for i in range(len(saved))])
        states = [
            State(arrays["step"], member["params"], member["batch_stats"], own)
            for member, own in zip(members, moments, strict=True)
        ]
        waves = stage.layout.place(states)
        progress.trainer = Trainer(stage, waves, best.pop(stage.name), positions[stage.name])
        return progress


def _calibrated(outcome: Outcome, plan: Plan) -> Outcome:
    """On the errors of the model that has not seen the held-out data.

    Without any, that is done on the training data, and intervals are too narrow.
    """
    task = tasks.with_intervals(plan.model.task)

    def weighed(model: Trained, changes: PyTree) -> Trained:
        own = jax.tree.map(lambda leaf: leaf, model.variables)
        own[TASK]["batch_stats"][LINEAR] |= changes
        return model.replace(variables=own)

    def on(found: Windows) -> Outcome:
        changes = task.weigh(outcome.validated, found)
        models = weighed(outcome.model, changes), weighed(outcome.validated, changes)
        calibration = task.calibrate(models[1], found)
        return Outcome(*(model.replace(calibration=calibration) for model in models))

    first = on(plan.validation or plan.everything)
    if not (plan.learns_from_test and plan.test):
        return first
    # The saved model is not the one that is scored, so it may use the test part for this too.
    spans = plan.test[:: plan.config.data.stride].spans
    spans = plan.validation.spans + spans if plan.validation else spans
    return Outcome(on(dataclasses.replace(plan.test, spans=spans)).model, first.validated)
