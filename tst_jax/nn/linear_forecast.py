"""The cheap forecast, a ridge regression on past and drivers, and the head that corrects it."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.dropout import Dropout, Seeds
from tst_jax.nn.estimates import Estimate, calendar_of, spread_from
from tst_jax.nn.gaps import Cells, Seen, instance_statistics, interpolate
from tst_jax.nn.layers import TORCH_INIT, activate
from tst_jax.nn.projection import Tokens

MOST_DRIVER_CELLS = 512  # of the past, and of the future, in the regression
MOST_OWN_FITS = 32  # more targets than this share one regression
CONTEXT = 4  # numbers that the encoder hands to each step ahead

PerTarget = Float[Array, "batch targets 1"]


class Past(NamedTuple):
    """All that a forecast may use, with its gaps filled."""

    own: Float[Array, "batch targets window"]  # centred
    centre: PerTarget
    spread: PerTarget
    unit: PerTarget  # of errors
    drivers: Float[Array, "batch window drivers"]
    known: Float[Array, "batch window+horizon known"]

    @property
    def standard(self) -> Float[Array, "batch targets window"]:
        return self.own / self.spread


def future(arch: Architecture) -> np.ndarray:
    """The (time, channels) cells that a forecast may not read."""
    ahead = np.arange(arch.max_length)[:, None] >= arch.window
    return ahead & ~np.isin(np.arange(arch.channels), arch.known)


def read_past(arch: Architecture, means: Float[Array, " channels"], x: Cells) -> Past:
    window, x = arch.window, x[..., : arch.channels]
    seen = ~jnp.isnan(x) & ~future(arch)
    own, own_seen = (a[:, :window, np.array(arch.forecast_channels)] for a in (x, seen))
    centre, _ = instance_statistics(own, own_seen, "centre")
    season = arch.season
    own = _extended_back(interpolate(own - centre, own_seen), own_seen, season)
    spread = jnp.sqrt(jnp.square(own).mean(axis=1, keepdims=True))
    unit = jnp.ones_like(spread)
    if arch.relative:  # the error of a seasonal repeat, as in MASE
        errors, paired = abs(own[:, season:] - own[:, :-season]), own_seen[:, :-season]
        unit = instance_statistics(errors, paired, "centre")[0]
        unit = jnp.where(unit > 0, unit, spread) + 0.01 * spread
        unit *= spread > 1e-5 * abs(centre)
    spread += 1e-4 * abs(centre) + 1e-30 if arch.relative else 3e-3
    inputs = interpolate(x - means, seen)
    drivers, known = (inputs[..., np.array(some, int)] for some in (arch.drivers, arch.known))
    own, centre, spread, unit = (a.swapaxes(1, 2) for a in (own, centre, spread, unit))
    return Past(own, centre, spread, unit, drivers[:, :window], known)


def _extended_back(x: Cells, seen: Seen, season: int) -> Cells:
    """A series that is shorter than the window begins with repeats of its first season."""
    steps, first = jnp.arange(x.shape[1])[:, None], seen.argmax(axis=1, keepdims=True)
    source = jnp.where(steps < first, first + (steps - first) % season, steps)
    return jnp.take_along_axis(x, source, axis=1, mode="clip")


def regressors(arch: Architecture, past: Past) -> Float[Array, "batch targets n"]:
    """The target's window, the drivers' last steps, the known future and a 1, all in `unit`."""
    batch, targets, _ = past.own.shape
    lags, ahead = _driver_steps(arch)
    cells = past.drivers[:, -lags:], past.known[:, np.array(ahead)], jnp.ones((batch, 1, 1))
    shared = jnp.concatenate([a.reshape(batch, 1, a.shape[1] * a.shape[2]) for a in cells], -1)
    own = past.own / jnp.where(past.unit > 0, past.unit, 1)
    return jnp.concatenate([own, jnp.repeat(shared, targets, axis=1)], axis=-1)


def _driver_steps(arch: Architecture) -> tuple[int, range]:
    """How many of the drivers' last steps, and which of the known future's, are regressors."""
    lags = min(max(arch.horizon, 8), MOST_DRIVER_CELLS // max(len(arch.drivers), 1))
    hop = -(-arch.horizon * len(arch.known) // MOST_DRIVER_CELLS) or 1
    return max(1, min(lags, arch.window)), range(arch.window, arch.max_length, hop)


def unfitted(arch: Architecture) -> PyTree:
    (lags, ahead), targets = _driver_steps(arch), len(arch.forecast_channels)
    width = arch.window + lags * len(arch.drivers) + len(ahead) * len(arch.known) + 1
    shape = (targets if targets <= MOST_OWN_FITS else 1, width, arch.horizon)
    return {
        "means": np.zeros(arch.channels, np.float32),
        "weights": np.zeros(shape, np.float32),
        "trust": np.float32(1),
    }


def linear(arch: Architecture, fit: PyTree, past: Past) -> Float[Array, "batch targets horizon"]:
    """Centred, as `past.own` is."""
    x, weights = regressors(arch, past), fit["weights"]
    ahead = x @ weights[0] if len(weights) == 1 else jnp.einsum("btn,tnh->bth", x, weights)
    return ahead * past.unit


class Decoder(nn.Module):
    """A small network for each step ahead, beside a direct map from the tokens to all of them."""

    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, x: Cells, past: Past, fit: PyTree, seeds: Seeds) -> Estimate:
        arch, (batch, targets, window) = self.arch, past.own.shape
        horizon, width, zeros = arch.horizon, 2 * arch.d_model, nn.initializers.zeros
        cheap = linear(arch, fit, past)
        z = Dropout(arch.dropout)(activate(arch, z), seeds)
        z = z.reshape(batch, targets, -(-window // arch.stride) * arch.d_model)
        context = nn.Dense(horizon * CONTEXT, kernel_init=TORCH_INIT, name="context")(z)

        # Each step sees how the target and the known inputs stood a season before it.
        own, shared = (
            [cheap / past.spread],
            [past.known[:, window:], calendar_of(arch, x)[:, window:]],
        )
        for season in (season for season in arch.seasons if season <= window):
            then = window - season + np.arange(horizon) % season
            every = then - season * np.arange(window // season)[:, None]
            own += [past.standard[..., then], past.standard[..., every].mean(axis=2)]
            shared += [past.known[:, then], past.known[:, every].mean(axis=1)]
        steps = jnp.concatenate(
            [jnp.stack(own, axis=-1), context.reshape(batch, targets, horizon, CONTEXT)], axis=-1
        )
        y = nn.Dense(width, name="own")(steps)
        y += self.param("ahead", zeros, (horizon, width))
        if (inputs := jnp.concatenate(shared, axis=-1)).shape[-1]:
            y += nn.Dense(width, name="known")(jnp.arcsinh(inputs))[:, None]
        if arch.drivers:
            lately = past.drivers[:, -1], past.drivers[:, -horizon:].mean(axis=1)
            y += nn.Dense(width, name="drivers")(jnp.arcsinh(jnp.hstack(lately)))[:, None, None]
        y = nn.relu(y)
        y += nn.relu(nn.Dense(width, name="hidden")(y))
        added, gain, spread = jnp.moveaxis(nn.Dense(3, kernel_init=zeros, name="out")(y), -1, 0)
        added += nn.Dense(horizon, kernel_init=zeros, name="direct")(z)

        size = past.unit if arch.relative else past.spread
        value = past.centre + cheap + fit["trust"] * (added + gain * own[0]) * size
        parts = value, spread_from(spread) * size, past.unit
        return Estimate(*(part.swapaxes(1, 2) for part in parts))
