"""Optimizers and learning-rate schedules."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PyTree

WARM_UP = 0.05  # of a stage's steps
NARROWEST = 16  # matrix that is made orthogonal
NEWTON_SCHULZ, ROUNDS = (3.4445, -4.775, 2.0315), 4  # Muon's polynomial (Jordan et al. 2024)
USUAL_STEP = 0.2  # the root mean square of Adam's, so that one learning rate serves both
_TICKS = 10_000  # schedules run on a fixed clock, so a stage of another length compiles nothing


@dataclass(frozen=True)
class Optimizer:
    """Fields mean what the `train.*` config keys mean."""

    optimizer: str = "adamw"
    schedule: str = "cosine"
    learning_rate: float = 1e-3
    weight_decay: float = 0.0
    clip_norm: float = 4.0
    decay_at: tuple[float, ...] = ()
    freeze_encoder: bool = False

    def rate(self, progress: ArrayLike) -> ArrayLike:
        """The learning rate once `progress` (0 to 1) of the stage is done."""
        if self.schedule == "cosine":
            schedule = optax.warmup_cosine_decay_schedule(
                0.0, self.learning_rate, int(WARM_UP * _TICKS), _TICKS
            )
        else:
            drops = {int(share * _TICKS): 0.1 for share in self.decay_at}
            schedule = optax.piecewise_constant_schedule(self.learning_rate, drops)
        return schedule(progress * _TICKS)

    def at(self, progress: ArrayLike) -> optax.GradientTransformation:
        adapt = optax.scale_by_radam() if self.optimizer == "radam" else optax.scale_by_adam()
        clip = optax.clip_by_global_norm(self.clip_norm) if self.clip_norm else optax.identity()
        return optax.chain(
            optax.flatten(optax.chain(clip, adapt)),  # one long vector: a few kernels, not hundreds
            optax.stateless(_orthogonalised) if self.optimizer == "muon" else optax.identity(),
            optax.add_decayed_weights(self.weight_decay, self._decays),
            optax.scale_by_learning_rate(self.rate(progress)),  # type: ignore[arg-type]
        )

    def _decays(self, params: PyTree) -> PyTree:
        def decays(path: tuple, _: Array) -> bool:
            frozen = self.freeze_encoder and path[0].key == "encoder"
            return path[-1].key == "kernel" and not frozen

        return jax.tree.map_with_path(decays, params)


def _orthogonalised(updates: PyTree, _: PyTree) -> PyTree:
    """A step then moves a matrix as far in its faint directions as in its loud ones."""
    leaves, structure = jax.tree.flatten(updates["encoder"])
    matrices = [
        i for i, leaf in enumerate(leaves) if leaf.ndim == 2 and min(leaf.shape) > NARROWEST
    ]
    wide = {i: leaves[i].T if len(leaves[i]) > leaves[i].shape[1] else leaves[i] for i in matrices}
    for shape in sorted({x.shape for x in wide.values()}):  # together, so that less is compiled
        alike = [i for i in matrices if wide[i].shape == shape]
        for i, x in zip(alike, orthogonal(jnp.stack([wide[i] for i in alike])), strict=True):
            leaves[i] = (x if leaves[i].shape == shape else x.T) * USUAL_STEP * shape[1] ** 0.5
    return updates | {"encoder": jax.tree.unflatten(structure, leaves)}


def orthogonal(x: Float[Array, "n rows columns"]) -> Float[Array, "n rows columns"]:
    """With the singular values moved near to 1, by products alone."""
    a, b, c = NEWTON_SCHULZ

    def nearer(_: int, x: Array) -> Array:
        gram = jnp.einsum("nik,njk->nij", x, x)
        return a * x + (b * gram + c * gram @ gram) @ x

    x /= jnp.linalg.norm(x, axis=(1, 2), keepdims=True) + 1e-7
    return jax.lax.fori_loop(0, ROUNDS, nearer, x)
