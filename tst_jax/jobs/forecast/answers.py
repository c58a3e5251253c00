"""The verb `forecast`: from where each series goes on, with which inputs, and at which times."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from tst_jax.core.answers import Answer, Cutting, checked_levels, window_at
from tst_jax.core.network import Calendar, Cells
from tst_jax.errors import InputError, listing
from tst_jax.io.source import Source, named_bands
from tst_jax.io.tables.cadence import Cadence
from tst_jax.io.tables.frames import PARQUET
from tst_jax.io.tables.timetable import Timetable
from tst_jax.io.text import named_suffix
from tst_jax.jobs.forecast import members
from tst_jax.jobs.forecast.members import BlendedState, Forecaster, ForecasterState
from tst_jax.series import wild
from tst_jax.series.windows import Positions, Spans, Windows, ending_at

log = logging.getLogger(__name__)

HOUR = np.timedelta64(1, "h")
LEAP = 4  # times the largest earlier change, from which a last reading is named
DIGITS, RECENT_STEPS = 5, 50  # of the distance from so many of the latest readings

Future = Float[np.ndarray, "samples horizon targets"]


@dataclass(frozen=True, eq=False)
class Forecast(Answer[ForecasterState]):
    """Each series' next steps. With other inputs, those begin after its last target."""

    NAME = "forecast"
    NEEDS = "--task=forecasting"
    CONTINUES = True

    quantiles: Any = None

    def __post_init__(self) -> None:
        _ = self.levels

    @cached_property
    def levels(self) -> list[float]:
        return checked_levels(self.quantiles, bool(self.model.state.calibration))

    @property
    def horizon(self) -> int:
        return self.model.network.horizon

    @cached_property
    def origins(self) -> Positions:
        """Each series' first step that is forecast."""
        series = self.source.series
        if len(self.model.state.targets) == series.num_channels:
            return series.lengths
        observed = members.target_steps(series, self.model.state.targets)
        last = observed.shape[1] - observed[:, ::-1].argmax(axis=1)
        return np.where(observed.any(axis=1), last, np.maximum(series.lengths - self.horizon, 1))

    @cached_property
    def times(self) -> np.ndarray | None:
        """Those of each series' horizon, as the series has them."""
        return future_times(self.source, self.origins, self.horizon)

    @cached_property
    def windows(self) -> Windows:
        series = self.source.series
        every = np.arange(len(series))
        if series.times is not None and self.times is not None:
            longer = np.pad(series.times, ((0, 0), (0, self.horizon)), "edge")
            longer[every[:, None], self.origins[:, None] + np.arange(self.horizon)] = self.times
            series = series.replace(times=longer)
        return ending_at(series, every, self.origins + self.horizon, self.model.network.length)

    @cached_property
    def doubts(self) -> tuple[wild.Flags, wild.Flags, np.ndarray]:
        """Flags for the wild readings, the last readings that leap, and the unread targets."""
        model = self.model
        left_out, leaps = np.zeros((2, *self.source.series.values.shape), bool)
        is_target = np.isin(np.arange(model.network.channels), model.state.targets)
        unread = []
        for part, cells in members.chunks(model, self.windows):
            unread.append(np.isnan(members.past_of(model, cells)).all(axis=1, keepdims=True))
            if isinstance(model.state, BlendedState):
                history = cells[:, : -self.horizon]
                sample = part.spans.sample
                flags = members.wild_readings(model, history)
                row, step, channel = np.nonzero(flags)
                left_out[
                    sample[row], self.origins[sample[row]] - history.shape[1] + step, channel
                ] = True
                leaping = _ends_with_leap(np.where(flags, np.nan, history)) & is_target
                leaps[sample, self.origins[sample] - 1] = leaping
        return left_out, leaps, np.concatenate(unread)

    @cached_property
    def future(self) -> tuple[list[Future], np.ndarray | None]:
        """The forecast and each quantile; and their times, which are in UTC if zones are known."""
        self._require_known()
        self._warn()
        results = members.after(self.model, self.windows, self.levels)
        results = [np.where(self.doubts[2], np.nan, result) for result in results]
        if self.times is None or not self.source.origin.local_clock:
            return results, self.times
        times, steps = _as_the_clocks_go(self.source, self.origins, self.times)
        return [np.take_along_axis(x, steps[..., None], axis=1) for x in results], times

    def array(self) -> np.ndarray:
        value, *bands = self.future[0]
        return np.stack(bands, axis=-1) if bands else value

    @property
    def rows(self) -> tuple[Positions, None]:
        return np.repeat(np.arange(len(self.source.series)), self.horizon), None

    def table(self, as_text: bool = False) -> pd.DataFrame:
        """Returns a row for each step. In text, a column of whole numbers has no decimals."""
        (value, *bands), times = self.future
        series = self.source.series
        columns = self.source.origin.key_columns(
            series, self.rows[0], None if times is None else times.ravel()
        )
        if times is None:
            columns["step"] = (self.origins[:, None] + np.arange(self.horizon)).ravel()
        for ending, values in {"": value, **named_bands(self.levels, bands)}.items():
            for target, column in zip(
                self.model.state.targets, np.concatenate(self._rounded(values)).T, strict=True
            ):
                whole = as_text and not ((column % 1 > 0) | (abs(column) > 2**53)).any()
                columns[self.names[target] + ending] = (
                    pd.array(column, "Int64") if whole else column
                )
        return pd.DataFrame(columns)

    def table_for(self, path: Path) -> pd.DataFrame:
        return self.table(as_text=named_suffix(path) not in PARQUET)

    def _rounded(self, values: Future) -> Future:
        """Keeps a few digits of the usual distance from the latest readings. No more were computed."""
        past = self.source.series.values
        steps = (self.origins[:, None] - np.arange(1, RECENT_STEPS + 1)).clip(0)
        recent = past[np.arange(len(past))[:, None], steps][..., self.model.state.targets]
        distances = np.ma.masked_invalid(abs(recent.astype(float) - values[:, -1:]))
        usual = np.ma.median(distances, axis=1, keepdims=True).filled(0)
        factor = 10.0 ** np.ceil(DIGITS - np.log10(usual.clip(1e-30))).clip(0)
        return np.where(usual > 0, np.round(values * factor) / factor, values)

    def picture(self, tested: Forecaster | None = None) -> Any:
        from tst_jax.jobs.forecast import pictures

        windows = self.windows.over(wild.without(self.windows.series, self.doubts[0]))
        return pictures.outlook(self.model, windows, tested or self.model)

    def cutting(self, step_seconds: float) -> Cutting:
        width = self.model.network.channels * (1 + len(self.levels))
        return Cutting(None, width, tail=4 * (self.model.config.data.window + self.horizon))

    @property
    def steps(self) -> tuple[int, int]:
        """With known inputs, the horizon's rows are part of the input."""
        rows = self.horizon if members.known_channels(self.model) else 0
        return self.model.config.data.window + rows, self.horizon - rows

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        model = self.model
        steps = model.config.data.window + self.horizon

        def ending(cells: Cells) -> Cells:
            padding = (0, 0), (steps, calendar.shape[1] - cells.shape[1]), (0, 0)
            return jnp.pad(cells, padding, constant_values=jnp.nan)[:, -steps:]

        cells = model.state.screened(model, ending(x))
        inputs = window_at(model, cells, ending(calendar), steps - model.network.length)
        ahead: Any = model.network.apply(variables, *inputs, method="forecast")
        value, *bands = model.state.forecast(model, cells, ahead, self.levels)
        return jnp.stack(bands, axis=-1) if bands else value

    def _warn(self) -> None:
        """Warns of wild readings, of leaps, and of series that end early or have no reading."""
        series = self.source.series
        left_out, leaps, unread = self.doubts
        wild.warn(series, left_out, "Forecasts do not rest on such readings.")
        if leaps.any():
            log.warning(
                "%s ends with a leap, which is taken as real: %s. If it is a mistake, correct or "
                "empty that cell.",
                series.name, wild.named(series, leaps),
            )  # fmt: skip

        def end_of(sample: int) -> str:
            return series.moment(sample, self.origins[sample] - 1)

        if (
            series.times is not None
        ):  # the forecast of an id that stopped may be for times long past
            ends = series.times[np.arange(len(series)), self.origins - 1]
            early = [
                f"{series.sample_ids[i]} ({end_of(i)})"
                for i in np.flatnonzero(ends < ends.max()).tolist()
            ]
            if early:
                log.warning(
                    "%s runs to %s, but some series end earlier, and are forecast from there: %s.",
                    series.name, end_of(int(ends.argmax())), listing(early),
                )  # fmt: skip
        if unread.any():
            targets = np.take(self.model.names, self.model.state.targets)
            names = (
                f"{targets[i]} of {series.sample_ids[sample]}" if len(series) > 1 else targets[i]
                for sample, i in np.argwhere(unread[:, 0])
            )
            log.warning(
                "%s has no reading in the last %d steps for %s, so that forecast is left empty.",
                series.name, self.model.config.data.window, listing(names),
            )  # fmt: skip

    def _require_known(self) -> None:
        """Refuses a series that lacks the known inputs of its horizon."""
        series = self.source.series
        known = members.known_channels(self.model)
        times = self.times
        absent = np.isnan(self.windows.longer(self.horizon).take()[0][..., known])
        clock = self.source.origin.local_clock
        if times is not None and clock:  # it may skip an hour
            every = np.arange(len(series))[:, None]
            absent &= (clock.local(every, clock.instants(every, times)) == times)[..., None]
        for sample in np.flatnonzero(absent.any(axis=(1, 2))):
            steps = np.flatnonzero(absent[sample].any(axis=1))
            rows = self.origins[sample] + steps if times is None else times[sample, steps]
            rows = rows.astype("M8[s]") if rows.dtype.kind == "M" else [f"{x:.12g}" for x in rows]
            names = np.take(self.model.names, known)[absent[sample].any(axis=0)]
            whose = f" of series {series.sample_ids[sample]}" if len(series) > 1 else ""
            raise InputError(
                f"A forecast needs {self.horizon} rows after the last target, with the known "
                f"columns filled in and the target left empty. In {series.name}, add "
                f"{listing(dict.fromkeys(name.partition('=')[0] for name in names))} for the "
                f"{len(steps)} rows{whose} from {rows[0]} to {rows[-1]}."
            )


