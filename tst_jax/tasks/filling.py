"""Filling whole series, from windows that overlap."""

from collections.abc import Sequence

import numpy as np

from tst_jax.data import kinds, windows
from tst_jax.data.series import Series, Values
from tst_jax.data.windows import Spans, Windows
from tst_jax.nn import methods
from tst_jax.tasks import intervals
from tst_jax.tasks.trained import TASK, Trained
from tst_jax.training import batching

OVERLAP = 4  # windows over each step when their outputs are blended


def impute(trained: Trained, series: Series, levels: Sequence[float] = ()) -> list[Values]:
    """The series' values with every gap filled, and then each quantile. Padding stays NaN."""
    values = np.array(series.values, float)
    gaps = np.isnan(values) & (np.arange(values.shape[1]) < series.lengths[:, None])[..., None]
    outputs = estimates(trained, series)
    filled = np.where(gaps, trained.in_gaps(outputs, values), values)
    if not levels:
        return [filled]
    shifts = intervals.offsets(
        trained.calibration, trained.spread(outputs), distances(values), levels
    )
    return [
        filled,
        *(np.where(gaps, trained.in_gaps(outputs, values, own), values) for own in shifts),
    ]


def estimates(trained: Trained, series: Series, linear: bool = False) -> np.ndarray:
    """Scaled outputs, or else the linear fill alone, for every step that is near a gap."""
    network = trained.imputer or TASK
    arch = trained.architectures[network]
    found = windows.sliding(
        series, Spans.whole(series), arch.window, max(1, arch.window // OVERLAP)
    )
    found = found[found.count(np.isnan(series.values).any(axis=2)) > 0]
    function = methods.linear_part if linear else methods.reconstruct
    width = arch.channels * (2 if arch.intervals and not linear else 1)
    return blended(trained, function, found, network, width)


def distances(values: Values) -> np.ndarray:
    """From each cell to the nearest reading."""
    before, after = kinds.neighbours(values)
    steps, time = np.arange(values.shape[1])[:, None], values.shape[1]
    return np.minimum(
        np.where(before < 0, time, steps - before), np.where(after == time, time, after - steps)
    )


def blended(
    trained: Trained, function: batching.Function, found: Windows, network: str, width: int
) -> np.ndarray:
    """Per-step outputs averaged over windows.

    Each fades out towards its ends, so there are no seams.
    """
    total = np.zeros((*found.series.values.shape[:2], width), np.float32)
    weight = np.zeros((*total.shape[:2], 1), np.float32)
    for part, outputs in trained.outputs(function, found, network):
        taper = np.sin(np.pi * (np.arange(outputs.shape[1]) + 0.5) / outputs.shape[1])[:, None] ** 2
        for sample, start, stop, output in zip(
            part.spans.sample, part.spans.start, part.spans.stop, outputs, strict=True
        ):
            total[sample, start:stop] += (taper * output)[: stop - start]
            weight[sample, start:stop] += taper[: stop - start]
    return np.divide(total, weight, out=total, where=weight > 0)
