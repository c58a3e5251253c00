"""One stage of training: epochs of steps, validation between them, and the best weights so far."""

import functools
import math
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from tst_jax.corpus.stream import Reader, Stream
from tst_jax.errors import TrainingStopped
from tst_jax.series.examples import Batch, Examples
from tst_jax.series.splits import Split
from tst_jax.training import (
    Mean,
    TrainState,
    create_state,
    devices,
    hosts,
    make_train_step,
    sum_across,
)
from tst_jax.training.optimizer import Optimizer

# A dispatch should last about a second of CPU time: long enough to pay for its buffers, short
# enough for progress and Ctrl-C.
CPU_DISPATCH_FLOPS = 1e10
ACCELERATOR_DISPATCH_FLOPS = 1e12
DISPATCH_CELLS = 2**22
MOST_STEPS_PER_DISPATCH = 32

Step = tuple[np.ndarray, ...]  # the numbers of each member's examples
Apply = Callable[..., Any]  # runs the network, in training mode or not
OTHER_MEMBERS, BLEND = "other_members", "blend"  # collections that belong to no one member


class Context(NamedTuple):
    """What an objective knows of the step that it is in."""

    progress: Float[Array, ""] | None = None  # from 0 to 1 over a stage; None in validation
    variables: PyTree = None
    axis_name: str | None = None


class Objective:
    """The loss of a stage. Subclasses are frozen dataclasses, since steps are kept by its hash."""

    @property
    def name(self) -> str:
        """What plots call it."""
        return "loss"

    def __call__(self, apply: Apply, batch: Batch, key: PRNGKeyArray, context: Context) -> Mean:
        """Returns the loss of this device's share of the batch."""
        raise NotImplementedError

    def adapted(self, variables: PyTree, loss: Float[Array, ""] | None = None) -> PyTree:
        """Returns the variables after a step with this mean loss, or before the first step."""
        return variables


def ensemble(members: Sequence[PyTree]) -> PyTree:
    """Returns the first member's variables, with the others' stacked in a further collection."""
    first, *others = members
    if not others:
        return first
    return first | {OTHER_MEMBERS: jax.tree.map(lambda *leaves: np.stack(leaves), *others)}


def members_of(variables: PyTree) -> list[PyTree]:
    """Returns each member's own variables. It undoes `ensemble`."""
    first = {name: x for name, x in variables.items() if name not in (OTHER_MEMBERS, BLEND)}
    leaves, structure = jax.tree.flatten(variables.get(OTHER_MEMBERS, {}))
    return [first, *(jax.tree.unflatten(structure, one) for one in zip(*leaves, strict=True))]


def entropy(seed: int, purpose: str, *more: int) -> np.random.SeedSequence:
    """Returns a random seed. All start here, so none depends on devices or on having resumed."""
    return np.random.SeedSequence([seed, zlib.crc32(purpose.encode()), *more])


