"""The verb `forecast`: from where each series goes on, with which inputs, and at which times.

Its picture shows the history, a backtest beside its best baseline, and what follows.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from tst_jax.core import blend, plots
from tst_jax.core.answers import Answer, Cutting, checked_levels, window_at
from tst_jax.core.model import concatenated
from tst_jax.core.network import Calendar, Cells
from tst_jax.errors import InputError, listing
from tst_jax.io.finding import PARQUET
from tst_jax.io.source import named_bands
from tst_jax.io.tables.clocks import in_zone, offsets_of
from tst_jax.io.text import named_suffix
from tst_jax.jobs.forecast import backtests, members
from tst_jax.jobs.forecast.members import Forecaster, ForecasterState, Future
from tst_jax.series import Series, in_words, seasons, wild
from tst_jax.series.windows import Positions, Windows, ending_at

log = logging.getLogger(__name__)

LEAP = 4  # times the largest earlier change, from which a last reading is named
DIGITS = 5  # that a table keeps of a forecast's distance from the latest readings
RECENT_STEPS = 50  # which count as the latest
MOST_PANELS = 4
HORIZONS = 5  # of history in a picture
LEAST_STEPS = 48  # likewise


@dataclass(frozen=True, eq=False)
class Forecast(Answer[ForecasterState]):
    """Each series' next steps. With other inputs, those begin after its last target."""

    NAME = "forecast"
    NEEDS = "--task=forecasting"
    CONTINUES = True

    quantiles: Any = None

    def __post_init__(self) -> None:
        """Refuses wrong quantiles before any data is read."""
        _ = self.levels

    @cached_property
    def levels(self) -> list[float]:
        """Returns those of the quantiles."""
        return checked_levels(self.quantiles, bool(self.model.state.calibration))

    @property
    def horizon(self) -> int:
        """Returns how many steps are forecast."""
        return self.model.network.horizon

    @cached_property
    def origins(self) -> Positions:
        """Returns each series' first step that is forecast."""
        series = self.source.series
        targets = series.only(self.model.state.targets)
        if targets is series:
            return series.lengths
        planned = (series.lengths - self.horizon).clip(1)
        return np.where(targets.observed_steps.any(axis=1), targets.observed_lengths, planned)

    @cached_property
    def times(self) -> np.ndarray | None:
        """Returns those of each series' horizon, as the series has them."""
        return future_times(self.source.series, self.origins, self.horizon)

    @cached_property
    def horizons(self) -> Windows:
        """Returns the steps to forecast, in series whose times reach that far."""
        series = self.source.series
        ahead = ending_at(series, np.arange(len(series)), self.origins + self.horizon, self.horizon)
        if self.times is None:
            return ahead
        longer = np.pad(np.asarray(series.times), ((0, 0), (0, self.horizon)), "edge")
        np.put_along_axis(longer, ahead.steps, self.times, axis=1)
        return ahead.over(series.replace(times=longer))

    def _predicted(self, ends: Windows, levels: Sequence[float]) -> tuple:
        """Forecasts some `horizons`.

        Returns:
            The forecast and each quantile; flags of the series' wild readings; and flags of
            (samples, targets) for the last readings that leap, and for the targets without any.
        """
        model = self.model
        state = model.state
        left_out = np.zeros(ends.series.values.shape, bool)
        results = []
        for part, cells in members.chunks(model, ends.longer(model.network.length)):
            screened, ahead = members.run(model, part, cells)
            row, step, channel = np.nonzero(np.isnan(screened) & ~np.isnan(cells))
            step += part.spans.stop[row] - cells.shape[1]
            left_out[part.spans.sample[row], step, channel] = True
            past, _ = state.split(screened)
            future = state.forecast(model, screened, ahead, levels)
            results.append((future, _ends_with_leap(past), np.isnan(past).all(axis=1)))
        future, leaps, unread = concatenated(results)
        return future, left_out, leaps, unread

    @cached_property
    def future(self) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Returns the forecast and each quantile, stacked; their times; and any UTC offsets."""
        series = self.source.series
        self._require_known()
        future, left_out, leaps, unread = self._predicted(self.horizons, self.levels)
        self._warn(left_out, leaps, unread)
        results = np.where(unread[:, None], np.nan, future)
        if self.times is None or series.utc_offsets is None:
            return results, self.times, None
        instants, steps = _as_the_clocks_go(series, self.origins, self.times)
        # A skipped hour makes room for one more step, which takes after its like a season before.
        season = self.model.state.season
        back = season if season <= self.horizon else 1
        steps = np.where(steps < self.horizon, steps, steps - back).clip(0, self.horizon - 1)
        offsets = _offsets_at(series, instants)
        results = np.take_along_axis(results, steps[None, ..., None], axis=2)
        return results, instants + offsets, offsets.ravel()

    def array(self) -> np.ndarray:
        """Returns (samples, horizon, targets), or with quantiles those along a further axis."""
        value, *bands = self.future[0]
        return np.stack(bands, axis=-1) if bands else value

    @property
    def rows(self) -> tuple[Positions, None]:
        """Returns the sample of each row of the table."""
        return self.horizons.spans.steps[0], None

    def table(self, as_text: bool = False) -> pd.DataFrame:
        """Returns a row for each step. In text, a column of whole numbers has no decimals."""
        series = self.source.series
        (value, *bands), times, offsets = self.future
        sample, step = self.horizons.spans.steps
        columns = self.source.origin.id_columns(series, sample)
        columns |= {"step": step} if times is None else series.spelt(times.ravel(), offsets)
        for ending, values in {"": value, **named_bands(self.levels, bands)}.items():
            by_target = np.concatenate(self._rounded(values)).T
            for target, column in zip(self.model.state.targets, by_target, strict=True):
                if as_text and not ((column % 1 > 0) | (abs(column) > 2**53)).any():
                    column = pd.array(column, "Int64")
                columns[self.names[target] + ending] = column
        return pd.DataFrame(columns)

    def table_for(self, path: Path) -> pd.DataFrame:
        """Returns the table as a file of this name should hold it."""
        return self.table(as_text=named_suffix(path) not in PARQUET)

    def _rounded(self, values: Future) -> Future:
        """Keeps a few digits of the usual distance from the latest readings, as were computed."""
        windows = self.horizons.longer(RECENT_STEPS + self.horizon)
        recent, _ = self.model.state.split(windows.cut(self.source.series.values))
        distances = np.ma.masked_invalid(abs(recent.astype(float) - values[:, -1:]))
        usual = np.ma.median(distances, axis=1, keepdims=True).filled(0)
        factor = 10.0 ** np.ceil(DIGITS - np.log10(usual.clip(1e-30))).clip(0)
        return np.where(usual > 0, np.round(values * factor) / factor, values)

    def picture(self, tested: Forecaster | None = None) -> plots.Figure:
        """Draws a panel for each of the first series and targets. `tested` makes the backtest."""
        model = self.model
        state = model.state
        ends = self.horizons[:MOST_PANELS]
        future, left_out, *_ = self._predicted(ends, blend.BAND if state.calibration else ())
        series = wild.without(ends.series, left_out)
        planned = not state.known or not np.isnan(ends.values[..., state.known]).all()
        origins = ends.spans.start
        starts = origins - np.minimum(self.horizon, origins // 3)
        earlier = ending_at(series, ends.spans.sample, starts + self.horizon, model.network.length)
        shown = list(np.ndindex(len(ends), len(state.targets)))[:MOST_PANELS]
        figure, axes = plots.panels(len(shown), 1, (9, 1.2 + 2 * len(shown)))
        for axis, (row, target) in zip(axes, shown, strict=True):
            origin = origins[row]
            channel = state.targets[target]
            x = np.arange(origin + self.horizon)
            if series.times is not None and self.times is not None:
                x = series.times[row, x]
            steps = slice(max(0, origin - max(HORIZONS * self.horizon, LEAST_STEPS)), origin)
            history = series.values[row, steps, channel]
            axis.plot(x[steps], history, ".-", color=plots.BLUE, lw=1.3, ms=2, label="history")
            (trial,) = backtests.trials(tested or model, earlier[row : row + 1])
            _draw_backtest(axis, x[starts[row] : origin], trial, target)
            if planned:
                _draw_band(axis, x[origin:], future, row, target, plots.ORANGE, "forecast")
            whose = f"{series.sample_ids[row]}: " if len(series) > 1 else ""
            axis.set_ylabel(plots.literal(whose + model.names[channel]))
        return plots.finish_series(figure, axes, x, series.axis.elapsed)

    def cutting(self, step_seconds: float) -> Cutting:
        """Says that only the end of a long series is read."""
        width = self.model.network.channels * (1 + len(self.levels))
        return Cutting(None, width, tail=4 * sum(self.steps))

    @property
    def steps(self) -> tuple[int, int]:
        """Returns the steps of an input and those beyond. Known inputs span the horizon too."""
        rows = self.horizon if self.model.state.known else 0
        return members.history(self.model) + rows, self.horizon - rows

    def pure(self, variables: PyTree, x: Cells, calendar: Calendar, dated: bool) -> Array:
        """Returns `array` in JAX."""
        model = self.model.with_variables(variables)
        steps = sum(self.steps)

        def ending(cells: Cells) -> Cells:
            """Returns the history and the horizon, with gaps where the input does not reach."""
            padding = (0, 0), (steps, calendar.shape[1] - cells.shape[1]), (0, 0)
            return jnp.pad(cells, padding, constant_values=jnp.nan)[:, -steps:]

        cells = model.state.screened(model, ending(x))
        inputs = window_at(model, cells, ending(calendar), steps - model.network.length)
        own = model.state.variables
        ahead: Any = own and model.network.apply(own, *inputs, method="forecast")
        unread = jnp.isnan(model.state.split(cells)[0]).all(axis=1, keepdims=True)
        future = jnp.stack(model.state.forecast(model, cells, ahead, self.levels))
        value, *bands = jnp.where(unread, jnp.nan, future)
        return jnp.stack(bands, axis=-1) if bands else value

    def _warn(self, left_out: wild.Flags, leaps: np.ndarray, unread: np.ndarray) -> None:
        """Warns of wild readings, of leaps, and of series that end early or have no reading."""
        series = self.source.series
        targets = np.array(self.model.state.targets)
        last = self.origins - 1
        if series.axis.step and (series.axis.binned or not series.axis.regular):
            log.info("%s is forecast in steps of %s.", series.name, series.axis.step_in_words)
        wild.warn(series, left_out, "Forecasts do not rest on such readings.")
        if leaps.any():
            sample, target = np.nonzero(leaps)
            flags = np.zeros(left_out.shape, bool)
            flags[sample, last[sample], targets[target]] = True
            log.warning(
                "%s ends with a leap, which is taken as real: %s. If it is a mistake, correct or "
                "empty that cell.",
                series.name, wild.named(series, flags),
            )  # fmt: skip

        # The forecast of an id that stopped may be for times long past.
        ends = last * 0 if series.times is None else series.times[np.arange(len(series)), last]
        early = np.flatnonzero(ends < ends.max())
        if len(early):
            latest = int(ends.argmax())
            stopped = (f"{series.sample_ids[i]} ({series.moment(i, last[i])})" for i in early)
            log.warning(
                "%s runs to %s, but some series end earlier, and are forecast from there: %s.",
                series.name, series.moment(latest, last[latest]), listing(stopped),
            )  # fmt: skip
        if unread.any():
            names = (
                self.model.names[targets[i]] + series.whose(sample, "of")
                for sample, i in np.argwhere(unread)
            )
            log.warning(
                "%s has no reading in the last %d steps for %s, so that forecast is left empty.",
                series.name, self.model.config.data.window, listing(names),
            )  # fmt: skip

    def _require_known(self) -> None:
        """Refuses a series that lacks the known inputs of its horizon."""
        series = self.source.series
        known = self.model.state.known
        times = self.times
        absent = np.isnan(self.horizons.values[..., known])
        offsets = None
        if times is not None and series.utc_offsets is not None and known:
            instants = _instants(series, times)
            offsets = _offsets_at(series, instants)
            absent &= (instants + offsets == times)[..., None]  # the clock may skip an hour
        for sample in np.flatnonzero(absent.any(axis=(1, 2))):
            rows = np.flatnonzero(absent[sample].any(axis=1))
            first, last = self.horizons.steps[sample, rows[[0, -1]]]
            if times is not None:
                ends = ((sample, [row]) for row in rows[[0, -1]])
                first, last = (
                    in_words(series.spelt(times[at], None if offsets is None else offsets[at]))
                    for at in ends
                )
            names = np.take(self.model.names, known)[absent[sample].any(axis=0)]
            columns = dict.fromkeys(name.partition("=")[0] for name in names)
            raise InputError(
                f"A forecast needs {self.horizon} rows after the last target, with the known "
                f"columns filled in and the target left empty. In {series.name}, add "
                f"{listing(columns)} for the {len(rows)} rows{series.whose(sample, 'of series')} "
                f"from {first} to {last}."
            )


def _ends_with_leap(past: members.Past) -> np.ndarray:
    """Flags the (samples, targets) whose last change dwarfs all others."""
    changes = abs(np.diff(past, axis=1, prepend=np.nan))
    largest = np.nan_to_num(changes[:, :-1]).max(axis=1, initial=0)
    enough = (changes == changes).sum(axis=1) >= wild.LEAST_READINGS
    return enough & (largest > 0) & (changes[:, -1] > LEAP * largest)


def future_times(series: Series, origins: Positions, horizon: int) -> np.ndarray | None:
    """Returns the times of the rows that are there, and then those of the series' axis.

    Args:
        series: The data.
        origins: Each one's first step that is forecast.
        horizon: How many steps are.

    Returns:
        Times of (samples, horizon); or None if there are none, or too few to go on from.
    """
    if series.times is None or not series.axis.step:
        return None
    steps = origins[:, None] + np.arange(horizon)
    known = np.minimum(steps, series.lengths[:, None] - 1)
    times = np.take_along_axis(series.times, known, axis=1)
    return np.where(steps > known, series.axis.after(times, steps - known), times)


def _offsets_at(series: Series, instants: np.ndarray) -> np.ndarray:
    """Returns the UTC offsets at (samples, n) instants. Without a zone, the latest row's holds."""
    if series.axis.zone:
        return offsets_of(in_zone(instants.ravel(), series.axis.zone)).reshape(instants.shape)
    rows = []
    for sample, length in enumerate(series.lengths):
        offsets = np.asarray(series.utc_offsets)[sample, :length]
        known = np.asarray(series.times)[sample, :length] - offsets
        rows.append(offsets[(np.searchsorted(known, instants[sample], "right") - 1).clip(0)])
    return np.stack(rows)


