"""The losses that need no labels: restoring hidden cells, and learning which samples are alike."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from tst_jax import masks
from tst_jax.config import from_section
from tst_jax.core.model import Fitted
from tst_jax.core.network import Flags
from tst_jax.series import channel_numbers
from tst_jax.series.examples import Batch
from tst_jax.training import Mean
from tst_jax.training.loop import Apply, Context, Objective

SHARE_WITHOUT_CALENDAR = 0.1
SPREAD_WEIGHT = 0.1
EASIEST = 0.03  # the least spread that counts
WILDEST = 10  # the largest error that counts, in spreads
KNOTS = 6  # the speed of warped time changes this many times in a sample
TEMPERATURE = 0.3  # of the likeness of two vectors
SHARPNESS = 2.0  # of the likeness of two samples
NEIGHBOURS_SHARE = 0.7  # of a contrastive target; the rest is the sample's other view
RESTORING_WEIGHT = 0.5

Sample = Float[Array, "time channels"]
Pairs = Float[Array, "batch global_batch"]
PairFlags = Bool[Array, "batch global_batch"]


def sample_keys(key: PRNGKeyArray, batch: Batch) -> PRNGKeyArray:
    """Returns a key for each sample, which follows it to whichever device it lands on."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, batch.number)


def folded(keys: PRNGKeyArray, purpose: int) -> PRNGKeyArray:
    """Returns other keys for the same samples."""
    return jax.vmap(jax.random.fold_in, (0, None))(keys, purpose)


def run(
    apply: Apply, batch: Batch, hidden: Flags | None, keys: PRNGKeyArray, context: Context
) -> Any:
    """Returns the network's output. Each sample's dropout comes from its own key.

    In training the calendar is sometimes lost, so that the model also serves data without times.

    Args:
        apply: Runs the network.
        batch: What it reads.
        hidden: The cells that it may not see, if any.
        keys: One for each sample.
        context: Of the step.

    Returns:
        Whatever the network gives.
    """
    calendar = batch.calendar
    if context.progress is not None and calendar.size:
        draws = jax.vmap(jax.random.uniform)(folded(keys, 2))
        calendar *= draws[:, None, None] > SHARE_WITHOUT_CALENDAR
    seeds = jax.random.key_data(keys)[:, 0]
    return apply(batch.values, batch.valid, calendar, hidden, seeds=seeds)


def penalty(errors: Float[Array, "*any"], huber_delta: float) -> Float[Array, "*any"]:
    """Returns squared errors. Beyond `huber_delta` they grow linearly, so spikes cannot rule."""
    return 2 * optax.huber_loss(errors, delta=huber_delta) if huber_delta else jnp.square(errors)


@dataclass(frozen=True)
class Masking:
    """The `mask.*` config keys. A horizon or `hide_channels` replaces `kind`."""

    kind: str = "geometric"
    rate: float = 0.15
    final_rate: float | None = None
    mean_length: float = 3.0
    shared: bool = False
    hide_channels: tuple[int, ...] = ()
    keep_channels: tuple[int, ...] = ()
    horizon: int = 0
    gap_lengths: tuple[int, ...] = ()  # of the training data's own gaps

    @classmethod
    def of(cls, model: Fitted, **more: Any) -> "Masking":
        """Returns what the model's config asks for."""
        mask = model.config.mask
        kept = channel_numbers(model.names, mask.keep_channels, "mask.keep_channels")
        hidden = model.hidden_channels
        return from_section(cls, mask, hide_channels=hidden, keep_channels=kept, **more)

    def sample(self, key: PRNGKeyArray, shape: masks.Shape, progress: ArrayLike = 0) -> masks.Mask:
        """Returns one sample's mask, true where hidden. `progress` runs from 0 to 1."""
        rate = self.rate + ((self.final_rate or self.rate) - self.rate) * jnp.asarray(progress)
        if self.hide_channels:
            return masks.channels(shape, self.hide_channels)
        if self.horizon:
            hidden = masks.future(shape, self.horizon)
        elif self.kind == "mixed":
            hidden = masks.mixed(key, shape)
        elif self.kind == "outages":
            hidden = masks.outages(key, shape, self.gap_lengths)
        elif self.kind == "bernoulli":
            hidden = masks.bernoulli(key, shape, rate)
        else:
            hidden = masks.geometric(key, shape, rate, self.mean_length)
        kept = masks.channels(shape, self.keep_channels)
        return (hidden[:, :1] if self.shared else hidden) & ~kept


