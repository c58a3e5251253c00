"""An objective is a value: how to corrupt a batch, and how to score the network's answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from tst_jax.nn import Output
from tst_jax.objectives.augment import Augmentation, replayed
from tst_jax.objectives.masking import Masking

Cells = Float[Array, "batch time channels"]
Hidden = Bool[Array, "batch time channels"]
Progress = Float[Array, ""] | None  # from 0 to 1 over a stage; None in validation
Loss = tuple[Float[Array, ""], Float[Array, ""]]  # a sum and its count, so that shards add up

SHARE_WITHOUT_CALENDAR = 0.1
SPREAD_WEIGHT = 0.1
STRENGTH = "augmentation"  # where its logarithm is kept, among a network's statistics
ADAPTING_PACE, WEAKEST = 0.05, -5.0
EASIEST, WILDEST = 0.03, 10  # the least spread that counts, and the largest error, in spreads


class Batch(NamedTuple):
    """A sample with no valid step only fills the batch, and carries no weight."""

    values: Cells  # scaled, NaN where missing
    valid: Bool[Array, "batch time"]
    targets: Shaped[Array, "batch ..."]
    number: Int[Array, " batch"]  # which example this is; its random keys derive from that


class Context(NamedTuple):
    """What an objective may use to set its own targets."""

    keys: PRNGKeyArray  # one per sample
    progress: Progress
    predict: Callable[[Cells], Array]  # the network as it stands, without dropout or gradient
    axis_name: str | None


class Objective(ABC):
    """Frozen dataclasses, since compiled steps are kept by their hash."""

    @property
    @abstractmethod
    def name(self) -> str:
        """What plots call its loss."""

    def at(self, statistics: PyTree) -> "Objective":
        """As it has adapted to a network so far. Most never change."""
        return self

    def adapted(self, statistics: PyTree, loss: Float[Array, ""] | None = None) -> PyTree:
        """The network's statistics after a step with this mean loss, or before the first."""
        return statistics

    def pose(self, batch: Batch, context: Context) -> Batch:
        """The batch to learn from. Most take it as it is."""
        return batch

    @abstractmethod
    def corrupt(self, keys: PRNGKeyArray, batch: Batch, progress: Progress) -> tuple[Cells, Hidden]:
        """The network's input and the cells to hide from it."""

    @abstractmethod
    def loss(self, output: Output, batch: Batch, hidden: Hidden) -> Loss: ...


def _penalty(errors: Float[Array, "*any"], huber_delta: float) -> Float[Array, "*any"]:
    """The squared error. Beyond a `huber_delta` it grows linearly, so that spikes cannot rule."""
    return 2 * optax.huber_loss(errors, delta=huber_delta) if huber_delta else jnp.square(errors)


def _sometimes_lost(keys: PRNGKeyArray, calendar: Cells) -> Cells:
    """So that the model also serves arrays, which have no times."""
    dice = jax.vmap(lambda key: jax.random.uniform(jax.random.fold_in(key, 2)))(keys)
    return calendar * (dice[:, None, None] > SHARE_WITHOUT_CALENDAR)


@dataclass(frozen=True)
class Reconstruction(Objective):
    masking: Masking
    huber_delta: float = 0.0

    @property
    def name(self) -> str:
        return "scaled Huber loss" if self.huber_delta else "scaled MSE"

    def corrupt(self, keys: PRNGKeyArray, batch: Batch, progress: Progress) -> tuple[Cells, Hidden]:
        stage = 0.0 if progress is None else progress
        hidden = jax.vmap(lambda key: self.masking.sample(key, batch.values.shape[1:], stage))(keys)
        return batch.values, hidden

    def loss(self, output: Output, batch: Batch, hidden: Hidden) -> Loss:
        scored = hidden & batch.valid[..., None] & ~jnp.isnan(batch.values)
        errors = jnp.where(scored, output.value - batch.values, 0)
        return _penalty(errors, self.huber_delta).sum(), scored.sum(dtype=jnp.float32)


@dataclass(frozen=True)
class Estimation(Reconstruction):
    """For networks that also give a spread, which learns the size of their errors."""

    channels: int = 0  # any further columns are the calendar
    targets: tuple[int, ...] = ()  # the channels that are estimated; none means all
    evens_out: bool = False  # easy cells, such as those of short gaps, teach as much as hard ones

    def corrupt(self, keys: PRNGKeyArray, batch: Batch, progress: Progress) -> tuple[Cells, Hidden]:
        values, calendar = jnp.split(batch.values, [self.channels], axis=-1)
        _, hidden = super().corrupt(keys, batch._replace(values=values), progress)
        calendar = calendar if progress is None else _sometimes_lost(keys, calendar)
        return jnp.concatenate([values, calendar], axis=-1), hidden

    def loss(self, output: Output, batch: Batch, hidden: Hidden) -> Loss:
        assert output.spread is not None
        steps, targets = output.value.shape[1], jnp.array(self.targets or range(self.channels))
        truth = batch.values[:, -steps:, targets]
        scored = hidden[:, -steps:, targets] & batch.valid[:, -steps:, None] & ~jnp.isnan(truth)
        scored &= output.unit > 0
        unit = jnp.where(scored, output.unit, 1)
        errors = jnp.where(scored, output.value - truth, 0) / unit
        spread = jnp.where(scored, output.spread / unit, 1)
        fixed, penalties = jax.lax.stop_gradient, _penalty(errors, self.huber_delta)
        taught = penalties / (fixed(spread) + EASIEST) if self.evens_out else penalties
        misjudged = jnp.minimum(abs(fixed(errors)), WILDEST * fixed(spread)) / spread
        taught = (taught + SPREAD_WEIGHT * (misjudged + jnp.log(spread))).sum()
        # The gradient is of all that, and the value that is shown of the errors alone.
        return fixed(penalties.sum()) + (taught - fixed(taught)), scored.sum(dtype=jnp.float32)


