"""Making configs, from a recipe or a Python file, and checking their values."""

import dataclasses
import logging
import math
import numbers
import os
import runpy
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ml_collections import ConfigDict

from tst_jax.config.keys import KEYS, RECIPES, RETIRED, Key, ending_in
from tst_jax.errors import InputError, suggestion

log = logging.getLogger(__name__)

Settings = TypeVar("Settings")

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def default_config(recipe: str = "tuned") -> ConfigDict:
    """Returns a config with every key at its value in a recipe.

    Args:
        recipe: "tuned", "paper" or "paper_scratch".

    Returns:
        A ConfigDict that may be changed. Keys that are None are sized to the data by the run.
    """
    if recipe not in RECIPES:
        raise InputError(f"There is no recipe {recipe!r}. {suggestion(recipe, RECIPES)}")
    return _nested({name: key.default(recipe) for name, key in KEYS.items()})


def named_configs() -> dict[str, Path]:
    """Returns the shipped configs' files: inside a wheel's package, or beside a checkout's."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.py"))}


def split_recipe(spec: str) -> tuple[str, str | None]:
    """Splits `pm25:paper` at its colon. A drive letter's colon is left alone."""
    name, colon, recipe = spec.rpartition(":")
    return (name, recipe) if colon and recipe.isidentifier() else (spec, None)


def python_config(spec: str) -> ConfigDict:
    """Returns the config of `NAME[:RECIPE]` or `FILE.py[:RECIPE]`, by running that file."""
    name, recipe = split_recipe(spec)
    path = named_configs().get(name, Path(name))
    if not path.is_file():
        raise InputError(f"There is no config {name!r}. {suggestion(path.stem, named_configs())}")
    try:
        get_config = runpy.run_path(str(path))["get_config"]
        return checked(get_config(recipe) if recipe else get_config())
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} gave no config: {type(error).__name__}: {error}\n"
            "It must define get_config(recipe), as the files in configs/ do."
        ) from error


def flatten(config: ConfigDict | Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Returns the values by their dotted keys."""
    flat = {}
    for name, value in config.items():
        if isinstance(value, ConfigDict | Mapping):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def checked(
    config: ConfigDict | Mapping[str, Any], changes: Mapping[str, Any] | None = None
) -> ConfigDict:
    """Completes and checks a config.

    Args:
        config: Some or all keys, nested or dotted. The others get their defaults.
        changes: Values that replace those.

    Returns:
        A copy, with every value in its key's type and range.
    """
    flat = flatten(default_config()) | flatten(config) | flatten(changes or {})
    return _nested({name: convert(name, value) for name, value in flat.items()})


def settled(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """Returns a copy whose unset keys take these values."""
    return changed(config, {name: value for name, value in values.items() if config[name] is None})


def changed(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """Returns a copy with these values, which are not checked."""
    return _nested(flatten(config) | dict(values))


def unset(config: ConfigDict) -> list[str]:
    """Returns the keys that are left to sizing."""
    return [name for name, value in flatten(config).items() if value is None]


def from_section(kind: type[Settings], section: ConfigDict, **more: Any) -> Settings:
    """Returns frozen settings, from the config keys that share their fields' names."""
    names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in section.items() if name in names} | more)


def lookup(name: str) -> Key:
    """Returns the key of this name, or refuses the name and offers the nearest."""
    if name not in KEYS:
        same_ending = ending_in(name.split(".")[-1])
        hint = f"Did you mean {same_ending!r}?" if same_ending else suggestion(name, KEYS)
        raise InputError(
            f"There is no config key {name!r}. {hint} `tst-jax configs --keys` lists them."
        )
    return KEYS[name]


def convert(name: str, value: Any) -> Any:
    """Returns the value in its key's type. Text, as typed on a command line, is parsed."""
    key = lookup(name)
    if str(value) == "None":
        if key.tuned is not None:
            raise InputError(f"{name} needs a value. Its default is {key.tuned!r}.")
        return None
    if isinstance(key.kind, list):
        return tuple(_scalar(name, key, key.kind[0], item) for item in _items(value))
    value = _scalar(name, key, key.kind, value)
    if (name, value) in RETIRED:
        log.warning("%s=%s now means %s.", name, value, RETIRED[name, value])
        return RETIRED[name, value]
    return value


def _items(value: Any) -> Any:
    """Returns the items of a list, which may be a lone number, or text such as `(a, 'b')`."""
    if not isinstance(value, str):
        return [value] if isinstance(value, numbers.Number) else value
    if value[:1] + value[-1:] in ("()", "[]"):
        value = value[1:-1]
    return [word.strip().strip("'\"") for word in value.split(",") if word.strip()]


def _scalar(name: str, key: Key, kind: type | Collection[str], value: Any) -> Any:
    if not isinstance(kind, type):
        if value not in tuple(kind):
            raise InputError(f"{name} cannot be {value!r}. {suggestion(str(value), kind)}")
        return value
    if kind is str:
        if isinstance(value, list | tuple):
            return ",".join(map(str, value))
        return str(os.fspath(value) if isinstance(value, os.PathLike) else value)
    try:
        if kind is bool:
            return _BOOLEANS[str(value).lower()]
        number = float(value)
        if isinstance(value, bool) or not math.isfinite(number) or (kind is int and number % 1):
            raise ValueError
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{name} must be {_NOUNS[kind]}, not {value!r}.") from None
    if number < key.at_least:
        raise InputError(f"{name} must be at least {key.at_least}, not {value}.")
    if number >= key.below:
        raise InputError(f"{name} must be below {key.below}, not {value}.")
    if number > key.at_most:
        raise InputError(f"{name} must be at most {key.at_most}, not {value}.")
    return kind(number)


def _nested(flat: Mapping[str, Any]) -> ConfigDict:
    config = ConfigDict(type_safe=False)
    for name, value in flat.items():
        section, _, leaf = name.rpartition(".")
        if section and section not in config:
            config[section] = ConfigDict(type_safe=False)
        (config[section] if section else config)[leaf] = value
    return config.lock()
