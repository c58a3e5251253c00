"""Scoring a model on windows with known answers, always beside a baseline."""

import functools
import logging
from typing import Any

import numpy as np
from jaxtyping import Bool

from tst_jax.data.windows import Windows
from tst_jax.errors import InputError, listing
from tst_jax.model import baselines, batching, functions, inference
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
        self.squared, self.absolute, self.count = np.zeros((3, trained.arch.channels))

    def add(self, errors: np.ndarray) -> None:
        """Errors in original units, NaN where there is nothing to score."""
        self.squared += np.nansum(errors**2, axis=(0, 1))
        self.absolute += np.nansum(abs(errors), axis=(0, 1))
        self.count += (~np.isnan(errors)).sum(axis=(0, 1))

    def metrics(self) -> Metrics:
        std, cells = self.trained.statistics.scaler().scale, max(self.count.sum(), 1)
        rmse = np.sqrt(self.squared / np.maximum(self.count, 1)).tolist()
        channels = zip(self.trained.channel_names, rmse, self.count, strict=True)
        return {
            "mse": float((self.squared / std**2).sum() / cells),
            "mae": float((self.absolute / std).sum() / cells),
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

    def hide(pattern: tuple[float, int], values: np.ndarray, first: int) -> np.ndarray:
        return np.where(hidden_cells(trained, pattern, values.shape, first), np.nan, values)

    def measure(function: batching.Function, plausible: bool) -> Metrics:
        overall, by_pattern = _CellErrors(trained), {}
        for name, pattern in patterns.items():
            own, first = _CellErrors(trained), 0
            for part, outputs in trained.outputs(
                function, found, alter=functools.partial(hide, pattern)
            ):
                truth, estimate = part.take()[0], trained.scaler.undo(outputs)
                estimate = trained.statistics.plausible(estimate) if plausible else estimate
                errors = np.where(
                    hidden_cells(trained, pattern, truth.shape, first), estimate - truth, np.nan
                )
                own.add(errors)
                overall.add(errors)
                first += len(part)
            by_pattern[name] = own.metrics()["mse"]
        return overall.metrics() | {"mse_by_gaps": by_pattern}

    name = "the training mean" if trained.hide_channels else "linear interpolation"
    model = measure(functions.reconstruct, plausible=True) | {"samples": len(found)}
    return model, {"name": name} | measure(functions.interpolate, plausible=False)


def _forecasting(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    horizon, standard, season = (
        trained.arch.horizon,
        trained.statistics.scaler(),
        trained.baseline["season"],
    )
    model, last, seasonal, ridge = (_CellErrors(trained) for _ in range(4))
    for part, outputs in trained.outputs(functions.forecast, found):
        values = part.take()[0]
        past, truth = (
            baselines.carried_forward(standard.apply(values[:, :-horizon])),
            values[:, -horizon:],
        )
        model.add(trained.statistics.plausible(trained.scaler.undo(outputs)) - truth)
        last.add(standard.undo(baselines.seasonal(past, horizon, 1)) - truth)
        seasonal.add(standard.undo(baselines.seasonal(past, horizon, season)) - truth)
        ridge.add(standard.undo(baselines.ridge(past, np.asarray(trained.ridge))) - truth)
    others = {
        "seasonal": {"name": f"a repeat of the last {season} steps"} | seasonal.metrics(),
        "ridge": {"name": "ridge regression"} | ridge.metrics(),
    }
    return model.metrics() | {"samples": len(found)}, {
        "name": "the last value"
    } | last.metrics() | others
