"""How a source is read: what the user has set, and what `infer_schema` has settled."""

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tst_jax.config import convert
from tst_jax.config.keys import KEYS, TASKS, Entry
from tst_jax.errors import InputError, listing
from tst_jax.series import folded
from tst_jax.series.scaling import Statistics
from tst_jax.series.time import TimeAxis

# A column that has none of these has a reason instead.
ROLES = ("id", "variable", "time", "channel", "label", "static", "group", "quality")
FIXED = ("window", "horizon", "known_columns", "static_columns", "step", "kinds")  # in training
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


@dataclass(frozen=True)
class Schema:
    """The fields up to `kinds` are config keys, of which None is left to `infer_schema`.

    A model saves its schema, and that is what the schema of each later table is inferred from.
    """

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
    step: str | None = None
    duplicates: str = "refuse"
    encoding: str | None = None
    sheet: str | None = None
    window: int | None = None
    horizon: int | None = None
    remaining_life: int | None = None
    group_column: str | None = None
    known_columns: tuple[str, ...] = ()
    static_columns: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ()

    # What a table was found to have.
    columns: Mapping[str, str] = field(default_factory=dict)  # each one's role, or why it has none
    clock: Mapping[str, str] = field(default_factory=dict)  # the kind of each column of the time
    axis: TimeAxis | None = None
    inputs: tuple[str, ...] = ()  # the columns or categories that a long table's values are in
    # Where a row is a sample, each column's step and channel; where it is a day, its minute and 0.
    cells: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    names: tuple[str, ...] | None = None  # of the series' channels, if they have any
    sparse: tuple[str, ...] = ()  # the channels that a file may lack
    states: tuple[str, ...] = ()  # those of which a step has the last reading, and not the mean
    by_file: bool | None = None  # whether each of many files has series of its own
    labels_steps: bool | None = None
    codes: Mapping[str, Sequence[float]] | None = None  # for missing, by channel or target

    # What a model adds.
    expected: tuple[int, int] | None = None  # its input's (length, channels); keys are optional
    statistics: Statistics = field(default=None, compare=False, repr=False)  # type: ignore[assignment]
    local_clock: bool = True  # or else times with a zone count in UTC, as some models have learnt
    in_place: bool = False  # to spare memory, values may stay float32, and be the table's own

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Schema":
        """Returns the schema in a config's `data`, or in a `record`."""
        known = {f.name: settings[f.name] for f in dataclasses.fields(cls) if f.name in settings}
        known = {name: _as_tuples(value) for name, value in known.items()}
        if known.get("axis"):
            known["axis"] = TimeAxis(*known["axis"])
        return cls(**known)

    @property
    def record(self) -> dict[str, Any]:
        """What is saved of it, as JSON."""
        return {name: value for name, value in vars(self).items() if name != "statistics"}

    replace = dataclasses.replace

    def changed(self, overrides: Mapping[str, str | None]) -> "Schema":
        """Returns it with a command's `--config` flags. A model allows only those for reading."""
        settings = dict(vars(self))
        for key, value in overrides.items():
            name = key.removeprefix("data.")
            settings[name] = convert(key, value)
            if self.expected and (name not in SETTINGS or name in FIXED):
                raise InputError(
                    f"{key} is fixed in training. Only keys for reading the input can be changed "
                    "here."
                )
        return Schema.of(settings)

    def having(self, *roles: str) -> tuple[str, ...]:
        """Returns the columns with these roles."""
        return tuple(column for column, role in self.columns.items() if role in roles)

    def with_role(self, role: str, columns: Iterable[str | None]) -> "Schema":
        """Returns it with this role, or reason, for some columns."""
        return self.replace(columns={**self.columns, **dict.fromkeys(filter(None, columns), role)})

    @property
    def left_out(self) -> str:
        """Each column that has no role, with the reason."""
        reasons = ((column, role) for column, role in self.columns.items() if role not in ROLES)
        return listing((f"{column} ({reason})" for column, reason in reasons), 30)

    def missing_words(self, column: str | None = None) -> list[str]:
        """Returns those of `missing_value` that hold everywhere, or in this column."""
        pairs = (word.rpartition("=") for word in self.missing_value or ())
        owners = ("", folded(column or ""))
        return [word.strip() for owner, _, word in pairs if folded(owner) in owners]

    @property
    def literal(self) -> bool:
        """Whether an empty `missing_value` says that no number or label is a code for missing."""
        return self.missing_value == ()

    def finds_codes(self, column: str) -> bool:
        """Returns whether a column's codes are left to detection. The user's numbers end that."""
        return not (self.literal or any(map(_NUMBER.fullmatch, self.missing_words(column))))

    @property
    def columns_with_codes(self) -> list[str]:
        """Those that `missing_value` names."""
        return [owner for word in self.missing_value or () if (owner := word.rpartition("=")[0])]

    def without_codes(self, values: np.ndarray, column: str | None = None) -> np.ndarray:
        """Returns the values with NaN for the user's words that are numbers, in any spelling."""
        codes = [float(word) for word in self.missing_words(column) if _NUMBER.fullmatch(word)]
        if not codes:
            return values
        kind = values.dtype if values.dtype.kind == "f" else float  # -999.9 is not one in float32
        return np.where(np.isin(values, np.array(codes, kind)), np.nan, values)

    @property
    def needs(self) -> Entry:
        """What its task asks of a reader."""
        return TASKS[self.task] if self.task else Entry("")

    @property
    def supervised(self) -> bool:
        return self.needs.labels is not None

    @property
    def whole_samples(self) -> bool:
        """Whether each series is a recording with one label."""
        labelled = self.supervised or (not self.task and (self.labels or self.having("label")))
        return bool(labelled) and not (self.window or self.labels_steps or self.remaining_life)


SETTINGS = tuple(name for name in vars(Schema()) if f"data.{name}" in KEYS)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value
