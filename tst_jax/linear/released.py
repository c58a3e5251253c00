"""The closed forms of format 2: `model.fill=linear`, kernel features, and a graph of neighbours.

In the fill, each channel is regressed on the others at three lags. What that leaves is carried
into the gap from both of its edges, fading as an AR(1) process would.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from tst_jax.core import ridge
from tst_jax.core.gaps import Cells, Places, Seen, instance_statistics, nearest_seen
from tst_jax.linear import BLEND_WEIGHT, RUNS_ONCE

ROUNDS = 3  # of filling, and of fitting on what was filled
SHORT = 12  # steps; in shorter gaps, following the others' changes beats following their levels
TAPS, KERNELS = 9, 64
NEIGHBOURS, SPREADING_ROUNDS = 10, 200
FAR = 1e9  # the distance to a reading that does not exist


class Gaps(NamedTuple):
    """For each cell, where the nearest readings on either side are, and how far."""

    seen: Seen
    before: Places
    after: Places
    behind: Cells
    ahead: Cells

    @classmethod
    def of(cls, seen: Seen) -> "Gaps":
        time = seen.shape[1]
        steps = jnp.arange(time)[:, None]
        before, after = nearest_seen(seen)
        behind = jnp.where(before < 0, FAR, steps - before)
        return cls(seen, before, after, behind, jnp.where(after == time, FAR, after - steps))

    def bridge(self, x: Cells, memory: Float[Array, " channels"] | None = None) -> Cells:
        """From the seen cells: straight lines or, with a `memory` below 1, curves that sag to 0."""
        x = jnp.where(self.seen, x, 0)
        start, end = (jnp.take_along_axis(x, at, 1, mode="clip") for at in self[1:3])
        if memory is None:
            return start + (end - start) * self.behind / jnp.maximum(self.behind + self.ahead, 1)
        a, b = (jnp.exp(jnp.log(memory) * steps) for steps in (self.behind, self.ahead))
        total = start * a * (1 - b**2) + end * b * (1 - a**2)
        return jnp.where(self.seen, x, total / jnp.maximum(1 - (a * b) ** 2, 1e-6))


class Fill(NamedTuple):
    values: Cells
    line: Cells
    weight: Cells  # how far to follow the model, away from the line
    distance: Cells  # to the nearest reading, as a logarithm
    brevity: Cells  # 1 in the shortest gaps, 0 in long ones
    hints: list[Cells]  # ways in which the truth may differ from `values`; the first in short gaps

    def views(self, centred: Cells) -> list[Cells]:
        return [jnp.arcsinh(centred), jnp.tanh(self.values / 2), self.distance]

    def corrected(self, correction: Cells | float = 0) -> Cells:
        better = self.values + self.brevity * self.hints[0] + correction
        return self.line + self.weight * (better - self.line)


def unfitted(channels: int) -> PyTree:
    """Near to interpolation."""
    return {
        "levels": np.zeros((3 * channels, channels), np.float32),
        "changes": np.zeros((channels, channels), np.float32),
        "bias": np.zeros(channels, np.float32),
        "memory": np.full(channels, 0.95, np.float32),
        BLEND_WEIGHT: np.ones((2, channels), np.float32),  # in short gaps, and in long ones
    }


def lagged(x: Any) -> Any:
    """(batch, time, 3 × channels), in NumPy or JAX."""
    steps = np.arange(x.shape[1])
    near = [x[:, (steps + lag).clip(0, len(steps) - 1)] for lag in (-1, 0, 1)]
    return x.__array_namespace__().concatenate(near, axis=-1)


def apply(fit: PyTree, x: Cells, seen: Seen, season: int = 1) -> Fill:
    gaps = Gaps.of(seen)
    filled = line = gaps.bridge(x)
    for turn in range(ROUNDS):
        guess = lagged(filled) @ fit["levels"] + fit["bias"]
        level, _ = instance_statistics(x - guess, seen, "centre")
        better = guess + level + gaps.bridge(x - guess - level, fit["memory"])
        # Half steps, or channels that are out together would chase each other.
        filled = jnp.where(seen, x, (filled + better) / 2 if turn else better)

    left, moves = gaps.bridge(x - guess), filled @ fit["changes"]
    level = jnp.where(seen, x, line.mean(axis=1, keepdims=True))
    others = [moves + gaps.bridge(x - moves), line, guess + left, level]
    shapes = [_smoothed(line), _profile(line, season), _profile(left, season)]
    hints = [other - filled for other in others] + [shape - gaps.bridge(shape) for shape in shapes]
    distance = jnp.log1p(jnp.minimum(jnp.minimum(gaps.behind, gaps.ahead), x.shape[1]))
    brevity = jnp.exp(-(gaps.behind + gaps.ahead - 2).clip(0) / SHORT)
    weight = jnp.where(brevity > 0.5, fit[BLEND_WEIGHT][0], fit[BLEND_WEIGHT][1])
    return Fill(filled, line, weight, distance / 2, brevity, hints)


def _smoothed(x: Cells) -> Cells:
    padded = jnp.pad(x, ((0, 0), (2, 2), (0, 0)), mode="edge")
    return sum(padded[:, i : i + x.shape[1]] for i in range(5)) / 5  # type: ignore[return-value]


def _profile(x: Cells, season: int) -> Cells:
    """The window's usual course over a season, such as a day."""
    time, count = x.shape[1], x.shape[1] // season
    if season == 1 or count < 2:
        return jnp.zeros_like(x)
    whole = x[:, : count * season]
    trend = (whole[:, -1:] - whole[:, :1]) * jnp.linspace(0, 1, count * season)[:, None]
    usual = (whole - trend).reshape(-1, count, season, x.shape[2]).mean(axis=1)
    return jnp.tile(usual, (1, count + 1, 1))[:, :time]


