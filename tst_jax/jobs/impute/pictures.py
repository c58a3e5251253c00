"""Filled gaps, drawn over the readings."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from tst_jax.core import plots
from tst_jax.core.plots import BLUE, GREY, ORANGE
from tst_jax.jobs.impute import filling, scores
from tst_jax.series import Series, Values, chunks
from tst_jax.series.windows import Windows

PLOTTED_STEPS = 300


def restored(model: filling.Imputer, windows: Windows) -> Figure:
    """Draws the middle window, with outages cut into it."""
    series = windows[len(windows) // 2 :][:1].as_series().replace(channels=model.names)
    truth = series.values
    gap = max(min(6, -(-windows.length // 8)), windows.length // 16)
    series = series.replace(
        values=np.where(scores.holes(model, 0.25, gap, truth.shape), np.nan, truth)
    )
    values, *bands = filling.impute(model, series, scores.BAND if model.state.calibration else ())
    values[..., np.isnan(truth).all(axis=(0, 1))] = (
        np.nan
    )  # so that channels with readings are shown
    return _overlay(series, (0, slice(0, series.lengths[0])), values, bands, truth)


def filled_gaps(series: Series, values: Values, bands: Sequence[Values] = ()) -> Figure:
    """Draws the stretch whose share of filled cells is nearest to a quarter."""
    filled: np.ndarray = np.zeros(values.shape[:2])
    for part in chunks(values):
        filled[part] = (np.isnan(series.values[part]) & ~np.isnan(values[part])).mean(axis=2)
    totals = np.pad(np.cumsum(filled, axis=1), ((0, 0), (1, 0)))
    width = min(PLOTTED_STEPS, filled.shape[1])
    shares = (totals[:, width:] - totals[:, :-width]) / width
    misfit = abs(shares - 0.25 + (shares == 0) * 2)
    sample, start = map(int, np.unravel_index(misfit.argmin(), shares.shape))
    steps = slice(start, min(start + width, series.lengths[sample]))
    return _overlay(series, (sample, steps), values, bands)


def _overlay(
    series: Series,
    stretch: tuple[int, slice],
    values: Values,
    bands: Sequence[Values],
    truth: Values | None = None,
) -> Figure:
    """Draws a panel for each of the channels with most filled cells in a stretch."""
    readings = series.values[stretch]
    fills = np.where(np.isnan(readings), values[stretch], np.nan)
    x = np.asarray(series.times)[stretch] if series.dated else np.r_[stretch[1]]
    channels = np.sort(
        np.argsort(np.isnan(fills).sum(axis=0), kind="stable")[: plots.MOST_CHANNELS]
    )
    figure, axes = plots.panels(len(channels), 1, (9, 1 + 1.3 * len(channels)), sharex=True)
    for axis, channel in zip(axes, channels, strict=True):
        if bands:
            edges = [band[stretch][:, channel] for band in bands]
            low, high = np.min(edges, axis=0), np.max(edges, axis=0)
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
    return plots.finish_series(figure, axes, x)
