"""The linear fill: a vector autoregression's conditional mean, and how far off it may be.

The model has one equation per channel, which reads the past of all channels, the present of those
before it, and the calendar. What the equations leave, the innovations, are independent standard
normals, so their triangular present is the Cholesky factor of a full innovation covariance. The
mean of the missing cells is then what makes the squared innovations least: a linear system, which
preconditioned conjugate gradients solve. Its spread comes from each channel's variogram.

Many channels are cut into groups. An equation then reads its group, and a few sums over the groups
before it, so that the cost is linear in the channels.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tst_jax.core.network import Calendar, Cells, interpolate, nearest_seen
from tst_jax.core.network import Flags as Seen
from tst_jax.nn.layers import Valid
from tst_jax.series import marked

NEAR = 2  # single lags
WIDTHS = (4, 16, 64)  # of the ever longer stretches before those, whose means are read
MOST_UNGROUPED = 48  # channels
MOST_MEMBERS = 32  # of a group
SUMS = 16  # over the earlier groups
ITERATIONS = 128  # at most, of conjugate gradients
TRAINING_ITERATIONS = 20
TOLERANCE = 1e-11  # of the squared error, as a share of that at the start
LEAST_SPREAD = 0.003  # in standard deviations; exact relations would be too stiff to solve
NEARBY = 24  # steps on either side, whose innovations say how rough a channel is just now

Steps = Float[Array, "time channels"]
Flags = Bool[Array, "time channels"]
PerChannel = Float[Array, " channels"]
Blocks = Float[Array, "groups members members"]  # a block-diagonal matrix
Linear = Callable[[Steps], Steps]
# A tap is the mean of `width` steps from `lag` back. Every width divides the next.
Taps = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Problem:
    """The form of an autoregression, which is static under `jax.jit`."""

    channels: int
    window: int
    season: int = 1
    cycles: tuple[float, ...] = ()  # of the calendar, which has two columns for each
    angles: tuple[int, ...] = ()  # each is modelled as its cosine and its sine
    radians: tuple[float, ...] = ()  # in a scaled unit of each angle
    left_out: tuple[int, ...] = ()  # channels that are only interpolated

    @property
    def taps(self) -> Taps:
        """Returns the (lag, width) of the present, the near lags, longer means and the season."""
        taps = [(lag, 1) for lag in range(NEAR + 1)]
        for width in WIDTHS:
            lag = sum(taps[-1])
            if lag + width <= self.window / 2:
                taps.append((lag, width))
        if self.season > NEAR:
            taps += [(self.season, 1), (self.season + 1, 1)]
        return tuple(taps)

    @property
    def grouping(self) -> tuple[int, int, int]:
        """Returns the number of groups, of members in a group, and of sums."""
        count = self.channels + len(self.angles)
        groups = 1 if count <= MOST_UNGROUPED else -(-count // MOST_MEMBERS)
        return groups, -(-count // groups), SUMS if groups > 1 else 0


class Fill(NamedTuple):
    """Filled windows, and what is known of each cell's gap.

    An angle's value is its cosine. A channel that the fit left out has straight lines.
    """

    values: Cells
    sines: Float[Array, "batch time angles"]
    seen: Seen
    spread: Cells  # the conditional standard deviation
    behind: Cells  # steps from the reading before, at most a window
    ahead: Cells
    surprises: list[Cells]  # innovations: the cell's, and those at the edges of its gap
    line: Cells  # straight through each gap
    unexplained: Cells  # by a regression on the step's other channels, in standard deviations
    centre: PerChannel
    scale: PerChannel
    modelled: Bool[Array, " channels"]
    learnt: Bool[Array, " channels"]  # modelled, and no angle

    @property
    def standard(self) -> Cells:
        """Returns the standardised values, with 0 for channels that are not modelled."""
        return (self.values - self.centre) / self.scale * self.modelled

    def views(self, centred: Cells) -> list[Cells]:
        """Returns what an encoder reads, from the values less their window's mean."""
        changes = jnp.arcsinh(centred / self.scale) * self.modelled
        distance = jnp.log1p(jnp.minimum(self.behind, self.ahead)) / 2
        return [changes, jnp.tanh(self.standard / 2), distance, self.sines]


