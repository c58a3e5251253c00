"""What the tasks that estimate cells share."""

from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from tst_jax.linear import BLEND_WEIGHT
from tst_jax.nn import LINEAR
from tst_jax.scoring import Metric, outages, released
from tst_jax.series.series import Series
from tst_jax.series.windows import Spans, Windows, samples, sliding
from tst_jax.sizing import Description, Values
from tst_jax.trained import TASK, Finished, HeldOut, Trained

MSE = Metric("mse", "MSE (standardised)", squared=True)
KEYS = ("train.huber_delta", "model.calendar")
FIXED = {
    "train.self_training": False,
    "train.ensemble": 1,
    "train.folds": 0,
    "data.label_fraction": 1.0,
}


def catching_up(config: ConfigDict, data: Description) -> Values:
    """The latest rows say most about the next, so the model goes on with them once it is scored."""
    wanted = not config.train.refit if config.train.catch_up is None else config.train.catch_up
    return {"train.catch_up": wanted} | ({"train.refit": False} if wanted else {})


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    """Whole samples, or every window with a reading."""
    if not config.data.window:
        return samples(series, spans, config.model.max_length)
    windows = sliding(series, spans, config.data.window)
    return windows[windows.count(series.observed_steps) > 0]


def finish(trained: Trained, held_out: HeldOut) -> Finished:
    """Without anything held out, the training windows stand in, and intervals are too narrow."""
    if not trained.arch.intervals:
        return held_out.unchanged(trained)
    model, parts = held_out.validated, held_out.validation or [held_out.training]
    weight: Any
    if trained.arch.horizon:
        weight = released.share_of_correction(model, parts)
        calibration = released.calibrate_forecasts(_weighed(model, weight), parts)
    elif trained.arch.inputs.fill == "linear":
        weight = released.blend_weight(model, outages.trials(model, *parts))
        calibration = outages.calibrate(model, outages.trials(_weighed(model, weight), *parts))
    else:
        trials = list(outages.trials(model, *parts))
        weight = outages.blend_weight(trials, model.scaler)
        calibration = outages.calibrate(model, (trial.weighed(weight) for trial in trials))
    trained = _weighed(trained, weight).replace(calibration=calibration)
    model = _weighed(model, weight).replace(calibration=calibration)
    return Finished(trained, model, held_out.windows)


def _weighed(trained: Trained, weight: np.ndarray) -> Trained:
    variables = jax.tree.map(lambda leaf: leaf, trained.variables)
    variables[TASK]["batch_stats"][LINEAR][BLEND_WEIGHT] = weight
    return trained.replace(variables=variables)
