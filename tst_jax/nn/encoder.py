"""The encoder of Zerveas et al. (2021), section 3.1.

Activations are (batch·tokens, d_model) matrices, on which XLA's products are fastest.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.attention import attention
from tst_jax.nn.dropout import Dropout, Seeds, split_seeds
from tst_jax.nn.layers import activate, dense, sinusoids
from tst_jax.nn.norm import Norm
from tst_jax.nn.projection import Steps, Tokens, convolve
from tst_jax.nn.pyramid import Pyramid
from tst_jax.nn.spectrum import Spectrum
from tst_jax.nn.stem import MultiScale

STEMS = {"pyramid": Pyramid, "multiscale": MultiScale, "spectrum": Spectrum}
Valid = Bool[Array, "batch time"]  # false on padding


class SelfAttention(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Tokens, match: Tokens, valid: Valid, seeds: Seeds) -> Tokens:
        """Queries and keys come from `match`, values from `x`."""
        arch = self.arch
        heads = (*valid.shape, arch.num_heads, arch.d_model // arch.num_heads)
        q = dense(arch, arch.d_model, "query")(match).reshape(heads)
        k = dense(arch, arch.d_model, "key")(match).reshape(heads)
        v = dense(arch, arch.d_model, "value")(x).reshape(heads)
        self.sow("intermediates", "queries_and_keys", (q, k))
        if seeds is not None:
            head_seeds = split_seeds(seeds, arch.num_heads, salt="/".join(self.path))
            seeds = split_seeds(head_seeds, valid.shape[1], salt="query")
        mixed = attention(q, k, v, valid, seeds, arch.dropout, arch.attention_window, arch.backend)
        return dense(arch, arch.d_model, "out")(mixed.reshape(x.shape))


class Block(nn.Module):
    """A post-norm Transformer block."""

    arch: Architecture

    @nn.compact
    def __call__(self, x: Tokens, match: Tokens, valid: Valid, seeds: Seeds) -> Tokens:
        arch, training = self.arch, seeds is not None
        y = SelfAttention(arch, name="attention")(x, match, valid, seeds)
        x = Norm(arch, name="norm_1")(x + Dropout(arch.dropout)(y, seeds), valid, training)
        y = activate(arch, dense(arch, arch.d_ff, "expand")(x))
        y = dense(arch, arch.d_model, "contract")(Dropout(arch.dropout)(y, seeds))
        return Norm(arch, name="norm_2")(x + Dropout(arch.dropout)(y, seeds), valid, training)


class Encoder(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(
        self,
        x: Steps,
        valid: Valid,
        seeds: Seeds,
        dates: Float[Array, "batch tokens d_model"] | None = None,
    ) -> tuple[Tokens, Valid]:
        """One vector per token, and which tokens are real. `x` is zero on padding."""
        arch, gain = self.arch, self.arch.d_model**0.5
        if arch.input in STEMS:
            u = STEMS[arch.input](arch, name="stem")(x, valid, training=seeds is not None)
        elif arch.input == "conv":
            u = convolve(arch, x, "convolution") * gain
        else:
            u = dense(arch, arch.d_model, "projection")(x.reshape(-1, x.shape[-1])) * gain
        valid = valid[:, :: arch.stride]
        positions = self.position_table()[: valid.shape[1]]
        if dates is not None:
            positions += dates

        def positioned(u: Tokens) -> Tokens:
            u = (u.reshape(*valid.shape, arch.d_model) + positions).reshape(u.shape)
            return Dropout(arch.dropout)(u, seeds)

        z = match = positioned(u)
        if arch.input == "conv_qk":
            match = positioned(convolve(arch, x, "convolution") * gain)
        block = nn.remat(Block) if arch.remat else Block
        for i in range(arch.num_blocks):
            z = match = block(arch, name=f"block_{i}")(z, match, valid, seeds)
        return z, valid

    @nn.nowrap
    def position_table(self) -> Float[Array, "max_tokens d_model"]:
        shape = (self.arch.max_tokens, self.arch.d_model)
        if self.arch.positions == "sinusoidal":
            return jnp.asarray(sinusoids(*shape))
        uniform = nn.initializers.uniform(0.04)
        return self.param("positions", lambda key: uniform(key, shape) - 0.02)