class Gaps(NamedTuple):
    """What the solver is asked, with channels `as_modelled`: for one series, or for a batch."""

    guess: Any  # the readings, with a first guess in the gaps
    missing: Any  # the cells to solve for
    valid: Any  # the steps that are no padding
    exogenous: Any  # the innovations' exogenous term


def unfitted(problem: Problem) -> PyTree:
    """Returns placeholders with the names and shapes of a fit, as it is saved.

    A group's sources are its channels, and then the sums over the groups before it.
    """
    groups, members, sums = problem.grouping
    count = groups * members
    blocks = groups, members, members
    shapes = {
        "weights": (groups, len(problem.taps) * (members + sums), members),
        "loadings": (groups, members, SUMS),  # of the channels in the sums
        "drive": (2 * len(problem.cycles) + 1, count),  # weights of the calendar and of a constant
        "warm_up": (problem.window, count),  # below 1 where the past is before the window
        "modes": blocks,  # mixes of channels that are nearly independent
        "chains": (2, 2, count),  # of the channels and of the modes; see `_preconditioner`
        "variograms": (2, 2 * problem.window + 1, count),  # with all other channels, and with none
        "reliance": blocks,  # the share that a channel has in another's fill
        "precision": blocks,  # of one step, without any other
        "centre": count,
        "gain": count,  # 0 for a channel that is left out, and for what pads the last group
        "radians": problem.channels,  # in a unit of each angle
        "pace": problem.channels,  # the usual size of a step
    }
    fit = {name: np.ones(shape, np.float32) for name, shape in shapes.items()}
    return fit | {"order": np.arange(count, dtype=np.int32)}


@jax.default_matmul_precision("highest")  # the equations' terms are large, and cancel
def apply(
    problem: Problem,
    fit: PyTree,
    x: Cells,
    seen: Seen,
    valid: Valid,
    calendar: Calendar,
    training: bool = False,
) -> Fill:
    """Returns windows with their gaps filled by the conditional mean.

    Args:
        problem: The model's form.
        fit: What `fitting.fit` returned.
        x: The scaled windows, with 0 where they are not `seen`.
        seen: The cells that have a reading.
        valid: The steps that are no padding.
        calendar: The exogenous columns, without NaN.
        training: Whether to stop the solver early.

    Returns:
        The fill, in the units and the channel order of `x`.
    """
    fit = jax.tree.map(jnp.asarray, fit)
    angles = np.array(problem.angles, int)
    line = interpolate(x, seen)
    time = x.shape[1]
    steps = jnp.arange(time)[:, None]
    before, after = nearest_seen(seen)
    behind = jnp.where(before < 0, time, steps - before)
    ahead = jnp.where(after == time, time, after - steps)

    # In the equations' order and units.
    missing, *distances = (_in_order(fit, a, a[..., angles]) for a in (~seen, behind, ahead))
    missing &= fit["gain"] > 0
    exogenous = exogenous_term(fit, calendar)
    guess = as_modelled(problem, fit, line)
    mean = solve(problem, fit, Gaps(guess, missing, valid, exogenous), training)
    innovations = jax.vmap(filtered, (None, None, 0))(problem, fit, mean)
    innovations = (innovations + exogenous) * fit["warm_up"][:time]
    unexplained = within_groups(mean, fit["precision"]) / diagonal_of(fit["precision"])

    # Back to the units and the order of `x`.
    scale = 1 / jnp.where(fit["gain"] > 0, fit["gain"], 1)
    mean = mean * scale + fit["centre"]
    variance = _variance(fit, missing, *distances) * scale**2
    columns, sines = places(problem, fit)
    used = fit["gain"][columns] > 0
    circular = marked(problem.angles, problem.channels)
    innovations = innovations[..., columns]
    scale = scale[columns]
    variance = variance[..., columns].at[..., angles].add(variance[..., sines])
    variance *= _roughness(innovations, seen) / jnp.where(circular, fit["radians"], 1) ** 2

    brownian_bridge = fit["pace"] ** 2 * behind * ahead / (behind + ahead + 1)
    least = LEAST_SPREAD * jnp.where(used, scale, fit["pace"])
    edges = (jnp.take_along_axis(innovations, at, 1, mode="clip") for at in (before, after))
    return Fill(
        values=jnp.where(used | circular, mean[..., columns], line),
        sines=mean[..., sines],
        seen=seen,
        spread=jnp.sqrt(jnp.where(used, variance, brownian_bridge) + least**2),
        behind=behind,
        ahead=ahead,
        surprises=[innovations, *edges],
        line=line,
        unexplained=unexplained[..., columns],
        centre=fit["centre"][columns],
        scale=scale,
        modelled=used,
        learnt=used & ~circular,
    )


