"""Stretches of series, held as positions so that nothing is copied until a batch needs it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int, Shaped

from tst_jax.series import Series, Steps, Values

Positions = Int[np.ndarray, " n"]
CELLS_SURVEYED = 2**24
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over any cycle


@dataclass(frozen=True, eq=False)
class Spans:
    """Steps `start` to `stop` of some samples: a split of the data."""

    sample: Positions
    start: Positions
    stop: Positions

    @classmethod
    def whole(cls, series: Series, most_steps: int | None = None) -> "Spans":
        """Returns a span for each sample: all of it, or its first `most_steps`."""
        stop = series.lengths.clip(0, most_steps)
        return cls(np.arange(len(series)), np.zeros(len(series), int), stop)

    def __len__(self) -> int:
        """Returns the number of spans."""
        return len(self.sample)

    def __getitem__(self, which: np.ndarray | slice) -> "Spans":
        """Returns the chosen spans."""
        return Spans(self.sample[which], self.start[which], self.stop[which])

    def __add__(self, other: "Spans") -> "Spans":
        """Returns these spans and then the others."""
        return Spans(*np.vstack([self.rows, other.rows]).T)

    @property
    def rows(self) -> Int[np.ndarray, "n 3"]:
        """Returns each span's sample, start and stop."""
        return np.c_[self.sample, self.start, self.stop]

    @property
    def sizes(self) -> Positions:
        """Returns each span's number of steps."""
        return self.stop - self.start

    @property
    def steps(self) -> tuple[Positions, Positions]:
        """Returns the (sample, step) of every step covered."""
        span, offset = _enumerate(self.sizes)
        return self.sample[span], self.start[span] + offset

    def readings(
        self, series: Series, samples: slice, steps: slice, channels: slice = slice(None)
    ) -> Values:
        """Returns a copy of a block of the series' values, with NaN outside these spans."""
        inside = self.covers(series, samples, steps)[..., None]
        return np.where(inside, np.asarray(series.values[samples, steps, channels], float), np.nan)

    def covers(self, series: Series, samples: slice, steps: slice) -> Steps:
        """Flags the steps of a block that lie in these spans, of which a sample has at most one."""
        start, stop = np.zeros((2, len(series), 1), int)
        start[self.sample, 0] = self.start
        stop[self.sample, 0] = self.stop
        at = np.arange(*steps.indices(series.values.shape[1]))
        return (at >= start[samples]) & (at < stop[samples])


