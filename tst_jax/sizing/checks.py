"""Refusing values that are each allowed, and do not go together or do not fit in memory."""

from collections.abc import Iterator

from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.config.tasks import TASKS
from tst_jax.errors import InputError
from tst_jax.linear import LINEAR_FILLS
from tst_jax.nn import Architecture
from tst_jax.nn.cost import training_bytes
from tst_jax.series import limits
from tst_jax.training import devices

GIGABYTE = 2**30
COMFORTABLE_SHARE = 0.5


def require_consistent(config: ConfigDict, validated: bool) -> None:
    """`validated`: whether anything is held out."""
    for conflict in _conflicts(config, validated):
        raise InputError(conflict)


def _conflicts(config: ConfigDict, validated: bool) -> Iterator[str]:
    model, train, data, task = config.model, config.train, config.data, TASKS[config.task]
    if model.d_model % model.num_heads:
        sizes = f"model.num_heads={model.num_heads} must divide model.d_model={model.d_model}"
        yield f"{sizes}. Change one of them."
    least = 1 if task.forecasts and model.closed_form else data.window  # of it, for a network
    if data.window and not least <= model.max_length - (data.horizon or 0) <= data.window:
        yield "model.max_length is for whole samples. Set data.window instead."
    if model.input == "linear" and max(model.kernel, model.dilation) > 1:
        yield "model.kernel and model.dilation need a model.input other than linear."
    if model.stride > 1 and model.input in ("linear", "conv_qk"):
        yield f"model.stride={model.stride} needs model.input=conv or pyramid."
    if model.max_length > limits.SAMPLE_STEPS:
        excess = f"{model.max_length:,} steps at once, over the limit of {limits.SAMPLE_STEPS:,}"
        yield f"The model would read {excess}. Cut the series into shorter samples."
    pretrained = config.pretrain.init_from or config.pretrain.epochs
    if train.freeze_encoder and model.network and not pretrained:
        remedy = "Set pretrain.epochs or pretrain.init_from."
        yield f"train.freeze_encoder would keep a random encoder. {remedy}"
    if data.scaling == "step" and (data.window or not task.labels):
        yield "data.scaling=step is for whole samples with labels. Use standard."
    if config.augment.speed and (task.labels != "numbers" or data.window):
        yield "augment.speed is for regression on whole samples. Leave it out."
    if config.augment.speed and data.root_targets:
        yield "augment.speed multiplies the targets, and not their roots. Unset data.root_targets."
    if train.decay_at and train.schedule != "constant":
        yield "train.decay_at needs train.schedule=constant."
    if train.ensemble > 1 and model.network and not train.refit:
        yield "An ensemble is trained by the refit. Set train.ensemble=1, or train.refit=true."
    if train.folds == 1:
        yield "train.folds=1 would leave nothing to train on. Use 0, or 2 or more."
    if train.folds and ((train.ensemble > 1 and model.network) or config.validation.fraction):
        remedy = "Leave out train.ensemble and validation.fraction, or set train.folds=0."
        yield f"train.folds makes its own ensemble and its own validation data. {remedy}"
    if task.labels and model.closed_form and model.network and not validated:
        yield "model.closed_form is weighed on held-out data. Set train.folds=4, or leave it out."
    if train.catch_up and train.refit:
        yield "train.catch_up takes the place of train.refit. Set only one of them."
    fills, linear = task.fills or config.pretrain.init_from, model.fill in LINEAR_FILLS
    if linear and (model.shared_channels or not fills):
        yield f"model.fill={model.fill} is for imputers without model.shared_channels. Unset it."
    if model.fill == "linear" and not model.network:
        yield "model.fill=linear needs a network. Unset it."
    if data.horizon and model.forecast_head == "corrected" and not model.shared_channels:
        yield "model.forecast_head=corrected needs model.shared_channels. Unset one."
    if config.pretrain.objective == "contrastive" and (model.shared_channels or linear):
        others = "model.shared_channels or a linear fill. Set pretrain.objective=masked"
        yield f"pretrain.objective=contrastive does not go with {others}."


def require_something_to_fit(config: ConfigDict, arch: Architecture) -> None:
    if not (arch.network or arch.intervals or (arch.outputs and config.model.closed_form)):
        raise InputError(
            f"This run of {config.task} has no closed form, so it needs a network. "
            + ("Use --effort=normal." if config.effort == "quick" else "Unset model.network.")
        )


def fit_in_memory(config: ConfigDict, arch: Architecture) -> ConfigDict:
    """Settles `model.remat`, and refuses a batch that would not fit even so."""
    samples = devices.Layout(config.train.folds or 1).per_device(config.train.batch_size)
    available = devices.memory_per_device()
    tight = training_bytes(arch, samples) > COMFORTABLE_SHARE * available
    config = settled(config, {"model.remat": tight})
    needed = training_bytes(arch.replace(remat=config.model.remat), samples)
    if needed > available and arch.network:
        raise InputError(
            f"Training would need about {needed / GIGABYTE:.1f} GB per device, and there are "
            f"{available / GIGABYTE:.1f}. Lower train.batch_size (now {config.train.batch_size}), "
            "model.d_model or data.window, or use fewer tokens with model.input=conv and a "
            "model.stride."
        )
    return config
