"""A vector autoregression, and the mean of its missing cells given the rest.

It is held as one equation per channel, which reads the past of all channels and the present of
those before it. What the equations leave, the innovations, are independent standard normals, so
their triangular present is the Cholesky factor of a full innovation covariance.

Many channels are cut into groups. An equation then reads its own group, and a few sums over the
groups before it, so that the cost is linear in the channels.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

TOLERANCE = 1e-11  # of the squared error, as a share of that at the start

Steps = Float[Array, "time channels"]
Missing = Bool[Array, "time channels"]
Linear = Callable[[Steps], Steps]
# Each is the mean of `width` steps from `lag` back. Every width divides the next.
Taps = tuple[tuple[int, int], ...]


class Equations(NamedTuple):
    """A group's sources are its channels and then its sums."""

    weights: Float[Array, "groups taps*sources members"]
    loadings: Float[Array, "groups members sums"]
    drive: Float[Array, "calendar+1 channels"]  # on the calendar, and a constant
    warm_up: Float[Array, "window channels"]  # below 1 where the past is before the window
    precision: Float[Array, "groups members members"]  # of one step, given no other
    gain: Float[Array, " channels"]  # 0 for those that are left out
    modes: Float[Array, "groups members members"]  # mixes of channels that are nearly independent
    chains: Float[Array, "2 2 channels"]  # of the channels and of the modes; see `_along_time`


def sources(z: Any, loadings: Any) -> Any:
    """(…, groups, sources), in NumPy or JAX."""
    xp, grouped = z.__array_namespace__(), z.reshape(*z.shape[:-1], *loadings.shape[:2])
    if not loadings.shape[2]:
        return grouped
    sums = (grouped[..., None, :] @ loadings)[..., 0, :]
    return xp.concatenate([grouped, xp.cumsum(sums, axis=-2) - sums], axis=-1)


def within_groups(x: Array, weights: Float[Array, "groups members members"]) -> Array:
    grouped = x.reshape(*x.shape[:-1], *weights.shape[:2])
    return jnp.einsum("...gi,gio->...go", grouped, weights).reshape(x.shape)


def tapped(x: Any, taps: Taps) -> list[Any]:
    """Along the first axis, in NumPy or JAX. The first step stands in for those before it."""
    xp, time, reach = x.__array_namespace__(), len(x), max(map(sum, taps))
    means = {1: xp.concatenate([xp.broadcast_to(x[:1], (reach, *x.shape[1:])), x])}
    for narrow, wide in itertools.pairwise(sorted({width for _, width in taps})):
        count = len(means[narrow]) - wide + narrow
        means[wide] = sum(means[narrow][i : i + count] for i in range(0, wide, narrow))
        means[wide] *= narrow / wide
    return [means[width][-lag - time : -lag or None] for lag, width in taps]


def filtered(equations: Equations, taps: Taps, z: Any) -> Any:
    """The innovations but for their drive: a linear function of `z`, in NumPy or JAX."""
    regressors = z.__array_namespace__().concatenate(
        tapped(sources(z, equations.loadings), taps), -1
    )
    return (regressors.swapaxes(0, 1) @ equations.weights).swapaxes(0, 1).reshape(z.shape)


def conditional_mean(
    equations: Equations,
    taps: Taps,
    guess: Steps,
    missing: Missing,
    drive: Steps,
    weight: Steps,
    iterations: int,
) -> Steps:
    """`guess`, with the missing cells that make the weighted squared innovations least."""

    def whiten(z: Steps) -> Steps:
        return weight * filtered(equations, taps, z)

    def pull(innovations: Steps) -> Steps:
        return missing * jax.linear_transpose(whiten, guess)(innovations)[0]

    def prior(z: Steps) -> Steps:
        """The first step has no past to hold it, so it is taken to be like any step."""
        first = missing & (jnp.arange(len(z)) == 0)[:, None]
        return first * within_groups(z[0], equations.precision)

    precondition = _along_time(equations, missing)
    change = jax.lax.custom_linear_solve(  # so that gradients are a second solve
        lambda z: pull(whiten(missing * z)) + prior(missing * z),
        -pull(whiten(guess) + weight * drive) - prior(guess),
        lambda times, right: _conjugate_gradients(times, missing * right, precondition, iterations),
        symmetric=True,
    )
    return guess + change


def _conjugate_gradients(matrix: Linear, right: Steps, precondition: Linear, most: int) -> Steps:
    """JAX's own applies both functions before its loop too, which doubles the time to compile."""

    def unfinished(state: tuple) -> Array:
        count, *_, size, first = state
        return (count < most) & (size > TOLERANCE * first)

    def iterate(state: tuple) -> tuple:
        count, residual, solution, direction, earlier, first = state
        best = precondition(residual)
        size = (residual * best).sum()
        direction = best + size / earlier * direction
        effect = matrix(direction)
        step = size / jnp.maximum((direction * effect).sum(), 1e-30)
        moved = residual - step * effect, solution + step * direction
        return count + 1, *moved, direction, size, jnp.maximum(first, size)

    zeros, nothing = jnp.zeros_like(right), 0 * right[0, 0]
    start = 0, right, zeros, zeros, 1 + nothing, nothing
    _, _, solution, *_ = jax.lax.while_loop(unfinished, iterate, start)
    return solution


def _along_time(equations: Equations, missing: Missing) -> Linear:
    """The preconditioner, which spans a gap of any length in one iteration.

    It solves exactly for independent chains, in which each cell has an anchor to 0 and a tie to its
    neighbours. The chains are the channels or, in steps at which a whole group is out, its modes.
    """
    modes, grouped = equations.modes, (len(missing), *equations.modes.shape[:2])
    out = (missing | (equations.gain == 0)).reshape(grouped).all(axis=2)
    out = jnp.repeat(out, grouped[2], axis=1)
    anchor, tie = jnp.where(out, equations.chains[1, :, None], equations.chains[0, :, None])
    kind = jnp.where(out, 2, missing)
    beside = -tie * ((kind > 0) & (kind == jnp.pad(kind[1:], ((0, 1), (0, 0)))))
    zeros = jnp.zeros_like(tie[0])

    def eliminate(taken: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse = 1 / (row[0] - taken)
        return row[1] ** 2 * inverse, inverse

    inverse = jax.lax.scan(eliminate, zeros, (anchor + 2 * tie, beside))[1]
    ratio = beside * inverse

    def down(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[1] * (row[0] - carried), row[0] - carried

    def up(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] - row[1] * later,) * 2

    def solve(x: Steps) -> Steps:
        x = jax.lax.scan(down, zeros, (jnp.where(out, within_groups(x, modes), x), ratio))[1]
        x = jax.lax.scan(up, zeros, (x * inverse, ratio), reverse=True)[1]
        return missing * jnp.where(out, within_groups(x, modes.swapaxes(1, 2)), x)

    return solve
