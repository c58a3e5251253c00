"""From a series to the evidence against each of its readings and rows.

The imputer's autoregression is run forwards over the series, and says how far each reading is from
what was expected. Those errors are the `signals`. Tests turn them into evidence twice (`weighed`):
from the past alone, for a live alarm, and from both sides.

A sensor may be shifted for a stretch, drift away from the others, or be stuck. A system has an
incident when its state, a few running means of every column, is far from all the states that
training saw.

Arrays are one series' (time, columns). The columns are the channels as the autoregression has them:
standardised, in its order, and with a cosine and a sine for each angle.
"""

import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tst_jax.jobs.impute import autoregression
from tst_jax.jobs.impute.autoregression import Blocks, Flags, Problem, Steps, within_groups

GATE = 8  # a surprise of this many usual ones is kept out of the next rows' expectations
MOST_WILD = 2  # such readings of a row. With more, it is the system that has changed
FURTHEST = 1e3  # in standard deviations, so that a wild reading's square stays exact enough
FURTHEST_FILL = 30  # likewise, since a forecast through a long gap may diverge
NEARBY = 12  # steps on either side that say how rough a column is just now
NOISY = 8  # steps over which a row's noise is measured
# A sensor's evidence is in standard errors. A jump counts from a size that chance often reaches.
CHANCE_SURPRISE = 2
CHANCE_SHIFT = 4
PER_DRIFT = 5
PER_EXCESS = 2.5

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

Row = Float[Array, " columns"]
States = Float[Array, "time features columns"]
Memory = Float[Array, "banks states features columns"]


class Errors(NamedTuple):
    """How far each reading is from what was expected, on the strength of…"""

    levels: Any  # nothing
    innovations: Any  # the past, and the columns before it
    surprises: Any  # the past, and the other columns
    alone: Any  # all else, the future too
    departures: Any  # only the other columns, as if it had long been hidden


class Signals(NamedTuple):
    """What the tests read."""

    errors: Errors  # over their usual sizes
    gradient: Steps  # of half the squared innovations
    valid: Bool[Array, " time"]
    seen: Flags  # read, and not yet known to be stuck
    moved: Flags  # since the reading before
    excess: Steps  # beyond the column's range, in lengths of its tail
    stuck: Float[Array, "time columns 2"]  # a run over the longest usual one: so far, and in all
    states: Float[Array, "time 2 features columns"]  # looking back, and looking ahead


class Evidence(NamedTuple):
    """The tests' statistics. More is worse. Arrays are NumPy's or JAX's."""

    sensor: Float[Any, "... channels"]
    stuck: Float[Any, "... channels"]
    unrest: Float[Any, "... channels"]  # who is to blame for the row's evidence; below 0 for none
    noise: Float[Any, "..."]
    novelty: Float[Any, "..."]


@jax.default_matmul_precision("highest")  # the equations' terms are large, and cancel
def signals(
    problem: Problem,
    fit: PyTree,
    usual: PyTree,
    x: Steps,
    valid: Bool[Array, " time"],
    calendar: Steps,
) -> Signals:
    """Returns how far each reading of a series is from what the autoregression expects.

    Args:
        problem: The autoregression's form.
        fit: Its arrays.
        usual: What `detector.fit` found usual in each column.
        x: The scaled channels, with NaN where they are missing.
        valid: The steps that are no padding.
        calendar: That of the steps, or NaN.

    Returns:
        The signals, by column.
    """
    fit = jax.tree.map(jnp.asarray, fit)
    used = fit["gain"] > 0
    z = jnp.where(used, autoregression.as_modelled(problem, fit, x), np.nan)

    # A sensor that is stuck counts as missing from then on.
    so_far, to_come = jax.vmap(_repeats)(_and_reversed(z))
    resting = (abs(z - usual["rests"][:, None]) < 1e-4).any(axis=0)
    stuck = jnp.stack([so_far, so_far + to_come[::-1] - 1], axis=-1)
    stuck *= (~resting / usual["runs"])[..., None]
    z = jnp.where(stuck[..., 0] > 1, np.nan, z.clip(-FURTHEST, FURTHEST))
    seen = ~jnp.isnan(z)

    # Shifts are found in the innovations of all the readings. All else uses the gated run.
    exogenous = autoregression.exogenous_term(fit, jnp.nan_to_num(calendar))
    gates = jnp.stack([usual["gates"], jnp.full_like(usual["gates"], np.inf)])
    runs = jax.vmap(lambda gate: _run_forwards(problem, fit, z, exogenous, gate))(gates)
    (expected, _), (gated, ungated), (surprises, _) = runs
    filled = jnp.where(seen, z, expected) * used
    whiten = functools.partial(autoregression.filtered, problem, fit)
    (gradient,) = jax.linear_transpose(whiten, filled)(ungated * valid[:, None])
    alone = gradient * seen / usual["spreads"][0]
    departures = _explained_away(within_groups(filled, fit["precision"]) * seen, fit["precision"])
    unscaled = Errors(filled, gated, surprises, alone, departures)
    errors = Errors(*map(jnp.divide, unscaled, usual["sizes"]))

    low, high = usual["ends"]
    low_tail, high_tail = usual["tails"]
    excess = jnp.nan_to_num(jnp.maximum((low - z) / low_tail, (z - high) / high_tail))
    levels = jnp.where(valid[:, None], errors.levels, np.nan)
    describe = jax.vmap(functools.partial(_described, season=problem.season))
    back, ahead = describe(*map(_and_reversed, (levels, errors.innovations, seen)))
    states = jnp.stack([back, ahead[::-1]], axis=1)
    return Signals(errors, gradient, valid, seen, seen & (so_far == 1), excess, stuck, states)


