"""The whole network: fill the gaps, encode, and apply a head."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from tst_jax.nn import linear_fill, linear_forecast
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.dropout import Seeds, split_seeds
from tst_jax.nn.encoder import Encoder, Valid
from tst_jax.nn.estimates import LINEAR, Estimate, calendar_of
from tst_jax.nn.gaps import Cells, PerChannel, Seen, instance_statistics, interpolate
from tst_jax.nn.heads import Head
from tst_jax.nn.layers import on_all_devices, unit_length
from tst_jax.nn.projection import Tokens


class Prepared(NamedTuple):
    inputs: Cells  # the encoder's
    filled: Cells  # the series without gaps, as (x - centre) / spread
    valid: Valid
    centre: PerChannel
    spread: PerChannel
    calendar: Float[Array, "batch time 2*cycles"]
    fill: linear_fill.Fill | None = None


def with_statistics(variables: PyTree) -> PyTree:
    """Gives all networks the same collections. With LayerNorm, `batch_stats` is empty."""
    return {"batch_stats": {}, **variables}


class Network(nn.Module):
    """Takes scaled series with NaN for missing cells. Passing dropout seeds means training."""

    arch: Architecture

    def setup(self) -> None:
        arch = self.arch
        self.encoder = Encoder(arch)
        self.head: Any = linear_fill.Correction(arch) if arch.intervals else Head(arch)
        if arch.dated:  # from zero, so that a pre-trained encoder starts as it was
            self.dates = nn.Dense(arch.d_model, use_bias=False, kernel_init=nn.initializers.zeros)
        if arch.fill == "linear":
            self.fit = self.variable("batch_stats", LINEAR, linear_fill.unfitted, arch.channels)

    def __call__(
        self, x: Cells, valid: Valid, hidden: Seen | None = None, seeds: Seeds = None
    ) -> Any:
        """Logits or targets per sample, or else an estimate of every cell.

        With `summarises`, also how like each sample is to each of the global batch.
        """
        arch, batch = self.arch, x.shape[0]
        given = self.prepare(x, valid, hidden)
        if arch.shared_channels and seeds is not None:
            seeds = split_seeds(seeds, arch.channels, salt="channel").ravel()
        z, valid = self.encode(given, seeds)
        if arch.intervals:
            return self.head(z, given.fill)
        y = self.head(z, valid, given.filled, seeds)
        if arch.outputs:
            return y
        y = y * given.spread + given.centre
        y = y.reshape(batch, arch.channels, -1).swapaxes(1, 2) if arch.shared_channels else y
        if not arch.summarises:
            return y
        vectors = unit_length((z.reshape(*valid.shape, -1) * valid[..., None]).sum(axis=1))
        return y, vectors @ on_all_devices(vectors, arch.axis_name).T

    def encode(self, given: Prepared, seeds: Seeds) -> tuple[Tokens, Valid]:
        arch = self.arch
        dates = self.dates(given.calendar[:, :: arch.stride]) if arch.dated else None
        if arch.frozen_encoder:
            return jax.lax.stop_gradient(self.encoder(given.inputs, given.valid, None, dates))
        return self.encoder(given.inputs, given.valid, seeds, dates)

    def embed(self, x: Cells, valid: Valid) -> Float[Array, "batch time width"]:
        """The encoder's vector for each step, zero on padding.

        Shared channels' vectors are joined.
        """
        arch, batch = self.arch, x.shape[0]
        given = self.prepare(x, valid, None)
        (z, tokens), steps = self.encode(given, None), given.valid
        z = z.reshape(batch, -1, tokens.shape[1], arch.d_model).swapaxes(1, 2)
        z = jnp.repeat(z.reshape(batch, tokens.shape[1], -1), arch.stride, axis=1)
        return (z[:, : steps.shape[1]] * valid[:, : steps.shape[1], None]).astype(jnp.float32)

    @nn.nowrap
    def prepare(self, x: Cells, valid: Valid, hidden: Seen | None) -> Prepared:
        """Hidden cells and padding are dropped first, so nothing later can depend on them."""
        arch = self.arch
        calendar, x = calendar_of(arch, x), x[..., : arch.channels]
        hidden = jnp.zeros(x.shape, bool) if hidden is None else hidden[..., : arch.channels]
        if arch.horizon and arch.head != "steps":  # this head reads the look-back only
            window = arch.window
            x, valid, hidden, calendar = (a[:, :window] for a in (x, valid, hidden, calendar))
        if arch.shared_channels:
            valid = jnp.repeat(valid, x.shape[2], axis=0)
            x, hidden = (a.swapaxes(1, 2).reshape(-1, a.shape[1], 1) for a in (x, hidden))
        real = valid[..., None]
        seen = real & ~hidden & ~jnp.isnan(x)
        x = jnp.where(seen, x, 0)

        if arch.fill == "linear":
            fill = linear_fill.fill(self.fit.value, x, seen, arch.season)
            centre, spread = instance_statistics(fill.values, real, arch.instance_norm)
            filled = (fill.values - centre) / spread * real
            views = jnp.arcsinh(filled), jnp.tanh(fill.values / 2), fill.distance, calendar
            inputs = jnp.concatenate(views, -1) * real
            return Prepared(inputs, filled, valid, centre, spread, calendar, fill)
        centre, spread = instance_statistics(x, seen, arch.instance_norm)
        filled = (x - centre) / spread
        filled = (filled if arch.gapless else interpolate(filled, seen)) * real
        if arch.fill == "zeros":
            inputs = filled = jnp.where(hidden, 0, filled)
        else:
            inputs = jnp.concatenate([filled, real & ~seen], axis=-1)
        return Prepared(inputs, filled, valid, centre, spread, calendar)


class Forecaster(Network):
    """Corrects a linear forecast. The encoder reads each target's past alone."""

    def setup(self) -> None:
        self.encoder = Encoder(self.arch)
        self.head = linear_forecast.Decoder(self.arch)
        self.fit = self.variable("batch_stats", LINEAR, linear_forecast.unfitted, self.arch)

    def __call__(
        self, x: Cells, valid: Valid, hidden: Seen | None = None, seeds: Seeds = None
    ) -> Estimate:
        arch, fit = self.arch, self.fit.value
        past = linear_forecast.read_past(arch, fit["means"], x)
        if seeds is not None:
            seeds = split_seeds(seeds, len(arch.forecast_channels), salt="channel").ravel()
        z, _ = self.encode(self.prepare(past.standard.swapaxes(1, 2), valid, None), seeds)
        return self.head(z, x, past, fit, seeds)


def build(arch: Architecture) -> Network:
    return Forecaster(arch) if arch.head == "corrected" else Network(arch)
