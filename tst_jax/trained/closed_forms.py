"""Fitting a model's linear fill or forecast on a bounded share of its windows."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import PyTree

from tst_jax.jobs.forecast import ridge as forecast
from tst_jax.jobs.impute import fitting as fill_fitting
from tst_jax.linear import released
from tst_jax.nn import LINEAR
from tst_jax.series.windows import Windows, sliding
from tst_jax.trained.model import Trained
from tst_jax.training.feed import inputs

FILL_CELLS, FORECAST_CELLS, BATCH_CELLS = 2**22, 2**26, 2**21
ROWS_PER_REGRESSOR = 10  # that a forecast gets, however many channels they have
FILL_STEPS = 2**15  # the most that a fill learns from


def fit(trained: Trained, windows: Windows) -> dict[str, PyTree]:
    """The statistics that its network starts from, if any."""
    cells = math.prod(windows.shape)
    if trained.arch.inputs.fill == "autoregression" and trained.arch.head != "corrected":
        return {LINEAR: _fill(trained, windows)}  # also where another task took over its encoder
    if not trained.arch.intervals:
        return {}
    if not trained.arch.horizon:
        apart = windows[:: windows.length if len(windows) > len(windows.series) else 1]
        return {LINEAR: released.fit(*inputs(apart.at_most(FILL_CELLS // cells), trained.scaler))}

    fits, regressors, _ = forecast.unfitted(trained.arch.problem)["weights"].shape
    rows = ROWS_PER_REGRESSOR * regressors * fits // len(trained.arch.problem.targets)
    windows = windows.at_most(max(FORECAST_CELLS // cells, rows))
    size = max(1, min(1024, BATCH_CELLS // cells))

    def batches(some: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, len(some), size):
            x = inputs(windows[some[first : first + size]], trained.scaler)[0]
            yield np.pad(x, ((0, size - len(x)), (0, 0), (0, 0)), constant_values=np.nan)

    spans, means = windows.spans, trained.scaler.apply(trained.statistics.mean).astype(np.float32)
    order = np.argsort(spans.stop / windows.series.lengths[spans.sample], kind="stable")
    earlier, later = map(batches, np.split(order, [len(order) * 3 // 4]))
    return {LINEAR: forecast.fit(trained.arch.problem, means, earlier, later)}


def _fill(trained: Trained, windows: Windows) -> PyTree:
    """From stretches longer than a window, since the first steps of each have no past."""
    arch, spans, problem = trained.arch, windows.covered, trained.arch.fill_problem
    longest = int((spans.stop - spans.start).max())
    steps = min(FILL_STEPS, FILL_CELLS // arch.channels)
    most = max(problem.window, min(fill_fitting.SOLVED_WINDOWS * problem.window, steps // 4))
    length = -(-longest // -(-longest // most))
    stretches = sliding(windows.series, spans, length, length).at_most(steps // length)
    x, valid = inputs(stretches, trained.learning_scaler, arch.calendar)
    x = np.pad(x, ((0, 0), (0, 0), (0, problem.channels + problem.calendar - x.shape[2])))
    return fill_fitting.fit(problem, x, valid, trained.radians, trained.kinds.meters)
