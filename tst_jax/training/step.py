"""The one train step, for every task and any number of devices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from tst_jax.linear import RUNS_ONCE
from tst_jax.nn import LINEAR, Architecture, Network, Output, build, with_statistics
from tst_jax.objectives import Batch, Context, Objective
from tst_jax.training import devices
from tst_jax.training.optimizer import Optimizer

Key = UInt32[Array, " 2"]  # a PRNG key's data, which travels like any other array
Totals = Float[Array, " 2"]  # the loss's sum and count over the global batch


class State(NamedTuple):
    step: Int[Array, ""]
    params: PyTree
    batch_stats: PyTree
    optimizer: optax.OptState

    @property
    def variables(self) -> dict[str, PyTree]:
        return {"params": self.params, "batch_stats": self.batch_stats}


def train_step(
    network: Network,
    objective: Objective,
    optimizer: Optimizer,
    state: State,
    batch: Batch,
    key: Key,
    span: Int[Array, " 2"],
) -> tuple[State, Totals]:
    """`span` is the schedule's step at which the stage begins, and the schedule's length."""
    progress = (span[0] + state.step + 0.5) / span[1]
    objective = objective.at(state.batch_stats)
    batch = _posed(network, objective, state.variables, batch, key, state.step, progress)
    keys, dropout_seeds = _per_sample(key, state.step, batch)
    values, hidden = objective.corrupt(keys, batch, progress)

    def summed_loss(params: PyTree) -> tuple[Array, tuple[Array, PyTree]]:
        if optimizer.freeze_encoder:
            params = params | {"encoder": jax.lax.stop_gradient(params["encoder"])}
        variables = {"params": params, "batch_stats": state.batch_stats}
        output, updated = network.apply(
            variables, values, batch.valid, hidden, dropout_seeds, mutable="batch_stats"
        )
        loss, count = objective.loss(output, batch, hidden)
        return loss, (count, updated["batch_stats"])

    with_gradient = jax.value_and_grad(summed_loss, has_aux=True)
    (loss, (count, batch_stats)), grads = with_gradient(state.params)
    grads, loss, count = devices.sum_across((grads, loss, count), network.arch.runtime.axis_name)
    grads = jax.tree.map(lambda grad: grad / jnp.maximum(count, 1), grads)
    updates, moments = optimizer.at(progress).update(grads, state.optimizer, state.params)
    params = optax.apply_updates(state.params, updates)
    batch_stats = objective.adapted(batch_stats, loss / jnp.maximum(count, 1))
    return State(state.step + 1, params, batch_stats, moments), jnp.stack([loss, count])


def validation_step(
    network: Network, objective: Objective, variables: PyTree, batch: Batch, key: Key
) -> Totals:
    batch = _posed(network, objective, variables, batch, key, 0, None)
    keys, _ = _per_sample(key, 0, batch)  # no step in the key: validation masks never change
    values, hidden = objective.corrupt(keys, batch, None)
    output = Output(*network.apply(variables, values, batch.valid, hidden))
    totals = jnp.stack(objective.loss(output, batch, hidden))
    return devices.sum_across(totals, network.arch.runtime.axis_name)


def _posed(
    network: Network,
    objective: Objective,
    variables: PyTree,
    batch: Batch,
    key: Key,
    step: Array | int,
    progress: Array | None,
) -> Batch:
    def predict(values: Array) -> Array:
        return Output(*network.apply(variables, values, batch.valid, None)).value

    keys, _ = _per_sample(~key, step, batch)
    return objective.pose(batch, Context(keys, progress, predict, network.arch.runtime.axis_name))


def _per_sample(
    key: Key, step: Array | int, batch: Batch
) -> tuple[PRNGKeyArray, UInt32[Array, " batch"]]:
    """A key and a dropout seed that follow each sample to whichever device it lands on."""
    key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), step)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, batch.number)
    return keys, jax.random.key_data(keys)[:, 0]


@functools.lru_cache(maxsize=32)
def compile_training(arch: Architecture, objective: Objective, optimizer: Optimizer) -> Any:
    """Takes the first `count` of a stack of batches in one dispatch, which reuses its buffers."""
    step = functools.partial(train_step, build(arch), objective, optimizer)

    def steps(
        state: State, batches: Batch, count: Array, key: Key, span: Array
    ) -> tuple[State, Array]:
        def one(i: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, totals = step(carry[0], jax.tree.map(lambda x: x[i], batches), key, span)
            return state, carry[1].at[i].set(totals)

        return jax.lax.fori_loop(0, count, one, (state, jnp.zeros((len(batches.number), 2))))

    return devices.parallel(steps, donate_first=True)


@functools.lru_cache(maxsize=32)
def compile_validation(arch: Architecture, objective: Objective) -> Callable[..., Array]:
    return devices.parallel(functools.partial(validation_step, build(arch), objective))


@functools.partial(jax.jit, static_argnums=0, compiler_options=RUNS_ONCE)
def _initialise(arch: Architecture, key: Key) -> PyTree:
    x = jnp.zeros((1, arch.max_length, arch.channels))
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    valid, collections = jnp.ones(x.shape[:2], bool), ["params", "batch_stats"]
    return with_statistics(build(arch).init(key, x, valid, None, mutable=collections))


def initial_state(
    arch: Architecture, optimizer: Optimizer, key: np.ndarray, pretrained: PyTree | None = None
) -> State:
    """A fresh state on the host. From `pretrained` it takes the encoder, and a per-step head."""
    variables = jax.device_get(_initialise(arch, key))
    wanted = {"encoder"} | ({"head"} if arch.head == "steps" else set())
    wanted |= {LINEAR} if arch.inputs.fill == "linear" else set()
    for collection, parts in (pretrained or {}).items():
        for part in parts.keys() & wanted:
            variables[collection][part] = jax.tree.map(
                _at_length, variables[collection][part], parts[part]
            )
    return fresh_state(optimizer, variables)


def _at_length(fresh: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Only the table of positions can differ in size. Beyond its end, the last one repeats."""
    return given[np.arange(len(fresh)).clip(max=len(given) - 1)]


def fresh_state(optimizer: Optimizer, variables: PyTree) -> State:
    moments = fresh_moments(optimizer, variables["params"])
    return State(np.zeros((), np.int32), variables["params"], variables["batch_stats"], moments)  # type: ignore[arg-type]


def fresh_moments(optimizer: Optimizer, params: PyTree) -> optax.OptState:
    """The optimizer's initial state, which is all zeros, made without compiling anything."""
    shapes = _moments.eval_shape(optimizer, params)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@functools.partial(jax.jit, static_argnums=0)  # never run, but so its shapes are traced only once
def _moments(optimizer: Optimizer, params: PyTree) -> optax.OptState:
    return optimizer.at(0.0).init(params)
