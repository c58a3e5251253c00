"""From the user's config and a description of the data to a config with no key left unset."""

import logging

from ml_collections import ConfigDict

from tst_jax import tasks
from tst_jax.config import flatten, settled
from tst_jax.config.tasks import TASKS
from tst_jax.errors import InputError
from tst_jax.tasks.sizing import MANY_SERIES, Description

log = logging.getLogger(__name__)


def resolve(config: ConfigDict, data: Description) -> ConfigDict:
    """A pure function. `model.remat` alone is left to the machine."""
    return tasks.find(config.task).size(resolve_cutting(config, data), data)


def resolve_cutting(config: ConfigDict, data: Description) -> ConfigDict:
    """The first half of `resolve`: windows and splits, by which examples can be counted."""
    task, given = tasks.find(config.task), flatten(config)
    for key, value in task.FIXED.items():
        if given[key] not in (None, value):
            raise InputError(f"{key} does not apply to {config.task}. Leave it out.")
    config = settled(config, task.FIXED)
    if data.has_validation:
        if config.validation.fraction:
            raise InputError(
                "There is validation data, and validation.fraction is set too. Use one of them."
            )
        config = settled(config, {"validation.fraction": 0.0, "train.refit": False})
    if data.groups:
        config = settled(config, {"validation.split": "group"})
        _require_groups_kept(config, data)
    config = task.size_windows(config, data)
    window = config.data.window
    reach = window and window + (config.data.horizon or 0)
    sizes = {
        "model.max_length": reach or max(data.longest_observed, data.longest_elsewhere),
        "data.test_fraction": 0.15 if window and not data.has_test else 0.0,
        "validation.fraction": 0.1 if window else 0.2,
        "validation.split": _split(config, data),
    }
    if config.data.test_fraction and data.has_test:
        raise InputError(
            "There is a test file, and data.test_fraction is set too. Use one of them."
        )
    return settled(config, sizes)


def _require_groups_kept(config: ConfigDict, data: Description) -> None:
    split = config.validation.split
    if data.groups == 1 and split == "group" and not data.has_validation:
        raise InputError(
            "The training data is all of one group, so none can be held out. Add others, or set "
            "validation.split=time."
        )
    if data.groups > 1 and split != "group":
        log.warning("validation.split=%s may put a group on both sides. Leave it unset.", split)


def cuts_along_time(config: ConfigDict, data: Description) -> bool:
    """Many short series are held out whole: each has no room for windows on both sides of a cut."""
    if config.validation.split in ("ends", "group"):
        return config.validation.split == "ends"
    reach = (config.data.window or 0) + (config.data.horizon or 0)
    length = min(data.typical_length, config.data.max_steps or data.typical_length)
    return bool(config.data.window) and not (data.series >= MANY_SERIES and length < 4 * reach)


def _split(config: ConfigDict, data: Description) -> str:
    asked, along_time = config.validation.split, cuts_along_time(config, data)
    if asked == "ends" and not config.data.horizon:
        raise InputError("validation.split=ends is for forecasting. Use time.")
    if along_time and asked not in (None, "time", "ends"):
        raise InputError(
            f"Windows of a long series overlap, so validation.split={asked} would leak. Use time."
        )
    by_class = TASKS[config.task].labels == "classes" and not data.labels_steps
    if asked == "stratified" and not by_class:
        raise InputError(
            "validation.split=stratified needs one class per sample. Use random or time."
        )
    if by_class:  # a single cut by time could leave a class with nothing to train on
        return (
            "time" if config.train.folds and (data.overlapping or data.together) else "stratified"
        )
    return "time" if along_time or data.timed or data.overlapping else "random"
