"""Chronos-2, by Ansari et al. (2025), https://arxiv.org/abs/2510.15821.

It is an encoder of patches. Each block attends over time, and then across the series of a group at
each time. The horizon's patches come last, and their tokens give its quantiles. The names of
layers follow those of the published weights.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tst_jax.nn.attention import Heads, attention
from tst_jax.series.gaps import count

EPSILON = 1e-6
LEAST_SPREAD = 1e-5  # which a constant series is given
REGISTER = 1  # the row of that token in its table

Cells = Float[Array, "groups time series"]
Quantiles = Float[Array, "groups horizon series levels"]
Tokens = Float[Array, "groups series tokens d_model"]
Valid = Bool[Array, "groups series tokens"]  # false for a patch of the past without a reading


class Chronos2(nn.Module):
    """Forecasts groups of series that inform each other. The defaults are the published sizes.

    Attributes:
        levels: Those of the quantiles that it gives.
        d_model: The width of a token.
        d_kv: That of an attention head.
        d_ff: That of the feed-forward layers.
        num_heads: Attention heads.
        num_layers: Blocks.
        rope_theta: The base of the rotary positions' wavelengths.
        patch: Steps to a token.
        context: The most steps of the past that it was trained on.
        time_scale: The steps that count as 1 in a patch's time index.
        dtype: Of the large matrix products' inputs. All else is float32.
    """

    levels: tuple[float, ...] = (0.01, *(i / 20 for i in range(1, 20)), 0.99)
    d_model: int = 768
    d_kv: int = 64
    d_ff: int = 3072
    num_heads: int = 12
    num_layers: int = 12
    rope_theta: float = 10000.0
    patch: int = 16
    context: int = 8192
    time_scale: int = 8192
    dtype: Any = "float32"

    @nn.compact
    def __call__(self, past: Cells, future: Cells, train: bool = False) -> Quantiles:
        """Returns the quantiles of every series over the horizon, in the units of the input.

        Args:
            past: The readings, with NaN for gaps and before a series begins.
            future: What is known of the horizon, and NaN elsewhere.
            train: Unused, since it has neither dropout nor batch statistics.
        """
        centre, spread = standardisation(past)
        groups, horizon, series = future.shape
        before = -(-past.shape[1] // self.patch)
        ahead = -(-horizon // self.patch)
        padding = (0, 0), (-past.shape[1] % self.patch, -horizon % self.patch), (0, 0)
        x = jnp.pad(jnp.hstack([past, future]), padding, constant_values=jnp.nan)
        values = jnp.arcsinh((jnp.where(x == x, x, centre) - centre) / spread)
        x, seen = (a.mT.reshape(groups, series, before + ahead, -1) for a in (values, x == x))
        steps = np.arange(-before * self.patch, ahead * self.patch, dtype="f")
        time = jnp.broadcast_to(steps.reshape(-1, self.patch) / self.time_scale, x.shape)
        patches = jnp.concatenate([time, x, seen], axis=3)

        z = Embedding(self.d_ff, self.d_model, name="input_patch_embedding")(patches)
        register = nn.Embed(2, self.d_model, name="shared").embedding[REGISTER]
        register = jnp.broadcast_to(register, (groups, series, 1, self.d_model))
        z = jnp.concatenate([z[:, :, :before], register, z[:, :, before:]], axis=2)
        valid = seen[:, :, :before].any(axis=3)
        valid = jnp.pad(valid, ((0, 0), (0, 0), (0, 1 + ahead)), constant_values=True)
        sizes = self.num_heads, self.d_kv, self.d_ff, self.rope_theta, self.dtype
        for i in range(self.num_layers):
            wanted = ahead if i == self.num_layers - 1 else z.shape[2]
            z = Block(*sizes, name=f"block_{i}")(z, valid, wanted)

        z = nn.RMSNorm(EPSILON, name="final_layer_norm")(z)
        y = Embedding(self.d_ff, len(self.levels) * self.patch, name="output_patch_embedding")(z)
        y = y.reshape(groups, series, ahead, -1, self.patch).transpose(0, 2, 4, 1, 3)
        y = jax.lax.collapse(y, 1, 3)[:, :horizon]
        return jnp.sinh(y) * spread[..., None] + centre[..., None]


def standardisation(past: Cells) -> tuple[Cells, Cells]:
    """Returns each series' mean and standard deviation."""
    seen = past == past
    readings = count(seen).clip(1)
    centre = count(jnp.where(seen, past, 0)) / readings
    variance = count(jnp.square(jnp.where(seen, past, centre) - centre)) / readings
    variance = jnp.where(variance > 0, variance, jnp.where(count(seen), LEAST_SPREAD**2, 1))
    return centre, jnp.sqrt(variance)