@jax.default_matmul_precision("highest")
def weighed(
    problem: Problem, fit: PyTree, usual: PyTree, memories: Array, signals: Signals
) -> tuple[Evidence, Evidence]:
    """Returns the evidence against each reading and row of a series.

    Args:
        problem: The autoregression's form.
        fit: Its arrays.
        usual: What `detector.fit` found usual in each column.
        memories: The states that it remembered, looking back and looking ahead.
        signals: Those of the series.

    Returns:
        The evidence from the past alone, and that from both sides, in the channels' order.
    """
    errors, gradient, valid, seen, _, excess, stuck, states = signals

    # Of a sensor: a jump, a drift, and a reading beyond the usual range.
    roughness = _both_ways(_magnitude(errors.alone, seen), NEARBY).mean(axis=0) * valid[:, None]
    apart = abs(errors.surprises) > GATE
    shift = _shifts(gradient, usual["spreads"], jnp.exp(roughness), apart)
    shift = (shift / Errors(*usual["sizes"]).alone).clip(CHANCE_SHIFT)
    past_roughness = _trailing(_magnitude(errors.surprises, seen), NEARBY)
    surprise = (abs(errors.surprises) / jnp.exp(past_roughness)).clip(CHANCE_SURPRISE)
    lately, around = _drifts(errors.departures)
    excess = PER_EXCESS * (excess - 0.5).clip(0, 1)

    # Of a row: noise in all its readings, and a state that is new.
    unrest = _both_ways((errors.surprises**2).clip(max=GATE**2), NOISY)
    readings = _both_ways(seen.sum(axis=1, dtype="f"), NOISY).clip(1)
    noise = jnp.log(unrest.sum(axis=2) / readings + 0.05)
    back, ahead = jax.vmap(_novelty, (0, 1, None))(memories, states, seen)
    # A row takes the milder of its two sides, or little more, so that a fault does not spread.
    novelty = jnp.minimum((back + ahead) / 2, jnp.minimum(back, ahead) + 0.25)

    columns, sines = autoregression.places(problem, fit)
    angles = np.array(problem.angles, int)

    def evidence(jump: Steps, drift: Steps, stuck: Steps, unrest: Steps, *rows: Array) -> Evidence:
        """Returns one side's evidence. An angle has the greater of its cosine's and its sine's."""
        sensor = jnp.log(jump + PER_DRIFT * drift + excess)
        cells = jnp.where(seen, sensor, -np.inf), stuck, jnp.where(seen, unrest, -1)
        return Evidence(*(x[:, columns].at[:, angles].max(x[:, sines]) for x in cells), *rows)

    return (
        evidence(surprise, lately, stuck[..., 0], unrest[0], noise[0], back),
        evidence(shift, around, stuck[..., 1], unrest.sum(0), noise.min(0), novelty),
    )


def _and_reversed(x: Array) -> Array:
    """Returns `x` and its reverse in time, along a new first axis."""
    return jnp.stack([x, x[::-1]])


# The autoregression, run forwards.


