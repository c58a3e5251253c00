"""The linear fill: a vector autoregression's conditional mean, and how far off it may be."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tst_jax.linear import BLEND_WEIGHT, autoregression
from tst_jax.linear.autoregression import Equations, Taps, within_groups
from tst_jax.linear.gaps import Cells, Seen, Valid, interpolate, nearest_seen

NEAR, WIDTHS = 2, (4, 16, 64)  # single lags, and then the means of ever longer stretches
MOST_UNGROUPED, MOST_MEMBERS, SUMS = 48, 32, 16
ITERATIONS, TRAINING_ITERATIONS = 128, 20  # at most, of conjugate gradients
LEAST_SPREAD = 0.003  # in standard deviations; exact relations would be too stiff to solve
NEARBY = 24  # steps on either side, whose innovations say how rough a channel is just now

PerChannel = Float[Array, " channels"]
Calendar = Float[Array, "batch time calendar"]


class Problem(NamedTuple):
    channels: int
    window: int
    season: int = 1
    calendar: int = 0  # columns
    angles: tuple[int, ...] = ()  # each is modelled as its cosine and its sine

    @property
    def taps(self) -> Taps:
        taps = [(lag, 1) for lag in range(NEAR + 1)]
        for width in WIDTHS:
            taps += [(sum(taps[-1]), width)] if sum(taps[-1]) + width <= self.window / 2 else []
        return (*taps, *(((self.season, 1), (self.season + 1, 1)) if self.season > NEAR else ()))

    @property
    def grouping(self) -> tuple[int, int, int]:
        """The groups, the members of each, and the sums."""
        count = self.channels + len(self.angles)
        groups = 1 if count <= MOST_UNGROUPED else -(-count // MOST_MEMBERS)
        return groups, -(-count // groups), SUMS if groups > 1 else 0


class Fill(NamedTuple):
    """An angle's value is its cosine. A channel that the fit left out has straight lines."""

    values: Cells
    sines: Float[Array, "batch time angles"]
    seen: Seen
    spread: Cells  # the conditional standard deviation
    behind: Cells  # steps from the reading before, at most a window
    ahead: Cells
    surprises: list[Cells]  # innovations: the cell's own, and those at the edges of its gap
    line: Cells  # straight through each gap
    unexplained: Cells  # by a regression on the step's other channels, in standard deviations
    centre: PerChannel
    scale: PerChannel
    modelled: Bool[Array, " channels"]
    learnt: Bool[Array, " channels"]  # modelled, and no angle

    @property
    def start(self) -> Float[Array, "batch time channels+angles"]:
        return jnp.concatenate([self.values, self.sines], axis=-1)

    @property
    def standard(self) -> Cells:
        return (self.values - self.centre) / self.scale * self.modelled

    def views(self, centred: Cells) -> list[Cells]:
        """What an encoder reads."""
        changes = jnp.arcsinh(centred / self.scale) * self.modelled
        distance = jnp.log1p(jnp.minimum(self.behind, self.ahead)) / 2
        return [changes, jnp.tanh(self.standard / 2), distance, self.sines]


def unfitted(problem: Problem) -> PyTree:
    (groups, members, sums), window = problem.grouping, problem.window
    count, regressors = groups * members, len(problem.taps) * (members + sums)
    shapes = {
        "weights": (groups, regressors, members),
        "loadings": (groups, members, SUMS),
        "drive": (problem.calendar + 1, count),
        "warm_up": (window, count),
        "modes": (groups, members, members),
        "chains": (2, 2, count),
        "variograms": (2, 2 * window + 1, count),  # given all other channels, and given none
        "reliance": (groups, members, members),  # the share that each has in another's fill
        "precision": (groups, members, members),
        "centre": (count,),
        "gain": (count,),  # 0 for a channel that is left out, and for what pads the last group
        "radians": (problem.channels,),  # in a unit of each angle
        "pace": (problem.channels,),  # the usual size of a step
        BLEND_WEIGHT: (problem.channels,),
    }
    fit = {name: np.ones(shape, np.float32) for name, shape in shapes.items()}
    return fit | {"order": np.arange(count, dtype=np.int32)}


def equations(fit: PyTree) -> Equations:
    saved = Equations(*(fit[name] for name in Equations._fields))
    return saved if len(saved.weights) > 1 else saved._replace(loadings=saved.loadings[..., :0])


def modelled(problem: Problem, fit: PyTree, x: Any) -> Any:
    """The channels as the equations have them. In NumPy or JAX."""
    xp, sines = x.__array_namespace__(), x[..., :0]
    if problem.angles:
        radians, circular = fit["radians"] * x, np.isin(np.arange(problem.channels), problem.angles)
        x, sines = xp.where(circular, xp.cos(radians), x), xp.sin(radians[..., circular])
    return (_in_order(fit, x, sines) - fit["centre"]) * fit["gain"]


