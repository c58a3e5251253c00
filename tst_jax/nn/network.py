"""The whole network: fill the gaps, encode, and apply a head."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.dropout import Seeds, split_seeds
from tst_jax.nn.encoder import Encoder, Valid
from tst_jax.nn.gaps import Cells, Seen, instance_statistics, interpolate
from tst_jax.nn.heads import Head


def with_statistics(variables: PyTree) -> PyTree:
    """Gives all networks the same collections. With LayerNorm, `batch_stats` is empty."""
    return {"batch_stats": {}, **variables}


class Network(nn.Module):
    """Takes scaled series with NaN for missing cells. Passing dropout seeds means training."""

    arch: Architecture

    def setup(self) -> None:
        self.encoder = Encoder(self.arch)
        self.head = Head(self.arch)

    def __call__(
        self, x: Cells, valid: Valid, hidden: Seen | None = None, seeds: Seeds = None
    ) -> Float[Array, "batch outputs"] | Cells:
        """Logits or targets per sample, or else an estimate of every cell."""
        arch, batch = self.arch, x.shape[0]
        inputs, filled, valid, (centre, spread) = self.prepare(x, valid, hidden)
        if arch.shared_channels and seeds is not None:
            seeds = split_seeds(seeds, arch.channels, salt="channel").ravel()
        if arch.frozen_encoder:
            z, valid = jax.lax.stop_gradient(self.encoder(inputs, valid, None))
        else:
            z, valid = self.encoder(inputs, valid, seeds)
        y = self.head(z, valid, filled, seeds)
        if arch.outputs:
            return y
        y = y * spread + centre
        return y.reshape(batch, arch.channels, -1).swapaxes(1, 2) if arch.shared_channels else y

    def embed(self, x: Cells, valid: Valid) -> Float[Array, "batch time width"]:
        """The encoder's vector for each step, zero on padding.

        Shared channels' vectors are joined.
        """
        arch, batch = self.arch, x.shape[0]
        inputs, _, steps, _ = self.prepare(x, valid, None)
        z, tokens = self.encoder(inputs, steps, None)
        z = z.reshape(batch, -1, tokens.shape[1], arch.d_model).swapaxes(1, 2)
        z = jnp.repeat(z.reshape(batch, tokens.shape[1], -1), arch.stride, axis=1)
        return (z[:, : steps.shape[1]] * valid[:, : steps.shape[1], None]).astype(jnp.float32)

    @nn.nowrap
    def prepare(
        self, x: Cells, valid: Valid, hidden: Seen | None
    ) -> tuple[Cells, Cells, Valid, tuple[Array, Array]]:
        """The encoder's input, the filled series, its real steps, and its (centre, spread).

        Hidden cells and padding are dropped first, so nothing later can depend on them.
        """
        arch = self.arch
        hidden = jnp.zeros(x.shape, bool) if hidden is None else hidden
        if arch.horizon and arch.head != "steps":  # this head reads the look-back only
            x, valid, hidden = (a[:, : arch.max_length - arch.horizon] for a in (x, valid, hidden))
        if arch.shared_channels:
            x, hidden = (a.swapaxes(1, 2).reshape(-1, a.shape[1], 1) for a in (x, hidden))
            valid = jnp.repeat(valid, arch.channels, axis=0)
        real = valid[..., None]
        seen = real & ~hidden & ~jnp.isnan(x)
        x = jnp.where(seen, x, 0)

        centre, spread = instance_statistics(x, seen, arch.instance_norm)
        filled = (x - centre) / spread
        filled = (filled if arch.gapless else interpolate(filled, seen)) * real
        if arch.fill == "zeros":
            inputs = filled = jnp.where(hidden, 0, filled)
        else:
            inputs = jnp.concatenate([filled, real & ~seen], axis=-1)
        return inputs, filled, valid, (centre, spread)
