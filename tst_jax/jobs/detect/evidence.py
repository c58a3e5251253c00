"""From a series to the evidence against each of its readings and rows.

The imputer's autoregression is run forwards over the series, and says how far each reading is from
what was expected. Those errors are the `signals`. The tests of `faults.py` turn them into evidence
twice: from the past alone, for a live alarm, and from both sides.

Arrays are one series' (time, columns). The columns are the channels as the autoregression has them:
standardised, in its order, and with a cosine and a sine for each angle.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tst_jax.jobs.detect import faults
from tst_jax.jobs.detect.faults import both_ways, magnitude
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

Row = Float[Array, " columns"]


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
    problem: Problem, fit: PyTree, usual: PyTree, x: Steps, valid: Bool[Array, " time"]
) -> Signals:
    """Returns how far each reading of a series is from what the autoregression expects.

    Args:
        problem: The autoregression's sizes.
        fit: Its arrays.
        usual: What `calibration.fit` found usual in each column.
        x: The scaled channels, with NaN where they are missing, and then the calendar.
        valid: The steps that are no padding.

    Returns:
        The signals, by column.
    """
    fit = jax.tree.map(jnp.asarray, fit)
    used = fit["gain"] > 0
    x, calendar = jnp.split(x, [problem.channels], axis=1)
    z = jnp.where(used, autoregression.modelled(problem, fit, x), np.nan)

    # A sensor that is stuck counts as missing from then on.
    so_far, to_come = jax.vmap(faults.repeats)(_and_reversed(z))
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
    whiten = functools.partial(autoregression.filtered, autoregression.equations(fit), problem.taps)
    (gradient,) = jax.linear_transpose(whiten, filled)(ungated * valid[:, None])
    alone = gradient * seen / usual["spreads"][0]
    departures = _explained_away(within_groups(filled, fit["precision"]) * seen, fit["precision"])
    unscaled = Errors(filled, gated, surprises, alone, departures)
    errors = Errors(*map(jnp.divide, unscaled, usual["sizes"]))

    low, high = usual["ends"]
    low_tail, high_tail = usual["tails"]
    excess = jnp.nan_to_num(jnp.maximum((low - z) / low_tail, (z - high) / high_tail))
    levels = jnp.where(valid[:, None], errors.levels, np.nan)
    describe = jax.vmap(functools.partial(faults.states, season=problem.season))
    back, ahead = describe(*map(_and_reversed, (levels, errors.innovations, seen)))
    states = jnp.stack([back, ahead[::-1]], axis=1)
    return Signals(errors, gradient, valid, seen, seen & (so_far == 1), excess, stuck, states)


@jax.default_matmul_precision("highest")
def weighed(
    problem: Problem, fit: PyTree, usual: PyTree, memories: Array, signals: Signals
) -> tuple[Evidence, Evidence]:
    """Returns the evidence against each reading and row of a series.

    Args:
        problem: The autoregression's sizes.
        fit: Its arrays.
        usual: What `calibration.fit` found usual in each column.
        memories: The states that it remembered, looking back and looking ahead.
        signals: Those of the series.

    Returns:
        The evidence from the past alone, and that from both sides, in the channels' order.
    """
    errors, gradient, valid, seen, _, excess, stuck, states = signals

    # Of a sensor: a jump, a drift, and a reading beyond the usual range.
    roughness = both_ways(magnitude(errors.alone, seen), NEARBY).mean(axis=0) * valid[:, None]
    apart = abs(errors.surprises) > GATE
    shift = faults.shifts(gradient, usual["spreads"], jnp.exp(roughness), apart)
    shift = (shift / Errors(*usual["sizes"]).alone).clip(CHANCE_SHIFT)
    past_roughness = faults.trailing(magnitude(errors.surprises, seen), NEARBY)
    surprise = (abs(errors.surprises) / jnp.exp(past_roughness)).clip(CHANCE_SURPRISE)
    lately, around = faults.drifts(errors.departures)
    excess = PER_EXCESS * (excess - 0.5).clip(0, 1)

    # Of a row: noise in all its readings, and a state that is new.
    unrest = both_ways((errors.surprises**2).clip(max=GATE**2), NOISY)
    readings = both_ways(seen.sum(axis=1, dtype="f"), NOISY).clip(1)
    noise = jnp.log(unrest.sum(axis=2) / readings + 0.05)
    back, ahead = jax.vmap(faults.novelty, (0, 1, None))(memories, states, seen)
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


def _run_forwards(
    problem: Problem, fit: PyTree, z: Steps, exogenous: Steps, gate: Row
) -> tuple[Steps, Steps, Steps]:
    """Returns what is expected of missing cells, the innovations, and the readings' surprises.

    None of them uses a later row. A row's greatest surprises, if they are beyond their `gate`, are
    treated as missing from then on, so as not to spoil the next rows. A reading counts for less
    after a longer gap. `z` has NaN where it is missing.
    """
    equations = autoregression.equations(fit)
    groups, members, _ = problem.grouping
    used = fit["gain"] > 0
    present = equations.weights[:, :members]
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
        regressors = autoregression.sources(tap_means @ past, equations.loadings).swapaxes(0, 1)
        innovations = (regressors.reshape(groups, 1, -1) @ equations.weights).ravel() + exogenous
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
    weight = fit["warm_up"][np.arange(len(z)).clip(max=problem.window - 1)] * used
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
