"""A model's saved form: nested arrays, and a record that is JSON.

A job's state is saved field by field, with the names of its classes. Only classes that were made
`saveable` are ever built from a record, so loading runs no code from a file.
"""

import dataclasses
import json
from typing import Any, TypeVar

import numpy as np

from tst_jax.config import checked, flatten
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import Restorer
from tst_jax.errors import InputError
from tst_jax.io.schema import Schema
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.pretrained import Chronos2, Foundation
from tst_jax.series.scaling import Scaler, Statistics

Arrays = dict[str, Any]  # nested, with NumPy leaves
Record = dict[str, Any]
T = TypeVar("T", bound=type)

_SHARED = State, Restorer, TimeSeriesTransformer, Scaler, Foundation, Chronos2
_CLASSES = {kind.__name__: kind for kind in _SHARED}
_UNSAVED = ("parent", "name", "variables")  # Flax's own fields, and what is stored apart


def saveable(kind: T) -> T:
    """Lets a dataclass or named tuple be part of a state. Its name and fields are then format."""
    _CLASSES[kind.__name__] = kind  # type: ignore[assignment]
    return kind


def to_record(model: Fitted) -> tuple[Arrays, Record]:
    """Returns the model's arrays, and the record of all else."""
    state = model.state
    variables = {"task": state.variables}
    if state.pretrained:
        variables["reconstruction"] = state.pretrained.variables
    if state.foundation:
        variables["foundation"] = state.foundation.variables
    arrays = {"variables": variables, "statistics": vars(model.statistics), "state": {}}
    return arrays, {
        "config": flatten(model.config),
        "schema": model.schema.record,
        "channels": model.schema.names,
        "scaler": _encode(model.scaler, "scaler", arrays["state"]),
        "state": _encode(state, "state", arrays["state"]),
    }


def from_record(arrays: Arrays, record: Record) -> Fitted:
    """Undoes `to_record`."""
    state = _decode(record["state"], arrays["state"])
    variables = arrays["variables"]
    pretrained = state.pretrained and dataclasses.replace(
        state.pretrained, variables=variables["reconstruction"]
    )
    scaler = _decode(record["scaler"], arrays["state"])
    model = Fitted(schema_of(arrays, record), scaler, checked(record["config"]), state)
    foundation = state.foundation and state.foundation.replace(variables=variables["foundation"])
    return model.with_state(
        variables=variables["task"], pretrained=pretrained, foundation=foundation
    )


def schema_of(arrays: Arrays, record: Record) -> Schema:
    return Schema.of(record["schema"]).replace(statistics=Statistics(**arrays["statistics"]))


def require_saveable(model: Fitted) -> None:
    """Refuses a model that could not be saved, before any training is lost."""
    try:
        json.dumps(to_record(model)[1], ensure_ascii=False).encode()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The model could not be saved ({error}). Give labels, channels' names and settings "
            "as plain text or numbers."
        ) from None


def _encode(value: Any, place: str, arrays: Arrays) -> Any:
    """Returns the value as JSON. Its arrays go into `arrays`, under the name of their place."""
    if isinstance(value, np.ndarray):
        arrays[place] = value
        return {"array": place}
    if hasattr(value, "closed"):  # a label that `pandas.cut` made
        return {"interval": [*np.array([value.left, value.right]).tolist(), value.closed]}
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        fields = {name: getattr(value, name) for name in names if name not in _UNSAVED}
    elif isinstance(value, dict) or hasattr(value, "_asdict"):
        fields = value if isinstance(value, dict) else value._asdict()
    elif isinstance(value, list | tuple):
        return [_encode(item, f"{place}_{i}", arrays) for i, item in enumerate(value)]
    else:
        return value
    encoded = {name: _encode(x, f"{place}_{name}", arrays) for name, x in fields.items()}
    return {"class": type(value).__name__, "fields": encoded}


def _decode(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "interval" in value:
        import pandas as pd

        return pd.Interval(*value["interval"])
    fields = {name: _decode(field, arrays) for name, field in value["fields"].items()}
    return fields if value["class"] == "dict" else _CLASSES[value["class"]](**fields)