@dataclass(frozen=True)
class Supervised(Objective):
    augmentation: Augmentation = field(default_factory=Augmentation)
    cycles: int = field(default=0, kw_only=True)  # of the calendar, which has the last columns

    def corrupt(self, keys: PRNGKeyArray, batch: Batch, progress: Progress) -> tuple[Cells, Hidden]:
        values = batch.values
        if progress is not None:
            values, calendar = jnp.split(values, [values.shape[2] - 2 * self.cycles], axis=-1)
            augmented = partial(jax.vmap(self.augmentation.apply), keys, values, batch.valid)
            # In a branch, or XLA would warp the samples anew wherever the stem reads them.
            values = jax.lax.cond(batch.valid.any(), augmented, lambda: values)
            values = jnp.concatenate([values, _sometimes_lost(keys, calendar)], axis=-1)
        return values, jnp.zeros(values.shape, bool)

    @staticmethod
    def over_real_samples(losses: Float[Array, " batch"], batch: Batch) -> Loss:
        real = batch.valid.any(axis=1)
        return (losses * real).sum(), real.sum(dtype=jnp.float32)


@dataclass(frozen=True)
class Classification(Supervised):
    label_smoothing: float = 0.0
    weights: tuple[float, ...] = ()  # of the classes
    classes: int = 2
    name = "cross-entropy"

    def at(self, statistics: PyTree) -> Objective:
        strength = jnp.exp(statistics[STRENGTH]) if STRENGTH in statistics else 1.0
        return replace(self, augmentation=replace(self.augmentation, strength=strength))

    def adapted(self, statistics: PyTree, loss: Float[Array, ""] | None = None) -> PyTree:
        """Warps teach that a pattern may move, but they erase classes that differ in details."""
        bearable, count = self.augmentation.adapt, self.classes
        if loss is None:
            return ({STRENGTH: np.float32(0)} if bearable and count > 1 else {}) | statistics
        if STRENGTH not in statistics:
            return statistics
        wrong = self.label_smoothing / count
        least = -sum(
            p * math.log(p) for p in [1 - (count - 1) * wrong] + [wrong] * (count - 1) if p
        )
        room = bearable - (loss - least) / (math.log(count) - least)
        moved = jnp.clip(statistics[STRENGTH] + ADAPTING_PACE * room, WEAKEST, 0)
        return statistics | {STRENGTH: moved}

    def loss(self, output: Output, batch: Batch, hidden: Hidden) -> Loss:
        """Targets are classes; or their probabilities, where some are guessed."""
        given, classes = batch.targets, output.value.shape[-1]
        given = jax.nn.one_hot(given, classes) if given.ndim == 1 else given
        labels = optax.smooth_labels(given, self.label_smoothing)
        labels *= (given @ jnp.array(self.weights))[:, None] if self.weights else 1
        return self.over_real_samples(optax.softmax_cross_entropy(output.value, labels), batch)


@dataclass(frozen=True)
class Regression(Supervised):
    huber_delta: float = 0.0
    speed: float = 0.0  # as `augment.speed`
    zeros: tuple[float, ...] = ()  # what a target of 0 is, once scaled

    @property
    def name(self) -> str:
        return "scaled Huber loss" if self.huber_delta else "scaled MSE"

    def pose(self, batch: Batch, context: Context) -> Batch:
        if not self.speed or context.progress is None:
            return batch
        speeds = jnp.exp(self.speed * jax.vmap(jax.random.normal)(context.keys))
        values, valid = jax.vmap(replayed)(batch.values, batch.valid, speeds)
        zeros = jnp.array(self.zeros)
        targets = zeros + (batch.targets - zeros) * speeds[:, None]
        return batch._replace(values=values, valid=valid, targets=targets)

    def loss(self, output: Output, batch: Batch, hidden: Hidden) -> Loss:
        """A missing target is skipped."""
        known = batch.valid.any(axis=1)[:, None] & ~jnp.isnan(batch.targets)
        errors = jnp.where(known, output.value - batch.targets, 0)
        return _penalty(errors, self.huber_delta).mean(-1).sum(), known.mean(-1).sum()
