"""The rules for networks that read a sample as a whole: with labels, without, or with a few."""

import dataclasses
import math

from ml_collections import ConfigDict

from tst_jax.config import changed
from tst_jax.linear import LINEAR_FILLS
from tst_jax.nn import cost
from tst_jax.sizing import Description, Rule, Values, network
from tst_jax.sizing.description import MANY_SAMPLES

RECIPE = {
    "model.input": "pyramid",
    "model.head": "cosine",
    "train.learning_rate": 3e-3,
    "train.weight_decay": 1.0,
}
CONTRAST_FLOPS, CONTRAST_STEPS = 3e12, 400
CONTRAST_DECAY = 0.1  # the most weight decay that contrastive pre-training takes
OWN_EPOCHS, OWN_FLOPS = 100, 6e12  # the budget of pre-training on labelled samples alone
LONG_RUN = 8
UNLABELLED_BATCH, MOST_SELF_TAUGHT = 64, 10_000


def _shallow(config: ConfigDict, data: Description) -> Values:
    """A few hundred samples cannot feed a second block."""
    few = not config.data.window and data.fit_series < MANY_SAMPLES
    return {"model.num_blocks": 1} if few else {}


ENCODER: tuple[Rule, ...] = (_shallow, RECIPE, network.COMMON, network.encoder)


def uses_unlabelled(config: ConfigDict, data: Description) -> bool:
    """A further file is worth it, and so are samples without a label once they are a third."""
    enough = data.unlabelled or 2 * data.without_label >= data.examples
    return bool(enough) and not (config.model.network and config.pretrain.epochs == 0)


def always_pretrains(config: ConfigDict, data: Description) -> Values:
    """A thorough run does, unless it has another run's encoder to start from."""
    wanted = config.effort == "thorough" and config.model.network
    return {"pretrain.always": wanted and not config.pretrain.init_from}


def hard_masks(config: ConfigDict, data: Description) -> Values:
    """A short gap is restored from its edges, which teaches little that a label needs."""
    if config.pretrain.objective == "contrastive":
        return {}
    length = network.input_length(config, data)
    run = max(min(LONG_RUN, length / 3), length / network.FEW_TOKENS, 1)
    return {"mask.rate": 0.3, "mask.mean_length": round(run, 1)}


def contrast(config: ConfigDict, data: Description) -> Values:
    """Learning which samples are alike helps more than restoring cells, and needs a large batch."""
    objective = "masked" if config.model.fill in LINEAR_FILLS else "contrastive"
    values = {"pretrain.objective": objective, "train.batch_size": UNLABELLED_BATCH}
    values |= {"pretrain.optimizer": "muon", "pretrain.dropout": 0.0}
    return values if uses_unlabelled(config, data) else {}


PRETRAINING: tuple[Rule, ...] = (contrast, always_pretrains, hard_masks)


def pretraining_length(config: ConfigDict, data: Description) -> Values:
    """With unlabelled samples, a few hundred steps: longer gives the labels nothing more."""
    if not uses_unlabelled(config, data):
        each = 3 * cost.flops(network.architecture(config, data.channels))
        budget = network.budget(config, data)  # more passes over the same samples gain ever less
        epochs = min(OWN_EPOCHS * budget**0.5, budget * OWN_FLOPS / each / data.examples)
        return {"pretrain.epochs": math.ceil(epochs)} if config.pretrain.always else {}
    every = dataclasses.replace(data, examples=data.examples + data.unlabelled + data.without_label)
    alone, given = changed(config, {"train.folds": 0}), config.pretrain.stride
    examples, _, draws = network.allowance(alone, every, CONTRAST_FLOPS, CONTRAST_STEPS)
    epochs, stride = network.epochs_and_stride(draws, examples, 1, given)
    masked = config.pretrain.objective == "masked" and stride == 1  # and so follows data.stride
    return {"pretrain.epochs": epochs} | ({} if masked else {"pretrain.stride": stride})


def repeats(labelled: int, unlabelled: int) -> int:
    """How often an epoch of self-training takes each labelled sample: a third of it is those."""
    return max(1, round(unlabelled / 2 / labelled))
