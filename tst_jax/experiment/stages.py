"""The one protocol: pre-train, train each member without what judges it, and refit on all."""

import dataclasses
import functools
import math

from tst_jax import tasks
from tst_jax.config import from_section
from tst_jax.experiment import streams
from tst_jax.experiment.division import Division
from tst_jax.series import splits
from tst_jax.series.splits import Split
from tst_jax.series.windows import Windows
from tst_jax.sizing.samples import CONTRAST_DECAY
from tst_jax.trained import HeldOut, Trained, closed_forms, pretext
from tst_jax.training.feed import Examples
from tst_jax.training.loop import Stage
from tst_jax.training.optimizer import Optimizer

# A refit that goes on from the trained members takes this share of their epochs, over the end of
# the rate's schedule.
REFIT_SHARE, REFIT_BEGINS_AT = 0.25, 0.55
LENGTHY_FLOPS = 6e11  # about ten seconds on two cores


def is_refit(stage: str) -> bool:
    """An ensemble's members are the stages `refit`, `refit_2` and so on."""
    return stage.startswith("refit")


def make_stages(
    saved: Trained, held_out: HeldOut, parts: Division, as_released: bool
) -> dict[str, Stage]:
    model, fit = held_out.validated, held_out.training
    config, task = model.settings, tasks.find(model.task)
    if not config.model.network:
        return {}

    def examples(model: Trained, windows: Windows, *more: Windows) -> Examples:
        targets = model.encode_targets(windows)
        return Examples((windows, *more), model.learning_scaler, targets, model.arch.calendar)

    def learning(model: Trained, windows: Windows) -> Examples:
        if "data.unlabelled" not in task.KEYS or as_released:  # which left these out
            return examples(model, windows)
        some = splits.thinned(windows, config.pretrain.fraction, config.seed)
        return examples(model, some, *parts.unlabelled[1:])

    # With labels no cell is hidden, so there may be nothing to interpolate.
    gapless = model.reading.supervised and not model.windowed and not fit.series.has_gaps
    arch, first = model.arch.replace(remat=config.model.remat), learning(model, fit)
    validates = held_out.validation and config.validation.every
    alone = Split.alike(len(first), len(held_out.windows or ()))
    split = held_out.split if config.train.folds else alone
    train = Stage(
        name="train",
        arch=arch.replace(frozen_encoder=config.train.freeze_encoder, gapless=gapless),
        objective=task.objective(model),
        optimizer=from_section(Optimizer, config.train),
        examples=first,
        validation=examples(model, *held_out.validation) if validates else None,
        split=split,
        epochs=config.train.epochs,
        batch_size=config.train.batch_size,
        seed=config.seed,
        stride=config.data.stride,
        tolerance=config.validation.tolerance,
        patience=config.train.patience,
        every=config.validation.every or max(config.train.epochs, 1),
        closed_form=closed_forms.fit(model, fit),
        stream=streams.for_task(model, parts, first, split, functools.partial(examples, model)),
    )
    stages = [*([_pretraining(model, train, parts)] if config.pretrain.epochs else []), train]
    if config.train.refit or (config.train.catch_up and len(parts.whole) > len(fit)):
        last, goes_on = learning(saved, parts.whole), config.train.folds or config.train.catch_up
        split, each = Split.alike(len(last), 0, len(split.kept)), functools.partial(examples, saved)
        refit = dataclasses.replace(
            train,
            examples=last,
            validation=None,
            split=split,
            begins_at=REFIT_BEGINS_AT if goes_on else 0.0,  # the paper's starts again
            closed_form=closed_forms.fit(saved, parts.whole),
            stream=streams.for_task(saved, parts, last, split, each, last=True),
        )
        names = ["refit", *(f"refit_{member}" for member in range(2, config.train.ensemble + 1))]
        # Without validation, `train` has seen everything, and is the ensemble's first member.
        names = names if goes_on or held_out.validation else names[1:]
        stages += [dataclasses.replace(refit, name=name) for name in names]
    # Batches are padded to one size, which need be no more than the largest that occurs. That is
    # not known where unlabelled samples are still to join, and may not depend on a test part.
    size = max(-(-stage.epoch_size // stage.steps_per_epoch) for stage in stages)
    size = min(size + -size % 4, train.batch_size) if config.train.folds else size  # fewer programs
    size = train.batch_size if config.train.self_training or config.train.catch_up else size
    lengthy = sum(stage.flops for stage in stages if not is_refit(stage.name)) > LENGTHY_FLOPS
    return {x.name: dataclasses.replace(x, batch_size=size, lengthy=lengthy) for x in stages}


def _pretraining(model: Trained, train: Stage, parts: Division) -> Stage:
    config, contrastive = model.settings, model.settings.pretrain.objective == "contrastive"
    decay = min(config.train.weight_decay, CONTRAST_DECAY if contrastive else math.inf)
    optimizer = {"learning_rate": config.pretrain.learning_rate, "weight_decay": decay}
    optimizer |= {"optimizer": config.pretrain.optimizer, "freeze_encoder": False}
    arch = model.arch.reconstructing.replace(summarises=contrastive, remat=config.model.remat)
    examples = Examples(tuple(parts.unlabelled), model.input_scaler)
    validation = train.validation.sources if train.validation and parts.validation else ()
    return dataclasses.replace(
        train,
        name="pretrain",
        arch=arch.replace(dropout=config.pretrain.dropout),
        objective=pretext.objective(model),
        optimizer=from_section(Optimizer, config.train, **optimizer),
        examples=examples,
        validation=Examples(validation, model.input_scaler) if validation else None,
        split=Split.alike(len(examples), sum(map(len, validation))),
        epochs=config.pretrain.epochs,
        stride=config.pretrain.stride,
        stream=streams.for_pretraining(config, parts, lambda x: Examples((x,), model.input_scaler)),
        closed_form={} if model.arch.head == "corrected" else train.closed_form,
    )


def refit_epochs(refit: Stage, best_epoch: int) -> int:
    return math.ceil(REFIT_SHARE * best_epoch) if refit.begins_at else best_epoch
