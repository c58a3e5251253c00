"""The settings that say how to read a source."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tst_jax.config.keys import TASKS, Entry
from tst_jax.io.timing import Timing
from tst_jax.series import folded
from tst_jax.series.scaling import Statistics

_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


@dataclass(frozen=True)
class Reading:
    """How to read a source. Most fields mean what the `data.*` config keys mean."""

    task: str | None = None
    layout: str | None = None
    channels: tuple[str, ...] | None = None
    id_column: str | None = None
    variable_column: str | None = None
    time_column: tuple[str, ...] | None = None
    target_column: tuple[str, ...] | None = None
    missing_value: tuple[str, ...] | None = None
    quality_columns: tuple[str, ...] = ()
    labels: str | None = None
    detection_limit: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    duplicates: str = "refuse"
    encoding: str | None = None
    sheet: str | None = None
    window: int | None = None
    horizon: int | None = None
    remaining_life: int | None = None
    group_column: str | None = None
    known_columns: tuple[str, ...] = ()
    static_columns: tuple[str, ...] = ()
    # The (length, channels) of a model's input. Set, it makes ids, times and labels optional.
    expected: tuple[int, int] | None = None
    # Spares memory: a table's values may stay float32, and be a view of the table's own.
    in_place: bool = False
    local_clock: bool = False  # steps follow it and any timetable, if the task forecasts
    timetable: tuple[Any, ...] | None = None
    # What the training data was like, by which later data is judged.
    timing: Timing | None = None
    codes: Mapping[str, Sequence[float]] | None = field(default=None, compare=False, repr=False)
    # Each channel's least and greatest reading in training, so that no later one passes for a code.
    extremes: Sequence[Sequence[float]] = field(default=(), compare=False, repr=False)

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Reading":
        own = {f.name: settings[f.name] for f in dataclasses.fields(cls) if f.name in settings}
        own = {name: tuple(x) if isinstance(x, list) else x for name, x in own.items()}
        if own.get("timing"):
            own["timing"] = Timing(*own["timing"])
        return cls(**own)

    replace = dataclasses.replace

    def knowing(self, training: Statistics) -> "Reading":
        return self.replace(extremes=np.stack([training.minimum, training.maximum], 1).tolist())

    def missing_words(self, column: str | None = None) -> list[str]:
        """Those of `missing_value` that hold everywhere, or in this column."""
        pairs = (word.rpartition("=") for word in self.missing_value or ())
        owners = ("", folded(column or ""))
        return [word.strip() for owner, _, word in pairs if folded(owner) in owners]

    @property
    def literal(self) -> bool:
        """Whether an empty `missing_value` says that no number or label is a code for missing."""
        return self.missing_value == ()

    def finds_codes(self, column: str) -> bool:
        """Whether a column's codes are left to detection. The user's own numbers end that."""
        return not (self.literal or any(map(_NUMBER.fullmatch, self.missing_words(column))))

    @property
    def columns_with_codes(self) -> list[str]:
        return [owner for word in self.missing_value or () if (owner := word.rpartition("=")[0])]

    def without_codes(self, values: np.ndarray, column: str | None = None) -> np.ndarray:
        """NaN for those of the words that are numbers, and so match in any spelling."""
        codes = [float(word) for word in self.missing_words(column) if _NUMBER.fullmatch(word)]
        if not codes:
            return values
        kind = values.dtype if values.dtype.kind == "f" else float  # -999.9 is not one in float32
        return np.where(np.isin(values, np.array(codes, kind)), np.nan, values)

    @property
    def needs(self) -> Entry:
        return TASKS[self.task] if self.task else Entry("")

    @property
    def by_local_clock(self) -> bool:
        return self.needs.forecasts and self.local_clock

    @property
    def supervised(self) -> bool:
        return self.needs.labels is not None
