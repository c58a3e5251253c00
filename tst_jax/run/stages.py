"""The one protocol: pre-train, train each member without what judges it, and refit on all.

A run on a large corpus is planned on a sample of it, and its networks then train on a stream of all
that is not held out.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax.config import checks, from_section
from tst_jax.core import objectives, sizing
from tst_jax.core.job import HeldOut, Job
from tst_jax.core.model import Fitted
from tst_jax.core.network import CLOSED_FORM, Network
from tst_jax.corpus.remainder import Remainder
from tst_jax.corpus.stream import Stored, Stream
from tst_jax.run.division import Division
from tst_jax.series import splits
from tst_jax.series.examples import Examples
from tst_jax.series.splits import Split
from tst_jax.series.windows import Spans, Windows, samples, sliding
from tst_jax.training.devices import Layout
from tst_jax.training.loop import Stage
from tst_jax.training.optimizer import Optimizer

# A refit that goes on from the trained members takes this share of their epochs, over the end of
# the rate's schedule.
REFIT_SHARE, REFIT_BEGINS_AT = 0.25, 0.55
LENGTHY_FLOPS = 6e11  # about ten seconds on two cores

Source = tuple[Stored | Windows, float]  # with about how many examples it has


def make_stages(job: Job, saved: Fitted, held_out: HeldOut, parts: Division) -> dict[str, Stage]:
    """Returns the stages by name, in order. A model without a network has none."""
    model = held_out.validated
    config = model.config
    if not model.network.encoder:
        return {}
    # With labels no cell is hidden, so there may be nothing to interpolate.
    gapless = (
        model.schema.reading.supervised and not model.windowed and not parts.fit.series.has_gaps
    )
    network = model.network.clone(frozen=config.train.freeze_encoder, gapless=gapless)

    def examples(model: Fitted, *sources: Windows) -> Examples:
        return Examples(sources, job.scale(model), network.cycles, job.targets(model, sources[0]))

    def learning(
        model: Fitted, windows: Windows, members: int, last: bool = False
    ) -> dict[str, Any]:
        """Returns the fields of a stage that say what it learns from."""
        sources = [windows]
        if "data.unlabelled" in job.keys:
            sources = [
                splits.thinned(windows, config.pretrain.fraction, config.seed),
                *parts.unlabelled[1:],
            ]
        split = Split.alike(
            sum(map(len, sources)), 0 if last else len(held_out.windows or ()), members
        )
        split = held_out.split if config.train.folds and not last else split
        return _running(config, network, members) | {
            "examples": examples(model, *sources),
            "split": split,
            "closed_form": closed_form(job, model, windows),
            "stream": _task_stream(
                job, model, parts, sources, split, partial(examples, model), last
            ),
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
        every=config.validation.every or max(config.train.epochs, 1),
        **learning(model, parts.fit, len(held_out.split.kept)),
    )
    stages = [_pretraining(model, train, parts), train] if config.pretrain.epochs else [train]
    goes_on = config.train.folds or config.train.catch_up  # the paper's refit starts again
    wanted = config.train.refit or (config.train.catch_up and len(parts.whole) > len(parts.fit))
    if wanted and (goes_on or held_out.validation):
        last = learning(saved, parts.whole, config.train.folds or config.train.ensemble, last=True)
        begins_at = REFIT_BEGINS_AT if goes_on else 0.0
        stages.append(
            dataclasses.replace(train, name="refit", validation=None, begins_at=begins_at, **last)
        )

    # Batches are padded to one size, which need be no more than the largest that occurs. That may
    # not depend on a test part.
    size = max(-(-stage.epoch_size // stage.steps_per_epoch) for stage in stages)
    size = min(size + -size % 4, train.batch_size) if config.train.folds else size  # fewer programs
    size = train.batch_size if config.train.catch_up else size
    lengthy = sum(stage.flops for stage in stages if stage.name != "refit") > LENGTHY_FLOPS
    return {x.name: dataclasses.replace(x, batch_size=size, lengthy=lengthy) for x in stages}


def closed_form(job: Job, model: Fitted, windows: Windows) -> PyTree:
    """Returns the collection that the model's network starts from, if it has one to fit."""
    fit = job.closed_form(model, windows, job.scale(model))
    return {CLOSED_FORM: fit} if fit else {}


def refit_epochs(refit: Stage, best_epoch: int) -> int:
    return math.ceil(REFIT_SHARE * best_epoch) if refit.begins_at else best_epoch


