"""What a model does with a `Series`, in original units."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float

from tst_jax import tasks
from tst_jax.data import windows
from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError
from tst_jax.formats.source import Source
from tst_jax.nn import methods
from tst_jax.tasks import filling, intervals
from tst_jax.tasks.trained import TASK, Metrics, Trained


def require(trained: Trained, action: str) -> None:
    """Refuses an action that the model was not trained for."""
    own = tasks.find(trained.task).METHOD
    able = {own: True, "impute": trained.imputer is not None, "embed": True}
    if not able.get(action):
        needs = {
            "predict": "--task=classification or regression",
            "impute": "--task=imputation or pretrain.epochs above 0",
            "forecast": "--task=forecasting",
        }
        can = " and ".join(name for name, possible in able.items() if possible)
        remedy = f" To {action}, train with {needs[action]}." if action in needs else ""
        raise InputError(
            f"This model was trained for {trained.task}: it can {can}, but not {action}.{remedy}"
        )


def prediction_windows(trained: Trained, source: Source) -> Windows:
    """One per sample or, for a model of labelled steps, one ending at each row or step.

    Arrays that are no longer than its window are single windows.
    """
    series, length = source.series, trained.arch.max_length
    if not trained.windowed:
        return windows.samples(series, Spans.whole(series), length)
    if source.rows is None and series.lengths.max() <= length:
        return windows.ending_at(series, np.arange(len(series)), series.lengths, length)
    sample, step = source.rows or Spans.whole(series).steps
    return windows.ending_at(series, sample, step + 1, length)


def evaluate(trained: Trained, series: Series) -> dict[str, Metrics]:
    task = tasks.find(trained.task)
    found = task.examples(trained.settings, series, Spans.whole(series), scoring=True)
    if not len(found):
        raise InputError(
            f"{series.name} has nothing to score: "
            f"no {found.length} steps in a row with a known answer. Give more data."
        )
    return score(trained, found)


def score(trained: Trained, found: Windows) -> dict[str, Metrics]:
    """Beside the baselines; and the networks alone too, so that a closed-form fit hides nothing."""
    task = tasks.find(trained.task)
    test, baseline = task.score(trained, found)
    if trained.networks is not trained:
        test["network"] = task.score(trained.networks, found)[0]
    return {"test": test, "baseline": baseline}


def decide(trained: Trained, scored: Float[np.ndarray, "n outputs"]) -> np.ndarray:
    if trained.classes is not None:
        mixed = len(set(map(type, trained.classes))) > 1
        return np.array(trained.classes, object if mixed else None)[scored.argmax(axis=-1)]
    return scored[..., 0] if scored.shape[-1] == 1 else scored


def levels_for(trained: Trained, quantiles: Any) -> list[float]:
    if quantiles is None:
        return []
    levels = intervals.checked_levels(quantiles)
    if not trained.calibration:
        raise InputError(
            "This model has no intervals: it was saved before they existed, or is not a default "
            "imputer or forecaster. Train it again with --task=imputation or forecasting, and "
            "leave model.fill and model.forecast_head unset."
        )
    return levels


def embedding_windows(trained: Trained, series: Series, overlap: int = 1) -> Windows:
    if not trained.windowed and overlap == 1:
        return windows.samples(series, Spans.whole(series), trained.arch.max_length)
    window = trained.arch.window
    spans = Spans.whole(series if trained.windowed else series.without_padding())
    found = windows.sliding(series, spans, window, max(1, window // overlap))
    return Windows(series, found.spans, trained.arch.max_length)


def embed(trained: Trained, series: Series, per_step: bool) -> np.ndarray:
    """(samples, time, width), or else a row for each of `embedding_windows`."""
    if not per_step:
        return embedding_windows(trained, series).averaged(
            functools.partial(trained.all_outputs, methods.embed)
        )
    arch = trained.arch
    width = arch.d_model * (arch.channels if arch.shared_channels else 1)
    return filling.blended(
        trained,
        methods.embed_steps,
        embedding_windows(trained, series, filling.OVERLAP),
        TASK,
        width,
    )
