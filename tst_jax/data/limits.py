"""Sizes beyond which input is refused, all well above those of the public archives."""

from tst_jax.errors import InputError

UNPACKED_BYTES = 2**31
LINE_BYTES = 2**26
CHANNELS = 20_000
STEPS = 50_000_000  # of one long series
SAMPLE_STEPS = 1_000_000  # that the model reads at once
CELLS = 2**29  # samples × longest length × channels, unless memory-mapped

USE_NPY = "Save the values as a .npy file, which is read from disk as needed."


def check_unpacked(name: str, size: int) -> None:
    if size > UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {UNPACKED_BYTES:,} bytes. {USE_NPY}"
        )


def check_shape(name: str, samples: int, time: int, channels: int, in_memory: bool = True) -> None:
    if channels > CHANNELS:
        raise InputError(
            f"{name} has {channels:,} channels, over the limit of {CHANNELS:,}. "
            "Check that time and channels are not swapped, and data.layout for a table."
        )
    if time > STEPS:
        raise InputError(
            f"{name} has a series of {time:,} steps, over the limit of {STEPS:,}. Split it."
        )
    if in_memory and samples * time * channels > CELLS:
        raise InputError(
            f"{name} comes to {samples:,} samples × {time:,} steps × {channels:,} channels once "
            f"padded to its longest series, over the limit of {CELLS:,} cells. Split the longest "
            "series, or save the values as a .npy file, which is read from disk as needed."
        )


def check_cells(name: str, cells: int) -> None:
    if cells > CELLS:
        raise InputError(
            f"{name} has {cells:,} cells, over the limit of {CELLS:,} cells. {USE_NPY}"
        )
