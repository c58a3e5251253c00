"""The verb `impute`: a filled copy, in which some gaps stay empty.

Those are the long ones and the outer ones if asked, and hours that training never saw.
"""

import contextlib
import datetime
import logging
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from tst_jax.core.answers import Answer, Cutting, checked_levels
from tst_jax.core.model import Fitted
from tst_jax.core.network import Calendar, Cells
from tst_jax.errors import InputError, listing
from tst_jax.io.reading import Reading
from tst_jax.io.source import Bands, Content, named_bands
from tst_jax.jobs.impute import filling
from tst_jax.jobs.impute.filling import ImputerState
from tst_jax.series import Series, Values, gaps, seasons, whole_channels, wild

log = logging.getLogger(__name__)

SECOND = np.timedelta64(1, "s")
SLACK = 0.05  # of a step, for timestamps that jitter


class OfImputer(Answer[ImputerState]):
    """A verb of an imputer, whose input has gaps and no padding, whatever the model's task."""

    CONTINUES = True

    @property
    def reading(self) -> Reading:
        return self.model.schema.reading.replace(task="imputation", in_place=True)


@dataclass(frozen=True, eq=False)
class Imputation(OfImputer):
    """Its options are those of `Model.impute`, and two that only files have."""

    NAME = "impute"
    NEEDS = "--task=imputation or pretrain.epochs above 0"

    quantiles: Any = None
    max_gap: Any = None
    inside: bool = False
    mark: bool = False
    insert_missing: bool = False

    def __post_init__(self) -> None:
        if self.longest[1] < np.inf and self.source and not self.source.times_like.dated:
            raise InputError(
                f"{self.source.series.name} has no dates or times of day, so its gaps have no "
                "duration. Give the longest gap to fill as a number of steps."
            )
        _ = self.levels

    @classmethod
    def adopt(cls, model: Fitted) -> Fitted | None:
        """Makes an imputer of any network that restores cells, such as that of pre-training."""
        state = model.state if model.network.restores else model.state.pretrained
        if not state:
            return None
        model = model.replace(state=state)
        return model if isinstance(state, ImputerState) else model.as_kind(ImputerState)

    @cached_property
    def levels(self) -> list[float]:
        return checked_levels(self.quantiles, bool(self.model.state.calibration))

    @cached_property
    def longest(self) -> tuple[float, float]:
        """The steps and the seconds of the longest gap that is filled."""
        return (np.inf, np.inf) if self.max_gap is None else _parsed_gap(self.max_gap)

    @cached_property
    def series(self) -> Series:
        """What is filled."""
        return self.source.series

    @cached_property
    def filled(self) -> tuple[Values, Bands]:
        """The values and the quantiles, with NaN in the gaps that stay."""
        flags = filling.wild_readings(self.model, self.series)
        wild.warn(self.series, flags, "Such readings stay as they are, and no fill rests on them.")
        results = filling.impute(self.model, self.series, self.levels, flags)
        # Readings that are repaired are always replaced, so they are no gaps here.
        as_read = self.source.series
        if self.inside or self.max_gap is not None:
            step = self.source.times_like.step or 0
            _blank_beyond_limits(as_read, results, step, self.longest, self.inside)
        _blank_unseen(self.model.state.unseen_hours, as_read, results)
        return results[0], named_bands(self.levels, results[1:])

    def array(self) -> Any:
        return self.source.origin.filled(self.series, *self.filled)

    def table(self) -> pd.DataFrame:
        """Returns the rows of a corpus's part."""
        origin: Any = self.source.origin
        return origin.frame(self.series, *self.filled, self.mark, self.rows)

    def content(self, path: Path) -> Content:
        values, bands = self.filled
        options = self.mark, self.insert_missing, bands
        return self.source.origin.filled_file(self.series, values, path, *options)

    def notes(self) -> list[str]:
        source = self.source
        filled, left = source.origin.count_gaps(source.series, self.filled[0], self.insert_missing)
        notes = [f"Filled {filled:,} cells{f', and left {left:,} as they were' if left else ''}."]
        if source.rows and not self.insert_missing:
            present = np.zeros(source.series.values.shape[:2], bool)
            present[source.rows] = True
            absent = source.series.lengths.sum() - present.sum()
            if absent:
                notes.append(f"{absent:,} timestamps have no row; --insert-missing adds them.")
        return notes

    def picture(self) -> Any:
        from tst_jax.jobs.impute import pictures

        return pictures.filled_gaps(self.series, self.filled[0], list(self.filled[1].values()))

    def cutting(self, step_seconds: float) -> Cutting:
        longest = min(self.longest[0], self.longest[1] / step_seconds)
        width = self.model.network.channels * (1 + len(self.levels))
        return Cutting(filling.hop(self.model), width, longest + 2 if longest < np.inf else 0)

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        value, *bands = filling.pure_impute(self.model, variables, x, calendar, self.levels)
        return jnp.stack(bands, axis=-1) if bands else value