def products_in(dtype: Any) -> Any:
    """Returns a context in which float32 means that, also on an accelerator."""
    return jax.default_matmul_precision("highest" if jnp.dtype(dtype) == "float32" else "default")


class Linear(nn.Module):
    """A dense layer with weights of (outputs, inputs), as published. Its sums are float32."""

    features: int
    dtype: Any = "float32"
    use_bias: bool = False

    @nn.compact
    def __call__(self, x: Array) -> Array:
        shape = self.features, x.shape[-1]
        weight = self.param("weight", nn.initializers.normal(shape[1] ** -0.5), shape)
        rows = x.reshape(-1, shape[1]).astype(self.dtype)
        with products_in(self.dtype):
            y = jnp.inner(rows, weight.astype(self.dtype), preferred_element_type=jnp.float32)
        y = y.reshape(*x.shape[:-1], self.features)
        return y + self.param("bias", nn.initializers.zeros, shape[:1]) if self.use_bias else y


class Embedding(nn.Module):
    """From a patch to its token, or back: one hidden layer, and a linear path around it."""

    hidden: int
    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        y = nn.relu(Linear(self.hidden, use_bias=True, name="hidden_layer")(x))
        y = Linear(self.features, use_bias=True, name="output_layer")(y)
        return y + Linear(self.features, use_bias=True, name="residual_layer")(x)


class Block(nn.Module):
    """Attention over time, attention across the group, and a feed-forward layer."""

    num_heads: int
    d_kv: int
    d_ff: int
    rope_theta: float
    dtype: Any

    @nn.compact
    def __call__(self, z: Tokens, valid: Valid, wanted: int) -> Tokens:
        """Returns the last `wanted` tokens of each series."""
        width = self.num_heads * self.d_kv

        def linear(name: str, x: Array, features: int = width) -> Array:
            return Linear(features, self.dtype, name=name)(x)

        def heads(x: Array) -> Heads:
            return x.reshape(-1, x.shape[2], self.num_heads, self.d_kv)

        def attend(q: Heads, k: Heads, v: Heads, valid: Valid) -> Array:
            """The scores are not scaled, so the scaling in `attention` is undone."""
            with products_in(self.dtype):
                mixed = attention(q * self.d_kv**0.5, k, v, jax.lax.collapse(valid, 0, 2))
            return mixed.reshape(*valid.shape[:2], -1, width)

        x = nn.RMSNorm(EPSILON, name="time_norm")(z)
        q = rotated(heads(linear("time_q", x[:, :, -wanted:])), self.rope_theta)
        k = rotated(heads(linear("time_k", x)), self.rope_theta)
        x = attend(q, k, heads(linear("time_v", x)), valid)
        z = z[:, :, -wanted:] + linear("time_o", x, z.shape[3])

        x = nn.RMSNorm(EPSILON, name="group_norm")(z)
        v = linear("group_v", x)
        if z.shape[1] > 1 or self.is_initializing():  # a lone series attends only to itself
            projections = linear("group_q", x), linear("group_k", x), v
            q, k, v = (heads(x.swapaxes(1, 2)) for x in projections)
            v = attend(q, k, v, valid[..., -wanted:].mT).swapaxes(1, 2)
        z += linear("group_o", v, z.shape[3])

        x = nn.RMSNorm(EPSILON, name="mlp_norm")(z)
        return z + linear("mlp_wo", nn.relu(linear("mlp_wi", x, self.d_ff)), z.shape[3])


def rotated(x: Heads, theta: float) -> Heads:
    """Returns queries or keys with rotary positions. They count back from the last token."""
    _, tokens, _, width = x.shape
    angles = np.arange(-tokens, 0)[:, None, None] * theta ** -(np.arange(0, width, 2) / width)
    cos, sin = np.cos(angles).astype("f"), np.sin(angles).astype("f")
    first, second = jnp.split(x, 2, axis=3)
    return jnp.concatenate([first * cos - second * sin, second * cos + first * sin], axis=3)
