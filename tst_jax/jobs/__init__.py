"""The jobs, each in its own folder, and the two ways to find one: by its task, and by its verb."""

import dataclasses
import importlib
from collections.abc import Iterator
from typing import Any

from tst_jax.config.keys import TASKS
from tst_jax.core.answers import Answer, warn_if_unlike
from tst_jax.core.job import Job, Metric, Metrics, Picture, Shown
from tst_jax.core.model import Fitted
from tst_jax.corpus.reader import read
from tst_jax.errors import InputError
from tst_jax.jobs import impute
from tst_jax.jobs.detect.answers import Detection, Repair
from tst_jax.jobs.embed import Embedding
from tst_jax.jobs.forecast.answers import Forecast
from tst_jax.jobs.impute.answers import Imputation
from tst_jax.jobs.label.answers import Explanation, Prediction
from tst_jax.jobs.zero_shot import ZeroShot as ZeroShot

VERBS = (Prediction, Imputation, Forecast, Embedding, Detection, Explanation)


def find(task: str) -> Job:
    """Returns the job of a task in `config.keys.TASKS`."""
    return importlib.import_module(TASKS[task].module).JOB


def metrics() -> dict[str, Metric]:
    """Returns those of all jobs, by key."""
    return {metric.key: metric for task in TASKS for metric in find(task).metrics}


def ask(model: Fitted, verb: str, **options: Any) -> Answer:
    """Returns the model's answer to a verb, which is still to be given its data.

    Args:
        model: Of any job. Some can do more than their own verb, as any encoder can embed.
        verb: Such as "impute".
        **options: Those of the verb. One that is None or False counts as not given.
    """
    own = find(model.config.task).verb
    kinds = {kind.NAME: kind for kind in (*VERBS, own)}
    able = {name: model if kind is own else kind.adopt(model) for name, kind in kinds.items()}
    if not able.get(verb):
        can = " and ".join(name for name in able if able[name])
        remedy = f" To {verb}, train with {kinds[verb].NEEDS}." if verb in kinds else ""
        task = model.config.task
        raise InputError(
            f"This model was trained for {task}: it can {can}, but not {verb}.{remedy}"
        )
    kind = Repair if options.pop("repair", False) else kinds[verb]
    options = {name: x for name, x in options.items() if x is not None and x is not False}
    for name in options.keys() - {field.name for field in dataclasses.fields(kind)}:
        remedy = "Add --repair, or leave it out" if name == "false_alarms" else "Leave it out"
        raise InputError(f"{name} does not apply to a plain {verb}. {remedy}.")
    return kind(able[verb], **options)  # type: ignore[arg-type]


def pictures(model: Fitted, shown: Shown) -> Iterator[Picture]:
    """Yields those of the model's job, and of the gaps that its pre-training lets it fill."""
    job = find(model.config.task)
    yield from job.pictures(model, shown)
    imputer = job.verb is not Imputation and Imputation.adopt(model)
    if imputer:
        yield from impute.JOB.pictures(imputer, shown._replace(unseen=None))


def evaluate(model: Fitted, x: Any, labels: Any = None) -> dict[str, Metrics]:
    """Returns the scores of a model, and of its baselines, on anything that training can read."""
    job = find(model.config.task)
    source = read(x, model.schema, labels, bounded=True)
    warn_if_unlike(model, source)
    series = source.series
    job.screened(model.config, series)  # for its warning
    windows = job.examples(model.config, series, model.readable(series), True)
    if not windows:
        raise InputError(
            f"{series.name} has nothing to score: "
            f"no {windows.length} steps in a row with a known answer. Give more data."
        )
    return dict(zip(("test", "baseline"), job.score(model, windows), strict=True))
