"""A stem that reads the shape of a patch apart from the patch's level and size.

So a faint pattern counts as much as a loud one. It looks at a few places in each token, and so its
cost hardly grows with the length of a sample.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tst_jax.core.gaps import Valid, last_real
from tst_jax.nn.architecture import DILATIONS, LOOKS, Architecture
from tst_jax.nn.layers import TORCH_INIT, Steps, Tokens, dense
from tst_jax.nn.norm import norm
from tst_jax.nn.stem import mixed, shape_and_statistics

FLAT = 1e-3  # the size below which a patch has no shape


class Shapes(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, training: bool) -> Tokens:
        arch, d_model, (batch, time, _) = self.arch, self.arch.blocks.d_model, x.shape
        stride, width, last = arch.stem.stride, d_model // 2, last_real(x, valid)[:, None]
        looks, tokens = min(LOOKS, stride), valid[:, ::stride]
        within = (2 * np.arange(looks) + 1) * stride // (2 * looks)
        places = (within[:, None] + np.arange(0, time, stride)).ravel().clip(max=time - 1)
        read = patches(arch, jnp.where(valid[..., None], x, last), places)

        # Each dilation has its own weights. A token has the mean of what is found at its places.
        weights = self.param("kernel", _for_each_dilation, (read.shape[1], width))
        bias = self.param("bias", nn.initializers.zeros, (DILATIONS, 1, width))
        found = nn.relu(read.swapaxes(1, 2) @ weights + bias) * valid[:, places].T.reshape(-1, 1)
        found = found.reshape(DILATIONS, looks, -1, batch, width).mean(axis=1)
        found = found.transpose(2, 1, 0, 3).reshape(-1, DILATIONS * width)

        u = dense(arch, d_model, "out")(norm(arch, "norm")(found, tokens, training))
        overall = jnp.concatenate([shape_and_statistics(x, valid[..., None])[1], last], axis=-1)
        u = u.reshape(batch, -1, d_model) + dense(arch, d_model, "statistics")(overall)
        return mixed(arch, u, tokens, training)


def _for_each_dilation(
    key: Array, shape: tuple[int, int]
) -> Float[Array, "dilations features width"]:
    side_by_side = TORCH_INIT(key, (shape[0], DILATIONS * shape[1]))
    return side_by_side.reshape(shape[0], DILATIONS, -1).swapaxes(0, 1)


def patches(
    arch: Architecture, x: Steps, places: Int[np.ndarray, " places"]
) -> Float[Array, "dilations features places*batch"]:
    """Those around each place, as `described`. The ends repeat outwards."""
    dilations = np.geomspace(1, arch.stem.dilation, DILATIONS).round().astype(int)
    taps = np.outer(dilations, np.arange(arch.stem.kernel) - arch.stem.kernel // 2)
    steps = (taps[..., None, None] + places).clip(0, x.shape[1] - 1)
    # Samples come last, so that all arithmetic is on long rows.
    rows, table = steps + x.shape[1] * np.arange(x.shape[2])[:, None], x.T.reshape(-1, x.shape[0])
    # In a loop, or XLA would augment the samples anew for every cell that it gathers.
    return jax.lax.map(lambda own: described(table[own].reshape(*own.shape[:2], -1)), rows)


def described(patch: Float[Array, "taps channels n"]) -> Float[Array, "features n"]:
    """Its level; and the shape and the size of its deviations from that, and of its differences."""
    parts = [level := patch.mean(axis=0, keepdims=True)]
    for view in (patch - level, jnp.diff(patch, axis=0)):
        cells = max(view.shape[0] * view.shape[1], 1)
        energy = jnp.square(view).sum(axis=(0, 1), keepdims=True) / cells + FLAT**2
        parts += [view * jax.lax.rsqrt(energy), 1 + jnp.log(energy) / 4]
    return jnp.concatenate([part.reshape(-1, patch.shape[2]) for part in parts])