def _ends_with_leap(history: np.ndarray) -> np.ndarray:
    """Flags the (samples, channels) whose last change dwarfs all others."""
    changes = abs(np.diff(history, axis=1, prepend=np.nan))
    largest = np.nan_to_num(changes[:, :-1]).max(axis=1, initial=0)
    enough = (changes == changes).sum(axis=1) >= wild.LEAST_READINGS
    return enough & (largest > 0) & (changes[:, -1] > LEAP * largest)


def future_times(source: Source, origins: np.ndarray, horizon: int) -> np.ndarray | None:
    """Returns those of the rows that are there, and then by the timetable or each series' pace."""
    series = source.series
    if series.times is None:
        return None
    sample, step = Spans.whole(series).steps
    timetable = (
        Timetable.saved(source.reading.timetable) if series.times.dtype.kind == "M" else None
    )
    shared = timetable or Cadence.of(series.times[sample, step], np.diff(sample) == 0)
    rows = []
    for times, length, origin in zip(series.times, series.lengths, origins, strict=True):
        cadence = timetable or Cadence.of(times[:length], np.ones(length - 1, bool)) or shared
        if cadence is None:
            return None
        later = cadence.after(np.repeat(times[length - 1], horizon), np.arange(1, horizon + 1))
        rows.append(np.concatenate([times[origin:length], later])[:horizon])
    return np.stack(rows)


def _as_the_clocks_go(
    source: Source, origins: np.ndarray, local: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the instants to forecast, and the step of each. A clock change skips or repeats a step."""
    clock, known = source.origin.local_clock, source.series.times
    assert known is not None
    sample, steps = np.mgrid[: len(local), : local.shape[1]]
    last = known[sample[:, :1], origins[:, None] - 1]
    paces = np.diff(local, prepend=last)
    if source.reading.timetable or np.ptp(paces) or paces.max() > HOUR:
        return clock.instants(sample, local), steps
    instants = clock.instants(sample[:, :1], last) + paces.cumsum(axis=1)
    steps = (clock.local(sample, instants) - local[:, :1]) // paces
    return instants, steps.clip(0, local.shape[1] - 1)
