"""What every job's network has: a way from a series with gaps to the encoder, and its embeddings.

A job subclasses `Network`, and adds its head and `__call__`. All take scaled values with NaN for
missing cells, which steps are real, and the calendar, as `series.examples.Inputs` holds them.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from tst_jax.nn import ReconstructionHead, TimeSeriesTransformer
from tst_jax.nn.layers import TORCH_INIT, PerChannel, Seeds, Valid, instance_statistics, split_seeds
from tst_jax.nn.transformer import Tokens
from tst_jax.series.windows import Windows

CLOSED_FORM = "closed_form"  # the collection of a network's fitted start, beside its "params"

Cells = Float[Array, "batch time channels"]
Flags = Bool[Array, "batch time channels"]
Places = Int[Array, "batch time channels"]
Calendar = Float[Array, "batch time 2*cycles"]
N = TypeVar("N", bound="Network")


def nearest_seen(seen: Flags) -> tuple[Places, Places]:
    """Returns `series.gaps.neighbours`, but in parallel over the steps, as a train step needs."""
    time = seen.shape[1]
    steps = jnp.arange(time)[:, None]
    before = jax.lax.cummax(jnp.where(seen, steps, -1), axis=1)
    return before, jax.lax.cummin(jnp.where(seen, steps, time), axis=1, reverse=True)


def interpolate(x: Cells, seen: Flags) -> Cells:
    """Returns straight lines between seen cells, level beyond the outermost, and 0 without any."""
    time = x.shape[1]
    steps = jnp.arange(time)[:, None]
    before, after = nearest_seen(seen)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == time, before, after)
    x = jnp.where(seen, x, 0)
    start, end = (jnp.take_along_axis(x, at, axis=1, mode="clip") for at in (before, after))
    return start + (end - start) * (steps - before) / jnp.maximum(after - before, 1)


class Filler(Protocol):
    """A closed form that fills the gaps before the encoder reads a series.

    It stays with the encoder, also when another job takes that over.
    """

    @property
    def cycles(self) -> tuple[float, ...]:
        """Those of the calendar that it reads."""

    def resized(self, window: int) -> Self:
        """Returns it for a network that reads this many steps."""

    def unfitted(self) -> PyTree:
        """Returns parameters of the right shapes."""

    def fit(self, windows: Windows, scale: Callable, cycles: tuple[float, ...]) -> PyTree:
        """Returns its parameters, or nothing if it keeps those that it has."""

    def apply(
        self, fit: PyTree, x: Cells, seen: Flags, valid: Valid, calendar: Calendar, train: bool
    ) -> Any:
        """Returns a fill, which has `values`, and `views(centred)` for the encoder."""


class Prepared(NamedTuple):
    """A series as the encoder reads it."""

    inputs: Cells
    valid: Valid
    calendar: Calendar
    filled: Cells  # the series without gaps, as (x - centre) / spread
    centre: PerChannel
    spread: PerChannel
    fill: Any = None  # what the network's `Filler` gave


class Summary(NamedTuple):
    """What a network says of each sample as a whole. One compiled program gives both."""

    embedding: Float[Array, "batch width"]
    prediction: Float[Array, "batch outputs"] | None = None


class Network(nn.Module, kw_only=True):
    """An encoder, and what is done to a series before it is encoded.

    Attributes:
        encoder: None if the model has only its closed forms.
        channels: Of the series.
        length: The steps of an input, any horizon included.
        horizon: How many of those are forecast.
        marks_gaps: Whether hidden cells are interpolated and flagged, or set to 0 as in the paper.
        filler: What fills the gaps instead, if anything.
        instance_norm: As `model.instance_norm`.
        shared_channels: Whether each channel goes through the encoder alone.
        cycles: The periods of the calendar that it is given, in hours.
        dated: Whether that calendar is added to the positions.
        frozen: Whether training leaves the encoder's weights and statistics as they are.
        gapless: Whether no real step lacks a value, so that nothing needs interpolating.
    """

    encoder: TimeSeriesTransformer | None
    channels: int
    length: int
    horizon: int = 0
    marks_gaps: bool = False
    filler: Filler | None = None
    instance_norm: str = "none"
    shared_channels: bool = False
    cycles: tuple[float, ...] = ()
    dated: bool = False
    frozen: bool = False
    gapless: bool = False

    @property
    def window(self) -> int:
        return self.length - self.horizon

    @property
    def reads(self) -> int:
        """The steps that the encoder reads."""
        return self.length

    @property
    def rows(self) -> int:
        """How many times the encoder runs for a sample."""
        return self.channels if self.shared_channels else 1

    @property
    def restores(self) -> bool:
        """Whether it gives an estimate of every cell of its window."""
        return False

    @property
    def head_flops(self) -> int:
        """A sample's arithmetic outside the encoder, where that is much."""
        return 0

    @property
    def flat_outputs(self) -> int:
        """The outputs that have a weight from every token."""
        return 0

    @property
    def transformer(self) -> TimeSeriesTransformer:
        """The encoder, where there must be one."""
        assert self.encoder
        return self.encoder

    @nn.nowrap
    def as_kind(self, kind: type[N], **changes: Any) -> N:
        """Returns a job's own network, with these fields."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Network)}
        return kind(**fields | changes)

    @nn.nowrap
    def with_encoder(self, **changes: Any) -> Self:
        return self.clone(encoder=self.encoder and self.encoder.clone(**changes))

    def setup(self) -> None:
        if self.filler:
            self.fill_fit = self.variable(CLOSED_FORM, "fill", self.filler.unfitted).value
        if self.encoder:  # from zero, so that a pre-trained encoder starts as it was
            zeros = nn.initializers.zeros
            self.dates = nn.Dense(self.encoder.d_model, use_bias=False, kernel_init=zeros)

    def prepare(
        self,
        x: Cells,
        valid: Valid,
        calendar: Calendar,
        hidden: Flags | None = None,
        train: bool = False,
    ) -> Prepared:
        """Drops hidden cells and padding, so that nothing later can depend on them, and fills."""
        hidden = jnp.zeros(x.shape, bool) if hidden is None else hidden
        x, valid, calendar, hidden = (a[:, : self.reads] for a in (x, valid, calendar, hidden))
        calendar = jnp.nan_to_num(calendar)
        if self.shared_channels:
            valid = jnp.repeat(valid, x.shape[2], axis=0)
            x, hidden = (a.swapaxes(1, 2).reshape(-1, a.shape[1], 1) for a in (x, hidden))
        real = valid[..., None]
        seen = real & ~hidden & ~jnp.isnan(x)
        x = jnp.where(seen, x, 0)

        if self.filler:
            absent = 2 * len(self.filler.cycles) - calendar.shape[2]
            calendar = jnp.pad(calendar, ((0, 0), (0, 0), (0, absent)))
            fill = self.filler.apply(self.fill_fit, x, seen, valid, calendar, train)
            centre, spread = instance_statistics(fill.values, real, self.instance_norm)
            filled = (fill.values - centre) / spread * real
            inputs = jnp.concatenate([*fill.views(filled), calendar], -1)
            return Prepared(inputs, valid, calendar, filled, centre, spread, fill)
        centre, spread = instance_statistics(x, seen, self.instance_norm)
        filled = (x - centre) / spread
        filled = (filled if self.gapless else interpolate(filled, seen)) * real
        if self.marks_gaps:
            inputs = jnp.concatenate([filled, ~seen], axis=-1)
        else:
            inputs = filled = jnp.where(hidden, 0, filled)
        return Prepared(inputs, valid, calendar, filled, centre, spread)

    def encode(self, series: Prepared, train: bool = False, seeds: Seeds = None) -> Tokens:
        """Returns the encoder's tokens. There must be a seed for each of its rows."""
        stride = self.transformer.stride
        dates = self.dates(series.calendar[:, ::stride]) if self.dated else 0.0

        def run(encoder: TimeSeriesTransformer) -> Tokens:
            return encoder(series.inputs, series.valid, train and not self.frozen, seeds, dates)

        if train and self.frozen:
            run = nn.map_variables(run, "params", jax.lax.stop_gradient)
        return run(self.transformer)

    def row_seeds(self, seeds: Seeds) -> Seeds:
        """Returns a seed for each of the encoder's rows, since shared channels have their own."""
        if seeds is None or not self.shared_channels:
            return seeds
        return split_seeds(seeds, self.rows, salt="channel").ravel()

    def embed_steps(self, x: Cells, valid: Valid, calendar: Calendar) -> Tokens:
        """Returns each step's vector, and 0 on padding. Those of shared channels are joined."""
        z = self.encode(self.prepare(x, valid, calendar))
        z = z.reshape(x.shape[0], -1, *z.shape[1:]).swapaxes(1, 2)
        z = jnp.repeat(z.reshape(*z.shape[:2], -1), self.transformer.stride, axis=1)
        valid = valid[:, : self.reads]
        return z[:, : valid.shape[1]] * valid[..., None]

    def summarise(self, x: Cells, valid: Valid, calendar: Calendar) -> Summary:
        """Returns the mean of those vectors."""
        total = self.embed_steps(x, valid, calendar).sum(axis=1)
        return Summary(total / jnp.maximum(valid.sum(axis=1, keepdims=True), 1))


