"""How imputers with `model.fill=linear` read and correct their fill."""

import flax.linen as nn
import jax
from jaxtyping import PyTree

from tst_jax.core.gaps import Cells
from tst_jax.linear.released import Fill
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.heads import Output, as_spread
from tst_jax.nn.layers import Tokens

PACE = 3  # of the few weights that depend on the gap alone, beside the many that do not


class OfFill(nn.Module):
    """For each cell: how much of each hint to take, what to add, and how far off that may be."""

    arch: Architecture

    @nn.compact
    def __call__(self, z: Tokens, given: Fill, fit: PyTree) -> Output:
        batch, time, channels = given.values.shape
        zeros = nn.initializers.zeros

        def output(name: str) -> Cells:
            cells = nn.Dense(self.arch.stem.stride * channels, kernel_init=zeros, name=name)(z)
            far, brief = PACE * self.param(f"{name}_by_gap", zeros, (2, channels))
            by_gap = far * given.distance + brief * given.brevity
            return cells.reshape(batch, -1, channels)[:, :time] + by_gap

        taken = sum(output(f"hint_{i}") * hint for i, hint in enumerate(given.hints))
        spread = as_spread(output("spread") + given.distance / 2)
        # Added in its own spread, so that a smooth channel is not drowned in the others' noise.
        added = output("out") * jax.lax.stop_gradient(spread)
        return Output(given.corrected(taken + added), spread, start=given.values)
