"""What a task's `finish` is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from tst_jax.series.splits import Split
from tst_jax.series.windows import Windows
from tst_jax.trained.model import Trained


class Finished(NamedTuple):
    model: Trained
    validated: Trained  # answers for `windows` as it did before it had seen them
    windows: Windows | None


@dataclass(frozen=True)
class HeldOut:
    validated: Trained  # the members, before they saw what was held out from them
    training: Windows
    validation: Sequence[Windows]  # from one or two files, or none; on folds, `training` itself
    split: Split
    unlabelled: Sequence[Windows] = ()  # that a classifier guesses the classes of
    regressions: Callable[[], Any] = lambda: None  # waits for them, if the model has any

    @property
    def on_folds(self) -> bool:
        return any(windows is self.training for windows in self.validation)

    @property
    def windows(self) -> Windows | None:
        """Those that give the validation score. On folds, one member's after another's."""
        first = next(iter(self.validation), None)
        return self.training[self.split.all_held] if self.on_folds else first

    def unchanged(self, trained: Trained) -> Finished:
        return Finished(trained, self.validated, self.windows)
