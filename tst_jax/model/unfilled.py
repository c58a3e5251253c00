"""Gaps that stay empty: long ones and outer ones if asked, and hours that training never saw."""

import contextlib
import datetime
import logging
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from tst_jax.errors import InputError, listing
from tst_jax.io.source import Source
from tst_jax.series import gaps, seasons
from tst_jax.series.series import Series, Values, whole_channels

log = logging.getLogger(__name__)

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
        for samples, _, channels in whole_channels(series.values):
            empty = np.isnan(series.values[samples, :, channels])
            empty &= (np.arange(empty.shape[1]) < series.lengths[samples, None])[..., None]
            edges = np.diff(np.pad(empty.swapaxes(1, 2), ((0, 0), (0, 0), (1, 1))).view(np.int8))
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


def blank_unseen(hours: Sequence[Sequence[int]], series: Series, results: Sequence[Values]) -> None:
    """Puts NaN at each channel's `hours`, and throughout a gap of under a day that touches them.

    So a winter's night stays empty too, although only the hours of a summer's were never seen.
    """
    step, named = seasons.step_hours(series), []
    if not (any(hours) and step) or series.times is None:
        return
    clock, real = seasons.hour_of_day(series.times)[..., None], ~np.isnat(series.times)[..., None]
    for channel in (channel for channel, own in enumerate(hours) if own):
        given = np.asarray(series.values[..., channel : channel + 1], float)
        unseen = np.isin(clock, hours[channel]) & np.isnan(given) & real
        (before, after), count = gaps.neighbours(given), np.cumsum(unseen, axis=1)
        touches = gaps.at(count, after) > np.where(before < 0, 0, gaps.at(count, before))
        left = unseen | (touches & ((after - before) * step < seasons.DAY))
        for result in results:
            result[left[..., 0], channel] = np.nan
        if left.any():
            first = next(hour for hour in hours[channel] if (hour - 1) % 24 not in hours[channel])
            last = next(h % 24 for h in range(first, 48) if (h + 1) % 24 not in hours[channel])
            named.append(f"{series.channel_names[channel]} ({first:02}:00 to {last:02}:59)")
    if named:
        log.warning(
            "The training data never had readings of %s, so gaps at those hours stay empty. If a "
            "blank means 0 there, write 0. To fill them all the same, train with "
            "data.kinds=CHANNEL=plain.",
            listing(named),
        )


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
