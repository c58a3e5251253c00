"""Algorithms that are no longer trained, kept only to apply the weights that were stored for them.

They are the linear fill and the kernel features of format 2, and a forecaster without a blend.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from tst_jax.core import blend
from tst_jax.core.network import Calendar, Cells, Flags, as_spread, nearest_seen
from tst_jax.core.saved import saveable
from tst_jax.jobs.forecast.members import Forecaster, ForecasterState
from tst_jax.jobs.forecast.network import Ahead
from tst_jax.jobs.impute.network import Estimate
from tst_jax.jobs.label.features import without_gaps
from tst_jax.jobs.label.members import RandomFeatures
from tst_jax.nn.layers import instance_statistics
from tst_jax.nn.transformer import Tokens
from tst_jax.series.examples import Inputs

ROUNDS = 3  # of filling
SHORT = 12  # steps; in shorter gaps, following the others' changes beats following their levels
FAR = 1e9  # the distance to a reading that does not exist
PACE = 3  # of the few weights that depend on the gap alone, beside the many that do not
TAPS = 9


class Fill(NamedTuple):
    values: Cells
    line: Cells
    weight: Cells  # how far to follow the model, away from the line
    distance: Cells  # to the nearest reading, as a logarithm
    brevity: Cells  # 1 in the shortest gaps, 0 in long ones
    hints: list[Cells]  # ways in which the truth may differ from `values`; the first in short gaps

    def views(self, centred: Cells) -> list[Cells]:
        return [jnp.arcsinh(centred), jnp.tanh(self.values / 2), self.distance]


@saveable
@dataclass(frozen=True)
class LaggedRegression:
    """A `Filler` that regresses each channel on the others, at three lags.

    What that leaves is carried into the gap from both edges, fading as an AR(1) process would.
    """

    OVERLAP = 4
    angles = ()

    channels: int
    season: int
    cycles: tuple[float, ...]

    def resized(self, window: int) -> Self:
        return self

    def unfitted(self) -> PyTree:
        count = self.channels
        shapes: dict = {
            "levels": (3 * count, count),
            "changes": (count, count),
            "trust": (2, count),
        }
        shapes |= {"bias": (count,), "memory": (count,)}
        return {name: np.zeros(shape, "f") for name, shape in shapes.items()}

    def fit(self, *_: Any) -> PyTree:
        return {}

    def correction(self, stride: int) -> nn.Module:
        return Correction(stride)

    def apply(self, fit: PyTree, x: Cells, seen: Flags, *_: Any) -> Fill:
        time = x.shape[1]
        steps = np.arange(time)
        before, after = nearest_seen(seen)
        behind = jnp.where(before < 0, FAR, steps[:, None] - before)
        ahead = jnp.where(after == time, FAR, after - steps[:, None])

        def edges(x: Cells) -> list[Cells]:
            x = jnp.where(seen, x, 0)
            return [jnp.take_along_axis(x, at, 1, mode="clip") for at in (before, after)]

        def bridge(x: Cells) -> Cells:
            start, end = edges(x)
            return start + (end - start) * behind / jnp.maximum(behind + ahead, 1)

        a, b = (jnp.exp(jnp.log(fit["memory"]) * distance) for distance in (behind, ahead))
        filled = line = bridge(x)
        for turn in range(ROUNDS):
            lagged = [filled[:, (steps + lag).clip(0, time - 1)] for lag in (-1, 0, 1)]
            guess = jnp.concatenate(lagged, axis=-1) @ fit["levels"] + fit["bias"]
            level, _ = instance_statistics(x - guess, seen, "centre")  # type: ignore[assignment]
            start, end = edges(x - guess - level)
            sagging = start * a * (1 - b**2) + end * b * (1 - a**2)
            sagging /= jnp.maximum(1 - (a * b) ** 2, 1e-6)
            better = guess + level + sagging
            # Half steps, or channels that are out together would chase each other.
            filled = jnp.where(seen, x, (filled + better) / 2 if turn else better)

        left = bridge(x - guess)
        moves = filled @ fit["changes"]
        level = jnp.where(seen, x, line.mean(axis=1, keepdims=True))
        others = moves + bridge(x - moves), line, guess + left, level
        padded = jnp.pad(line, ((0, 0), (2, 2), (0, 0)), mode="edge")
        smoothed = functools.reduce(jnp.add, (padded[:, i : i + time] for i in range(5))) / 5
        shapes = smoothed, self._profile(line), self._profile(left)
        hints = [other - filled for other in others] + [shape - bridge(shape) for shape in shapes]
        distance = jnp.log1p(jnp.minimum(jnp.minimum(behind, ahead), time))
        brevity = jnp.exp(-(behind + ahead - 2).clip(0) / SHORT)
        weight = jnp.where(brevity > 0.5, fit["trust"][0], fit["trust"][1])
        return Fill(filled, line, weight, distance / 2, brevity, hints)

    def _profile(self, x: Cells) -> Cells:
        """Returns the window's usual course over a season."""
        count = x.shape[1] // self.season
        if self.season == 1 or count < 2:
            return jnp.zeros_like(x)
        whole = x[:, : count * self.season]
        trend = (whole[:, -1:] - whole[:, :1]) * jnp.linspace(0, 1, whole.shape[1])[:, None]
        usual = (whole - trend).reshape(-1, count, self.season, x.shape[2]).mean(axis=1)
        return jnp.tile(usual, (1, count + 1, 1))[:, : x.shape[1]]


