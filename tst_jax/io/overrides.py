"""Changing how a source is read, by config keys."""

from collections.abc import Mapping

from tst_jax.config import convert
from tst_jax.errors import InputError
from tst_jax.io.reading import Reading

FIXED = {"data.window", "data.horizon", "data.known_columns", "data.static_columns"}
READING_KEYS = {f"data.{name}" for name in vars(Reading())}


def changed_reading(reading: Reading, overrides: Mapping[str, str | None]) -> Reading:
    """Returns the reading with the user's changes.

    Args:
        reading: The settings so far. Those of a trained model allow only changes to how the input
            is read; otherwise, keys that have no bearing on reading are checked and passed over.
        overrides: Values by config key, as typed on a command line.
    """
    settings = dict(vars(reading))
    for key, value in overrides.items():
        settings[key.removeprefix("data.")] = convert(key, value)
        if reading.expected and key not in READING_KEYS - FIXED:
            raise InputError(
                f"{key} is fixed in training. Only keys for reading the input can be changed here."
            )
    return Reading.of(settings)
