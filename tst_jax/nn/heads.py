"""From the encoder's tokens to a sample's outputs, or to its cells."""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tst_jax.core.gaps import Cells, Valid, last_real
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.dropout import Dropout, Seeds
from tst_jax.nn.layers import TORCH_INIT, Steps, Tokens, activate, pad_time

COSINES = {"pool": 1, "cosine": 4}  # the first cosine is level, and so gives the mean


class Output(NamedTuple):
    """What every network returns."""

    value: Float[Array, "batch outputs"] | Cells  # logits, targets, or an estimate of each cell
    spread: Cells | None = None  # the size of error to expect
    unit: Float[Array, "batch 1 channels"] | float = 1.0  # in which errors count; 0 if they do not
    likeness: Float[Array, "batch global_batch"] | None = None  # of each sample to each other
    start: Cells | None = None  # the linear fill that `value` corrects, and its angles' sines


class PerSample(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, valid: Valid, seeds: Seeds) -> Float[Array, "batch outputs"]:
        return _output_layer(self.arch)(_summary(self.arch, activated(self.arch, z, seeds), valid))


class PerStep(nn.Module):
    """The cells of each token. Where the encoder read an interpolation, they are added to that."""

    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, valid: Valid, x: Steps, seeds: Seeds) -> Steps:
        arch, (batch, time, channels) = self.arch, x.shape
        starts = {
            "zeros": (jnp.zeros_like(x), TORCH_INIT),
            "interpolation": (x, nn.initializers.zeros),
        }
        start, init = starts[arch.inputs.fill]
        out = nn.Dense(arch.stem.stride * channels, kernel_init=init, name="out")
        return start + out(activated(arch, z, seeds)).reshape(batch, -1, channels)[:, :time]


class Ahead(nn.Module):
    """The window `x` and then its future, from the tokens and by a linear path around them."""

    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, valid: Valid, x: Steps, seeds: Seeds) -> Steps:
        arch, (batch, _, channels), zeros = self.arch, x.shape, nn.initializers.zeros
        summary = _summary(arch, activated(arch, z, seeds), valid)
        future = nn.Dense(arch.horizon * channels, kernel_init=zeros, name="out")(summary)
        linear = nn.Dense(arch.horizon, kernel_init=zeros, name="skip")(x.swapaxes(1, 2))
        future = future.reshape(batch, arch.horizon, channels) + linear.swapaxes(1, 2)
        return jnp.concatenate([x, future], axis=1)


def as_spread(output: Cells) -> Cells:
    return jnp.exp(6 * jnp.tanh((output - 1) / 6))


def activated(arch: Architecture, z: Tokens, seeds: Seeds) -> Tokens:
    return Dropout(arch.blocks.dropout)(activate(arch, z), seeds)


def _summary(arch: Architecture, z: Tokens, valid: Valid) -> Float[Array, "batch width"]:
    z = z.reshape(*valid.shape, arch.blocks.d_model) * valid[..., None]
    if arch.head in COSINES:
        return cosine_pool(z, valid, COSINES[arch.head])
    if arch.head == "last":
        return last_real(z, valid)
    tokens = -(-arch.window // arch.stem.stride)
    return pad_time(z, tokens).reshape(z.shape[0], tokens * arch.blocks.d_model)


def _output_layer(arch: Architecture) -> nn.Dense:
    product = functools.partial(_by_token, arch.blocks.d_model) if arch.head == "flat" else None
    return nn.Dense(arch.outputs, kernel_init=TORCH_INIT, dot_general=product, name="out")


def _by_token(width: int, flat: Array, kernel: Array, *_: object, **__: object) -> Array:
    """`flat @ kernel`. Fused with the flattening, XLA's CPU code for GELU is not vectorised."""
    tokens = flat.reshape(flat.shape[0], -1, width)
    return jnp.einsum("btd,tdo->tbo", tokens, kernel.reshape(-1, width, kernel.shape[1])).sum(0)


def cosine_pool(
    z: Float[Array, "batch tokens d"], valid: Bool[Array, "batch tokens"], count: int
) -> Float[Array, "batch count*d"]:
    """The slowest terms of a cosine transform over each sample's own length. `z` is 0 beyond it."""
    length = jnp.maximum(valid.sum(axis=1), 1)[:, None, None]
    phase = (jnp.arange(z.shape[1])[:, None] + 0.5) / length
    weights = jnp.cos(jnp.pi * phase * jnp.arange(count)) / length
    return jnp.einsum("btc,btd->bcd", weights, z).reshape(z.shape[0], -1)
