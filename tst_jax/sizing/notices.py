"""Telling the user what the keys that they set did: nothing, or more than they say."""

import logging
from collections.abc import Callable, Collection, Iterator

from ml_collections import ConfigDict

from tst_jax.config import changed, default_config, flatten
from tst_jax.config.keys import EFFORTS, KEYS, RECIPES
from tst_jax.config.tasks import TASKS
from tst_jax.errors import InputError, listing
from tst_jax.linear import LINEAR_FILLS
from tst_jax.sizing import Description
from tst_jax.sizing.samples import CONTRAST_DECAY

log = logging.getLogger(__name__)


def section(*names: str) -> tuple[str, ...]:
    return tuple(key for key in KEYS if key.partition(".")[0] in names)


def keys(words: str, prefix: str) -> tuple[str, ...]:
    return tuple(f"{prefix}.{word}" for word in words.split())


MASKS, LABELS = section("mask"), keys("labels test_labels remaining_life", "data")
UNLABELLED = ("data.unlabelled", "pretrain.fraction")
PRETRAINING = (
    *MASKS, *UNLABELLED, "train.huber_delta",
    *keys("objective optimizer dropout learning_rate stride", "pretrain"),
)  # fmt: skip
# A task lists those of these that it reads. Every task reads the others.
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
    *keys("network closed_form features max_length fill forecast_head", "model"),
    *keys("folds refit catch_up class_weight", "train"), "mask.hide_channels",
}  # fmt: skip
OF_TABLES = keys(
    "id_column variable_column time_column detection_limit decimal day_first timezone duplicates "
    "sheet", "data",
)  # fmt: skip
# Keys whose values decide what kind of model is trained, and how. The manual has their table.
STEERING = (
    "effort", "validation.fraction", "data.scaling", "train.patience", "pretrain.epochs",
    *keys("network input kernel stride dilation fill forecast_head shared_channels", "model"),
    "model.instance_norm", *keys("folds ensemble refit catch_up", "train"),
)  # fmt: skip
STEERED = (
    "validation.fraction", "augment.warp", "pretrain.always", "pretrain.objective", "mask.kind",
    *keys("network input head fill forecast_head closed_form calendar", "model"),
    *keys("folds ensemble refit catch_up self_training", "train"),
)  # fmt: skip

Idle = tuple[Collection[str], str]  # keys, and why they have no effect
Resolve = Callable[[ConfigDict], ConfigDict]


def idle(config: ConfigDict, data: Description, read: Collection[str]) -> Iterator[Idle]:
    """What does nothing under a full config. The task itself reads the keys `read`."""
    model, mask, train, augment = config.model, config.mask, config.train, config.augment
    labelled, contrasts = TASKS[config.task].labels, config.pretrain.objective == "contrastive"
    guessed = UNLABELLED if train.self_training or data.strangers else ()  # which have a warning
    if EFFORTS[config.effort]["model.network"] != model.network:
        yield ["effort"], "model.network is set"
    if not model.network:
        unread = OF_NETWORKS - ({"model.calendar"} if labelled == "numbers" else set())
        unread -= {"train.self_training", *guessed}
        yield unread | ({"train.refit"} if train.folds else set()), "the model has no network"
    read = {*read, *guessed}
    read |= {*PRETRAINING} if config.pretrain.epochs else set()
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
    corrects = model.fill in LINEAR_FILLS or model.forecast_head == "corrected"
    inherited = model.fill in LINEAR_FILLS and config.pretrain.init_from
    if not (data.dated and (labelled or (corrects and not inherited))):
        yield ["model.calendar"], "the data has no timestamps, or this network no choice"
    if model.attention_window >= -(-model.max_length // model.stride) - 1:
        yield ["model.attention_window"], "it spans all tokens"
    if not data.table:
        yield OF_TABLES, "the training data is not a table"
    if config.data.train or not config.data.name:
        yield ("data.name", "data.root"), "no named data set is read"


def tell(
    given: ConfigDict, config: ConfigDict, data: Description, read: Collection[str], size: Resolve
) -> None:
    """`config` is what `size` made of the config `given`."""
    values, reasons = flatten(given), dict[str, str]()
    recipes = [flatten(default_config(recipe)) for recipe in RECIPES]
    recipe = min(recipes, key=lambda recipe: sum(values[key] != x for key, x in recipe.items()))
    chosen = [key for key, value in values.items() if value not in (None, recipe[key])]
    for names, reason in idle(config, data, read):
        reasons = {key: reason for key in chosen if key in names} | reasons
    if reasons and given.model.remat is not None:  # a run's config.json has a value for every key
        usual = flatten(size(changed(given, {key: KEYS[key].tuned for key in reasons})))
        reasons = {key: reason for key, reason in reasons.items() if values[key] != usual[key]}
    for reason in dict.fromkeys(reasons.values()):
        names = [key for key in chosen if reasons.get(key) == reason]
        log.warning("No effect from %s (%s).", listing(names, len(names)), reason)

    steering = [key for key in STEERING if key in chosen and key not in reasons]
    plain = changed(given, {key: recipe[key] for key in steering})
    for key in steering if log.isEnabledFor(logging.INFO) else ():  # each sizes the run twice
        try:
            before, after = (flatten(size(x)) for x in (plain, changed(plain, {key: values[key]})))
        except InputError:  # it needs another of those keys
            continue
        now = flatten(config)
        follow = [k for k in STEERED if values[k] is None and before[k] != after[k] == now[k]]
        if follow and now["model.network"]:
            consequences = listing(f"{k}={now[k]}" for k in follow)
            log.info("%s=%s also gives %s.", key, values[key], consequences)