@dataclass(frozen=True)
class Reconstruction(Objective):
    """The paper's loss: the squared error of the hidden cells alone."""

    masking: Masking
    huber_delta: float = 0.0

    @property
    def name(self) -> str:
        return "scaled Huber loss" if self.huber_delta else "scaled MSE"

    def __call__(self, apply: Apply, batch: Batch, key: PRNGKeyArray, context: Context) -> Mean:
        return self.loss(*self.restore(apply, batch, key, context), batch.values)

    def restore(
        self, apply: Apply, batch: Batch, key: PRNGKeyArray, context: Context
    ) -> tuple[Any, Flags]:
        """Hides some cells. Returns the network's output, and the hidden cells that were read."""
        keys = sample_keys(key, batch)
        progress = 0.0 if context.progress is None else context.progress
        shape = batch.values.shape[1:]
        hidden = jax.vmap(lambda key: self.masking.sample(key, shape, progress))(keys)
        scored = hidden & batch.valid[..., None] & ~jnp.isnan(batch.values)
        return run(apply, batch, hidden, keys, context), scored

    def loss(self, output: Any, scored: Flags, truth: Array) -> Mean:
        """Returns the mean penalty of the `scored` cells."""
        errors = jnp.where(scored, output.value - truth, 0)
        return Mean(penalty(errors, self.huber_delta).sum(), scored.sum(dtype=jnp.float32))


@dataclass(frozen=True)
class Estimation(Reconstruction):
    """For outputs that also have a `spread`, which learns the size of their errors.

    Errors count in the output's `unit`, and not at all where that is 0. An output may cover only
    the last steps.
    """

    targets: tuple[int, ...] = ()  # the channels that are estimated; none means all
    evens_out: bool = False  # easy cells, such as those of short gaps, teach as much as hard ones

    def loss(self, output: Any, scored: Flags, truth: Array) -> Mean:
        fixed = jax.lax.stop_gradient
        channels = jnp.array(self.targets) if self.targets else slice(None)
        covered = np.s_[:, -output.value.shape[1] :, channels]
        scored = scored[covered] & (output.unit > 0)
        unit = jnp.where(scored, output.unit, 1)
        errors = jnp.where(scored, output.value - truth[covered], 0) / unit
        spread = jnp.where(scored, output.spread / unit, 1)
        penalties = penalty(errors, self.huber_delta)
        taught = penalties / (fixed(spread) + EASIEST) if self.evens_out else penalties
        misjudged = jnp.minimum(abs(fixed(errors)), WILDEST * fixed(spread)) / spread
        taught = (taught + SPREAD_WEIGHT * (misjudged + jnp.log(spread))).sum()
        # The gradient is of all that, and the value that is shown of the errors alone.
        total = fixed(penalties.sum()) + (taught - fixed(taught))
        return Mean(total, scored.sum(dtype=jnp.float32))


@dataclass(frozen=True)
class Augmentation:
    """Random changes that leave a sample what it is. Fields are the `augment.*` config keys."""

    warp: float = 0.0
    scale: float = 0.0
    rate: float = 1.0
    adapt: float = 0.0

    def apply(
        self, key: PRNGKeyArray, x: Sample, valid: Bool[Array, " time"], strength: ArrayLike = 1.0
    ) -> Sample:
        """Returns one sample, warped in time and scaled by channel, or else as it is."""
        if not self.warp and not self.scale:
            return x
        choice, key = jax.random.split(key)
        noise = strength * jax.random.normal(key, (KNOTS + 2 + x.shape[1],))
        changed = _warp(x, valid.sum(), self.warp * noise[: KNOTS + 2]) if self.warp else x
        changed *= jnp.exp(self.scale * noise[KNOTS + 2 :])
        # Warping smooths a rough series, so the network must also see some as they are.
        return jnp.where(jax.random.bernoulli(choice, self.rate), changed, x)


VIEWS = Augmentation(warp=0.2, scale=0.12)


