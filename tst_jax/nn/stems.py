"""Other ways from steps to tokens than the paper's. They learn local shapes from few samples.

All of them expect any padding to be 0, and to come after a sample's real steps.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tst_jax.nn.layers import (
    TORCH_INIT,
    BatchNorm,
    Layer,
    Rows,
    Steps,
    Valid,
    in_blocks,
    instance_statistics,
    last_real,
    pad_time,
    patches,
)

SCALES = 4  # dilations of `MultiScale`, and resolutions of `Pyramid`
DILATIONS = 6  # of `Shapes`
LOOKS = 4  # the most places in a token at which `Shapes` and `Pyramid` convolve
FLAT = 1e-3  # the size below which a patch has no shape
PEAKS = 2  # that `Spectrum` looks for in each token
SPECTRUM_WIDTH = 16
SPECTRUM_TAPS = 5


class Stem(Layer):
    """Turns (x, valid, train) into (batch, tokens, d_model).

    The fields are those of `TimeSeriesTransformer`, but `dilation` is the largest of several.
    """

    d_model: int
    kernel_size: int
    stride: int
    dilation: int

    @nn.nowrap
    def dilations(self, count: int) -> list[int]:
        """Returns so many, from 1 to the largest in equal ratios."""
        return np.geomspace(1, self.dilation, count).round().astype(int).tolist()

    @nn.nowrap
    def join(self, views: list[Steps], valid: Valid, width: int) -> Steps:
        """Returns the views side by side, mapped to `width` features if they have more."""
        x = jnp.concatenate(views, axis=-1)
        return self.dense(width, "bottleneck")(x) * valid[..., None] if x.shape[2] > width else x

    @nn.nowrap
    def mix(self, features: Array, statistics: Array, valid: Valid, train: bool) -> Steps:
        """Returns tokens, from their features and the sample's, by two residual convolutions."""
        z = self.dense(self.d_model, "out")(features).reshape(*valid.shape, self.d_model)
        z += self.dense(self.d_model, "statistics")(statistics)
        for dilation in (1, 2):
            # Slices, since a gather would become a scatter in the backward pass.
            padded = pad_time(z * valid[..., None], dilation, dilation)
            near = [padded[:, i * dilation :][:, : z.shape[1]] for i in range(3)]
            y = jnp.concatenate(near, axis=-1).reshape(-1, 3 * self.d_model)
            y = self.dense(self.d_model, f"mix_{dilation}")(y)
            y = self.normalise(y, valid, train, f"mix_norm_{dilation}")
            z += nn.relu(y).reshape(z.shape)
        return z


class MultiScale(Stem):
    """Convolves the values, their shape and its differences, at four dilations and every step."""

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, train: bool) -> Steps:
        batch, time, channels = x.shape
        width = self.d_model // 2
        shape, statistics = _shape_and_statistics(x, valid)
        change = jnp.diff(shape, axis=1, prepend=shape[:, :1]).reshape(-1, channels)
        # Always BatchNorm, since LayerNorm would erase a lone channel.
        change = BatchNorm(self.axis_name, name="change_norm")(change, valid, train)
        views = self.join([x, shape, change.reshape(x.shape) * valid[..., None]], valid, width)

        scales = [
            self.dense(width, f"scale_{i}")(patches(views, self.kernel_size, 1, dilation))
            for i, dilation in enumerate(self.dilations(SCALES))
        ]
        features = self.normalise(jnp.concatenate(scales, axis=-1), valid, train, "norm")
        features = nn.relu(features).reshape(batch, time, -1) * valid[..., None]
        pooled = in_blocks(features, self.stride).mean(axis=2)
        return self.mix(pooled, statistics, valid[:, :: self.stride], train)


