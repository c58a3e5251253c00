"""From a series to the evidence against each of its readings and rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tst_jax.linear import autoregression, fill
from tst_jax.linear.autoregression import Steps, within_groups
from tst_jax.linear.detection import incidents, innovations, sensors
from tst_jax.linear.detection.sensors import NEARBY, Flags, both_ways, magnitude
from tst_jax.linear.fill import Problem

GATE = 8  # a surprise of this many usual ones is kept out of the next rows' expectations
FURTHEST = 1e3  # in standard deviations, so that a wild reading's square stays exact enough
NOISY = 8  # steps
# A sensor's evidence is in standard errors. A jump counts from a size that chance often reaches.
CHANCE_SURPRISE, CHANCE_SHIFT, PER_DRIFT, PER_EXCESS = 2, 4, 5, 2.5


class Errors(NamedTuple):
    """How far each reading is from what was expected, given…"""

    levels: Any  # nothing
    innovations: Any  # the past, and the columns before it
    surprises: Any  # the past, and the other columns
    alone: Any  # all else, the future too
    departures: Any  # only the other columns, as if it had long been hidden


class Signals(NamedTuple):
    errors: Errors  # over their usual sizes
    pull: Steps  # the gradient of half the squared innovations
    valid: Bool[Array, " time"]
    seen: Flags  # read, and not yet found stuck
    moved: Flags  # since the reading before
    excess: Steps  # beyond the column's range, in lengths of its tail
    stuck: Float[Array, "time columns 2"]  # a run over the longest usual one: so far, and in all
    states: Float[Array, "time 2 features columns"]  # looking back, and looking ahead


class Evidence(NamedTuple):
    """More is worse. Arrays are NumPy's or JAX's."""

    sensor: Float[Any, "... channels"]
    stuck: Float[Any, "... channels"]
    unrest: Float[Any, "... channels"]  # who is to blame for the row's evidence; below 0 for none
    noise: Float[Any, "..."]
    novelty: Float[Any, "..."]


@jax.default_matmul_precision("highest")  # the equations' terms are large, and cancel
def signals(
    problem: Problem, fit: PyTree, usual: PyTree, x: Steps, valid: Bool[Array, " time"]
) -> Signals:
    """`x` has the scaled channels, with NaN where they are missing, and then the calendar."""
    fit, sizes = jax.tree.map(jnp.asarray, fit), Errors(*usual["sizes"])
    x, calendar = jnp.split(x, [problem.channels], axis=1)
    z = jnp.where(fit["gain"] > 0, fill.modelled(problem, fit, x), np.nan)
    so_far, to_come = jax.vmap(sensors.repeats)(_and_reversed(z))
    resting = (abs(z - usual["rests"][:, None]) < 1e-4).any(axis=0)
    stuck = jnp.stack([so_far, so_far + to_come[::-1] - 1], axis=-1)
    stuck *= (~resting / usual["runs"])[..., None]
    z = jnp.where(stuck[..., 0] > 1, np.nan, z.clip(-FURTHEST, FURTHEST))
    seen = ~jnp.isnan(z)

    # Shifts are found in the innovations of all the readings. All else uses the gated run.
    drive = jnp.nan_to_num(calendar) @ fit["drive"][:-1] + fit["drive"][-1]
    gates = jnp.stack([usual["gates"], jnp.full_like(usual["gates"], np.inf)])
    runs = jax.vmap(lambda gate: innovations.run(problem, fit, z, drive, gate))(gates)
    (expected, _), (gated, ungated), (surprises, _) = runs
    whole = jnp.where(seen, z, expected) * (fit["gain"] > 0)
    filtered = functools.partial(autoregression.filtered, fill.equations(fit), problem.taps)
    (pull,) = jax.linear_transpose(filtered, whole)(ungated * valid[:, None])
    among = within_groups(whole, fit["precision"]) * seen
    departures = innovations.explained_away(among, fit["precision"])
    errors = Errors(whole, gated, surprises, pull * seen / usual["spreads"][0], departures)
    errors = Errors(*(error / size for error, size in zip(errors, sizes, strict=True)))

    ends, tails = usual["ends"], usual["tails"]
    excess = jnp.nan_to_num(jnp.maximum((ends[0] - z) / tails[0], (z - ends[1]) / tails[1]))
    parts = jnp.where(valid[:, None], errors.levels, np.nan), errors.innovations, seen
    describe = jax.vmap(functools.partial(incidents.states, season=problem.season))
    back, ahead = describe(*map(_and_reversed, parts))
    states = jnp.stack([back, ahead[::-1]], axis=1)
    return Signals(errors, pull, valid, seen, seen & (so_far == 1), excess, stuck, states)


@jax.default_matmul_precision("highest")
def weighed(
    problem: Problem, fit: PyTree, usual: PyTree, memories: Array, given: Signals
) -> tuple[Evidence, Evidence]:
    """From the past alone, and from both sides."""
    errors, seen = given.errors, given.seen
    roughness = both_ways(magnitude(errors.alone, seen), NEARBY).mean(axis=0) * given.valid[:, None]
    apart = abs(errors.surprises) > GATE
    shift = sensors.shifts(given.pull, usual["spreads"], jnp.exp(roughness), apart)
    shift = (shift / Errors(*usual["sizes"]).alone).clip(CHANCE_SHIFT)
    roughness = sensors.trailing(magnitude(errors.surprises, seen), NEARBY)
    surprise = (abs(errors.surprises) / jnp.exp(roughness)).clip(CHANCE_SURPRISE)
    lately, around = sensors.drifts(errors.departures)
    excess = PER_EXCESS * (given.excess - 0.5).clip(0, 1)

    unrest = both_ways((errors.surprises**2).clip(max=GATE**2), NOISY)
    readings = both_ways(seen.sum(axis=1, dtype="f"), NOISY).clip(1)
    noise = jnp.log(unrest.sum(axis=2) / readings + 0.05)
    back, ahead = jax.vmap(incidents.novelty, (0, 1, None))(memories, given.states, seen)
    # A row takes the milder of its two sides, or little more, so that a fault does not spread.
    novelty = jnp.minimum((back + ahead) / 2, jnp.minimum(back, ahead) + 0.25)

    def evidence(jump: Steps, drift: Steps, stuck: Steps, unrest: Steps, *rows: Array) -> Evidence:
        sensor = jnp.log(jump + PER_DRIFT * drift + excess)
        cells = jnp.where(seen, sensor, -np.inf), stuck, jnp.where(seen, unrest, -1)
        return Evidence(*(_by_channel(problem, fit, own) for own in cells), *rows)

    return (
        evidence(surprise, lately, given.stuck[..., 0], unrest[0], noise[0], back),
        evidence(shift, around, given.stuck[..., 1], unrest.sum(0), noise.min(0), novelty),
    )


def _and_reversed(x: Array) -> Array:
    return jnp.stack([x, x[::-1]])


def _by_channel(problem: Problem, fit: PyTree, columns: Steps) -> Steps:
    """In the channels' own order. An angle has the greater of its cosine's and its sine's."""
    places, count = jnp.argsort(fit["order"]), problem.channels
    sines = columns[:, places[count : count + len(problem.angles)]]
    return columns[:, places[:count]].at[:, np.array(problem.angles, int)].max(sines)
