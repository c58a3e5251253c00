"""Checkpoints of the official PyTorch code (gzerveas/mvts_transformer) as saved models."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util
from jaxtyping import PyTree

from tst_jax import files
from tst_jax.config import checked, default_config
from tst_jax.core.model import Fitted
from tst_jax.corpus.reader import read
from tst_jax.errors import InputError
from tst_jax.io.schema import Schema
from tst_jax.jobs.label.classification import ClassifierState
from tst_jax.nn.transformer import sinusoids
from tst_jax.run.plan import make_plan
from tst_jax.run.sources import Sources

Weights = dict[str, np.ndarray]

_IN_A_BLOCK = re.compile(
    r"transformer_encoder\.layers\.(\d+)\.(.+)[._](weight|bias|running_mean|running_var)"
)
_LEAVES = {"weight": "kernel", "bias": "bias", "running_mean": "mean", "running_var": "variance"}
# The layers here that each official one holds, one above the other.
_LAYERS = {
    "self_attn.in_proj": ["attention/query", "attention/key", "attention/value"],
    "self_attn.out_proj": ["attention/out"],
    "linear1": ["expand"],
    "linear2": ["contract"],
    "norm1": ["norm_1"],
    "norm2": ["norm_2"],
}
_SCALINGS = {
    "standardization": {"data.scaling": "standard"},
    "minmax": {"data.scaling": "minmax"},
    "per_sample_std": {"data.scaling": "standard", "model.instance_norm": "standard"},
    None: {"data.scaling": "none"},
}


def to_variables(weights: Weights) -> PyTree:
    """Converts the official state dict.

    Args:
        weights: Its arrays, by name.

    Returns:
        Flax's variables, in this package's names and layout.
    """
    ours = {}
    for theirs, layer in ("project_inp", "encoder/projection"), ("output_layer", "head/out"):
        ours[f"params/{layer}/kernel"] = weights[f"{theirs}.weight"].T
        ours[f"params/{layer}/bias"] = weights[f"{theirs}.bias"]
    if _learned_positions(weights):
        ours["params/encoder/positions"] = weights["pos_enc.pe"][:, 0]
    for match in filter(None, map(_IN_A_BLOCK.fullmatch, weights)):
        number, layer, kind = match.groups()
        value = weights[match[0]]
        collection = "batch_stats" if kind.startswith("running") else "params"
        block = f"{collection}/encoder/block_{number}"
        leaf = "scale" if layer.startswith("norm") and kind == "weight" else _LEAVES[kind]
        layers = _LAYERS[layer]
        for name, part in zip(layers, np.split(value, len(layers)), strict=True):
            ours[f"{block}/{name}/{leaf}"] = part.T
    variables = traverse_util.unflatten_dict(ours, sep="/")
    return jax.tree.map(lambda x: np.ascontiguousarray(x, np.float32), variables)


def import_checkpoint(
    path: Path, data: Path, configuration: Path | None, flags: dict[str, Any]
) -> Fitted:
    """Makes a model of a checkpoint.

    Args:
        path: Its weights.
        data: Its training file, which gives the scaling and the classes.
        configuration: The run's configuration.json, if there is one.
        flags: The task, num_heads and activation. One that is None comes from `configuration`.

    Returns:
        The model, which answers as the official code does.
    """
    weights = _load_weights(path)
    options = files.read_json(configuration) if configuration else {}
    if not isinstance(options, dict):
        raise InputError(
            f"{configuration} is not a configuration.json of the official code. Leave it out, "
            "and pass flags."
        )
    options |= {name: value for name, value in flags.items() if value is not None}
    for name in ("num_heads", "activation"):
        if name not in options:
            raise InputError(
                f"The weights do not reveal {name}. Pass --{name.replace('_', '-')}, "
                "or --configuration with the run's configuration.json."
            )
    scaling = options.get("normalization", "standardization")
    if scaling not in _SCALINGS or options.get("subsample_factor"):
        raise InputError(
            f"{configuration} uses subsample_factor or per_sample_minmax, "
            "which cannot be imported. Train again here."
        )

    d_model, channels = weights["project_inp.weight"].shape
    outputs, head_inputs = weights["output_layer.weight"].shape
    reconstructs = head_inputs == d_model and outputs == channels
    task = "imputation" if reconstructs else options.get("task")
    source = read(data, Schema(task=task))
    if not (source.schema.supervised or reconstructs):
        raise InputError(
            f"{path} predicts labels, but {data} does not say of what kind. "
            "Pass --task=classification or regression."
        )
    length = len(weights["pos_enc.pe"])
    has_statistics = any(name.endswith("running_mean") for name in weights)
    settings = {
        "task": source.schema.task,
        "data.window": length if reconstructs else None,
        "data.test_fraction": 0,
        "validation.fraction": 0,
        "model.max_length": length,
        "model.d_model": d_model,
        "model.num_heads": options["num_heads"],
        "model.activation": options["activation"],
        "model.num_blocks": sum(name.endswith("linear1.bias") for name in weights),
        "model.d_ff": len(weights["transformer_encoder.layers.0.linear1.bias"]),
        "model.norm": "batch" if has_statistics else "layer",
        "model.positions": "learned" if _learned_positions(weights) else "sinusoidal",
        "train.batch_size": 1,
    }
    config = checked(default_config("paper"), settings | _SCALINGS[scaling])
    model = make_plan(config, Sources(source.schema_for_more(), source.series)).model
    wanted = getattr(model.network, "outputs", model.network.channels)
    if (model.network.channels, wanted) != (channels, outputs):
        raise InputError(
            f"{path} has {channels} channels and {outputs} outputs, but {data} has "
            f"{model.network.channels} and {wanted}. Pass the file that it was trained on."
        )
    if isinstance(model.state, ClassifierState):
        # The official code numbers classes by their lower-cased text, so 10 precedes 2.
        classes = sorted(model.state.classes, key=lambda label: str(label).lower())
        commonest = classes.index(model.state.classes[model.state.commonest])
        model = model.with_state(classes=classes, commonest=commonest)
    steps = source.series.observed_steps.sum()
    sample_std = model.statistics.std * np.sqrt(steps / max(steps - 1, 1))  # as pandas computes it
    statistics = dataclasses.replace(model.statistics, std=sample_std)
    schema = model.schema.replace(statistics=statistics)
    model = model.replace(schema=schema, scaler=statistics.scaler(config.data.scaling))
    return model.with_state(variables=to_variables(weights))


def _learned_positions(weights: Weights) -> bool:
    """Returns whether the positions were learnt. Both kinds are stored under one name."""
    table = weights["pos_enc.pe"][:, 0]
    return not np.allclose(table, sinusoids(*table.shape), atol=1e-3)


def _load_weights(path: Path) -> Weights:
    """Returns a checkpoint's arrays, by name, without running any code in it."""
    try:
        import torch
    except ImportError:
        raise InputError("Importing needs PyTorch. Install it with: pip install torch") from None
    if not path.is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        tensors = saved.get("state_dict", saved)
        weights = {name.removeprefix("module."): x.numpy() for name, x in tensors.items()}
        to_variables(weights)  # fails for the weights of another network
    except Exception as error:  # PyTorch raises many kinds
        raise InputError(
            f"{path} is not a checkpoint of the official code, "
            f"or holds more than weights ({type(error).__name__}). "
            "Only tensors are loaded, since anything else could run code."
        ) from None
    return weights
