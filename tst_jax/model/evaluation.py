"""Scoring a model on windows with known answers, always beside a baseline."""

import logging
import math
from typing import Any

import numpy as np
from jaxtyping import Bool

from tst_jax.data.series import CHUNK_CELLS
from tst_jax.data.windows import Windows
from tst_jax.errors import InputError, listing
from tst_jax.model import baselines, functions, inference
from tst_jax.model.trained import Trained

log = logging.getLogger(__name__)

Metrics = dict[str, Any]

# How known cells are hidden to score imputation: (share of cells, steps per gap).
GAP_PATTERNS = {
    "random 12.5%": (0.125, 1),
    "random 25%": (0.25, 1),
    "random 37.5%": (0.375, 1),
    "random 50%": (0.5, 1),
    "6-step outages 25%": (0.25, 6),
}
MOST_IMPUTED_WINDOWS = 3000  # beyond this, evenly spaced windows are scored


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    """The model's metrics and the baseline's."""
    if not len(found):
        raise InputError(
            f"{found.series.name} has nothing to score: "
            f"no {found.length} steps in a row with a known answer. Give more data."
        )
    scorer = {
        "classification": _classification,
        "regression": _regression,
        "imputation": _imputation,
        "forecasting": _forecasting,
    }
    return scorer[trained.task](trained, found)


def _classification(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    truth = np.asarray(trained.encode_targets(found))
    if (truth < 0).any():
        unseen = sorted(set(np.asarray(found.targets)[truth < 0].ravel().astype(str)))
        log.warning(
            "%s has %d samples with labels that training never saw (%s). They count as errors.",
            found.series.name, (truth < 0).sum(), listing(unseen),
        )  # fmt: skip
    right = inference.scores(trained, found).argmax(axis=1) == truth
    balanced = np.mean([right[truth == label].mean() for label in np.unique(truth)])
    return (
        {
            "accuracy": float(right.mean()),
            "balanced_accuracy": float(balanced),
            "samples": len(truth),
        },
        {
            "name": "the commonest class",
            "accuracy": float((truth == trained.baseline["class"]).mean()),
        },
    )


def _regression(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    trained.encode_targets(found)  # refuses targets that do not fit the model
    truth = np.asarray(found.targets).astype(float).reshape(len(found), -1)

    def errors(estimate: np.ndarray) -> Metrics:
        return {
            "rmse": float(np.sqrt(np.mean((estimate - truth) ** 2))),
            "mae": float(np.mean(abs(estimate - truth))),
        }

    model = errors(inference.scores(trained, found)) | {"samples": len(truth)}
    return model, {"name": "the training mean"} | errors(np.array(trained.baseline["mean"]))


class _CellErrors:
    """Running totals per channel.

    `mse` and `mae` are in standard deviations of the training data.
    """

    def __init__(self, trained: Trained) -> None:
        self.trained = trained
        self.totals = np.zeros((3, trained.arch.channels))  # squares, sizes and their count

    def add(self, errors: np.ndarray) -> None:
        """Errors in original units, NaN where there is nothing to score."""
        terms = (errors**2, abs(errors), ~np.isnan(errors))
        self.totals += [np.nansum(term, axis=(0, 1)) for term in terms]

    def metrics(self) -> Metrics:
        squared, absolute, counts = self.totals
        std, cells = self.trained.statistics.scaler().scale, max(counts.sum(), 1)
        rmse = np.sqrt(squared / np.maximum(counts, 1)).tolist()
        channels = zip(self.trained.channel_names, rmse, counts, strict=True)
        return {
            "mse": float((squared / std**2).sum() / cells),
            "mae": float((absolute / std).sum() / cells),
            "rmse_by_channel": {name: value for name, value, count in channels if count},
        }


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


def _imputation(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    found = found[:: -(-len(found) // MOST_IMPUTED_WINDOWS)]
    patterns = {"whole channels": (1.0, 1)} if trained.hide_channels else GAP_PATTERNS

    model, line = ({name: _CellErrors(trained) for name in patterns} for _ in range(2))
    size = max(1, CHUNK_CELLS // math.prod(found.shape))
    for first in range(0, len(found), size):
        part = found[first : first + size]
        values = part.take()[0]
        for name, pattern in patterns.items():
            hidden = hidden_cells(trained, pattern, values.shape, first)
            restored, interpolated = (
                trained.scaler.undo(trained.all_outputs(function, part, hidden=hidden))
                for function in (functions.reconstruct, functions.interpolate)
            )
            truth = np.where(hidden, values, np.nan)
            model[name].add(trained.statistics.plausible(restored) - truth)
            line[name].add(interpolated - truth)

    def summary(by_pattern: dict[str, _CellErrors]) -> Metrics:
        overall = _CellErrors(trained)
        overall.totals = np.sum([errors.totals for errors in by_pattern.values()], axis=0)
        by_gaps = {name: errors.metrics()["mse"] for name, errors in by_pattern.items()}
        return overall.metrics() | {"mse_by_gaps": by_gaps}

    name = "the training mean" if trained.hide_channels else "linear interpolation"
    return summary(model) | {"samples": len(found)}, {"name": name} | summary(line)


def _forecasting(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    horizon, season = trained.arch.horizon, trained.baseline["season"]
    standard = trained.statistics.scaler()
    model, last, seasonal, ridge = (_CellErrors(trained) for _ in range(4))
    for part, outputs in trained.outputs(functions.forecast, found):
        past, truth = np.split(part.take()[0], [-horizon], axis=1)
        past = baselines.carried_forward(standard.apply(past))
        model.add(trained.statistics.plausible(trained.scaler.undo(outputs)) - truth)
        last.add(standard.undo(baselines.seasonal(past, horizon, 1)) - truth)
        seasonal.add(standard.undo(baselines.seasonal(past, horizon, season)) - truth)
        ridge.add(standard.undo(baselines.ridge(past, np.asarray(trained.ridge))) - truth)
    baseline = {
        "name": "the last value",
        **last.metrics(),
        "seasonal": {"name": f"a repeat of the last {season} steps"} | seasonal.metrics(),
        "ridge": {"name": "ridge regression"} | ridge.metrics(),
    }
    return model.metrics() | {"samples": len(found)}, baseline