def _parsed_gap(max_gap: Any) -> tuple[float, float]:
    """Returns its steps and its seconds, of which one is infinite."""
    counted = isinstance(max_gap, numbers.Real) and not isinstance(max_gap, np.timedelta64)
    text = str(max_gap).strip()
    if re.fullmatch(r"\d+(\.0)?" if counted else r"\d+", text):
        return float(text), np.inf
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(max_gap, datetime.timedelta | np.timedelta64):
            duration = pd.Timedelta(max_gap)
        else:  # pandas would take a bare number for nanoseconds, and M for minutes
            spelt = re.fullmatch(r"(\d+\.?\d*\s*(?!M\b)[a-zA-Z]+\s*)+", text) and text.lower()
            spelt = re.sub(r"(?<![a-z])(w(eeks?)?|d)\b", lambda unit: unit[0][0].upper(), spelt)  # type: ignore[arg-type]
            duration = pd.Timedelta(re.sub(r"(sec|min|hr)s", r"\1", spelt))
        if duration >= pd.Timedelta(0):
            return np.inf, duration.total_seconds()
    raise InputError(
        f"The longest gap to fill cannot be {max_gap!r}. Give a whole number of steps, or "
        "a time such as 90s, 30min, 6h, 2d or 1w."
    )


def _blank_beyond_limits(
    series: Series,
    results: Sequence[Values],
    step: float,
    longest: tuple[float, float],
    inside: bool,
) -> None:
    """Puts NaN into the results throughout each gap that is too long, or not `inside`."""
    for block in whole_channels(series.values):
        readings = np.asarray(series.values[block], float)
        lengths = series.lengths[block[0], None, None]
        before, after = gaps.neighbours(readings)
        after = np.minimum(after, lengths)
        steps = after - before - 1
        ends = (before < 0).astype(int) + (after == lengths)
        seconds = steps * step
        if series.times is not None and longest[1] < np.inf:
            # From reading to reading, less the step that lies between any two.
            times = series.times[block[0], :, None]
            first, last = (gaps.at(times, at.clip(0, lengths - 1)) for at in (before, after))
            seconds = (last - first) / SECOND + (ends - 1) * step
        left = (steps > longest[0]) | (seconds > longest[1] + SLACK * step) | (inside & (ends > 0))
        for result in results:
            result[block][left & np.isnan(readings)] = np.nan


def _blank_unseen(
    hours: Sequence[Sequence[int]], series: Series, results: Sequence[Values]
) -> None:
    """Puts NaN at each channel's `hours`, and throughout a gap of under a day that touches them.

    So a winter's night stays empty too, although only the hours of a summer's were never seen.
    """
    step = seasons.step_hours(series)
    if not (any(hours) and step) or series.times is None:
        return
    clock = seasons.hour_of_day(series.times)[..., None]
    real = ~np.isnat(series.times)[..., None]
    named = []
    for channel in np.flatnonzero(list(map(len, hours))).tolist():
        readings = np.asarray(series.values[..., channel : channel + 1], float)
        unseen = np.isin(clock, hours[channel]) & np.isnan(readings) & real
        before, after = gaps.neighbours(readings)
        count = np.cumsum(unseen, axis=1)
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
