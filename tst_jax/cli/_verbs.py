"""One interface to the verbs of a trained model, for the commands that apply it."""

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tst_jax import checkpoint, files, tasks
from tst_jax.corpus.reader import open_for
from tst_jax.io.overrides import changed_reading
from tst_jax.io.source import ARRAYS, Content, Source, array_content, named_bands, stacked
from tst_jax.io.tables.frames import PARQUET
from tst_jax.io.tables.output import frame_content
from tst_jax.io.text import named_suffix
from tst_jax.model import answer_tables, answers, api, detections, explanations, forecasts, saved
from tst_jax.model.jittable import calendar_shape, input_length
from tst_jax.model.streaming import Parts
from tst_jax.model.unfilled import Limits
from tst_jax.report import events, summary, weights
from tst_jax.trained import Trained, estimates
from tst_jax.training.feed import in_background

if TYPE_CHECKING:  # Matplotlib is slow to import, and only --plot needs it
    from matplotlib.figure import Figure

Model = Trained
PASSED_ON = ("mark", "per_step", "repair", "false_alarms", "causal", "whole_system", "by_channel")


def _not_offered() -> Any:
    raise NotImplementedError


@dataclass(frozen=True)
class Answer:
    """What a verb gives. Each form is made only when it is asked for."""

    content: Callable[[Path], Content]  # a writer, in the format of this path
    picture: Callable[[], "Figure"] = _not_offered
    lines: Callable[[], Iterable[str]] = list  # for standard output
    notes: Callable[[], Iterable[str]] = list  # for standard error
    events: Callable[[], pd.DataFrame] = _not_offered


def load(path: str, overrides: dict[str, str]) -> Model:
    """Returns the saved model, with the user's changes to how its input is read."""
    model = saved.load(path)
    return model.replace(reading=changed_reading(model.reading, overrides))


def read(model: Model, verb: str, path: str) -> Source:
    """Returns the input as the model reads it, if the model has this verb."""
    return api.read_for(model, path, verb)


def least_rows(model: Model, verb: str, source: Source, options: dict[str, Any]) -> int:
    """Returns a lower bound on the rows of the answer's table, without computing it."""
    series = source.series
    if verb == "forecast":
        return len(series) * model.arch.horizon
    if verb == "predict":
        return len(answers.prediction_windows(model, source))
    by_step = verb in ("detect", "explain") or options.get("per_step")
    if source.rows and (by_step or verb == "impute"):
        return len(source.rows[0])
    return int(series.lengths.sum()) if by_step else len(series)


def answer(model: Model, verb: str, source: Source, **options: Any) -> Answer:
    """Returns what the verb gives for the source."""
    return VERBS[verb](model, source, **options)


def parts(model: Model, path: str, verb: str, options: dict[str, Any]) -> tuple[Parts, dict]:
    """Returns a corpus's answers as numbered tables, and a record of all that they depend on."""
    answers.require(model, "detect" if options.get("repair") else verb)
    settings: dict[str, Any] = {
        "levels": answers.levels_for(model, options.get("quantiles")),
        "limits": Limits.of(options.get("max_gap"), options.get("inside", False)),
    }
    settings |= {name: options[name] for name in PASSED_ON if name in options}
    corpus = open_for(path, model.reading)
    tables = Parts(model, corpus, verb, **settings)
    job = {"command": verb, "options": repr(settings), "parts": len(tables)}
    job |= {"corpus": corpus.fingerprint, "model": checkpoint.digest(*saved.to_record(model))}
    return tables, job


def evaluate(model: Model, path: str) -> tuple[dict, str]:
    """Returns the model's metrics on a file, and the same in words."""
    metrics = answers.evaluate(model, read(model, "evaluate", path).series)
    return metrics, summary.as_text(metrics, tasks.find(model.task).METRICS)


def export(
    path: str, out: Path, method: str | None, quantiles: str | None, calendar: bool, causal: bool
) -> None:
    """Writes the StableHLO artifact of a saved model, and prints how to call it."""
    from tst_jax.interop.export import export as serialised

    model = saved.load(path)
    method = method or tasks.find(model.task).METHOD
    files.write(out, serialised(model, method, quantiles, calendar, causal))
    length = input_length(model, method)
    shape = f"(batch, {length}, {model.arch.channels})"
    print(f"{out} runs `{method}` on float32 arrays of shape {shape}.")
    steps, features = calendar_shape(model, method, length)
    if calendar:
        print(f"Its second argument is the calendar, of shape (batch, {steps}, {features}).")
    elif features:
        print("The model does better with the times of its steps: --calendar lets it take them.")
    print("JAX promises to load it for six months. Keep the model, to export it again.")
    if method == "predict" and model.classes:
        print(f"It gives the probabilities of the classes {model.classes}.")


