"""An objective is a value: how to corrupt a batch, and how to score the network's answer."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from tst_jax.objectives.augment import Augmentation
from tst_jax.objectives.masking import Masking

Cells = Float[Array, "batch time channels"]
Hidden = Bool[Array, "batch time channels"]
Loss = tuple[Float[Array, ""], Float[Array, ""]]  # a sum and its count, so that shards add up


class Batch(NamedTuple):
    """A sample with no valid step only fills the batch, and carries no weight."""

    values: Cells  # scaled, NaN where missing
    valid: Bool[Array, "batch time"]
    targets: Shaped[Array, "batch ..."]
    number: Int[Array, " batch"]  # which example this is; its random keys derive from that


class Objective(Protocol):
    def __hash__(self) -> int:
        """Compiled steps are kept by it."""

    @property
    def name(self) -> str:
        """What plots call its loss."""

    def corrupt(
        self, keys: PRNGKeyArray, batch: Batch, progress: Array | None
    ) -> tuple[Cells, Hidden]:
        """The network's input and the cells to hide from it. `progress` is None in validation."""

    def loss(self, outputs: Array, batch: Batch, hidden: Hidden, /) -> Loss: ...


def _penalty(errors: Float[Array, "*any"], huber_delta: float) -> Float[Array, "*any"]:
    """The squared error. Beyond a `huber_delta` it grows linearly, so that spikes cannot rule."""
    return 2 * optax.huber_loss(errors, delta=huber_delta) if huber_delta else jnp.square(errors)


@dataclass(frozen=True)
class Reconstruction:
    masking: Masking
    huber_delta: float = 0.0

    @property
    def name(self) -> str:
        return "scaled Huber loss" if self.huber_delta else "scaled MSE"

    def corrupt(
        self, keys: PRNGKeyArray, batch: Batch, progress: Array | None
    ) -> tuple[Cells, Hidden]:
        stage = 0.0 if progress is None else progress
        hidden = jax.vmap(lambda key: self.masking.sample(key, batch.values.shape[1:], stage))(keys)
        return batch.values, hidden

    def loss(self, estimate: Cells, batch: Batch, hidden: Hidden) -> Loss:
        scored = hidden & batch.valid[..., None] & ~jnp.isnan(batch.values)
        errors = jnp.where(scored, estimate - batch.values, 0)
        return _penalty(errors, self.huber_delta).sum(), scored.sum(dtype=jnp.float32)


@dataclass(frozen=True)
class _Supervised:
    augmentation: Augmentation = field(default_factory=Augmentation)

    def corrupt(
        self, keys: PRNGKeyArray, batch: Batch, progress: Array | None
    ) -> tuple[Cells, Hidden]:
        values = batch.values
        if progress is not None:
            values = jax.vmap(self.augmentation.apply)(keys, values, batch.valid)
        return values, jnp.zeros(values.shape, bool)

    @staticmethod
    def over_real_samples(losses: Float[Array, " batch"], batch: Batch) -> Loss:
        real = batch.valid.any(axis=1)
        return (losses * real).sum(), real.sum(dtype=jnp.float32)


@dataclass(frozen=True)
class Classification(_Supervised):
    label_smoothing: float = 0.0
    name = "cross-entropy"

    def loss(self, logits: Float[Array, "batch classes"], batch: Batch, hidden: Hidden) -> Loss:
        labels = jax.nn.one_hot(batch.targets, logits.shape[-1])
        labels = optax.smooth_labels(labels, self.label_smoothing)
        return self.over_real_samples(optax.softmax_cross_entropy(logits, labels), batch)


@dataclass(frozen=True)
class Regression(_Supervised):
    huber_delta: float = 0.0

    @property
    def name(self) -> str:
        return "scaled Huber loss" if self.huber_delta else "scaled MSE"

    def loss(self, estimate: Float[Array, "batch targets"], batch: Batch, hidden: Hidden) -> Loss:
        """A missing target is skipped."""
        known = batch.valid.any(axis=1)[:, None] & ~jnp.isnan(batch.targets)
        errors = jnp.where(known, estimate - batch.targets, 0)
        return _penalty(errors, self.huber_delta).mean(-1).sum(), known.mean(-1).sum()
