"""Sizes beyond which input is refused, all well above those of the public archives."""

import shlex
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tst_jax.errors import InputError
from tst_jax.series import Series, Values

UNPACKED_BYTES = 2**31
LINE_BYTES = 2**26
CHANNELS = 20_000
STEPS = 50_000_000  # of one long series
CELLS = 2**29  # samples × longest length × channels, unless memory-mapped


def use_pack(name: str) -> str:
    out = name.replace("\\", "/").rstrip("/").rpartition("/")[2].partition(".")[0]
    command = shlex.join(["tst-jax", "pack", name, f"--out={out}.zarr"])
    if name.startswith("the "):  # an object in Python
        command = "tst-jax pack 'folder/*.parquet' --out=corpus.zarr"
    return (
        f"Pack it into a corpus, which may have any size, and use that: {command} "
        "(only CSV, Parquet and .npy files are read in pieces, so split any other first)."
    )


def check_unpacked(name: str, size: int) -> None:
    if size > UNPACKED_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {UNPACKED_BYTES:,} bytes. {use_pack(name)}"
        )


def check_shape(name: str, samples: int, time: int, channels: int, in_memory: bool = True) -> None:
    if channels > CHANNELS:
        raise InputError(
            f"{name} has {channels:,} channels, over the limit of {CHANNELS:,}. "
            "Check that time and channels are not swapped, and data.layout for a table."
        )
    if time > STEPS:
        raise InputError(
            f"{name} has a series of {time:,} steps, over the limit of {STEPS:,}. {use_pack(name)}"
        )
    if in_memory and samples * time * channels > CELLS:
        raise InputError(
            f"{name} comes to {samples:,} samples × {time:,} steps × {channels:,} channels once "
            f"padded to its longest series, over the limit of {CELLS:,} cells. {use_pack(name)}"
        )


def check_cells(name: str, cells: int) -> None:
    if cells > CELLS:
        raise InputError(
            f"{name} has {cells:,} cells, over the limit of {CELLS:,} cells. {use_pack(name)}"
        )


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
