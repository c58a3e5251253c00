"""From steps to tokens: the paper's convolutional input, and a multi-scale stem."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.layers import activate, dense, pad_time
from tst_jax.nn.norm import Norm

Steps = Float[Array, "batch time channels"]
Tokens = Float[Array, "batch*tokens d_model"]


def patches(x: Steps, kernel: int, stride: int, dilation: int) -> Float[Array, "batch*tokens taps"]:
    """What a 1-D convolution sees at each token, so that it becomes one matrix product.

    The kernel is centred on the token's own steps, whatever the length of the series.
    """
    span, tokens = (kernel - 1) * dilation + 1, -(-x.shape[1] // stride)
    before = max(span - stride, 0) // 2
    padded = jnp.pad(x, ((0, 0), (before, span + stride), (0, 0)))
    taps = np.arange(tokens)[:, None] * stride + np.arange(kernel) * dilation
    return padded[:, taps].reshape(-1, kernel * x.shape[2])


def convolve(arch: Architecture, x: Steps, name: str) -> Tokens:
    return dense(arch, arch.d_model, name)(patches(x, arch.kernel, arch.stride, arch.dilation))


class MultiScale(nn.Module):
    """Convolutions at four dilations, pooled over each token's steps."""

    arch: Architecture

    @nn.compact
    def __call__(self, x: Steps, valid: Bool[Array, "batch time"], training: bool) -> Tokens:
        arch = self.arch
        batch, time, channels = x.shape
        if channels > arch.d_model // 2:  # keeps the kernels small when channels are many
            x = dense(arch, arch.d_model // 2, "bottleneck")(x) * valid[..., None]
        dilations = np.geomspace(1, arch.dilation, 4).round().astype(int)
        scales = [
            dense(arch, arch.d_model // 2, f"scale_{i}")(patches(x, arch.kernel, 1, dilation))
            for i, dilation in enumerate(dilations)
        ]
        features = Norm(arch, name="norm")(jnp.concatenate(scales, axis=-1), valid, training)
        features = activate(arch, features).reshape(batch, time, -1) * valid[..., None]
        features = pad_time(features, time + -time % arch.stride)
        pooled = features.reshape(-1, arch.stride, features.shape[-1]).mean(axis=1)
        return dense(arch, arch.d_model, "out")(pooled)
