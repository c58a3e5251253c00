"""Which cells of a sample to hide. Pre-training, imputation and forecasting differ only here."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

Mask = Bool[Array, "time channels"]
Dice = Float[Array, " 6"]  # uniform, for the sample as a whole
Draws = Float[Array, "time channels"]  # uniform, for each cell

# The `mixed` scheme: each sample draws its own kind of damage.
MIXED_RATES = (0.05, 0.55)
MIXED_LONGEST_MEAN = 24.0
SHARE_SCATTERED = 0.4
SHARE_ALL_CHANNELS = 0.15
SHARE_WITH_DEAD_CHANNEL = 0.1
# The `outages` scheme: `mixed` at a short range, or a few long outages.
SHARE_LONG = 0.45
SHORT_RATES, LONG_RATES = (0.03, 0.55), (0.04, 0.25)


@dataclass(frozen=True)
class Masking:
    """Fields mean what the `mask.*` config keys mean.

    A horizon or `hide_channels` replaces `kind`.
    """

    kind: str = "geometric"
    rate: float = 0.15
    final_rate: float | None = None
    mean_length: float = 3.0
    shared: bool = False
    hide_channels: tuple[int, ...] = ()
    keep_channels: tuple[int, ...] = ()
    horizon: int = 0
    usual_gaps: tuple[int, ...] = ()  # lengths of the training data's own

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...], progress: ArrayLike = 0.0) -> Mask:
        """One sample's mask, true where hidden. `progress` runs from 0 to 1 over a stage."""
        time, channels = shape
        if self.horizon:
            ahead = jnp.arange(time)[:, None] >= time - self.horizon
            return ahead & ~np.isin(np.arange(channels), self.keep_channels)
        if self.hide_channels:
            return jnp.broadcast_to(np.isin(np.arange(channels), self.hide_channels), shape)

        draws = jax.random.uniform(key, (time + 6, channels))
        dice, draws = draws[:6, 0], draws[6:]
        rate = self.rate + ((self.final_rate or self.rate) - self.rate) * jnp.asarray(progress)
        if self.kind == "mixed":
            hidden = _mixed(dice, draws)
        elif self.kind == "outages":
            hidden = _outages(jax.random.fold_in(key, 1), dice, draws, self.usual_gaps)
        elif self.kind == "bernoulli":
            hidden = draws < rate
        else:
            hidden = _runs(draws, rate, self.mean_length)
        if self.shared:
            hidden = jnp.broadcast_to(hidden[:, :1], shape)
        return hidden & ~np.isin(np.arange(channels), self.keep_channels)


def _runs(draws: Draws, rate: Array, mean_length: Array | float) -> Mask:
    """A two-state Markov chain per channel, whose hidden runs have geometric lengths."""
    # Above a rate of length / (length + 1), only longer runs can hide enough.
    stop = jnp.minimum(1 / mean_length, (1 - rate) / rate)
    start = stop * rate / (1 - rate)
    # A draw settles the state, keeps it, or flips it. So a step's state is the one last settled,
    # flipped as often as has happened since, and needs no loop over time.
    step = jnp.arange(len(draws))[:, None]
    if_shown, if_hidden = (draws < jnp.where(step == 0, rate, x) for x in (start, 1 - stop))
    flips = jnp.cumsum(if_shown & ~if_hidden, axis=0) % 2
    settled = jax.lax.cummax(jnp.where(if_shown == if_hidden, 2 * step + (if_shown ^ flips), 0))
    return (settled ^ flips) % 2 == 1


def _mixed(dice: Dice, draws: Draws) -> Mask:
    """Scattered holes or outages, at any rate, so that one model serves them all."""
    time, channels = draws.shape
    rate = MIXED_RATES[0] + (MIXED_RATES[1] - MIXED_RATES[0]) * dice[0]
    longest = min(MIXED_LONGEST_MEAN, max(time / 4, 2))
    outages = _runs(draws, rate, 2 * (longest / 2) ** dice[1] ** 2)
    outages = jnp.where(dice[2] < SHARE_ALL_CHANNELS, outages[:, :1], outages)
    hidden = jnp.where(dice[3] < SHARE_SCATTERED, draws < rate, outages)
    dead = (jnp.arange(channels) == jnp.floor(dice[4] * channels)) & (channels > 1)
    return hidden | (dead & (dice[5] < SHARE_WITH_DEAD_CHANNEL))


def _outages(key: PRNGKeyArray, dice: Dice, draws: Draws, usual: tuple[int, ...]) -> Mask:
    """Holes, short gaps, or outages up to half a window long, some as long as the data's own."""
    time, channels = draws.shape
    more_dice = jax.random.uniform(key, (3, channels))
    long = 3 * max(time / 6, 1) ** more_dice[0]
    if usual:
        own = jnp.array(usual)[(more_dice[1] * len(usual)).astype(int)]
        long = jnp.where(more_dice[2] < 0.25, own, long)
    short = 2 * (min(12, max(time / 4, 2)) / 2) ** dice[1]
    is_long, scattered = dice[3] > 1 - SHARE_LONG, dice[3] < (1 - SHARE_LONG) * SHARE_SCATTERED
    low, high = jnp.where(is_long, jnp.array(LONG_RATES), jnp.array(SHORT_RATES))
    rate = low + (high - low) * jnp.where(scattered, dice[0], dice[0] ** 3)
    runs = _runs(draws, rate, jnp.where(is_long, long, short))
    runs = jnp.where(dice[2] < SHARE_ALL_CHANNELS, runs[:, :1], runs)
    dead = (jnp.arange(channels) == jnp.floor(dice[4] * channels)) & (channels > 1)
    return jnp.where(scattered, draws < rate, runs) | (dead & (dice[5] < SHARE_WITH_DEAD_CHANNEL))
