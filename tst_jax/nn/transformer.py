"""The encoder and the two heads of Zerveas et al. (2021), sections 3.1 to 3.3.

Each module is called with a batch, and optionally with:

    valid   (batch, time), false on padding
    train   whether dropout is on and BatchNorm uses the batch's own statistics
    seeds   a uint32 for each sample, which decides its dropout in place of `rngs={"dropout": …}`

What a module gives on padding has no meaning, and is not 0.
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tst_jax.nn.attention import attention
from tst_jax.nn.layers import (
    TORCH_INIT,
    Layer,
    Rows,
    Seeds,
    Steps,
    Valid,
    last_real,
    pad_time,
    patches,
    require_choice,
    split_seeds,
)
from tst_jax.nn.stems import STEMS

COSINES = {"pool": 1, "cosine": 4}  # the first cosine is level, and so gives the mean

Tokens = Float[Array, "batch tokens d_model"]


class Projection(Layer):
    """Maps each step to a vector (equation 1), or each stretch of steps by a convolution (2).

    Attributes:
        d_model: The width of the vectors.
        kernel_size: The steps that each one reads.
        stride: The steps from one vector to the next.
        dilation: The steps between two that are read.
    """

    d_model: int
    kernel_size: int = 1
    stride: int = 1
    dilation: int = 1

    @nn.compact
    def __call__(self, x: Steps) -> Tokens:
        """Projects a batch of series.

        Args:
            x: (batch, time, channels).

        Returns:
            (batch, time, d_model), with a token for every `stride` steps.
        """
        linear = self.dense(self.d_model, "linear")
        nn.share_scope(self, linear)
        vectors = linear(patches(x, self.kernel_size, self.stride, self.dilation))
        return (vectors * self.d_model**0.5).reshape(x.shape[0], -1, self.d_model)


class Positions(nn.Module):
    """Adds a positional encoding to each token.

    Attributes:
        max_length: The most tokens that it takes.
        kind: "learned", as in the paper, or "sinusoidal".
    """

    max_length: int
    kind: str = "learned"

    @nn.compact
    def __call__(self, z: Tokens) -> Tokens:
        """Adds the positions.

        Args:
            z: (batch, tokens, d_model).

        Returns:
            An array of the same shape.
        """
        _, tokens, width = z.shape
        _require_room(tokens, self.max_length)
        shape = self.max_length, width
        if require_choice("positions", self.kind, ("learned", "sinusoidal")) == "sinusoidal":
            return z + sinusoids(*shape)[:tokens]
        uniform = nn.initializers.uniform(0.04)
        table = self.param("positions", lambda key: uniform(key, shape, jnp.float32) - 0.02)
        return z + table[:tokens]


def sinusoids(length: int, width: int) -> Float[np.ndarray, "length width"]:
    """Returns the fixed positional encoding of Vaswani et al. (2017)."""
    angles = np.arange(length)[:, None] * 10_000.0 ** (-np.arange(0, width, 2) / width)
    table = np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(length, -1)
    return table[:, :width].astype(np.float32)


class SelfAttention(Layer):
    """Multi-head attention, whose queries and keys come from `match`, and its values from `x`."""

    num_heads: int
    window: int = 0

    @nn.compact
    def __call__(self, x: Rows, match: Rows, valid: Valid, seeds: Seeds) -> Rows:
        width = x.shape[1]
        if width % self.num_heads:
            raise ValueError(f"num_heads={self.num_heads} must divide d_model={width}.")
        by_head = *valid.shape, self.num_heads, width // self.num_heads
        q = self.dense(width, "query")(match).reshape(by_head)
        k = self.dense(width, "key")(match).reshape(by_head)
        v = self.dense(width, "value")(x).reshape(by_head)
        self.sow("intermediates", "queries_and_keys", (q, k))
        if seeds is not None:
            head_seeds = split_seeds(seeds, self.num_heads, salt="/".join(self.path))
            seeds = split_seeds(head_seeds, valid.shape[1], salt="query")
        mixed = attention(q, k, v, valid, seeds, self.dropout, self.window, self.backend)
        return self.dense(width, "out")(mixed.reshape(x.shape))


class Block(Layer):
    """A post-norm Transformer block, by default with the paper's BatchNorm.

    Attributes:
        num_heads: Of its attention. They must divide the width of the tokens.
        d_ff: The width of its feed-forward layer.
        attention_window: A token attends to those at most this far away, or with 0 to all.
    """

    num_heads: int = 8
    d_ff: int = 256
    attention_window: int = 0

    @nn.compact
    def __call__(
        self,
        z: Tokens,
        valid: Valid | None = None,
        train: bool = False,
        seeds: Seeds = None,
        match: Tokens | None = None,
    ) -> Tokens:
        """Applies attention and then the feed-forward layer.

        Args:
            z: (batch, tokens, d_model).
            valid: (batch, tokens), false on padding. By default there is none.
            train: Whether dropout is on, and BatchNorm uses and records the batch's statistics.
            seeds: One for each sample's dropout. By default they come from the "dropout" key.
            match: Other tokens, for the queries and keys to come from.

        Returns:
            An array of the same shape.
        """
        valid = _checked_valid(valid, z)
        seeds = self.dropout_seeds(z.shape[0], train, seeds)
        x = z.reshape(-1, z.shape[2])
        sizes = self.num_heads, self.attention_window
        attend = SelfAttention(*sizes, name="attention", **self.options)
        y = attend(x, x if match is None else match.reshape(x.shape), valid, seeds)
        x = self.normalise(x + self.drop(y, seeds), valid, train, "norm_1")
        y = self.activate(self.dense(self.d_ff, "expand")(x))
        y = self.dense(z.shape[2], "contract")(self.drop(y, seeds))
        return self.normalise(x + self.drop(y, seeds), valid, train, "norm_2").reshape(z.shape)


class TimeSeriesTransformer(Layer):
    """The paper's encoder: a projection, a positional encoding, and some blocks.

    It also takes the options of `Layer` by keyword, such as `dropout` and `norm`.

    Attributes:
        d_model: The width of the tokens.
        num_heads: Of each block's attention. They must divide `d_model`.
        num_blocks: How many blocks there are.
        d_ff: The width of their feed-forward layers.
        max_length: The most steps that it takes.
        positions: "learned" or "sinusoidal".
        stem: How steps become tokens: "linear", "conv", "conv_qk" (a convolution for the first
            block's queries and keys alone), or one of `stems.STEMS`.
        kernel_size: The steps that the stem's convolutions read.
        stride: The steps to a token.
        dilation: The steps between two that a convolution reads.
        attention_window: A token attends to those at most this far away, or with 0 to all.
        remat: Whether the blocks are recomputed in the backward pass, to save memory.
    """

    d_model: int = 128
    num_heads: int = 8
    num_blocks: int = 3
    d_ff: int = 256
    max_length: int = 512
    positions: str = "learned"
    stem: str = "linear"
    kernel_size: int = 1
    stride: int = 1
    dilation: int = 1
    attention_window: int = 0
    remat: bool = False

    @property
    def max_tokens(self) -> int:
        """The tokens that `max_length` steps give."""
        return -(-self.max_length // self.stride)

    @nn.compact
    def __call__(
        self,
        x: Steps,
        valid: Valid | None = None,
        train: bool = False,
        seeds: Seeds = None,
        context: Tokens | float = 0.0,
    ) -> Tokens:
        """Encodes a batch of series.

        Args:
            x: (batch, time, channels). It must be finite, except on padding.
            valid: (batch, time), false on padding. By default there is none.
            train: Whether dropout is on, and BatchNorm uses and records the batch's statistics.
            seeds: One for each sample's dropout. By default they come from the "dropout" key.
            context: What to add to the tokens beside their positions, such as a calendar.

        Returns:
            (batch, time, d_model), with a token for every `stride` steps.
        """
        valid = _checked_valid(valid, x)
        seeds = self.dropout_seeds(x.shape[0], train, seeds)
        positions = Positions(self.max_tokens, self.positions)
        nn.share_scope(self, positions)
        views = self._tokenise(jnp.where(valid[..., None], x, 0), valid, train)
        views = [self.drop(positions(view + context), seeds) for view in views]

        block = nn.remat(Block, static_argnums=(3,)) if self.remat else Block
        sizes = self.num_heads, self.d_ff, self.attention_window
        z = views[0]
        for i in range(self.num_blocks):
            layer = block(*sizes, name=f"block_{i}", **self.options)
            z = layer(z, valid[:, :: self.stride], train, seeds, z if i else views[-1])
        return z

    @nn.nowrap
    def _tokenise(self, x: Steps, valid: Valid, train: bool) -> list[Tokens]:
        """Returns the tokens, and then any others for the first block's queries and keys."""
        sizes = self.d_model, self.kernel_size, self.stride, self.dilation
        if require_choice("stem", self.stem, ("linear", "conv", "conv_qk", *STEMS)) in STEMS:
            return [STEMS[self.stem](*sizes, name="stem", **self.options)(x, valid, train)]
        views = []
        if self.stem != "conv":
            if self.stride > 1:
                raise ValueError(f"stride={self.stride} needs another stem, such as 'conv'.")
            views.append(Projection(self.d_model, dtype=self.dtype, name="projection")(x))
        if self.stem != "linear":
            views.append(Projection(*sizes, dtype=self.dtype, name="convolution")(x))
        return views


def _activated(head: Layer, z: Tokens, train: bool, seeds: Seeds) -> Rows:
    """Returns the tokens after the activation and the dropout with which both heads begin."""
    rows = head.activate(z.reshape(-1, z.shape[2]))
    return head.drop(rows, head.dropout_seeds(z.shape[0], train, seeds))


class ReconstructionHead(Layer):
    """Estimates every cell from its token, for masked pre-training and imputation (equation 6).

    Attributes:
        channels: Of the series.
        stride: The steps to a token, as in the encoder.
        kernel_init: Of its linear layer.
    """

    channels: int
    stride: int = 1
    kernel_init: nn.initializers.Initializer = TORCH_INIT

    @nn.compact
    def __call__(self, z: Tokens, train: bool = False, seeds: Seeds = None) -> Steps:
        """Estimates the cells.

        Args:
            z: (batch, tokens, d_model).
            train: Whether dropout is on.
            seeds: One for each sample's dropout. By default they come from the "dropout" key.

        Returns:
            (batch, tokens × stride, channels).
        """
        out = nn.Dense(self.stride * self.channels, kernel_init=self.kernel_init, name="out")
        return out(_activated(self, z, train, seeds)).reshape(z.shape[0], -1, self.channels)


class PredictionHead(Layer):
    """Gives a sample's logits or targets from all its tokens (equation 3).

    Attributes:
        outputs: How many classes or targets there are.
        pooling: What it reads: "flat", the paper's tokens side by side; "pool", their mean;
            "cosine", their mean and three slow cosine components; or "last", the last one.
        max_length: For "flat", the tokens to pad to. By default, all inputs have one length.
        kernel_init: Of its linear layer.
    """

    outputs: int
    pooling: str = "flat"
    max_length: int | None = None
    kernel_init: nn.initializers.Initializer = TORCH_INIT

    @nn.compact
    def __call__(
        self, z: Tokens, valid: Valid | None = None, train: bool = False, seeds: Seeds = None
    ) -> Float[Array, "batch outputs"]:
        """Predicts for each sample.

        Args:
            z: (batch, tokens, d_model).
            valid: (batch, tokens), false on padding. By default there is none.
            train: Whether dropout is on.
            seeds: One for each sample's dropout. By default they come from the "dropout" key.

        Returns:
            (batch, outputs).
        """
        valid = _checked_valid(valid, z)
        batch, tokens, width = z.shape
        z = _activated(self, z, train, seeds).reshape(z.shape) * valid[..., None]

        def by_token(flat: Array, kernel: Array, *_: object, **__: object) -> Array:
            """Returns `flat @ kernel`. Fused with flattening, GELU is not vectorised on a CPU."""
            kernel = kernel.reshape(-1, width, self.outputs)
            return jnp.einsum("btd,tdo->tbo", flat.reshape(batch, -1, width), kernel).sum(0)

        product = None
        if require_choice("pooling", self.pooling, ("flat", "last", *COSINES)) == "flat":
            length = self.max_length or tokens
            _require_room(tokens, length)
            features = pad_time(z, 0, length - tokens).reshape(batch, -1)
            product = by_token
        elif self.pooling == "last":
            features = last_real(z, valid)
        else:
            features = _cosine_pool(z, valid, COSINES[self.pooling])
        out = nn.Dense(self.outputs, kernel_init=self.kernel_init, dot_general=product, name="out")
        return out(features)


def _cosine_pool(z: Tokens, valid: Valid, count: int) -> Float[Array, "batch count*d_model"]:
    """Returns the slowest terms of a cosine transform over each sample's own length."""
    length = jnp.maximum(valid.sum(axis=1), 1)[:, None, None]
    phase = (jnp.arange(z.shape[1])[:, None] + 0.5) / length
    weights = jnp.cos(jnp.pi * phase * jnp.arange(count)) / length
    return jnp.einsum("btc,btd->bcd", weights, z).reshape(z.shape[0], -1)


def _require_room(tokens: int, max_length: int) -> None:
    if tokens > max_length:
        raise ValueError(
            f"There are {tokens} tokens, and max_length allows {max_length}. Raise it."
        )


def _checked_valid(valid: Valid | None, x: Steps) -> Valid:
    """Returns which steps of `x` are real, which by default is all, and checks both shapes."""
    if x.ndim != 3:
        raise ValueError(f"The input has shape {x.shape}. It should be (batch, time, channels).")
    valid = jnp.ones(x.shape[:2], bool) if valid is None else jnp.asarray(valid, bool)
    if valid.shape != x.shape[:2]:
        raise ValueError(
            f"valid has shape {valid.shape}. It should be {x.shape[:2]}. "
            "After an encoder with a stride, give valid[:, ::stride]."
        )
    return valid
