"""Sizing rules that tasks share. Each gives a new config, with more of its unset keys settled."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import from_section, settled
from tst_jax.nn import Architecture

COMMON: dict[str, Any] = {
    "data.scaling": "standard",
    "model.forecast_head": "direct",
    "model.num_blocks": 2,
    "model.dropout": 0.1,
    "model.activation": "gelu",
    "model.norm": "batch",
    "model.positions": "learned",
    "model.input": "conv",
    "model.head": "pool",
    "model.fill": "zeros",
    "model.instance_norm": "none",
    "model.shared_channels": False,
    "model.closed_form": False,
    "pretrain.objective": "masked",
    "train.self_training": False,
    "mask.kind": "geometric",
    "augment.warp": 0.0,
    "augment.scale": 0.0,
    "augment.rate": 0.5,
    "train.learning_rate": 1e-3,
    "train.weight_decay": 0.05,
    "train.huber_delta": 0.0,
    "train.refit": True,
    "validation.tolerance": 0.0,
}
MOST_PASSES = 400
MOST_TOKENS = 32
MOST_PYRAMID_TOKENS = 16
WINDOWED_EPOCHS = 20
VALIDATIONS, PATIENCE = 10, 4  # on folds: in a stage, and in a row without a gain
MANY_SERIES = 10
MANY_SAMPLES = 1000


@dataclass(frozen=True)
class Description:
    """All that sizing knows of the data."""

    series: int
    channels: int
    typical_length: int
    longest: int
    longest_observed: int  # without trailing steps that have no value
    longest_elsewhere: int = 0  # in the test and unlabelled files, which tell training no more
    labels_steps: bool = False
    labelled: int = 0  # samples or steps
    timed: bool = False
    overlapping: bool = False  # the samples are windows that slide along one series
    together: bool = False  # several samples begin at each moment, as those of stations do
    dated: bool = False  # and not only numbered
    groups: int = 0
    has_validation: bool = False
    has_test: bool = False
    seasons: tuple[int, ...] = ()  # in steps, of long series
    horizon: int | None = None  # that the file itself asks for
    parent_length: int | None = None  # of the encoder that the run starts from
    # Counted once windows and splits are sized, which do not read them:
    fit_series: int = 0
    examples: int = 0
    validation: int = 0
    unlabelled: int = 0  # examples in the further file
    without_label: int = 0  # in the training file
    # Found by `trials`:
    one_shape: bool = False  # all samples share one, and folds do better with it scaled away
    in_place: bool = False  # many short samples, whose class lies in where their values are


def architecture(config: ConfigDict, channels: int) -> Architecture:
    horizon = config.data.horizon or 0
    return from_section(Architecture, config.model, channels=channels, horizon=horizon, remat=False)


def input_length(config: ConfigDict, data: Description) -> int:
    return config.data.window or data.longest_observed


def encoder(
    config: ConfigDict, data: Description, width: int = 64, strided: bool = True
) -> ConfigDict:
    """Unless `strided`, it keeps a token per step."""
    config, length = settled(config, COMMON), input_length(config, data)
    model, multiscale = config.model, config.model.input in ("multiscale", "pyramid")
    heads = model.num_heads or 1
    d_model = model.d_model or -(-width // heads) * heads
    fitting = [n for n in (4, 2) if d_model % n == 0 and d_model >= 8 * n]
    tokens = MOST_PYRAMID_TOKENS if model.input == "pyramid" else MOST_TOKENS
    strided = strided and (multiscale or model.input in ("conv", "spectrum"))
    stride = model.stride or (-(-length // tokens) if strided else 1)
    taps = 1 if model.input == "linear" else max(5, 2 * stride)
    if model.input == "spectrum":  # frequencies are told apart only over many steps
        taps = max(taps, length // (model.dilation or 1) // 2)
    if multiscale:  # among many channels, the next one says more than a distant step
        most = 9 if model.input == "multiscale" else max(3, min(9, 40 // data.channels) | 1)
        taps = min(most, length // 3 | 1)
    kernel = model.kernel or taps
    sizes = {
        "model.d_model": d_model,
        "model.d_ff": max(64, 2 * d_model),
        "model.num_heads": max(fitting, default=1),
        "model.stride": stride,
        "model.kernel": kernel,
        "model.dilation": max(1, length // (2 * kernel)) if multiscale else 1,
    }
    return settled(config, sizes)


def schedule(
    config: ConfigDict,
    data: Description,
    flops: float,
    steps: int,
    rarely: bool = False,
    **more: Any,
) -> ConfigDict:
    """A stage ends at the first of: this much arithmetic, this many steps, and `MOST_PASSES`.

    It is validated after each epoch, or on folds or if `rarely` ten times.
    `more` are fields that the task will give the architecture.
    """
    folds, window = config.train.folds, config.data.window
    held = data.examples // folds if folds and not data.has_validation else 0
    examples = data.examples - held
    batch = config.train.batch_size or min(
        examples, 32 if window else 16 if examples < MANY_SAMPLES else 64
    )
    arch = dataclasses.replace(architecture(config, data.channels), **more)
    cost = 3 * (arch.flops_per_sample + arch.stem_flops + arch.correction_flops)
    draws = min(flops / cost, steps * batch, MOST_PASSES * examples)
    stride = config.data.stride or int(
        np.clip(round(examples * WINDOWED_EPOCHS / draws), 1, window or 1)
    )
    passes = max(1, round(draws * stride / (data.examples + data.unlabelled)))
    epochs = config.train.epochs or max(1, round(draws * stride / examples))
    every = config.validation.every or (-(-epochs // VALIDATIONS) if folds or rarely else 1)
    sizes = {
        "validation.every": every,
        "train.patience": PATIENCE * every if folds else 0,
        "train.batch_size": batch,
        "data.stride": stride,
        "train.epochs": epochs,
        "pretrain.epochs": passes if data.unlabelled else 0,
        "pretrain.learning_rate": config.train.learning_rate,
    }
    return settled(config, sizes)
