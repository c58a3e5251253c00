"""The pyramid stem: local shapes at four resolutions, at a cost that hardly grows with length."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tst_jax.core.gaps import Valid, last_real
from tst_jax.nn.architecture import LOOKS, SCALES, Architecture
from tst_jax.nn.layers import Steps, Tokens, dense, pad_time
from tst_jax.nn.norm import norm
from tst_jax.nn.stem import mixed, narrowed, shape_and_statistics


class Pyramid(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Steps, valid: Valid, training: bool) -> Tokens:
        arch, d_model = self.arch, self.arch.blocks.d_model
        shape, statistics = shape_and_statistics(x, valid[..., None])
        last = last_real(x, valid)[:, None]  # often what a target is of
        # Three views: the values, each sample's shape without level or size, and its differences.
        change = jnp.diff(shape, axis=1, prepend=shape[:, :1]) * valid[..., None]
        steps = jnp.maximum(valid.sum(axis=1), 1)[:, None, None]
        energy = jnp.square(change).mean(axis=2, keepdims=True).sum(axis=1, keepdims=True)
        roughness = jnp.sqrt(energy / steps + 1e-4)
        views = narrowed(arch, jnp.concatenate([x, shape, change / roughness], axis=-1), valid)

        factors = np.geomspace(1, arch.stem.dilation, SCALES).round().astype(int)
        levels = [self.level(views, valid, int(n), f"scale_{i}") for i, n in enumerate(factors)]
        valid = valid[:, :: arch.stem.stride]
        features = norm(arch, "norm")(jnp.concatenate(levels, axis=-1), valid, training)
        u = dense(arch, d_model, "out")(features).reshape(x.shape[0], -1, d_model)
        overall = jnp.concatenate([statistics, jnp.log(roughness), last], axis=-1)
        return mixed(arch, u + dense(arch, d_model, "statistics")(overall), valid, training)

    @nn.nowrap
    def level(self, x: Steps, valid: Valid, factor: int, name: str) -> Float[Array, "tokens d"]:
        """Convolves means of `factor` steps, at a few places in each token, and averages those."""
        arch, (batch, time, channels) = self.arch, x.shape
        kernel, stride = arch.stem.kernel, arch.stem.stride
        tokens, looks = -(-time // stride), min(LOOKS, -(-stride // factor))
        within = (2 * np.arange(looks) + 1) * stride // (2 * looks)
        at = within[:, None, None] + stride * np.arange(tokens)  # (looks, 1, tokens)
        groups = pad_time(x, time + -time % factor).reshape(batch, -1, factor, channels)
        coarse = jnp.pad(groups.mean(axis=2), ((0, 0), (kernel // 2, kernel + stride), (0, 0)))
        # Each patch is one stretch of memory.
        starts = at // factor + coarse.shape[1] * jnp.arange(batch)[:, None]
        patch = functools.partial(jax.lax.dynamic_slice_in_dim, coarse.reshape(-1, channels))
        patches = jax.vmap(patch, (0, None))(starts.ravel(), kernel).reshape(-1, kernel * channels)
        features = dense(arch, arch.blocks.d_model // 2, name)(patches)
        real = (at < valid.sum(axis=1)[:, None]).reshape(-1, 1)
        return functools.reduce(jnp.add, jnp.split(nn.relu(features) * real, looks)) / looks
