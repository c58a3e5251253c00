"""Random changes to a labelled sample, after which its label is still known."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

KNOTS = 6  # the speed of warped time changes this many times in a sample

Sample = Float[Array, "time channels"]
Steps = Bool[Array, " time"]


@dataclass(frozen=True)
class Augmentation:
    """Fields mean what the `augment.*` config keys mean."""

    warp: float = 0.0
    scale: float = 0.0
    rate: float = 1.0
    adapt: float = 0.0
    strength: ArrayLike = 1.0  # of both, where a classifier adapts it

    def apply(self, key: PRNGKeyArray, x: Sample, valid: Steps) -> Sample:
        if not self.warp and not self.scale:
            return x
        choice, key = jax.random.split(key)
        noise = self.strength * jax.random.normal(key, (KNOTS + 2 + x.shape[1],))
        changed = _warp(x, valid.sum(), self.warp * noise[: KNOTS + 2]) if self.warp else x
        changed *= jnp.exp(self.scale * noise[KNOTS + 2 :])
        # Warping smooths a rough series, so the network must also see some as they are.
        return jnp.where(jax.random.bernoulli(choice, self.rate), changed, x)


def _warp(x: Sample, length: Array, noise: Float[Array, " knots+2"]) -> Sample:
    """Replays the real steps at a varying speed, starting and ending a little early or late."""
    first, last = noise[KNOTS] / KNOTS, 1 + noise[KNOTS + 1] / KNOTS
    advances = (last - first) * jax.nn.softmax(noise[:KNOTS])  # from each knot to the next
    end = jnp.maximum(length - 1, 0)
    phase = jnp.arange(len(x)) / jnp.maximum(end, 1)
    passed = jnp.clip(KNOTS * phase - jnp.arange(KNOTS)[:, None], 0, 1)
    source = jnp.clip(first + (advances[:, None] * passed).sum(axis=0), 0, 1) * end
    return _at(x, source, end)


def replayed(x: Sample, valid: Steps, speed: Array) -> tuple[Sample, Steps]:
    """At an even speed. A slower replay is cut off, and a faster one ends early."""
    end, source = jnp.maximum(valid.sum() - 1, 0), speed * jnp.arange(len(x))
    return _at(x, jnp.minimum(source, end), end), valid & (source <= end)


def _at(x: Sample, source: Float[Array, " time"], end: Array) -> Sample:
    below = source.astype(int)
    above = jnp.minimum(below + 1, end)
    return x[below] + (x[above] - x[below]) * (source - below)[:, None]
