"""Which cells of a series to hide (Zerveas et al. 2021, section 3.2).

Every scheme returns a boolean array of the given shape, true where a cell is hidden. The last two
axes are time and channels, and any before them are independent samples. To hide the same steps in
all channels, ask for one channel, and let it broadcast.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

Mask = Bool[Array, "*samples time channels"]
Shape = Sequence[int]
Draws = Float[Array, "*samples time channels"]  # uniform, for each cell
# Uniform, for each sample as a whole. In order they decide its rate, the length of its runs,
# whether those span all channels, its kind of damage, which channel may die, and whether it does.
Dice = Float[Array, "6 *samples 1 1"]

# The least and the most that a sample hides:
MIXED_RATES = 0.05, 0.55
SHORT_RATES = 0.03, 0.55
LONG_RATES = 0.04, 0.25
MIXED_LONGEST_MEAN = 24.0
# The shares of the samples that get each kind of damage:
SCATTERED = 0.4
LONG = 0.45
ALL_CHANNELS = 0.15
DEAD_CHANNEL = 0.1


def geometric(
    key: PRNGKeyArray, shape: Shape, rate: ArrayLike = 0.15, mean_length: ArrayLike = 3
) -> Mask:
    """Hides runs of steps in each channel, as the paper does.

    Args:
        key: A random key.
        shape: (..., time, channels).
        rate: The share of the cells that is hidden, on average.
        mean_length: Of a hidden run. The lengths have a geometric distribution. They are longer
            where runs of this length could not reach the rate.

    Returns:
        True where hidden.
    """
    return _runs(_draw(key, shape)[1], _share(rate), jnp.maximum(mean_length, 1))


def bernoulli(key: PRNGKeyArray, shape: Shape, rate: ArrayLike = 0.15) -> Mask:
    """Hides single cells, each independently of the others.

    Args:
        key: A random key.
        shape: (..., time, channels).
        rate: The chance that a cell is hidden.

    Returns:
        True where hidden.
    """
    return _draw(key, shape)[1] < _share(rate)


def mixed(key: PRNGKeyArray, shape: Shape) -> Mask:
    """Gives each sample scattered holes or runs, at its own rate, so that a model serves them all.

    Args:
        key: A random key.
        shape: (..., time, channels).

    Returns:
        True where hidden.
    """
    dice, draws = _draw(key, shape)
    rate = MIXED_RATES[0] + (MIXED_RATES[1] - MIXED_RATES[0]) * dice[0]
    longest = min(MIXED_LONGEST_MEAN, max(shape[-2] / 4, 2))
    mean_length = 2 * (longest / 2) ** dice[1] ** 2
    return _damage(dice, draws, dice[3] < SCATTERED, rate, mean_length)


def outages(key: PRNGKeyArray, shape: Shape, lengths: Sequence[int] = ()) -> Mask:
    """Gives each sample scattered holes, short gaps, or outages of up to half its length.

    Args:
        key: A random key.
        shape: (..., time, channels).
        lengths: Of real gaps, if any are known. A quarter of the outages are then like those.

    Returns:
        True where hidden.
    """
    *samples, time, channels = shape
    dice, draws = _draw(key, shape)
    by_channel = jax.random.uniform(jax.random.fold_in(key, 1), (3, *samples, 1, channels))
    long = 3 * max(time / 6, 1) ** by_channel[0]
    if len(lengths):
        real = jnp.array(lengths)[(by_channel[1] * len(lengths)).astype(int)]
        long = jnp.where(by_channel[2] < 0.25, real, long)
    short = 2 * (min(12, max(time / 4, 2)) / 2) ** dice[1]
    is_long = dice[3] > 1 - LONG
    scattered = dice[3] < (1 - LONG) * SCATTERED
    low, high = (jnp.where(is_long, *ends) for ends in zip(LONG_RATES, SHORT_RATES, strict=True))
    rate = low + (high - low) * jnp.where(scattered, dice[0], dice[0] ** 3)
    return _damage(dice, draws, scattered, rate, jnp.where(is_long, long, short))


def future(shape: Shape, horizon: int) -> Mask:
    """Hides the last steps, which makes restoring them a forecast.

    Args:
        shape: (..., time, channels).
        horizon: How many steps are hidden.

    Returns:
        True where hidden.
    """
    if isinstance(horizon, int) and not 0 <= horizon <= shape[-2]:
        raise ValueError(f"horizon={horizon} should be from 0 to the {shape[-2]} steps.")
    return jnp.broadcast_to(np.arange(shape[-2])[:, None] >= shape[-2] - horizon, shape)


def channels(shape: Shape, hidden: Sequence[int]) -> Mask:
    """Hides some channels whole, which the paper calls transduction.

    Args:
        shape: (..., time, channels).
        hidden: The numbers of those channels.

    Returns:
        True where hidden.
    """
    flags = np.zeros(shape[-1], bool)
    flags[list(hidden)] = True
    return jnp.broadcast_to(flags, shape)


def _share(rate: ArrayLike) -> Array:
    """Returns a rate as an array, and refuses a plain number that is no share."""
    if isinstance(rate, int | float) and not 0 <= rate <= 1:
        raise ValueError(f"rate={rate} should be a share from 0 to 1, such as 0.15.")
    return jnp.asarray(rate)


def _draw(key: PRNGKeyArray, shape: Shape) -> tuple[Dice, Draws]:
    """Returns the random numbers of each sample and of each cell, from one call."""
    *samples, time, channels = shape
    draws = jax.random.uniform(key, (*samples, time + 6, channels))
    return jnp.moveaxis(draws[..., :6, :1, None], -3, 0), draws[..., 6:, :]


def _damage(dice: Dice, draws: Draws, scattered: Array, rate: Array, mean_length: Array) -> Mask:
    """Returns holes or runs. Now and then the runs span all channels, or one channel is dead."""
    count = draws.shape[-1]
    runs = _runs(draws, rate, mean_length)
    runs = jnp.where(dice[2] < ALL_CHANNELS, runs[..., :1], runs)
    dead = (jnp.arange(count) == jnp.floor(dice[4] * count)) & (count > 1)
    return jnp.where(scattered, draws < rate, runs) | (dead & (dice[5] < DEAD_CHANNEL))


def _runs(draws: Draws, rate: Array, mean_length: Array) -> Mask:
    """Returns hidden runs, from a two-state Markov chain in each channel."""
    # Above a rate of length / (length + 1), only longer runs can hide enough.
    stop = jnp.minimum(1 / mean_length, (1 - rate) / rate)
    start = jnp.where(rate < 1, stop * rate / (1 - rate), 1)
    # A draw settles the state, keeps it, or flips it. So a step's state is the one last settled,
    # flipped as often as has happened since, and needs no loop over time.
    step = jnp.arange(draws.shape[-2])[:, None]
    if_shown = draws < jnp.where(step == 0, rate, start)
    if_hidden = draws < jnp.where(step == 0, rate, 1 - stop)
    flips = jnp.cumsum(if_shown & ~if_hidden, axis=-2) % 2
    settled = jnp.where(if_shown == if_hidden, 2 * step + (if_shown ^ flips), 0)
    return (jax.lax.cummax(settled, axis=draws.ndim - 2) ^ flips) % 2 == 1
