"""A forecaster's networks: the default, which corrects a ridge regression, and the two plain ones.

Each has a method `forecast`, whose input spans the window and the horizon.
"""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tst_jax import masks
from tst_jax.core.network import (
    CLOSED_FORM,
    Calendar,
    Cells,
    Flags,
    Network,
    Prepared,
    Restorer,
    as_spread,
)
from tst_jax.core.saved import saveable
from tst_jax.jobs.forecast import ridge
from tst_jax.nn import PredictionHead, TimeSeriesTransformer
from tst_jax.nn.layers import TORCH_INIT, Layer, Seeds, Valid
from tst_jax.nn.transformer import Tokens
from tst_jax.series.seasons import repeated

CONTEXT = 4  # numbers that the encoder hands to each step ahead

Future = Float[Array, "batch horizon targets"]


class Ahead(NamedTuple):
    """A forecast, scaled."""

    value: Future
    spread: Future | None = None  # the size of error to expect
    linear: Future | None = None  # the ridge regression's
    unit: Float[Array, "batch 1 targets"] | None = None  # in which errors count in training


@saveable
class CorrectedRidge(Network):
    """Forecasts by the ridge regression and, if it has an encoder, corrects that.

    The encoder reads each target's past alone. The further fields are those of `ridge.Problem`.
    """

    seasons: tuple[int, ...] = ()  # in steps, the shortest first
    targets: tuple[int, ...] = ()
    known: tuple[int, ...] = ()
    relative: bool = False
    dynamic: bool = False  # whether the closed form has that regression too

    @property
    def problem(self) -> ridge.Problem:
        """Returns what the regression forecasts, and from what."""
        season = next((season for season in self.seasons if season < self.window), 1)
        sizes = self.channels, self.window, self.horizon
        return ridge.Problem(*sizes, self.targets, self.known, season, self.relative)

    @property
    def reads(self) -> int:
        return self.window

    @property
    def rows(self) -> int:
        return len(self.targets)

    @property
    def head_flops(self) -> int:
        return correction_flops(self.transformer, self.rows, self.horizon)

    def setup(self) -> None:
        super().setup()
        self.ridge_fit = self.variable(CLOSED_FORM, "ridge", ridge.unfitted, self.problem).value
        if self.encoder:
            self.head = Correction(self.seasons, **self.encoder.options)

    def __call__(
        self,
        x: Cells,
        valid: Valid,
        calendar: Calendar,
        hidden: Flags | None = None,
        train: bool = False,
        seeds: Seeds = None,
    ) -> Ahead:
        """Returns the forecast. Nothing of the future is read but the known inputs."""
        past = ridge.read_past(self.problem, self.ridge_fit["means"], x)
        linear = ridge.apply(self.ridge_fit, past)
        size = past.unit if self.relative else past.spread  # of a typical error
        correction = jnp.zeros_like(linear)
        spread = jnp.ones_like(linear)
        if self.encoder:
            seeds = self.row_seeds(seeds)
            standard = past.centred / past.spread
            z = self.encode(self.prepare(standard.mT, valid, calendar), train, seeds)
            correction, spread = self.head(z, jnp.nan_to_num(calendar), past, linear, seeds)
        linear += past.centre
        parts = linear + correction * size, spread * size, linear, past.unit
        return Ahead(*map(jnp.matrix_transpose, parts))

    forecast = __call__


def correction_flops(encoder: TimeSeriesTransformer, targets: int, horizon: int) -> int:
    """Returns a sample's arithmetic in the `Correction`."""
    return targets * horizon * 8 * encoder.d_model * (encoder.max_tokens + 2 * encoder.d_model)


class Correction(Layer):
    """A small network for each step ahead, beside a direct map from the tokens to all of them."""

    seasons: tuple[int, ...]

    @nn.compact
    def __call__(
        self, z: Tokens, calendar: Calendar, past: ridge.Past, linear: Array, seeds: Seeds
    ) -> tuple[Array, Array]:
        """Returns the correction and the spread, as (batch, targets, horizon) in typical errors."""
        batch, targets, horizon = linear.shape
        window = past.centred.shape[2]
        width = 2 * z.shape[2]
        zeros = nn.initializers.zeros
        features = z.shape[1] * z.shape[2]
        z = self.drop(self.activate(z), seeds).reshape(batch, targets, features)
        context = nn.Dense(horizon * CONTEXT, kernel_init=TORCH_INIT, name="context")(z)

        # Each step sees how the target and the known inputs stood a season before it.
        standard = past.centred / past.spread
        target = [linear / past.spread]
        shared = [past.known[:, window:], calendar[:, window:]]
        for season in (season for season in self.seasons if season <= window):
            last = window + repeated(season, horizon)
            every = last - season * np.arange(window // season)[:, None]
            target += [standard[..., last], standard[..., every].mean(axis=2)]
            shared += [past.known[:, last], past.known[:, every].mean(axis=1)]
        steps = jnp.stack(target, axis=-1), context.reshape(batch, targets, horizon, CONTEXT)
        y = nn.Dense(width, name="own")(jnp.concatenate(steps, axis=-1))
        y += self.param("ahead", zeros, (horizon, width))
        lately = jnp.hstack([past.drivers[:, -1], past.drivers[:, -horizon:].mean(axis=1)])
        inputs = {"known": jnp.concatenate(shared, -1)[:, None], "drivers": lately[:, None, None]}
        for name, x in inputs.items():
            y += nn.Dense(width, name=name)(jnp.arcsinh(x)) if x.shape[-1] else 0
        y = nn.relu(y)
        y += nn.relu(nn.Dense(width, name="hidden")(y))
        added, gain, spread = jnp.moveaxis(nn.Dense(3, kernel_init=zeros, name="out")(y), -1, 0)
        added += nn.Dense(horizon, kernel_init=zeros, name="direct")(z)
        return added + gain * target[0], as_spread(spread)


@saveable
class StepsAhead(Restorer):
    """Restores the hidden horizon, as the paper does."""

    def forecast(self, x: Cells, valid: Valid, calendar: Calendar) -> Ahead:
        """Returns the estimates of the last `horizon` steps."""
        restored = self(x, valid, calendar, masks.future(x.shape, self.horizon))
        return Ahead(restored.value[:, -self.horizon :])


@saveable
class Extrapolator(StepsAhead):
    """Forecasts straight from the window's tokens, and by a linear path around them."""

    @property
    def reads(self) -> int:
        return self.window

    @property
    def flat_outputs(self) -> int:
        return self.horizon * self.channels // self.rows

    def setup(self) -> None:
        Network.setup(self)
        self.head = Continuation(self.horizon, **self.transformer.options)

    def cells(self, z: Tokens, series: Prepared, train: bool, seeds: Seeds) -> Cells:
        tokens = series.valid[:, :: self.transformer.stride]
        return self.head(z, tokens, series.filled, train, seeds)


class Continuation(Layer):
    """Gives the window `x`, and then its future."""

    horizon: int

    @nn.compact
    def __call__(self, z: Tokens, valid: Valid, x: Cells, train: bool, seeds: Seeds) -> Cells:
        batch, _, channels = x.shape
        zeros = nn.initializers.zeros
        head = PredictionHead(self.horizon * channels, kernel_init=zeros, **self.options)
        nn.share_scope(self, head)
        future = head(z, valid, train, seeds).reshape(batch, self.horizon, channels)
        skip = nn.Dense(self.horizon, kernel_init=zeros, name="skip")(x.mT)
        return jnp.hstack([x, future + skip.mT])
