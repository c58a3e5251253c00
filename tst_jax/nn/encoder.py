"""The encoder of Zerveas et al. (2021), section 3.1.

Activations are (batch·tokens, d_model) matrices, on which XLA's products are fastest.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from tst_jax.core.gaps import Valid
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.attention import attention
from tst_jax.nn.dropout import Dropout, Seeds, split_seeds
from tst_jax.nn.layers import Steps, Tokens, activate, convolve, dense, sinusoids
from tst_jax.nn.norm import norm
from tst_jax.nn.pyramid import Pyramid
from tst_jax.nn.shapes import Shapes
from tst_jax.nn.spectrum import Spectrum
from tst_jax.nn.stem import MultiScale

STEMS = {"shapes": Shapes, "pyramid": Pyramid, "multiscale": MultiScale, "spectrum": Spectrum}
Dates = Float[Array, "batch tokens d_model"] | float  # added to the positions


class SelfAttention(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Tokens, match: Tokens, valid: Valid, seeds: Seeds) -> Tokens:
        """Queries and keys come from `match`, values from `x`."""
        arch, blocks = self.arch, self.arch.blocks
        heads = (*valid.shape, blocks.num_heads, blocks.d_model // blocks.num_heads)
        q = dense(arch, blocks.d_model, "query")(match).reshape(heads)
        k = dense(arch, blocks.d_model, "key")(match).reshape(heads)
        v = dense(arch, blocks.d_model, "value")(x).reshape(heads)
        self.sow("intermediates", "queries_and_keys", (q, k))
        if seeds is not None:
            head_seeds = split_seeds(seeds, blocks.num_heads, salt="/".join(self.path))
            seeds = split_seeds(head_seeds, valid.shape[1], salt="query")
        window, backend = blocks.attention_window, arch.runtime.backend
        mixed = attention(q, k, v, valid, seeds, blocks.dropout, window, backend)
        return dense(arch, blocks.d_model, "out")(mixed.reshape(x.shape))


class Block(nn.Module):
    """A post-norm Transformer block."""

    arch: Architecture

    @nn.compact
    def __call__(self, x: Tokens, match: Tokens, valid: Valid, seeds: Seeds) -> Tokens:
        arch, training = self.arch, seeds is not None
        y = SelfAttention(arch, name="attention")(x, match, valid, seeds)
        x = norm(arch, "norm_1")(x + Dropout(arch.blocks.dropout)(y, seeds), valid, training)
        y = activate(arch, dense(arch, arch.blocks.d_ff, "expand")(x))
        y = dense(arch, arch.blocks.d_model, "contract")(Dropout(arch.blocks.dropout)(y, seeds))
        return norm(arch, "norm_2")(x + Dropout(arch.blocks.dropout)(y, seeds), valid, training)


class Encoder(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, seeds: Seeds, dates: Dates) -> tuple[Tokens, Valid]:
        """One vector per token, and which tokens are real. `x` is zero on padding."""
        arch, tokens = self.arch, valid[:, :: self.arch.stem.stride]
        positions = self.position_table()[: tokens.shape[1]] + dates

        def positioned(u: Tokens) -> Tokens:
            u = (u.reshape(*tokens.shape, arch.blocks.d_model) + positions).reshape(u.shape)
            return Dropout(arch.blocks.dropout)(u, seeds)

        views = [positioned(u) for u in _stem(arch, x, valid, training=seeds is not None)]
        z, match = views[0], views[-1]
        for i in range(arch.blocks.num_blocks):
            z = match = _block(arch, f"block_{i}")(z, match, tokens, seeds)
        return z, tokens

    @nn.nowrap
    def position_table(self) -> Float[Array, "max_tokens d_model"]:
        shape = (self.arch.max_tokens, self.arch.blocks.d_model)
        if self.arch.blocks.positions == "sinusoidal":
            return jnp.asarray(sinusoids(*shape))
        uniform = nn.initializers.uniform(0.04)
        return self.param("positions", lambda key: uniform(key, shape) - 0.02)


def _stem(arch: Architecture, x: Steps, valid: Valid, training: bool) -> list[Tokens]:
    """The tokens, and then any others from which the first block takes its queries and keys."""
    if arch.stem.input in STEMS:
        return [STEMS[arch.stem.input](arch, name="stem")(x, valid, training)]
    views = []
    if arch.stem.input != "conv":
        views.append(dense(arch, arch.blocks.d_model, "projection")(x.reshape(-1, x.shape[-1])))
    if arch.stem.input != "linear":
        views.append(convolve(arch, x, "convolution"))
    return [u * arch.blocks.d_model**0.5 for u in views]


def _block(arch: Architecture, name: str) -> Block:
    return (nn.remat(Block) if arch.runtime.remat else Block)(arch, name=name)
