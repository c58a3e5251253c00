"""From a config and data to the stages of a run. Every mistake is caught here, before compiling.

There is one protocol: pre-train, train each member without what judges it, and refit on all.
"""

import dataclasses
import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax import jobs
from tst_jax.config import checks, from_section, settled, unset
from tst_jax.config.sizing import Description, apply, cut
from tst_jax.core import foundation, objectives, saved, sizing
from tst_jax.core.job import HeldOut, Job
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import CLOSED_FORM, Network, Restorer
from tst_jax.errors import InputError, listing
from tst_jax.run.division import Division, divide, stream
from tst_jax.run.sources import Sources, inherited
from tst_jax.run.workdir import Earlier
from tst_jax.series.examples import Examples
from tst_jax.series.scaling import Statistics
from tst_jax.series.splits import Split, thinned
from tst_jax.series.windows import Spans, Windows
from tst_jax.training import devices
from tst_jax.training.loop import Stage
from tst_jax.training.optimizer import Optimizer

log = logging.getLogger(__name__)

GIGABYTE = 2**30
COMFORTABLE_SHARE = 0.5  # of a device's memory
REFIT_BEGINS_AT = 0.55  # of the rate's schedule, if the refit goes on from the trained members
LENGTHY_FLOPS = 6e11  # about ten seconds on two cores


@dataclass(frozen=True)
class Plan:
    """All that a run will do."""

    sized: list[str]  # the keys that the user left unset
    sources: Sources
    parts: Division
    model: Fitted  # everything but the weights, as it will be saved
    held_out: HeldOut  # with the model that is validated, also without weights
    stages: dict[str, Stage]  # in order; none without a network
    test: Windows | None

    @property
    def config(self) -> ConfigDict:
        """The settings, with a value for every key."""
        return self.parts.config

    @property
    def job(self) -> Job:
        return jobs.find(self.config.task)

    @property
    def validation(self) -> Windows | None:
        return self.held_out.windows

    @property
    def learns_from_test(self) -> bool:
        """Whether the saved model has seen the test part, so that an earlier one must be scored."""
        return self.config.train.catch_up and not self.sources.test and bool(self.test)


def resolve(config: ConfigDict, data: Description) -> ConfigDict:
    """Returns the config with all its keys sized. The machine decides `model.remat` and `dtype`."""
    job = jobs.find(config.task)
    config = cut(config, data, job.fixed, job.cutting)
    return apply((sizing.on_many_devices, *job.rules, sizing.validations), config, data)


@devices.single_precision()
def make_plan(asked: ConfigDict, sources: Sources, earlier: Earlier = Earlier()) -> Plan:
    """Divides the data, sizes the config, prepares the model, and lays out its stages.

    Args:
        asked: The user's config.
        sources: Its data.
        earlier: What an attempt at the same run decided, if there was one.

    Returns:
        The plan. Nothing has been compiled or written for it.
    """
    implied = {"task": sources.schema.task}
    implied |= inherited(settled(asked, implied), sources)
    parts = divide(settled(settled(asked, earlier.values), implied), sources)
    fit_spans, learnt_spans, whole_spans = parts.spans
    job = jobs.find(parts.config.task)
    statistics = Statistics.of(parts.fit.series, fit_spans)
    data = job.survey(parts.config, parts.data, parts.fit, statistics) if job.survey else parts.data
    config = resolve(parts.config, data)
    checks.require_consistent(config, validated=data.validation > 0)
    member = foundation.member(config, data)
    if sources.parent:  # the scaling that its weights are used to
        statistics = sources.parent.statistics.completed_by(statistics)

    def prepared(config: ConfigDict, network: Network, spans: Spans, windows: Windows) -> Fitted:
        """Returns the model with all that it learns from these spans before the first step."""
        known = statistics
        if config.train.catch_up and not known.std.all():  # as for a sensor that came late
            known = known.completed_by(Statistics.of(windows.series, spans))
        sample = sources.samples.get("train")
        if sample and (spans is whole_spans or not config.data.test_fraction):
            known = known.completed_by(sample.store.statistics)  # a sample may miss a rare channel
        kind = config.data.scaling
        scaler = known.step_scaler(parts.fit) if kind == "step" else known.scaler(kind)
        schema = sources.schema.replace(window=config.data.window, statistics=known)
        model = Fitted(schema, scaler, config, State(network=network, foundation=member))
        return job.prepare(model, parts.fit, windows, data)

    validated = prepared(config, _network(config, data, sources.parent), learnt_spans, parts.learnt)
    network = earlier.network(validated.network)
    config = _within_memory(config, network)
    model = validated = validated.replace(config=config)
    if len(parts.whole) > len(parts.learnt):
        model = prepared(config, network, whole_spans, parts.whole)
    pretrained = None
    if config.pretrain.epochs and network.encoder and not network.restores:
        pretrained = State(network=network.as_kind(Restorer, horizon=0, cycles=(), dated=False))
    # Both get one network, since more rows may not change the shapes of the weights.
    validated = validated.with_state(network=network, pretrained=pretrained)
    model = model.with_state(network=network, pretrained=pretrained)

    if parts.test:
        job.targets(model, parts.test)  # refuses bad test labels now, and not after training
    saved.require_saveable(model)
    _describe(model, job, asked)
    checks.warn_of_idle(asked, config, data, job.keys, lambda x: resolve(settled(x, implied), data))

    parts = dataclasses.replace(parts, config=config)
    held_out = _held_out(validated, parts)
    stages = _stages(job, model, held_out, parts) if network.encoder else {}
    return Plan(unset(asked), sources, parts, model, held_out, stages, parts.test)


