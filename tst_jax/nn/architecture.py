"""Everything that decides a network's shape and arithmetic."""

from dataclasses import dataclass, replace

SCALES = 4  # dilations in the multi-scale stem
LOOKS = 4  # the most places in a token at which the pyramid convolves
STEM_OVERHEAD = 100  # the time that its normalising and pooling take, as operations per feature
FILL_OVERHEAD = 2000  # the same for the linear fill, per cell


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
    seasons: tuple[int, ...] = ()  # in steps, the shortest first
    cycles: tuple[float, ...] = ()  # in hours; each adds a sine and a cosine after the channels
    dated: bool = False  # a classifier or regressor adds its `cycles` to the positions
    targets: tuple[int, ...] = ()  # the channels that are forecast; none means all
    known: tuple[int, ...] = ()  # the channels whose future is given
    relative: bool = False  # series differ in scale, so each is measured in its own unit
    dtype: str = "float32"
    remat: bool = False
    summarises: bool = False  # beside the cells, it gives a vector per sample to be compared
    frozen_encoder: bool = False
    gapless: bool = False  # no real step lacks a value, so nothing needs interpolating
    axis_name: str | None = None  # the device axis that BatchNorm's statistics span
    backend: str | None = None  # what attention is tuned for; None is JAX's default backend

    @property
    def reconstructing(self) -> "Architecture":
        """The same encoder, with a head that restores hidden cells."""
        return replace(self, head="steps", outputs=0, horizon=0, targets=(), known=(), dated=False)

    @property
    def intervals(self) -> bool:
        """Whether it corrects a linear fill or forecast, and says how far off each may be."""
        return self.head == "corrected" or (self.head == "steps" and self.fill == "linear")

    @property
    def calendar(self) -> tuple[float, ...]:
        """The cycles that it is given. An encoder taken over by another task gets zeros."""
        return self.cycles if self.intervals or self.dated else ()

    @property
    def window(self) -> int:
        return self.max_length - self.horizon

    @property
    def season(self) -> int:
        """The shortest that fits in the window, or else 1."""
        return next((own for own in self.seasons if own < self.window), 1)

    @property
    def forecast_channels(self) -> list[int]:
        return list(self.targets or range(self.channels))

    @property
    def drivers(self) -> list[int]:
        """The channels that are only inputs to a forecast."""
        return sorted(set(range(self.channels)) - set(self.forecast_channels))

    @property
    def max_tokens(self) -> int:
        return -(-self.max_length // self.stride)

    @property
    def tokens_per_sample(self) -> int:
        return self.max_tokens * (len(self.forecast_channels) if self.shared_channels else 1)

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
    def correction_flops(self) -> int:
        """Of a linear fill or forecast, and of the layers that read and correct it."""
        if self.head == "corrected":
            per_step = 8 * self.max_tokens * self.d_model + 16 * self.d_model**2
            return len(self.forecast_channels) * self.horizon * per_step
        per_cell = (
            (6 * self.kernel // self.stride + 18) * self.d_model + 8 * self.channels + FILL_OVERHEAD
        )
        return self.max_length * self.channels * per_cell if self.fill == "linear" else 0

    @property
    def flops_per_sample(self) -> int:
        """Matrix-product operations in the blocks' forward pass. Training takes three times it."""
        keys = min(self.max_tokens, 3 * self.attention_window or self.max_tokens)
        per_token = 4 * self.d_model * (2 * self.d_model + self.d_ff + keys)
        return self.tokens_per_sample * self.num_blocks * per_token