def fit(x: Float[np.ndarray, "n time channels"], valid: Bool[np.ndarray, "n time"]) -> PyTree:
    """Gaps in the training data are filled by the fit so far, and the fit is repeated."""
    seen, channels = ~np.isnan(x), x.shape[2]
    fitted = unfitted(channels)
    for _ in range(1 if seen[valid].all() else ROUNDS):
        filled = np.asarray(_filled(fitted, np.nan_to_num(x), seen))
        near = lagged(filled)
        means = near[valid].mean(axis=0)
        levels = _on_the_others(near[valid] - means, 3)
        bias = means[channels : 2 * channels] - means @ levels
        left = x - near @ levels - bias
        pairs, squares = left[:, 1:] * left[:, :-1], (left[:, 1:] ** 2 + left[:, :-1] ** 2) / 2
        memory = np.nansum(pairs, axis=(0, 1)) / (np.nansum(squares, axis=(0, 1)) + 1e-9)
        changes = _on_the_others(np.diff(filled, axis=1)[valid[:, 1:]], 1)
        fitted |= {"levels": levels, "changes": changes, "bias": bias}
        fitted["memory"] = memory.clip(0.01, 0.999)
        fitted = {name: part.astype(np.float32) for name, part in fitted.items()}
    return fitted


_filled = jax.jit(lambda *inputs: apply(*inputs).values, compiler_options=RUNS_ONCE)


