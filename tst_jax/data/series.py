"""The one data type, and the settings that say how to read it."""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from tst_jax.data import limits

if TYPE_CHECKING:
    from tst_jax.data.panels import PanelOrigin
    from tst_jax.data.tables.layouts import TableOrigin

Values = Float[np.ndarray, "samples time channels"]
CHUNK_CELLS = 2**22  # passes over the data take this much at a time, as it may be memory-mapped


@dataclass(frozen=True)
class Reading:
    """How to read a source. Most fields mean what the `data.*` config keys mean."""

    task: str | None = None
    layout: str | None = None
    channels: tuple[str, ...] | None = None
    id_column: str | None = None
    time_column: tuple[str, ...] | None = None
    target_column: tuple[str, ...] | None = None
    missing_value: tuple[str, ...] | None = None
    decimal: str | None = None
    day_first: bool | None = None
    timezone: str | None = None
    duplicates: str = "refuse"
    encoding: str | None = None
    sheet: str | None = None
    window: int | None = None
    # The (length, channels) of a model's input. Set, it makes ids, times and labels optional.
    expected: tuple[int, int] | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Reading":
        own = {f.name: settings[f.name] for f in dataclasses.fields(cls) if f.name in settings}
        return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in own.items()})  # type: ignore[arg-type]

    @property
    def sentinels(self) -> list[float]:
        """Those of `missing_value` that are numbers, and so match in any spelling."""
        return [
            float(w)
            for w in self.missing_value or ()
            if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", w)
        ]

    @property
    def supervised(self) -> bool:
        return self.task in ("classification", "regression")

    @property
    def per_step(self) -> bool:
        return self.task in ("imputation", "forecasting")


@dataclass(frozen=True, eq=False)
class Series:
    """Samples padded to one length, in original units, with NaN for missing cells and padding."""

    values: Values
    lengths: Int[np.ndarray, " samples"]
    name: str = "the data"  # what messages call it
    # A label or several targets per sample or, with `labels_steps`, per step. None or NaN if
    # absent.
    targets: Shaped[np.ndarray, "samples ..."] | None = None
    labels_steps: bool = False
    channels: tuple[str, ...] | None = None
    ids: Shaped[np.ndarray, " samples"] | None = None
    times: Shaped[np.ndarray, "samples time"] | None = None  # datetime64 or numbers
    rows: tuple[np.ndarray, np.ndarray] | None = None  # the (sample, step) of a long table's rows
    reading: Reading = field(default_factory=Reading)  # with what detection settled filled in
    ignored: tuple[str, ...] = ()  # columns that are neither channels, ids, times nor targets
    # What `data.refill` needs to give the source back in its own form. At most one is set.
    from_table: "TableOrigin | None" = None
    from_panel: "PanelOrigin | None" = None
    from_object: np.ndarray | list[Any] | None = None  # a list holds a `Series` for a DataFrame

    def __len__(self) -> int:
        return len(self.values)

    @property
    def num_channels(self) -> int:
        return self.values.shape[2]

    @property
    def channel_names(self) -> tuple[str, ...]:
        return self.channels or tuple(str(i) for i in range(self.num_channels))

    @property
    def sample_ids(self) -> Shaped[np.ndarray, " samples"]:
        return np.arange(len(self)) if self.ids is None else self.ids

    @functools.cached_property
    def observed_steps(self) -> Bool[np.ndarray, "samples time"]:
        """Which steps have a value in some channel."""
        observed = np.zeros(self.values.shape[:2], bool)
        for part in chunks(self.values):
            observed[part] = ~np.isnan(self.values[part]).all(axis=2)
        return observed

    @property
    def observed_lengths(self) -> Int[np.ndarray, " samples"]:
        """Each sample's length up to its last step with a value, and at least 1."""
        observed = self.observed_steps
        return np.where(
            observed.any(axis=1), observed.shape[1] - observed[:, ::-1].argmax(axis=1), 1
        )

    def replace(self, **changes: Any) -> "Series":
        return dataclasses.replace(self, **changes)

    def without_padding(self) -> "Series":
        """For formats that can only pad with missing values.

        To an imputer, those are gaps to fill.
        """
        return (
            self
            if self.reading.task == "imputation"
            else self.replace(lengths=self.observed_lengths)
        )


def chunks(values: Values) -> Iterator[tuple[slice, slice]]:
    """(samples, steps) slices that cover the array in order, each of bounded size."""
    samples, time, channels = values.shape
    steps = max(1, min(time, CHUNK_CELLS // channels))
    together = max(1, CHUNK_CELLS // (steps * channels))
    for first in range(0, samples, together):
        for start in range(0, time, steps):
            yield slice(first, first + together), slice(start, start + steps)


def blank(name: str, samples: int, time: int, channels: int) -> Values:
    limits.check_shape(name, samples, time, channels)
    return np.full((samples, time, channels), np.nan)


def padded(name: str, samples: Sequence[Float[np.ndarray, "time channels"]]) -> Series:
    lengths = np.array([len(sample) for sample in samples])
    values = blank(name, len(samples), int(lengths.max()), samples[0].shape[1])
    for row, sample in zip(values, samples, strict=True):
        row[: len(sample)] = sample
    return Series(values, lengths, name)
