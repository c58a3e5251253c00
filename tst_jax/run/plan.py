"""From a config and data to the stages of a run. Every mistake is caught here, before compiling."""

import logging
from dataclasses import dataclass

from ml_collections import ConfigDict

from tst_jax import jobs
from tst_jax.config import checks, flatten, settled
from tst_jax.config.sizing import Description, apply, cut
from tst_jax.core import saved, sizing
from tst_jax.core.job import HeldOut, Job
from tst_jax.core.model import Fitted, Schema, State
from tst_jax.core.network import Network, Restorer
from tst_jax.errors import InputError, listing
from tst_jax.run.division import Division, divide
from tst_jax.run.sources import Sources, inherited
from tst_jax.run.stages import make_stages
from tst_jax.run.workdir import Earlier
from tst_jax.series.scaling import Statistics
from tst_jax.series.splits import Split
from tst_jax.series.windows import Positions, Spans, Windows, one_in
from tst_jax.training import devices
from tst_jax.training.loop import Stage

log = logging.getLogger(__name__)

LEAST_VALIDATED = 2000
GIGABYTE = 2**30
COMFORTABLE_SHARE = 0.5  # of a device's memory


@dataclass(frozen=True)
class Plan:
    """All that a run will do."""

    sized: tuple[str, ...]  # the keys that the user left unset
    sources: Sources
    parts: Division
    model: Fitted  # everything but the weights, as it will be saved
    held_out: HeldOut  # with the model that is validated, also without weights
    stages: dict[str, Stage]
    test: Windows | None
    with_test: list[Windows]  # what is held out, for a saved model that is not the one scored

    @property
    def config(self) -> ConfigDict:
        return self.model.config

    @property
    def job(self) -> Job:
        return jobs.find(self.config.task)

    @property
    def validation(self) -> Windows | None:
        return self.held_out.windows

    @property
    def learns_from_test(self) -> bool:
        """Whether the saved model has seen the test part, so that an earlier one must be scored."""
        return self.config.train.catch_up and self.sources.test is None and bool(self.test)


def resolve(config: ConfigDict, data: Description) -> ConfigDict:
    """Returns the config with all its keys sized. `model.remat` alone is left to the machine."""
    job = jobs.find(config.task)
    config = cut(config, data, job.fixed, job.cutting)
    return apply((sizing.on_many_devices, *job.rules, sizing.validations), config, data)


