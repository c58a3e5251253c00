"""What a task hides, predicts and scores."""

from tst_jax.objectives.augment import Augmentation
from tst_jax.objectives.masking import Masking
from tst_jax.objectives.tasks import Batch, Classification, Objective, Reconstruction, Regression

__all__ = [
    "Augmentation",
    "Batch",
    "Classification",
    "Masking",
    "Objective",
    "Reconstruction",
    "Regression",
]
