"""Values for the config keys left unset, from the task and the amount of training data."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.data.series import Series
from tst_jax.data.windows import Windows
from tst_jax.nn import Architecture
from tst_jax.nn.stem import SCALES

COMMON: dict[str, dict[str, Any]] = {
    "model": {
        "num_blocks": 2,
        "dropout": 0.1,
        "activation": "gelu",
        "norm": "batch",
        "positions": "learned",
        "input": "conv",
        "head": "pool",
        "fill": "zeros",
        "instance_norm": "none",
        "shared_channels": False,
    },
    "mask": {"kind": "geometric"},
    "augment": {"warp": 0.0, "scale": 0.0},
    "train": {"learning_rate": 1e-3, "weight_decay": 0.05, "huber_delta": 0.0, "refit": True},
}
BY_TASK: dict[str, dict[str, dict[str, Any]]] = {
    "classification": {
        "model": {"input": "multiscale", "head": "cosine"},
        "augment": {"warp": 0.3, "scale": 0.15},
        "train": {"learning_rate": 3e-3, "weight_decay": 1.0},
    },
    "regression": {
        "model": {"input": "multiscale", "head": "cosine"},
        "train": {"learning_rate": 3e-3, "weight_decay": 1.0},
    },
    "imputation": {
        "model": {"fill": "interpolation", "instance_norm": "centre", "dropout": 0.05},
        "mask": {"kind": "mixed"},
        "train": {"learning_rate": 2e-3, "huber_delta": 1.0, "refit": False},
    },
    "forecasting": {
        "model": {"instance_norm": "standard", "shared_channels": True, "dropout": 0.3},
        "train": {"huber_delta": 1.0},
    },
}
# A stage's length is the least of: this much arithmetic, this many steps, and this many passes.
STAGE_FLOPS = {"classification": 3e12, "regression": 3e12, "imputation": 8e12, "forecasting": 2e12}
MOST_STEPS = {"classification": 1600, "regression": 2000, "imputation": 4000, "forecasting": 2000}
MOST_PASSES = 400
MOST_TOKENS = 32  # except in imputation, which keeps a token per step
LONGEST_WHOLE_WINDOW = 256
WINDOWED_EPOCHS = 20
MANY_SAMPLES = 1000
FEW_VALIDATION_SAMPLES = 200
ENSEMBLE = 3
STEM_OVERHEAD = 100  # the time that normalising and pooling take, as operations per feature


def settle(section: ConfigDict, **values: Any) -> None:
    """Fills keys that are still unset, so the user's value wins, and then the earliest rule."""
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
        room = (typical - data.horizon) // (2 if many else 4)
        settle(data, window=max(1, min(max(96, 4 * data.horizon), room)))
    elif series.labels_steps:
        settle(data, window=int(np.clip(typical // 20, 1, 24)))


def size_model(config: ConfigDict, length: int, samples: int) -> None:
    """`length` is that of the longest training input."""
    model, task = config.model, config.task
    if config.data.window:  # the label belongs to the last step, which must stay in its place
        settle(model, head="flat")
        settle(config.augment, warp=0.0)
    elif samples < MANY_SAMPLES:
        settle(model, num_blocks=1)
    if task == "regression" and length <= MOST_TOKENS and not (model.kernel or model.stride):
        settle(model, input="linear", head="pool")
    for table in (BY_TASK[task], COMMON):
        for section, values in table.items():
            settle(config[section], **values)

    width = 16 if task == "forecasting" and model.shared_channels else 64
    heads = model.num_heads or 1
    settle(model, d_model=-(-width // heads) * heads)
    fitting = [n for n in (4, 2) if model.d_model % n == 0 and model.d_model >= 8 * n]
    settle(model, d_ff=max(64, 2 * model.d_model), num_heads=max(fitting, default=1))

    strided = model.input in ("conv", "multiscale") and task != "imputation"
    settle(model, stride=-(-length // MOST_TOKENS) if strided else 1)
    if model.input == "multiscale":
        settle(model, kernel=min(9, length // 3 | 1))
        settle(model, dilation=max(1, length // (2 * model.kernel)))
    settle(model, kernel=1 if model.input == "linear" else max(5, 2 * model.stride), dilation=1)


def size_training(config: ConfigDict, arch: Architecture, examples: int, unlabelled: int) -> None:
    train, data, task = config.train, config.data, config.task
    settle(
        train,
        batch_size=min(examples, 32 if data.window else 16 if examples < MANY_SAMPLES else 64),
    )
    several = train.epochs is None and train.refit and task in ("classification", "regression")
    settle(train, ensemble=ENSEMBLE if several else 1)
    settle(config.pretrain, learning_rate=train.learning_rate)

    cost = 3 * (arch.flops_per_sample + _stem_flops(arch))
    draws = min(
        STAGE_FLOPS[task] / cost, MOST_STEPS[task] * train.batch_size, MOST_PASSES * examples
    )
    stride = round(examples * WINDOWED_EPOCHS / draws)
    settle(data, stride=int(np.clip(stride, 1, data.window or 1)))
    settle(train, epochs=max(1, round(draws * data.stride / examples)))
    passes = max(1, round(draws * data.stride / (examples + unlabelled)))
    settle(config.pretrain, epochs=passes if unlabelled else 0)


def _stem_flops(arch: Architecture) -> int:
    if arch.input != "multiscale":
        return 0
    taps = SCALES * arch.kernel * arch.stem_inputs
    per_step = arch.d_model * (taps + 3 * arch.channels + STEM_OVERHEAD)
    return arch.max_length * per_step + 16 * arch.max_tokens * arch.d_model**2


def size_tolerance(config: ConfigDict, validation: Windows | None) -> None:
    """About the standard error of a few samples' loss, whose lowest point is mostly luck."""
    count = len(validation) if validation and validation.series.reading.supervised else 0
    noisy = 0 < count < FEW_VALIDATION_SAMPLES and config.train.schedule == "cosine"
    settle(config.validation, tolerance=round(count**-0.5, 2) if noisy else 0.0)