# The equations.


def as_modelled(problem: Problem, fit: PyTree, x: Any) -> Any:
    """Returns the channels of `x` as the equations have them, in NumPy or JAX.

    They are standardised and in the fit's order, with a cosine and a sine for each angle.
    """
    xp = x.__array_namespace__()
    sines = x[..., :0]
    if problem.angles:
        radians = fit["radians"] * x
        circular = marked(problem.angles, problem.channels)
        x = xp.where(circular, xp.cos(radians), x)
        sines = xp.sin(radians[..., circular])
    return (_in_order(fit, x, sines) - fit["centre"]) * fit["gain"]


def _in_order(fit: PyTree, channels: Any, sines: Any) -> Any:
    """Returns the columns in the fit's order. What pads the last group repeats the last column."""
    both = channels.__array_namespace__().concatenate([channels, sines], axis=-1)
    return both[..., fit["order"].clip(max=both.shape[-1] - 1)]


def places(problem: Problem, fit: PyTree) -> list[Array]:
    """Returns where the equations have each channel, and where each angle's sine."""
    ends = [problem.channels, problem.channels + len(problem.angles)]
    return jnp.split(jnp.argsort(fit["order"]), ends)[:2]


def exogenous_term(fit: PyTree, calendar: Array) -> Array:
    """Returns what the calendar and a constant add to the innovations."""
    return calendar @ fit["drive"][:-1] + fit["drive"][-1]


def warm_up(problem: Problem, fit: PyTree, time: int) -> Steps:
    """Returns the weights of a series' innovations, which are less where the past is cut off."""
    return fit["warm_up"][np.arange(time).clip(max=problem.window - 1)]


def filtered(problem: Problem, fit: PyTree, z: Any) -> Any:
    """Returns the innovations of (time, channels) `z`, without their exogenous term.

    This is a linear function of `z`, in NumPy or JAX.
    """
    regressors = z.__array_namespace__().concatenate(tapped(sources(fit, z), problem.taps), -1)
    return (regressors.swapaxes(0, 1) @ fit["weights"]).swapaxes(0, 1).reshape(z.shape)


def sources(fit: PyTree, z: Any) -> Any:
    """Returns (…, groups, sources): a group's channels, then the sums over the groups before it."""
    xp = z.__array_namespace__()
    loadings = fit["loadings"]
    grouped = z.reshape(*z.shape[:-1], *loadings.shape[:2])
    if len(loadings) == 1:
        return grouped
    sums = (grouped[..., None, :] @ loadings)[..., 0, :]
    return xp.concatenate([grouped, xp.cumsum(sums, axis=-2) - sums], axis=-1)


def tapped(x: Any, taps: Taps) -> list[Any]:
    """Returns each tap of `x` along its first axis. The first step stands in for earlier ones."""
    xp = x.__array_namespace__()
    reach = max(map(sum, taps))
    means = {1: xp.concatenate([xp.broadcast_to(x[:1], (reach, *x.shape[1:])), x])}
    for narrow, wide in itertools.pairwise(sorted({width for _, width in taps})):
        count = len(means[narrow]) - wide + narrow
        means[wide] = sum(means[narrow][i : i + count] for i in range(0, wide, narrow))
        means[wide] *= narrow / wide
    return [means[width][-lag - len(x) : -lag or None] for lag, width in taps]


def within_groups(x: Array, matrix: Blocks) -> Array:
    """Returns `x` times a block-diagonal matrix."""
    grouped = x.reshape(*x.shape[:-1], *matrix.shape[:2])
    return jnp.einsum("...gi,gio->...go", grouped, matrix).reshape(x.shape)


def diagonal_of(matrix: Blocks) -> PerChannel:
    """Returns the diagonal of a block-diagonal matrix."""
    return jnp.einsum("gii->gi", matrix).ravel()


# The conditional mean.


