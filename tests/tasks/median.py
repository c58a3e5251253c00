"""A toy task from outside the package: the median of a noisy target, and not its mean."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from tst_jax.objectives import Regression
from tst_jax.tasks import labelled, regression

METHOD, FIXED = "predict", labelled.FIXED
size_windows, examples = labelled.size_windows, labelled.examples
size, prepare = regression.size, regression.prepare


@dataclass(frozen=True)
class AbsoluteError(Regression):
    name = "absolute error"

    def loss(self, estimate, batch, hidden):
        return self.over_real_samples(jnp.abs(estimate - batch.targets).mean(-1), batch)


def objective(trained):
    return AbsoluteError()


def score(trained, found):
    above = np.mean(trained.scores(found) > regression.true_values(found))
    model, baseline = regression.score(trained, found)
    return model | {"share_above": float(above)}, baseline
