"""The Time Series Transformer in JAX.

Names are imported on first use, so importing this is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tst_jax.errors import InputError, TrainingStopped
from tst_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from tst_jax.api import train
    from tst_jax.config import default_config, load_config
    from tst_jax.interop.estimators import (
        TSTClassifier,
        TSTEmbedder,
        TSTForecaster,
        TSTImputer,
        TSTRegressor,
    )
    from tst_jax.model.api import Model, load

__all__ = [
    "InputError",
    "Model",
    "TSTClassifier",
    "TSTEmbedder",
    "TSTForecaster",
    "TSTImputer",
    "TSTRegressor",
    "TrainingStopped",
    "default_config",
    "load",
    "load_config",
    "train",
]

_HOMES = {
    "Model": "model.api",
    "load": "model.api",
    "train": "api",
    "default_config": "config",
    "load_config": "config",
} | {name: "interop.estimators" for name in __all__ if name.startswith("TST")}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tst_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tst_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