class Correction(nn.Module):
    """For each cell: how much of each hint to take, what to add, and how far off that may be."""

    stride: int

    @nn.compact
    def __call__(self, z: Tokens, fill: Fill, calendar: Calendar) -> Estimate:
        batch, time, channels = fill.values.shape
        zeros = nn.initializers.zeros

        def output(name: str) -> Cells:
            cells = nn.Dense(self.stride * channels, kernel_init=zeros, name=name)(z)
            far, brief = PACE * self.param(f"{name}_by_gap", zeros, (2, channels))
            cells = cells.reshape(batch, -1, channels)[:, :time]
            return cells + far * fill.distance + brief * fill.brevity

        taken = sum(output(f"hint_{i}") * hint for i, hint in enumerate(fill.hints))
        spread = as_spread(output("spread") + fill.distance / 2)
        added = output("out") * jax.lax.stop_gradient(spread)
        better = fill.values + fill.brevity * fill.hints[0] + taken + added
        value = blend.combine([fill.weight], [better], origin=fill.line)
        return Estimate(value, spread, fill.values, value[..., :0])


@saveable
@dataclass(frozen=True)
class KernelFeatures(RandomFeatures):
    """The values; how often each random kernel fires; and for a regressor, its peaks."""

    def by_kind(self, detectors: PyTree, inputs: Inputs) -> list[Any]:
        x = without_gaps(inputs.values, inputs.valid)
        xp = x.__array_namespace__()
        batch, time, channels = x.shape
        _, _, used, count = detectors["kernels"].shape
        places = np.arange(0, time, -(-time // 128))
        real = inputs.valid[:, places, None]
        kinds = [(x * inputs.valid[..., None]).reshape(batch, -1)]
        dilations = np.geomspace(1, max(1, (time - 1) // (TAPS - 1)), 6).round().astype(int)
        for level, dilation in enumerate(np.unique(dilations)):
            taps = places[:, None] + dilation * (np.arange(TAPS) - TAPS // 2)
            chosen = (level + np.arange(used) * channels // used) % channels
            read = x if used == channels else x[..., chosen]
            patches = read[:, taps.clip(0, time - 1)].reshape(-1, TAPS * used)
            responses = patches @ detectors["kernels"][level].reshape(-1, count)
            responses = responses.reshape(batch, -1, count)
            for threshold in detectors["thresholds"][level]:
                fired = ((responses > threshold) & real).sum(axis=1, dtype=np.float32)
                kinds.append(fired / real.sum(axis=1, dtype=np.float32).clip(1))
        if "mixes" in detectors:
            above = x[:, np.append(places, -1)] @ detectors["mixes"] - detectors["floors"]
            kinds += [xp.where(real, above[:, :-1], 0).max(axis=1, initial=0), above[:, -1].clip(0)]
        return kinds


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class UnblendedState(ForecasterState):
    """That of a corrected ridge regression alone, whose quantiles follow the network's spread."""

    def forecast(
        self, model: Forecaster, cells: Any, ahead: Ahead, levels: Sequence[float]
    ) -> list[Any]:
        size = ahead.spread * self.calibration["widths"][:, None]  # type: ignore[operator]
        shifts = (size * blend.quantile(self.calibration["errors"], level) for level in levels)
        values = ahead.value, *(ahead.value + shift for shift in shifts)
        return [ForecasterState.forecast(self, model, cells, Ahead(x), ())[0] for x in values]
