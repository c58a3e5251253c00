"""The pure functions behind a model's methods. They take and give scaled values."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tst_jax.core.gaps import Cells, Valid
from tst_jax.jobs.label.features import by_kind
from tst_jax.linear import blend
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.heads import COSINES, Output, cosine_pool
from tst_jax.nn.inputs import calendar_of
from tst_jax.nn.layers import unit_length
from tst_jax.nn.network import build, with_statistics

OTHERS, CLOSED_FORM = "other_members", "closed_form"  # collections that only `predict` reads

Rows = Float[Array, "batch width"]
Vectors = Float[Array, "batch time width"]
Future = Float[Array, "batch horizon channels"]


def ensemble(members: list[PyTree]) -> PyTree:
    """The first member's variables, with the others' stacked in a collection of their own."""
    first, *others = members
    return first | {OTHERS: jax.tree.map(lambda *x: np.stack(x), *others)} if others else first


def members(variables: PyTree) -> list[PyTree]:
    """Each network's own variables."""
    first = {name: tree for name, tree in variables.items() if name not in (OTHERS, CLOSED_FORM)}
    leaves, structure = jax.tree.flatten(variables.get(OTHERS, {}))
    others = (jax.tree.unflatten(structure, member) for member in zip(*leaves, strict=True))
    return [first, *map(with_statistics, others)]


def predict(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Rows:
    def member(variables: PyTree) -> Array:
        return _apply(arch, variables, x, valid, None).value

    first, *others = members(variables)
    if others:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), first, *others)
        outputs = jax.lax.map(member, stacked).mean(axis=0)
    else:
        outputs = member(first)
    if fit := variables.get(CLOSED_FORM):
        with jax.default_matmul_precision("highest"):  # its weights can be large, and cancel
            return blend.apply(fit, outputs, features(arch, fit, x, valid))
    return outputs


def features(arch: Architecture, fit: PyTree, x: Cells, valid: Valid) -> Rows:
    calendar = calendar_of(arch, x)[..., : 2 * len(arch.calendar)]
    with jax.default_matmul_precision("highest"):  # as when the regressions were fitted
        return jnp.concatenate(by_kind(fit, x[..., : arch.channels], calendar, valid), axis=1)


def reconstruct(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Cells:
    """With `arch.intervals`, the channels are followed by their spreads and `Output.start`."""
    output = _apply(arch, variables, x, valid, jnp.isnan(x))
    return jnp.concatenate([x for x in (*output[:2], output.start) if x is not None], axis=-1)


def reconstruction_width(arch: Architecture) -> int:
    return 3 * arch.channels + len(arch.inputs.angles) if arch.intervals else arch.channels


def forecast(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Future:
    """`x` spans window and horizon. Channels that are not forecast repeat the first that is.

    With `arch.intervals`, the channels are followed by their spreads.
    """
    problem, places = arch.problem, np.zeros(arch.channels, int)
    places[list(problem.targets)] = np.arange(len(problem.targets))
    future = jnp.broadcast_to(problem.future, (*x.shape[:2], arch.channels))
    parts = _apply(arch, variables, x, valid, future)[:2]
    return jnp.concatenate([a[:, -arch.horizon :, places] for a in parts if a is not None], -1)


def linear_part(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Future:
    """What `forecast` starts from."""
    return forecast(arch.replace(network=False), variables, x, valid)[..., : arch.channels]


def embed_steps(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Vectors:
    return jnp.asarray(build(arch).apply(variables, x, valid, method="embed"))


def embed(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Rows:
    steps = embed_steps(arch, variables, x, valid)
    mean = steps.sum(axis=1) / jnp.maximum(valid.sum(axis=1, keepdims=True), 1)
    return unit_length(mean) if arch.summarises else mean


def outline(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Rows:
    """An embedding that also tells early from late."""
    return cosine_pool(embed_steps(arch, variables, x, valid), valid, COSINES["cosine"])


def predict_and_embed(arch: Architecture, variables: PyTree, x: Cells, valid: Valid) -> Rows:
    """Side by side, so that one compiled program serves both."""
    return jnp.hstack([predict(arch, variables, x, valid), embed(arch, variables, x, valid)])


def _apply(arch: Architecture, variables: PyTree, *inputs: Array | None) -> Output:
    return Output(*build(arch).apply(variables, *inputs))
