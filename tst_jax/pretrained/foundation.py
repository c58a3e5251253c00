"""A pre-trained encoder with its weights, and the one way in which it is run."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from tqdm import tqdm

from tst_jax.config.sizing import rounded_up
from tst_jax.pretrained.chronos2 import Chronos2
from tst_jax.series.gaps import latest
from tst_jax.training import devices

# Tokens that a device takes together: on a CPU, few enough to stay in its cache.
CPU_TOKENS = 640
ACCELERATOR_TOKENS = 2**15
COMPILING = 16  # such batches take about as long as another program does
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
            The quantiles, which never cross, and then the mean. A constant series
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
        if xp is not np:  # the result does not depend on these, and gaps would spoil the gradient
            last, size = jax.lax.stop_gradient((last, size))
        cells = (((x - last) / xp.where(size > 0, size, 1)).astype("f") for x in (past, future))
        run = self._in_batches if xp is np else partial(_interpolated, self.module, self.variables)
        quantiles, mean = xp.split(run(mixture.astype("f"), *cells), [len(levels)], axis=3)
        ordered = _uncrossed(quantiles, np.array(levels) - 0.5)
        return xp.concatenate([ordered, mean], axis=3) * size[..., None] + last[..., None]

    def _in_batches(self, mixture: Mixture, past: Cells, future: Cells) -> Quantiles:
        """Runs the longest pasts first, in few shapes, since each takes seconds to compile."""
        count, time, series = past.shape
        lengths = time - (~np.isnan(past)).any(axis=2).argmax(axis=1)
        waiting = np.argsort(-lengths, kind="stable")
        spanned = jax.local_device_count() if count > 1 else 1
        room = CPU_TOKENS if jax.default_backend() == "cpu" else ACCELERATOR_TOKENS
        program = partial(_program(self.module, spanned), self._placed(spanned), mixture)
        results = np.empty((*future.shape, mixture.shape[1]), "f")
        steps = self._rounded_up(time)
        with tqdm(None, "pretrained", count, False, disable=None, delay=3) as progress:
            while len(waiting):
                needed = self._rounded_up(lengths[waiting[0]])
                if len(waiting) * series * self.tokens(steps - needed) > COMPILING * room:
                    steps = needed if 2 * needed <= steps else steps
                most = max(1, room // (series * self.tokens(steps + future.shape[1])))
                size = 2 ** (most.bit_length() - 1)
                while size // 4 * spanned >= count:
                    size //= 4
                batch, waiting = np.split(waiting, [size * spanned])
                rows = np.resize(batch, size * spanned)
                padding = (0, 0), (max(steps - time, 0), 0), (0, 0)
                recent = np.pad(past[rows, -steps:], padding, constant_values=np.nan)
                with devices.single_precision():
                    results[batch] = np.asarray(program(recent, future[rows]))[: len(batch)]
                progress.update(len(batch))
        return results

    def _rounded_up(self, steps: int) -> int:
        """Returns the steps of a number of patches with three binary digits."""
        return self.module.patch * rounded_up(-(-int(steps) // self.module.patch))

    @functools.cached_property
    def _placed(self) -> Callable[[int], PyTree]:
        """From a number of devices to the variables on them, which are sent only once."""
        variables = self.variables
        return functools.cache(
            lambda count: jax.device_put(variables, jax.NamedSharding(_mesh(count), jax.P()))
        )


def _uncrossed(quantiles: Quantiles, offsets: np.ndarray) -> Quantiles:
    """Moves a quantile out to any that it has crossed nearer to the median, at an offset of 0."""
    side = np.where(offsets < 0, -1, 1)[:, None]
    nearer = (side * offsets >= 0) & (abs(offsets) <= abs(offsets)[:, None])
    outwards = side * quantiles[..., None, :] + np.where(nearer, 0, -np.inf)
    return outwards.max(axis=4) * side[:, 0]


def _interpolated(
    module: Chronos2, variables: PyTree, mixture: Mixture, *cells: Cells
) -> Quantiles:
    """Returns mixtures of the module's quantiles."""
    quantiles: Any = module.apply(variables, *cells)
    return jax.numpy.matmul(quantiles, mixture, precision="highest")


def _mesh(count: int) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(jax.local_devices()[:count], (devices.AXIS,))


@functools.cache
def _program(module: Chronos2, count: int) -> Callable[..., Quantiles]:
    """Returns `_interpolated`, with a share of the groups on each of `count` devices."""
    shared = jax.P(devices.AXIS)
    inputs = jax.P(), jax.P(), shared, shared
    spread = jax.shard_map(mesh=_mesh(count), in_specs=inputs, out_specs=shared, check_vma=False)
    return jax.jit(spread(partial(_interpolated, module)))
