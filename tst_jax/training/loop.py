"""One stage of training: epochs of steps, validation between them, and the best weights so far."""

import functools
import math
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from tst_jax.errors import TrainingStopped
from tst_jax.nn import Architecture, cost, methods
from tst_jax.objectives import Batch, Objective
from tst_jax.series.splits import Split
from tst_jax.training import devices, hosts, step
from tst_jax.training.feed import Examples, in_background, prefetched
from tst_jax.training.optimizer import Optimizer
from tst_jax.training.step import State, fresh_state, initial_state
from tst_jax.training.stream import Reader, Stream

# A dispatch should last about a second of CPU time: long enough to pay for its buffers, short
# enough for progress and Ctrl-C.
CPU_DISPATCH_FLOPS = 1e10
ACCELERATOR_DISPATCH_FLOPS = 1e12
DISPATCH_CELLS = 2**22
MOST_STEPS_PER_DISPATCH = 32

Step = tuple[np.ndarray, ...]  # the numbers of each member's examples


def entropy(seed: int, purpose: str, *more: int) -> np.random.SeedSequence:
    """All randomness starts here, so none of it depends on devices or on having resumed."""
    return np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), *more])


@dataclass(frozen=True)
class Stage:
    name: str
    arch: Architecture
    objective: Objective
    optimizer: Optimizer
    examples: Examples
    validation: Examples | None
    split: Split  # for each member, positions among `examples` and among `validation`
    epochs: int
    batch_size: int
    seed: int
    stride: int = 1  # an epoch draws one example in this many
    patience: int = 0
    tolerance: float = 0.0
    every: int = 1  # epochs between validations
    begins_at: float = 0.0  # how far into the learning rate's schedule
    lengthy: bool = False  # the run lasts long enough to repay a slower compiler
    closed_form: PyTree = field(default_factory=dict)  # statistics that are fitted beforehand
    stream: Stream | None = None  # which is trained on, if `examples` are only a sample of it

    @property
    def layout(self) -> devices.Layout:
        return devices.Layout(len(self.split.kept))

    @functools.cached_property
    def epoch_size(self) -> int:
        if not self.stream:
            return -(-max(map(len, self.split.kept)) // self.stride)
        return -(-self.stream.size // (self.stride * self.batch_size)) * self.batch_size

    @property
    def steps_per_epoch(self) -> int:
        return -(-self.epoch_size // self.batch_size)

    @property
    def samples_per_step(self) -> float:
        return self.epoch_size * self.layout.members / self.steps_per_epoch

    @property
    def flops(self) -> float:
        return 3 * cost.flops(self.arch) * self.epoch_size * self.epochs * self.layout.members

    def entropy(self, purpose: str, member: int, *more: int) -> np.random.SeedSequence:
        name = f"{self.name}/{purpose}" + (f"/{member}" if member else "")
        return entropy(self.seed, name, *more)

    def keys(self, purpose: str) -> list[np.ndarray]:
        return [self.entropy(purpose, i).generate_state(2) for i in range(self.layout.members)]

    def batches(self, epoch: int, member: int = 0) -> list[np.ndarray]:
        """An epoch's batches, evened out so that no tiny last one upsets BatchNorm."""
        rng = np.random.default_rng(self.entropy("order", member, epoch))
        order = rng.permutation(self.split.kept[member])
        return np.array_split(np.resize(order, self.epoch_size), self.steps_per_epoch)

    def steps(self, epoch: int, first: int) -> Iterator[Step]:
        """From an epoch's `first` on. A stream shuffles itself, so its numbers just count."""
        members, count = self.layout.members, self.steps_per_epoch
        if not self.stream:
            return zip(*(self.batches(epoch, i)[first:] for i in range(members)), strict=True)
        draws = np.arange(self.batch_size * members).reshape(-1, members).T
        return (tuple(draws + (epoch * count + i) * draws.size) for i in range(first, count))

    def reader(self) -> Examples | Reader:
        if not self.stream:
            return self.examples
        return Reader(self.stream, self.examples, self.batch_size, self.keys("order")[0])


@dataclass
class Position:
    """How far a stage has come. Plain numbers, so that it is saved as JSON."""

    epoch: int = 0  # epochs finished
    step: int = 0  # steps finished within the next one
    loss_sum: float = 0.0
    loss_count: float = 0.0
    seconds: float = 0.0
    best_epoch: int = 0
    best_loss: float | None = None
    history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def lowest(self) -> tuple[float, int]:
        """The lowest validation loss and its epoch. Without validation, that is the latest."""
        scored = [row for row in self.history if row["validation_loss"] is not None]
        losses = ((row["validation_loss"], row["epoch"]) for row in scored)
        return min(losses, default=(math.inf, self.epoch))


@dataclass
class Pace:
    """Of the steps since the first dispatch, which compiles."""

    dispatches: int = 0
    samples: float = 0.0
    seconds: float = 0.0
    waiting: float = 0.0  # seconds of those, for this host's data

    def add(self, samples: float, seconds: float, waiting: float) -> None:
        if self.dispatches:
            self.samples += samples
            self.seconds += seconds
            self.waiting += waiting
        self.dispatches += 1


@dataclass
class Trainer:
    """A stage under way. Between two yields of `run` it can be saved, and later rebuilt."""

    stage: Stage
    waves: list[State]  # on the devices
    best: PyTree  # on the host; several members' as an ensemble
    position: Position = field(default_factory=Position)
    pace: Pace = field(default_factory=Pace)

    @classmethod
    def start(cls, stage: Stage, pretrained: PyTree | None = None) -> "Trainer":
        """A stage that begins part-way through its schedule goes on with `pretrained`'s members."""
        if stage.begins_at:
            states = [fresh_state(stage.optimizer, one) for one in methods.members(pretrained)]
        else:
            keys = stage.keys("weights")
            states = [initial_state(stage.arch, stage.optimizer, key, pretrained) for key in keys]
        fitted = (stage.objective.adapted(s.batch_stats | stage.closed_form) for s in states)
        states = [s._replace(batch_stats=own) for s, own in zip(states, fitted, strict=True)]
        best = methods.ensemble([state.variables for state in states])
        return cls(stage, stage.layout.place(states), best)

    @property
    def finished(self) -> bool:
        stage, at = self.stage, self.position
        gained_at = at.best_epoch if stage.layout.members > 1 else at.lowest[1]
        stalled = 0 < stage.patience <= at.epoch - gained_at
        just_validated = not at.step and self._validates_after(at.epoch)
        return at.epoch >= stage.epochs or (stalled and just_validated)

    def run(self, meanwhile: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Trains to the end of the stage, pausing after every dispatch.

        Compiling the step takes one core, so another can do `meanwhile`.
        """
        stage, at = self.stage, self.position
        layout, length = stage.layout, stage.epochs * stage.steps_per_epoch
        steps = step.compile_training(self._arch, stage.objective, stage.optimizer)
        before = round(length * stage.begins_at / (1 - stage.begins_at))
        span = np.array([before, before + length], np.int32)
        constants = layout.spread([(key, span) for key in stage.keys("steps")])
        # On several hosts, a pmap that was compiled ahead cannot take one host's arrays.
        clock, compiled = time.perf_counter(), steps if jax.process_count() > 1 else None
        stack, pace = functools.partial(self._stack, stage.reader()), self.pace
        for batches, count in prefetched(stack, self._dispatches(at.epoch, at.step)):
            if self.finished:
                return
            waited = time.perf_counter() - clock
            counts = np.full(jax.local_device_count(), count, np.int32)
            if not compiled:
                traced = steps.lower(self.waves[0], batches[0], counts, *constants[0])
                in_background(meanwhile)
                compiled = traced.compile(devices.compiler_options(stage.lengthy))
            with hosts.exchanging():
                results = [
                    compiled(state, wave, counts, *more)
                    for state, wave, more in zip(self.waves, batches, constants, strict=True)
                ]
                totals = np.sum(layout.collect([totals for _, totals in results]), axis=0)
            self.waves = [state for state, _ in results]
            seconds = (time.perf_counter() - clock) / count
            pace.add(count * stage.samples_per_step, count * seconds, waited)
            for loss, weight in totals[:count].tolist():
                at.loss_sum += loss
                at.loss_count += weight
                self._require_finite(at.loss_sum)
                at.step, at.seconds = at.step + 1, at.seconds + seconds
                if at.step == stage.steps_per_epoch:
                    self._end_epoch()
            yield
            clock = time.perf_counter()

    def host_states(self) -> list[State]:
        states = self.stage.layout.collect(self.waves)
        self._require_finite(*jax.tree.leaves(states))
        return states

    @property
    def _arch(self) -> Architecture:
        return self.stage.arch.replace(axis_name=self.stage.layout.axis_name)

    @functools.cached_property
    def _steps_per_dispatch(self) -> int:
        arch, layout = self.stage.arch, self.stage.layout
        samples = layout.per_device(self.stage.batch_size)
        flops = CPU_DISPATCH_FLOPS if jax.default_backend() == "cpu" else ACCELERATOR_DISPATCH_FLOPS
        cells = len(layout.waves) * samples * arch.max_length * arch.channels
        by_time, by_memory = flops // (samples * cost.flops(arch)), DISPATCH_CELLS // cells
        return max(1, int(min(by_time, by_memory, MOST_STEPS_PER_DISPATCH)))

    def _dispatches(self, first_epoch: int, first_step: int) -> Iterator[list[Step]]:
        """Steps, a few at a time. They run on from epoch to epoch, but never past a validation."""
        stage, size, waiting = self.stage, self._steps_per_dispatch, list[Step]()
        for epoch in range(first_epoch, stage.epochs):
            for one in stage.steps(epoch, first_step if epoch == first_epoch else 0):
                if len(waiting := [*waiting, one]) == size:
                    yield waiting
                    waiting = []
            if waiting and self._validates_after(epoch + 1):
                yield waiting
                waiting = []

    def _validates_after(self, epoch: int) -> bool:
        return epoch % self.stage.every == 0 or epoch == self.stage.epochs

    def _stack(self, reader: Examples | Reader, steps: list[Step]) -> tuple[list[Batch], int]:
        """For each wave, (local devices, steps, per device, ...) arrays, always of one shape."""
        stage = self.stage
        shares = np.stack([stage.layout.shares(one, stage.batch_size) for one in steps], axis=2)
        unused = ((0, 0), (0, 0), (0, self._steps_per_dispatch - len(steps)), (0, 0))
        shares = np.pad(shares, unused, constant_values=-1)
        return list(map(reader.batch, shares)), len(steps)

    def _end_epoch(self) -> None:
        stage, at = self.stage, self.position
        row = {
            "stage": stage.name,
            "epoch": at.epoch + 1,
            "samples": stage.epoch_size * stage.layout.members,
            "seconds": round(at.seconds, 4),
            "train_loss": at.loss_sum / max(at.loss_count, 1),
            "validation_loss": None,
        }
        if self._validates_after(at.epoch + 1):
            members = stage.layout.collect([state.variables for state in self.waves])
            self._require_finite(*jax.tree.leaves(members))
            loss = self._validation_loss(stage.validation) if stage.validation else None
            if loss is None or loss <= min(loss, at.lowest[0]) * (1 + stage.tolerance):
                self.best = methods.ensemble(members)
                at.best_epoch, at.best_loss = at.epoch + 1, loss
            row["validation_loss"] = loss
        at.history.append(row)
        at.epoch, at.step, at.loss_sum, at.loss_count, at.seconds = at.epoch + 1, 0, 0.0, 0.0, 0.0

    def _validation_loss(self, examples: Examples) -> float | None:
        """None when there is nothing to score, as when no mask fell on a known cell."""
        stage, layout, size = self.stage, self.stage.layout, self.stage.batch_size
        validate = step.compile_validation(self._arch, stage.objective)
        keys, held = layout.spread(stage.keys("validation")), stage.split.held
        totals = np.zeros(2)
        for first in range(0, max(map(len, held)), size):
            shares = layout.shares([numbers[first : first + size] for numbers in held], size)
            waves = zip(self.waves, shares, keys, strict=True)
            results = [validate(state.variables, examples.batch(n), key) for state, n, key in waves]
            totals += np.sum(layout.collect(results), axis=0)
        self._require_finite(totals)
        return float(totals[0] / totals[1]) if totals[1] else None

    def _require_finite(self, *values: float | np.ndarray) -> None:
        if not all(np.isfinite(value).all() for value in values):
            raise TrainingStopped(
                f"The loss stopped being finite in {self.stage.name} epoch "
                f"{self.position.epoch + 1}. The last checkpoint was left as it was. Lower the "
                "learning rate, or look for extreme values in the data, and train in a new "
                "workdir."
            )
