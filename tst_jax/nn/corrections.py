"""The heads that correct a closed form, and say how far off the result may be."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.jobs.forecast import ridge as forecast
from tst_jax.jobs.forecast.ridge import Past
from tst_jax.jobs.impute.autoregression import Fill
from tst_jax.linear import BLEND_WEIGHT
from tst_jax.nn import analogues
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.dropout import Seeds
from tst_jax.nn.heads import Output, activated, as_spread
from tst_jax.nn.inputs import Calendar
from tst_jax.nn.layers import TORCH_INIT, Tokens

CELL = 24  # the width of the network that corrects each cell
CONTEXT = 4  # numbers that the encoder hands to each cell, or step ahead


class OfFill(nn.Module):
    """A small network for each cell: how much of each hint to take, and what to add."""

    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, given: Fill, dates: Calendar, fit: PyTree) -> Output:
        (batch, time, channels), zeros = given.values.shape, nn.initializers.zeros
        # The encoder speaks for each step and for each cell.
        width = analogues.PLACE + channels * (CONTEXT + 1)
        said = nn.Dense(self.arch.stem.stride * width, kernel_init=zeros, name="said")(z)
        said = said.reshape(batch, -1, width)[:, :time]
        places, direct, context = jnp.split(said, analogues.PLACE + np.array([0, channels]), -1)
        state = jnp.concatenate([jnp.arcsinh(given.standard), dates], axis=-1)
        state = nn.relu(nn.Dense(2 * analogues.PLACE, name="state")(state))
        places += nn.Dense(analogues.PLACE, name="places")(state)
        nearness = jnp.exp(5 * self.param("nearness", zeros, (2,)))
        shifts, support = analogues.hints(places, nearness, given, self.arch.season)

        hints = jnp.stack(shifts, axis=-1) / given.spread[..., None]
        sizes = given.spread / given.scale, 1 + given.behind, 1 + given.ahead, support
        facts = [*(jnp.log(x) / 2 for x in sizes), given.standard, *given.surprises]
        y = _squashed(jnp.concatenate([jnp.stack(facts, axis=-1), hints], axis=-1))
        y = jnp.concatenate([y, context.reshape(batch, time, channels, CONTEXT)], axis=-1)
        y = nn.Dense(CELL, use_bias=False, name="cell")(y)
        y = nn.relu(y + self.param("channels", nn.initializers.normal(0.3), (channels, CELL)))
        y = nn.Dense(hints.shape[-1] + 2, kernel_init=zeros, name="out")(y)
        # In its own spread, so that a smooth channel is not drowned in the others' noise.
        correction = given.spread * (direct + y[..., 0] + (y[..., 2:] * hints).sum(axis=-1))
        spread = given.spread * jnp.where(given.learnt, as_spread(y[..., 1] + 0.7), 1)
        value = given.values + fit[BLEND_WEIGHT] * given.learnt * correction
        return Output(value, spread, given.scale * given.learnt, start=given.start)


class OfForecast(nn.Module):
    """A small network for each step ahead, beside a direct map from the tokens to all of them."""

    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, dates: Calendar, past: Past, fit: PyTree, seeds: Seeds) -> Output:
        arch, (batch, targets, window) = self.arch, past.centred.shape
        horizon, width, zeros = arch.horizon, 2 * arch.blocks.d_model, nn.initializers.zeros
        cheap = forecast.apply(arch.problem, fit, past)
        tokens = -(-window // arch.stem.stride)
        z = activated(arch, z, seeds).reshape(batch, targets, tokens * arch.blocks.d_model)
        context = nn.Dense(horizon * CONTEXT, kernel_init=TORCH_INIT, name="context")(z)

        # Each step sees how the target and the known inputs stood a season before it.
        target, shared = [cheap / past.spread], [past.known[:, window:], dates[:, window:]]
        for season in (season for season in arch.periods.seasons if season <= window):
            then = window - season + np.arange(horizon) % season
            every = then - season * np.arange(window // season)[:, None]
            target += [past.standard[..., then], past.standard[..., every].mean(axis=2)]
            shared += [past.known[:, then], past.known[:, every].mean(axis=1)]
        steps = jnp.stack(target, axis=-1), context.reshape(batch, targets, horizon, CONTEXT)
        y = nn.Dense(width, name="own")(jnp.concatenate(steps, axis=-1))
        y += self.param("ahead", zeros, (horizon, width))
        lately = jnp.hstack([past.drivers[:, -1], past.drivers[:, -horizon:].mean(axis=1)])
        y += _unless_empty(jnp.concatenate(shared, axis=-1)[:, None], width, "known")
        y += _unless_empty(lately[:, None, None], width, "drivers")
        y = nn.relu(y)
        y += nn.relu(nn.Dense(width, name="hidden")(y))
        added, gain, spread = jnp.moveaxis(nn.Dense(3, kernel_init=zeros, name="out")(y), -1, 0)
        added += nn.Dense(horizon, kernel_init=zeros, name="direct")(z)

        size = past.size(arch.problem)
        value = past.centre + cheap + fit[BLEND_WEIGHT] * (added + gain * target[0]) * size
        parts = value, as_spread(spread) * size, past.unit
        return Output(*(part.swapaxes(1, 2) for part in parts))


def _squashed(x: Array) -> Array:
    return x * jax.lax.rsqrt(1 + x**2 / 9)


def _unless_empty(x: Float[Array, "*rows columns"], width: int, name: str) -> Array | float:
    return nn.Dense(width, name=name)(jnp.arcsinh(x)) if x.shape[-1] else 0.0
