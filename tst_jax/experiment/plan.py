"""From a config and data to the stages of a run. Every mistake is caught here, before compiling."""

import dataclasses
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax import tasks
from tst_jax.config import flatten, settled
from tst_jax.data import splits, windows
from tst_jax.data.scaling import Statistics
from tst_jax.data.series import Series, channel_numbers
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError, listing
from tst_jax.experiment import checks, memory, parent, sizing
from tst_jax.experiment.sources import Parts, Sources, divide
from tst_jax.experiment.stages import make_stages
from tst_jax.model import saved
from tst_jax.tasks import labelled, trials
from tst_jax.tasks.sizing import architecture
from tst_jax.tasks.trained import RECONSTRUCTION, TASK, Trained
from tst_jax.training.loop import Stage

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    sized: tuple[str, ...]  # the keys that the user left unset
    sources: Sources
    model: Trained  # everything but the weights
    stages: dict[str, Stage]
    initial: PyTree | None  # another run's weights to start from
    everything: Windows  # the examples that the saved model learns from
    validation: Windows | None  # on folds, those of one member after another
    test: Windows | None
    self_taught: list[Windows]  # the unlabelled samples that a classifier trains on

    @property
    def config(self) -> ConfigDict:
        return self.model.settings

    @property
    def learns_from_test(self) -> bool:
        """Whether the saved model has seen the test part, so that an earlier one must be scored."""
        return self.config.train.catch_up and self.sources.test is None


def make_plan(config: ConfigDict, sources: Sources, earlier: Mapping[str, Any] = {}) -> Plan:
    """`earlier` has the values that an attempt at the same run was sized with."""
    sized = tuple(key for key, value in flatten(config).items() if value is None)
    config = settled(settled(config, {"task": sources.reading.task}), earlier)
    start = saved.load(config.pretrain.init_from) if config.pretrain.init_from else None
    if start:
        sources = parent.in_its_order(sources, start)
        config = parent.inherit(config, start, sources.train)
    series, task = sources.train, tasks.find(config.task)

    data = sources.describe(start.arch.max_length if start else None)
    cutting = sizing.resolve_cutting(config, data)
    parts = divide(cutting, series, sizing.cuts_along_time(cutting, data))
    fit, validation, everything, test = _examples(cutting, sources, parts)
    spare = _unlabelled(cutting, sources, parts.fit)
    unknown = _without_label(spare[0], fit)[: None if sources.reading.supervised else 0]
    data = dataclasses.replace(
        data,
        fit_series=len(parts.fit),
        examples=len(fit),
        validation=len(validation or (fit if cutting.train.folds else ())),
        unlabelled=sum(map(len, spare[1:])),
        without_label=len(unknown),
    )
    statistics = Statistics.of(series, parts.fit)
    config = sizing.resolve(config, trials.describe(cutting, data, fit, statistics))
    checks.require_consistent(config)

    if start:  # the scaling that its weights are used to
        statistics = start.statistics.completed_by(statistics)
    if config.train.catch_up and not statistics.std.all():  # as for a sensor that came late
        statistics = statistics.completed_by(Statistics.of(series, parts.whole))
    model = task.prepare(_untrained(config, sources, statistics, start), fit, everything)
    if config.data.scaling == "step":
        model = model.replace(step_scaler=statistics.step_scaler(fit))
    if test:
        model.encode_targets(test)  # refuses bad test labels now, and not after training
    architectures = {TASK: model.arch}
    if config.pretrain.epochs and not model.imputer:
        architectures[RECONSTRUCTION] = model.arch.reconstructing
    config = memory.fit_in_memory(config, model.arch)
    model = model.replace(config=flatten(config), architectures=architectures)
    saved.require_saveable(model)

    validation = validation[:: config.data.stride] if validation else None
    stages = make_stages(model, fit, validation, everything, spare)
    if not validation and (held := stages["train"].held):
        validation = fit[np.concatenate(held)]
    initial = start and parent.weights(start)
    pool = [own for own in (unknown, *spare[1:]) if len(own) and config.train.self_training]
    share = labelled.MOST_SELF_TAUGHT / max(sum(map(len, pool)), 1)
    pool = [splits.thinned(own, min(share, 1), config.seed) for own in pool]
    return Plan(sized, sources, model, stages, initial, everything, validation, test, pool)


