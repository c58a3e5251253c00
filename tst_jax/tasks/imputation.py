"""Imputation: filling the gaps of a series."""

import math

import numpy as np
from jaxtyping import Bool
from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.data import windows
from tst_jax.data.series import CHUNK_CELLS, Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.nn import methods
from tst_jax.tasks import cells, sizing
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained

METHOD = "impute"
FIXED = cells.FIXED | {"data.horizon": None}
RECIPE = {
    "model.fill": "interpolation",
    "model.instance_norm": "centre",
    "model.dropout": 0.05,
    "mask.kind": "mixed",
    "train.learning_rate": 2e-3,
    "train.huber_delta": 1.0,
    "train.refit": False,
}
LONGEST_WHOLE_WINDOW = 256
# How known cells are hidden to score imputation: (share of cells, steps per gap).
GAP_PATTERNS = {
    "random 12.5%": (0.125, 1),
    "random 25%": (0.25, 1),
    "random 37.5%": (0.375, 1),
    "random 50%": (0.5, 1),
    "6-step outages 25%": (0.25, 6),
}
MOST_IMPUTED_WINDOWS = 3000  # beyond this, evenly spaced windows are scored


def size_windows(config: ConfigDict, data: Description) -> ConfigDict:
    typical = data.typical_length
    whole = data.series >= sizing.MANY_SERIES and data.longest <= LONGEST_WHOLE_WINDOW
    window = data.longest if whole else int(np.clip(typical // 10, min(typical, 8), 48))
    return settled(config, {"data.window": data.parent_length or window})


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    found = windows.sliding(series, spans, config.data.window)
    return found[found.count(series.observed_steps) > 0]


def size(config: ConfigDict, data: Description) -> ConfigDict:
    config = sizing.encoder(settled(config, RECIPE), data, strided=False)
    return sizing.schedule(config, data, flops=8e12, steps=4000)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    return trained.with_head("steps")


objective = cells.restoring


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    found = found[:: -(-len(found) // MOST_IMPUTED_WINDOWS)]
    patterns = {"whole channels": (1.0, 1)} if trained.hide_channels else GAP_PATTERNS

    model, line = ({name: cells.Errors(trained) for name in patterns} for _ in range(2))
    size = max(1, CHUNK_CELLS // math.prod(found.shape))
    for first in range(0, len(found), size):
        part = found[first : first + size]
        values = part.take()[0]
        for name, pattern in patterns.items():
            hidden = hidden_cells(trained, pattern, values.shape, first)
            restored, interpolated = (
                trained.all_outputs(function, part, hidden=hidden)
                for function in (methods.reconstruct, methods.interpolate)
            )
            truth = np.where(hidden, values, np.nan)
            model[name].add(trained.in_units(restored, np.where(hidden, np.nan, values)) - truth)
            line[name].add(trained.scaler.undo(interpolated) - truth)

    def summary(by_pattern: dict[str, cells.Errors]) -> Metrics:
        overall = cells.Errors(trained)
        overall.totals = np.sum([errors.totals for errors in by_pattern.values()], axis=0)
        by_gaps = {name: errors.metrics()["mse"] for name, errors in by_pattern.items()}
        return overall.metrics() | {"mse_by_gaps": by_gaps}

    name = "the training mean" if trained.hide_channels else "linear interpolation"
    return summary(model) | {"samples": len(found)}, {"name": name} | summary(line)


def hidden_cells(
    trained: Trained, pattern: tuple[float, int], shape: tuple[int, ...], first: int
) -> Bool[np.ndarray, "n time channels"]:
    """The cells hidden in windows `first` onwards. They are the same in every evaluation."""
    count, time, channels = shape
    if trained.hide_channels:
        return np.broadcast_to(np.isin(np.arange(channels), trained.hide_channels), shape)
    share, gap = pattern
    masks = []
    for number in range(first, first + count):
        rng = np.random.default_rng([number, gap, round(share * 1000)])
        blocks = (np.arange(time)[:, None] + rng.integers(gap, size=channels)) // gap
        masks.append(np.take_along_axis(rng.random((time + 1, channels)) < share, blocks, axis=0))
    return np.stack(masks)
