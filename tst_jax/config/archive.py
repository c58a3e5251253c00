"""What the configs of the paper's data sets share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from tst_jax.config import checked, default_config

# The official code's instructions: epochs of pre-training, and of training.
EPOCHS = {
    "regression": {"paper": (700, 200), "paper_scratch": (0, 100)},
    "classification": {"paper": (700, 400), "paper_scratch": (0, 400)},
}
BEIJING_CHANNELS = ("SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "RAIN", "WSPM")


class Sizes(NamedTuple):
    """An encoder's sizes, in the order of the paper's tables."""

    num_blocks: int
    num_heads: int
    d_model: int
    d_ff: int


def archive_config(
    recipe: str, task: str, name: str, sizes: Mapping[str, Sizes] = {}
) -> ConfigDict:
    """Returns the config of one of the paper's data sets.

    Args:
        recipe: "tuned", "paper" or "paper_scratch".
        task: "classification" or "regression".
        name: The data set, as its archive calls it.
        sizes: Those that the paper lists for it, by recipe.

    Returns:
        A ConfigDict that may be changed.
    """
    changes: dict[str, Any] = {"model": sizes[recipe]._asdict()} if recipe in sizes else {}
    changes |= zip(("pretrain.epochs", "train.epochs"), EPOCHS[task].get(recipe, ()), strict=False)
    return checked(default_config(recipe), {"task": task, "data.name": name} | changes)
