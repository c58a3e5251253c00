"""Running a pure function over any number of inputs with a few compiled shapes."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from tst_jax.nn import Architecture
from tst_jax.series.series import Steps, Values
from tst_jax.training import devices

Function = Callable[[Architecture, PyTree, Array, Array], Array]

# Tokens that go through the network together: on a CPU, few enough to stay in its cache.
CPU_TOKENS = 512
ACCELERATOR_TOKENS = 2**16
BATCH_CELLS = 2**22
BATCHES_PER_DISPATCH = 16
SPREAD_CELLS = 2**21


def batch_size(arch: Architecture) -> int:
    """The most that go through together. Few tokens can stand for very many cells."""
    tokens = CPU_TOKENS if jax.default_backend() == "cpu" else ACCELERATOR_TOKENS
    by_step = arch.inputs.fill == "autoregression"  # most of whose work is not on tokens
    by_tokens = tokens // (arch.max_length if by_step else arch.tokens_per_sample)
    return max(1, min(by_tokens, BATCH_CELLS // (arch.max_length * arch.channels)))


def padded_size(arch: Architecture, count: int) -> int:
    """A few sizes need few programs. A CPU's batches are small, so it has only two."""
    if jax.default_backend() == "cpu" and count > 1:
        return batch_size(arch)
    return min(4 ** math.ceil(math.log2(count) / 2), batch_size(arch))


def dispatch_size(arch: Architecture) -> int:
    return jax.local_device_count() * BATCHES_PER_DISPATCH * batch_size(arch)


def worth_spreading(arch: Architecture, count: int) -> bool:
    """Whether using all devices saves more time than their program takes to compile."""
    slow_to_compile = arch.inputs.fill == "autoregression"
    cells = count * arch.max_length * arch.channels
    return count > 2 * dispatch_size(arch) and (cells > SPREAD_CELLS or not slow_to_compile)


@devices.single_precision()
def run(
    function: Function, arch: Architecture, variables: PyTree, x: Values, valid: Steps, spread: bool
) -> np.ndarray:
    """Runs up to `dispatch_size` inputs, as a sample, as batches, or `spread` over devices."""
    if spread:
        shape = (jax.local_device_count(), BATCHES_PER_DISPATCH, batch_size(arch))
        stacked = _padded((x, valid), shape)
        outputs = np.asarray(_on_all_devices(function, arch)(variables, *stacked))
        return outputs.reshape(-1, *outputs.shape[3:])[: len(x)]
    size = padded_size(arch, len(x))
    batches = zip(*_padded((x, valid), (-(-len(x) // size), size)), strict=True)
    compiled = _on_one_device(function, arch)
    return np.concatenate([compiled(variables, *batch) for batch in batches])[: len(x)]


def _padded(arrays: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    def pad(array: np.ndarray) -> np.ndarray:
        filler = np.zeros((np.prod(shape) - len(array), *array.shape[1:]), array.dtype)
        return np.concatenate([array, filler]).reshape(*shape, *array.shape[1:])

    return tuple(map(pad, arrays))


@functools.lru_cache(maxsize=32)
def _on_one_device(function: Function, arch: Architecture) -> Callable[..., Array]:
    return jax.jit(functools.partial(function, arch))


@functools.lru_cache(maxsize=32)
def _on_all_devices(function: Function, arch: Architecture) -> Callable[..., Array]:
    def batches(variables: PyTree, x: Array, valid: Array) -> Array:
        return jax.lax.map(lambda batch: function(arch, variables, *batch), (x, valid))

    return devices.parallel_here(batches)