def _instants(series: Series, local: np.ndarray) -> np.ndarray:
    """Returns (samples, n) times of the local clock in UTC."""
    return local - _offsets_at(series, local - _offsets_at(series, local))


def _as_the_clocks_go(
    series: Series, origins: Positions, local: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the instants to forecast and their steps. A clock change skips or repeats a step."""
    last = np.take_along_axis(np.asarray(series.times), origins[:, None] - 1, axis=1)
    paces = np.diff(local, prepend=last)
    if series.axis.slots or np.ptp(paces) or paces.max() > seasons.HOUR:
        return _instants(series, local), np.indices(local.shape)[1]
    instants = _instants(series, last) + paces.cumsum(axis=1)
    steps = (instants + _offsets_at(series, instants) - local[:, :1]) // paces
    return instants, steps


def _draw_backtest(axis: plots.Axes, x: np.ndarray, trial: backtests.Trial, target: int) -> None:
    """Draws the model's forecast of steps that are known, beside that of its best baseline."""
    cells = 0, slice(len(x)), target
    truth = trial.truth[cells]
    if np.isnan(truth).all():
        return

    def error(forecast: Future) -> float:
        """Returns the mean absolute error."""
        return np.mean(abs(forecast[cells] - truth), where=~np.isnan(truth))

    name, best = min(trial.rivals.items(), key=lambda rival: error(rival[1]))
    axis.plot(x, best[cells], "--", color=plots.GREY, lw=1.2, label="best baseline")
    _draw_band(axis, x, trial.model, 0, target, plots.GREEN, "backtest")
    title = f"Backtest MAE {error(trial.model[0]):.4g}; {name} has {error(best):.4g}"
    axis.set_title(title, loc="right", fontsize=9)


def _draw_band(
    axis: plots.Axes, x: Any, future: list[Future], row: int, target: int, colour: str, label: str
) -> None:
    """Draws one series' forecast over `x`, with its band if it has one."""
    value, *band = np.stack(future)[:, row, : len(x), target]
    if band:
        axis.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)
        label += " and 90% band"
    axis.plot(x, value, ".-", color=colour, lw=1.3, ms=4, label=label)
