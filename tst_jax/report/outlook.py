"""The picture of a forecast: the history, a backtest beside its best baseline, and what follows."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tst_jax.report import plots
from tst_jax.report.drawings import BLUE, GREY, ORANGE
from tst_jax.scoring import backtests, intervals
from tst_jax.series import wild
from tst_jax.series.windows import Windows, ending_at
from tst_jax.trained import WHOLE, Trained, forecasts

GREEN = "#2e8b57"
MOST_PANELS, HORIZONS, LEAST_STEPS = 4, 5, 48


def picture(trained: Trained, ahead: Windows, tested: Trained) -> Figure:
    """A panel for each of the first series and targets. The model `tested` makes the backtest."""
    arch, sample = trained.arch, ahead.spans.sample
    series = wild.without(ahead.series, forecasts.doubtful(trained, ahead)[0])
    origins, targets = ahead.spans.stop - arch.horizon, arch.problem.targets
    future = forecasts.after(trained, ahead, intervals.scored_levels(trained))
    planned = ahead.longer(arch.horizon).take()[0][..., arch.roles.known]
    if arch.roles.known and np.isnan(planned).all():
        future = []  # the file does not say what is planned
    earlier = origins - np.minimum(arch.horizon, origins // 3)
    shown = list(itertools.product(range(len(ahead)), range(len(targets))))[:MOST_PANELS]
    figure, axes = plots.panels(len(shown), 1, (9, 1.2 + 2 * len(shown)))
    for axis, (row, target) in zip(axes, shown, strict=True):
        origin, start = origins[row], earlier[row]
        stop = np.array([start + arch.horizon])
        (trial,) = backtests.trials(tested, ending_at(series, sample[[row]], stop, arch.max_length))
        steps = np.arange(max(0, origin - max(HORIZONS * arch.horizon, LEAST_STEPS)), origin)
        x = np.arange(origin + arch.horizon)
        if series.times is not None and series.times.shape[1] >= len(x):
            x = series.times[sample[row], : len(x)]
        history = series.values[sample[row], steps, targets[target]]
        axis.plot(x[steps], history, ".-", color=BLUE, lw=1.3, ms=2, label="history")
        _backtest(axis, x[start:origin], trial, target)
        if future:
            _with_band(
                axis, x[origin:], [own[row, :, target] for own in future], ORANGE, "forecast"
            )
        whose = f"{series.sample_ids[sample[row]]}: " if len(series) > 1 else ""
        axis.set_ylabel(plots.literal(whose + trained.channel_names[targets[target]]))
        if x.dtype.kind == "M":
            plots.with_dates(axis)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    figure.align_ylabels()
    return figure


def _backtest(axis: Axes, x: np.ndarray, trial: backtests.Trial, target: int) -> None:
    truth = trial.truth[0, : len(x), target]
    if np.isnan(truth).all():
        return
    own = [values[0, : len(x), target] for values in trial.model[WHOLE]]
    rivals = {name: values[0][0, : len(x), target] for name, values in trial.rivals.items()}

    def error(values: np.ndarray) -> float:
        return float(np.mean(abs(values - truth), where=~np.isnan(truth)))

    best = min(rivals, key=lambda name: error(rivals[name]))
    axis.plot(x, rivals[best], "--", color=GREY, lw=1.2, label="best baseline")
    _with_band(axis, x, own, GREEN, "backtest")
    errors = f"Backtest MAE {error(own[0]):.4g}; {best} has {error(rivals[best]):.4g}"
    axis.set_title(errors, loc="right", fontsize=9)


def _with_band(axis: Axes, x: np.ndarray, own: list[np.ndarray], colour: str, label: str) -> None:
    if len(own) > 1:
        axis.fill_between(x, own[1], own[2], color=colour, alpha=0.2, linewidth=0)
        label += " and 90% band"
    axis.plot(x, own[0], ".-", color=colour, lw=1.3, ms=4, label=label)
