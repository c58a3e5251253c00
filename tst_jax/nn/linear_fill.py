"""The cheap answer to a gap, and the head that corrects it.

Each channel is regressed on the others at three lags. What that leaves is carried into the gap
from both of its edges, fading as an AR(1) process would.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.estimates import Estimate, spread_from
from tst_jax.nn.gaps import Cells, Places, Seen, instance_statistics, nearest_seen
from tst_jax.nn.projection import Tokens

ROUNDS = 3
SHORT = 12  # steps; in shorter gaps, following the others' changes beats following their levels
PACE = 3  # of the few weights that depend on the gap alone, beside the many that do not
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
    trust: Cells  # how far to follow the model, away from the line
    distance: Cells  # to the nearest reading, as a logarithm
    brevity: Cells  # 1 in the shortest gaps, 0 in long ones
    hints: list[Cells]  # ways in which the truth may differ from `values`; the first in short gaps


def unfitted(channels: int) -> PyTree:
    """Near to interpolation."""
    return {
        "levels": np.zeros((3 * channels, channels), np.float32),
        "changes": np.zeros((channels, channels), np.float32),
        "bias": np.zeros(channels, np.float32),
        "memory": np.full(channels, 0.95, np.float32),
        "trust": np.ones((2, channels), np.float32),  # in short gaps, and in long ones
    }


def lagged(x: Any) -> Any:
    """(batch, time, 3 × channels), in NumPy or JAX."""
    steps = np.arange(x.shape[1])
    near = [x[:, (steps + lag).clip(0, len(steps) - 1)] for lag in (-1, 0, 1)]
    return x.__array_namespace__().concatenate(near, axis=-1)


def fill(fit: PyTree, x: Cells, seen: Seen, season: int = 1) -> Fill:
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
    hints = [own - filled for own in others] + [own - gaps.bridge(own) for own in shapes]
    distance = jnp.log1p(jnp.minimum(jnp.minimum(gaps.behind, gaps.ahead), x.shape[1]))
    brevity = jnp.exp(-(gaps.behind + gaps.ahead - 2).clip(0) / SHORT)
    trust = jnp.where(brevity > 0.5, fit["trust"][0], fit["trust"][1])
    return Fill(filled, line, trust, distance / 2, brevity, hints)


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


class Correction(nn.Module):
    """For each cell: how much of each hint to take, what to add, and how far off that may be."""

    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, given: Fill) -> Estimate:
        batch, time, channels = given.values.shape
        zeros = nn.initializers.zeros

        def output(name: str) -> Cells:
            cells = nn.Dense(self.arch.stride * channels, kernel_init=zeros, name=name)(z)
            far, brief = PACE * self.param(f"{name}_by_gap", zeros, (2, channels))
            by_gap = far * given.distance + brief * given.brevity
            return cells.reshape(batch, -1, channels)[:, :time] + by_gap

        taken = sum(output(f"hint_{i}") * hint for i, hint in enumerate(given.hints))
        taken += given.brevity * given.hints[0]
        spread = spread_from(output("spread") + given.distance / 2)
        # Added in its own spread, so that a smooth channel is not drowned in the others' noise.
        added = output("out") * jax.lax.stop_gradient(spread)
        value = given.line + given.trust * (given.values + taken + added - given.line)
        return Estimate(value, spread, jnp.ones((1, 1, 1)))
