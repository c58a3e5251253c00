"""BatchNorm over the real steps of the global batch, and LayerNorm."""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tst_jax.core.gaps import Valid
from tst_jax.nn.architecture import Architecture

EPSILON = 1e-5
MOMENTUM = 0.9

Tokens = Float[Array, "tokens d"]
Weights = Float[Array, "tokens 1"]
Vector = Float[Array, " d"]
Moments = tuple[Vector, Vector, Float[Array, ""]]  # mean, variance, count


def norm(arch: Architecture, name: str) -> nn.Module:
    return LayerNorm(name=name) if arch.blocks.norm == "layer" else BatchNorm(arch, name=name)


class LayerNorm(nn.Module):
    @nn.compact
    def __call__(self, x: Tokens, valid: Valid, training: bool) -> Tokens:
        x = x.astype(jnp.float32)
        mean, variance = x.mean(-1, keepdims=True), x.var(-1, keepdims=True)
        return _normalise(x, mean, variance, *_scale_and_bias(self, x))


class BatchNorm(nn.Module):
    arch: Architecture

    @nn.compact
    def __call__(self, x: Tokens, valid: Valid, training: bool) -> Tokens:
        x, (scale, bias) = x.astype(jnp.float32), _scale_and_bias(self, x)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros_like, scale)
        running_variance = self.variable("batch_stats", "variance", jnp.ones_like, scale)
        if not training:
            return _normalise(x, running_mean.value, running_variance.value, scale, bias)

        weights = valid.reshape(-1, 1).astype(jnp.float32)
        y, moments = batch_norm(x, weights, scale, bias, self.arch.runtime.axis_name)
        mean, variance, count = jax.lax.stop_gradient(moments)
        unbiased = variance * count / jnp.maximum(count - 1, 1)
        running_mean.value = MOMENTUM * running_mean.value + (1 - MOMENTUM) * mean
        running_variance.value = MOMENTUM * running_variance.value + (1 - MOMENTUM) * unbiased
        return y


def _scale_and_bias(module: nn.Module, x: Tokens) -> tuple[Vector, Vector]:
    scale = module.param("scale", nn.initializers.ones, x.shape[-1:])
    return scale, module.param("bias", nn.initializers.zeros, x.shape[-1:])


def _normalise(x: Tokens, mean: Array, variance: Array, scale: Vector, bias: Vector) -> Tokens:
    return (x - mean) * (jax.lax.rsqrt(variance + EPSILON) * scale) + bias


def _across_devices(x: Array, axis_name: str | None) -> Array:
    return jax.lax.psum(x, axis_name) if axis_name else x


@functools.partial(jax.custom_vjp, nondiff_argnums=(4,))
def batch_norm(
    x: Tokens, weights: Weights, scale: Vector, bias: Vector, axis_name: str | None
) -> tuple[Tokens, Moments]:
    """Training-mode BatchNorm with one exchange between devices in each direction."""
    real = x * weights
    sums = jnp.stack([real.sum(0), (real * x).sum(0), jnp.full_like(scale, weights.sum())])
    total, squares, counts = _across_devices(sums, axis_name)
    count = jnp.maximum(counts[0], 1)
    mean = total / count
    variance = jnp.maximum(squares / count - mean**2, 0)
    return _normalise(x, mean, variance, scale, bias), (mean, variance, count)


def _forward(
    x: Tokens, weights: Weights, scale: Vector, bias: Vector, axis_name: str | None
) -> tuple[tuple[Tokens, Moments], tuple]:
    y, moments = batch_norm(x, weights, scale, bias, axis_name)
    return (y, moments), (x, weights, scale, moments)


def _backward(axis_name: str | None, saved: tuple, cotangents: tuple) -> tuple:
    x, weights, scale, (mean, variance, count) = saved
    dy, _ = cotangents
    inverse_std = jax.lax.rsqrt(variance + EPSILON)
    standard = (x - mean) * inverse_std
    d_bias, d_scale = dy.sum(0), (dy * standard).sum(0)
    shift, stretch = _across_devices(jnp.stack([d_bias, d_scale]), axis_name) / count
    dx = (dy - weights * (shift + standard * stretch)) * (inverse_std * scale)
    return dx, None, d_scale, d_bias


batch_norm.defvjp(_forward, _backward)
