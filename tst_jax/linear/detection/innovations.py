"""The autoregression run forwards over a series, using nothing that comes later."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.linear import fill
from tst_jax.linear.autoregression import Steps, sources, within_groups
from tst_jax.linear.fill import Problem

FURTHEST_FILL = 30  # in standard deviations, since a forecast through a long gap may diverge
MOST_WILD = 2  # readings of a row. With more, it is the system that has changed

Row = Float[Array, " columns"]
Blocks = Float[Array, "groups members members"]


class Filtered(NamedTuple):
    expected: Steps  # for a missing cell
    innovations: Steps
    surprises: Steps  # of each reading, given the past and the rest of its row


def run(problem: Problem, fit: PyTree, z: Steps, drive: Steps, gate: Row) -> Filtered:
    """`z` has NaN where it is missing.

    A row's greatest surprises, if they are beyond their `gate`, are treated as missing from then
    on, so as not to spoil the next rows. A reading counts for less after a longer gap.
    """
    equations, reach = fill.equations(fit), max(map(sum, problem.taps))
    groups, members, _ = problem.grouping
    present = equations.weights[:, :members]
    precision, lags = present @ present.swapaxes(1, 2), np.arange(reach)
    means = np.array([(lags >= lag) * (lags < lag + n) / n for lag, n in problem.taps], "f")

    def step(state: tuple[Steps, Row], row: tuple[Row, Row]) -> tuple[tuple, Filtered]:
        (past, gap), (reading, drive) = state, row
        missing = jnp.isnan(reading)
        guess = jnp.where(missing | (gap > 0), past[0], reading)
        past = jnp.vstack([guess, past[:-1]])
        tapped = sources(means @ past, equations.loadings).swapaxes(0, 1).reshape(groups, 1, -1)
        of_guess = (tapped @ equations.weights).ravel() + drive
        pull = within_groups(of_guess, present.swapaxes(1, 2))
        unknown = (missing | (gap > 0)) & (fit["gain"] > 0)
        expected = (guess - _solved(precision, pull, unknown)).clip(-FURTHEST_FILL, FURTHEST_FILL)
        expected = jnp.where(unknown, expected, guess)
        judged = jnp.where(missing, expected, expected + (reading - expected) / (1 + gap))

        pull += within_groups(judged - guess, precision)
        surprises = explained_away(pull * ~missing, precision)
        worst = abs(surprises) >= jax.lax.top_k(abs(surprises), min(MOST_WILD, len(gap)))[0][-1]
        wild = worst & (abs(surprises) > gate)
        judged -= (error := _solved(precision, pull * ~missing, wild))
        rest = explained_away((pull - within_groups(error, precision)) * ~missing, precision)
        surprises = jnp.where(wild, surprises, rest)
        # The readings are believed again, and the fill of the gap before them bends to meet them.
        bend = jnp.where(missing | wild, 0, reading - judged)
        past = past.at[0].set(judged) + bend * (1 - lags[:, None] / (1 + gap)).clip(0)
        innovations = of_guess + within_groups(judged - guess, present)
        return (past, (gap + 1) * (missing | wild)), Filtered(expected, innovations, surprises)

    start = jnp.zeros_like(z, shape=(reach, z.shape[1])), jnp.full_like(z[0], 1e4)
    expected, *surprising = jax.lax.scan(step, start, (z, drive))[1]
    weight = fit["warm_up"][np.arange(len(z)).clip(max=problem.window - 1)] * (fit["gain"] > 0)
    return Filtered(expected, *(weight * own for own in surprising))


def explained_away(pull: Array, precision: Blocks) -> Array:
    """Each column's standardised error, once the row's worst is put right.

    So a wrong reading does not make its neighbours look wrong. `pull` is the gradient of half the
    squared innovations.
    """
    diagonal = jnp.einsum("gii->gi", precision).ravel() + 1e-12
    standard = pull / jnp.sqrt(diagonal)
    worst = jnp.arange(len(diagonal)) == abs(standard).argmax(axis=-1, keepdims=True)
    error = worst * pull / diagonal
    left = standard - within_groups(error, precision) / jnp.sqrt(diagonal)
    return jnp.where(worst, standard, left * (pull != 0))


def _solved(precision: Blocks, pull: Row, unknown: Array) -> Row:
    free, eye = unknown.reshape(len(precision), -1, 1), np.eye(precision.shape[1], dtype="f")
    matrix = jnp.where(free & free.swapaxes(1, 2), precision * (1 + 1e-5 * eye), eye)
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((root, True), free * pull.reshape(free.shape)).ravel()
