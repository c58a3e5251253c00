"""The multi-scale stem: convolutions that learn local shapes from a few dozen samples."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tst_jax.core.gaps import Valid, instance_statistics
from tst_jax.nn.architecture import SCALES, Architecture
from tst_jax.nn.layers import Steps, Tokens, dense, pad_time, patches
from tst_jax.nn.norm import BatchNorm, norm


class MultiScale(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, training: bool) -> Tokens:
        arch, real = self.arch, valid[..., None]
        batch, time, channels = x.shape
        width = arch.blocks.d_model // 2

        # Three views: the values, each sample's shape without level or size, and its differences.
        shape, statistics = shape_and_statistics(x, real)
        change = jnp.diff(shape, axis=1, prepend=shape[:, :1]).reshape(-1, channels)
        # Always BatchNorm, since LayerNorm would erase a lone channel.
        change = BatchNorm(arch, name="change_norm")(change, valid, training)
        x = jnp.concatenate([x, shape, change.reshape(x.shape)], axis=-1) * real
        x = narrowed(arch, x, valid)

        dilations = np.geomspace(1, arch.stem.dilation, SCALES).round().astype(int)
        scales = [
            dense(arch, width, f"scale_{i}")(patches(x, arch.stem.kernel, 1, dilation))
            for i, dilation in enumerate(dilations)
        ]
        features = norm(arch, "norm")(jnp.concatenate(scales, axis=-1), valid, training)
        features = nn.relu(features).reshape(batch, time, -1) * real
        features = pad_time(features, time + -time % arch.stem.stride)
        pooled = features.reshape(batch, -1, arch.stem.stride, features.shape[-1]).mean(axis=2)
        u = dense(arch, arch.blocks.d_model, "out")(pooled)
        u += dense(arch, arch.blocks.d_model, "statistics")(statistics)
        return mixed(arch, u, valid[:, :: arch.stem.stride], training)


def narrowed(arch: Architecture, x: Steps, valid: Valid) -> Steps:
    wide = x.shape[-1] > arch.stem_inputs
    return dense(arch, arch.stem_inputs, "bottleneck")(x) * valid[..., None] if wide else x


def mixed(arch: Architecture, u: Steps, valid: Valid, training: bool) -> Tokens:
    """Two residual convolutions between neighbouring tokens."""
    for dilation in (1, 2):
        # Slices, since a gather would become a scatter in the backward pass.
        padded = jnp.pad(u * valid[..., None], ((0, 0), (dilation, dilation), (0, 0)))
        near = [padded[:, i * dilation :][:, : u.shape[1]] for i in range(3)]
        y = jnp.concatenate(near, axis=-1).reshape(-1, 3 * arch.blocks.d_model)
        y = dense(arch, arch.blocks.d_model, f"mix_{dilation}")(y)
        y = norm(arch, f"mix_norm_{dilation}")(y, valid, training)
        u += nn.relu(y).reshape(u.shape)
    return u.reshape(-1, arch.blocks.d_model)


def shape_and_statistics(
    x: Steps, real: Bool[Array, "batch time 1"]
) -> tuple[Steps, Float[Array, "batch 1 channels+1"]]:
    """Channels share one size, so that a quiet one's noise is not blown up."""
    centre, spread = instance_statistics(x, real, "standard")
    size = jnp.sqrt(jnp.square(spread).mean(axis=-1, keepdims=True))
    statistics = jnp.concatenate([jnp.arcsinh(centre), jnp.log(size)], axis=-1)
    return (x - centre) / size * real, statistics
