"""The form of an imputer's or forecaster's answer, and the calendar among the inputs."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.gaps import Cells

LINEAR = "linear"  # where a closed-form fit is kept, among the network's statistics


class Estimate(NamedTuple):
    value: Cells
    spread: Cells  # the size of error to expect
    unit: Float[Array, "#batch 1 #channels"]  # in which errors count; 0 if they do not


def spread_from(output: Cells) -> Cells:
    return jnp.exp(6 * jnp.tanh((output - 1) / 6))


def calendar_of(arch: Architecture, x: Cells) -> Float[Array, "batch time 2*cycles"]:
    """The columns after the channels. Series without timestamps have none, and get zeros."""
    given = jnp.nan_to_num(x[..., arch.channels :])
    return jnp.pad(given, ((0, 0), (0, 0), (0, 2 * len(arch.cycles) - given.shape[2])))
