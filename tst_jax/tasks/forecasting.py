"""Forecasting: the steps that follow a series."""

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.data import windows
from tst_jax.data.scaling import Scaler
from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.nn import methods
from tst_jax.objectives import Masking, Reconstruction
from tst_jax.tasks import cells, sizing
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained

METHOD = "forecast"
FIXED = cells.FIXED
RECIPE = {
    "model.instance_norm": "standard",
    "model.shared_channels": True,
    "model.dropout": 0.3,
    "train.huber_delta": 1.0,
}
SEASONS = (4, 7, 12, 24, 48, 52, 96, 144, 168, 288)
RIDGE_PENALTY = 1e-3  # per row of the regression
FITTED_CELLS = 2**25

Past = Float[np.ndarray, "n window channels"]
Future = Float[np.ndarray, "n horizon channels"]


def size_windows(config: ConfigDict, data: Description) -> ConfigDict:
    typical, many = data.typical_length, data.series >= sizing.MANY_SERIES
    horizon = config.data.horizon or int(np.clip(typical // (5 if many else 20), 1, 24))
    room = (typical - horizon) // (2 if many else 4)
    window = max(1, min(max(96, 4 * horizon), room))
    return settled(config, {"data.horizon": horizon, "data.window": window})


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    """When `scoring`, a forecast may look back past the start of its span; its targets never do."""
    length, horizon = config.model.max_length, config.data.horizon
    earliest = np.maximum(spans.start + horizon, length) if scoring else spans.start + length
    found = windows.ending_within(series, spans, earliest, length)
    return found[found.count(series.observed_steps, horizon) > 0]


def size(config: ConfigDict, data: Description) -> ConfigDict:
    config = settled(config, RECIPE)
    config = sizing.encoder(config, data, width=16 if config.model.shared_channels else 64)
    return sizing.schedule(config, data, flops=2e12, steps=2000)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    config = trained.settings
    seen = everything if config.train.refit else fit
    season, weights = _fit_baselines(seen, trained.statistics.scaler(), config.data.horizon)
    trained = trained.with_head("flat" if config.model.forecast_head == "direct" else "steps")
    return trained.replace(ridge=weights, baseline={"season": season})


def objective(trained: Trained) -> Reconstruction:
    return Reconstruction(Masking(horizon=trained.arch.horizon), trained.settings.train.huber_delta)


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    horizon, season = trained.arch.horizon, trained.baseline["season"]
    standard = trained.statistics.scaler()
    model, last, repeat, linear = (cells.Errors(trained) for _ in range(4))
    for part, outputs in trained.outputs(methods.forecast, found):
        past, truth = np.split(part.take()[0], [-horizon], axis=1)
        model.add(trained.in_units(outputs, past) - truth)
        past = carried_forward(standard.apply(past))
        last.add(standard.undo(seasonal(past, horizon, 1)) - truth)
        repeat.add(standard.undo(seasonal(past, horizon, season)) - truth)
        linear.add(standard.undo(ridge(past, np.asarray(trained.ridge))) - truth)
    baseline = {
        "name": "the last value",
        **last.metrics(),
        "seasonal": {"name": f"a repeat of the last {season} steps"} | repeat.metrics(),
        "ridge": {"name": "ridge regression"} | linear.metrics(),
    }
    return model.metrics() | {"samples": len(found)}, baseline


# The baselines work on standardised windows.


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


def _fit_baselines(
    found: Windows, scaler: Scaler, horizon: int
) -> tuple[int, Float[np.ndarray, "window horizon"]]:
    """The best season and the ridge weights, from evenly spaced training windows."""
    values = scaler.apply(
        found.take(slice(None, None, 1 + len(found) * np.prod(found.shape) // FITTED_CELLS))[0]
    )
    past, future = carried_forward(values[:, :-horizon]), values[:, -horizon:]
    seasons = [season for season in SEASONS if season <= past.shape[1]] or [1]
    errors = np.array([np.nansum((seasonal(past, horizon, n) - future) ** 2) for n in seasons])
    season = seasons[np.argmax(errors <= 1.05 * errors.min())]  # not a multiple that wins by luck
    centre = past.mean(axis=1, keepdims=True)
    x = (past - centre).swapaxes(1, 2).reshape(-1, past.shape[1])
    y = np.nan_to_num(future - centre).swapaxes(1, 2).reshape(-1, horizon)
    return season, np.linalg.solve(x.T @ x + RIDGE_PENALTY * len(x) * np.eye(x.shape[1]), x.T @ y)
