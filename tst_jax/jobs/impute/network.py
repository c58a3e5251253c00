"""An imputer's two members: the linear fill, and the network that corrects it.

The fill is the conditional mean of a vector autoregression (`autoregression.py`). The encoder reads
that fill, and a small network for each cell then says how much of each *hint* to take. Hints come
from the readings at hand and not from weights, so they hold on data that has drifted.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core.network import Calendar, Cells, Flags, Network, as_spread, interpolate
from tst_jax.core.saved import saveable
from tst_jax.jobs.impute import autoregression, fitting
from tst_jax.jobs.impute.autoregression import Fill, Problem
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.nn.layers import Seeds, Valid
from tst_jax.nn.transformer import Tokens
from tst_jax.series.examples import Inputs, Scale
from tst_jax.series.windows import Windows

CELL_WIDTH = 24  # of the network that corrects each cell
CONTEXT = 4  # numbers that the encoder hands to each cell
PLACE = 16  # the dimensions in which like steps lie close
MOST_STEPS = 512  # that attend to each other; a longer window is cut into blocks
FAINT = 1e-3  # support below this counts for little
FILL_OVERHEAD = 6000  # the time that the linear fill takes, as operations per cell

Places = Float[Array, "batch time width"]


class Estimate(NamedTuple):
    """The estimate of every cell, scaled. Arrays are NumPy's or JAX's."""

    value: Any  # with all of the network's correction; an angle's cosine
    spread: Any  # the size of error to expect
    linear: Any  # the linear fill
    sines: Any  # of the angles
    unit: Any = 1.0  # in which errors count in training; 0 if they do not
    shift: Any = 0.0  # what a pre-trained member adds to the blend of the others


@saveable
@dataclass(frozen=True)
class VectorAutoregression(Problem):
    """The linear fill, as a network's `Filler`."""

    OVERLAP = 2  # windows over each step

    unfitted = autoregression.unfitted
    apply = autoregression.apply

    def resized(self, window: int) -> Self:
        """Returns it for windows of another length, and without a season that outlasts them."""
        return replace(self, window=window, season=self.season if self.season < window else 1)

    def fit(self, windows: Windows, scale: Scale, cycles: tuple[float, ...]) -> PyTree:
        """Returns its arrays, fitted to the stretches that the windows cover."""
        return fitting.fit(self, *Inputs.of(fitting.stretches(self, windows), scale, cycles))

    def correction(self, stride: int) -> nn.Module:
        """Returns the head that corrects this fill."""
        return Correction(stride, self.season)


@saveable
class ImputerNetwork(Network):
    """Fills the gaps linearly and, if it has an encoder, corrects that fill."""

    filler: VectorAutoregression

    @property
    def restores(self) -> bool:
        return True

    @property
    def head_flops(self) -> int:
        return correction_flops(self.transformer, self.channels)

    def setup(self) -> None:
        super().setup()
        if self.encoder:
            self.head = self.filler.correction(self.encoder.stride)

    def __call__(
        self,
        x: Cells,
        valid: Valid,
        calendar: Calendar,
        hidden: Flags | None = None,
        train: bool = False,
        seeds: Seeds = None,
    ) -> Estimate:
        """Returns the estimate of every cell, from those that are neither missing nor `hidden`."""
        series = self.prepare(x, valid, calendar, hidden, train)
        fill = series.fill
        if not self.encoder:
            return Estimate(fill.values, fill.spread, fill.values, fill.sines)
        return self.head(self.encode(series, train, seeds), fill, series.calendar)

    def restore(self, x: Cells, valid: Valid, calendar: Calendar) -> tuple[Array, ...]:
        """Returns the first four fields of the estimate."""
        return self(x, valid, calendar)[:4]


