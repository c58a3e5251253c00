"""A pre-trained encoder with its weights, and the one way in which it is run."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from tqdm import tqdm

from tst_jax.pretrained.chronos2 import Chronos2
from tst_jax.series.gaps import latest
from tst_jax.training import devices

# Tokens that a device takes together: on a CPU, few enough to stay in its cache.
CPU_TOKENS = 640
ACCELERATOR_TOKENS = 2**15
EVEN = np.linspace(0.005, 0.995, 100)  # levels whose quantiles average to the mean

Cells = Float[Any, "groups time series"]  # NumPy's or JAX's
Quantiles = Float[Any, "groups horizon series levels"]
Mixture = Float[np.ndarray, "own_levels levels"]


@dataclass(frozen=True, eq=False)
class Foundation:
    """A foundation model: an encoder that has learnt from other people's series.

    Attributes:
        module: The Flax module.
        origin: The `name` of its weights, and where known their `revision` and `sha256` checksum.
        context: The most steps of the past that it is given.
        variables: Those weights, as `module.apply` takes them.
    """

    module: Chronos2
    origin: dict[str, str]
    context: int
    variables: PyTree = None

    replace = dataclasses.replace

    def tokens(self, steps: int) -> int:
        """Returns the tokens of a series with so many steps of past and horizon."""
        return steps // self.module.patch + 2

    def quantiles(self, past: Cells, future: Cells, levels: Sequence[float]) -> Quantiles:
        """Forecasts any number of groups: in JAX as one batch, and in NumPy on all devices.

        Args:
            past: The readings, with NaN for gaps. The last `context` steps are read.
            future: What is known of the horizon, and NaN elsewhere.
            levels: Those that are wanted. Any between the module's own are interpolated.

        Returns:
            The quantiles, sorted where they would cross, and then the mean. A constant series
            stays exactly as it is.
        """
        xp = past.__array_namespace__()
        past = past[:, -self.context :]
        rows = np.eye(len(self.module.levels))
        mixture = np.array([np.interp([*levels, *EVEN], self.module.levels, row) for row in rows])
        mixture = np.c_[mixture[:, : len(levels)], mixture[:, len(levels) :].mean(axis=1)]
        # Measured from the last reading, large numbers lose no digits in float32.
        last = xp.nan_to_num(latest(past)[:, -1:])
        size = abs(xp.nan_to_num(past - last)).max(axis=1, keepdims=True)
        cells = (((x - last) / xp.where(size > 0, size, 1)).astype("f") for x in (past, future))
        run = self._in_batches if xp is np else partial(_interpolated, self.module, self.variables)
        quantiles, mean = xp.split(run(mixture.astype("f"), *cells), [-1], axis=3)
        ordered = xp.sort(quantiles)[..., np.argsort(np.argsort(levels))]
        return xp.concatenate([ordered, mean], axis=3) * size[..., None] + last[..., None]

    def _in_batches(self, mixture: Mixture, past: Cells, future: Cells) -> Quantiles:
        """Runs the longest pasts first. A batch leaves out the steps before all of its begin."""
        count, time, series = past.shape
        patch = self.module.patch
        lengths = time - (~np.isnan(past)).any(axis=2).argmax(axis=1)
        waiting = np.argsort(-lengths, kind="stable")
        spanned = jax.local_device_count() if count > 1 else 1
        room = CPU_TOKENS if jax.default_backend() == "cpu" else ACCELERATOR_TOKENS
        results = np.empty((*future.shape, mixture.shape[1]), "f")
        program = _program(self.module, spanned)
        progress = tqdm(desc="pretrained", total=count, leave=False, disable=None, delay=3)
        steps = math.inf
        while len(waiting):
            needed = patch * _rounded_up(-(-lengths[waiting[0]] // patch))
            if 2 * needed <= steps:  # a smaller saving would not repay another program
                steps = needed
                most = max(1, room // (series * self.tokens(steps + future.shape[1])))
                batches = -(-len(waiting) // (most * spanned))
                size = spanned * _rounded_up(-(-len(waiting) // (batches * spanned)))
            batch, waiting = np.split(waiting, [size])
            rows = np.resize(batch, size)
            recent = past[rows, -steps:]
            padding = (0, 0), (steps - recent.shape[1], 0), (0, 0)
            recent = np.pad(recent, padding, constant_values=np.nan)
            with devices.single_precision():
                output = program(self._placed(spanned), mixture, recent, future[rows])
            results[batch] = np.asarray(output)[: len(batch)]
            progress.update(len(batch))
        progress.close()
        return results

    @functools.cached_property
    def _placed(self) -> Callable[[int], PyTree]:
        """From a number of devices to the variables on them, which are sent only once."""
        variables = self.variables
        return functools.cache(
            lambda count: jax.device_put(variables, jax.NamedSharding(_mesh(count), jax.P()))
        )


def _interpolated(
    module: Chronos2, variables: PyTree, mixture: Mixture, *cells: Cells
) -> Quantiles:
    """Returns mixtures of the module's quantiles."""
    quantiles: Any = module.apply(variables, *cells)
    return jax.numpy.matmul(quantiles, mixture, precision="highest")


def _rounded_up(number: int) -> int:
    """Returns the next size with three binary digits, so that like inputs share a program."""
    return int(number + -number % 2 ** max(int(number).bit_length() - 3, 0))


def _mesh(count: int) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(jax.local_devices()[:count], (devices.AXIS,))


@functools.cache
def _program(module: Chronos2, count: int) -> Callable[..., Quantiles]:
    """Returns `_interpolated`, with a share of the groups on each of `count` devices."""
    shared = jax.P(devices.AXIS)
    inputs = jax.P(), jax.P(), shared, shared
    spread = jax.shard_map(mesh=_mesh(count), in_specs=inputs, out_specs=shared, check_vma=False)
    return jax.jit(spread(partial(_interpolated, module)))
