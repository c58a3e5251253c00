"""The picture of a forecast: the history, a backtest beside its best baseline, and what follows."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tst_jax.core import plots
from tst_jax.jobs.forecast import backtests, members
from tst_jax.jobs.forecast.members import Forecaster
from tst_jax.series.windows import Windows, ending_at

MOST_PANELS, HORIZONS, LEAST_STEPS = 4, 5, 48


def outlook(model: Forecaster, windows: Windows, tested: Forecaster) -> Figure:
    """Draws a panel for each of the first series and targets. `tested` makes the backtest."""
    windows = windows[:MOST_PANELS]
    series = windows.series
    horizon = model.network.horizon
    targets = model.state.targets
    future = members.after(model, windows, backtests.BAND if model.state.calibration else ())
    planned = windows.longer(horizon).take()[0][..., members.known_channels(model)]
    unplanned = planned.size and np.isnan(planned).all()  # the file does not say what will be
    origins = windows.spans.stop - horizon
    starts = origins - np.minimum(horizon, origins // 3)
    earlier = ending_at(series, windows.spans.sample, starts + horizon, windows.length)
    shown = list(itertools.product(range(len(windows)), range(len(targets))))[:MOST_PANELS]
    figure, axes = plots.panels(len(shown), 1, (9, 1.2 + 2 * len(shown)))
    for axis, (row, target) in zip(axes, shown, strict=True):
        origin = origins[row]
        x = np.arange(origin + horizon)
        if series.times is not None and series.times.shape[1] >= len(x):
            x = series.times[row, : len(x)]
        steps = np.arange(max(0, origin - max(HORIZONS * horizon, LEAST_STEPS)), origin)
        history = series.values[row, steps, targets[target]]
        axis.plot(x[steps], history, ".-", color=plots.BLUE, lw=1.3, ms=2, label="history")
        (trial,) = backtests.trials(tested, earlier[row : row + 1])
        _backtest(axis, x[starts[row] : origin], trial, target)
        if not unplanned:
            lines = [values[row, :, target] for values in future]
            _with_band(axis, x[origin:], lines, plots.ORANGE, "forecast")
        whose = f"{series.sample_ids[row]}: " if len(series) > 1 else ""
        axis.set_ylabel(plots.literal(whose + model.names[targets[target]]))
    return plots.finish_series(figure, axes, x)


def _backtest(axis: Axes, x: np.ndarray, trial: backtests.Trial, target: int) -> None:
    cells = 0, slice(len(x)), target
    truth = trial.truth[cells]
    if np.isnan(truth).all():
        return

    def error(forecast: np.ndarray) -> float:
        return float(np.mean(abs(forecast[cells] - truth), where=~np.isnan(truth)))

    best = min(trial.rivals, key=lambda name: error(trial.rivals[name]))
    axis.plot(x, trial.rivals[best][cells], "--", color=plots.GREY, lw=1.2, label="best baseline")
    _with_band(axis, x, [values[cells] for values in trial.model], plots.GREEN, "backtest")
    errors = f"Backtest MAE {error(trial.model[0]):.4g}; {best} has {error(trial.rivals[best]):.4g}"
    axis.set_title(errors, loc="right", fontsize=9)


def _with_band(axis: Axes, x: np.ndarray, lines: list[np.ndarray], colour: str, label: str) -> None:
    value, *band = lines
    if band:
        axis.fill_between(x, band[0], band[1], color=colour, alpha=0.2, linewidth=0)
        label += " and 90% band"
    axis.plot(x, value, ".-", color=colour, lw=1.3, ms=4, label=label)