def _warp(x: Sample, length: Array, noise: Float[Array, " knots+2"]) -> Sample:
    """Replays the real steps at a varying speed, starting and ending a little early or late."""
    first = noise[KNOTS] / KNOTS
    last = 1 + noise[KNOTS + 1] / KNOTS
    advances = (last - first) * jax.nn.softmax(noise[:KNOTS])  # from each knot to the next
    end = jnp.maximum(length - 1, 0)
    phase = jnp.arange(len(x)) / jnp.maximum(end, 1)
    passed = jnp.clip(KNOTS * phase - jnp.arange(KNOTS)[:, None], 0, 1)
    return resample(x, jnp.clip(first + (advances[:, None] * passed).sum(axis=0), 0, 1) * end, end)


def resample(x: Sample, source: Float[Array, " time"], end: Array) -> Sample:
    """Returns a sample at fractional steps, of which none is after `end`."""
    below = source.astype(int)
    above = jnp.minimum(below + 1, end)
    return x[below] + (x[above] - x[below]) * (source - below)[:, None]


@dataclass(frozen=True)
class Contrast(Reconstruction):
    """Two damaged views of each sample should lie near each other, and near its neighbours'.

    Neighbours are soft targets, as in SoftCLT (Lee et al. 2024); here they go by values and by
    spectrum. Without them, samples that are aligned and alike would be pushed apart.
    """

    name = "contrastive loss"

    def __call__(self, apply: Apply, batch: Batch, key: PRNGKeyArray, context: Context) -> Mean:
        twice = jax.tree.map(lambda x: jnp.concatenate([x, x]), batch)
        views = twice._replace(number=jnp.concatenate([2 * batch.number, 2 * batch.number + 1]))
        targets, others = contrast_targets(views, context.axis_name)

        keys = folded(sample_keys(key, views), 3)
        views = views._replace(values=jax.vmap(VIEWS.apply)(keys, views.values, views.valid))
        output, scored = self.restore(apply, views, key, context)
        likeness = output.vectors @ _gathered(context.axis_name, output.vectors).T / TEMPERATURE
        contrast = optax.softmax_cross_entropy(jnp.where(others, likeness, -1e4), targets)
        errors = self.loss(output, scored, views.values).total
        errors /= self.masking.rate * output.value[0].size
        counted = views.valid.any(axis=1)
        total = (contrast * counted).sum() + RESTORING_WEIGHT * errors
        return Mean(total, counted.sum(dtype=jnp.float32))


def contrast_targets(views: Batch, axis_name: str | None = None) -> tuple[Pairs, PairFlags]:
    """Returns how strongly each view is drawn to each other one.

    Args:
        views: Undamaged. Those of sample n have the numbers 2n and 2n + 1.
        axis_name: That of the devices which hold the rest of the batch.

    Returns:
        Weights that add up to 1 for each view; and which views are real, and not that one itself.
    """
    numbers = _gathered(axis_name, views.number)
    others = (views.number[:, None] != numbers) & (numbers >= 0)
    twin = views.number[:, None] // 2 == numbers // 2

    def log_distances(features: Array) -> Pairs:
        rows = features.reshape(len(features), -1)
        squares = squared_distances(rows, _gathered(axis_name, rows))
        return jnp.log(squares.clip(0) / rows.shape[1] + 1e-3)

    x = jnp.nan_to_num(views.values)
    far = log_distances(x) + log_distances(abs(jnp.fft.rfft(x, axis=1, norm="ortho")))
    spread = jnp.nan_to_num(far.std(axis=1, keepdims=True, where=others & ~twin)) + 1e-3
    near = jax.nn.softmax(-SHARPNESS * far / spread, where=others & ~twin)
    return (NEIGHBOURS_SHARE * near + (1 - NEIGHBOURS_SHARE) * twin) * others, others


def _gathered(axis_name: str | None, x: Array) -> Array:
    """Returns the rows of all devices."""
    return jax.lax.all_gather(x, axis_name, tiled=True) if axis_name else x


def squared_distances(a: Float[Any, "n d"], b: Float[Any, "m d"]) -> Float[Any, "n m"]:
    """Returns the squared distance from each row of `a` to each of `b`, in NumPy or JAX."""
    return (a**2).sum(axis=1, keepdims=True) + (b**2).sum(axis=1) - 2 * a @ b.T


def pretext(model: Fitted) -> Reconstruction:
    """Returns the loss of pre-training. Contrast hides whole tokens, since cells are too easy."""
    config = model.config
    if config.pretrain.objective == "masked":
        return Reconstruction(Masking.of(model), config.train.huber_delta)
    return Contrast(Masking.of(model, mean_length=config.model.stride), config.train.huber_delta)
