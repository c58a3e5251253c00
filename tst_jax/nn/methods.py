"""The pure functions behind a model's methods. They take and give scaled values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.nn import gaps, random_features
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.encoder import Valid
from tst_jax.nn.gaps import Cells
from tst_jax.nn.network import Network, with_statistics

OTHERS, CLOSED_FORM = "other_members", "closed_form"  # collections that only `predict` reads


def ensemble(members: list[PyTree]) -> PyTree:
    """The first member's variables, with the others' stacked in a collection of their own."""
    first, *others = members
    return first | {OTHERS: jax.tree.map(lambda *own: np.stack(own), *others)} if others else first


def members(variables: PyTree) -> list[PyTree]:
    """Each network's own variables."""
    first = {name: own for name, own in variables.items() if name not in (OTHERS, CLOSED_FORM)}
    leaves, structure = jax.tree.flatten(variables.get(OTHERS, {}))
    others = (jax.tree.unflatten(structure, own) for own in zip(*leaves, strict=True))
    return [first, *map(with_statistics, others)]


def predict(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch outputs"]:
    def member(variables: PyTree) -> Array:
        return jnp.asarray(Network(arch).apply(variables, x, valid))

    first, *others = members(variables)
    if others:
        stacked = jax.tree.map(lambda *own: jnp.stack(own), first, *others)
        outputs = jax.lax.map(member, stacked).mean(axis=0)
    else:
        outputs = member(first)
    if fit := variables.get(CLOSED_FORM):
        return blend(fit, outputs, features(arch, fit, x, valid))
    return outputs


def features(arch: Architecture, fit: PyTree, x: Cells, valid: Valid) -> Float[Array, "batch n"]:
    return random_features.features(fit, x, valid)


def blend(fit: PyTree, outputs: Any, features: Any) -> Any:
    """The networks' outputs with a closed-form fit's added, in NumPy or JAX."""
    return fit["network"] * outputs + (features - fit["centre"]) @ fit["weights"] + fit["bias"]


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