class Pyramid(Stem):
    """Convolves the same views at four resolutions, at a cost that hardly grows with length."""

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, train: bool) -> Steps:
        shape, statistics = _shape_and_statistics(x, valid)
        change = jnp.diff(shape, axis=1, prepend=shape[:, :1]) * valid[..., None]
        steps = jnp.maximum(valid.sum(axis=1), 1)[:, None, None]
        energy = jnp.square(change).mean(axis=2, keepdims=True).sum(axis=1, keepdims=True)
        roughness = jnp.sqrt(energy / steps + 1e-4)
        views = self.join([x, shape, change / roughness], valid, self.d_model // 2 * 3)

        levels = [
            self.level(views, valid, factor, f"scale_{i}")
            for i, factor in enumerate(self.dilations(SCALES))
        ]
        last = last_real(x, valid)[:, None]  # often what a target is of
        statistics = jnp.concatenate([statistics, jnp.log(roughness), last], axis=-1)
        valid = valid[:, :: self.stride]
        features = self.normalise(jnp.concatenate(levels, axis=-1), valid, train, "norm")
        return self.mix(features, statistics, valid, train)

    @nn.nowrap
    def level(self, x: Steps, valid: Valid, factor: int, name: str) -> Rows:
        """Convolves means of `factor` steps, at a few places in each token, and averages those."""
        batch, time, channels = x.shape
        size = self.kernel_size
        looks = min(LOOKS, -(-self.stride // factor))
        places = _places(time, self.stride, looks)[:, None]
        coarse = pad_time(in_blocks(x, factor).mean(axis=2), size // 2, size + self.stride)
        # Each patch is one stretch of memory.
        starts = places // factor + coarse.shape[1] * jnp.arange(batch)[:, None]
        patch = functools.partial(jax.lax.dynamic_slice_in_dim, coarse.reshape(-1, channels))
        taps = jax.vmap(patch, (0, None))(starts.ravel(), size).reshape(-1, size * channels)
        features = nn.relu(self.dense(self.d_model // 2, name)(taps))
        real = (places < valid.sum(axis=1)[:, None]).reshape(-1, 1)
        return functools.reduce(jnp.add, jnp.split(features * real, looks)) / looks


class Shapes(Stem):
    """Reads a patch's shape apart from its level and size, so that a faint pattern counts too.

    Where the stride does not divide an input's length, its last token differs from that of the
    same series with more padding.
    """

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, train: bool) -> Steps:
        batch, time, _ = x.shape
        width = self.d_model // 2
        looks = min(LOOKS, self.stride)
        last = last_real(x, valid)[:, None]
        places = _places(time, self.stride, looks).ravel().clip(max=time - 1)
        described = self.describe(jnp.where(valid[..., None], x, last), places)

        # Each dilation has its own weights. A token has the mean of what is found at its places.
        weights = self.param("kernel", _kernels, (described.shape[1], width))
        bias = self.param("bias", nn.initializers.zeros, (DILATIONS, 1, width))
        features = nn.relu(described.swapaxes(1, 2) @ weights + bias)
        features *= valid[:, places].T.reshape(-1, 1)
        features = features.reshape(DILATIONS, looks, -1, batch, width).mean(axis=1)
        features = features.transpose(2, 1, 0, 3).reshape(-1, DILATIONS * width)

        statistics = jnp.concatenate([_shape_and_statistics(x, valid)[1], last], axis=-1)
        valid = valid[:, :: self.stride]
        return self.mix(self.normalise(features, valid, train, "norm"), statistics, valid, train)

    @nn.nowrap
    def describe(
        self, x: Steps, places: Int[np.ndarray, " places"]
    ) -> Float[Array, "dilations features places*batch"]:
        """Returns the features of the patches around each place. The ends repeat outwards."""
        offsets = np.arange(self.kernel_size) - self.kernel_size // 2
        taps = np.outer(self.dilations(DILATIONS), offsets)
        steps = (taps[..., None, None] + places).clip(0, x.shape[1] - 1)
        # Samples come last, so that all arithmetic is on long rows.
        table = x.T.reshape(-1, x.shape[0])
        rows = steps + x.shape[1] * np.arange(x.shape[2])[:, None]
        # In a loop, or XLA would augment the samples anew for every cell that it gathers.
        return jax.lax.map(lambda at: _describe(table[at].reshape(*at.shape[:2], -1)), rows)


class Spectrum(Stem):
    """Says at which frequencies each token's peaks lie, for targets that are rates.

    All frequencies share the weights that judge a peak, so it is found wherever it lies.
    """

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, train: bool) -> Steps:
        span = self.kernel_size * self.dilation
        frames = patches(_shape_and_statistics(x, valid)[0], span, self.stride, 1)
        frames = frames.reshape(-1, span, x.shape[2]) * np.hanning(span + 2)[1:-1, None]
        waves = jnp.fft.rfft(frames, axis=1)[:, : self.kernel_size // 2 + 1]
        power = jnp.square(waves.real) + jnp.square(waves.imag) + 1e-8
        y = jnp.sqrt(power / power.mean(axis=1, keepdims=True))
        for dilation in (1, 2):
            y = self.activate(nn.Conv(SPECTRUM_WIDTH, SPECTRUM_TAPS, kernel_dilation=dilation)(y))
        peaks = nn.softmax(nn.Dense(PEAKS, name="salience")(y), axis=1) * y.shape[1] ** 0.5
        tokens = self.dense(self.d_model, "projection")(peaks.reshape(y.shape[0], -1))
        return tokens.reshape(x.shape[0], -1, self.d_model)


STEMS = {"shapes": Shapes, "pyramid": Pyramid, "multiscale": MultiScale, "spectrum": Spectrum}


def _shape_and_statistics(x: Steps, valid: Valid) -> tuple[Steps, Float[Array, "batch 1 n"]]:
    """Returns each sample without its level and size, and those.

    Channels share one size, so that a quiet one's noise is not blown up.
    """
    centre, spread = instance_statistics(x, valid[..., None], "standard")
    size = jnp.sqrt(jnp.square(spread).mean(axis=-1, keepdims=True))
    statistics = jnp.concatenate([jnp.arcsinh(centre), jnp.log(size)], axis=-1)
    return (x - centre) / size * valid[..., None], statistics


def _places(time: int, stride: int, looks: int) -> Int[np.ndarray, "looks tokens"]:
    """Returns evenly spread steps within each token."""
    within = (2 * np.arange(looks) + 1) * stride // (2 * looks)
    return within[:, None] + np.arange(0, time, stride)


def _kernels(key: Array, shape: tuple[int, int]) -> Float[Array, "dilations inputs outputs"]:
    """Returns the initial weights of a linear layer for each dilation."""
    side_by_side = TORCH_INIT(key, (shape[0], DILATIONS * shape[1]))
    return side_by_side.reshape(shape[0], DILATIONS, -1).swapaxes(0, 1)


def _describe(patch: Float[Array, "taps channels n"]) -> Float[Array, "features n"]:
    """Returns a patch's level, and the shape and size of its deviations and of its differences."""
    level = patch.mean(axis=0, keepdims=True)
    parts = [level]
    for view in (patch - level, jnp.diff(patch, axis=0)):
        cells = max(view.shape[0] * view.shape[1], 1)
        energy = jnp.square(view).sum(axis=(0, 1), keepdims=True) / cells + FLAT**2
        parts += [view * jax.lax.rsqrt(energy), 1 + jnp.log(energy) / 4]
    return jnp.concatenate([part.reshape(-1, patch.shape[2]) for part in parts])
