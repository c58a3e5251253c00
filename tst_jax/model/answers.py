"""What a model does with a `Series`, in original units."""

import logging
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from tst_jax import tasks
from tst_jax.errors import InputError
from tst_jax.io.source import Source
from tst_jax.model.unfilled import Limits, blank_unseen
from tst_jax.nn import methods
from tst_jax.scoring import Metrics
from tst_jax.series import screening, wild
from tst_jax.series.series import Series, Values
from tst_jax.series.windows import Spans, Windows, ending_at, samples, sliding
from tst_jax.trained import TASK, WHOLE, Trained, estimates
from tst_jax.trained.quantiles import checked_levels

log = logging.getLogger(__name__)


def require(trained: Trained, action: str) -> None:
    """Refuses an action that the model was not trained for."""
    method = tasks.find(trained.task).METHOD
    able = {method: True, "impute": trained.imputer is not None, "embed": trained.arch.network}
    able |= {"detect": bool(trained.detector), "explain": method == "predict"}
    if action == "embed" and not able[action]:
        raise InputError(
            "This model has no encoder to embed with: it was trained without a network, as with "
            "--effort=quick or little data. Train it again with --config.model.network=true."
        )
    if action == "detect" and method == "impute" and not able[action]:
        raise InputError(
            "This imputer cannot detect wrong readings: it was saved by an earlier release, or "
            "with another model.fill. Train it again in a new --workdir, with --task=imputation "
            "and model.fill unset."
        )
    if not able.get(action):
        needs = {
            "predict": "--task=classification or regression",
            "explain": "--task=classification or regression",
            "impute": "--task=imputation or pretrain.epochs above 0",
            "detect": "--task=imputation",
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
        return samples(series, trained.readable(series), length)
    if source.rows is None and series.lengths.max() <= length:
        return ending_at(series, np.arange(len(series)), series.lengths, length)
    sample, step = source.rows or Spans.whole(series).steps
    return ending_at(series, sample, step + 1, length)


def evaluate(trained: Trained, series: Series) -> dict[str, Metrics]:
    task = tasks.find(trained.task)
    screening.trusted(trained.settings, series)  # for its warning
    windows = task.examples(trained.settings, series, trained.readable(series), scoring=True)
    if not len(windows):
        raise InputError(
            f"{series.name} has nothing to score: "
            f"no {windows.length} steps in a row with a known answer. Give more data."
        )
    return score(trained, windows)


def score(trained: Trained, windows: Windows) -> dict[str, Metrics]:
    """Beside the baselines; and any parts of the model alone, so that one cannot hide another."""
    task = tasks.find(trained.task)
    test, baseline = task.score(trained, windows)
    for part, outputs in trained.predictions(windows).items() if trained.arch.outputs else ():
        if part != WHOLE:
            test[part] = task.score(trained.answering(windows, {WHOLE: outputs}), windows)[0]
    return {"test": test, "baseline": baseline}


def predict(trained: Trained, windows: Windows) -> Float[np.ndarray, "n outputs"]:
    """Class probabilities, or targets."""
    return tasks.find(trained.task).answer(trained, trained.predicted(windows), None)


def predict_where_read(trained: Trained, windows: Windows) -> Float[np.ndarray, "n outputs"]:
    """As `predict`, but with NaN for a window without any reading."""
    return np.where(_unread(trained, windows)[:, None], np.nan, predict(trained, windows))


def _unread(trained: Trained, windows: Windows) -> Bool[np.ndarray, " n"]:
    """Flags the windows without any reading, and warns of them. A static input is no reading."""
    series = windows.series
    empty = windows.count(series.read_steps(len(trained.reading.static_columns))) == 0
    if trained.windowed and empty.any():  # whole samples are named as they are read
        sample, step = windows.spans.sample[empty][0], windows.spans.stop[empty][0] - 1
        log.warning(
            "%s has no reading in %s of its windows, so those get no answer. "
            "The first ends at %s%s.",
            series.name, f"{empty.sum():,}", series.moment(sample, step),
            f" of {series.sample_ids[sample]}" if len(series) > 1 else "",
        )  # fmt: skip
    return empty


def impute(trained: Trained, source: Source, levels: list[float], limits: Limits) -> list[Values]:
    """The values and then each quantile, with NaN in the gaps that are not filled."""
    limits.check(source)
    series, flags = source.series, estimates.wild_readings(trained, source.series)
    wild.warn(series, flags, "Such readings stay as they are, and no fill rests on them.")
    results = estimates.impute(trained, series, levels, flags)
    if series.rejected is not None:  # which are always replaced, so they count as readings here
        source = source.with_series(values=np.where(series.rejected, 0, series.values))
    limits.blank(source, results)
    blank_unseen(trained.unseen_hours, source.series, results)
    return results


def decide(trained: Trained, scored: Float[np.ndarray, "n outputs"]) -> np.ndarray:
    """Labels, with None where there are no probabilities; or targets."""
    if trained.classes is not None:
        mixed, unknown = len(set(map(type, trained.classes))) > 1, np.isnan(scored).any(axis=-1)
        classes = np.array(trained.classes, object if mixed or unknown.any() else None)
        labels = classes[scored.argmax(axis=-1)]
        return np.where(unknown, np.array(None), labels) if unknown.any() else labels
    return scored[..., 0] if scored.shape[-1] == 1 else scored


def levels_for(trained: Trained, quantiles: Any) -> list[float]:
    if quantiles is None:
        return []
    levels = checked_levels(quantiles)
    if not trained.calibration:
        raise InputError(
            "This model has no intervals: it was saved before they existed, or is not a default "
            "imputer or forecaster. Train it again with --task=imputation or forecasting, and "
            "leave model.fill and model.forecast_head unset."
        )
    return levels


def embedding_windows(trained: Trained, series: Series, overlap: int = 1) -> Windows:
    if not trained.windowed and overlap == 1:
        return samples(series, trained.readable(series), trained.arch.max_length)
    window = trained.arch.window
    spans = Spans.whole(series if trained.windowed else series.without_padding())
    windows = sliding(series, spans, window, max(1, window // overlap))
    return Windows(series, windows.spans, trained.arch.max_length)


def embed(trained: Trained, series: Series, per_step: bool) -> np.ndarray:
    """(samples, time, width), or else a row for each of `embedding_windows`."""
    if not per_step:
        windows = embedding_windows(trained, series)
        vectors = windows.averaged(lambda pieces: trained.all_outputs(methods.embed, pieces))
        return np.where(_unread(trained, windows)[:, None], np.nan, vectors)
    arch = trained.arch
    width = arch.blocks.d_model * (arch.channels if arch.inputs.shared_channels else 1)
    windows = embedding_windows(trained, series, estimates.OVERLAP)
    return estimates.blended(trained, methods.embed_steps, windows, TASK, width)