def _in_order(fit: PyTree, channels: Any, sines: Any) -> Any:
    """What pads the last group repeats the last column."""
    both = channels.__array_namespace__().concatenate([channels, sines], axis=-1)
    return both[..., fit["order"].clip(max=both.shape[-1] - 1)]


def solve(
    problem: Problem,
    fit: PyTree,
    guess: Cells,
    missing: Seen,
    valid: Valid,
    drive: Cells,
    training: bool,
) -> Cells:
    """The conditional mean of modelled channels, in windows or in longer stretches."""
    steps = np.arange(guess.shape[1]).clip(max=problem.window - 1)
    weight, missing = valid[..., None] * fit["warm_up"][steps], valid[..., None] & missing
    iterations = TRAINING_ITERATIONS if training else ITERATIONS

    def one(own: tuple[Array, Array, Array, Array]) -> Array:
        return autoregression.conditional_mean(equations(fit), problem.taps, *own, iterations)

    in_turn = training and jax.default_backend() == "cpu"  # where narrow loops are far quicker
    each = functools.partial(jax.lax.map, one) if in_turn else jax.vmap(one)
    return each((guess, missing, drive, weight))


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
    """`x` is 0 where it is not `seen`."""
    fit, angles = jax.tree.map(jnp.asarray, fit), np.array(problem.angles, int)
    line, (behind, ahead) = interpolate(x, seen), _distances(seen)
    missing, *distances = (_in_order(fit, a, a[..., angles]) for a in (~seen, behind, ahead))
    missing &= fit["gain"] > 0
    drive = calendar @ fit["drive"][:-1] + fit["drive"][-1]
    mean = solve(problem, fit, modelled(problem, fit, line), missing, valid, drive, training)
    filtered = jax.vmap(autoregression.filtered, (None, None, 0))
    innovations = filtered(equations(fit), problem.taps, mean) + drive
    innovations *= fit["warm_up"][: x.shape[1]]
    unexplained = within_groups(mean, fit["precision"])
    unexplained /= jnp.einsum("gii->gi", fit["precision"]).ravel()
    scale = 1 / jnp.where(fit["gain"] > 0, fit["gain"], 1)
    mean, variance = mean * scale + fit["centre"], _variance(fit, missing, *distances) * scale**2

    # Back to the channels' own order.
    count = problem.channels
    own, sines, _ = jnp.split(jnp.argsort(fit["order"]), [count, count + len(angles)])
    used, circular = fit["gain"][own] > 0, np.isin(np.arange(count), angles)
    innovations, scale = innovations[..., own], scale[own]
    variance = variance[..., own].at[..., angles].add(variance[..., sines])
    variance *= _roughness(innovations, seen) / jnp.where(circular, fit["radians"], 1) ** 2
    wandering = fit["pace"] ** 2 * behind * ahead / (behind + ahead + 1)
    least = LEAST_SPREAD * jnp.where(used, scale, fit["pace"])
    edges = (jnp.take_along_axis(innovations, at, 1, mode="clip") for at in nearest_seen(seen))
    return Fill(
        values=jnp.where(used | circular, mean[..., own], line),
        sines=mean[..., sines],
        seen=seen,
        spread=jnp.sqrt(jnp.where(used, variance, wandering) + least**2),
        behind=behind,
        ahead=ahead,
        surprises=[innovations, *edges],
        line=line,
        unexplained=unexplained[..., own],
        centre=fit["centre"][own],
        scale=scale,
        modelled=used,
        learnt=used & ~circular,
    )


def _distances(seen: Seen) -> tuple[Cells, Cells]:
    (before, after), time = nearest_seen(seen), seen.shape[1]
    steps = jnp.arange(time)[:, None]
    behind = jnp.where(before < 0, time, steps - before)
    return behind, jnp.where(after == time, time, after - steps)


def _variance(fit: PyTree, missing: Seen, behind: Cells, ahead: Cells) -> Cells:
    """Given the nearest reading on either side, and as many other channels as are there."""
    lost = within_groups(missing.astype("f"), fit["reliance"]).clip(0, 1)

    def half_square(distance: Cells) -> Cells:
        helped, alone = fit["variograms"][:, distance, jnp.arange(missing.shape[2])]
        return helped ** (1 - lost) * alone**lost

    # Ordinary kriging between two points.
    a, b, across = half_square(behind), half_square(ahead), half_square(behind + ahead)
    share = jnp.clip(0.5 + (b - a) / (2 * across + 1e-12), 0, 1)
    return jnp.maximum(2 * (share * a + (1 - share) * (b - share * across)), 0)


def _roughness(innovations: Cells, seen: Seen) -> Cells:
    """The variance of the innovations around a gap, shrunk towards its usual 1."""
    terms = jnp.stack([jnp.minimum(innovations**2, 100) * seen, seen])
    width, ones = (1, 1, 2 * NEARBY + 1, 1), (1, 1, 1, 1)
    squares, count = 4 + jax.lax.reduce_window(terms, 0.0, jax.lax.add, width, ones, "SAME")
    return jnp.exp(interpolate(jnp.log(squares / count), seen))
