"""Loading published weights, from the Hugging Face Hub or from a folder. No code is run."""

import contextlib
import hashlib
import json
import re
from pathlib import Path

import jax
import numpy as np
import safetensors
from flax import traverse_util

from tst_jax.config.keys import CHRONOS_2
from tst_jax.errors import InputError
from tst_jax.pretrained.chronos2 import Chronos2
from tst_jax.pretrained.foundation import Foundation
from tst_jax.training import devices
from tst_jax.waiting import cause

HUB = "hf://"
CONFIG = "config.json"
WEIGHTS = "model.safetensors"
SIZES = ("d_model", "d_kv", "d_ff", "num_heads", "num_layers", "rope_theta")
PARTS = ("time", "group", "mlp")  # of a block, which the published names only number


def is_published(name: object) -> bool:
    """Returns whether a model's name is that of published weights, and not of a run."""
    return str(name).startswith(HUB) or Path(str(name), WEIGHTS).expanduser().is_file()


def load(name: str, dtype: str | None = None, checksum: bool = False) -> Foundation:
    """Loads Chronos-2, or another checkpoint of its architecture.

    Args:
        name: `hf://OWNER/MODEL`, perhaps with `@REVISION`; or a folder with the model's files.
        dtype: "float32" or "bfloat16", for the blocks. By default it is bfloat16 where the hardware
            computes in that.
        checksum: Whether `origin` gets that of the weights' file.

    Returns:
        The module and its variables.
    """
    name = str(name)
    folder = _downloaded(name) if name.startswith(HUB) else Path(name).expanduser()
    dtype = dtype or ("bfloat16" if _has_bfloat16() else "float32")
    try:
        module = _module(json.loads((folder / CONFIG).read_bytes()), dtype)
        params = _params(folder / WEIGHTS, dtype)
        if name != CHRONOS_2:  # which is known to pass, and this takes a third of a second
            _require_shapes(module, params)
    except (OSError, LookupError, TypeError, ValueError, safetensors.SafetensorError) as error:
        raise InputError(
            f"{name} does not have the {CONFIG} and {WEIGHTS} of a Chronos-2 model, whole "
            f"({type(error).__name__}: {cause(error)}). Download them again."
        ) from None
    origin = {"name": name} | ({"revision": folder.name} if name.startswith(HUB) else {})
    if checksum:
        with (folder / WEIGHTS).open("rb") as file:
            origin["sha256"] = hashlib.file_digest(file, "sha256").hexdigest()
    return Foundation(module, origin, module.context, {"params": params})


def _downloaded(name: str) -> Path:
    """Returns the model's folder in the Hub's cache. Once it is there, no network is needed."""
    import huggingface_hub  # late, since most runs have no use for it

    repository, _, revision = name.removeprefix(HUB).partition("@")
    try:
        config = Path(
            huggingface_hub.hf_hub_download(repository, CONFIG, revision=revision or None)
        )
        huggingface_hub.hf_hub_download(repository, WEIGHTS, revision=config.parent.name)
    except Exception as error:  # the client and its transport raise many kinds
        raise InputError(
            f"Could not get {name} ({cause(error).partition('. ')[0]}). Check the name and the "
            f"connection, or copy its {CONFIG} and {WEIGHTS} into a folder and name that. "
            "Training can do without it, by --config.model.pretrained=none."
        ) from None
    return config.parent


def _has_bfloat16() -> bool:
    """Returns whether the devices have instructions for it. Without them, it is slower."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return not re.fullmatch(r"[1-7]\.\d", getattr(device, "compute_capability", ""))
    with contextlib.suppress(OSError):
        return "bf16" in Path("/proc/cpuinfo").read_text()
    return False


def _module(config: dict, dtype: str) -> Chronos2:
    """Returns the module of a published config, unless that asks for what it does not do."""
    series = config["chronos_config"]
    patch = series["input_patch_size"]
    fixed = {"input_patch_stride": patch, "output_patch_size": patch, "dense_act_fn": "relu"}
    for key, value in (fixed | {"use_arcsinh": True, "use_reg_token": True}).items():
        if (config | series)[key] != value:
            raise ValueError(f"{key} must be {value}")
    return Chronos2(
        levels=tuple(series["quantiles"]),
        patch=patch,
        context=series["context_length"],
        time_scale=series["time_encoding_scale"],
        dtype=dtype,
        **{key: config[key] for key in SIZES},
    )


def _require_shapes(module: Chronos2, params: dict) -> None:
    """Refuses tensors that are not those of the module."""
    x = np.ones((1, 1, 1), "f")
    expected = jax.eval_shape(module.init, jax.random.key(0), x, x)["params"]
    if jax.tree.map(np.shape, expected) != jax.tree.map(np.shape, params):
        raise ValueError("the tensors do not have the config's sizes")


@devices.on_host()
def _params(path: Path, dtype: str) -> dict:
    """Reads the tensors under the module's names."""
    with safetensors.safe_open(path, "numpy") as file:
        keys = file.keys()
    params = {}
    for key in keys:
        with safetensors.safe_open(path, "numpy") as file:  # anew, or all of it would stay mapped
            tensor = file.get_tensor(key)
        name = re.sub(
            r"block\.(\d+)\.layer\.(\d)\.(self_attention\.|mlp\.|layer_)",
            lambda match: f"block_{match[1]}.{PARTS[int(match[2])]}_",
            key.removeprefix("encoder."),
        )
        name = name.replace("norm.weight", "norm.scale").replace(
            "shared.weight", "shared.embedding"
        )
        tensor = tensor.astype(dtype if "block" in name and tensor.ndim > 1 else "float32")
        # JAX's memory is aligned, so that CPU devices share it and make no copies.
        params[name] = np.asarray(jax.device_put(tensor))
    return traverse_util.unflatten_dict(params, sep=".")