@devices.on_host()
def closed_form(job: Job, model: Fitted, windows: Windows) -> PyTree:
    """Returns the collection that the model's network starts from, if it has one to fit."""
    fit = job.closed_form(model, windows, job.scale(model))
    return {CLOSED_FORM: fit} if fit else {}


def _network(config: ConfigDict, data: Description, parent: Fitted | None) -> Network:
    """Returns what the config says of the network, to which a job adds its head."""
    model = config.model
    filler = parent and parent.network.filler  # which shapes the encoder's input
    return Network(
        encoder=sizing.encoder_of(config) if model.network else None,
        channels=data.channels,
        length=model.max_length,
        horizon=config.data.horizon or 0,
        marks_gaps=model.fill != "zeros",
        filler=filler.resized(model.max_length) if filler else None,
        instance_norm=model.instance_norm,
        shared_channels=model.shared_channels,
    )


def _within_memory(config: ConfigDict, network: Network) -> ConfigDict:
    """Settles `model.remat`, and refuses a batch that would not fit even so."""
    if not network.encoder:
        return settled(config, {"model.remat": False})
    members = config.train.folds or config.train.ensemble
    samples = devices.Layout(members).per_device(config.train.batch_size)
    available = devices.memory_per_device()
    tight = sizing.training_bytes(network, samples) > COMFORTABLE_SHARE * available
    config = settled(config, {"model.remat": tight})
    needed = sizing.training_bytes(network.with_encoder(remat=config.model.remat), samples)
    if needed > available:
        raise InputError(
            f"Training would need about {needed / GIGABYTE:.1f} GB per device, and there are "
            f"{available / GIGABYTE:.1f}. Lower train.batch_size (now {config.train.batch_size}), "
            "model.d_model or data.window, or use fewer tokens with model.input=conv and a "
            "model.stride."
        )
    return config


def _describe(model: Fitted, job: Job, asked: ConfigDict) -> None:
    """Logs what the user may not expect."""
    config = model.config
    channels = listing(model.names, 30) if model.schema.names else len(model.names)
    log.info("Channels: %s", channels)
    flat = [name for name, std in zip(model.names, model.statistics.std, strict=True) if not std]
    if flat:
        warning = "Constant or empty in the training part, so their values are not learnt: %s"
        log.warning(warning, listing(flat))
    for note in job.notes(model):
        log.info(note)
    if asked.model.network is None and config.effort != "quick" and not config.model.network:
        log.info(
            "There is too little data for a network to help, so none is trained. "
            "To train one anyway, pass --config.train.epochs=N."
        )
    if config.model.network and config.data.stride > (config.data.window or 1):
        log.info(f"An epoch draws one example in {config.data.stride:,} (data.stride).")


def _held_out(validated: Fitted, parts: Division) -> HeldOut:
    """Returns what judges the members: a validation part or file, or else a fold each."""
    train = validated.config.train
    if train.folds and not parts.validation:
        kept, held = parts.splitter.folds(parts.fit, train.folds)
        judging = [parts.fit]
        split = Split(kept, list(map(parts.thinned, held)))
    else:
        judging = [parts.thinned(parts.validation)] if parts.validation else []
        # Without anything to validate on, there is no refit, so this is the whole ensemble.
        members = train.folds or (1 if judging else train.ensemble)
        split = Split.alike(len(parts.fit), sum(map(len, judging)), members)
    unlabelled = parts.without_label, *parts.unlabelled[1:]
    return HeldOut(validated, parts.fit, judging, split, unlabelled)


