"""`Series`, the one data type; and beside it windows, splits and scaling. NumPy only, no I/O."""

import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from tst_jax.errors import InputError, suggestion
from tst_jax.series.time import TimeAxis, Times

Values = Float[np.ndarray, "samples time channels"]
Steps = Bool[np.ndarray, "samples time"]  # a flag for each
# From local times and their UTC offsets to the columns in which the source would have them.
Spelling = Callable[[Times, Any], dict[str, Any]]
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
    axis: TimeAxis = TimeAxis()  # noqa: RUF009 (a tuple)
    # If the times have a zone, they are on its local clock, which is so far ahead of UTC.
    utc_offsets: Shaped[np.ndarray, "samples time"] | None = None
    spelling: Spelling | None = None
    recorded: Steps | None = None  # of a corpus with uneven times: the steps that had a row
    # The gaps that had wrong readings.
    rejected: Bool[np.ndarray, "samples time channels"] | None = None

    def __len__(self) -> int:
        """Returns the number of samples."""
        return len(self.values)

    @property
    def num_channels(self) -> int:
        """Returns the number of channels."""
        return self.values.shape[2]

    @property
    def channel_names(self) -> tuple[str, ...]:
        """Returns the channels' names, or else their numbers as text."""
        return self.channels or tuple(map(str, range(self.num_channels)))

    @property
    def dated(self) -> bool:
        """Returns whether its times are dates, and not numbers or absent."""
        return self.times is not None and self.times.dtype.kind == "M"

    @functools.cached_property
    def instants(self) -> Times | None:
        """Returns its times without their changes of clock: in UTC, if their offsets are known."""
        if self.times is None or self.utc_offsets is None:
            return self.times
        return self.times - self.utc_offsets

    @property
    def sample_ids(self) -> Shaped[np.ndarray, " samples"]:
        """Returns the samples' ids, or else their numbers."""
        return np.arange(len(self)) if self.ids is None else self.ids

    @functools.cached_property
    def observed_steps(self) -> Steps:
        """Flags the steps that have a value in any channel."""
        observed = np.zeros(self.values.shape[:2], bool)
        for part in chunks(self.values):
            observed[part] = ~np.isnan(self.values[part]).all(axis=2)
        return observed

    def only(self, channels: Sequence[int]) -> "Series":
        """Returns the values of some channels as a series, or this very one if they are all."""
        if len(channels) == self.num_channels:
            return self
        return Series(self.values[..., channels], self.lengths)

    def read_steps(self, static: int) -> Steps:
        """Flags the steps that have a value in any channel but the last `static` ones."""
        moving = self.replace(values=self.values[..., :-static]) if static else self
        return moving.observed_steps

    @functools.cached_property
    def has_gaps(self) -> bool:
        """Returns whether any cell is missing before the end of its sample."""
        readings = sum((~np.isnan(self.values[part])).sum() for part in chunks(self.values))
        return bool(readings < self.observed_lengths.sum() * self.num_channels)

    @property
    def observed_lengths(self) -> Int[np.ndarray, " samples"]:
        """Returns each sample's length up to its last step with a value, and at least 1."""
        observed = self.observed_steps
        ends = observed.shape[1] - observed[:, ::-1].argmax(axis=1)
        return np.where(observed.any(axis=1), ends, 1)

    def marks(self, values: Values, at: Any = ...) -> dict[str, np.ndarray]:
        """Returns what a fill has changed.

        Args:
            values: These values with gaps filled.
            at: An index of the cells to describe.

        Returns:
            Flags of the "filled" gaps; and if readings were rejected, of those, as "repaired".
        """
        filled = np.isnan(self.values[at]) & ~np.isnan(values[at])
        if self.rejected is None:
            return {"filled": filled}
        return {"filled": filled & ~self.rejected[at], "repaired": self.rejected[at]}

    def stamps(self, sample: Any, step: Any) -> dict[str, Any]:
        """Returns the columns that say when some steps are, as the source spells them."""
        if self.times is None:
            return {"step": step}
        offsets = None if self.utc_offsets is None else self.utc_offsets[sample, step]
        return self.spelt(self.times[sample, step], offsets)

    def spelt(self, times: Times, utc_offsets: Any = None) -> dict[str, Any]:
        """Returns the columns for any times, as the source spells them."""
        return self.spelling(times, utc_offsets) if self.spelling else {"time": times}

    def moment(self, sample: Any, step: int) -> str:
        """Returns a step's time, or else its number, as messages write it."""
        if self.times is None:
            return f"step {step}"
        return in_words(self.stamps(np.array([sample]), np.array([step])))

    def whose(self, sample: Any, word: str) -> str:
        """Returns a message's words for a sample, such as " in north"; or none for the only one."""
        return f" {word} {self.sample_ids[sample]}" if len(self) > 1 else ""

    replace = dataclasses.replace

    def without_padding(self) -> "Series":
        """Returns it with samples that end at their last value, for formats that pad with gaps."""
        return self.replace(lengths=self.observed_lengths)