def _predict(model: Model, source: Source) -> Answer:
    table = answer_tables.predictions(model, source)

    def content(path: Path) -> Content:
        if named_suffix(path) not in ARRAYS:
            return frame_content(table, path)
        array = table.filter(regex="^prediction").to_numpy()
        array = _without_objects(array) if array.dtype == object else array
        return array_content(array[:, 0] if array.shape[1] == 1 else array, path)

    return Answer(content)


def _without_objects(labels: np.ndarray) -> np.ndarray:
    """Returns labels that NumPy need not pickle. An absent one is NaN, or empty among words."""
    absent = pd.isna(labels)
    if all(isinstance(label, numbers.Real) for label in labels[~absent]):
        return np.where(absent, np.nan, labels).astype(float)
    return np.where(absent, "", labels).astype(str)


def _impute(
    model: Model,
    source: Source,
    mark: bool,
    insert_missing: bool,
    quantiles: str | None,
    max_gap: str | None,
    inside: bool,
    repair: bool,
    false_alarms: float | None,
) -> Answer:
    limits = Limits.of(max_gap, inside)
    levels = answers.levels_for(model, quantiles)
    as_read = source.series
    source = detections.to_fill(model, source, repair, false_alarms)
    series = source.series
    values, *bands = answers.impute(model, source, levels, limits)

    def content(path: Path) -> Content:
        return source.filled_file(values, path, mark, insert_missing, named_bands(levels, bands))

    def picture() -> "Figure":
        from tst_jax.report import pictures

        return pictures.filled_gaps(series, values, bands)

    def notes() -> Iterable[str]:
        filled, left = source.origin.count_gaps(as_read, values, insert_missing)
        yield f"Filled {filled:,} cells" + (f", and left {left:,} as they were." if left else ".")
        if series.rejected is not None:
            yield f"Repaired {series.rejected.sum():,} readings."
        if source.rows and not insert_missing:
            present = np.zeros(values.shape[:2], bool)
            present[source.rows] = True
            absent = series.lengths.sum() - present.sum()
            if absent:
                yield f"{absent:,} timestamps have no row; --insert-missing adds them."

    return Answer(content, picture, notes=notes)


def _detect(
    model: Model,
    source: Source,
    false_alarms: float | None,
    by_channel: bool,
    causal: bool,
    whole_system: bool,
) -> Answer:
    limit = detections.limit_for(false_alarms)
    detection = detections.Detection(model, source, limit, causal, whole_system)
    compiled = in_background(estimates.rehearse, model)  # for what was expected

    def content(path: Path) -> Content:
        table = detection.table(by_channel)
        compiled.result()
        return frame_content(table, path, source.origin.dialect)

    return Answer(
        content,
        lambda: events.picture(detection),
        lambda: events.lines(detection),
        events=detection.events,
    )


def _explain(model: Model, source: Source, target: str | None, progress: Callable) -> Answer:
    explanation = explanations.explain(model, source, target, progress)

    def content(path: Path) -> Content:
        if named_suffix(path) in ARRAYS:
            return array_content(explanation.array, path)
        return frame_content(explanation.table(), path, source.origin.dialect)

    return Answer(content, lambda: weights.picture(explanation), lambda: weights.lines(explanation))


def _forecast(model: Model, source: Source, quantiles: str | None) -> Answer:
    future = forecasts.forecast(model, source, answers.levels_for(model, quantiles))

    def content(path: Path) -> Content:
        if named_suffix(path) in ARRAYS:
            return array_content(stacked(future.values, future.bands), path)
        table = answer_tables.forecasts(model, source, future, named_suffix(path) not in PARQUET)
        return frame_content(table, path, source.origin.dialect)

    def picture() -> "Figure":
        from tst_jax.report import pictures

        return pictures.forecast(model, source)

    return Answer(content, picture)


def _embed(model: Model, source: Source, per_step: bool) -> Answer:
    def content(path: Path) -> Content:
        if named_suffix(path) in ARRAYS:
            return array_content(answers.embed(model, source.series, per_step), path)
        return frame_content(answer_tables.embeddings(model, source, per_step), path)

    return Answer(content)


VERBS: dict[str, Callable[..., Answer]] = {
    "predict": _predict,
    "impute": _impute,
    "detect": _detect,
    "explain": _explain,
    "forecast": _forecast,
    "embed": _embed,
}
