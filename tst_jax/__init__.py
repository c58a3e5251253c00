"""The Time Series Transformer in JAX.

Names are imported on first use, so importing this is instant.
"""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from tst_jax.errors import InputError, TrainingStopped
from tst_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from tst_jax.api import Model as Model
    from tst_jax.api import load as load
    from tst_jax.api import train as train
    from tst_jax.config import default_config as default_config
    from tst_jax.interop.estimators import TSTClassifier as TSTClassifier
    from tst_jax.interop.estimators import TSTEmbedder as TSTEmbedder
    from tst_jax.interop.estimators import TSTForecaster as TSTForecaster
    from tst_jax.interop.estimators import TSTImputer as TSTImputer
    from tst_jax.interop.estimators import TSTRegressor as TSTRegressor
    from tst_jax.run.workdir import load_config as load_config

_ESTIMATORS = ("TSTClassifier", "TSTEmbedder", "TSTForecaster", "TSTImputer", "TSTRegressor")
_HOMES = {
    "Model": "api",
    "load": "api",
    "train": "api",
    "default_config": "config",
    "load_config": "run.workdir",
} | dict.fromkeys(_ESTIMATORS, "interop.estimators")
__all__ = ["InputError", "TrainingStopped", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in ("nn", "masks", "training", "pretrained"):
        return importlib.import_module(f"tst_jax.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'tst_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tst_jax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Moved(ModuleType):
    """Stands in for a module that the pickles of earlier releases name."""

    def __getattr__(self, name: str) -> Any:
        homes = {"_from_record": "api", "TimeAxis": "series.time", "Sum": "jobs.impute.channels"}
        name = name.replace("Timing", "TimeAxis")
        if name not in homes:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"tst_jax.{homes[name]}"), name)


for _name in ("model", "model.api", "formats", "formats.timing", "data", "data.sums"):
    sys.modules[f"tst_jax.{_name}"] = _Moved(f"tst_jax.{_name}")
    sys.modules[f"tst_jax.{_name}"].__path__ = []