class Restored(NamedTuple):
    value: Cells
    vectors: Float[Array, "batch d_model"]  # of length 1, by which samples are compared


class Restorer(Network):
    """Estimates every cell, as in the paper's pre-training.

    Attributes:
        contrastive: Whether it learnt to compare samples, so that only directions count.
    """

    contrastive: bool = False

    @property
    def restores(self) -> bool:
        return not self.horizon

    def setup(self) -> None:
        super().setup()
        encoder = self.transformer
        init = nn.initializers.zeros if self.marks_gaps else TORCH_INIT
        channels = self.channels // self.rows
        self.head: Any = ReconstructionHead(channels, encoder.stride, init, **encoder.options)

    def __call__(
        self,
        x: Cells,
        valid: Valid,
        calendar: Calendar,
        hidden: Flags | None = None,
        train: bool = False,
        seeds: Seeds = None,
    ) -> Restored:
        hidden = jnp.isnan(x) if hidden is None else hidden  # gaps look as masks did in training
        series = self.prepare(x, valid, calendar, hidden, train)
        seeds = self.row_seeds(seeds)
        z = self.encode(series, train, seeds)
        cells = self.cells(z, series, train, seeds) * series.spread + series.centre
        if self.shared_channels:
            cells = cells.reshape(-1, self.channels, cells.shape[1]).swapaxes(1, 2)
        total = (z * series.valid[:, :: self.transformer.stride, None]).sum(axis=1)
        return Restored(cells, unit_length(total))

    def cells(self, z: Tokens, series: Prepared, train: bool, seeds: Seeds) -> Cells:
        """Returns the head's estimates. Where the encoder read a fill, they correct that."""
        cells = self.head(z, train, seeds)[:, : series.filled.shape[1]]
        return series.filled + cells if self.marks_gaps else cells

    def summarise(self, x: Cells, valid: Valid, calendar: Calendar) -> Summary:
        summary = super().summarise(x, valid, calendar)
        return Summary(unit_length(summary.embedding)) if self.contrastive else summary


def unit_length(x: Float[Array, "batch width"]) -> Float[Array, "batch width"]:
    return x * jax.lax.rsqrt(jnp.square(x).sum(axis=1, keepdims=True) + 1e-8)


def as_spread(output: Cells) -> Cells:
    """Returns a positive and bounded factor, for a head's estimate of the size of its errors."""
    return jnp.exp(6 * jnp.tanh((output - 1) / 6))
