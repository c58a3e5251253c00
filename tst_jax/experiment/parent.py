"""Starting from another run's encoder: `pretrain.init_from`."""

from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax.config import flatten, settled
from tst_jax.data.series import Series
from tst_jax.errors import InputError, listing
from tst_jax.tasks.trained import TASK, Trained

# The `model.*` keys that an encoder's weights are tied to.
ENCODER_KEYS = (
    "d_model", "num_heads", "num_blocks", "d_ff", "activation", "norm", "positions",
    "input", "kernel", "stride", "dilation", "fill", "instance_norm", "shared_channels",
)  # fmt: skip


def inherit(config: ConfigDict, parent: Trained, series: Series) -> ConfigDict:
    source, given = config.pretrain.init_from, flatten(config)
    fixed = {f"model.{key}": getattr(parent.arch, key) for key in ENCODER_KEYS}
    fixed["data.scaling"] = parent.config["data.scaling"]
    for name, value in fixed.items():
        if given[name] not in (None, value):
            raise InputError(
                f"{source} has {name}={value}, and this run {given[name]}. Use the same value."
            )
    if series.num_channels != parent.arch.channels or (
        series.channels and parent.channels and series.channels != parent.channels
    ):
        raise InputError(
            f"{source} was trained on the channels {listing(parent.channel_names)}, "
            f"and {series.name} has {listing(series.channel_names)}. "
            "Choose the same, in that order, with data.channels."
        )
    return settled(config, fixed)


def require_positions(config: ConfigDict, parent: Trained) -> None:
    model = config.model
    if model.positions == "learned" and model.max_length > parent.arch.max_length:
        raise InputError(
            f"{config.pretrain.init_from} has positions for {parent.arch.max_length} steps, and "
            f"this run needs {model.max_length}. Pre-train with a larger model.max_length or "
            "data.window."
        )


def weights(parent: Trained) -> PyTree:
    """Its reconstruction network if it has one, or else its encoder without the head."""
    if parent.imputer:
        return parent.variables[parent.imputer]
    collections = parent.variables[TASK].items()
    return {kind: {"encoder": tree["encoder"]} for kind, tree in collections if "encoder" in tree}
