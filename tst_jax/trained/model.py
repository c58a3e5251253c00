"""All that a run has learnt, and running its networks over windows."""

import dataclasses
import functools
import weakref
from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree
from ml_collections import ConfigDict

from tst_jax.config import checked
from tst_jax.errors import InputError
from tst_jax.io.reading import Reading
from tst_jax.jobs.impute.channels import Kinds, Ranges, Sum
from tst_jax.jobs.label.features import by_kind, draw
from tst_jax.linear import blend
from tst_jax.nn import Architecture, methods
from tst_jax.series import labels, wild
from tst_jax.series.scaling import Scaler, Sieve, Statistics, root
from tst_jax.series.series import Series
from tst_jax.series.wild import Pairs, parsed_bounds
from tst_jax.series.windows import Spans, Windows
from tst_jax.trained.quantiles import Calibration
from tst_jax.training import batching, devices
from tst_jax.training.feed import inputs, prefetched

TASK, RECONSTRUCTION = "task", "reconstruction"  # the networks that a model may have
WHOLE, NETWORK = "whole", "network"  # whose predictions; the latter also in the metrics
SAMPLES_FOR_THRESHOLDS = 64
FEATURE_ROWS = 32  # whose responses stay in the cache

Outputs = Float[np.ndarray, "n outputs"]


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
    step_scaler: Scaler | None = None  # with `data.scaling=step`
    hide_channels: tuple[int, ...] = ()
    baseline: dict[str, Any] = field(default_factory=dict)  # what the baselines learnt in training
    ridge: Float[np.ndarray, "window horizon"] | None = None
    kinds: Kinds = field(default_factory=Kinds)
    ranges: Ranges | None = None
    sums: Sequence[Sum] = ()
    unseen_hours: Sequence[Sequence[int]] = ()  # of the day, by channel
    calibration: Calibration = field(default_factory=dict)  # of its intervals, if it has any
    detector: PyTree = field(default_factory=dict)  # of wrong readings, which an imputer has

    @property
    def task(self) -> str:
        return self.config["task"]

    @functools.cached_property
    def settings(self) -> ConfigDict:
        return checked(self.config)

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
        if self.arch == self.arch.reconstructing:
            return TASK
        return RECONSTRUCTION if RECONSTRUCTION in self.architectures else None

    @property
    def channel_names(self) -> tuple[str, ...]:
        return self.channels or tuple(str(i) for i in range(self.arch.channels))

    def names_in(self, series: Series) -> tuple[str, ...]:
        """The channels' names as an input spells them, or else as training did."""
        return series.channels or self.channel_names

    @property
    def target_names(self) -> tuple[str, ...]:
        numbered = tuple(f"target_{i}" for i in range(self.arch.outputs))
        return self.reading.target_column or (("target",) if len(numbered) == 1 else numbered)

    @functools.cached_property
    def scaler(self) -> Scaler:
        """By channel, also where the networks' inputs are scaled by step."""
        return self.statistics.scaler(self.config["data.scaling"].replace("step", "standard"))

    @functools.cached_property
    def bounds(self) -> Pairs:
        return parsed_bounds(self.settings.data.bounds, self.channel_names)

    @property
    def input_scaler(self) -> Scaler:
        return self.step_scaler or self.scaler

    @property
    def learning_scaler(self) -> Scaler:
        if not self.ranges:
            return self.input_scaler
        flag = functools.partial(self.ranges.wild, seasons=self.arch.periods.seasons)
        return Sieve(**vars(self.scaler), wild=flag)

    @property
    def radians(self) -> Float[np.ndarray, " channels"]:
        """How many there are in a scaled unit of each angle."""
        turns = np.full(self.arch.channels, 360.0)
        turns[list(self.kinds.angles)] = [turn for _, turn in self.kinds.circles]
        return 2 * np.pi * self.scaler.scale / turns

    def by_channel(self, cells: Any) -> Any:
        """Whole windows of restored cells, from `input_scaler`'s units to `scaler`'s."""
        return self.scaler.apply(self.step_scaler.undo(cells)) if self.step_scaler else cells

    @functools.cached_property
    def _on_device(self) -> dict[str, PyTree]:
        return jax.device_put(self.variables)

    replace = dataclasses.replace

    def with_head(self, head: str, outputs: int = 0, **more: Any) -> "Trained":
        arch = self.arch.replace(head=head, outputs=outputs, **more)
        return self.replace(architectures={TASK: arch})

    def readable(self, series: Series) -> Spans:
        """All of a series, or of whole samples as much as training read."""
        return Spans.whole(series, None if self.windowed else self.config["data.max_steps"])

    def encode_targets(self, windows: Windows) -> np.ndarray | None:
        """Targets as the loss takes them."""
        if not self.reading.supervised or windows.targets is None:
            return None
        if self.classes is not None:
            return labels.class_numbers(windows.targets, self.classes, windows.series.name)
        numbers = labels.real_numbers(windows.targets, windows.series.name)
        if numbers.shape[1] != self.arch.outputs:
            raise InputError(
                f"{windows.series.name} has {numbers.shape[1]} targets per sample, "
                f"and the model {self.arch.outputs}. Give it the same ones."
            )
        numbers = wild.blanked(numbers, self.baseline.get("limits"))
        numbers = root(numbers) if self.settings.data.root_targets else numbers
        return (self.target_scaler.apply(numbers) if self.target_scaler else numbers).astype("f")

    def outputs(
        self, function: batching.Function, windows: Windows, network: str = TASK
    ) -> Iterator[tuple[Windows, np.ndarray]]:
        """Some windows at a time, with the function's scaled outputs."""
        arch, variables = self.architectures[network], self._on_device[network]
        size = batching.dispatch_size(arch)
        all_devices = batching.worth_spreading(arch, len(windows))

        def prepare(first: int) -> tuple[Windows, np.ndarray, np.ndarray]:
            part = windows[first : first + size]
            return part, *inputs(part, self.input_scaler, arch.calendar)

        for part, x, valid in prefetched(prepare, range(0, len(windows), size)):
            outputs = batching.run(function, arch, variables, x, valid, all_devices)
            yield part, self.by_channel(outputs) if network == RECONSTRUCTION else outputs

    def all_outputs(self, function: batching.Function, windows: Windows) -> np.ndarray:
        return np.concatenate([outputs for _, outputs in self.outputs(function, windows)])

    @functools.cached_property
    def members(self) -> list["Trained"]:
        """Each network alone. They take turns, so that one compiled program serves all."""
        return [
            self.replace(variables={TASK: one}) for one in methods.members(self.variables[TASK])
        ]

    def for_features(self, windows: Windows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scaled channels, the calendar, and the steps that are real."""
        x, valid = inputs(windows, self.input_scaler, self.arch.calendar)
        return x[..., : self.arch.channels], x[..., self.arch.channels :], valid

    def detectors(self, rng: np.random.Generator, sources: Sequence[Windows], count: int) -> PyTree:
        """For about this many features, with thresholds from a few windows of each source."""
        each = SAMPLES_FOR_THRESHOLDS // len(sources)
        given = (self.for_features(x[rng.permutation(len(x))[:each]]) for x in sources)
        x, calendar, valid = map(np.concatenate, zip(*given, strict=True))
        return draw(rng, x, calendar, valid, count, numbers=not self.classes)

    def features(self, detectors: PyTree, windows: Windows) -> Iterator[np.ndarray]:
        """Some rows at a time. They are made on the host, which saves compiling them."""

        def rows(first: int) -> np.ndarray:
            given = self.for_features(windows[first : first + FEATURE_ROWS])
            return np.concatenate(by_kind(detectors, *given), axis=1)

        return devices.on_all_cores(rows, range(0, len(windows), FEATURE_ROWS))

    def predicted(self, windows: Windows) -> Outputs:
        """Logits or scaled targets."""
        return self.predictions(windows)[WHOLE]

    def predictions(self, windows: Windows) -> dict[str, Outputs]:
        """The whole model's, and any of its parts'. Scores and pictures ask for the same ones."""
        if windows not in self._remembered:
            parts = windows.averaged(self._predicted).swapaxes(0, 1)
            self._remembered[windows] = dict(zip((WHOLE, NETWORK), parts, strict=False))
        return self._remembered[windows]

    def answering(self, windows: Windows, predictions: dict[str, Outputs]) -> "Trained":
        """A copy that gives these for those windows, such as ones that were made out of fold."""
        (copy := self.replace())._remembered[windows] = predictions
        return copy

    @functools.cached_property
    def _remembered(self) -> MutableMapping[Windows, dict[str, Outputs]]:
        return weakref.WeakKeyDictionary()

    def _predicted(self, windows: Windows) -> Float[np.ndarray, "n parts outputs"]:
        networks, first = np.zeros((len(windows), self.arch.outputs)), 0
        for member in self.members if self.arch.network else ():
            parts = member.outputs(methods.predict_and_embed, windows)
            outputs = np.concatenate([rows[:, : self.arch.outputs].copy() for _, rows in parts])
            networks += outputs / len(self.members)
        if not (fit := self.variables[TASK].get(methods.CLOSED_FORM)):
            return networks[:, None]
        whole = np.empty_like(networks)
        for features in self.features(fit, windows):
            rows = slice(first, first := first + len(features))
            whole[rows] = blend.apply(fit, networks[rows], features)
        return np.stack([whole, networks] if self.arch.network else [whole], axis=1)

    def spread(self, outputs: np.ndarray) -> np.ndarray:
        """In original units. It is 0 in channels of which nothing was learnt."""
        count = self.arch.channels
        return outputs[..., count : 2 * count] * self.scaler.scale * self.scaler.varies

    def in_units(self, outputs: Any, given: Any, shift: Any = 0) -> Any:
        """Estimates of cells in original units, within what the readings `given` make plausible.

        Of a channel that never varied in training nothing was learnt, so it gets its last reading.
        """
        estimates = self.scaler.undo(outputs[..., : self.arch.channels]) + shift
        estimates = self.statistics.plausible(estimates, given)
        if self.statistics.std.all():
            return estimates
        xp = estimates.__array_namespace__()
        steps = xp.where(xp.isnan(given), 0, xp.arange(given.shape[1])[:, None])
        last = xp.take_along_axis(given, steps.max(axis=1, keepdims=True), axis=1)
        last = xp.where(xp.isnan(last), self.statistics.mean, last)
        return xp.where(self.statistics.std > 0, estimates, last)
