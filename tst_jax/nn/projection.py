"""From steps to tokens: the paper's convolutional input, and spectra."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.layers import dense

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


def spectra(arch: Architecture, x: Steps) -> Float[Array, "batch*tokens frequencies*channels"]:
    """Amplitudes around each token, without phase or size. `x` is centred, and 0 on padding."""
    span = arch.kernel * arch.dilation
    frames = patches(x, span, arch.stride, 1).reshape(-1, span, x.shape[2])
    waves = jnp.fft.rfft(frames * np.hanning(span + 2)[1:-1, None], axis=1)
    power = jnp.square(waves.real) + jnp.square(waves.imag)
    power = power[:, : arch.kernel // 2 + 1] + 1e-8
    return jnp.sqrt(power / power.mean(axis=1, keepdims=True)).reshape(frames.shape[0], -1)
