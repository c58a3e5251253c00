"""Faults of one sensor: a stretch that is shifted, that drifts from the others, or is stuck."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tst_jax.linear.autoregression import Steps

LONGEST_SHIFT = 128  # steps
UNEVEN = 3  # a shift's evidence is at most this many times that of its weaker half
SAME_EDGE = 2  # steps between two edges that are one jump
ELSEWHERE = 0.6  # how much another explanation of a jump counts if it is in another column
NEARBY = 12  # steps on either side that say how rough a column is just now
LASTING, USUAL = 32, 384  # steps on either side that make a drift, and that it stands out from
LONGEST_RUN = 512

Flags = Bool[Array, "time columns"]


def trailing(x: Array, steps: int) -> Array:
    """The mean of the latest steps, with 0 before the first."""
    window, padding = (steps, *(1,) * (x.ndim - 1)), ((steps - 1, 0), *((0, 0),) * (x.ndim - 1))
    return jax.lax.reduce_window(x, 0.0, jax.lax.add, window, (1,) * x.ndim, padding) / steps


def both_ways(x: Array, steps: int) -> Array:
    """The means of the steps up to each, and of those from each on, along a new first axis."""
    means = trailing(jnp.concatenate([x, jnp.zeros_like(x, shape=(steps, *x.shape[1:]))]), steps)
    return jnp.stack([means[: len(x)], means[steps - 1 : -1]])


def magnitude(standard: Steps, seen: Flags) -> Steps:
    """The logarithm of a size. It is 0 in a gap, and on average for a standard normal."""
    return seen * (jnp.log(abs(standard) + 0.5) - 0.16)


def shifts(
    pull: Steps, spreads: Float[Array, "lengths columns"], roughness: Steps, apart: Flags
) -> Steps:
    """For each cell, the clearest shift of a stretch around it, in standard errors.

    With a stretch hidden, the best estimate of how far it is off is the sum of its `pull` over that
    sum's variance. So every stretch of every column can be tested, from a single reading upwards.
    A reading that is wrong `apart` from the rest of its row has no rival in other columns.
    """
    time, beyond = len(pull), ((0, LONGEST_SHIFT), (0, 0))
    totals = jnp.pad(jnp.cumsum(pull, axis=0) - pull, beyond)
    totals = totals.at[time:].set(pull.sum(axis=0))
    variances = jnp.pad(roughness**2, beyond, constant_values=1)

    def later(x: Array, length: Array) -> Steps:
        return jax.lax.dynamic_slice_in_dim(x, length, time)

    def summed(length: Array) -> Steps:
        return later(totals, length) - totals[:time]

    def evidence(length: Array, running: Steps) -> Steps:
        """By first step. It must show in both halves, or one real jump would pass for a shift."""
        whole = summed(length)
        first = (running - whole / 2) / length * jnp.sign(whole)
        weaker = jnp.minimum(first, abs(whole) - first)
        return jnp.clip(UNEVEN * weaker, 0, abs(whole)) / spreads[length - 1]

    def longer(state: tuple[Steps, Steps], length: Array) -> tuple[tuple, None]:
        """Finds the best explanation of each step as the edge of some stretch."""
        running = state[0] + summed(length)
        own = jnp.pad(evidence(length, running), beyond)
        return (running, jnp.maximum(state[1], jnp.maximum(own, jnp.roll(own, length, 0)))), None

    def shorter(state: tuple[Steps, Steps], length: Array) -> tuple[tuple, None]:
        """A jump has one cause, so a stretch counts only if none explains its edges better."""
        running, around = state
        own = evidence(length, running)
        here, anywhere = (jnp.maximum(x[:time], later(x, length)) for x in (best, best_anywhere))
        anywhere = jnp.maximum(anywhere, own.max(axis=1, keepdims=True))
        own *= own >= 0.999 * jnp.where(apart, here, anywhere)
        own /= jnp.sqrt((variances[:time] + later(variances, length)) / 2)
        around = jnp.maximum(around, jnp.pad(around[:-1], ((1, 0), (0, 0))))
        return (running - summed(length), jnp.maximum(own, around)), None

    lengths, nothing = jnp.arange(1, LONGEST_SHIFT + 1), jnp.zeros_like(pull)
    running, best = jax.lax.scan(longer, (nothing, jnp.zeros_like(totals)), lengths)[0]
    best = jax.lax.reduce_window(best, -np.inf, jax.lax.max, (2 * SAME_EDGE + 1, 1), (1, 1), "SAME")
    best_anywhere = jnp.maximum(best, ELSEWHERE * best.max(axis=1, keepdims=True))
    return jax.lax.scan(shorter, (running, nothing), lengths[::-1])[0][1]


def drifts(departures: Steps) -> tuple[Steps, Steps]:
    """How far a column has lately departed from the others; and how far it does on both sides."""
    usual = 1.5 * both_ways(jnp.tanh(departures), USUAL)
    own = jnp.arcsinh(departures)
    before, after = both_ways(own - usual.mean(axis=0), LASTING)
    weaker = jnp.maximum(jnp.minimum(before, after), jnp.minimum(-before, -after)).clip(0)
    # The stronger side adds little, or the rows beside a fault would alarm too.
    around = jnp.minimum(abs(before + after) / 2, weaker + 0.3)
    return abs(trailing(own - usual[0], LASTING)), around


def repeats(z: Steps) -> Steps:
    """How many readings in a row have had this value so far. A gap does not end the run."""

    def count(state: tuple[Array, Array], reading: Array) -> tuple[tuple, Array]:
        (value, run), read = state, ~jnp.isnan(reading)
        run = jnp.where(read, 1 + run * (reading == value), run)
        return (jnp.where(read, reading, value), run), run * read

    return jax.lax.scan(count, (z[0], jnp.zeros_like(z[0])), z)[1].clip(max=LONGEST_RUN)
