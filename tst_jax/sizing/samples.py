"""The rules for networks that read a sample as a whole: with labels, without, or with a few."""

import dataclasses

from ml_collections import ConfigDict

from tst_jax.config import changed
from tst_jax.linear import LINEAR_FILLS
from tst_jax.sizing import Description, Rule, Values, network
from tst_jax.sizing.description import MANY_SAMPLES

RECIPE = {
    "model.input": "pyramid",
    "model.head": "cosine",
    "train.learning_rate": 3e-3,
    "train.weight_decay": 1.0,
}
CONTRAST_BUDGET = 2e12, 1200  # arithmetic and steps
CONTRAST_DECAY = 0.1  # the most weight decay that contrastive pre-training takes
UNLABELLED_BATCH, MOST_SELF_TAUGHT = 64, 10_000


def _shallow(config: ConfigDict, data: Description) -> Values:
    """A few hundred samples cannot feed a second block."""
    few = not config.data.window and data.fit_series < MANY_SAMPLES
    return {"model.num_blocks": 1} if few else {}


ENCODER: tuple[Rule, ...] = (_shallow, RECIPE, network.COMMON, network.encoder)


def uses_unlabelled(config: ConfigDict, data: Description) -> bool:
    """A further file is worth it, and so are samples without a label once they are a third."""
    enough = data.unlabelled or 2 * data.without_label >= data.examples
    return bool(enough) and config.model.network and config.pretrain.epochs != 0


def contrast(config: ConfigDict, data: Description) -> Values:
    """Learning which samples are alike helps more than restoring cells, and needs a large batch."""
    objective = "masked" if config.model.fill in LINEAR_FILLS else "contrastive"
    values = {"pretrain.objective": objective, "train.batch_size": UNLABELLED_BATCH}
    return values if uses_unlabelled(config, data) else {}


def pretraining_length(config: ConfigDict, data: Description) -> Values:
    """As long as the `pretraining` task would take on all the samples."""
    if not uses_unlabelled(config, data):
        return {}
    every = dataclasses.replace(data, examples=data.examples + data.unlabelled + data.without_label)
    alone = changed(config, {"train.folds": 0, "data.stride": 1})
    return {"pretrain.epochs": network.schedule(alone, every, *CONTRAST_BUDGET)["train.epochs"]}


def repeats(labelled: int, unlabelled: int) -> int:
    """How often an epoch of self-training takes each labelled sample: a third of it is those."""
    return max(1, round(unlabelled / 2 / labelled))
