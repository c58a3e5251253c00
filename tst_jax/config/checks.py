"""Refusing values that do not go together, and warning of keys that have no effect."""

import logging
from collections.abc import Callable, Collection, Iterator

from ml_collections import ConfigDict

from tst_jax.config import changed, flatten
from tst_jax.config.keys import EFFORTS, KEYS, RECIPES, TASKS
from tst_jax.config.sizing import Description
from tst_jax.errors import InputError

log = logging.getLogger(__name__)

LONGEST_INPUT = 1_000_000  # steps that a model reads at once
CONTRAST_DECAY = 0.1  # the most weight decay that contrastive pre-training takes


def section(*names: str) -> tuple[str, ...]:
    """Returns all the keys of these sections."""
    return tuple(key for key in KEYS if key.partition(".")[0] in names)


def keys(words: str, prefix: str) -> tuple[str, ...]:
    """Returns the keys of one section that are named in `words`."""
    return tuple(f"{prefix}.{word}" for word in words.split())


MASKS = section("mask")
LABELS = keys("labels test_labels remaining_life", "data")
UNLABELLED = ("data.unlabelled", "pretrain.fraction")
PRETRAINING = (
    *MASKS, *UNLABELLED, "train.huber_delta",
    *keys("objective optimizer dropout learning_rate stride", "pretrain"),
)  # fmt: skip
# A job lists those of these that it reads. Every job reads the others.
OPTIONAL = (
    *PRETRAINING, *LABELS, *section("augment"),
    *keys("kinds bounds scale_targets root_targets", "data"),
    *keys("head forecast_head closed_form features calendar", "model"),
    *keys("label_smoothing class_weight", "train"), "pretrain.always",
)  # fmt: skip
OF_NETWORKS = {
    *section("model", "mask", "augment", "pretrain", "train", "checkpoint"), "data.unlabelled",
    *keys("every tolerance", "validation"),
} - {
    *keys("network closed_form features max_length fill forecast_head pretrained dtype", "model"),
    *keys("folds refit catch_up class_weight self_training", "train"), "mask.hide_channels",
}  # fmt: skip
OF_TABLES = keys(
    "id_column variable_column time_column detection_limit decimal day_first timezone duplicates "
    "sheet", "data",
)  # fmt: skip

Idle = tuple[Collection[str], str]  # keys, and why they have no effect


def require_consistent(config: ConfigDict, validated: bool) -> None:
    """Refuses a full config with a conflict. `validated` says whether anything is held out."""
    for conflict in _conflicts(config, validated):
        raise InputError(conflict)


def _conflicts(config: ConfigDict, validated: bool) -> Iterator[str]:
    """Yields a message for each set of values that do not go together."""
    model = config.model
    train = config.train
    data = config.data
    task = TASKS[config.task]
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
    if model.max_length > LONGEST_INPUT:
        excess = f"{model.max_length:,} steps at once, over the limit of {LONGEST_INPUT:,}"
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
    linear = model.fill == "autoregression"
    corrects = linear if task.fills else model.forecast_head == "corrected"
    if not (model.network or (model.closed_form if task.labels else task.continuous and corrects)):
        remedy = "Use --effort=normal." if config.effort == "quick" else "Unset model.network."
        yield f"This run of {config.task} has no closed form, so it needs a network. {remedy}"
    if model.pretrained != "none" and not (task.continuous and corrects):
        yield "model.pretrained joins the default forecaster or imputer. Leave it out here."
    if train.catch_up and train.refit:
        yield "train.catch_up takes the place of train.refit. Set only one of them."
    fills = task.fills or config.pretrain.init_from
    if linear and (model.shared_channels or not fills):
        yield f"model.fill={model.fill} is for imputers without model.shared_channels. Unset it."
    if data.horizon and model.forecast_head == "corrected" and not model.shared_channels:
        yield "model.forecast_head=corrected needs model.shared_channels. Unset one."
    if config.pretrain.objective == "contrastive" and (model.shared_channels or linear):
        others = "model.shared_channels or a linear fill. Set pretrain.objective=masked"
        yield f"pretrain.objective=contrastive does not go with {others}."


