"""A run's stages, as the training loop takes them."""

import dataclasses
import math

import numpy as np
from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax import tasks
from tst_jax.config import from_section
from tst_jax.data import splits
from tst_jax.data.windows import Windows
from tst_jax.errors import InputError
from tst_jax.nn.estimates import LINEAR
from tst_jax.tasks import cells
from tst_jax.tasks.trained import Trained
from tst_jax.training.feed import Examples
from tst_jax.training.loop import Stage
from tst_jax.training.optimizer import Optimizer

# On folds, or to catch up, a refit takes this share of the epochs before it, over the end of the
# rate's schedule.
REFIT_SHARE, REFIT_BEGINS_AT = 0.25, 0.55
CONTRAST_DECAY = 0.1  # the most weight decay that contrastive pre-training takes


def is_refit(stage: str) -> bool:
    """An ensemble's members are the stages `refit`, `refit_2` and so on."""
    return stage.startswith("refit")


def make_stages(
    model: Trained,
    fit: Windows,
    validation: Windows | None,
    everything: Windows,
    spare: list[Windows],
) -> dict[str, Stage]:
    config = model.settings

    def examples(found: Windows) -> Examples:
        return Examples(
            (found,), model.input_scaler, model.encode_targets(found), model.arch.calendar
        )

    def closed_form(found: Windows) -> PyTree:
        if not model.arch.intervals:
            return {}
        return {LINEAR: tasks.with_intervals(config.task).closed_form(model, found)}

    arch = dataclasses.replace(model.arch, remat=config.model.remat)
    # With labels no cell is hidden, so there may be nothing to interpolate.
    gapless = model.reading.supervised and not model.windowed and not fit.series.has_gaps
    train = Stage(
        name="train",
        arch=dataclasses.replace(arch, frozen_encoder=config.train.freeze_encoder, gapless=gapless),
        objective=tasks.find(config.task).objective(model),
        optimizer=from_section(Optimizer, config.train),
        examples=examples(fit),
        validation=examples(validation) if validation else None,
        epochs=config.train.epochs,
        batch_size=config.train.batch_size,
        seed=config.seed,
        stride=config.data.stride,
        tolerance=config.validation.tolerance,
        patience=config.train.patience,
        every=config.validation.every,
        closed_form=closed_form(fit),
    )
    if config.train.folds:
        stages = _on_folds(model, train, fit)
    elif config.train.refit or (config.train.catch_up and len(everything) > len(fit)):
        refit = dataclasses.replace(
            train,
            examples=examples(everything),
            validation=None,
            closed_form=closed_form(everything),
        )
        stages = [train, *_refits(config, train, refit)]
    else:
        stages = [train]
    if config.pretrain.epochs:
        contrastive = config.pretrain.objective == "contrastive"
        pretrain = dataclasses.replace(
            train,
            name="pretrain",
            arch=dataclasses.replace(arch.reconstructing, summarises=contrastive),
            objective=(cells.contrasting if contrastive else cells.restoring)(model),
            optimizer=from_section(
                Optimizer,
                config.train,
                learning_rate=config.pretrain.learning_rate,
                freeze_encoder=False,
                weight_decay=min(
                    config.train.weight_decay, CONTRAST_DECAY if contrastive else np.inf
                ),
            ),
            examples=Examples(tuple(spare), model.input_scaler),
            validation=Examples((validation,), model.input_scaler) if validation else None,
            epochs=config.pretrain.epochs,
            closed_form={} if arch.horizon else train.closed_form,
        )
        stages.insert(0, dataclasses.replace(pretrain, stride=1) if contrastive else pretrain)
    if config.train.self_training:  # the unlabelled samples are still to join
        return {stage.name: stage for stage in stages}
    # Batches are padded to one size, which need be no more than the largest that occurs.
    size = max(-(-stage.epoch_size // stage.steps_per_epoch) for stage in stages)
    return {stage.name: dataclasses.replace(stage, batch_size=size) for stage in stages}


def _refits(config: ConfigDict, train: Stage, refit: Stage) -> list[Stage]:
    if config.train.catch_up:
        return [dataclasses.replace(refit, name="refit", begins_at=REFIT_BEGINS_AT)]
    names = ["refit", *(f"refit_{member}" for member in range(2, config.train.ensemble + 1))]
    if not train.validation:  # `train` has seen everything, and is the ensemble's first member
        names = names[1:]
    return [dataclasses.replace(refit, name=name) for name in names]


def _on_folds(model: Trained, train: Stage, found: Windows) -> list[Stage]:
    config = model.settings
    count, how = config.train.folds, config.validation.split
    everything = [np.arange(len(found))] * count
    refit = dataclasses.replace(
        train, name="refit", validation=None, kept=everything, begins_at=REFIT_BEGINS_AT
    )
    if train.validation:  # the user's own, which stands in for every fold
        held = [np.arange(len(train.validation))] * count
        train = dataclasses.replace(train, kept=everything, held=held)
    else:
        kept, held = splits.folds(found, count, how, config.seed, by_class=bool(model.classes))
        if not all(map(len, kept)):
            raise InputError(
                f"{found.series.name} is too small for {count} folds. Set train.folds=0."
            )
        held = [own[:: config.data.stride] for own in held]
        train = dataclasses.replace(train, validation=train.examples, kept=kept, held=held)
    return [train, refit] if config.train.refit else [train]


def refit_epochs(refit: Stage, best_epoch: int) -> int:
    return math.ceil(REFIT_SHARE * best_epoch) if refit.begins_at else best_epoch
