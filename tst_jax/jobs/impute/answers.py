"""The verb `impute`: a filled copy, and pictures of it.

Some gaps stay empty: the long ones and the outer ones if asked, and hours that training never saw.
"""

import datetime
import logging
import numbers
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from tst_jax.core import blend, plots
from tst_jax.core.answers import Answer, Cutting, checked_levels
from tst_jax.core.job import Picture, Shown
from tst_jax.core.model import Fitted
from tst_jax.core.network import Calendar, Cells
from tst_jax.core.plots import BLUE, GREY, ORANGE, Figure
from tst_jax.errors import InputError, listing
from tst_jax.io.axes import duration
from tst_jax.io.schema import Schema
from tst_jax.io.source import Bands, Content, named_bands
from tst_jax.jobs.impute import filling, scores
from tst_jax.jobs.impute.filling import Imputer, ImputerState
from tst_jax.series import Series, Values, chunks, gaps, seasons, whole_channels, wild
from tst_jax.series.windows import Windows

log = logging.getLogger(__name__)

SECOND = np.timedelta64(1, "s")
SLACK = 0.05  # of a step, for timestamps that jitter
PLOTTED_STEPS = 300


class OfImputer(Answer[ImputerState]):
    """A verb of an imputer, whose input has gaps and no padding, whatever the model's task."""

    CONTINUES = True

    @property
    def schema(self) -> Schema:
        return self.model.schema.replace(task="imputation", in_place=True)


@dataclass(frozen=True, eq=False)
class Imputation(OfImputer):
    """A filled copy. Its options are those of `Model.impute`, and two that only files have."""

    NAME = "impute"
    NEEDS = "--task=imputation or pretrain.epochs above 0"

    quantiles: Any = None
    max_gap: Any = None
    inside: bool = False
    mark: bool = False
    insert_missing: bool = False

    def __post_init__(self) -> None:
        if self.longest[1] < np.inf and self.source and not self.source.series.axis.dated:
            raise InputError(
                f"{self.source.series.name} has no dates or times of day, so its gaps have no "
                "duration. Give the longest gap to fill as a number of steps."
            )
        _ = self.levels  # refuses bad ones before any data is read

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
        """The levels of the quantiles."""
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
        # These go by the source's own gaps, since a reading that is repaired is always replaced.
        if self.inside or self.max_gap is not None:
            self._blank_beyond_limits(results)
        _blank_unseen(self.model.state.unseen_hours, self.source.series, results)
        return results[0], named_bands(self.levels, results[1:])

    def _blank_beyond_limits(self, results: Sequence[Values]) -> None:
        """Puts NaN into the results throughout each gap that is too long, or not `inside`."""
        series = self.source.series
        step = self.source.series.axis.step or 0
        most_steps, most_seconds = self.longest
        for block in whole_channels(series.values):
            readings = np.asarray(series.values[block], float)
            lengths = series.lengths[block[0], None, None]
            before, after = gaps.neighbours(readings)
            after = np.minimum(after, lengths)
            steps = after - before - 1
            open_ends = (before < 0).astype(int) + (after == lengths)
            seconds = steps * step
            if most_seconds < np.inf and series.instants is not None:
                # From reading to reading, less the step that lies between any two.
                times = series.instants[block[0], :, None]
                first, last = (gaps.at(times, at.clip(0, lengths - 1)) for at in (before, after))
                seconds = (last - first) / SECOND + (open_ends - 1) * step
            too_long = (steps > most_steps) | (seconds > most_seconds + SLACK * step)
            left = (too_long | (self.inside & (open_ends > 0))) & np.isnan(readings)
            for result in results:
                result[block][left] = np.nan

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
        if source.rows and source.series.axis.complete and not self.insert_missing:
            present = np.zeros(source.series.values.shape[:2], bool)
            present[source.rows] = True
            absent = source.series.lengths.sum() - present.sum()
            if absent:
                notes.append(f"{absent:,} timestamps have no row; --insert-missing adds them.")
        return notes

    def picture(self) -> Figure:
        """Draws the stretch whose share of filled cells is nearest to a quarter."""
        series = self.series
        values, bands = self.filled
        filled: np.ndarray = np.zeros(values.shape[:2])
        for part in chunks(values):
            filled[part] = (np.isnan(series.values[part]) & ~np.isnan(values[part])).mean(axis=2)
        totals = np.pad(np.cumsum(filled, axis=1), ((0, 0), (1, 0)))
        width = min(PLOTTED_STEPS, filled.shape[1])
        shares = (totals[:, width:] - totals[:, :-width]) / width
        misfit = abs(shares - 0.25 + (shares == 0) * 2)
        sample, start = np.unravel_index(misfit.argmin(), shares.shape)
        steps = slice(start, min(start + width, series.lengths[sample]))
        return _overlay(series, (sample, steps), values, list(bands.values()))

    def cutting(self, step_seconds: float) -> Cutting:
        longest = min(self.longest[0], self.longest[1] / step_seconds)
        width = self.model.network.channels * (1 + len(self.levels))
        return Cutting(filling.hop(self.model), width, longest + 2 if longest < np.inf else 0)

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        value, *bands = filling.pure_impute(self.model, variables, x, calendar, self.levels)
        return jnp.stack(bands, axis=-1) if bands else value


