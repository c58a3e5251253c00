"""The one train step, for any Linen module, loss and optimizer, on any number of devices.

The modules of this package hold the loop that the commands run it in, and are not public.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from tst_jax.nn.attention import BATCH_AXIS


class TrainState(NamedTuple):
    """All that changes in training. It is a pytree of arrays, which Orbax saves as it is."""

    step: Int[Array, ""]
    variables: dict[str, PyTree]  # "params", and any other collections such as "batch_stats"
    opt_state: optax.OptState

    @property
    def params(self) -> PyTree:
        return self.variables["params"]


class Mean(NamedTuple):
    """A loss as a sum and its count, so that the shares of several devices add up."""

    total: Float[Array, ""]
    weight: Float[Array, ""]

    def divide(self, total: Array) -> Array:
        """Returns a sum divided by the count, which is taken to be at least 1."""
        return total / jnp.maximum(self.weight, 1)


Loss = Callable[[Callable[..., Any], Any, PRNGKeyArray], Float[Array, ""] | Mean]
Step = Callable[[TrainState, Any, PRNGKeyArray], tuple[TrainState, Any]]


def create_state(
    model: nn.Module, optimizer: optax.GradientTransformation, key: PRNGKeyArray, example: Any
) -> TrainState:
    """Initialises a model and its optimizer.

    Args:
        model: Any Linen module whose `__call__` has a `train` argument.
        optimizer: Any Optax optimizer.
        key: A random key for the weights.
        example: An input of the model, or a tuple of its arguments. Only shapes and types matter.

    Returns:
        The state before the first step. Its `variables` go straight into `model.apply`.
    """
    arguments = example if isinstance(example, tuple) else (example,)
    variables = jax.jit(functools.partial(model.init, train=False))(key, *arguments)
    return TrainState(jnp.int32(0), variables, optimizer.init(variables["params"]))


def make_train_step(
    model: nn.Module,
    loss: Loss,
    optimizer: optax.GradientTransformation,
    *,
    jit: bool = True,
    axis_name: str | None = None,
) -> Step:
    """Makes a step of gradient descent, whose result does not depend on the number of devices.

    Args:
        model: Any Linen module whose `__call__` has a `train` argument.
        loss: `loss(apply, batch, key)` returns a scalar. `apply(x, …)` runs the model in training
            mode, with dropout, and records its batch statistics, which it cannot do from inside a
            `vmap` or `scan`. `key` is new at every step.
        optimizer: Any Optax optimizer. One that asks for the loss is given it, as L-BFGS and
            `reduce_on_plateau` do.
        jit: Whether the step is compiled, with its batch sharded over all local devices.
            Otherwise it is a plain function, for a `scan` or `pmap` of your own.
        axis_name: That of your own `pmap`, over which gradients are averaged. If the devices'
            shares count unequally, the loss can return a `Mean`, and the step then does too.
            A line search would see only its own device's loss.

    Returns:
        `step(state, batch, key)`, which returns the next state and the loss. `batch` is any
        pytree of arrays that lead with the samples. One key may serve all the steps. If the
        devices do not divide the batch, each of them computes all of it.
    """
    update = optax.with_extra_args_support(optimizer).update

    def step(state: TrainState, batch: Any, key: PRNGKeyArray) -> tuple[TrainState, Any]:
        key = jax.random.fold_in(key, state.step)

        def total_loss(params: PyTree) -> tuple[Array, tuple[Any, PyTree]]:
            variables = {**state.variables, "params": params}
            mutable = [name for name in variables if name != "params"]
            calls = itertools.count(2**31)  # far from any number that the loss may fold in

            def apply(*args: Any, **kwargs: Any) -> Any:
                rngs = {"dropout": jax.random.fold_in(key, next(calls))}
                kwargs = {"train": True, "rngs": rngs, "mutable": mutable, **kwargs}
                output, updated = model.apply(variables, *args, **kwargs)
                variables.update(updated)
                return output

            result = loss(apply, batch, key)
            return result.total if isinstance(result, Mean) else result, (result, variables)

        grads, (result, variables) = jax.grad(total_loss, has_aux=True)(state.params)
        mean = result if isinstance(result, Mean) else Mean(result, jnp.ones_like(result))
        grads, mean = sum_across((grads, mean), axis_name)
        grads = jax.tree.map(mean.divide, grads)
        value = mean.divide(mean.total)

        extras = {
            "value": value,
            "grad": grads,
            "value_fn": lambda params: mean.divide(total_loss(params)[0]),
        }
        updates, opt_state = update(grads, state.opt_state, state.params, **extras)
        variables["params"] = optax.apply_updates(state.params, updates)
        next_state = TrainState(state.step + 1, variables, opt_state)
        return next_state, mean if isinstance(result, Mean) else value

    return _on_local_devices(step) if jit else step


def sum_across(tree: PyTree, axis_name: str | None) -> PyTree:
    """Sums every leaf over the devices of a `pmap`, if there is one, in a single exchange."""
    if axis_name is None:
        return tree
    flat, unravel = ravel_pytree(tree)
    return unravel(jax.lax.psum(flat, axis_name))


def _on_local_devices(step: Step) -> Step:
    """Compiles a step as one program for the global batch, which XLA shares among the devices."""
    compiled = jax.jit(step)
    mesh = Mesh(jax.local_devices(), (BATCH_AXIS,))
    replicated = NamedSharding(mesh, jax.P())
    by_sample = NamedSharding(mesh, jax.P(BATCH_AXIS))

    def sharding(x: Array) -> NamedSharding:
        return by_sample if np.ndim(x) and len(x) % mesh.size == 0 else replicated

    def sharded(state: TrainState, batch: Any, key: PRNGKeyArray) -> tuple[TrainState, Any]:
        batch = jax.device_put(batch, jax.tree.map(sharding, batch))
        state, key = jax.device_put((state, key), replicated)
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            return compiled(state, batch, key)

    return sharded
