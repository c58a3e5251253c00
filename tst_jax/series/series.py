"""The one data type. It knows nothing of where it came from."""

import dataclasses
import functools
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from tst_jax.errors import InputError, suggestion
from tst_jax.series import limits

Values = Float[np.ndarray, "samples time channels"]
Steps = Bool[np.ndarray, "samples time"]  # a flag for each
CHUNK_CELLS = 2**22  # passes over the data take this much at a time, as it may be memory-mapped


@dataclass(frozen=True, eq=False)
class Series:
    """Samples padded to one length, in original units, with NaN for missing cells and padding."""

    values: Values
    lengths: Int[np.ndarray, " samples"]
    name: str = "the data"  # what messages call it
    # A label or several targets per sample, or per step; None or NaN where absent.
    targets: Shaped[np.ndarray, "samples ..."] | None = None
    labels_steps: bool = False
    channels: tuple[str, ...] | None = None
    ids: Shaped[np.ndarray, " samples"] | None = None
    times: Shaped[np.ndarray, "samples time"] | None = None  # datetime64 or numbers
    groups: Shaped[np.ndarray, " samples"] | None = None  # subjects or sites, never split
    step_hours: float | None = None  # that a file without times declares
    rejected: Bool[np.ndarray, "samples time channels"] | None = (
        None  # gaps that had wrong readings
    )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def num_channels(self) -> int:
        return self.values.shape[2]

    @property
    def channel_names(self) -> tuple[str, ...]:
        return self.channels or tuple(str(i) for i in range(self.num_channels))

    @property
    def dated(self) -> bool:
        """Whether its times are dates, and not numbers or absent."""
        return self.times is not None and self.times.dtype.kind == "M"

    @property
    def sample_ids(self) -> Shaped[np.ndarray, " samples"]:
        return np.arange(len(self)) if self.ids is None else self.ids

    @functools.cached_property
    def observed_steps(self) -> Steps:
        """Which steps have a value in some channel."""
        observed = np.zeros(self.values.shape[:2], bool)
        for part in chunks(self.values):
            observed[part] = ~np.isnan(self.values[part]).all(axis=2)
        return observed

    def read_steps(self, static: int) -> Steps:
        """Which steps have a value in some channel but the `static` ones, which come last."""
        moving = self.replace(values=self.values[..., :-static]) if static else self
        return moving.observed_steps

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Whether any cell is missing before the end of its sample."""
        lengths = self.observed_lengths[:, None]
        for samples, steps in chunks(self.values):
            real = np.arange(self.values.shape[1])[steps] < lengths[samples]
            if np.isnan(self.values[samples, steps][real]).any():
                return True
        return False

    @property
    def observed_lengths(self) -> Int[np.ndarray, " samples"]:
        """Each sample's length up to its last step with a value, and at least 1."""
        observed = self.observed_steps
        ends = observed.shape[1] - observed[:, ::-1].argmax(axis=1)
        return np.where(observed.any(axis=1), ends, 1)

    def marks(self, values: Values, at: Any = ...) -> dict[str, np.ndarray]:
        """Of the cells `at`, which gaps `values` fills, and apart from those, which it repairs."""
        filled = np.isnan(self.values[at]) & ~np.isnan(values[at])
        if self.rejected is None:
            return {"filled": filled}
        return {"filled": filled & ~self.rejected[at], "repaired": self.rejected[at]}

    def moment(self, sample: int, step: int) -> str:
        """For messages."""
        if self.times is None:
            return f"step {step}"
        time = self.times[sample, step]
        if self.times.dtype.kind != "M":
            return f"{time:.12g}"
        return str(time).replace("T", " ").removesuffix(".000000").removesuffix(" 00:00:00")

    replace = dataclasses.replace

    def without_padding(self) -> "Series":
        """For formats that can only pad with missing values."""
        return self.replace(lengths=self.observed_lengths)


def chunks(values: Values) -> Iterator[tuple[slice, slice]]:
    """(samples, steps) slices that cover the array in order, each of bounded size."""
    samples, time, channels = values.shape
    steps = max(1, min(time, CHUNK_CELLS // channels))
    together = max(1, CHUNK_CELLS // (steps * channels))
    for first in range(0, samples, together):
        for start in range(0, time, steps):
            yield slice(first, first + together), slice(start, start + steps)


def blank(name: str, samples: int, time: int, channels: int) -> Values:
    limits.check_shape(name, samples, time, channels)
    return np.full((samples, time, channels), np.nan)


def padded(name: str, samples: Sequence[Float[np.ndarray, "time channels"]]) -> Series:
    lengths = np.array([len(sample) for sample in samples])
    values = blank(name, len(samples), int(lengths.max()), samples[0].shape[1])
    for row, sample in zip(values, samples, strict=True):
        row[: len(sample)] = sample
    return Series(values, lengths, name)


def composed(word: Any) -> Any:
    """For comparing text: é may be one character, or e and an accent."""
    return unicodedata.normalize("NFC", word) if isinstance(word, str) else word


def folded(name: str) -> str:
    """For finding a column or channel, whatever its case and spacing."""
    return composed(" ".join(name.split()).casefold())


def channel_number(known: Sequence[str], name: str, key: str) -> int:
    """The place of a channel that a config key names or numbers."""
    places = {str(i): i for i in range(len(known))} | {"-1": len(known) - 1}
    places |= {folded(channel): i for i, channel in enumerate(known)}
    if folded(name) not in places:
        raise InputError(f"{key} names {name!r}, which is no channel. {suggestion(name, known)}")
    return places[folded(name)]


def channel_numbers(known: Sequence[str], names: Sequence[str], key: str) -> tuple[int, ...]:
    """The places of some channels, which may not be all."""
    numbers = tuple(sorted({channel_number(known, name, key) for name in names}))
    if len(numbers) == len(known):
        raise InputError(f"{key} names every channel. Leave at least one out.")
    return numbers


def whole_channels(values: Values) -> Iterator[tuple[slice, slice, slice]]:
    """Blocks of bounded size, each with all steps, so that no gap is cut."""
    samples, time, channels = values.shape
    width = max(1, min(channels, CHUNK_CELLS // 2 // time))
    together = max(1, CHUNK_CELLS // 2 // (time * width))
    for first in range(0, samples, together):
        for channel in range(0, channels, width):
            yield slice(first, first + together), slice(None), slice(channel, channel + width)
