"""The tasks by name: the module of each, and what readers must know without loading it."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Entry:
    module: str  # implements `tst_jax.tasks.Task`
    labels: Literal["classes", "numbers"] | None = None
    continuous: bool = False  # a table or a matrix is one long series, and not a sample per row
    fills: bool = False  # steps without values at a sample's end are gaps, and not padding

    @property
    def forecasts(self) -> bool:
        return self.continuous and not self.fills


TASKS = {
    "classification": Entry("tst_jax.tasks.classification", labels="classes"),
    "regression": Entry("tst_jax.tasks.regression", labels="numbers"),
    "imputation": Entry("tst_jax.tasks.imputation", continuous=True, fills=True),
    "forecasting": Entry("tst_jax.tasks.forecasting", continuous=True),
    "pretraining": Entry("tst_jax.tasks.pretraining"),
}


def task_for(labels: str | None) -> str:
    """The first task that learns labels of this kind, or none."""
    return next(name for name, entry in TASKS.items() if entry.labels == labels)