@dataclass(frozen=True)
class Stage:
    """What a stage trains, on which examples, and for how long."""

    name: str
    network: nn.Module  # whose BatchNorm spans the `axis_name` of this stage's layout
    sample_flops: int  # of its forward pass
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
    closed_form: PyTree = field(default_factory=dict)  # collections that are fitted beforehand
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
        return 3 * self.sample_flops * self.epoch_size * self.epochs * self.layout.members

    def entropy(self, purpose: str, member: int, *more: int) -> np.random.SeedSequence:
        name = f"{self.name}/{purpose}" + (f"/{member}" if member else "")
        return entropy(self.seed, name, *more)

    def keys(self, purpose: str) -> list[np.ndarray]:
        """Returns the data of a random key for each member, which travels like any array."""
        return [self.entropy(purpose, i).generate_state(2) for i in range(self.layout.members)]

    @devices.on_host()
    def initial_variables(self) -> list[PyTree]:
        """Returns each member's random start, on the host."""
        example = self.examples.batch(np.array([-1]))[:3]
        return [jax.device_get(_initialise(self.network, x, example)) for x in self.keys("weights")]

    def batches(self, epoch: int, member: int = 0) -> list[np.ndarray]:
        """Returns an epoch's batches, evened out so that no tiny last one upsets BatchNorm."""
        rng = np.random.default_rng(self.entropy("order", member, epoch))
        order = rng.permutation(self.split.kept[member])
        return np.array_split(np.resize(order, self.epoch_size), self.steps_per_epoch)

    def steps(self, epoch: int, first: int) -> Iterator[Step]:
        """Yields an epoch's steps from the `first` on. A stream shuffles itself, so they count."""
        members = self.layout.members
        count = self.steps_per_epoch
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
    waves: list[TrainState]  # on the devices
    best: PyTree  # on the host; several members' as an ensemble
    position: Position = field(default_factory=Position)
    pace: Pace = field(default_factory=Pace)

    @classmethod
    def start(cls, stage: Stage, members: Sequence[PyTree]) -> "Trainer":
        """Returns a trainer whose members begin with these variables."""
        members = [stage.objective.adapted(one | stage.closed_form) for one in members]
        states = [fresh_state(stage.optimizer, variables) for variables in members]
        return cls(stage, stage.layout.place(states), ensemble(members))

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
        layout = stage.layout
        length = stage.epochs * stage.steps_per_epoch
        steps = _training(stage.network, stage.objective, stage.optimizer, layout.axis_name)
        before = round(length * stage.begins_at / (1 - stage.begins_at))
        span = np.array([before, before + length], np.int32)
        constants = layout.spread([(key, span) for key in stage.keys("steps")])
        # On several hosts, a pmap that was compiled ahead cannot take one host's arrays.
        compiled = steps if jax.process_count() > 1 else None
        stack = functools.partial(self._stack, stage.reader())
        clock = time.perf_counter()
        for batches, count in devices.prefetched(stack, self._dispatches(at.epoch, at.step)):
            if self.finished:
                return
            waited = time.perf_counter() - clock
            counts = np.full(jax.local_device_count(), count, np.int32)
            waves = zip(self.waves, batches, constants, strict=True)
            calls = devices.hollow([(state, wave, counts, *more) for state, wave, more in waves])
            if not compiled:
                traced = steps.lower(*calls[0])
                devices.in_background(meanwhile)
                compiled = traced.compile(devices.compiler_options(stage.lengthy))
            with hosts.exchanging():
                results = [compiled(*arguments) for arguments in calls]
                totals = np.sum(layout.collect([totals for _, totals in results]), axis=0)
            self.waves = [state for state, _ in results]
            seconds = (time.perf_counter() - clock) / count
            self.pace.add(count * stage.samples_per_step, count * seconds, waited)
            for loss, weight in totals[:count].tolist():
                at.loss_sum += loss
                at.loss_count += weight
                self._require_finite(at.loss_sum)
                at.step += 1
                at.seconds += seconds
                if at.step == stage.steps_per_epoch:
                    self._end_epoch()
            yield
            clock = time.perf_counter()

    def host_states(self) -> list[TrainState]:
        states = self.stage.layout.collect(self.waves)
        self._require_finite(*jax.tree.leaves(states))
        return states

    @functools.cached_property
    def _steps_per_dispatch(self) -> int:
        stage = self.stage
        samples = stage.layout.per_device(stage.batch_size)
        flops = CPU_DISPATCH_FLOPS if jax.default_backend() == "cpu" else ACCELERATOR_DISPATCH_FLOPS
        cells = len(stage.layout.waves) * samples * math.prod(stage.examples.sources[0].shape)
        by_time = flops // (samples * stage.sample_flops)
        by_memory = DISPATCH_CELLS // cells
        return max(1, int(min(by_time, by_memory, MOST_STEPS_PER_DISPATCH)))

    def _dispatches(self, first_epoch: int, first_step: int) -> Iterator[list[Step]]:
        """Yields a few steps at a time. They run across epochs, but never past a validation."""
        stage = self.stage
        waiting: list[Step] = []
        for epoch in range(first_epoch, stage.epochs):
            for one in stage.steps(epoch, first_step if epoch == first_epoch else 0):
                waiting.append(one)
                if len(waiting) == self._steps_per_dispatch:
                    yield waiting
                    waiting = []
            if waiting and self._validates_after(epoch + 1):
                yield waiting
                waiting = []

    def _validates_after(self, epoch: int) -> bool:
        return epoch % self.stage.every == 0 or epoch == self.stage.epochs

    def _stack(self, reader: Examples | Reader, steps: list[Step]) -> tuple[list[Batch], int]:
        """Returns each wave's batches, always of the shape (local devices, steps, per device)."""
        stage = self.stage
        shares = np.stack([stage.layout.shares(one, stage.batch_size) for one in steps], axis=2)
        unused = ((0, 0), (0, 0), (0, self._steps_per_dispatch - len(steps)), (0, 0))
        shares = np.pad(shares, unused, constant_values=-1)
        return list(map(reader.batch, shares)), len(steps)

    def _end_epoch(self) -> None:
        stage, at = self.stage, self.position
        row = {
            "stage": stage.name,
            "epoch": len(at.history) + 1,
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
                self.best = ensemble(members)
                at.best_epoch, at.best_loss = at.epoch + 1, loss
            row["validation_loss"] = loss
        at.history.append(row)
        at.epoch, at.step, at.loss_sum, at.loss_count, at.seconds = at.epoch + 1, 0, 0.0, 0.0, 0.0

    def _validation_loss(self, examples: Examples) -> float | None:
        """Returns None when there is nothing to score, as when no mask fell on a known cell."""
        stage, layout, size = self.stage, self.stage.layout, self.stage.batch_size
        validate = _validation(stage.network, stage.objective, layout.axis_name)
        keys, held = layout.spread(stage.keys("validation")), stage.split.held
        totals = np.zeros(2)
        for first in range(0, max(map(len, held)), size):
            shares = layout.shares([numbers[first : first + size] for numbers in held], size)
            waves = zip(self.waves, shares, keys, strict=True)
            calls = [(state.variables, examples.batch(n), key) for state, n, key in waves]
            results = [validate(*arguments) for arguments in devices.hollow(calls)]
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


def fresh_state(optimizer: Optimizer, variables: PyTree) -> TrainState:
    """Returns the state before a stage's first step, made on the host without compiling."""
    shapes = jax.eval_shape(optimizer.at(0.0).init, variables["params"])
    zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return TrainState(np.zeros((), np.int32), variables, zeros)  # type: ignore[arg-type]


def _wrapped(key_data: Array) -> PRNGKeyArray:
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


@functools.partial(jax.jit, static_argnums=0, compiler_options=devices.RUNS_ONCE)
def _initialise(network: nn.Module, key: Array, example: tuple) -> PyTree:
    return create_state(network, optax.identity(), _wrapped(key), example).variables


@functools.lru_cache(maxsize=32)
def _training(
    network: nn.Module, objective: Objective, optimizer: Optimizer, axis_name: str | None
) -> Any:
    """Returns the pmapped program that takes the first `count` of a stack of batches.

    Its `span` has the schedule's step at which the stage begins, and the schedule's length.
    """

    def steps(state: TrainState, batches: Batch, count: Array, key: Array, span: Array) -> tuple:
        def one(i: Array, carry: tuple[TrainState, Array]) -> tuple[TrainState, Array]:
            state, totals = carry
            progress = (span[0] + state.step + 0.5) / span[1]
            context = Context(progress, state.variables, axis_name)
            loss = functools.partial(objective, context=context)
            descent = optimizer.at(progress)
            step = make_train_step(network, loss, descent, jit=False, axis_name=axis_name)
            state, mean = step(state, jax.tree.map(lambda x: x[i], batches), _wrapped(key))
            variables = objective.adapted(state.variables, mean.divide(mean.total))
            return state._replace(variables=variables), totals.at[i].set(jnp.stack(mean))

        return jax.lax.fori_loop(0, count, one, (state, jnp.zeros((len(batches.number), 2))))

    return devices.pmap(steps, donate_argnums=0)


@functools.lru_cache(maxsize=32)
def _validation(network: nn.Module, objective: Objective, axis_name: str | None) -> Any:
    def validate(variables: PyTree, batch: Batch, key: Array) -> Array:
        key = jax.random.fold_in(_wrapped(key), 0)  # so the masks are the same in every epoch
        apply = functools.partial(network.apply, variables)
        mean = objective(apply, batch, key, Context(None, variables, axis_name))
        return sum_across(jnp.stack(mean), axis_name)

    return devices.pmap(validate)
