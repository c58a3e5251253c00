"""What a task hides, predicts and scores."""

from tst_jax.objectives.augment import Augmentation
from tst_jax.objectives.contrast import Contrast
from tst_jax.objectives.losses import (
    Batch,
    Classification,
    Context,
    Estimation,
    Objective,
    Reconstruction,
    Regression,
    Supervised,
)
from tst_jax.objectives.masking import Masking