def _parsed_gap(max_gap: Any) -> tuple[float, float]:
    """Returns the steps and the seconds of a longest gap, of which one is infinite."""
    counted = isinstance(max_gap, numbers.Real) and not isinstance(max_gap, np.timedelta64)
    text = str(max_gap).strip()
    if re.fullmatch(r"\d+(\.0)?" if counted else r"\d+", text):
        return float(text), np.inf
    is_duration = isinstance(max_gap, datetime.timedelta | np.timedelta64)
    seconds = pd.Timedelta(max_gap).total_seconds() if is_duration else duration(text)
    if seconds >= 0:
        return np.inf, seconds
    raise InputError(
        f"The longest gap to fill cannot be {max_gap!r}. Give a whole number of steps, or "
        "a time such as 90s, 30min, 6h, 2d or 1w."
    )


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
    for channel, never in enumerate(hours):
        if not never:
            continue
        readings = np.asarray(series.values[..., channel, None], float)
        unseen = np.isin(clock, never) & np.isnan(readings) & real
        before, after = gaps.neighbours(readings)
        after = np.minimum(after, series.lengths[:, None, None])
        count = np.cumsum(unseen, axis=1)
        touches = gaps.at(count, after) > np.where(before < 0, 0, gaps.at(count, before))
        left = unseen | (touches & ((after - before) * step < seasons.DAY))
        for result in results:
            result[left[..., 0], channel] = np.nan
        if left.any():
            first = next(hour for hour in never if (hour - 1) % 24 not in never)
            last = next(h % 24 for h in range(first, 48) if (h + 1) % 24 not in never)
            named.append(f"{series.channel_names[channel]} ({first:02}:00 to {last:02}:59)")
    if named:
        log.warning(
            "The training data never had readings of %s, so gaps at those hours stay empty. If a "
            "blank means 0 there, write 0. To fill them all the same, train with "
            "data.kinds=CHANNEL=plain.",
            listing(named),
        )


# Pictures.


def report_pictures(model: Imputer, shown: Shown) -> Iterator[Picture]:
    """Yields a picture of held-out data, with gaps cut into it and filled."""
    if shown.windows:
        note = (
            f"A stretch of {shown.split} data with gaps hidden, and the model's answer in orange."
        )
        if model.state.calibration:
            note += " A band should hold the truth nine times in ten."
        yield Picture("Imputation", note, partial(_restored, shown.unseen or model, shown.windows))


def _restored(model: Imputer, windows: Windows) -> Figure:
    """Draws the middle window, with outages cut into it."""
    middle = windows[len(windows) // 2 :][:1]
    gap = max(min(6, -(-windows.length // 8)), windows.length // 16)
    series = middle.as_series()
    truth = series.values
    readings = np.where(scores.holes(model, middle, 0.25, gap), np.nan, truth)
    series = series.replace(values=readings, channels=model.names)
    values, *bands = filling.impute(model, series, blend.BAND if model.state.calibration else ())
    unread = np.isnan(truth).all(axis=(0, 1))
    values[..., unread] = np.nan  # so that the channels with readings are the ones shown
    return _overlay(series, (0, slice(0, series.lengths[0])), values, bands, truth)


def _overlay(
    series: Series,
    stretch: tuple[Any, slice],
    values: Values,
    bands: Sequence[Values],
    truth: Values | None = None,
) -> Figure:
    """Draws a panel for each of the channels with most filled cells in a stretch."""
    readings = series.values[stretch]
    fills = np.where(np.isnan(readings), values[stretch], np.nan)
    x = np.asarray(series.times)[stretch] if series.dated else np.r_[stretch[1]]
    most_filled = np.argsort(np.isnan(fills).sum(axis=0), kind="stable")
    channels = np.sort(most_filled[: plots.MOST_CHANNELS])
    figure, axes = plots.panels(len(channels), 1, (9, 1 + 1.3 * len(channels)), sharex=True)
    for axis, channel in zip(axes, channels, strict=True):
        if bands:
            low, high = np.sort([band[stretch][:, channel] for band in bands], axis=0)[[0, -1]]
            axis.fill_between(x, low, high, color=ORANGE, alpha=0.22, linewidth=0, label="interval")
        if truth is not None:
            label = "truth, hidden from the model"
            axis.plot(x, truth[stretch][:, channel], color=GREY, lw=1, label=label)
        axis.plot(x, readings[:, channel], ".-", color=BLUE, lw=1.4, ms=2, label="observed")
        axis.plot(x, fills[:, channel], ".-", color=ORANGE, lw=1.2, ms=4, label="imputed")
        axis.set_ylabel(plots.channel_label(series.channel_names[channel]))
    count = series.num_channels
    part = f"; {len(channels)} of {count} channels" if len(channels) < count else ""
    axes[-1].set_xlabel(f"{'time' if series.dated else 'step'} (values in original units{part})")
    return plots.finish_series(figure, axes, x, series.axis.elapsed)
