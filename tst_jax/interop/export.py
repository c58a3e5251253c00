"""A model as a `jax.export` artifact, which needs nothing but JAX to run."""

import functools

import jax
import jax.numpy as jnp

from tst_jax.errors import InputError
from tst_jax.model.jittable import calendar_shape, input_length, pure_function
from tst_jax.trained import Trained
from tst_jax.training import devices

PLATFORMS = ("cpu", "cuda", "tpu")


@devices.single_precision()
def export(
    trained: Trained,
    method: str,
    quantiles: object = None,
    calendar: bool = False,
    causal: bool = False,
) -> bytes:
    """Weights and scaling are inside. It maps (batch, length, channels) float32, for any batch."""
    function, variables = pure_function(trained, method, quantiles, "portable", causal)
    (batch,), length = jax.export.symbolic_shape("batch"), input_length(trained, method)
    shapes = [(length, trained.arch.channels), calendar_shape(trained, method, length)]
    if calendar and not shapes[1][1]:
        raise InputError("This model does not read a calendar. Leave out --calendar.")
    inputs = [
        jax.ShapeDtypeStruct((batch, *shape), jnp.float32) for shape in shapes[: 1 + calendar]
    ]
    with_weights = jax.jit(functools.partial(function, variables))
    return bytes(jax.export.export(with_weights, platforms=PLATFORMS)(*inputs).serialize())