def _without_label(every: Windows, known: Windows) -> Windows:
    width = every.series.values.shape[1] + 1
    ends = [own.spans.sample * width + own.spans.stop for own in (every, known)]
    return every[~np.isin(*ends)]


def _examples(
    config: ConfigDict, sources: Sources, parts: Parts
) -> tuple[Windows, Windows | None, Windows, Windows | None]:
    """Those to fit, to validate on, both together, and those to test on."""
    series, task = sources.train, tasks.find(config.task)

    def held_out(series: Series, spans: Spans, purpose: str) -> Windows | None:
        if found := task.examples(config, series, spans, scoring=True):
            return found
        log.warning(
            "%s is too small to give any %s examples, so the run goes without.",
            series.name, purpose,
        )  # fmt: skip
        return None

    most = parts.whole if config.train.catch_up else parts.refit
    fit, everything = (
        task.examples(config, series, spans, scoring=False) for spans in (parts.fit, most)
    )
    if not fit:
        raise InputError(
            f"{series.name} has nothing to train on: no {fit.length} steps in a row with a known "
            "answer, once validation and test data are set aside. "
            "Lower data.window or data.horizon, or give more data."
        )
    validation = test = None
    if sources.validation is not None:
        validation = held_out(sources.validation, Spans.whole(sources.validation), "validation")
    elif config.validation.fraction:
        validation = held_out(series, parts.validation, "validation")
    if sources.test is not None:
        test = held_out(sources.test, Spans.whole(sources.test), "test")
    elif config.data.test_fraction:
        test = held_out(series, parts.test, "test")
    if (share := config.data.label_fraction) < 1:
        by_class = sources.reading.needs.labels == "classes"
        fit = everything = splits.thinned(fit, share, config.seed, by_class)
        if validation and sources.validation is None:
            validation = splits.thinned(validation, share, config.seed, by_class)
            everything = dataclasses.replace(fit, spans=fit.spans + validation.spans)
    return fit, validation, everything, test


def _unlabelled(config: ConfigDict, sources: Sources, fit: Spans) -> list[Windows]:
    """What pre-training learns from: the training part, then any unlabelled file."""

    def cut(series: Series, spans: Spans) -> Windows:
        if config.data.window:
            found = windows.sliding(series, spans, config.model.max_length)
        else:
            found = labelled.whole_samples(config, series, spans)
        return splits.thinned(found, config.pretrain.fraction, config.seed)

    more = sources.unlabelled
    return [cut(sources.train, fit), *([cut(more, Spans.whole(more))] if more else [])]


def _untrained(
    config: ConfigDict, sources: Sources, statistics: Statistics, start: Trained | None
) -> Trained:
    series, names = sources.train, sources.train.channel_names
    log.info("Channels: %s", listing(names, 30) if series.channels else series.num_channels)
    if flat := [name for name, std in zip(names, statistics.std, strict=True) if not std]:
        log.warning("Constant or empty in the training part, so not learnt: %s", listing(flat))
    arch = architecture(config, series.num_channels)
    if start and arch.fill == "linear":  # these shape the encoder's input
        arch = dataclasses.replace(arch, seasons=start.arch.seasons, cycles=start.arch.cycles)
    return Trained(
        flatten(config),
        sources.reading.replace(window=config.data.window),
        series.channels,
        statistics,
        {TASK: arch},
        hide_channels=channel_numbers(names, config.mask.hide_channels, "mask.hide_channels"),
    )
