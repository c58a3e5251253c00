"""What a task hides, predicts and scores."""

from tst_jax.objectives.augment import Augmentation
from tst_jax.objectives.losses import Batch, Classification, Objective, Reconstruction, Regression
from tst_jax.objectives.masking import Masking

__all__ = [
    "Augmentation",
    "Batch",
    "Classification",
    "Masking",
    "Objective",
    "Reconstruction",
    "Regression",
]
