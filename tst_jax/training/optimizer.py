"""The optimizers and learning-rate schedules that a config can name."""

from dataclasses import dataclass

import jax
import optax
from jaxtyping import Array, ArrayLike, PyTree

WARM_UP = 0.05  # of a stage's steps
NARROWEST = 16  # matrices up to this size are left to Adam
ADAM_RMS = 0.2  # the usual size of Adam's update, so that one learning rate serves Muon too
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
        """Returns the learning rate once `progress` (0 to 1) of the stage is done."""
        if self.schedule == "cosine":
            schedule = optax.warmup_cosine_decay_schedule(
                0.0, self.learning_rate, int(WARM_UP * _TICKS), _TICKS
            )
        else:
            drops = {int(share * _TICKS): 0.1 for share in self.decay_at}
            schedule = optax.piecewise_constant_schedule(self.learning_rate, drops)
        return schedule(progress * _TICKS)

    def at(self, progress: ArrayLike) -> optax.GradientTransformation:
        """Returns the Optax optimizer for that point of the stage."""
        clip = optax.clip_by_global_norm(self.clip_norm) if self.clip_norm else optax.identity()
        adapt = optax.scale_by_radam() if self.optimizer == "radam" else optax.scale_by_adam()
        # On one long vector, these are a few kernels and not hundreds.
        direction = optax.flatten(optax.chain(clip, adapt))
        if self.optimizer == "muon":
            muon = optax.contrib.muon(
                1.0, consistent_rms=ADAM_RMS, muon_weight_dimension_numbers=_encoder_matrices
            )
            direction = optax.chain(clip, muon, optax.scale(-1))
        return optax.chain(
            direction,
            optax.add_decayed_weights(self.weight_decay, self._decays),
            optax.scale_by_learning_rate(self.rate(progress)),  # type: ignore[arg-type]
        )

    def _decays(self, params: PyTree) -> PyTree:
        def decays(path: tuple, _: Array) -> bool:
            frozen = self.freeze_encoder and path[0].key == "encoder"
            return path[-1].key == "kernel" and not frozen

        return jax.tree.map_with_path(decays, params)


def _encoder_matrices(params: PyTree) -> PyTree:
    """Marks the weights whose updates Muon orthogonalises."""

    def mark(path: tuple, leaf: Array) -> object:
        wanted = path[0].key == "encoder" and leaf.ndim == 2 and min(leaf.shape) > NARROWEST
        return optax.contrib.MuonDimensionNumbers() if wanted else None

    return jax.tree.map_with_path(mark, params)
