"""The linear fill: a vector autoregression's conditional mean, and how far off it may be."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from tst_jax.linear import BLEND_WEIGHT, autoregression
from tst_jax.linear.autoregression import Equations, Taps
from tst_jax.linear.gaps import Cells, Seen, Valid, instance_statistics, interpolate, nearest_seen

NEAR, WIDTHS = 2, (4, 16, 64)  # single lags, and then the means of ever longer stretches
MOST_UNGROUPED, MOST_MEMBERS, SUMS = 48, 32, 16
ITERATIONS, TRAINING_ITERATIONS = 64, 24  # at most, of conjugate gradients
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
    spread: Cells  # the conditional standard deviation
    behind: Cells  # steps from the reading before, at most a window
    ahead: Cells
    surprises: list[Cells]  # innovations: the cell's own, and those at the edges of its gap
    hints: list[Cells]  # ways in which the truth may differ from `values`
    centre: PerChannel
    scale: PerChannel
    modelled: Bool[Array, " channels"]
    learnt: Bool[Array, " channels"]  # modelled, and no angle

    @property
    def start(self) -> Float[Array, "batch time channels+angles"]:
        return jnp.concatenate([self.values, self.sines], axis=-1)

    def views(self, centred: Cells) -> list[Cells]:
        """What an encoder reads."""
        levels = (
            jnp.arcsinh(centred / self.scale),
            jnp.tanh((self.values - self.centre) / self.scale / 2),
        )
        distance = jnp.log1p(jnp.minimum(self.behind, self.ahead)) / 2
        return [*(x * self.modelled for x in levels), distance, self.sines]


def unfitted(problem: Problem) -> PyTree:
    (groups, members, sums), window = problem.grouping, problem.window
    count, regressors = groups * members, len(problem.taps) * (members + sums)
    shapes = {
        "weights": (groups, regressors, members),
        "loadings": (groups, members, SUMS),
        "drive": (problem.calendar + 1, count),
        "warm_up": (window, count),
        "chain": (2, count),
        "variograms": (2, 2 * window + 1, count),  # given all other channels, and given none
        "reliance": (groups, members, members),  # the share that each has in another's fill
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


def modelled(problem: Problem, fit: PyTree, x: Any, seen: Any) -> tuple[Any, Any]:
    """The channels as the equations have them, and which cells are known. In NumPy or JAX."""
    xp, angles = x.__array_namespace__(), np.array(problem.angles, int)
    if problem.angles:
        radians = fit["radians"] * x
        x = xp.where(np.isin(np.arange(problem.channels), angles), xp.cos(radians), x)
        x = xp.concatenate([x, xp.sin(radians[..., angles])], axis=-1)
        seen = xp.concatenate([seen, seen[..., angles]], axis=-1)
    padding = (0, 0), (0, 0), (0, len(fit["order"]) - x.shape[2])
    x, seen = (xp.pad(a, padding)[..., fit["order"]] for a in (x, seen))
    return xp.where(seen, (x - fit["centre"]) * fit["gain"], 0), seen | (fit["gain"] == 0)


def solve(
    problem: Problem,
    fit: PyTree,
    z: Cells,
    seen: Seen,
    valid: Valid,
    drive: Cells,
    iterations: int = ITERATIONS,
) -> Cells:
    """The conditional mean of modelled channels, in windows or in longer stretches."""
    steps = np.arange(z.shape[1]).clip(max=problem.window - 1)
    weight, missing = valid[..., None] * fit["warm_up"][steps], valid[..., None] & ~seen
    each = jax.vmap(autoregression.conditional_mean, (None, None, 0, 0, 0, 0, None))
    return each(
        equations(fit), problem.taps, interpolate(z, seen), missing, drive, weight, iterations
    )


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
    fit = jax.tree.map(jnp.asarray, fit)
    z, known = modelled(problem, fit, x, seen)
    drive = calendar @ fit["drive"][:-1] + fit["drive"][-1]
    iterations = TRAINING_ITERATIONS if training else ITERATIONS
    mean = solve(problem, fit, z, known, valid, drive, iterations)
    filtered = jax.vmap(autoregression.filtered, (None, None, 0))
    innovations = (filtered(equations(fit), problem.taps, mean) + drive) * fit["warm_up"][
        : x.shape[1]
    ]
    variance = _variance(fit, ~known, *_distances(known)) * _roughness(innovations, known)

    # Back to the channels' own order and units.
    count, angles = problem.channels, np.array(problem.angles, int)
    own, sines, _ = jnp.split(jnp.argsort(fit["order"]), [count, count + len(angles)])
    used, circular = fit["gain"][own] > 0, np.isin(np.arange(count), angles)
    scale = 1 / jnp.where(fit["gain"] > 0, fit["gain"], 1)
    mean, variance = mean * scale + fit["centre"], variance * scale**2
    around = variance[..., own] + jnp.zeros_like(x).at[..., angles].set(variance[..., sines])
    variance = around / jnp.where(circular, fit["radians"], 1) ** 2
    line, (behind, ahead) = interpolate(x, seen), _distances(seen)
    variance = jnp.where(used, variance, fit["pace"] ** 2 * behind * ahead / (behind + ahead + 1))
    values, innovations = jnp.where(used | circular, mean[..., own], line), innovations[..., own]
    edges = (jnp.take_along_axis(innovations, at, 1, mode="clip") for at in nearest_seen(seen))
    return Fill(
        values=values,
        sines=mean[..., sines],
        spread=jnp.sqrt(variance + (LEAST_SPREAD * jnp.where(used, scale[own], fit["pace"])) ** 2),
        behind=behind,
        ahead=ahead,
        surprises=[innovations, *edges],
        hints=_hints(values, line, seen, valid, problem.season),
        centre=fit["centre"][own],
        scale=scale[own],
        modelled=used,
        learnt=used & ~circular,
    )


def _distances(seen: Seen) -> tuple[Cells, Cells]:
    (before, after), time = nearest_seen(seen), seen.shape[1]
    steps = jnp.arange(time)[:, None]
    return jnp.where(before < 0, time, steps - before), jnp.where(
        after == time, time, after - steps
    )


def _hints(values: Cells, line: Cells, seen: Seen, valid: Valid, season: int) -> list[Cells]:
    level, _ = instance_statistics(line, valid[..., None], "centre")
    return [line - values, level - values]


def _variance(fit: PyTree, missing: Seen, behind: Cells, ahead: Cells) -> Cells:
    """Given the nearest reading on either side, and as many other channels as are there."""
    grouped = missing.reshape(*missing.shape[:2], *fit["reliance"].shape[:2])
    lost = jnp.einsum("btgi,gio->btgo", grouped.astype("f"), fit["reliance"]).reshape(missing.shape)

    def half_square(distance: Cells) -> Cells:
        helped, alone = fit["variograms"][:, distance, jnp.arange(missing.shape[2])]
        return helped + lost * (alone - helped)

    # Ordinary kriging between two points.
    a, b, across = half_square(behind), half_square(ahead), half_square(behind + ahead)
    share = jnp.clip(0.5 + (b - a) / (2 * across + 1e-12), 0, 1)
    return jnp.maximum(2 * (share * a + (1 - share) * (b - share * across)), 0)


def _roughness(innovations: Cells, known: Seen) -> Cells:
    """The variance of the innovations around a gap, shrunk towards its usual 1."""

    def around(x: Cells) -> Cells:
        totals = jnp.cumsum(jnp.pad(x, ((0, 0), (NEARBY + 1, NEARBY), (0, 0))), axis=1)
        return totals[:, 2 * NEARBY + 1 :] - totals[:, : x.shape[1]]

    sizes = jnp.where(known, jnp.minimum(innovations**2, 100), 0)
    local = (around(sizes) + 4) / (around(known.astype("f")) + 4)
    return jnp.exp(interpolate(jnp.log(local), known))
