"""The settings that say how to read a source."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tst_jax.config.tasks import TASKS, Entry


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

    def replace(self, **changes: Any) -> "Reading":
        return dataclasses.replace(self, **changes)

    @property
    def sentinels(self) -> list[float]:
        """Those of `missing_value` that are numbers, and so match in any spelling."""
        return [
            float(w)
            for w in self.missing_value or ()
            if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", w)
        ]

    @property
    def needs(self) -> Entry:
        return TASKS[self.task] if self.task else Entry("")

    @property
    def supervised(self) -> bool:
        return self.needs.labels is not None
