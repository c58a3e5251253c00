"""A run's stages, as the training loop takes them."""

import dataclasses

from tst_jax import tasks
from tst_jax.config import from_section
from tst_jax.data.windows import Windows
from tst_jax.tasks import cells
from tst_jax.tasks.trained import Trained
from tst_jax.training.feed import Examples
from tst_jax.training.loop import Stage
from tst_jax.training.optimizer import Optimizer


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
        return Examples((found,), model.scaler, model.encode_targets(found))

    arch = dataclasses.replace(model.arch, remat=config.model.remat)
    train = Stage(
        name="train",
        arch=dataclasses.replace(arch, frozen_encoder=config.train.freeze_encoder),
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
    )
    stages = [train]
    if config.pretrain.epochs:
        pretrain = dataclasses.replace(
            train,
            name="pretrain",
            arch=arch.reconstructing,
            objective=cells.restoring(model),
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
