"""What the modules are made of, initialised and computed as in the official PyTorch model.

Inside a module, activations are (batch·tokens, width) matrices, on which XLA's products are
fastest.

Dropout comes from an integer hash, which XLA fuses into the neighbouring arithmetic. An element's
fate depends on its sample's seed, the layer and its place in the sample, and so not on the rest of
the batch, on padding or on the device.
"""

import functools
import zlib
from typing import Any, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

TORCH_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")
EPSILON = 1e-5
MOMENTUM = 0.9
GOLDEN_RATIO = np.uint32(0x9E3779B1)  # of 2**32, whose multiples lie far apart

Steps = Float[Array, "batch time channels"]
Valid = Bool[Array, "batch time"]  # false on padding
Seeds = UInt32[Array, " batch"] | None  # None outside training
PerChannel = Float[Array, "batch 1 channels"]
Rows = Float[Array, "batch*tokens width"]
Vector = Float[Array, " width"]
Moments = tuple[Vector, Vector, Float[Array, ""]]  # mean, variance and count
Bits = TypeVar("Bits", Array, np.ndarray)


def _mix(x: Bits) -> Bits:
    """Returns a one-to-one hash, in which each input bit flips half of the output bits."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def split_seeds(seeds: UInt32[Array, "*any"], count: int, salt: str) -> UInt32[Array, "*any count"]:
    """Returns `count` unrelated seeds for each seed. Another salt gives others."""
    salted = _mix(seeds ^ np.uint32(zlib.crc32(salt.encode())))
    return _mix(salted[..., None] + jnp.arange(count, dtype=jnp.uint32) * GOLDEN_RATIO)


def drop(
    x: Float[Array, "*rows columns"], row_seeds: UInt32[Array, "*rows"] | None, rate: float
) -> Float[Array, "*rows columns"]:
    """Applies inverted dropout, at one product and one comparison per element."""
    if row_seeds is None or rate == 0:
        return x
    multipliers = _mix(np.arange(1, x.shape[-1] + 1, dtype=np.uint32)) | 1  # odd, so one-to-one
    keep = row_seeds[..., None] * multipliers >= np.uint32(rate * 2**32)
    return jnp.where(keep, x * (1 / (1 - rate)), 0)


class Dropout(nn.Module):
    """Dropout on tokens, which are laid out one sample after another in any shape.

    Its place in the model salts the seeds, so that all layers can be given the same ones.
    """

    rate: float

    def __call__(self, x: Array, seeds: Seeds) -> Array:
        if seeds is None:
            return x
        rows = x.reshape(-1, x.shape[-1])
        row_seeds = split_seeds(seeds, len(rows) // len(seeds), salt="/".join(self.path))
        return drop(rows, row_seeds.ravel(), self.rate).reshape(x.shape)


class Layer(nn.Module, kw_only=True):
    """The options that the modules share. They are given by keyword.

    Attributes:
        dropout: The dropout rate.
        activation: "gelu" or "relu".
        norm: "batch" or "layer".
        dtype: Of the encoder's matrix products. Weights and statistics stay float32.
        axis_name: Inside `pmap` or `shard_map`, the axis that BatchNorm's statistics span.
        backend: The platform that attention is tuned for, if not JAX's default one.
    """

    dropout: float = 0.1
    activation: str = "gelu"
    norm: str = "batch"
    dtype: Any = "float32"
    axis_name: str | None = None
    backend: str | None = None

    @property
    def options(self) -> dict[str, Any]:
        """These fields, to be passed on to another layer."""
        names = "dropout", "activation", "norm", "dtype", "axis_name", "backend"
        return {name: getattr(self, name) for name in names}

    @nn.nowrap
    def dense(self, features: int, name: str) -> nn.Dense:
        """Returns a linear layer that starts as PyTorch's does."""
        return nn.Dense(features, dtype=self.dtype, kernel_init=TORCH_INIT, name=name)

    @nn.nowrap
    def activate(self, x: Array) -> Array:
        """Applies the activation function."""
        if require_choice("activation", self.activation, ("gelu", "relu")) == "relu":
            return nn.relu(x)
        # Exact GELU. `jax.nn.gelu` goes through erfc, which is several operations on a CPU.
        return 0.5 * x * (1 + jax.lax.erf(x * 0.5**0.5))

    @nn.nowrap
    def normalise(self, x: Rows, valid: Valid, train: bool, name: str) -> Rows:
        """Applies a new BatchNorm or LayerNorm of this name."""
        if require_choice("norm", self.norm, ("batch", "layer")) == "layer":
            return nn.LayerNorm(EPSILON, jnp.float32, use_fast_variance=False, name=name)(x)
        return BatchNorm(self.axis_name, name=name)(x, valid, train)

    @nn.nowrap
    def drop(self, x: Array, seeds: Seeds) -> Array:
        """Applies a new dropout layer."""
        return Dropout(self.dropout)(x, seeds)

    @nn.nowrap
    def dropout_seeds(self, batch: int, train: bool, seeds: Seeds) -> Seeds:
        """Returns a seed for each sample, or None outside training."""
        if not train:
            return None
        if seeds is not None:
            return seeds
        if not self.dropout:  # which needs no key
            return jnp.zeros(batch, jnp.uint32)
        return jax.random.bits(self.make_rng("dropout"), (batch,), jnp.uint32)


