"""What a forecaster is compared with, on standardised windows, and how forecasts are scored."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tst_jax.data.scaling import Scaler
from tst_jax.data.windows import Windows
from tst_jax.tasks import cells
from tst_jax.tasks.trained import Metrics, Trained

SEASONS = (4, 7, 12, 24, 48, 52, 96, 144, 168, 288)
RIDGE_PENALTY = 1e-3  # per row of the regression
FITTED_CELLS = 2**25

Past = Float[np.ndarray, "n window channels"]
Future = Float[np.ndarray, "n horizon channels"]


def carried_forward(past: Past) -> Past:
    """Gaps take the value before them, or else the training mean."""
    latest = np.maximum.accumulate(
        np.where(np.isnan(past), 0, np.arange(past.shape[1])[:, None]), axis=1
    )
    return np.nan_to_num(np.take_along_axis(past, latest, axis=1))


def seasonal(past: Past, horizon: int, season: int) -> Future:
    """Repeats the last season. A season of 1 repeats the last value."""
    return past[:, past.shape[1] - season + np.arange(horizon) % season]


def ridge(past: Past, weights: Float[np.ndarray, "window horizon"]) -> Future:
    """One linear map for all channels, each centred on its window's mean."""
    centre = past.mean(axis=1, keepdims=True)
    return weights.T @ (past - centre) + centre


def fit_baselines(
    found: Windows, scaler: Scaler, horizon: int, targets: Sequence[int]
) -> tuple[int, Float[np.ndarray, "window horizon"]]:
    """The best season and the ridge weights, from evenly spaced training windows."""
    values = scaler.apply(
        found.take(slice(None, None, 1 + len(found) * np.prod(found.shape) // FITTED_CELLS))[0]
    )[..., list(targets) or slice(None)]
    past, future = carried_forward(values[:, :-horizon]), values[:, -horizon:]
    seasons = [season for season in SEASONS if season <= past.shape[1]] or [1]
    errors = np.array([np.nansum((seasonal(past, horizon, n) - future) ** 2) for n in seasons])
    season = seasons[np.argmax(errors <= 1.05 * errors.min())]  # not a multiple that wins by luck
    centre = past.mean(axis=1, keepdims=True)
    x = (past - centre).swapaxes(1, 2).reshape(-1, past.shape[1])
    y = np.nan_to_num(future - centre).swapaxes(1, 2).reshape(-1, horizon)
    return season, np.linalg.solve(x.T @ x + RIDGE_PENALTY * len(x) * np.eye(x.shape[1]), x.T @ y)


def mase_units(found: Windows, horizon: int, season: int) -> Float[np.ndarray, "samples channels"]:
    """Each series' mean error of a seasonal repeat before its first origin; NaN if it has none."""
    series = found.series
    units = np.full((len(series), series.num_channels), np.nan)
    for sample, first in zip(*np.unique(found.spans.sample, return_index=True), strict=True):
        past = np.asarray(series.values[sample, : found.spans.stop[first] - horizon], float)
        lag = season if len(past) > season else 1
        errors = abs(past[lag:] - past[:-lag])
        units[sample] = np.nansum(errors, axis=0) / np.maximum((errors == errors).sum(axis=0), 1)
    return np.where(units > 0, units, np.nan)


class Backtest:
    """Running totals per step ahead and channel."""

    def __init__(self, trained: Trained) -> None:
        self.errors = cells.Errors(trained)
        self.totals: dict[str, np.ndarray] = {}  # sums and counts

    def add(self, truth: Future, unit: np.ndarray, forecast: Future, *band: Future) -> None:
        self.errors.add(errors := forecast - truth)
        terms = {"mae_in_units": abs(errors), "mase": abs(errors) / unit}
        if band:
            terms["coverage"] = ((band[0] <= truth) & (truth <= band[1])) + 0 * truth
        for name, term in terms.items():
            totals = np.array([np.nansum(term, axis=0), (term == term).sum(axis=0)])
            self.totals[name] = self.totals.get(name, 0) + totals

    def metrics(self) -> Metrics:
        scores: Metrics = self.errors.metrics() | {"by_step": {}}
        for name, (sums, counts) in self.totals.items():
            if counts.any():
                scores[name] = float(sums.sum() / counts.sum())
                scores["by_step"][name] = (sums.sum(axis=1) / counts.sum(axis=1).clip(1)).tolist()
        sums, counts = self.totals["mae_in_units"].sum(axis=1).tolist()
        channels = zip(self.errors.trained.channel_names, sums, counts, strict=True)
        return scores | {"mae_by_channel": {name: x / n for name, x, n in channels if n}}
