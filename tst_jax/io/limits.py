"""Sizes beyond which input is refused, all well above those of the public archives."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from tst_jax.errors import InputError
from tst_jax.series import Series, Values

UNPACKED_BYTES = 2**31
LINE_BYTES = 2**26
CHANNELS = 20_000
STEPS = 50_000_000  # of one long series
CELLS = 2**29  # samples × longest length × channels, unless memory-mapped


def _too_large(name: str, problem: str) -> InputError:
    """Returns the error for data that only a corpus could hold."""
    given = "folder/*.parquet" if name.startswith("the ") else name  # "the array" is no file
    command = shlex.join(["tst-jax", "pack", given, f"--out={Path(name).stem}.zarr"])
    return InputError(
        f"{name} {problem}. Pack it into a corpus, which may have any size, and use that: "
        f"{command} (only CSV, Parquet and .npy files are read in pieces, so split any other "
        "first)."
    )


def check_unpacked(name: str, size: int) -> None:
    """Refuses a file of too many bytes."""
    if size > UNPACKED_BYTES:
        raise _too_large(name, f"unpacks to more than the limit of {UNPACKED_BYTES:,} bytes")


def check_cells(name: str, cells: int) -> None:
    """Refuses too many cells, of a table or of series that are padded to the longest."""
    if cells > CELLS:
        raise _too_large(name, f"comes to {cells:,} cells, over the limit of {CELLS:,} cells")


def check_shape(name: str, samples: int, time: int, channels: int, in_memory: bool = True) -> None:
    """Refuses series that are too wide or too long, or too large to be held."""
    if channels > CHANNELS:
        raise InputError(
            f"{name} has {channels:,} channels, over the limit of {CHANNELS:,}. "
            "Check that time and channels are not swapped, and data.layout for a table."
        )
    if time > STEPS:
        raise _too_large(name, f"has a series of {time:,} steps, over the limit of {STEPS:,}")
    if in_memory:
        check_cells(name, samples * time * channels)


def blank(name: str, samples: int, time: int, channels: int) -> Values:
    """Returns an array of NaN, or refuses the data called `name` if that would be too large."""
    check_shape(name, samples, time, channels)
    return np.full((samples, time, channels), np.nan)


def padded(name: str, samples: Sequence[Float[np.ndarray, "time channels"]]) -> Series:
    """Returns samples of any lengths as one `Series`, which messages call `name`."""
    lengths = np.array([len(sample) for sample in samples])
    values = blank(name, len(samples), int(lengths.max()), samples[0].shape[1])
    for row, sample in zip(values, samples, strict=True):
        row[: len(sample)] = sample
    return Series(values, lengths, name)
