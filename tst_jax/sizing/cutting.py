"""The rules that settle windows and splits. Examples can be counted only after them."""

from collections.abc import Sequence

from ml_collections import ConfigDict

from tst_jax.config import flatten
from tst_jax.config.keys import EFFORTS
from tst_jax.config.tasks import TASKS
from tst_jax.errors import InputError
from tst_jax.series.splits import Splitter
from tst_jax.sizing import Description, Rule, Values, apply, network


def cut(config: ConfigDict, data: Description, fixed: Values, rules: Sequence[Rule]) -> ConfigDict:
    """A task gives the keys that do not apply to it, and its own rules."""
    given = flatten(config)
    for key, value in fixed.items():
        if given[key] not in (None, value):
            raise InputError(f"{key} does not apply to {config.task}. Leave it out.")
    effort = EFFORTS[config.effort]  # a task may do without a network, but not add one
    first = (fixed, {} if effort["model.network"] else effort, _validation_file, _groups)
    return apply((*first, *rules, effort, _shares, _split), config, data)


def _validation_file(config: ConfigDict, data: Description) -> Values:
    """It stands in for any held-out part, so there is nothing more for a refit to learn from."""
    if data.has_validation and config.validation.fraction:
        raise InputError(
            "There is validation data, and validation.fraction is set too. Use one of them."
        )
    return {"validation.fraction": 0.0, "train.refit": False} if data.has_validation else {}


def _groups(config: ConfigDict, data: Description) -> Values:
    """None is split. Of two, none can be spared for testing."""
    if config.validation.split not in (None, "group") or not data.groups:
        return {}
    if data.groups == 1 and not data.has_validation:
        raise InputError(
            "The training data is all of one group, so none can be held out. Add others, or set "
            "validation.split=time."
        )
    return {"validation.split": "group"} | ({"data.test_fraction": 0.0} if data.groups == 2 else {})


def _shares(config: ConfigDict, data: Description) -> Values:
    """A long series is tested on its end. Whole samples are too few to spare, unless asked."""
    if config.data.test_fraction and data.has_test:
        raise InputError(
            "There is a test file, and data.test_fraction is set too. Use one of them."
        )
    window, longest = config.data.window, max(data.longest_observed, data.longest_elsewhere)
    longest = network.padded(config, data, longest)
    return {
        "model.max_length": window + (config.data.horizon or 0) if window else longest,
        "data.test_fraction": 0.15 if window and not data.has_test else 0.0,
        "validation.fraction": 0.0 if config.train.folds else 0.1 if window else 0.2,
        "train.folds": 0,
    }


def _split(config: ConfigDict, data: Description) -> Values:
    """By time wherever a random split would leak, or would flatter a model of numbers."""
    asked, along_time = config.validation.split, _along_time(config, data)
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
    if along_time or data.overlapping or (data.together if by_class else data.timed):
        return {"validation.split": "time"}
    return {"validation.split": "stratified" if by_class else "random"}


def _along_time(config: ConfigDict, data: Description) -> bool:
    """Many series are held out whole if they overlap, or lack room for windows on both sides."""
    if config.validation.split in ("ends", "group"):
        return config.validation.split == "ends"
    reach = config.model.max_length
    length = min(data.typical_length, config.data.max_steps or data.typical_length)
    return bool(config.data.window) and not (data.many and (data.overlapping or length < 4 * reach))


def splitter(config: ConfigDict, data: Description, kind: type[Splitter] = Splitter) -> Splitter:
    by_class, along_time = TASKS[config.task].labels == "classes", _along_time(config, data)
    least = config.data.horizon
    if least and config.model.closed_form:  # which is scored on a part of a horizon if need be
        least = max(1, min(least, (data.typical_length - 2) // 3))
    return kind(config.validation.split, config.seed, by_class, along_time, least)


def window_for_labels(data: Description) -> int:
    part, most = (5, 48) if data.many else (20, 24)
    return data.parent_length or min(max(data.typical_length // part, 1), most)