def in_words(stamps: dict[str, Any]) -> str:
    """Returns the first time in some columns, as messages write it."""
    cells = (column[0] for column in stamps.values())
    words = (f"{cell:.12g}" if isinstance(cell, float) else str(cell) for cell in cells)
    return re.sub(r"T(\S+)\.000000$", r" \1", " ".join(words)).removesuffix(" 00:00:00")


def chunks(values: Values) -> Iterator[tuple[slice, ...]]:
    """Returns (samples, steps) slices that cover the array in order, each of bounded size."""
    samples, time, channels = values.shape
    return _blocks(samples, time, CHUNK_CELLS // channels)


def whole_channels(values: Values) -> Iterator[tuple[slice, ...]]:
    """Yields (samples, steps, channels) slices of bounded size, with all steps: no gap is cut."""
    samples, time, channels = values.shape
    for rows, columns in _blocks(samples, channels, CHUNK_CELLS // 2 // time):
        yield rows, slice(None), columns


def _blocks(rows: int, columns: int, most: int) -> Iterator[tuple[slice, ...]]:
    """Yields slices that cover a table in order, each of at most `most` cells, or else of one."""
    width = max(1, min(columns, most))
    height = max(1, most // width)
    for row in range(0, rows, height):
        for column in range(0, columns, width):
            yield slice(row, row + height), slice(column, column + width)


def marked(places: Sequence[int] | np.ndarray, count: int) -> Bool[np.ndarray, " count"]:
    """Flags these channels or rows among `count`."""
    return np.isin(np.arange(count), places)


def composed(word: Any) -> Any:
    """Returns text in Unicode's composed form, since é may be one character, or e and an accent."""
    return unicodedata.normalize("NFC", word) if isinstance(word, str) else word


def folded(name: str) -> str:
    """Returns a name without its case and spacing, for finding a column or channel."""
    return composed(" ".join(name.split()).casefold())


def channel_number(known: Sequence[str], name: str, key: str) -> int:
    """Returns the place of a channel that a setting names or numbers.

    Args:
        known: The names of all channels.
        name: A name in any case, a number from 0, or -1 for the last.
        key: The config key, for the message if there is no such channel.
    """
    places = {str(i): i for i in range(len(known))} | {"-1": len(known) - 1}
    places |= {folded(channel): i for i, channel in enumerate(known)}
    if folded(name) not in places:
        raise InputError(f"{key} names {name!r}, which is no channel. {suggestion(name, known)}")
    return places[folded(name)]


def channel_numbers(known: Sequence[str], names: Sequence[str], key: str) -> tuple[int, ...]:
    """Returns the sorted `channel_number` of several names, which must leave a channel out."""
    numbers = tuple(sorted({channel_number(known, name, key) for name in names}))
    if len(numbers) == len(known):
        raise InputError(f"{key} names every channel. Leave at least one out.")
    return numbers
