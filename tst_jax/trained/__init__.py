"""Weights with their scalers and names, applied in batches."""

from tst_jax.trained.held_out import Finished, HeldOut
from tst_jax.trained.model import RECONSTRUCTION, TASK, WHOLE, Trained