def idle(config: ConfigDict, data: Description, read: Collection[str]) -> Iterator[Idle]:
    """Yields what does nothing under a full config. The job itself reads the keys `read`."""
    model = config.model
    mask = config.mask
    train = config.train
    augment = config.augment
    labelled = TASKS[config.task].labels
    contrasts = config.pretrain.objective == "contrastive"
    guessed = UNLABELLED if train.self_training else ()
    if EFFORTS[config.effort]["model.network"] != model.network and model.pretrained == "none":
        yield ["effort"], "model.network is set"
    if not model.network:
        unread = OF_NETWORKS - {*guessed}
        if labelled == "numbers":
            unread.remove("model.calendar")
        if train.folds:
            unread.add("train.refit")
        if model.pretrained == "none":
            unread.add("model.dtype")
        yield unread, "the model has no network"
    if model.pretrained == "none" or not config.finetune.blocks:
        yield section("finetune"), "it takes model.pretrained and finetune.blocks"
    read = {*read, *guessed, *(PRETRAINING if config.pretrain.epochs else ())}
    yield {*PRETRAINING} - read, f"{config.task} without pre-training has no use for that"
    yield {*OPTIONAL} - read, f"{config.task} has no use for that"
    if config.pretrain.always != bool(config.pretrain.epochs):
        yield ["pretrain.always"], "pretrain.epochs is set, or there is unlabelled data"
    if not model.closed_form:
        yield ["model.features"], "the model has no closed form"
    if mask.hide_channels:
        yield {*MASKS} - {"mask.hide_channels"}, "mask.hide_channels says what is hidden"
    if mask.kind in ("mixed", "outages"):
        yield keys("rate final_rate mean_length", "mask"), f"mask.kind={mask.kind} draws its own"
    if mask.kind == "bernoulli" or contrasts:
        yield ["mask.mean_length"], "single cells or whole tokens are hidden"
    if contrasts and config.pretrain.epochs and train.weight_decay > CONTRAST_DECAY:
        yield ["train.weight_decay"], f"until pre-training ends, as that takes {CONTRAST_DECAY}"
    if not (augment.rate and (augment.warp or augment.scale)):
        words = "rate adapt" if augment.rate else "warp scale rate adapt"
        yield keys(words, "augment"), "none is applied"
    if not (data.unlabelled or data.without_label):
        yield ["train.self_training"], "all samples have labels"
    if not data.validation:
        unused = "train.patience", *keys("every tolerance", "validation")
        yield (*unused, "train.refit") if train.ensemble == 1 else unused, "nothing is validated on"
    elif config.validation.every == 0:
        yield ("train.patience", "validation.tolerance"), "no epoch is validated"
    if (data.has_validation or not data.validation) and not config.data.test_fraction:
        yield ("validation.split", "train.catch_up"), "none of the training data is held out"
    corrects = model.fill == "autoregression" or model.forecast_head == "corrected"
    inherited = model.fill == "autoregression" and config.pretrain.init_from
    if not (data.dated and (labelled or (corrects and not inherited))):
        yield ["model.calendar"], "the data has no timestamps, or this network no choice"
    if model.attention_window >= -(-model.max_length // model.stride) - 1:
        yield ["model.attention_window"], "it spans all tokens"
    if not data.table:
        yield OF_TABLES, "the training data is not a table"
    if config.data.train or not config.data.name:
        yield ("data.name", "data.root"), "no named data set is read"


def warn_of_idle(
    asked: ConfigDict, config: ConfigDict, data: Description, read: Collection[str], size: Callable
) -> None:
    """Warns of the keys that the user set in vain.

    Args:
        asked: The user's config.
        config: What `size` made of it.
        data: The description that it was sized by.
        read: The optional keys that the job reads.
        size: From a config to one with all its keys sized.
    """
    values = flatten(asked)

    def departures(recipe: str) -> list[str]:
        return [key for key in KEYS if values[key] != KEYS[key].default(recipe)]

    # The config is taken to have begun as the recipe that it is nearest to.
    chosen = [key for key in min(map(departures, RECIPES), key=len) if values[key] is not None]
    reasons: dict[str, str] = {}
    for names, reason in idle(config, data, read):
        reasons = {key: reason for key in chosen if key in names} | reasons
    if reasons and asked.model.remat is not None:  # a run's config.json has a value for every key
        usual = size(changed(asked, {key: KEYS[key].tuned for key in reasons}))
        reasons = {key: reason for key, reason in reasons.items() if values[key] != usual[key]}
    for reason in dict.fromkeys(reasons.values()):
        names = [key for key in chosen if reasons.get(key) == reason]
        log.warning("No effect from %s (%s).", ", ".join(names), reason)