def _on_the_others(rows: Float[np.ndarray, "n lags*channels"], lags: int) -> np.ndarray:
    """Each channel's middle lag on all lags of the others, from one inverse for all of them."""
    rows, width = rows.astype(float), rows.shape[1]
    gram = rows.T @ rows
    penalty = (3e-3 + 3 * width / max(len(rows), 1)) * gram.diagonal() + 1e-9
    precision, weights = ridge.solve(gram, np.eye(width), penalty), []
    for channel in np.arange(width).reshape(lags, -1).T:
        block = np.linalg.inv(precision[np.ix_(channel, channel)])
        column = -precision[:, channel] @ block[lags // 2]
        column[channel] = 0
        weights.append(column)
    return np.stack(weights, axis=1)


def draw_kernels(rng: np.random.Generator, x: np.ndarray, valid: np.ndarray) -> PyTree:
    levels, channels = len(_dilations(x.shape[1])), min(x.shape[2], 16)
    kernels = rng.normal(size=(levels, TAPS, channels, KERNELS))
    summed = 2 ** rng.uniform(0, np.log2(min(channels, 9) + 1), (levels, 1, 1, KERNELS))
    used = rng.random((levels, 1, channels, KERNELS)).argsort(axis=2) < summed.astype(int)
    kernels = ((kernels - kernels.mean(axis=1, keepdims=True)) * used).astype(np.float32)
    thresholds = []
    for responses in _responses(kernels, x):
        ordered = np.sort(responses[valid[:, _places(x.shape[1])]], axis=0)
        shares = (np.arange(4)[:, None] + rng.random((4, KERNELS))) / 4
        thresholds.append(np.take_along_axis(ordered, (shares * len(ordered)).astype(int), axis=0))
    return {"kernels": kernels, "thresholds": np.array(thresholds, np.float32) + 1e-3}


def _dilations(time: int) -> np.ndarray:
    return np.unique(np.geomspace(1, max(1, (time - 1) // (TAPS - 1)), 6).round().astype(int))


def _places(time: int) -> np.ndarray:
    return np.arange(0, time, -(-time // 128))


def _responses(kernels: Any, x: Any) -> Iterator[Any]:
    (batch, time, channels), used = x.shape, kernels.shape[2]
    for level, dilation in enumerate(_dilations(time)):
        taps = _places(time)[:, None] + dilation * (np.arange(TAPS) - TAPS // 2)
        some = (level + np.arange(used) * channels // used) % channels
        read = x if used == channels else x[..., some]
        patches = read[:, taps.clip(0, time - 1)].reshape(-1, TAPS * used)
        yield (patches @ kernels[level].reshape(-1, KERNELS)).reshape(batch, -1, KERNELS)


def features(detectors: PyTree, x: Any, valid: Any) -> list[Any]:
    """How often each kernel fires; and for a regressor, its peaks. `x` has no gaps."""
    xp, places = x.__array_namespace__(), _places(x.shape[1])
    real, shares = valid[:, places, None], []
    for level, responses in enumerate(_responses(detectors["kernels"], x)):
        for threshold in detectors["thresholds"][level]:
            fired = ((responses > threshold) & real).sum(axis=1, dtype=np.float32)
            shares.append(fired / real.sum(axis=1, dtype=np.float32).clip(1))
    shares = [xp.concatenate(shares, axis=1)]
    if "mixes" in detectors:
        above = x[:, np.append(places, -1)] @ detectors["mixes"] - detectors["floors"]
        shares += [xp.where(real, above[:, :-1], 0).max(axis=1, initial=0), above[:, -1].clip(0)]
    return shares


def neighbours(vectors: Float[np.ndarray, "n d"]) -> Any:
    """The sparse, symmetric graph of nearest neighbours. Each sample is one of its own."""
    import scipy.sparse  # slow to import

    size, count = len(vectors), min(NEIGHBOURS + 1, len(vectors))
    squares, parts = np.square(vectors).sum(axis=1), np.array_split(vectors, size // 512 + 1)
    orders = (np.argpartition(squares - 2 * part @ vectors.T, count - 1) for part in parts)
    nearest = np.concatenate([order[:, :count].flatten() for order in orders])
    edges = np.ones(nearest.size), nearest, count * np.arange(size + 1)
    graph = scipy.sparse.csr_array(edges, (size, size))
    return graph + graph.T


def propagated(
    graph: Any, known: Int[np.ndarray, " k"], classes: Int[np.ndarray, " k"]
) -> Int[np.ndarray, " n"]:
    """Poisson learning (Calder et al. 2020). A sample that no label reaches gets -1."""
    sources, degrees = np.zeros((graph.shape[0], classes.max() + 1)), graph.sum(axis=1)[:, None]
    sources[known, classes] = 1
    sources[known] -= sources[known].mean(axis=0)
    beliefs = np.zeros_like(sources)
    for _ in range(SPREADING_ROUNDS):
        beliefs = (graph @ beliefs + sources) / degrees
    return np.where(beliefs.any(axis=1), beliefs.argmax(axis=1), -1)
