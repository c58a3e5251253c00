"""From a config and data to the stages of a run. Every mistake is caught here, before compiling."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax.config import flatten
from tst_jax.data import labels, splits, windows
from tst_jax.data.read import reading_like
from tst_jax.data.scaling import Scaler, Statistics
from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError, listing
from tst_jax.experiment import checks, memory, sizing
from tst_jax.experiment.sources import Parts, Sources, divide
from tst_jax.experiment.stages import (
    channel_numbers,
    from_section,
    make_stages,
    reconstructing,
)
from tst_jax.model import baselines
from tst_jax.model.trained import RECONSTRUCTION, TASK, Trained
from tst_jax.nn import Architecture
from tst_jax.training.loop import Stage

log = logging.getLogger(__name__)

# The `model.*` keys that an encoder's weights are tied to.
ENCODER_KEYS = (
    "d_model", "num_heads", "num_blocks", "d_ff", "activation", "norm", "positions",
    "input", "kernel", "stride", "dilation", "fill", "instance_norm", "shared_channels",
)  # fmt: skip


@dataclass(frozen=True)
class Plan:
    config: ConfigDict
    sources: Sources
    model: Trained  # everything but the weights
    stages: dict[str, Stage]
    initial: PyTree | None  # another run's weights to start from
    everything: Windows  # the training and validation examples
    validation: Windows | None
    test: Windows | None


def make_plan(config: ConfigDict, sources: Sources) -> Plan:
    """Fills in `config`'s unset keys on the way."""
    series = sources.train
    parent = Trained.load(config.pretrain.init_from) if config.pretrain.init_from else None
    if parent:
        _inherit(config, parent, series)
    sizing.size_windows(config, series)
    parts = divide(config, sources)
    model = _describe(config, sources, parts, parent)

    fit = model.examples(series, parts.fit)
    if not len(fit):
        raise InputError(
            f"{series.name} has nothing to train on: no {fit.length} steps in a row with a known "
            "answer, once validation and test data are set aside. "
            "Lower data.window or data.horizon, or give more data."
        )
    validation = (
        _held_out(model, series, parts.validation, "validation")
        if config.validation.fraction
        else None
    )
    test = _held_out(model, series, parts.test, "test") if config.data.test_fraction else None
    if sources.test is not None:
        test = _held_out(model, sources.test, Spans.whole(sources.test), "test")
    everything = model.examples(series, parts.refit)
    if config.data.label_fraction < 1:
        fit, validation, everything = _fewer_labels(config, fit, validation)
    model = _learn_targets(config, model, fit, everything)
    if test:
        model.encode_targets(test)  # refuses bad test labels now, and not after training

    spare = [_unlabelled_windows(model, series, parts.fit)]
    if sources.unlabelled is not None:
        spare.append(
            _unlabelled_windows(model, sources.unlabelled, Spans.whole(sources.unlabelled))
        )
    spare = [splits.thinned(found, config.pretrain.fraction, config.seed) for found in spare]
    sizing.size_training(config, model.arch, len(fit), sum(map(len, spare[1:])))
    sizing.size_tolerance(config, validation)
    memory.fit_in_memory(config, model.arch)
    checks.training(config)

    if validation:
        validation = validation[:: config.data.stride]
    stages = make_stages(config, model, fit, validation, everything, spare)
    architectures = {TASK: model.arch}
    if "pretrain" in stages and config.task != "imputation":
        architectures[RECONSTRUCTION] = reconstructing(model.arch)
    model = model.replace(config=flatten(config), architectures=architectures)
    initial = parent and _start_from(parent)
    return Plan(config, sources, model, stages, initial, everything, validation, test)


def _fewer_labels(
    config: ConfigDict, fit: Windows, validation: Windows | None
) -> tuple[Windows, Windows | None, Windows]:
    """The training and validation examples that keep their labels, and both together."""
    if not fit.series.reading.supervised:
        raise InputError(f"data.label_fraction does not apply to {config.task}. Leave it at 1.")
    share, by_class = config.data.label_fraction, config.task == "classification"
    fit = splits.thinned(fit, share, config.seed, by_class)
    if validation is None:
        return fit, None, fit
    validation = splits.thinned(validation, share, config.seed, by_class)
    return fit, validation, dataclasses.replace(fit, spans=fit.spans + validation.spans)


def _start_from(parent: Trained) -> PyTree:
    """Its reconstruction network if it has one, or else its encoder without the head."""
    if parent.imputer:
        return parent.variables[parent.imputer]
    collections = parent.variables[TASK].items()
    return {kind: {"encoder": tree["encoder"]} for kind, tree in collections if "encoder" in tree}