def solve(problem: Problem, fit: PyTree, gaps: Gaps, training: bool) -> Cells:
    """Returns the conditional mean of a batch of windows, or of longer stretches.

    Args:
        problem: The model's form.
        fit: Its arrays.
        gaps: Those of the batch.
        training: Whether to stop early.

    Returns:
        The guess, with its missing cells replaced.
    """
    iterations = TRAINING_ITERATIONS if training else ITERATIONS
    solve_one = functools.partial(conditional_mean, problem, fit, iterations)
    if training and jax.default_backend() == "cpu":  # where narrow loops are far quicker
        return jax.lax.map(solve_one, gaps)
    return jax.vmap(solve_one)(gaps)


def conditional_mean(problem: Problem, fit: PyTree, iterations: int, gaps: Gaps) -> Steps:
    """Returns one series, with the missing cells that make its squared innovations least."""
    guess, missing, valid, exogenous = gaps
    missing = missing & valid[:, None]
    weight = warm_up(problem, fit, len(guess)) * valid[:, None]

    def whiten(z: Steps) -> Steps:
        """Returns the weighted innovations, without their exogenous term."""
        return weight * filtered(problem, fit, z)

    def gradient(innovations: Steps) -> Steps:
        """Returns that of half their sum of squares, with respect to the missing cells."""
        return missing * jax.linear_transpose(whiten, guess)(innovations)[0]

    def prior(z: Steps) -> Steps:
        """Returns the gradient of a prior on the first step, which has no past to hold it."""
        first = missing & (jnp.arange(len(z)) == 0)[:, None]
        return first * within_groups(z[0], fit["precision"])

    precondition = _preconditioner(fit, missing)
    change = jax.lax.custom_linear_solve(  # so that differentiating it is a second solve
        lambda z: gradient(whiten(missing * z)) + prior(missing * z),
        -gradient(whiten(guess) + weight * exogenous) - prior(guess),
        lambda times, right: _conjugate_gradients(times, missing * right, precondition, iterations),
        symmetric=True,
    )
    return guess + change


def _conjugate_gradients(matrix: Linear, right: Steps, precondition: Linear, most: int) -> Steps:
    """Solves `matrix(x) = right` in at most `most` iterations.

    JAX's version applies both functions before its loop too, which doubles the time to compile.
    """

    def unfinished(state: tuple) -> Array:
        """Returns whether the residual is still large, and iterations are left."""
        count, *_, size, largest = state
        return (count < most) & (size > TOLERANCE * largest)

    def iterate(state: tuple) -> tuple:
        """Takes the best step along the next conjugate direction."""
        count, residual, solution, direction, last_size, largest = state
        preconditioned = precondition(residual)
        size = (residual * preconditioned).sum()
        direction = preconditioned + size / last_size * direction
        effect = matrix(direction)
        step = size / jnp.maximum((direction * effect).sum(), 1e-30)
        residual -= step * effect
        solution += step * direction
        return count + 1, residual, solution, direction, size, jnp.maximum(largest, size)

    zeros = jnp.zeros_like(right)
    zero = 0 * right[0, 0]
    return jax.lax.while_loop(unfinished, iterate, (0, right, zeros, zeros, 1 + zero, zero))[2]


def _preconditioner(fit: PyTree, missing: Flags) -> Linear:
    """Returns an approximate solver, which spans a gap of any length in one iteration.

    It solves exactly for independent AR(1) chains, whose precision is tridiagonal in time. In a
    chain, a cell is shrunk towards 0 and coupled to its neighbours. The chains are the channels
    or, in steps at which a whole group is out, its modes.
    """
    modes = fit["modes"]
    groups, members, _ = modes.shape
    out = (missing | (fit["gain"] == 0)).reshape(-1, groups, members).all(axis=2)
    out = jnp.repeat(out, members, axis=1)
    of_channels, of_modes = fit["chains"][:, :, None]
    shrinkage, coupling = jnp.where(out, of_modes, of_channels)
    chain = jnp.where(out, 2, missing)  # 0 for a reading, 1 for a channel, 2 for a mode
    continues = (chain > 0) & (chain == jnp.pad(chain[1:], ((0, 1), (0, 0))))
    matrix = shrinkage + 2 * coupling, -coupling * continues
    sequential = thomas(*matrix)
    parallel = cyclic_reduction(*matrix)

    def precondition(x: Steps) -> Steps:
        """Returns the chains' solution for this right-hand side."""
        x = jnp.where(out, within_groups(x, modes), x)
        x = jax.lax.platform_dependent(x, cpu=sequential, default=parallel)
        return missing * jnp.where(out, within_groups(x, modes.mT), x)

    return precondition


