"""One module per task, found by name. `config/tasks.py` has a line for each."""

import importlib
from typing import Any, Protocol, cast

from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax.config.tasks import TASKS
from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.objectives import Objective
from tst_jax.tasks.intervals import Calibration
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained


class Task(Protocol):
    """What a task's module defines, in the order in which a run asks."""

    METHOD: str  # the `Model` method that gives its answer
    FIXED: dict[str, Any]  # keys that do not apply to it, and the values that they keep

    def size_windows(self, config: ConfigDict, data: Description) -> ConfigDict:
        """Settles `data.window` and `data.horizon`, if it cuts series into windows."""

    def examples(self, config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
        """The windows within `spans` that have something to learn from, or to score."""

    def size(self, config: ConfigDict, data: Description) -> ConfigDict:
        """Settles the model and its training."""

    def prepare(self, trained: Trained, fit: Windows, everything: Windows) -> Trained:
        """Adds the head, and all that is learnt before the first step, baselines included."""

    def objective(self, trained: Trained) -> Objective:
        """What its train step hides and scores."""

    def score(self, trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
        """The model's metrics and its baselines'."""


class WithIntervals(Task, Protocol):
    """What a task adds if its network can correct a linear fit (`Architecture.intervals`)."""

    def closed_form(self, trained: Trained, found: Windows) -> PyTree:
        """The linear fit."""

    def weigh(self, trained: Trained, found: Windows) -> PyTree:
        """Changes to the linear fit, from windows that the model has not seen."""

    def calibrate(self, trained: Trained, found: Windows) -> Calibration:
        """From the same."""


def with_intervals(name: str) -> WithIntervals:
    return cast(WithIntervals, find(name))


def find(name: str) -> Task:
    return cast(Task, importlib.import_module(TASKS[name].module))
