"""One module per task, found by name. `config/tasks.py` has a line for each."""

import importlib
from collections.abc import Collection, Sequence
from typing import Any, Protocol, cast

from ml_collections import ConfigDict

from tst_jax.config.tasks import TASKS
from tst_jax.objectives import Objective
from tst_jax.scoring import Metric, Metrics
from tst_jax.series.series import Series
from tst_jax.series.windows import Spans, Windows
from tst_jax.sizing import Rule, Values
from tst_jax.trained import Finished, HeldOut, Trained


class Task(Protocol):
    """What a task's module defines, in the order in which a run asks."""

    METHOD: str  # the `Model` method that gives its answer
    METRICS: Sequence[Metric]  # the first that was scored is the headline; studies use the last
    KEYS: Collection[str]  # those of `sizing.notices.OPTIONAL` that it reads
    FIXED: Values  # keys that it refuses, and the values that they keep
    CUTTING: Sequence[Rule]  # for its windows and splits
    RULES: Sequence[Rule]  # for its model and training, once the examples are counted

    def examples(self, config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
        """The windows within `spans` that have something to learn from, or to score."""

    def prepare(self, trained: Trained, fit: Windows, everything: Windows) -> Trained:
        """Adds the head, and all that is learnt before the first step, baselines included."""

    def objective(self, trained: Trained) -> Objective:
        """What its train step hides and scores."""

    def finish(self, trained: Trained, held_out: HeldOut) -> Finished:
        """Blends and calibrates. Given nothing else, it cannot see what it is scored on."""

    def answer(self, trained: Trained, outputs: Any, given: Any) -> Any:
        """From the network's outputs for the readings `given` to the user's terms; NumPy or JAX."""

    def score(self, trained: Trained, windows: Windows) -> tuple[Metrics, Metrics]:
        """The model's metrics and its baselines'."""


def find(name: str) -> Task:
    return cast(Task, importlib.import_module(TASKS[name].module))


def metrics() -> dict[str, Metric]:
    """Those of all tasks, by key."""
    return {metric.key: metric for name in TASKS for metric in find(name).METRICS}