def thomas(diagonal: Steps, off_diagonal: Steps) -> Linear:
    """Returns a solver of each channel's symmetric tridiagonal system, which goes step by step.

    Args:
        diagonal: Of each channel's matrix.
        off_diagonal: What couples each step to the next. The last is 0.
    """
    zeros = jnp.zeros_like(diagonal[0])

    def eliminate(taken: Array, row: tuple) -> tuple[Array, Array]:
        """Returns what a row takes from the next one's diagonal, and its inverse pivot."""
        pivot, beside = row
        inverse = 1 / (pivot - taken)
        return beside**2 * inverse, inverse

    _, inverse_pivots = jax.lax.scan(eliminate, zeros, (diagonal, off_diagonal))
    ratios = off_diagonal * inverse_pivots

    def forward(carried: Array, row: tuple) -> tuple:
        """Substitutes one step forwards."""
        right, ratio = row
        return ratio * (right - carried), right - carried

    def backward(later: Array, row: tuple) -> tuple:
        """Substitutes one step backwards."""
        right, ratio = row
        solution = right - ratio * later
        return solution, solution

    def solved(x: Steps) -> Steps:
        """Returns the solution for this right-hand side."""
        _, x = jax.lax.scan(forward, zeros, (x, ratios))
        return jax.lax.scan(backward, zeros, (x * inverse_pivots, ratios), reverse=True)[1]

    return solved


def cyclic_reduction(diagonal: Steps, off_diagonal: Steps) -> Linear:
    """Returns what `thomas` does, in log2(time) rounds, since an accelerator pays for each launch.

    In a round, every row eliminates its two neighbours, and is left coupled to rows twice as far
    away. The last off-diagonal is 0, so nothing that rolls around the ends counts.
    """

    def eliminate(matrix: tuple[Steps, Steps], distance: Array) -> tuple[tuple, tuple]:
        """Returns the matrix after a round, and the shares of each neighbour that a row lost."""
        diagonal, off_diagonal = matrix
        down = off_diagonal / diagonal
        up = off_diagonal / jnp.roll(diagonal, -distance, 0)
        diagonal -= jnp.roll(down * off_diagonal, distance, 0) + up * off_diagonal
        return (diagonal, -up * jnp.roll(off_diagonal, -distance, 0)), (distance, down, up)

    def substitute(x: Steps, shares: tuple) -> tuple[Steps, None]:
        """Takes the right-hand side through a round."""
        distance, down, up = shares
        return x - jnp.roll(down * x, distance, 0) - up * jnp.roll(x, -distance, 0), None

    distances = 2 ** jnp.arange((len(diagonal) - 1).bit_length())
    (diagonal, _), rounds = jax.lax.scan(eliminate, (diagonal, off_diagonal), distances)
    return lambda x: jax.lax.scan(substitute, x, rounds)[0] / diagonal


# Its spread.


def _variance(fit: PyTree, missing: Seen, behind: Cells, ahead: Cells) -> Cells:
    """Returns the variance of ordinary kriging between the nearest reading on either side."""
    lost = within_groups(missing.astype("f"), fit["reliance"]).clip(0, 1)

    def variogram(distance: Cells) -> Cells:
        """Returns half the squared change over a distance, with the other channels that are in."""
        helped, alone = fit["variograms"][:, distance, jnp.arange(missing.shape[2])]
        return helped ** (1 - lost) * alone**lost

    left, right, across = map(variogram, (behind, ahead, behind + ahead))
    share = jnp.clip(0.5 + (right - left) / (2 * across + 1e-12), 0, 1)  # of the left reading
    return jnp.maximum(2 * (share * left + (1 - share) * (right - share * across)), 0)


def _roughness(innovations: Cells, seen: Seen) -> Cells:
    """Returns the variance of the innovations around a gap, shrunk towards its usual 1."""
    terms = jnp.stack([jnp.minimum(innovations**2, 100) * seen, seen])
    squares, count = 4 + nn.pool(terms, 0.0, jax.lax.add, (2 * NEARBY + 1,), (1,), "SAME")
    return jnp.exp(interpolate(jnp.log(squares / count), seen))
