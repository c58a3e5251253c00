"""From a config and data to the stages of a run. Every mistake is caught here, before compiling."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Any

from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax import sizing, tasks
from tst_jax.config import flatten, settled
from tst_jax.errors import listing
from tst_jax.experiment import parent, released, self_training
from tst_jax.experiment.division import Division, divide
from tst_jax.experiment.sources import Sources
from tst_jax.experiment.stages import make_stages
from tst_jax.experiment.workdir import Earlier
from tst_jax.linear import LINEAR_FILLS
from tst_jax.model import saved
from tst_jax.series.scaling import Statistics
from tst_jax.series.series import Series, channel_numbers
from tst_jax.series.splits import Split
from tst_jax.series.windows import Positions, Spans, Windows
from tst_jax.sizing import Description, checks, cutting, network, notices, trials
from tst_jax.trained import RECONSTRUCTION, TASK, HeldOut, Trained
from tst_jax.trained.unlabelled import Pool
from tst_jax.training import devices
from tst_jax.training.loop import Stage

log = logging.getLogger(__name__)

LEAST_VALIDATED = 2000


@dataclass(frozen=True)
class Plan:
    sized: tuple[str, ...]  # the keys that the user left unset
    sources: Sources
    model: Trained  # everything but the weights, as it will be saved
    held_out: HeldOut  # with the model that is validated, also without weights
    stages: dict[str, Stage]
    initial: PyTree | None  # another run's weights to start from
    everything: Windows  # the examples that the saved model learns from
    test: Windows | None
    with_test: list[Windows]  # what is held out, for a saved model that is not the one scored
    self_taught: Pool  # the unlabelled samples that a classifier's networks train on
    unscreened: Series  # of the validation examples; a score has the user's own truth

    @property
    def config(self) -> ConfigDict:
        return self.model.settings

    @property
    def validation(self) -> Windows | None:
        return self.held_out.windows

    @property
    def learns_from_test(self) -> bool:
        """Whether the saved model has seen the test part, so that an earlier one must be scored."""
        return self.config.train.catch_up and self.sources.test is None and bool(self.test)


def resolve(config: ConfigDict, data: Description) -> ConfigDict:
    """All of sizing, as a pure function. `model.remat` alone is left to the machine."""
    task = tasks.find(config.task)
    config = cutting.cut(config, data, task.FIXED, task.CUTTING)
    return sizing.apply((network.on_many_devices, *task.RULES, network.validations), config, data)


@devices.single_precision()
def make_plan(given: ConfigDict, sources: Sources, earlier: Earlier = Earlier()) -> Plan:
    sources, implied = parent.in_its_order(sources), {"task": sources.reading.task}
    implied |= parent.inherited(settled(given, implied), sources)
    parts = divide(settled(settled(given, earlier.values), implied), sources, earlier.released)
    task = tasks.find(parts.config.task)
    statistics = Statistics.of(parts.fit.series, parts.spans[0])
    data = trials.describe(parts.config, parts.data, parts.fit, statistics)
    config = resolve(parts.config, data)
    if sources.parent:  # the scaling that its weights are used to
        statistics = sources.parent.statistics.completed_by(statistics)

    def prepared(spans: Spans, everything: Windows, **kept: Any) -> Trained:
        scaling = statistics
        if config.train.catch_up and not scaling.std.all():  # as for a sensor that came late
            scaling = scaling.completed_by(Statistics.of(everything.series, spans))
        untested = spans is parts.spans[2] or not config.data.test_fraction
        if untested and (sample := sources.samples.get("train")):  # which may miss a rare channel
            scaling = scaling.completed_by(sample.store.statistics)
        untrained = _untrained(config, data, sources, scaling).replace(**kept)
        model = _completed(task.prepare(untrained, parts.fit, everything), parts).replace(**kept)
        return released.imputing_as_then(model) if earlier.released else model

    checks.require_consistent(config, validated=data.validation > 0)
    pool: Pool = ()
    if config.train.self_training:  # which is sized again, for the samples that it can use
        given_pool = parts.without_label, *parts.unlabelled[1:]
        plain = prepared(parts.spans[1], parts.learnt)
        pool = self_training.without_strangers(plain, parts.fit, given_pool)
        data = dataclasses.replace(data, strangers=data.guessable - sum(map(len, pool)))
        config = resolve(parts.config, data)
    validated = model = prepared(parts.spans[1], parts.learnt)
    if len(parts.whole) > len(parts.learnt):  # more rows may not change the shapes of the weights
        model = prepared(parts.spans[2], parts.whole, architectures=validated.architectures)
    if parts.test:
        model.encode_targets(parts.test)  # refuses bad test labels now, and not after training
    saved.require_saveable(model)
    _describe(model)
    if given.model.network is None and config.effort != "quick" and not config.model.network:
        log.info(
            "There is too little data for a network to help, so none is trained. "
            "To train one anyway, pass --effort=thorough or --config.train.epochs=N."
        )
    if config.model.network and config.data.stride > (config.data.window or 1):
        log.info("An epoch draws one example in %s (data.stride).", f"{config.data.stride:,}")
    notices.tell(given, config, data, task.KEYS, lambda x: resolve(settled(x, implied), data))

    held_out = _held_out(validated, parts)
    if config.model.features:  # the closed forms of format 2 learnt from labels alone
        held_out = dataclasses.replace(held_out, unlabelled=pool)
    tested = _scored(parts, parts.test and parts.test.over(parts.whole.series), config)
    with_test = [*held_out.validation, *tested]
    if len(with_test) == 2 and not sources.validation and not sources.test:
        first, second = with_test  # which are one stretch of the training file
        with_test = [first.over(second.series) + second]
    stages = make_stages(model, held_out, parts, earlier.released)
    pool = self_training.for_networks(pool, config.seed)
    sized = tuple(key for key, value in flatten(given).items() if value is None)
    initial = sources.parent and parent.weights(sources.parent)
    return Plan(
        sized, sources, model, held_out, stages, initial, parts.whole, parts.test, with_test, pool,
        parts.unscreened,
    )  # fmt: skip


def _untrained(
    config: ConfigDict, data: Description, sources: Sources, statistics: Statistics
) -> Trained:
    series, names = sources.train, sources.train.channel_names
    arch = network.architecture(config, data.channels).replace(seasons=data.seasons)
    if sources.parent and arch.inputs.fill in LINEAR_FILLS:  # these shape the encoder's input
        periods, angles = sources.parent.arch.periods, sources.parent.arch.inputs.angles
        arch = arch.replace(seasons=periods.seasons, cycles=periods.cycles, angles=angles)
    reading = sources.reading.replace(window=config.data.window)
    hidden = channel_numbers(names, config.mask.hide_channels, "mask.hide_channels")
    return Trained(
        flatten(config), reading, series.channels, statistics, {TASK: arch}, hide_channels=hidden
    )


def _completed(model: Trained, parts: Division) -> Trained:
    """With what follows from its head, whatever the task."""
    config, architectures = checks.fit_in_memory(model.settings, model.arch), {TASK: model.arch}
    checks.require_something_to_fit(config, model.arch)
    if config.pretrain.epochs and config.model.network and not model.imputer:
        architectures[RECONSTRUCTION] = model.arch.reconstructing
    steps = model.statistics.step_scaler(parts.fit) if config.data.scaling == "step" else None
    return model.replace(config=flatten(config), architectures=architectures, step_scaler=steps)


def _describe(model: Trained) -> None:
    names, kinds = model.channel_names, model.kinds
    log.info("Channels: %s", listing(names, 30) if model.channels else len(names))
    if flat := [name for name, std in zip(names, model.statistics.std, strict=True) if not std]:
        log.warning("Constant or empty in the training part, so not learnt: %s", listing(flat))
    for channels, *_ in model.sums:
        log.info("Filled so that they add up: %s", listing(names[i] for i in channels))
    for kind in ("angles", "meters", "states"):
        if some := [names[i] for i in getattr(kinds, kind)]:
            log.info("Filled as %s: %s (data.kinds changes that)", kind, listing(some))


def _held_out(validated: Trained, parts: Division) -> HeldOut:
    """One member with a validation part or file, or several with that file or a fold each."""
    config, fit, validation = validated.settings, parts.fit, parts.validation
    if config.train.folds and not validation:
        kept, held = parts.splitter.folds(fit, config.train.folds)
        held = [at[_thinned(parts, len(at), config)] for at in held]
        return HeldOut(validated, fit, [fit], Split(kept, held))
    judging = _scored(parts, validation, config)
    split = Split.alike(len(fit), sum(map(len, judging)), config.train.folds or 1)
    return HeldOut(validated, fit, judging, split)


def _scored(parts: Division, windows: Windows | None, config: ConfigDict) -> list[Windows]:
    return [windows[_thinned(parts, len(windows), config)]] if windows else []


def _thinned(parts: Division, count: int, config: ConfigDict) -> Positions:
    """Which held-out examples are validated on. A stride that suits a corpus would leave none."""
    most = max(config.data.window or 1, count // LEAST_VALIDATED)
    stride = min(config.data.stride, most) if parts.data.streamed else config.data.stride
    return parts.splitter.scored(count, stride)
