"""How the classifiers of format 2 self-trained, so that a stopped run goes on as it began."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from tst_jax.nn import Output
from tst_jax.objectives.losses import Batch, Classification, Context, Hidden, Loss

UNLABELLED = -1  # a target of -2 - k is unlabelled too, with class k as a first guess
GUESSES_HOLD_UNTIL = 0.4
CONFIDENT = 0.7


@dataclass(frozen=True)
class SelfTraining(Classification):
    """An unlabelled sample takes the class that the network is sure of when it sees it undamaged.

    That is FixMatch (Sohn et al. 2020). Early on, first guesses stand in for the network's.
    """

    def pose(self, batch: Batch, context: Context) -> Batch:
        if context.progress is None:
            return batch
        given, beliefs = batch.targets, jax.nn.softmax(context.predict(batch.values))
        own = jnp.where(beliefs.max(axis=1) > CONFIDENT, beliefs.argmax(axis=1), UNLABELLED)
        guessed = (given < UNLABELLED) & (context.progress < GUESSES_HOLD_UNTIL)
        taken = jnp.where(guessed, -2 - given, own)
        return batch._replace(targets=jnp.where(given >= 0, given, taken))

    def loss(self, output: Output, batch: Batch, hidden: Hidden) -> Loss:
        counted = batch.valid & (batch.targets >= 0)[:, None]
        return super().loss(output, batch._replace(valid=counted), hidden)