def correction_flops(encoder: TimeSeriesTransformer, channels: int) -> int:
    """Returns a sample's arithmetic in the linear fill and its correction."""
    per_cell = (6 * encoder.kernel_size // encoder.stride + 10) * encoder.d_model + FILL_OVERHEAD
    per_step = min(encoder.max_length, MOST_STEPS) * (60 + 6 * channels)
    return encoder.max_length * (channels * per_cell + per_step)


class Correction(nn.Module):
    """A small network for each cell: how much of each hint to take, and what to add."""

    stride: int
    season: int

    @nn.compact
    def __call__(self, z: Tokens, fill: Fill, calendar: Calendar) -> Estimate:
        """Returns the corrected fill, from the encoder's tokens `z`."""
        batch, time, channels = fill.values.shape
        zeros = nn.initializers.zeros
        # The encoder speaks for each step, and for each cell.
        width = PLACE + channels * (CONTEXT + 1)
        by_step = nn.Dense(self.stride * width, kernel_init=zeros, name="said")(z)
        by_step = by_step.reshape(batch, -1, width)[:, :time]
        places, direct, context = jnp.split(by_step, [PLACE, PLACE + channels], axis=-1)
        state = jnp.concatenate([jnp.arcsinh(fill.standard), calendar], axis=-1)
        state = nn.relu(nn.Dense(2 * PLACE, name="state")(state))
        places += nn.Dense(PLACE, name="places")(state)
        nearness = jnp.exp(5 * self.param("nearness", zeros, (2,)))
        shifts, support = hints_for(places, nearness, fill, self.season)

        hints = jnp.stack(shifts, axis=-1) / fill.spread[..., None]
        sizes = fill.spread / fill.scale, 1 + fill.behind, 1 + fill.ahead, support
        facts = [*(jnp.log(size) / 2 for size in sizes), fill.standard, *fill.surprises]
        y = jnp.concatenate([jnp.stack(facts, axis=-1), hints], axis=-1)
        y *= jax.lax.rsqrt(1 + y**2 / 9)  # so that none is beyond 3
        y = jnp.concatenate([y, context.reshape(batch, time, channels, CONTEXT)], axis=-1)
        y = nn.Dense(CELL_WIDTH, use_bias=False, name="cell")(y)
        y = nn.relu(y + self.param("channels", nn.initializers.normal(0.3), (channels, CELL_WIDTH)))
        y = nn.Dense(hints.shape[-1] + 2, kernel_init=zeros, name="out")(y)
        offset, raw_spread, hint_weights = y[..., 0], y[..., 1], y[..., 2:]
        # In its own spread, so that a smooth channel is not drowned in the others' noise.
        correction = fill.spread * (direct + offset + (hint_weights * hints).sum(axis=-1))
        # The constant makes an untrained network's spread about the fill's mean absolute error.
        spread = fill.spread * jnp.where(fill.learnt, as_spread(raw_spread + 0.7), 1)
        value = fill.values + fill.learnt * correction
        return Estimate(value, spread, fill.values, fill.sines, fill.scale * fill.learnt)


def hints_for(
    places: Places, nearness: Float[Array, " 2"], fill: Fill, season: int
) -> tuple[list[Cells], Cells]:
    """Returns ways in which the truth may differ from the linear fill, and the support for them.

    Most are by attention to the like steps at which the channel was read.

    Args:
        places: A point for each step, such that like steps lie close.
        nearness: How much the season's phase, and the time between two steps, count besides.
        fill: The linear fill.
        season: In steps.

    Returns:
        The hints, in the fill's units; and each cell's total weight of like steps.
    """
    batch, time, _ = places.shape
    turns = np.arange(time) / season * 2 * np.pi
    phase = np.stack([np.cos(turns), np.sin(turns)], axis=1)
    clock = jnp.hstack([nearness[0] * phase, nearness[1] * np.arange(time)[:, None] / 128])
    places = jnp.concatenate([places, jnp.broadcast_to(clock, (batch, time, 3))], axis=-1)

    views = fill.unexplained, fill.standard
    terms = jnp.concatenate([fill.seen, *(view * fill.seen for view in views)], axis=-1)
    support, *totals = jnp.split(over_others(places, terms), 3, axis=-1)
    level = (fill.line * fill.seen).sum(1, keepdims=True) + fill.line[:, :1]
    level /= fill.seen.sum(1, keepdims=True) + 1
    hints = [fill.line - fill.values, level - fill.values]
    for total, view in zip(totals, views, strict=True):
        shift = (total - view * support) / (support + FAINT) * fill.scale
        hints += [shift, shift - interpolate(shift, fill.seen)]  # the second meets the gap's edges
    return hints, support + FAINT


def over_others(places: Places, terms: Cells) -> Cells:
    """Returns for each step the sum of the others' terms, weighted by exp(-distance² / 2)."""
    batch, time, _ = places.shape
    blocks = -(-time // MOST_STEPS)

    def cut(x: Array) -> Array:
        """Returns each block of steps as a sample of its own."""
        x = jnp.pad(x, ((0, 0), (0, -time % blocks), (0, 0)))
        return x.reshape(batch * blocks, -(-time // blocks), x.shape[2])

    places = cut(places)
    places -= places[:, :1]  # small numbers, since their squares cancel
    halves = -(places**2).sum(axis=-1, keepdims=True) / 2
    queries = jnp.concatenate([places, halves, jnp.ones_like(halves)], axis=-1)
    keys = jnp.concatenate([places, jnp.ones_like(halves), halves], axis=-1)
    closeness = jnp.einsum("bqw,bkw->bqk", queries, keys, precision="highest")
    weights = jnp.exp(jnp.minimum(closeness, 0)) * ~jnp.eye(places.shape[1], dtype=bool)
    return (weights @ cut(terms)).reshape(batch, -1, terms.shape[2])[:, :time]
