"""Values for the config keys left unset, from the task and the amount of training data."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.data.series import Series
from tst_jax.nn import Architecture

# A stage's length is the fewest of: this much arithmetic, this many steps, and this many passes.
STAGE_FLOPS = {"classification": 3e12, "regression": 3e12, "imputation": 8e12, "forecasting": 2e12}
MOST_STEPS = {"classification": 2000, "regression": 2000, "imputation": 4000, "forecasting": 2000}
MOST_PASSES = 400
SUPERVISED_TOKENS = 32
LONGEST_WHOLE_WINDOW = 256
WINDOWED_EPOCHS = 20


def settle(section: ConfigDict, **values: Any) -> None:
    """A value given by the user always wins."""
    for name, value in values.items():
        if section[name] is None:
            section[name] = value


def size_windows(config: ConfigDict, series: Series) -> None:
    data = config.data
    longest, typical = int(series.lengths.max()), int(np.median(series.lengths))
    many = len(series) >= 10
    if config.task == "imputation":
        whole = many and longest <= LONGEST_WHOLE_WINDOW
        settle(data, window=longest if whole else int(np.clip(typical // 10, min(typical, 8), 48)))
    elif config.task == "forecasting":
        settle(data, horizon=int(np.clip(typical // (5 if many else 20), 1, 24)))
        settle(
            data,
            window=max(
                1, min(max(96, 4 * data.horizon), (typical - data.horizon) // (2 if many else 4))
            ),
        )
    elif series.labels_steps:
        settle(data, window=int(np.clip(typical // 20, 1, 24)))


def size_model(config: ConfigDict, length: int) -> None:
    """`length` is that of the longest training input."""
    model, task = config.model, config.task
    settle(model, activation="gelu", norm="batch", positions="learned")
    if task == "classification":
        settle(model, input="multiscale", head="pool", fill="zeros", num_blocks=2, dropout=0.1)
        settle(config.augment, warp=0.0 if config.data.window else 0.25, scale=0.1)
    elif task == "regression":
        settle(
            model,
            input="linear" if length <= SUPERVISED_TOKENS else "conv",
            head="pool",
            fill="zeros",
            num_blocks=2,
            dropout=0.1,
        )
    elif task == "imputation":
        settle(
            model,
            input="conv",
            fill="interpolation",
            instance_norm="centre",
            num_blocks=2,
            dropout=0.05,
        )
        settle(config.mask, kind="mixed")
    else:
        settle(
            model, input="conv", fill="zeros", instance_norm="standard", num_blocks=2, dropout=0.3
        )
        settle(model, shared_channels=True)
    settle(model, head="flat", instance_norm="none", shared_channels=False)
    settle(config.augment, warp=0.0, scale=0.0)
    settle(config.mask, kind="geometric")

    width = 16 if task == "forecasting" and model.shared_channels else 64
    heads = model.num_heads or 1
    settle(model, d_model=-(-width // heads) * heads)
    settle(model, d_ff=max(64, 2 * model.d_model))
    settle(
        model,
        num_heads=next(
            n for n in (4, 2, 1) if model.d_model % n == 0 and (n == 1 or model.d_model >= 8 * n)
        ),
    )

    if model.input in ("conv", "multiscale") and task != "imputation":
        settle(model, stride=-(-length // SUPERVISED_TOKENS))
    settle(model, stride=1)
    if model.input == "multiscale":
        settle(model, kernel=min(9, length // 3 | 1))
        settle(model, dilation=max(1, length // (2 * model.kernel)))
    settle(model, kernel=1 if model.input == "linear" else max(5, 2 * model.stride), dilation=1)


def size_training(config: ConfigDict, arch: Architecture, examples: int, unlabelled: int) -> None:
    train, task = config.train, config.task
    settle(
        train, batch_size=min(examples, 32 if config.data.window else 16 if examples < 1000 else 64)
    )
    settle(
        train,
        learning_rate=1e-3 if task in ("regression", "forecasting") else 2e-3,
        refit=task != "imputation",
    )
    settle(train, huber_delta=1.0 if task in ("imputation", "forecasting") else 0.0)
    settle(config.pretrain, learning_rate=train.learning_rate)

    stem = 4 * arch.max_length * arch.kernel * min(arch.channels, arch.d_model) * arch.d_model
    cost = 3 * (arch.flops_per_sample + (stem if arch.input == "multiscale" else 0))
    samples = min(
        STAGE_FLOPS[task] / cost, MOST_STEPS[task] * train.batch_size, MOST_PASSES * examples
    )
    stride = round(examples * WINDOWED_EPOCHS / samples) if config.data.window else 1
    settle(config.data, stride=int(np.clip(stride, 1, config.data.window or 1)))
    settle(train, epochs=max(1, round(samples * config.data.stride / examples)))
    passes = max(1, round(samples * config.data.stride / (examples + unlabelled)))
    settle(config.pretrain, epochs=passes if unlabelled else 0)