def _stages(job: Job, final: Fitted, held_out: HeldOut, parts: Division) -> dict[str, Stage]:
    """Returns the stages by name. Only the refit is of the `final` model, which is saved."""
    model = held_out.validated
    config = model.config
    # With labels no cell is hidden, so there may be nothing to interpolate.
    whole_samples = model.schema.supervised and not model.windowed
    gapless = whole_samples and not parts.fit.series.has_gaps
    network = model.network.clone(frozen=config.train.freeze_encoder, gapless=gapless)

    def examples(model: Fitted, *sources: Windows) -> Examples:
        return Examples(sources, job.scale(model), network.cycles, job.targets(model, sources[0]))

    def learning(model: Fitted, windows: Windows, split: Split, last: bool) -> dict[str, Any]:
        """Returns the fields of a stage that say what it learns from."""
        sources = [windows]
        further = []
        fraction = 1.0
        if "data.unlabelled" in job.keys:  # its own stage is pre-training, of one member
            fraction = config.pretrain.fraction
            sources = [thinned(windows, fraction, config.seed), *parts.unlabelled[1:]]
            further = parts.supplies[1:]
            split = Split.alike(sum(map(len, sources)), len(split.all_held))
        supplies = parts.supplies_by_member(sources[0], split, parts.remainders[last], fraction)
        return _running(config, network, split) | {
            "examples": examples(model, *sources),
            "closed_form": closed_form(job, model, windows),
            "stream": stream([[first, *further] for first in supplies], partial(examples, model)),
        }

    validates = held_out.validation and config.validation.every
    train = Stage(
        name="train",
        objective=job.objective(model),
        optimizer=from_section(Optimizer, config.train),
        validation=examples(model, *held_out.validation) if validates else None,
        epochs=config.train.epochs,
        batch_size=config.train.batch_size,
        seed=config.seed,
        stride=config.data.stride,
        tolerance=config.validation.tolerance,
        patience=config.train.patience,
        every=config.validation.every or config.train.epochs,
        **learning(model, parts.fit, held_out.split, last=False),
    )
    stages = [_pretraining(model, train, parts), train] if config.pretrain.epochs else [train]
    lengthy = sum(stage.flops for stage in stages) > LENGTHY_FLOPS

    goes_on = config.train.folds or config.train.catch_up  # the paper's refit starts again
    wanted = config.train.refit or (config.train.catch_up and len(parts.whole) > len(parts.fit))
    if wanted and (goes_on or held_out.validation):
        split = Split.alike(len(parts.whole), 0, config.train.folds or config.train.ensemble)
        refit = dataclasses.replace(
            train,
            name="refit",
            validation=None,
            begins_at=REFIT_BEGINS_AT if goes_on else 0.0,
            **learning(final, parts.whole, split, last=True),
        )
        stages.append(refit)

    # Batches are padded to one size, which need be no more than the largest that occurs.
    size = max(-(-stage.epoch_size // stage.steps_per_epoch) for stage in stages)
    if config.train.catch_up:  # then that would depend on the test part
        size = train.batch_size
    elif config.train.folds:  # round sizes need fewer programs
        size = min(size + -size % 4, train.batch_size)
    return {x.name: dataclasses.replace(x, batch_size=size, lengthy=lengthy) for x in stages}


def _running(config: ConfigDict, network: Network, split: Split) -> dict[str, Any]:
    """Returns the fields of a stage that say which networks it trains."""
    flops = sizing.encoder_flops(network.transformer, network.channels, network.rows)
    axis_name = devices.Layout(len(split.kept)).axis_name
    network = network.with_encoder(remat=config.model.remat, axis_name=axis_name)
    return {"network": network, "sample_flops": flops + network.head_flops, "split": split}


def _pretraining(model: Fitted, train: Stage, parts: Division) -> Stage:
    """Returns the stage before `train`, in which one network learns without labels."""
    pretrain = model.config.pretrain
    contrastive = pretrain.objective == "contrastive"
    network = (model.state.pretrained or model.state).network
    decay = train.optimizer.weight_decay
    optimizer = dataclasses.replace(
        train.optimizer,
        optimizer=pretrain.optimizer,
        learning_rate=pretrain.learning_rate,
        weight_decay=min(decay, checks.CONTRAST_DECAY) if contrastive else decay,
        freeze_encoder=False,
    )

    def examples(*sources: Windows) -> Examples:
        return Examples(sources, model.scaler.apply, network.cycles)

    training = examples(*parts.unlabelled)
    validation = None
    if train.validation and parts.validation:  # and not on folds, which it would have learnt from
        validation = examples(*train.validation.sources)
    split = Split.alike(len(training), len(validation or ()))
    has_pretext = model.state.pretrained or contrastive  # or else the task itself restores cells
    return dataclasses.replace(
        train,
        name="pretrain",
        objective=objectives.pretext(model) if has_pretext else train.objective,
        optimizer=optimizer,
        examples=training,
        validation=validation,
        epochs=pretrain.epochs,
        stride=pretrain.stride,
        stream=stream([parts.supplies], examples),
        closed_form=train.closed_form if network.filler else {},
        **_running(model.config, network.with_encoder(dropout=pretrain.dropout), split),
    )
