"""Learning without labels which samples are alike."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tst_jax.nn import Output
from tst_jax.nn.layers import on_all_devices
from tst_jax.objectives.augment import Augmentation
from tst_jax.objectives.losses import Batch, Context, Hidden, Loss, Reconstruction

TEMPERATURE = 0.3
NEIGHBOURS_SHARE = 0.7  # of the target; the rest is the sample's other view
SHARPNESS = 2.0
RESTORING_WEIGHT = 0.5

Pairs = Float[Array, "batch global_batch"]


@dataclass(frozen=True)
class Contrast(Reconstruction):
    """Two damaged views of each sample should lie near each other, and near its neighbours'.

    Neighbours are soft targets, as in SoftCLT (Lee et al. 2024); here they go by values and by
    spectrum. Without them, samples that are aligned and alike would be pushed apart.
    """

    augmentation: Augmentation = field(default_factory=Augmentation)
    name = "contrastive loss"

    def pose(self, batch: Batch, context: Context) -> Batch:
        values, valid, _, sample = jax.tree.map(lambda x: jnp.concatenate([x, x]), batch)
        view = jnp.arange(len(sample)) >= len(batch.number)
        number = 2 * sample + view
        samples, numbers = (on_all_devices(x, context.axis_name) for x in (sample, number))
        twin = sample[:, None] == samples
        near = _neighbours(jnp.nan_to_num(values), ~twin & (samples >= 0), context.axis_name)
        targets = NEIGHBOURS_SHARE * near + (1 - NEIGHBOURS_SHARE) * twin
        targets = jnp.where((number[:, None] != numbers) & (samples >= 0), targets, -1)

        keys = jax.vmap(jax.random.fold_in)(jnp.concatenate([context.keys] * 2), view)
        return Batch(jax.vmap(self.augmentation.apply)(keys, values, valid), valid, targets, number)

    def loss(self, output: Output, batch: Batch, hidden: Hidden) -> Loss:
        assert output.likeness is not None
        likeness, real = output.likeness, batch.valid.any(axis=1)
        scores = jax.nn.log_softmax(jnp.where(batch.targets < 0, -1e4, likeness / TEMPERATURE))
        contrast = -(jnp.maximum(batch.targets, 0) * scores).sum(axis=1)
        errors, _ = super().loss(output, batch, hidden)
        usually_hidden = self.masking.rate * output.value[0].size
        total = (contrast * real).sum() + RESTORING_WEIGHT * errors / usually_hidden
        return total, real.sum(dtype=jnp.float32)


def _neighbours(x: Array, others: Bool[Array, "batch global_batch"], axis: str | None) -> Pairs:
    """Weights that add up to 1 over each sample's `others`."""

    def distances(features: Array) -> Pairs:
        own = features.reshape(len(features), -1)
        every = on_all_devices(own, axis)
        squares = (own**2).sum(1, keepdims=True) + (every**2).sum(1) - 2 * own @ every.T
        return jnp.log(jnp.maximum(squares, 0) / own.shape[1] + 1e-3)

    far = distances(x) + distances(abs(jnp.fft.rfft(x, axis=1, norm="ortho")))
    spread = jnp.nan_to_num(far.std(axis=1, keepdims=True, where=others)) + 1e-3
    return jax.nn.softmax(-SHARPNESS * far / spread, where=others)
