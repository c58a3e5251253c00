"""A run's stages, as the training loop takes them."""

import dataclasses
from typing import Any, TypeVar

from ml_collections import ConfigDict

from tst_jax.data.series import Series
from tst_jax.data.windows import Windows
from tst_jax.errors import InputError, suggestion
from tst_jax.model.trained import Trained
from tst_jax.nn import Architecture
from tst_jax.objectives import (
    Augmentation,
    Classification,
    Masking,
    Objective,
    Reconstruction,
    Regression,
)
from tst_jax.training.feed import Examples
from tst_jax.training.loop import Stage
from tst_jax.training.optimizer import Optimizer

Settings = TypeVar("Settings")


def reconstructing(arch: Architecture) -> Architecture:
    return dataclasses.replace(arch, head="steps", outputs=0, horizon=0)


def is_refit(stage: str) -> bool:
    """An ensemble's members are the stages `refit`, `refit_2` and so on."""
    return stage.startswith("refit")


def make_stages(
    config: ConfigDict,
    model: Trained,
    fit: Windows,
    validation: Windows | None,
    everything: Windows,
    spare: list[Windows],
) -> dict[str, Stage]:
    def examples(found: Windows) -> Examples:
        return Examples((found,), model.scaler, model.encode_targets(found))

    kept = channel_numbers(fit.series, config.mask.keep_channels, "mask.keep_channels")
    masking = from_section(
        Masking, config.mask, hide_channels=model.hide_channels, keep_channels=kept
    )
    augmentation, delta = from_section(Augmentation, config.augment), config.train.huber_delta
    objectives: dict[str, Objective] = {
        "classification": Classification(augmentation, config.train.label_smoothing),
        "regression": Regression(augmentation, delta),
        "imputation": Reconstruction(masking, delta),
        "forecasting": Reconstruction(Masking(horizon=model.arch.horizon), delta),
    }
    arch = dataclasses.replace(model.arch, remat=config.model.remat)
    train = Stage(
        name="train",
        arch=dataclasses.replace(arch, frozen_encoder=config.train.freeze_encoder),
        objective=objectives[config.task],
        optimizer=from_section(Optimizer, config.train),
        examples=examples(fit),
        validation=examples(validation) if validation else None,
        epochs=config.train.epochs,
        batch_size=config.train.batch_size,
        seed=config.seed,
        stride=config.data.stride,
        tolerance=config.validation.tolerance,
        patience=config.train.patience,
    )
    stages = [train]
    if config.pretrain.epochs:
        pretrain = dataclasses.replace(
            train,
            name="pretrain",
            arch=reconstructing(arch),
            objective=Reconstruction(masking, delta),
            optimizer=from_section(
                Optimizer,
                config.train,
                learning_rate=config.pretrain.learning_rate,
                freeze_encoder=False,
            ),
            examples=Examples(tuple(spare), model.scaler),
            validation=Examples((validation,), model.scaler) if validation else None,
            epochs=config.pretrain.epochs,
        )
        stages.insert(0, pretrain)
    refits = ["refit", *(f"refit_{member}" for member in range(2, config.train.ensemble + 1))]
    if not validation:  # `train` has seen everything, and is the ensemble's first member
        refits = refits[1:]
    if config.train.refit and refits:
        refit = dataclasses.replace(train, examples=examples(everything), validation=None)
        stages += [dataclasses.replace(refit, name=name) for name in refits]
    # Batches are padded to one size, which need be no more than the largest that occurs.
    size = max(-(-stage.epoch_size // stage.steps_per_epoch) for stage in stages)
    return {stage.name: dataclasses.replace(stage, batch_size=size) for stage in stages}


def channel_numbers(series: Series, names: tuple[str, ...], key: str) -> tuple[int, ...]:
    known = {str(i): i for i in range(series.num_channels)}
    known |= {name.casefold(): i for i, name in enumerate(series.channel_names)}
    for name in names:
        if name.casefold() not in known:
            raise InputError(
                f"{key} names {name!r}, which is no channel. "
                f"{suggestion(name, series.channel_names)}"
            )
    numbers = tuple(sorted({known[name.casefold()] for name in names}))
    if len(numbers) == series.num_channels:
        raise InputError(f"{key} names every channel. Leave at least one out.")
    return numbers


def from_section(kind: type[Settings], section: ConfigDict, **more: Any) -> Settings:
    """Frozen settings from the config keys that share their fields' names."""
    names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in section.items() if name in names} | more)
