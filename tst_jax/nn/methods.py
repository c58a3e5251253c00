"""The pure functions behind a model's methods. They take and give scaled values."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.nn import gaps
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.encoder import Valid
from tst_jax.nn.gaps import Cells
from tst_jax.nn.network import Network

OTHERS = "other_members"


def ensemble(members: list[PyTree]) -> PyTree:
    """The first member's variables, with the others' stacked in a collection of their own.

    Only `predict` reads that collection, so everything else sees a single network.
    """
    first, *others = members
    return first | {OTHERS: jax.tree.map(lambda *own: np.stack(own), *others)} if others else first


def predict(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch outputs"]:
    def member(variables: PyTree) -> Array:
        return jnp.asarray(Network(arch).apply(variables, x, valid))

    if OTHERS not in variables:
        return member(variables)
    others = variables[OTHERS]
    members = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]),
        {collection: variables[collection] for collection in others},
        others,
    )
    return jax.lax.map(member, members).mean(axis=0)


def reconstruct(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Cells:
    return jnp.asarray(Network(arch).apply(variables, x, valid, jnp.isnan(x)))


def forecast(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch horizon channels"]:
    """`x` spans window and horizon. What it holds in the horizon is never read."""
    future = jnp.broadcast_to(jnp.arange(x.shape[1])[:, None] >= x.shape[1] - arch.horizon, x.shape)
    return jnp.asarray(Network(arch).apply(variables, x, valid, future))[:, -arch.horizon :]


def embed_steps(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch time width"]:
    return jnp.asarray(Network(arch).apply(variables, x, valid, method="embed"))


def embed(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch width"]:
    steps = embed_steps(arch, variables, x, valid)
    return steps.sum(axis=1) / jnp.maximum(valid.sum(axis=1, keepdims=True), 1)


def interpolate(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Cells:
    """The baseline that `reconstruct` has to beat, in the same form."""
    return gaps.interpolate(x, valid[..., None] & ~jnp.isnan(x))
