"""Gaps that the user wants left empty: long ones, and those at the ends of a series."""

import contextlib
import datetime
import numbers
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from tst_jax.data.series import CHUNK_CELLS, Series, Values
from tst_jax.errors import InputError
from tst_jax.formats.source import Source

SECOND = np.timedelta64(1, "s")
SLACK = 0.05  # of a step, for timestamps that jitter
_UNITS = {
    "ms|milliseconds?": 0.001, "s|secs?|seconds?": 1, "(?-i:m)|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600, "d|days?": 86_400, "w|weeks?": 604_800,
}  # fmt: skip
_PART = r"\s*(\d+\.?\d*)\s*([a-zA-Z]+)\s*"

Runs = Int[np.ndarray, " runs"]


@dataclass(frozen=True)
class Limits:
    steps: float = np.inf  # of the longest gap that is filled
    seconds: float = np.inf
    inside: bool = False

    @classmethod
    def of(cls, max_gap: Any, inside: bool) -> "Limits":
        if max_gap is None:
            return cls(inside=inside)
        whole = isinstance(max_gap, numbers.Real) and not isinstance(max_gap, np.timedelta64)
        text = str(max_gap).strip()
        if re.fullmatch(r"\d+(\.0)?" if whole else r"\d+", text):
            return cls(steps=float(text), inside=inside)
        if not (seconds := _seconds(max_gap)) >= 0:
            raise InputError(
                f"The longest gap to fill cannot be {max_gap!r}. Give a whole number of steps, or "
                "a time such as 90s, 30min, 6h, 2d or 1w."
            )
        return cls(seconds=seconds, inside=inside)

    def check(self, source: Source) -> None:
        """Before any work is spent on filling."""
        if self.seconds < np.inf and not source.times_like.dated:
            raise InputError(
                f"{source.series.name} has no dates or times of day, so its gaps have no duration. "
                "Give the longest gap to fill as a number of steps."
            )

    def blank(self, source: Source, results: Sequence[Values]) -> None:
        """Puts NaN into the results, in place, throughout each gap that is beyond these limits."""
        if self == Limits():
            return
        series, step = source.series, source.times_like.step or 0
        for samples, channels in _blocks(series):
            gaps = np.isnan(series.values[samples, :, channels])
            gaps &= (np.arange(gaps.shape[1]) < series.lengths[samples, None])[..., None]
            edges = np.diff(np.pad(gaps.swapaxes(1, 2), ((0, 0), (0, 0), (1, 1))).view(np.int8))
            sample, channel, start = np.nonzero(edges > 0)
            stop = np.nonzero(edges < 0)[2]
            kept = ~self._exceeded(series, step, samples.start + sample, start, stop)
            edges[sample[kept], channel[kept], start[kept]] = 0
            edges[sample[kept], channel[kept], stop[kept]] = 0
            left = np.cumsum(edges[..., :-1], axis=-1, dtype=np.int8).swapaxes(1, 2) > 0
            for result in results:
                result[samples, :, channels][left] = np.nan

    def _exceeded(
        self, series: Series, step: float, sample: Runs, start: Runs, stop: Runs
    ) -> Bool[np.ndarray, " runs"]:
        length = series.lengths[sample]
        ends = (start == 0).astype(int) + (stop == length)
        seconds = (stop - start) * step
        if series.times is not None and self.seconds < np.inf:
            # From reading to reading, less the step that lies between any two.
            before, after = (
                series.times[sample, at.clip(0, length - 1)] for at in (start - 1, stop)
            )
            seconds = (after - before) / SECOND + (ends - 1) * step
        long = (stop - start > self.steps) | (seconds > self.seconds + SLACK * step)
        return long | (self.inside & (ends > 0))


def _seconds(duration: Any) -> float:
    """NaN for what is no duration."""
    if isinstance(duration, datetime.timedelta):
        return duration.total_seconds()
    if isinstance(duration, np.timedelta64):
        with contextlib.suppress(TypeError):  # months and years have no one length
            return float(duration / SECOND)
    if not (isinstance(duration, str) and re.fullmatch(f"({_PART})+", duration)):
        return np.nan

    def size(unit: str) -> float:
        return next((n for names, n in _UNITS.items() if re.fullmatch(names, unit, re.I)), np.nan)

    return sum(float(count) * size(unit) for count, unit in re.findall(_PART, duration))


def _blocks(series: Series) -> Iterator[tuple[slice, slice]]:
    """(samples, channels) slices of bounded size, each with all steps, so that no gap is cut."""
    samples, time, channels = series.values.shape
    width = max(1, min(channels, CHUNK_CELLS // time))
    together = max(1, CHUNK_CELLS // (time * width))
    for first in range(0, samples, together):
        for channel in range(0, channels, width):
            yield slice(first, first + together), slice(channel, channel + width)