def require_choice(name: str, value: str, choices: tuple[str, ...]) -> str:
    """Returns the value, unless it is none of the choices."""
    if value not in choices:
        raise ValueError(f"{name} cannot be {value!r}. Choose from: {', '.join(choices)}.")
    return value


class BatchNorm(nn.Module):
    """BatchNorm over the real steps of the global batch."""

    axis_name: str | None = None

    @nn.compact
    def __call__(self, x: Rows, valid: Valid, train: bool) -> Rows:
        x = x.astype(jnp.float32)
        scale = self.param("scale", nn.initializers.ones, x.shape[-1:], jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, x.shape[-1:], jnp.float32)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros_like, scale)
        running_variance = self.variable("batch_stats", "variance", jnp.ones_like, scale)
        if not train or self.is_initializing():
            return _standardise(x, running_mean.value, running_variance.value, scale, bias)

        weights = valid.reshape(-1, 1).astype(jnp.float32)
        y, moments = batch_norm(x, weights, scale, bias, self.axis_name)
        mean, variance, count = jax.lax.stop_gradient(moments)
        unbiased = variance * count / jnp.maximum(count - 1, 1)
        running_mean.value = MOMENTUM * running_mean.value + (1 - MOMENTUM) * mean
        running_variance.value = MOMENTUM * running_variance.value + (1 - MOMENTUM) * unbiased
        return y


def _standardise(x: Rows, mean: Vector, variance: Vector, scale: Vector, bias: Vector) -> Rows:
    return (x - mean) * (jax.lax.rsqrt(variance + EPSILON) * scale) + bias


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def batch_norm(
    x: Rows, weights: Rows, scale: Vector, bias: Vector, axis_name: str | None
) -> tuple[Rows, Moments]:
    """Returns the normalised rows and their moments, with one exchange in each direction."""
    real = x * weights
    sums = jnp.stack([real.sum(0), (real * x).sum(0), jnp.full_like(scale, weights.sum())])
    total, squares, counts = jax.lax.psum(sums, axis_name or ())
    count = jnp.maximum(counts[0], 1)
    mean = total / count
    variance = jnp.maximum(squares / count - mean**2, 0)
    return _standardise(x, mean, variance, scale, bias), (mean, variance, count)


def _forward(x: Rows, weights: Rows, scale: Vector, bias: Vector, axis_name: str | None) -> tuple:
    """Returns the result of `batch_norm`, and what its backward pass needs."""
    y, moments = batch_norm(x, weights, scale, bias, axis_name)
    return (y, moments), (x, weights, scale, moments)


def _backward(axis_name: str | None, saved: tuple, cotangents: tuple) -> tuple:
    """Returns the gradients of `batch_norm`. None passes through the moments that it gave."""
    x, weights, scale, (mean, variance, count) = saved
    dy, _ = cotangents
    inverse_std = jax.lax.rsqrt(variance + EPSILON)
    standard = (x - mean) * inverse_std
    d_bias = dy.sum(0)
    d_scale = (dy * standard).sum(0)
    shift, stretch = jax.lax.psum(jnp.stack([d_bias, d_scale]), axis_name or ()) / count
    dx = (dy - weights * (shift + standard * stretch)) * (inverse_std * scale)
    return dx, None, d_scale, d_bias


batch_norm.defvjp(_forward, _backward)


def patches(x: Steps, kernel_size: int, stride: int, dilation: int) -> Rows:
    """Returns what a 1-D convolution sees at each token, so that it becomes one matrix product.

    The kernel is centred on the token's own steps, whatever the length of the series.
    """
    if kernel_size == stride == 1:
        return x.reshape(-1, x.shape[2])
    span = (kernel_size - 1) * dilation + 1
    padded = pad_time(x, max(span - stride, 0) // 2, span + stride)
    taps = np.arange(0, x.shape[1], stride)[:, None] + np.arange(kernel_size) * dilation
    return padded[:, taps].reshape(-1, kernel_size * x.shape[2])


def pad_time(x: Array, before: int, after: int) -> Array:
    """Returns (batch, time, ...) with so many steps of zeros before and after."""
    return jnp.pad(x, [(0, 0), (before, after)] + [(0, 0)] * (x.ndim - 2))


def in_blocks(x: Array, size: int) -> Array:
    """Reshapes (batch, time, ...) to (batch, blocks, size, ...). The last is padded with zeros."""
    padded = pad_time(x, 0, -x.shape[1] % size)
    return padded.reshape(x.shape[0], padded.shape[1] // size, size, *x.shape[2:])


def last_real(x: Steps, valid: Valid) -> Float[Array, "batch channels"]:
    """Returns each sample's last step that is not padding."""
    return x[jnp.arange(x.shape[0]), x.shape[1] - 1 - valid[:, ::-1].argmax(axis=1)]


def instance_statistics(
    x: Steps, seen: Bool[Array, "batch time #channels"], kind: str
) -> tuple[PerChannel, PerChannel]:
    """Returns the centre and spread of each sample's channels, as `model.instance_norm` asks."""
    centre = jnp.zeros_like(x[:, :1])
    spread = jnp.ones_like(centre)
    count = jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
    if kind != "none":
        centre = jnp.where(seen, x, 0).sum(axis=1, keepdims=True) / count
    if kind == "standard":
        squares = jnp.where(seen, x - centre, 0) ** 2
        spread = jnp.sqrt(squares.sum(axis=1, keepdims=True) / count + EPSILON)
    return centre, spread
