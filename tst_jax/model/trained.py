"""All that a saved model holds, and how it meets a `Series`."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from etils import epath
from jaxtyping import Bool, Float, PyTree

from tst_jax import checkpoint, files
from tst_jax.data import labels, windows
from tst_jax.data.scaling import Scaler, Statistics
from tst_jax.data.series import Reading, Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError
from tst_jax.model import batching
from tst_jax.nn import Architecture, with_statistics
from tst_jax.training.prefetch import prefetched

TASK, RECONSTRUCTION = "task", "reconstruction"  # the networks that a model may have


@dataclass(frozen=True, eq=False)
class Trained:
    config: dict[str, Any]  # resolved, with dotted keys
    reading: Reading
    channels: tuple[str, ...] | None
    statistics: Statistics
    architectures: dict[str, Architecture]
    variables: dict[str, PyTree] = field(default_factory=dict)
    classes: list[Any] | None = None
    target_scaler: Scaler | None = None
    hide_channels: tuple[int, ...] = ()
    baseline: dict[str, Any] = field(default_factory=dict)  # what the baselines learnt in training
    ridge: Float[np.ndarray, "window horizon"] | None = None

    @property
    def task(self) -> str:
        return self.config["task"]

    @property
    def main_method(self) -> str:
        return {"imputation": "impute", "forecasting": "forecast"}.get(self.task, "predict")

    @property
    def arch(self) -> Architecture:
        return self.architectures[TASK]

    @property
    def windowed(self) -> bool:
        """Whether the model reads windows of a long series, and not whole samples."""
        return self.config["data.window"] is not None

    @property
    def imputer(self) -> str | None:
        """Which network restores hidden cells, if any does."""
        if self.task == "imputation":
            return TASK
        return RECONSTRUCTION if RECONSTRUCTION in self.architectures else None

    @property
    def channel_names(self) -> tuple[str, ...]:
        return self.channels or tuple(str(i) for i in range(self.arch.channels))

    @property
    def target_names(self) -> tuple[str, ...]:
        numbered = tuple(f"target_{i}" for i in range(self.arch.outputs))
        return self.reading.target_column or (("target",) if len(numbered) == 1 else numbered)

    @functools.cached_property
    def scaler(self) -> Scaler:
        return self.statistics.scaler(self.config["data.scaling"])

    @functools.cached_property
    def _on_device(self) -> dict[str, PyTree]:
        return jax.device_put(self.variables)

    def replace(self, **changes: Any) -> "Trained":
        return dataclasses.replace(self, **changes)

    def require_length(self, series: Series, lengths: np.ndarray, most: int) -> None:
        if lengths.max(initial=0) > most:
            key = "data.window" if self.windowed else "model.max_length"
            raise InputError(
                f"{series.name} has a series of {lengths.max()} steps (sample "
                f"{lengths.argmax()}), and the model takes at most {most}. Shorten it, or train "
                f"with --config.{key}={lengths.max()}."
            )

    def whole_samples(self, series: Series, spans: Spans) -> Windows:
        found = windows.samples(series, spans, self.arch.max_length)
        self.require_length(series, found.spans.stop, self.arch.max_length)
        return found

    def examples(self, series: Series, spans: Spans, scoring: bool = False) -> Windows:
        """The windows within `spans` that have something to learn from or to score.

        When `scoring`, a forecast may look back past the start of its span; its targets never do.
        """
        length, horizon = self.arch.max_length, self.arch.horizon
        labels.require(series)
        if self.reading.supervised and not series.labels_steps:
            found = self.whole_samples(series, spans)
        elif self.task == "imputation":
            found = windows.sliding(series, spans, length)
        else:
            earliest = (
                np.maximum(spans.start + horizon, length)
                if scoring and horizon
                else spans.start + length
            )
            ends = Spans(spans.sample, np.minimum(earliest - 1, spans.stop), spans.stop)
            sample, last = ends.steps
            found = windows.ending_at(series, sample, last + 1, length)
        if self.reading.supervised:
            return found[labels.is_known(found.targets)]  # type: ignore[arg-type]
        return found[found.count(series.observed_steps, horizon or None) > 0]

    def encode_targets(self, found: Windows) -> np.ndarray | None:
        """Targets as the loss takes them."""
        if not self.reading.supervised or found.targets is None:
            return None
        if self.classes is not None:
            return labels.class_numbers(found.targets, self.classes, found.series.name)
        numbers = labels.real_numbers(found.targets, found.series.name)
        if numbers.shape[1] != self.arch.outputs:
            raise InputError(
                f"{found.series.name} has {numbers.shape[1]} targets per sample, "
                f"and the model {self.arch.outputs}. Give it the same ones."
            )
        return (
            self.target_scaler.apply(numbers).astype(np.float32) if self.target_scaler else numbers
        )

    def outputs(
        self,
        function: batching.Function,
        found: Windows,
        network: str = TASK,
        hidden: Bool[np.ndarray, "n time channels"] | None = None,
    ) -> Iterator[tuple[Windows, np.ndarray]]:
        """Some windows at a time, with the function's scaled outputs on their unhidden cells."""
        arch, variables = self.architectures[network], self._on_device[network]
        size = batching.dispatch_size(arch)
        all_devices = len(found) > 2 * size

        def prepare(first: int) -> tuple[Windows, np.ndarray, np.ndarray]:
            part = found[first : first + size]
            values, valid = part.take()
            if hidden is not None:
                values[hidden[first : first + size]] = np.nan
            return part, self.scaler.apply(values).astype(np.float32), valid

        for part, x, valid in prefetched(prepare, range(0, len(found), size)):
            yield part, batching.run(function, arch, variables, x, valid, all_devices)

    def all_outputs(self, function: batching.Function, found: Windows, **more: Any) -> np.ndarray:
        return np.concatenate([outputs for _, outputs in self.outputs(function, found, **more)])

    def to_record(self) -> tuple[checkpoint.Arrays, checkpoint.Record]:
        arrays = {"variables": self.variables, "statistics": vars(self.statistics)}
        if self.target_scaler:
            arrays["target_scaler"] = {
                "offset": self.target_scaler.offset,
                "scale": self.target_scaler.scale,
            }
        record = {
            "config": self.config,
            "reading": dataclasses.asdict(self.reading),
            "channels": self.channels,
            "classes": self.classes,
            "architectures": {
                name: dataclasses.asdict(arch) for name, arch in self.architectures.items()
            },
            "hide_channels": self.hide_channels,
            "baseline": self.baseline,
        }
        return arrays if self.ridge is None else {**arrays, "ridge": self.ridge}, record

    @classmethod
    def from_record(cls, arrays: checkpoint.Arrays, record: checkpoint.Record) -> "Trained":
        return cls(
            config=record["config"],
            reading=Reading.of(record["reading"]),
            channels=tuple(record["channels"]) if record["channels"] else None,
            statistics=Statistics(**arrays["statistics"]),
            architectures={
                name: Architecture(**fields) for name, fields in record["architectures"].items()
            },
            variables={name: with_statistics(tree) for name, tree in arrays["variables"].items()},
            classes=record["classes"],
            target_scaler=Scaler(**arrays["target_scaler"]) if "target_scaler" in arrays else None,
            hide_channels=tuple(record["hide_channels"]),
            baseline=record["baseline"],
            ridge=arrays.get("ridge"),
        )

    def save(self, folder: files.PathLike) -> None:
        checkpoint.save(folder, *self.to_record())

    @classmethod
    def load(cls, path: files.PathLike) -> "Trained":
        """From a workdir, or from its `model/` folder."""
        root = epath.Path(path).expanduser()
        folder = root / "model" if root.is_dir() and (root / "model").is_dir() else root
        if not root.is_dir() or not any((folder / part).exists() for part in ("record", "arrays")):
            unfinished = root.is_dir() and (root / "config.json").exists()
            remedy = (
                "Its run has not finished: run the same train command again."
                if unfinished
                else "Name the --workdir of a finished run."
            )
            raise InputError(
                f"{path} is not a saved model{'' if root.exists() else ': it does not exist'}. "
                f"{remedy}"
            )
        arrays, record = checkpoint.restore(folder)
        if "architectures" not in record:
            raise InputError(
                f"{path} is a training checkpoint, not a saved model. "
                "Name the workdir of a finished run."
            )
        return cls.from_record(arrays, record)
