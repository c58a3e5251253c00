"""A fitted model, and the one way in which its network is run over any number of windows."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax.core.network import Network
from tst_jax.io.schema import Schema
from tst_jax.pretrained import Foundation
from tst_jax.series import Series, channel_numbers, wild
from tst_jax.series.examples import Inputs
from tst_jax.series.scaling import Scaler, Statistics
from tst_jax.series.windows import Spans, Windows
from tst_jax.training import devices
from tst_jax.training.loop import members_of

# Tokens that go through the network together: on a CPU, few enough to stay in its cache.
CPU_TOKENS, ACCELERATOR_TOKENS = 512, 2**16
BATCH_CELLS, SPREAD_CELLS = 2**22, 2**21
BATCHES_PER_DISPATCH = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """What a job has learnt. Each job adds its own fields, which nothing outside it reads."""

    network: Network
    variables: PyTree = field(default_factory=dict)  # those of several members as an `ensemble`
    pretrained: "State | None" = None  # of pre-training, if that had another head
    foundation: Foundation | None = None  # the member that `model.pretrained` names


S = TypeVar("S", bound=State, covariant=True)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[S]):
    """A model. While a run is planned, it lacks only its `state.variables`."""

    schema: Schema
    scaler: Scaler  # of the network's inputs
    config: ConfigDict  # with a value for every key
    state: S

    replace = dataclasses.replace

    def with_state(self, **changes: Any) -> Self:
        return self.replace(state=dataclasses.replace(self.state, **changes))

    def as_kind(self, kind: type[State], **fields: Any) -> "Fitted[Any]":
        """Returns the model with a job's own state, which has these further fields."""
        shared = {name: getattr(self.state, name) for name in State.__annotations__}
        return self.replace(state=kind(**shared | fields))

    @property
    def variables(self) -> PyTree:
        """Those of all its members, as a pure function takes them."""
        foundation = self.state.foundation
        return self.state.variables | ({"foundation": foundation.variables} if foundation else {})

    def with_variables(self, variables: PyTree) -> Self:
        """Undoes `variables`."""
        foundation = self.state.foundation
        foundation = foundation and foundation.replace(variables=variables["foundation"])
        own = {name: tree for name, tree in variables.items() if name != "foundation"}
        return self.with_state(variables=own, foundation=foundation)

    @property
    def network(self) -> Network:
        return self.state.network

    @property
    def statistics(self) -> Statistics:
        return self.schema.statistics

    @property
    def names(self) -> tuple[str, ...]:
        """The channels' names, or else their numbers."""
        return self.schema.names or tuple(map(str, range(self.network.channels)))

    @property
    def windowed(self) -> bool:
        """Whether it reads windows of a long series, and not whole samples."""
        return self.config.data.window is not None

    @functools.cached_property
    def channel_scaler(self) -> Scaler:
        """The scaler by channel, also where the network's inputs are scaled by step."""
        return self.statistics.scaler(self.config.data.scaling.replace("step", "standard"))

    @functools.cached_property
    def bounds(self) -> wild.Pairs:
        return wild.parsed_bounds(self.config.data.bounds, self.names)

    @property
    def hidden_channels(self) -> tuple[int, ...]:
        return channel_numbers(self.names, self.config.mask.hide_channels, "mask.hide_channels")

    @functools.cached_property
    def members(self) -> list[PyTree]:
        """Each network's variables, on a device. They take turns in one compiled program."""
        return jax.device_put(members_of(self.state.variables))

    def readable(self, series: Series) -> Spans:
        """Returns all of a long series, or of whole samples as much as training read."""
        return Spans.whole(series, None if self.windowed else self.config.data.max_steps)

    def inputs(self, windows: Windows) -> Inputs:
        return Inputs.of(windows, self.scaler.apply, self.network.cycles)

    def outputs(
        self, method: str, windows: Windows, member: int = 0
    ) -> Iterator[tuple[Windows, PyTree]]:
        """Yields some windows at a time, with what a method of the network gives for them."""
        network = self.network
        size = jax.local_device_count() * BATCHES_PER_DISPATCH * _batch_size(network)
        # Using all devices must save more time than their program takes to compile.
        worthwhile = not network.filler or len(windows) * math.prod(windows.shape) > SPREAD_CELLS
        run = _on_all_devices if worthwhile and len(windows) > 2 * size else _on_one_device

        def prepare(first: int) -> tuple[Windows, Inputs]:
            part = windows[first : first + size]
            return part, self.inputs(part)

        for part, inputs in devices.prefetched(prepare, range(0, len(windows), size)):
            with devices.single_precision():
                outputs = run(network, method, self.members[member], inputs)
            yield part, outputs

    def apply(self, method: str, windows: Windows, member: int = 0) -> PyTree:
        """Returns what a method of the network gives for all the windows."""
        return concatenated([outputs for _, outputs in self.outputs(method, windows, member)])


def concatenated(parts: list[PyTree], count: int | None = None) -> PyTree:
    """Joins the leaves of some trees along their first axis, and keeps `count` rows."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _batch_size(network: Network) -> int:
    """Returns the most windows that go through together. Few tokens can stand for many cells."""
    tokens = network.rows * (network.encoder.max_tokens if network.encoder else 1)
    tokens = network.length if network.filler else tokens  # whose work is by step
    room = CPU_TOKENS if jax.default_backend() == "cpu" else ACCELERATOR_TOKENS
    return max(1, min(room // tokens, BATCH_CELLS // (network.length * network.channels)))


def _on_one_device(network: Network, method: str, variables: PyTree, inputs: Inputs) -> PyTree:
    """Runs batches of only two sizes, since a program takes far longer to compile than to run."""
    count = len(inputs.values)
    size = _batch_size(network) if count > 1 else 1
    batches = zip(*_padded(inputs, -(-count // size), size), strict=True)
    return concatenated([_apply(network, method, variables, batch) for batch in batches], count)


def _on_all_devices(network: Network, method: str, variables: PyTree, inputs: Inputs) -> PyTree:
    shape = jax.local_device_count(), BATCHES_PER_DISPATCH, _batch_size(network)
    outputs = _pmapped(network, method)(
        devices.hollow(variables, 0), devices.hollow(_padded(inputs, *shape))
    )

    def rows(leaf: jax.Array) -> np.ndarray:
        return np.asarray(leaf).reshape(math.prod(shape), *leaf.shape[3:])[: len(inputs.values)]

    return jax.tree.map(rows, outputs)


def _padded(inputs: Inputs, *shape: int) -> list[np.ndarray]:
    """Returns the inputs with this shape in place of their first axis."""

    def pad(array: np.ndarray) -> np.ndarray:
        filler = np.zeros((math.prod(shape) - len(array), *array.shape[1:]), array.dtype)
        return np.concatenate([array, filler]).reshape(*shape, *array.shape[1:])

    return list(map(pad, inputs))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _apply(network: Network, method: str, variables: PyTree, inputs: tuple) -> PyTree:
    return network.apply(variables, *inputs, method=method)


@functools.lru_cache(maxsize=32)
def _pmapped(network: Network, method: str) -> Callable[..., PyTree]:
    def batches(variables: PyTree, inputs: list) -> PyTree:
        return jax.lax.map(functools.partial(_apply, network, method, variables), tuple(inputs))

    return devices.pmap(batches, in_axes=(None, 0), devices=jax.local_devices())
