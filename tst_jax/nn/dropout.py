"""Dropout from an integer hash, which XLA fuses into the neighbouring arithmetic.

An element's fate depends on its sample's seed, the layer and its place in the sample, and so not
on the rest of the batch, on padding or on the device.
"""

import zlib
from typing import TypeVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

Seeds = UInt32[Array, " batch"] | None  # None outside training
Bits = TypeVar("Bits", Array, np.ndarray)
_GOLDEN = np.uint32(0x9E3779B1)


def _mix(x: Bits) -> Bits:
    """Returns a one-to-one hash, in which each input bit flips half of the output bits."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def split_seeds(seeds: UInt32[Array, "*any"], count: int, salt: str) -> UInt32[Array, "*any count"]:
    """Returns `count` unrelated seeds for each seed. Another salt gives others."""
    salted = _mix(seeds ^ np.uint32(zlib.crc32(salt.encode())))
    return _mix(salted[..., None] + jnp.arange(count, dtype=jnp.uint32) * _GOLDEN)


def drop(
    x: Float[Array, "*rows columns"], row_seeds: UInt32[Array, "*rows"] | None, rate: float
) -> Float[Array, "*rows columns"]:
    """Applies inverted dropout, at one product and one comparison per element."""
    if row_seeds is None or rate == 0:
        return x
    multipliers = _mix(np.arange(1, x.shape[-1] + 1, dtype=np.uint32)) | 1  # odd, so one-to-one
    keep = row_seeds[..., None] * multipliers >= np.uint32(rate * 2**32)
    return jnp.where(keep, x * (1 / (1 - rate)), 0)


class Dropout(nn.Module):
    """Dropout on a matrix whose rows are the samples' tokens, one sample after another.

    Its place in the model salts the seeds, so that all layers can be given the same ones.
    """

    rate: float

    def __call__(self, x: Float[Array, "tokens d"], seeds: Seeds) -> Float[Array, "tokens d"]:
        if seeds is None:
            return x
        row_seeds = split_seeds(seeds, len(x) // len(seeds), salt="/".join(self.path))
        return drop(x, row_seeds.ravel(), self.rate)
