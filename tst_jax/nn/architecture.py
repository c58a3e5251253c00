"""Everything that decides a network's shape and arithmetic.

A field that shares its name with a `model.*` config key means what that key means.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from tst_jax.jobs.forecast.ridge import Problem
from tst_jax.jobs.impute import autoregression as fill
from tst_jax.linear import LINEAR_FILLS

SCALES = 4  # dilations in the multi-scale stem
DILATIONS = 6  # in the stem of shapes
LOOKS = 4  # the most places in a token at which it, or the pyramid, convolves


@dataclass(frozen=True)
class Inputs:
    """What is done to a series before the encoder reads it."""

    fill: str = "zeros"
    instance_norm: str = "none"
    shared_channels: bool = False
    angles: tuple[int, ...] = ()  # channels that an autoregression reads as points on a circle


@dataclass(frozen=True)
class Stem:
    """How steps become tokens."""

    input: str = "linear"
    kernel: int = 1
    stride: int = 1
    dilation: int = 1


@dataclass(frozen=True)
class Blocks:
    d_model: int = 128
    num_heads: int = 8
    num_blocks: int = 3
    d_ff: int = 256
    dropout: float = 0.1
    activation: str = "gelu"
    norm: str = "batch"
    positions: str = "learned"
    attention_window: int = 0
    dtype: str = "float32"


@dataclass(frozen=True)
class Periods:
    seasons: tuple[int, ...] = ()  # in steps, the shortest first
    cycles: tuple[float, ...] = ()  # in hours; each adds a sine and a cosine after the channels
    dated: bool = False  # a classifier or regressor adds its `cycles` to the positions


@dataclass(frozen=True)
class Roles:
    """Of the channels in a forecast, as in `Problem`."""

    targets: tuple[int, ...] = ()  # none means all
    known: tuple[int, ...] = ()
    relative: bool = False


@dataclass(frozen=True)
class Runtime:
    """How it is run. No weight depends on these."""

    remat: bool = False
    frozen_encoder: bool = False
    gapless: bool = False  # no real step lacks a value, so nothing needs interpolating
    axis_name: str | None = None  # the device axis that BatchNorm's statistics span
    backend: str | None = None  # what attention is tuned for; None is JAX's default backend


RECORDS = {
    record.__name__.lower(): record for record in (Inputs, Stem, Blocks, Periods, Roles, Runtime)
}


@dataclass(frozen=True)
class Architecture:
    channels: int
    max_length: int  # the horizon included
    horizon: int = 0
    history: int = 0  # steps that the classical forecasters read, if it has them
    head: str = "steps"
    outputs: int = 0  # classes or targets; 0 gives a value per cell
    summarises: bool = False  # beside the cells, it gives a vector per sample to be compared
    network: bool = True
    inputs: Inputs = Inputs()
    stem: Stem = Stem()
    blocks: Blocks = Blocks()
    periods: Periods = Periods()
    roles: Roles = Roles()
    runtime: Runtime = Runtime()

    @classmethod
    def of(cls, flat: Mapping) -> "Architecture":
        """From the fields of all its records side by side, as they are saved."""
        fields: dict = {name: tuple(x) if isinstance(x, list) else x for name, x in flat.items()}
        for name, record in RECORDS.items():
            given = {key: fields.pop(key) for key in vars(record()) if key in fields}
            fields[name] = record(**given)
        return cls(**fields)

    def flat(self) -> dict:
        fields = dict(vars(self))
        for name in RECORDS:
            fields |= vars(fields.pop(name))
        return fields

    def replace(self, **changes: object) -> "Architecture":
        """Takes the fields of any of its records."""
        return self.of(self.flat() | changes)

    @property
    def reconstructing(self) -> "Architecture":
        """The same encoder, with a head that restores hidden cells."""
        unused = {"outputs": 0, "horizon": 0, "history": 0, "targets": (), "known": ()}
        return self.replace(head="steps", dated=False, **unused)

    @property
    def intervals(self) -> bool:
        """Whether it starts from a linear fill or forecast, and says how far off each may be."""
        return self.head == "corrected" or (
            self.head == "steps" and self.inputs.fill in LINEAR_FILLS
        )

    @property
    def calendar(self) -> tuple[float, ...]:
        """The cycles that it is given. An encoder taken over by another task gets zeros."""
        return self.periods.cycles if self.intervals or self.periods.dated else ()

    @property
    def window(self) -> int:
        return self.max_length - self.horizon

    @property
    def season(self) -> int:
        """The shortest that fits in the window, or else 1."""
        return next((season for season in self.periods.seasons if season < self.window), 1)

    @property
    def problem(self) -> Problem:
        roles, sizes = self.roles, (self.channels, self.window, self.horizon)
        targets = roles.targets or tuple(range(self.channels))
        return Problem(*sizes, targets, roles.known, self.season, roles.relative)

    @property
    def fill_problem(self) -> fill.Problem:
        dates, season = 2 * len(self.periods.cycles), self.replace(horizon=0).season
        return fill.Problem(self.channels, self.max_length, season, dates, self.inputs.angles)

    @property
    def max_tokens(self) -> int:
        return -(-self.max_length // self.stem.stride)

    @property
    def tokens_per_sample(self) -> int:
        return self.max_tokens * (len(self.problem.targets) if self.inputs.shared_channels else 1)

    @property
    def stem_inputs(self) -> int:
        """Features that the multi-scale stem convolves: three views, narrowed if they are many."""
        widest = self.blocks.d_model // 2 * (3 if self.stem.input == "pyramid" else 1)
        return min(3 * self.channels, widest)
