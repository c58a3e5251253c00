"""A model's answers as tables, with the ids and times of the input."""

import numpy as np
import pandas as pd

from tst_jax.io.source import Source
from tst_jax.model import answers
from tst_jax.model.forecasts import Forecast
from tst_jax.series.series import Values
from tst_jax.series.windows import Spans
from tst_jax.trained import Trained

DIGITS, RECENT_STEPS = 5, 50


def predictions(trained: Trained, source: Source) -> pd.DataFrame:
    windows = answers.prediction_windows(trained, source)
    scores = answers.predict_where_read(trained, windows)
    spans = windows.spans
    columns = keys(source, spans.sample, spans.stop - 1 if trained.windowed else None)
    if trained.classes is None and scores.shape[1] > 1:
        targets = zip(trained.target_names, scores.T, strict=True)
        return pd.DataFrame(columns | {f"prediction_{name}": column for name, column in targets})
    classes = zip(trained.classes or (), scores.T, strict=False)
    probabilities = {f"probability_{label}": column for label, column in classes}
    return pd.DataFrame(columns | {"prediction": answers.decide(trained, scores)} | probabilities)


def forecasts(trained: Trained, source: Source, future: Forecast, as_text: bool) -> pd.DataFrame:
    """In text, a column of whole numbers has no decimals, unless a released model wrote them."""
    as_text = as_text and trained.reading.by_local_clock
    series, horizon, times = source.series, trained.arch.horizon, future.times
    sample = np.repeat(np.arange(len(series)), horizon)
    columns = source.origin.key_columns(series, sample, None if times is None else times.ravel())
    if times is None:
        columns["step"] = (future.origins[:, None] + np.arange(horizon)).ravel()
    targets = list(trained.arch.problem.targets)
    names = [trained.names_in(series)[i] for i in targets]
    for ending, values in {"": future.values, **future.bands}.items():
        rounded = np.concatenate(_rounded(values, source.series.values, future.origins, targets))
        for name, column in zip(names, rounded.T, strict=True):
            whole = as_text and not (column % 1 > 0).any() and not (abs(column) > 2**53).any()
            columns[name + ending] = pd.array(column, "Int64") if whole else column
    return pd.DataFrame(columns)


def _rounded(values: Values, past: Values, origins: np.ndarray, targets: list[int]) -> Values:
    """To a few digits of the usual distance from the latest readings. More were not computed."""
    steps = (origins[:, None] - np.arange(1, RECENT_STEPS + 1)).clip(0)
    recent = np.asarray(past[np.arange(len(past))[:, None], steps][..., targets], float)
    distances = np.ma.masked_invalid(abs(recent - values[:, -1:]))
    usual = np.ma.median(distances, axis=1, keepdims=True).filled(0)
    factor = 10.0 ** np.ceil(DIGITS - np.log10(usual.clip(1e-30))).clip(0)
    return np.where(usual > 0, np.round(values * factor) / factor, values)


def embeddings(trained: Trained, source: Source, per_step: bool) -> pd.DataFrame:
    series = source.series
    vectors = answers.embed(trained, series, per_step)
    if per_step:
        sample, step = source.rows or Spans.whole(series).steps
        columns, vectors = keys(source, sample, step), vectors[sample, step]
    else:
        spans = answers.embedding_windows(trained, series).spans
        columns = keys(source, spans.sample, spans.stop - 1 if trained.windowed else None)
    return pd.DataFrame(columns | {f"embedding_{i}": own for i, own in enumerate(vectors.T)})


def keys(source: Source, sample: np.ndarray, step: np.ndarray | None) -> dict[str, np.ndarray]:
    series = source.series
    ids = {"id": series.sample_ids[sample]}
    if step is None:
        return ids
    if series.times is None:
        return ids | {"step": step}
    times, clock = series.times[sample, step], source.origin.local_clock
    spelled = source.origin.key_columns(
        series, sample, clock.instants(sample, times) if clock else times
    )
    return ids | {name: spelled[name] for name in spelled if name not in source.having("id")}