def _run_forwards(
    problem: Problem, fit: PyTree, z: Steps, exogenous: Steps, gate: Row
) -> tuple[Steps, Steps, Steps]:
    """Returns what is expected of missing cells, the innovations, and the readings' surprises.

    None of them uses a later row. A row's greatest surprises, if they are beyond their `gate`, are
    treated as missing from then on, so as not to spoil the next rows. A reading counts for less
    after a longer gap. `z` has NaN where it is missing.
    """
    groups, members, _ = problem.grouping
    used = fit["gain"] > 0
    present = fit["weights"][:, :members]
    precision = present @ present.mT  # of a row, once its past is known
    lags = np.arange(max(map(sum, problem.taps)))
    tap_means = np.array([(lags >= lag) * (lags < lag + n) / n for lag, n in problem.taps], "f")

    def step(state: tuple[Steps, Row], row: tuple[Row, Row]) -> tuple[tuple, tuple]:
        """Judges a row. The state is the past, latest first, and each column's gap so far."""
        past, gap = state
        reading, exogenous = row
        missing = jnp.isnan(reading)

        # The cells in a gap or just after one are estimated from the past and the rest of the row.
        unknown = missing | (gap > 0)
        guess = jnp.where(unknown, past[0], reading)
        past = jnp.vstack([guess, past[:-1]])
        regressors = autoregression.sources(fit, tap_means @ past).swapaxes(0, 1)
        innovations = (regressors.reshape(groups, 1, -1) @ fit["weights"]).ravel() + exogenous
        gradient = within_groups(innovations, present.mT)
        unknown &= used
        expected = guess - _newton_step(precision, gradient, unknown)
        expected = jnp.where(unknown, expected.clip(-FURTHEST_FILL, FURTHEST_FILL), guess)
        judged = jnp.where(missing, expected, expected + (reading - expected) / (1 + gap))

        # Wild readings are put right, and the others are judged again.
        gradient += within_groups(judged - guess, precision)
        surprises = _explained_away(gradient * ~missing, precision)
        sizes = abs(surprises)
        greatest, _ = jax.lax.top_k(sizes, min(MOST_WILD, len(gap)))
        wild = (sizes >= greatest[-1]) & (sizes > gate)
        error = _newton_step(precision, gradient * ~missing, wild)
        judged -= error
        gradient -= within_groups(error, precision)
        surprises = jnp.where(wild, surprises, _explained_away(gradient * ~missing, precision))

        # The readings are believed again, and the fill of the gap before them bends to meet them.
        bend = jnp.where(missing | wild, 0, reading - judged)
        past = past.at[0].set(judged) + bend * (1 - lags[:, None] / (1 + gap)).clip(0)
        innovations += within_groups(judged - guess, present)
        return (past, (gap + 1) * (missing | wild)), (expected, innovations, surprises)

    start = jnp.zeros_like(z, shape=(len(lags), z.shape[1])), jnp.full_like(z[0], 1e4)
    expected, innovations, surprises = jax.lax.scan(step, start, (z, exogenous))[1]
    weight = autoregression.warm_up(problem, fit, len(z)) * used
    return expected, weight * innovations, weight * surprises


def _explained_away(gradient: Array, precision: Blocks) -> Array:
    """Returns each column's standardised error, once the row's worst is put right.

    So a wrong reading does not make its neighbours look wrong.
    """
    diagonal = autoregression.diagonal_of(precision) + 1e-12
    standard = gradient / jnp.sqrt(diagonal)
    worst = jnp.arange(len(diagonal)) == abs(standard).argmax(axis=-1, keepdims=True)
    error = worst * gradient / diagonal
    left = standard - within_groups(error, precision) / jnp.sqrt(diagonal)
    return jnp.where(worst, standard, left * (gradient != 0))


def _newton_step(precision: Blocks, gradient: Row, unknown: Array) -> Row:
    """Returns what to take from a row's `unknown` cells, to make its squared innovations least."""
    free = unknown.reshape(len(precision), -1, 1)
    eye = np.eye(precision.shape[1], dtype="f")
    matrix = jnp.where(free & free.mT, precision * (1 + 1e-5 * eye), eye)
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((root, True), free * gradient.reshape(free.shape)).ravel()


# Running means.


def _trailing(x: Array, steps: int) -> Array:
    """Returns the mean of the latest `steps`, with 0 before the first."""
    return nn.avg_pool(x.reshape(len(x), -1), (steps,), padding=[(steps - 1, 0)]).reshape(x.shape)


