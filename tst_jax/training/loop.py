"""One stage of training: epochs of steps, validation after each, and the best weights so far."""

import math
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from tst_jax.errors import TrainingStopped
from tst_jax.nn import Architecture
from tst_jax.objectives import Batch, Objective
from tst_jax.training import devices
from tst_jax.training.feed import Examples
from tst_jax.training.optimizer import Optimizer
from tst_jax.training.prefetch import prefetched
from tst_jax.training.step import State, compile_training, compile_validation, initial_state

# A dispatch should last about a second of CPU time: long enough to pay for its buffers, short
# enough for progress and Ctrl-C.
CPU_DISPATCH_FLOPS = 1e10
ACCELERATOR_DISPATCH_FLOPS = 1e12
DISPATCH_CELLS = 2**22
MOST_STEPS_PER_DISPATCH = 32


@dataclass(frozen=True)
class Stage:
    name: str
    arch: Architecture
    objective: Objective
    optimizer: Optimizer
    examples: Examples
    validation: Examples | None
    epochs: int
    batch_size: int
    seed: int
    stride: int = 1  # an epoch draws one example in this many
    patience: int = 0
    tolerance: float = 0.0

    @property
    def epoch_size(self) -> int:
        return -(-len(self.examples) // self.stride)

    @property
    def steps_per_epoch(self) -> int:
        return -(-self.epoch_size // self.batch_size)

    def entropy(self, purpose: str, *more: int) -> np.random.SeedSequence:
        """All randomness starts here, so none of it depends on devices or on having resumed."""
        return np.random.SeedSequence(
            [self.seed, zlib.crc32(f"{self.name}/{purpose}".encode()), *more]
        )

    def key(self, purpose: str) -> np.ndarray:
        return self.entropy(purpose).generate_state(2)

    def batches(self, epoch: int) -> list[np.ndarray]:
        """An epoch's batches, evened out so that no tiny last one upsets BatchNorm."""
        order = np.random.default_rng(self.entropy("order", epoch)).permutation(len(self.examples))
        return np.array_split(order[: self.epoch_size], self.steps_per_epoch)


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
class Trainer:
    """A stage under way. Between two yields of `run` it can be saved, and later rebuilt."""

    stage: Stage
    state: State  # one replica per local device
    best: PyTree  # on the host
    position: Position = field(default_factory=Position)

    @classmethod
    def start(cls, stage: Stage, pretrained: PyTree | None = None) -> "Trainer":
        state = initial_state(stage.arch, stage.optimizer, stage.key("weights"), pretrained)
        return cls(stage, devices.place(state), state.variables)

    @property
    def finished(self) -> bool:
        stage, at = self.stage, self.position
        return at.epoch >= stage.epochs or 0 < stage.patience <= at.epoch - at.lowest[1]

    def run(self) -> Iterator[None]:
        """Trains to the end of the stage, pausing after every dispatch."""
        stage, at = self.stage, self.position
        steps = compile_training(stage.arch, stage.objective, stage.optimizer)
        constants = devices.replicate(
            (stage.key("steps"), np.int32(stage.epochs * stage.steps_per_epoch))
        )
        clock = time.perf_counter()
        for batches, count in prefetched(self._stack, self._dispatches(at.epoch, at.step)):
            if self.finished:
                return
            self.state, totals = steps(
                self.state, batches, devices.replicate(np.int32(count)), *constants
            )
            for loss, weight in devices.to_host(totals)[:count].tolist():
                at.loss_sum += loss
                at.loss_count += weight
            self._require_finite(at.loss_sum)
            at.step += count
            at.seconds += time.perf_counter() - clock
            if at.step == stage.steps_per_epoch:
                self._end_epoch()
            yield
            clock = time.perf_counter()

    def host_state(self) -> State:
        state = devices.to_host(self.state)
        self._require_finite(*jax.tree.leaves(state))
        return state

    @property
    def _steps_per_dispatch(self) -> int:
        arch, samples = self.stage.arch, devices.per_device(self.stage.batch_size)
        flops = CPU_DISPATCH_FLOPS if jax.default_backend() == "cpu" else ACCELERATOR_DISPATCH_FLOPS
        by_time = flops // (samples * arch.flops_per_sample)
        by_memory = DISPATCH_CELLS // (samples * arch.max_length * arch.channels)
        return max(1, int(min(by_time, by_memory, MOST_STEPS_PER_DISPATCH)))

    def _dispatches(self, first_epoch: int, first_step: int) -> Iterator[list[np.ndarray]]:
        size = self._steps_per_dispatch
        for epoch in range(first_epoch, self.stage.epochs):
            batches = self.stage.batches(epoch)[first_step if epoch == first_epoch else 0 :]
            for start in range(0, len(batches), size):
                yield batches[start : start + size]

    def _stack(self, batches: list[np.ndarray]) -> tuple[Batch, int]:
        """(local devices, steps, per device, ...) arrays, always of one shape."""
        unused = [batches[0][:0]] * (self._steps_per_dispatch - len(batches))
        shares = [devices.local_share(batch, self.stage.batch_size) for batch in batches + unused]
        return self.stage.examples.batch(np.stack(shares, axis=1)), len(batches)

    def _end_epoch(self) -> None:
        stage, at = self.stage, self.position
        variables = devices.to_host(self.state.variables)
        self._require_finite(*jax.tree.leaves(variables))
        validation_loss = self._validation_loss(stage.validation) if stage.validation else None
        at.epoch += 1
        at.history.append(
            {
                "stage": stage.name,
                "epoch": at.epoch,
                "samples": stage.epoch_size,
                "seconds": round(at.seconds, 4),
                "train_loss": at.loss_sum / max(at.loss_count, 1),
                "validation_loss": validation_loss,
            }
        )
        at.step, at.loss_sum, at.loss_count, at.seconds = 0, 0.0, 0.0, 0.0
        if validation_loss is None or validation_loss <= at.lowest[0] * (1 + stage.tolerance):
            self.best, at.best_epoch, at.best_loss = variables, at.epoch, validation_loss

    def _validation_loss(self, examples: Examples) -> float | None:
        """None when there is nothing to score, as when no mask fell on a known cell."""
        stage, size = self.stage, self.stage.batch_size
        step = compile_validation(stage.arch, stage.objective)
        key = devices.replicate(stage.key("validation"))
        totals = np.zeros(2)
        for numbers in np.split(np.arange(len(examples)), range(size, len(examples), size)):
            batch = examples.batch(devices.local_share(numbers, size))
            totals += devices.to_host(step(self.state.variables, batch, key))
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
