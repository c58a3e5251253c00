"""Pre-training: an encoder whose vectors group like with like, learnt without labels."""

import dataclasses
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.linear import LINEAR_FILLS
from tst_jax.scoring import embeddings
from tst_jax.series.windows import Windows
from tst_jax.sizing import Description, Values, cutting, network
from tst_jax.sizing.notices import LABELS, MASKS, UNLABELLED
from tst_jax.sizing.samples import ENCODER, UNLABELLED_BATCH
from tst_jax.tasks import cells, labelled
from tst_jax.trained import Trained, pretext

METHOD, METRICS = "embed", embeddings.METRICS
KEYS = (*MASKS, *UNLABELLED, *LABELS, "pretrain.objective", "train.huber_delta")
FIXED = labelled.FIXED | cells.FIXED
examples, objective = cells.examples, pretext.objective
finish, score = cells.finish, embeddings.score

RECIPE = {
    "pretrain.epochs": 0,
    "train.refit": False,
    "train.weight_decay": 0.1,
    "validation.tolerance": 0.2,
}
BUDGET = 2e12, 1200  # arithmetic and steps
LONG, LONG_WITH_TIMES = 200, 2000  # steps, beyond which few series, or timed ones, are not samples


def _windows(config: ConfigDict, data: Description) -> Values:
    """Long series are cut as they will be for labels. There is no answer to test."""
    limit = LONG if not data.many else LONG_WITH_TIMES if data.timed or data.streamed else np.inf
    long = data.typical_length > limit or data.labels_steps
    window = cutting.window_for_labels(data) if long else None
    return {"data.window": window, "data.test_fraction": 0.0, "validation.fraction": 0.1}


def _contrast(config: ConfigDict, data: Description) -> Values:
    """Contrast needs a large batch. An imputer's encoder goes on restoring cells."""
    objective = "masked" if config.model.fill in LINEAR_FILLS else "contrastive"
    batch = min(data.examples + data.unlabelled, UNLABELLED_BATCH)
    return {"pretrain.objective": objective, "train.batch_size": batch}


def _schedule(config: ConfigDict, data: Description) -> Values:
    """A further file's samples count like the training file's."""
    every = dataclasses.replace(data, examples=data.examples + data.unlabelled)
    return network.schedule(config, every, *BUDGET)


CUTTING = (_windows,)
RULES = (RECIPE, _contrast, *ENCODER, _schedule, network.rarely)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    return trained.with_head("steps", summarises=trained.settings.pretrain.objective != "masked")


def answer(trained: Trained, outputs: Any, given: Any = None) -> Any:
    return outputs
