"""What a forecaster is compared with: repeats, and one ridge regression for all channels."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tst_jax.core import ridge
from tst_jax.series.gaps import neighbours

SEASONS = (4, 7, 12, 24, 48, 52, 96, 144, 168, 288)
PENALTY = 1e-3  # per row of the regression

Past = Float[np.ndarray, "n window channels"]
Future = Float[np.ndarray, "n horizon channels"]


def carried_forward(past: Past) -> Past:
    """Gaps take the value before them, or else the training mean."""
    return np.nan_to_num(np.take_along_axis(past, neighbours(past)[0].clip(0), axis=1))


def seasonal(past: Past, horizon: int, season: int) -> Future:
    """Repeats the last season. A season of 1 repeats the last value."""
    return past[:, past.shape[1] - season + np.arange(horizon) % season]


def linear(past: Past, weights: Float[np.ndarray, "window horizon"]) -> Future:
    """One linear map for all channels, each centred on its window's mean."""
    centre = past.mean(axis=1, keepdims=True)
    return weights.T @ (past - centre) + centre


def best_season(past: Past, future: Future, seasons: Sequence[int]) -> int:
    past, horizon = carried_forward(past), future.shape[1]
    errors = np.array([np.nansum((seasonal(past, horizon, n) - future) ** 2) for n in seasons])
    return seasons[int(np.argmax(errors <= 1.05 * errors.min()))]  # not a multiple, by luck


def fit(past: Past, future: Future) -> tuple[int, Float[np.ndarray, "window horizon"]]:
    """The best of the usual seasons, and the weights of `linear`."""
    season = best_season(past, future, [n for n in SEASONS if n <= past.shape[1]] or [1])
    past, horizon = carried_forward(past), future.shape[1]
    centre = past.mean(axis=1, keepdims=True)
    x = (past - centre).swapaxes(1, 2).reshape(-1, past.shape[1])
    y = np.nan_to_num(future - centre).swapaxes(1, 2).reshape(-1, horizon)
    return season, ridge.solve(x.T @ x, x.T @ y, PENALTY * len(x))
