"""The pure functions behind a model's methods. They take and give scaled values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.nn import gaps, linear_fill, linear_forecast, random_features
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.encoder import Valid
from tst_jax.nn.estimates import LINEAR
from tst_jax.nn.gaps import Cells
from tst_jax.nn.layers import unit_length
from tst_jax.nn.network import build, with_statistics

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
        return jnp.asarray(build(arch).apply(variables, x, valid))

    first, *others = members(variables)
    if others:
        stacked = jax.tree.map(lambda *own: jnp.stack(own), first, *others)
        outputs = jax.lax.map(member, stacked).mean(axis=0)
    else:
        outputs = member(first)
    if fit := variables.get(CLOSED_FORM):
        with jax.default_matmul_precision("highest"):  # its weights can be large, and cancel
            return blend(fit, outputs, features(arch, fit, x, valid))
    return outputs


def features(arch: Architecture, fit: PyTree, x: Cells, valid: Valid) -> Float[Array, "batch n"]:
    return jnp.concatenate(random_features.by_kind(fit, x[..., : arch.channels], valid), axis=1)


def blend(fit: PyTree, outputs: Any, features: Any) -> Any:
    """The networks' outputs with a closed-form fit's added, in NumPy or JAX."""
    return fit["network"] * outputs + (features - fit["centre"]) @ fit["weights"] + fit["bias"]


def reconstruct(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Cells:
    """With `arch.intervals`, the channels are followed by their spreads. So are a forecast's."""
    outputs: Any = build(arch).apply(variables, x, valid, jnp.isnan(x))
    if arch.summarises:
        return outputs[0]
    return jnp.concatenate(outputs[:2], axis=-1) if arch.intervals else outputs


def forecast(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch horizon channels"]:
    """`x` spans window and horizon. In the horizon, only its known channels are read."""
    future = jnp.broadcast_to(linear_forecast.future(arch), (*x.shape[:2], arch.channels))
    outputs: Any = build(arch).apply(variables, x, valid, future)
    if not arch.intervals:
        return outputs[:, -arch.horizon :]
    return jnp.concatenate([_among_all(arch, part) for part in outputs[:2]], axis=-1)


def _among_all(arch: Architecture, targets: Cells) -> Cells:
    """Channels that are not forecast repeat the first that is."""
    places = np.zeros(arch.channels, int)
    places[arch.forecast_channels] = np.arange(targets.shape[2])
    return targets[..., places]


def linear_part(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Cells:
    """What `reconstruct` or `forecast` starts from."""
    fit, x = variables["batch_stats"][LINEAR], x[..., : arch.channels]
    if not arch.horizon:
        return linear_fill.fill(fit, jnp.nan_to_num(x), valid[..., None] & ~jnp.isnan(x)).values
    past = linear_forecast.read_past(arch, fit["means"], x)
    return _among_all(arch, (past.centre + linear_forecast.linear(arch, fit, past)).swapaxes(1, 2))


def embed_steps(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch time width"]:
    return jnp.asarray(build(arch).apply(variables, x, valid, method="embed"))


def embed(
    arch: Architecture, variables: PyTree, x: Cells, valid: Valid
) -> Float[Array, "batch width"]:
    steps = embed_steps(arch, variables, x, valid)
    mean = steps.sum(axis=1) / jnp.maximum(valid.sum(axis=1, keepdims=True), 1)
    return unit_length(mean) if arch.summarises else mean


def interpolate(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Cells:
    """The baseline that `reconstruct` has to beat, in the same form."""
    x = x[..., : arch.channels]
    return gaps.interpolate(x, valid[..., None] & ~jnp.isnan(x))