@dataclass(frozen=True, eq=False)
class Windows:
    """Model inputs of one `length`. Steps from `stop` on are padding.

    Steps before a series begins, or after it ends, are missing values.
    """

    series: Series
    spans: Spans
    length: int

    def __len__(self) -> int:
        """Returns the number of windows."""
        return len(self.spans)

    def __getitem__(self, which: np.ndarray | slice) -> "Windows":
        """Returns the chosen windows."""
        return Windows(self.series, self.spans[which], self.length)

    def __add__(self, other: "Windows") -> "Windows":
        """Returns these windows and then the others, which are of the same series."""
        return Windows(self.series, self.spans + other.spans, self.length)

    @property
    def shape(self) -> tuple[int, int]:
        """Returns a window's steps and channels."""
        return self.length, self.series.num_channels

    @property
    def steps(self) -> Int[np.ndarray, "n length"]:
        """Returns each window's steps in its sample, which may lie beyond either end."""
        return self.spans.start[:, None] + np.arange(self.length)

    @property
    def targets(self) -> Shaped[np.ndarray, "n ..."] | None:
        """Returns each window's label: its sample's, or that of its last step."""
        targets = self.series.targets
        spans = self.spans
        if targets is None:
            return None
        return targets[(spans.sample, spans.stop - 1) if self.series.labels_steps else spans.sample]

    @property
    def covered(self) -> Spans:
        """Returns a span per sample with windows, from their first start to their last stop."""
        sample, which = np.unique(self.spans.sample, return_inverse=True)
        start = self.series.lengths[sample]
        stop = np.zeros(len(sample), int)
        np.minimum.at(start, which, self.spans.start.clip(0))
        np.maximum.at(stop, which, self.spans.stop)
        return Spans(sample, start, stop)

    def over(self, series: Series) -> "Windows":
        """Returns the same places in another version of the series."""
        return self if series is self.series else Windows(series, self.spans, self.length)

    def longer(self, length: int) -> "Windows":
        """Returns windows with the same ends, and more of the past."""
        spans = self.spans
        start = spans.start - (length - self.length)
        return Windows(self.series, Spans(spans.sample, start, spans.stop), length)

    def averaged(self, answer: Callable[["Windows"], np.ndarray]) -> np.ndarray:
        """Returns the rows that `answer` has for these windows.

        A span that is longer than a window gets the mean over pieces that overlap by half.
        """
        sizes = self.spans.sizes
        hop = max(1, self.length // 2)
        if (sizes <= self.length).all():
            return answer(self)
        counts = -(-np.maximum(sizes - self.length, 0) // hop) + 1
        rows = answer(sliding(self.series, self.spans, self.length, hop))
        return (np.add.reduceat(rows, np.cumsum(counts) - counts).T / counts).T

    def at_most(self, count: int) -> "Windows":
        """Returns at most `count` of the windows, spread evenly."""
        step = max(1, -(-len(self) // max(count, 1)))
        return self[one_in(step, len(self))]

    def batches(self, size: int) -> Iterator["Windows"]:
        """Returns `size` of the windows at a time, or at least one."""
        size = max(size, 1)
        return (self[first : first + size] for first in range(0, len(self), size))

    def as_series(self) -> Series:
        """Returns a copy, with each window as a sample."""
        return self.with_values(self.values).series

    def with_values(self, values: Values) -> "Windows":
        """Returns a copy of the windows that holds these values instead."""
        source = self.series
        series = Series(
            values,
            self.spans.sizes.clip(max=self.length),
            source.name,
            times=None if source.times is None else self.cut(source.times),
            axis=source.axis,
            utc_offsets=None if source.utc_offsets is None else self.cut(source.utc_offsets),
            spelling=source.spelling,
        )
        return Windows(series, Spans.whole(series), self.length)

    def take(self) -> tuple[Values, Steps]:
        """Returns the windows' values, and which of their steps are not padding."""
        stored = self.series.values
        steps = self.steps
        valid = steps < self.spans.stop[:, None]
        values = np.asarray(self.cut(stored), float)
        values[~valid | (steps < 0) | (steps >= stored.shape[1])] = np.nan
        return values, valid

    @property
    def values(self) -> Values:
        """Returns a copy of the windows' values."""
        return self.take()[0]

    def cut(self, array: np.ndarray) -> np.ndarray:
        """Returns the windows of any (samples, time, …) array, whose ends repeat outwards."""
        return array[self.spans.sample[:, None], self.steps.clip(0, array.shape[1] - 1)]

    def count(self, flags: Steps, last: int | Positions | None = None) -> Positions:
        """Returns how many flagged steps each window has, or has among its `last` steps."""
        totals = np.pad(np.cumsum(flags, axis=1, dtype=np.int32), ((0, 0), (1, 0)))
        sample = self.spans.sample
        stop = self.spans.stop
        start = self.spans.start if last is None else stop - last
        before, through = (totals[sample, at.clip(0, flags.shape[1])] for at in (start, stop))
        return through - before


def one_in(step: int, count: int) -> Positions:
    """Returns one position from every `step` of `count`.

    Its place within the step moves, or hourly data would show only a few hours.
    """
    starts = np.arange(0, count, step)
    places = np.arange(len(starts)) * GOLDEN % 1
    return starts + (places * np.minimum(step, count - starts)).astype(int)


def samples(series: Series, spans: Spans, length: int) -> Windows:
    """Returns a window per span. Trailing steps without any value are padding, in any format."""
    stop = np.minimum(spans.stop, series.observed_lengths[spans.sample])
    return Windows(series, Spans(spans.sample, spans.start, stop), length)


def sliding(series: Series, spans: Spans, length: int, hop: int = 1) -> Windows:
    """Returns windows, `hop` steps apart, that cover each span and stay inside it.

    A span that is shorter than `length` has one, which is padded.
    """
    slack = np.maximum(spans.sizes - length, 0)
    span, number = _enumerate(-(-slack // hop) + 1)
    start = spans.start[span] + np.minimum(number * hop, slack[span])
    stop = np.minimum(start + length, spans.stop[span])
    return Windows(series, Spans(spans.sample[span], start, stop), length)


def surveyed(series: Series, spans: Spans) -> Windows:
    """Returns the first spans as windows, as far as a bounded number of cells allows."""
    steps = min(int(spans.sizes.max()), CELLS_SURVEYED // series.num_channels)
    return Windows(series, spans[: CELLS_SURVEYED // (steps * series.num_channels)], steps)


def ending_at(series: Series, sample: Positions, stop: Positions, length: int) -> Windows:
    """Returns the windows of `length` steps that end just before each `stop`."""
    return Windows(series, Spans(sample, stop - length, stop), length)


def ending_within(series: Series, spans: Spans, earliest: Positions, length: int) -> Windows:
    """Returns a window for every stop, from each span's `earliest` to the span's end."""
    sample, last = Spans(spans.sample, np.minimum(earliest - 1, spans.stop), spans.stop).steps
    return ending_at(series, sample, last + 1, length)


def _enumerate(counts: Positions) -> tuple[Positions, Positions]:
    """Returns each item's owner and number: for [2, 3], [0, 0, 1, 1, 1] and [0, 1, 0, 1, 2]."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
