"""The multi-scale stem: convolutions that learn local shapes from a few dozen samples."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tst_jax.nn.architecture import SCALES, Architecture
from tst_jax.nn.gaps import instance_statistics
from tst_jax.nn.layers import dense, pad_time
from tst_jax.nn.norm import Norm
from tst_jax.nn.projection import Steps, Tokens, patches


class MultiScale(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Steps, valid: Bool[Array, "batch time"], training: bool) -> Tokens:
        arch, real = self.arch, valid[..., None]
        batch, time, channels = x.shape
        width = arch.d_model // 2

        # Three views: the values, each sample's shape without level or size, and its differences.
        shape, statistics = shape_and_statistics(x, real)
        change = jnp.diff(shape, axis=1, prepend=shape[:, :1]).reshape(-1, channels)
        per_channel = dataclasses.replace(arch, norm="batch")  # LayerNorm would erase a lone one
        change = Norm(per_channel, name="change_norm")(change, valid, training)
        x = jnp.concatenate([x, shape, change.reshape(x.shape)], axis=-1) * real
        if x.shape[-1] > arch.stem_inputs:
            x = dense(arch, arch.stem_inputs, "bottleneck")(x) * real

        dilations = np.geomspace(1, arch.dilation, SCALES).round().astype(int)
        scales = [
            dense(arch, width, f"scale_{i}")(patches(x, arch.kernel, 1, dilation))
            for i, dilation in enumerate(dilations)
        ]
        features = Norm(arch, name="norm")(jnp.concatenate(scales, axis=-1), valid, training)
        features = nn.relu(features).reshape(batch, time, -1) * real
        features = pad_time(features, time + -time % arch.stride)
        pooled = features.reshape(batch, -1, arch.stride, features.shape[-1]).mean(axis=2)
        u = dense(arch, arch.d_model, "out")(pooled)
        u += dense(arch, arch.d_model, "statistics")(statistics)
        return mixed(arch, u, valid[:, :: arch.stride], training)


def mixed(
    arch: Architecture,
    u: Float[Array, "batch tokens d"],
    valid: Bool[Array, "batch tokens"],
    training: bool,
) -> Tokens:
    """Two residual convolutions between neighbouring tokens."""
    for dilation in (1, 2):
        # Slices, since a gather would become a scatter in the backward pass.
        padded = jnp.pad(u * valid[..., None], ((0, 0), (dilation, dilation), (0, 0)))
        near = [padded[:, i * dilation :][:, : u.shape[1]] for i in range(3)]
        y = jnp.concatenate(near, axis=-1).reshape(-1, 3 * arch.d_model)
        y = dense(arch, arch.d_model, f"mix_{dilation}")(y)
        y = Norm(arch, name=f"mix_norm_{dilation}")(y, valid, training)
        u += nn.relu(y).reshape(u.shape)
    return u.reshape(-1, arch.d_model)


def shape_and_statistics(
    x: Steps, real: Bool[Array, "batch time 1"]
) -> tuple[Steps, Float[Array, "batch 1 channels+1"]]:
    """Channels share one size, so that a quiet one's noise is not blown up."""
    centre, spread = instance_statistics(x, real, "standard")
    size = jnp.sqrt(jnp.square(spread).mean(axis=-1, keepdims=True))
    statistics = jnp.concatenate([jnp.arcsinh(centre), jnp.log(size)], axis=-1)
    return (x - centre) / size * real, statistics