@devices.single_precision()
def make_plan(given: ConfigDict, sources: Sources, earlier: Earlier = Earlier()) -> Plan:
    """Divides the data, sizes the config, prepares the model, and lays out its stages.

    Args:
        given: The user's config.
        sources: Its data.
        earlier: What an attempt at the same run decided, if there was one.
    """
    implied = {"task": sources.reading.task}
    implied |= inherited(settled(given, implied), sources)
    parts = divide(settled(settled(given, earlier.values), implied), sources)
    job = jobs.find(parts.config.task)
    statistics = Statistics.of(parts.fit.series, parts.spans[0])
    data = job.survey(parts.config, parts.data, parts.fit, statistics) if job.survey else parts.data
    config = resolve(parts.config, data)
    checks.require_consistent(config, validated=data.validation > 0)
    if sources.parent:  # the scaling that its weights are used to
        statistics = sources.parent.statistics.completed_by(statistics)

    def prepared(network: Network, spans: Spans, everything: Windows) -> Fitted:
        known = statistics
        if config.train.catch_up and not known.std.all():  # as for a sensor that came late
            known = known.completed_by(Statistics.of(everything.series, spans))
        sample = sources.samples.get("train")
        if sample and (spans is parts.spans[2] or not config.data.test_fraction):
            known = known.completed_by(sample.store.statistics)  # a sample may miss a rare channel
        kind = config.data.scaling
        scaler = known.step_scaler(parts.fit) if kind == "step" else known.scaler(kind)
        schema = Schema(
            sources.reading.replace(window=config.data.window), sources.train.channels, known
        )
        model = Fitted(schema, scaler, config, State(network=network))
        return job.prepare(model, parts.fit, everything, data)

    validated = prepared(_network(config, data, sources.parent), parts.spans[1], parts.learnt)
    network = earlier.network(validated.network)
    config = _within_memory(config, network)
    pretrained = None
    if config.pretrain.epochs and network.encoder and not network.restores:
        pretrained = State(network=network.as_kind(Restorer, horizon=0, cycles=(), dated=False))
    model = validated = validated.replace(config=config).with_state(
        network=network, pretrained=pretrained
    )
    if len(parts.whole) > len(parts.learnt):  # more rows may not change the shapes of the weights
        model = prepared(network, parts.spans[2], parts.whole).with_state(
            network=network, pretrained=pretrained
        )
    if parts.test:
        job.targets(model, parts.test)  # refuses bad test labels now, and not after training
    saved.require_saveable(model)
    _describe(model, job, given)
    checks.warn_of_idle(given, config, data, job.keys, lambda x: resolve(settled(x, implied), data))

    held_out = _held_out(validated, parts)
    tested = _scored(parts, parts.test and parts.test.over(parts.whole.series), config)
    with_test = [*held_out.validation, *tested]
    if len(with_test) == 2 and not sources.validation and not sources.test:
        first, second = with_test  # which are one stretch of the training file
        with_test = [first.over(second.series) + second]
    stages = make_stages(job, model, held_out, parts)
    sized = tuple(key for key, value in flatten(given).items() if value is None)
    return Plan(sized, sources, parts, model, held_out, stages, parts.test, with_test)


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


def _describe(model: Fitted, job: Job, given: ConfigDict) -> None:
    """Logs what the user may not expect."""
    config = model.config
    log.info(
        "Channels: %s", listing(model.names, 30) if model.schema.channels else len(model.names)
    )
    flat = [name for name, std in zip(model.names, model.statistics.std, strict=True) if not std]
    if flat:
        log.warning("Constant or empty in the training part, so not learnt: %s", listing(flat))
    for note in job.notes(model):
        log.info(note)
    if given.model.network is None and config.effort != "quick" and not config.model.network:
        log.info(
            "There is too little data for a network to help, so none is trained. "
            "To train one anyway, pass --effort=thorough or --config.train.epochs=N."
        )
    if config.model.network and config.data.stride > (config.data.window or 1):
        log.info("An epoch draws one example in %s (data.stride).", f"{config.data.stride:,}")


def _held_out(validated: Fitted, parts: Division) -> HeldOut:
    """Returns one member with a validation part or file, or several with that file or a fold each."""
    config = validated.config
    unlabelled = parts.without_label, *parts.unlabelled[1:]
    if config.train.folds and not parts.validation:
        kept, held = parts.splitter.folds(parts.fit, config.train.folds)
        held = [fold[_thinned(parts, len(fold), config)] for fold in held]
        return HeldOut(validated, parts.fit, [parts.fit], Split(kept, held), unlabelled)
    judging = _scored(parts, parts.validation, config)
    # Without anything to validate on, there is no refit, so this is the whole ensemble.
    members = config.train.folds or (1 if judging else config.train.ensemble)
    split = Split.alike(len(parts.fit), sum(map(len, judging)), members)
    return HeldOut(validated, parts.fit, judging, split, unlabelled)


def _scored(parts: Division, windows: Windows | None, config: ConfigDict) -> list[Windows]:
    return [windows[_thinned(parts, len(windows), config)]] if windows else []


def _thinned(parts: Division, count: int, config: ConfigDict) -> Positions:
    """Returns the held-out examples to validate on. A stride that suits a corpus would leave none."""
    most = max(config.data.window or 1, count // LEAST_VALIDATED)
    stride = min(config.data.stride, most) if parts.data.streamed else config.data.stride
    return one_in(stride, count)