def _running(config: ConfigDict, network: Network, members: int) -> dict[str, Any]:
    """Returns the fields of a stage that say which network it trains."""
    flops = sizing.encoder_flops(network.transformer, network.channels, network.rows)
    network = network.with_encoder(remat=config.model.remat, axis_name=Layout(members).axis_name)
    return {"network": network, "sample_flops": flops + network.head_flops}


def _pretraining(model: Fitted, train: Stage, parts: Division) -> Stage:
    config = model.config
    contrastive = config.pretrain.objective == "contrastive"
    network = (model.state.pretrained or model.state).network
    optimizer = dataclasses.replace(
        train.optimizer,
        optimizer=config.pretrain.optimizer,
        learning_rate=config.pretrain.learning_rate,
        weight_decay=min(
            config.train.weight_decay, checks.CONTRAST_DECAY if contrastive else math.inf
        ),
        freeze_encoder=False,
    )

    def examples(*sources: Windows) -> Examples:
        return Examples(sources, model.scaler.apply, network.cycles)

    validation = train.validation.sources if train.validation and parts.validation else ()
    remainders = parts.remainders[0] if parts.remainders else None, parts.further
    sources = [
        _unlabelled(config, *pair) for pair in zip(remainders, parts.unlabelled, strict=False)
    ]
    return dataclasses.replace(
        train,
        name="pretrain",
        objective=objectives.pretext(model)
        if model.state.pretrained or contrastive
        else train.objective,
        optimizer=optimizer,
        examples=examples(*parts.unlabelled),
        validation=examples(*validation) if validation else None,
        split=Split.alike(sum(map(len, parts.unlabelled)), sum(map(len, validation))),
        epochs=config.pretrain.epochs,
        stride=config.pretrain.stride,
        stream=_stream([sources], examples),
        closed_form=train.closed_form if network.filler else {},
        **_running(config, network.with_encoder(dropout=config.pretrain.dropout), 1),
    )


def _task_stream(
    job: Job,
    model: Fitted,
    parts: Division,
    sources: Sequence[Windows],
    split: Split,
    as_examples: Callable[[Windows], Examples],
    last: bool,
) -> Stream | None:
    """Returns what stands in for the sample's `sources`, if there is more. The `last` has most."""
    config = model.config
    supervised = model.schema.reading.supervised
    sampled, *further = sources
    more = [_unlabelled(config, parts.further, windows) for windows in further]
    remainder = parts.remainders[last] if parts.remainders else None
    if not remainder or remainder.sample.share(supervised) == 1:
        return _stream([[(sampled, len(sampled)), *more]] * len(split.kept), as_examples)
    remainder = remainder.with_labels() if supervised else remainder
    fraction = config.pretrain.fraction if "pretrain.fraction" in job.keys else 1.0
    members = []
    for kept, held in zip(split.kept, split.held, strict=True):
        left = remainder
        if parts.validation is None:  # then `held` is a fold
            fold = sampled.spans[kept], sampled.spans[held]
            left = left.without_fold(parts.splitter, *fold, len(split.held))
        stored = Stored(
            left,
            lambda series, spans: job.examples(config, series, spans, False),
            _window(config),
            fraction,
        )
        count = min(len(kept), len(sampled)) / remainder.sample.share(supervised)
        members.append([(stored, count), *more])
    return _stream(members, as_examples)


def _unlabelled(config: ConfigDict, remainder: Remainder | None, windows: Windows) -> Source:
    if not remainder:
        return windows, len(windows)
    length = config.model.max_length
    if not config.data.window:  # as in memory, samples are cut to suit the labelled ones
        spans = remainder.spans
        remainder = remainder.replace(
            spans=Spans(spans.sample, spans.start, spans.stop.clip(0, length))
        )
    cut = partial(sliding if config.data.window else samples, length=length)
    stored = Stored(remainder, cut, _window(config), config.pretrain.fraction)
    return stored, len(windows) / remainder.sample.share()


def _window(config: ConfigDict) -> int | None:
    return config.data.window and config.model.max_length


def _stream(
    members: Sequence[Sequence[Source]], as_examples: Callable[[Windows], Examples]
) -> Stream | None:
    if not any(isinstance(source, Stored) for source, _ in members[0]):
        return None
    size = max(sum(count for _, count in sources) for sources in members)
    return Stream(
        [[source for source, _ in sources] for sources in members], as_examples, round(size)
    )