def _inherit(config: ConfigDict, parent: Trained, series: Series) -> None:
    source = config.pretrain.init_from
    fixed = {f"model.{key}": getattr(parent.arch, key) for key in ENCODER_KEYS}
    fixed["data.scaling"] = parent.config["data.scaling"]
    for name, value in fixed.items():
        section, key = name.split(".")
        if config[section][key] not in (None, value):
            raise InputError(
                f"{source} has {name}={value}, and this run {config[section][key]}. "
                "Use the same value."
            )
        config[section][key] = value
    if series.num_channels != parent.arch.channels or (
        series.channels and parent.channels and series.channels != parent.channels
    ):
        raise InputError(
            f"{source} was trained on the channels {listing(parent.channel_names)}, "
            f"and {series.name} has {listing(series.channel_names)}. "
            "Choose the same, in that order, with data.channels."
        )
    if series.labels_steps or config.task == "imputation":
        sizing.settle(config.data, window=parent.arch.max_length)


def _describe(
    config: ConfigDict, sources: Sources, parts: Parts, parent: Trained | None
) -> Trained:
    series, data, model = sources.train, config.data, config.model
    length = data.window or int(series.observed_lengths.max())
    sizing.size_model(config, length, len(parts.fit))
    if data.window:
        sizing.settle(model, max_length=data.window + (data.horizon or 0))
    else:  # the longest length is all that training learns from the other files
        others = [
            int(other.observed_lengths.max())
            for other in (sources.test, sources.unlabelled)
            if other
        ]
        sizing.settle(model, max_length=max(length, *others, 0))
    if parent and model.positions == "learned" and model.max_length > parent.arch.max_length:
        raise InputError(
            f"{config.pretrain.init_from} has positions for {parent.arch.max_length} steps, and "
            f"this run needs {model.max_length}. Pre-train with a larger model.max_length or "
            "data.window."
        )
    checks.model(config)

    direct = config.task == "forecasting" and model.forecast_head == "direct"
    head = model.head if series.reading.supervised else "flat" if direct else "steps"
    arch = from_section(
        Architecture,
        model,
        channels=series.num_channels,
        horizon=data.horizon or 0,
        head=head,
        remat=False,
    )
    reading = dataclasses.replace(reading_like(series), window=data.window)
    log.info(
        "Channels: %s", listing(series.channels, 30) if series.channels else series.num_channels
    )
    statistics = parent.statistics if parent else Statistics.of(series, parts.fit)
    if flat := [
        name for name, std in zip(series.channel_names, statistics.std, strict=True) if not std
    ]:
        log.warning("Constant or empty in the training part, so not learnt: %s", listing(flat))
    hidden = channel_numbers(series, config.mask.hide_channels, "mask.hide_channels")
    return Trained(
        flatten(config), reading, series.channels, statistics, {TASK: arch}, hide_channels=hidden
    )


def _held_out(model: Trained, series: Series, spans: Spans, purpose: str) -> Windows | None:
    found = model.examples(series, spans, scoring=True)
    if not len(found):
        log.warning(
            "%s is too small to give any %s examples, so the run goes without.",
            series.name,
            purpose,
        )
    return found if len(found) else None


def _learn_targets(
    config: ConfigDict, model: Trained, fit: Windows, everything: Windows
) -> Trained:
    """Adds classes or target scaling, and what the baselines need."""
    name, learnt = fit.series.name, dict[str, Any]()
    outputs = 0
    if config.task == "classification":
        classes = labels.find_classes(np.asarray(everything.targets), name)
        commonest = np.bincount(
            labels.class_numbers(np.asarray(everything.targets), classes, name)
        ).argmax()
        outputs, learnt = len(classes), {"classes": classes, "baseline": {"class": int(commonest)}}
    elif config.task == "regression":
        numbers = labels.real_numbers(np.asarray(fit.targets), name)
        outputs, spread = numbers.shape[1], numbers.std(axis=0)
        scaler = Scaler(numbers.mean(axis=0), np.where(spread > 0, spread, 1.0))
        mean = labels.real_numbers(np.asarray(everything.targets), name).mean(axis=0)
        unscaled = Scaler(np.zeros(outputs), np.ones(outputs))
        learnt = {
            "target_scaler": scaler if config.data.scale_targets else unscaled,
            "baseline": {"mean": mean.tolist()},
        }
    elif config.task == "forecasting":
        seen = fit if config.train.refit is False else everything
        season, ridge = baselines.fit(seen, model.statistics.scaler(), config.data.horizon)
        learnt = {"ridge": ridge, "baseline": {"season": season}}
    return model.replace(
        architectures={TASK: dataclasses.replace(model.arch, outputs=outputs)}, **learnt
    )


def _unlabelled_windows(model: Trained, series: Series, spans: Spans) -> Windows:
    return (
        windows.sliding(series, spans, model.arch.max_length)
        if model.windowed
        else model.whole_samples(series, spans)
    )