def _both_ways(x: Array, steps: int) -> Array:
    """Returns the means of the `steps` up to each step and from it on, along a new first axis."""
    means = _trailing(jnp.concatenate([x, jnp.zeros_like(x, shape=(steps, *x.shape[1:]))]), steps)
    return jnp.stack([means[: len(x)], means[steps - 1 : -1]])


def _magnitude(standard: Steps, seen: Flags) -> Steps:
    """Returns the logarithm of a size. It is 0 in a gap, and on average for a standard normal."""
    return seen * (jnp.log(abs(standard) + 0.5) - 0.16)


# Faults of one sensor.


def _shifts(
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
    best = nn.max_pool(best, (2 * SAME_EDGE + 1,), padding="SAME")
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


def _drifts(departures: Steps) -> tuple[Steps, Steps]:
    """Returns how far a column has lately departed from the others, and how far on both sides."""
    usual = 1.5 * _both_ways(jnp.tanh(departures), USUAL)
    softened = jnp.arcsinh(departures)
    before, after = _both_ways(softened - usual.mean(axis=0), LASTING)
    weaker = jnp.maximum(jnp.minimum(before, after), jnp.minimum(-before, -after)).clip(0)
    # The stronger side adds little, or the rows beside a fault would alarm too.
    around = jnp.minimum(abs(before + after) / 2, weaker + 0.3)
    return abs(_trailing(softened - usual[0], LASTING)), around


def _repeats(z: Steps) -> Steps:
    """Returns how many readings in a row have had this value so far. A gap does not end the run."""

    def count(state: tuple[Array, Array], reading: Array) -> tuple[tuple, Array]:
        """Updates the latest value and the length of its run."""
        value, run = state
        read = ~jnp.isnan(reading)
        run = jnp.where(read, 1 + run * (reading == value), run)
        return (jnp.where(read, reading, value), run), run * read

    return jax.lax.scan(count, (z[0], jnp.zeros_like(z[0])), z)[1].clip(max=LONGEST_RUN)


# Incidents of a whole system.


def _described(z: Steps, innovations: Steps, seen: Flags, season: int) -> States:
    """Returns each column's recent levels, seasonal change, and innovations' mean and size."""
    level = jnp.arcsinh(z)
    season_before = jnp.pad(level, ((season, 0), (0, 0)), constant_values=np.nan)[: len(z)]
    change = _trailing(jnp.nan_to_num(level - season_before), 4) * (season > 2)
    level = jnp.nan_to_num(level)
    innovations = innovations * seen
    means = (jnp.arcsinh(_trailing(innovations, n) * n**0.5 / 2) for n in (4, 32))
    size = _trailing(_magnitude(innovations, seen), 8)
    return jnp.stack([level, _trailing(level, 16), _trailing(level, 64), change, *means, size], 1)


def remembered(rows: Float[np.ndarray, "rows features columns"]) -> np.ndarray:
    """Returns a `Memory`: an even sample of these states, with each occasion in one bank."""
    rows = np.resize(rows, (max(len(rows), BANKS), *rows.shape[1:]))
    count = max(min(MOST_STATES, MOST_CELLS // rows.shape[2], len(rows)) // BANKS, 1)
    bank = np.arange(len(rows)) // np.clip(len(rows) // (2 * BANKS), 1, OCCASION) % BANKS
    banks = (rows[bank == number] for number in range(BANKS))
    return np.stack([x[np.linspace(0, len(x) - 1, count).astype(int)] for x in banks])


def _novelty(memory: Memory, current: States, seen: Flags) -> Float[Array, " time"]:
    """Returns the log distance from each state to the second nearest bank, in its `seen` columns.

    So a state is normal only if it occurred twice, and a fault in the training data is not.
    """
    weight = seen / jnp.maximum(seen.sum(axis=1, keepdims=True), 1)
    weighted = (current * weight[:, None]).reshape(len(current), -1)

    def nearest(bank: Array) -> Array:
        """Returns the least squared distance to a bank, without the state's own squared length."""
        squares = weight @ (bank**2).sum(axis=1).T - 2 * weighted @ bank.reshape(len(bank), -1).T
        return squares.min(axis=1)

    second = jax.lax.map(nearest, memory).sort(axis=0)[1]
    second += (current**2 * weight[:, None]).sum(axis=(1, 2))
    return jnp.log(second.clip(0) + 1e-3) / 2
