"""Everything that decides a network's shape and arithmetic."""

from dataclasses import dataclass, replace

SCALES = 4  # dilations in the multi-scale stem
LOOKS = 4  # the most places in a token at which the pyramid convolves
STEM_OVERHEAD = 100  # the time that its normalising and pooling take, as operations per feature


@dataclass(frozen=True)
class Architecture:
    """Fields that share a name with a `model.*` config key mean what that key means."""

    channels: int
    max_length: int  # the horizon included
    outputs: int = 0  # classes or targets; 0 gives a value per cell
    horizon: int = 0
    head: str = "steps"
    d_model: int = 128
    num_heads: int = 8
    num_blocks: int = 3
    d_ff: int = 256
    dropout: float = 0.1
    activation: str = "gelu"
    norm: str = "batch"
    positions: str = "learned"
    input: str = "linear"
    kernel: int = 1
    stride: int = 1
    dilation: int = 1
    fill: str = "zeros"
    instance_norm: str = "none"
    shared_channels: bool = False
    attention_window: int = 0
    dtype: str = "float32"
    remat: bool = False
    frozen_encoder: bool = False
    gapless: bool = False  # no real step lacks a value, so nothing needs interpolating
    axis_name: str | None = None  # the device axis that BatchNorm's statistics span
    backend: str | None = None  # what attention is tuned for; None is JAX's default backend

    @property
    def reconstructing(self) -> "Architecture":
        """The same encoder, with a head that restores hidden cells."""
        return replace(self, head="steps", outputs=0, horizon=0)

    @property
    def max_tokens(self) -> int:
        return -(-self.max_length // self.stride)

    @property
    def tokens_per_sample(self) -> int:
        return self.max_tokens * (self.channels if self.shared_channels else 1)

    @property
    def stem_inputs(self) -> int:
        """Features that the multi-scale stem convolves: three views, narrowed if they are many."""
        return min(3 * self.channels, self.d_model // 2 * (3 if self.input == "pyramid" else 1))

    @property
    def stem_places(self) -> int:
        looks = LOOKS * self.max_tokens if self.input == "pyramid" else self.max_length
        return min(looks, self.max_length)

    @property
    def stem_taps(self) -> int:
        return SCALES * self.kernel * self.stem_inputs

    @property
    def stem_flops(self) -> int:
        if self.input not in ("multiscale", "pyramid"):
            return 0
        per_place = self.d_model * (self.stem_taps + 3 * self.channels + STEM_OVERHEAD)
        return self.stem_places * per_place + 16 * self.max_tokens * self.d_model**2

    @property
    def flops_per_sample(self) -> int:
        """Matrix-product operations in the blocks' forward pass. Training takes three times it."""
        keys = min(self.max_tokens, 3 * self.attention_window or self.max_tokens)
        per_token = 4 * self.d_model * (2 * self.d_model + self.d_ff + keys)
        return self.tokens_per_sample * self.num_blocks * per_token
