"""Test statistics for the faults of one sensor, and for incidents of a whole system.

A sensor may be shifted for a stretch, drift away from the others, or be stuck. A system has an
incident when its state, a few running means of every column, is far from all the states that
training saw. Arrays are one series' (time, columns), as in `evidence.py`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tst_jax.jobs.impute.autoregression import Flags, Steps

LONGEST_SHIFT = 128  # steps
UNEVEN = 3  # a shift's evidence is at most this many times that of its weaker half
SAME_EDGE = 2  # steps between two edges that are one jump
ELSEWHERE = 0.6  # how much another explanation of a jump counts if it is in another column
LASTING = 32  # steps on either side that make a drift
USUAL = 384  # and that it stands out from
LONGEST_RUN = 512  # of equal readings that is counted

BANKS = 8  # parts of a memory
OCCASION = 512  # steps in a row that go into the same bank
MOST_STATES = 2048  # of a memory
MOST_CELLS = 2**16  # its states times their columns

States = Float[Array, "time features columns"]
Memory = Float[Array, "banks states features columns"]


def trailing(x: Array, steps: int) -> Array:
    """Returns the mean of the latest `steps`, with 0 before the first."""
    others = x.ndim - 1
    window = (steps,) + (1,) * others
    padding = [(steps - 1, 0)] + [(0, 0)] * others
    return jax.lax.reduce_window(x, 0.0, jax.lax.add, window, (1,) * x.ndim, padding) / steps


def both_ways(x: Array, steps: int) -> Array:
    """Returns the means of the `steps` up to each step and from it on, along a new first axis."""
    means = trailing(jnp.concatenate([x, jnp.zeros_like(x, shape=(steps, *x.shape[1:]))]), steps)
    return jnp.stack([means[: len(x)], means[steps - 1 : -1]])


def magnitude(standard: Steps, seen: Flags) -> Steps:
    """Returns the logarithm of a size. It is 0 in a gap, and on average for a standard normal."""
    return seen * (jnp.log(abs(standard) + 0.5) - 0.16)


# Faults of one sensor.


def shifts(
    gradient: Steps, spreads: Float[Array, "lengths columns"], roughness: Steps, apart: Flags
) -> Steps:
    """Returns the clearest shift of any stretch around each cell.

    With a stretch hidden, the best estimate of how far it is off is the sum of its gradient over
    that sum's variance. So every stretch of every column can be tested, from one reading upwards.

    Args:
        gradient: Of half the squared innovations, with respect to each reading.
        spreads: The standard deviation of its sum over a stretch of each length.
        roughness: The local size of the errors, beside their usual one.
        apart: Readings that are wrong whatever their row has, and so have no rival elsewhere.

    Returns:
        The shifts, in standard errors.
    """
    time = len(gradient)
    beyond = (0, LONGEST_SHIFT), (0, 0)
    totals = jnp.pad(jnp.cumsum(gradient, axis=0) - gradient, beyond)
    totals = totals.at[time:].set(gradient.sum(axis=0))
    variances = jnp.pad(roughness**2, beyond, constant_values=1)

    def later(x: Array, length: Array) -> Steps:
        """Returns what a padded array has `length` steps later."""
        return jax.lax.dynamic_slice_in_dim(x, length, time)

    def summed(length: Array) -> Steps:
        """Returns the summed gradient of the stretch that starts at each step."""
        return later(totals, length) - totals[:time]

    def evidence(length: Array, running: Steps) -> Steps:
        """Returns the shift of the stretch that starts at each step.

        It must show in both halves, or one real jump would pass for a shift. `running` is the sum
        of `summed` over all lengths up to this one.
        """
        whole = summed(length)
        first_half = (running - whole / 2) / length * jnp.sign(whole)
        weaker_half = jnp.minimum(first_half, abs(whole) - first_half)
        return jnp.clip(UNEVEN * weaker_half, 0, abs(whole)) / spreads[length - 1]

    def longer(state: tuple[Steps, Steps], length: Array) -> tuple[tuple, None]:
        """Updates the best explanation of each step as an edge of a stretch."""
        running, best = state
        running += summed(length)
        by_start = jnp.pad(evidence(length, running), beyond)
        by_edge = jnp.maximum(by_start, jnp.roll(by_start, length, 0))
        return (running, jnp.maximum(best, by_edge)), None

    lengths = jnp.arange(1, LONGEST_SHIFT + 1)
    zeros = jnp.zeros_like(gradient)
    running, best = jax.lax.scan(longer, (zeros, jnp.zeros_like(totals)), lengths)[0]
    best = jax.lax.reduce_window(best, -np.inf, jax.lax.max, (2 * SAME_EDGE + 1, 1), (1, 1), "SAME")
    best_anywhere = jnp.maximum(best, ELSEWHERE * best.max(axis=1, keepdims=True))

    def shorter(state: tuple[Steps, Steps], length: Array) -> tuple[tuple, None]:
        """Spreads the shifts of this length over their cells, a step for each shorter length.

        A jump has one cause, so a stretch counts only if none explains its edges better.
        """
        running, around = state
        shift = evidence(length, running)
        here, anywhere = (jnp.maximum(x[:time], later(x, length)) for x in (best, best_anywhere))
        anywhere = jnp.maximum(anywhere, shift.max(axis=1, keepdims=True))
        shift *= shift >= 0.999 * jnp.where(apart, here, anywhere)
        shift /= jnp.sqrt((variances[:time] + later(variances, length)) / 2)
        around = jnp.maximum(around, jnp.pad(around[:-1], ((1, 0), (0, 0))))
        return (running - summed(length), jnp.maximum(shift, around)), None

    return jax.lax.scan(shorter, (running, zeros), lengths[::-1])[0][1]


def drifts(departures: Steps) -> tuple[Steps, Steps]:
    """Returns how far a column has lately departed from the others, and how far on both sides."""
    usual = 1.5 * both_ways(jnp.tanh(departures), USUAL)
    softened = jnp.arcsinh(departures)
    before, after = both_ways(softened - usual.mean(axis=0), LASTING)
    weaker = jnp.maximum(jnp.minimum(before, after), jnp.minimum(-before, -after)).clip(0)
    # The stronger side adds little, or the rows beside a fault would alarm too.
    around = jnp.minimum(abs(before + after) / 2, weaker + 0.3)
    return abs(trailing(softened - usual[0], LASTING)), around


def repeats(z: Steps) -> Steps:
    """Returns how many readings in a row have had this value so far. A gap does not end the run."""

    def count(state: tuple[Array, Array], reading: Array) -> tuple[tuple, Array]:
        """Updates the latest value and the length of its run."""
        value, run = state
        read = ~jnp.isnan(reading)
        run = jnp.where(read, 1 + run * (reading == value), run)
        return (jnp.where(read, reading, value), run), run * read

    return jax.lax.scan(count, (z[0], jnp.zeros_like(z[0])), z)[1].clip(max=LONGEST_RUN)


# Incidents of a whole system.


def states(z: Steps, innovations: Steps, seen: Flags, season: int) -> States:
    """Returns each column's recent levels, seasonal change, and innovations' mean and size."""
    level = jnp.arcsinh(z)
    season_before = jnp.pad(level, ((season, 0), (0, 0)), constant_values=np.nan)[: len(z)]
    change = trailing(jnp.nan_to_num(level - season_before), 4) * (season > 2)
    level = jnp.nan_to_num(level)
    innovations = innovations * seen
    means = (jnp.arcsinh(trailing(innovations, n) * n**0.5 / 2) for n in (4, 32))
    size = trailing(magnitude(innovations, seen), 8)
    return jnp.stack([level, trailing(level, 16), trailing(level, 64), change, *means, size], 1)


def remembered(rows: Float[np.ndarray, "rows features columns"]) -> np.ndarray:
    """Returns a `Memory`: an even sample of these states, with each occasion in one bank."""
    rows = np.resize(rows, (max(len(rows), BANKS), *rows.shape[1:]))
    count = max(min(MOST_STATES, MOST_CELLS // rows.shape[2], len(rows)) // BANKS, 1)
    bank = np.arange(len(rows)) // np.clip(len(rows) // (2 * BANKS), 1, OCCASION) % BANKS
    banks = (rows[bank == number] for number in range(BANKS))
    return np.stack([x[np.linspace(0, len(x) - 1, count).astype(int)] for x in banks])


def novelty(memory: Memory, current: States, seen: Flags) -> Float[Array, " time"]:
    """Returns the log distance from each state to the second nearest bank, in its `seen` columns.

    So a state is normal only if it occurred twice, and a fault in the training data is not.
    """
    weight = seen / jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
    weighted = (current * weight[:, None]).reshape(len(current), -1)

    def nearer(two: tuple[Array, Array], bank: Array) -> tuple[tuple, None]:
        """Updates the two least squared distances, which lack the state's squared length."""
        squares = weight @ (bank**2).sum(axis=1).T - 2 * weighted @ bank.reshape(len(bank), -1).T
        nearest = squares.min(axis=1)
        return (jnp.minimum(two[0], nearest), jnp.clip(nearest, *two)), None

    endless = jnp.full_like(weight[:, 0], np.inf)
    second = jax.lax.scan(nearer, (endless, endless), memory)[0][1]
    second += (current**2 * weight[:, None]).sum(axis=(1, 2))
    return jnp.log(second.clip(0) + 1e-3) / 2
