"""From the encoder's tokens to the task's outputs."""

import functools
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.dropout import Dropout, Seeds
from tst_jax.nn.layers import TORCH_INIT, activate, last_real, pad_time
from tst_jax.nn.projection import Steps, Tokens

COSINES = {"pool": 1, "cosine": 4}  # the first cosine is level, and so gives the mean


class Head(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(
        self, z: Tokens, valid: Bool[Array, "batch tokens"], x: Steps, seeds: Seeds
    ) -> Float[Array, "batch outputs"] | Steps:
        """`x` is the filled series that the encoder read."""
        arch = self.arch
        batch, _, channels = x.shape
        z = Dropout(arch.dropout)(activate(arch, z), seeds)
        if arch.head == "steps":
            return self.per_step(z, x)

        z = z.reshape(*valid.shape, arch.d_model) * valid[..., None]
        if arch.head in COSINES:
            summary = _cosine_pool(z, valid, COSINES[arch.head])
        elif arch.head == "last":
            summary = last_real(z, valid)
        else:
            tokens = -(-(arch.max_length - arch.horizon) // arch.stride)
            summary = pad_time(z, tokens).reshape(batch, tokens * arch.d_model)
        if not arch.horizon:
            product = functools.partial(_by_token, arch.d_model) if arch.head == "flat" else None
            out = nn.Dense(arch.outputs, kernel_init=TORCH_INIT, dot_general=product, name="out")
            return out(summary)

        zeros = nn.initializers.zeros
        future = nn.Dense(arch.horizon * channels, kernel_init=zeros, name="out")(summary)
        linear = nn.Dense(arch.horizon, kernel_init=zeros, name="skip")(x.swapaxes(1, 2))
        future = future.reshape(batch, arch.horizon, channels) + linear.swapaxes(1, 2)
        return jnp.concatenate([x, future], axis=1)

    @nn.nowrap
    def per_step(self, z: Tokens, x: Steps) -> Steps:
        batch, time, channels = x.shape
        corrects = self.arch.fill == "interpolation"
        init = nn.initializers.zeros if corrects else TORCH_INIT
        cells = nn.Dense(self.arch.stride * channels, kernel_init=init, name="out")(z)
        cells = cells.reshape(batch, -1, channels)[:, :time]
        return x + cells if corrects else cells


def _by_token(width: int, flat: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    """`flat @ kernel`. Fused with the flattening, XLA's CPU code for GELU is not vectorised."""
    tokens = flat.reshape(flat.shape[0], -1, width)
    return jnp.einsum("btd,tdo->tbo", tokens, kernel.reshape(-1, width, kernel.shape[1])).sum(0)


def _cosine_pool(
    z: Float[Array, "batch tokens d"], valid: Bool[Array, "batch tokens"], count: int
) -> Float[Array, "batch count*d"]:
    """The slowest terms of a cosine transform over each sample's own length. `z` is 0 beyond it."""
    length = jnp.maximum(valid.sum(axis=1), 1)[:, None, None]
    phase = (jnp.arange(z.shape[1])[:, None] + 0.5) / length
    weights = jnp.cos(jnp.pi * phase * jnp.arange(count)) / length
    return jnp.einsum("btc,btd->bcd", weights, z).reshape(z.shape[0], -1)
