"""From a description of the data to a full config, beginning with its windows and splits.

A rule offers values for keys, and only those that are still unset take them. So the user wins, and
then the earliest rule. A rule reads the values of keys and never whether they were set: giving a
key the value that it would have got then changes nothing else. Its docstring gives its reason.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ml_collections import ConfigDict

from tst_jax.config import changed
from tst_jax.config.keys import EFFORTS, TASKS
from tst_jax.errors import InputError

MANY_SERIES = 10
MANY_SAMPLES = 1000
# The keys that only jobs with labels have a use for.
WITHOUT_LABELS = {
    "train.self_training": False,
    "train.ensemble": 1,
    "train.folds": 0,
    "data.label_fraction": 1.0,
}
# And those that only jobs with an answer for each cell have.
BY_SAMPLE = {
    "data.horizon": None,
    "model.shared_channels": False,
    "train.catch_up": False,
    "data.known_columns": (),
}


@dataclass(frozen=True)
class Description:
    """All that sizing knows of the data."""

    # The training file's layout, by which its test part is set aside:
    series: int
    channels: int
    typical_length: int
    longest: int
    labels_steps: bool = False
    table: bool = False
    timed: bool = False
    dated: bool = False  # and not only numbered
    overlapping: bool = False  # the samples are windows that slide along one series
    together: bool = False  # several samples begin at each moment, as those of stations do
    groups: int = 0
    has_validation: bool = False
    has_test: bool = False
    horizon: int | None = None  # that the file itself asks for
    parent_length: int | None = None  # of the encoder that the run starts from
    power: float = 1.0  # of the run's devices, where two CPU cores have 1
    devices: int = 1
    streamed: bool = False  # some of the data is a corpus too large to hold
    # What is left once that is done:
    longest_observed: int = 1  # without trailing steps that have no value
    uneven: bool = False  # most samples are shorter than that
    longest_elsewhere: int = 0  # in the validation and unlabelled files
    labelled: int = 0  # samples or steps
    training_groups: int = 0  # without any, each series is its own
    seasons: tuple[int, ...] = ()  # in steps, of long series
    # Counted once windows and splits are sized, which do not read them:
    fit_series: int = 0
    examples: int = 0
    validation: int = 0
    unlabelled: int = 0  # examples in the further file
    without_label: int = 0  # in the training file
    # Found by a job's `survey`:
    one_shape: bool = False  # all samples share one, and folds do better with it scaled away
    skewed: bool = False  # the targets are, and folds do about as well with their roots

    @property
    def many(self) -> bool:
        """Whether there are enough series to hold some out whole."""
        return self.series >= MANY_SERIES


Values = dict[str, Any]
Rule = Values | Callable[[ConfigDict, Description], Values]


def apply(rules: Iterable[Rule], config: ConfigDict, data: Description) -> ConfigDict:
    """Returns a copy of the config, with what the rules offer for its unset keys."""
    config = changed(config, {})  # one copy for all rules, since copying is slow
    for rule in rules:
        values = rule(config, data) if callable(rule) else rule
        config.update_from_flattened_dict({k: x for k, x in values.items() if config[k] is None})
    return config


def cut(config: ConfigDict, data: Description, fixed: Values, rules: Sequence[Rule]) -> ConfigDict:
    """Returns the config with its windows and splits, after which examples can be counted.

    Args:
        config: The user's settings.
        data: The description, without the counts.
        fixed: The keys that do not apply to the job, with the values that they keep.
        rules: The job's rules for windows and splits.
    """
    for key, value in fixed.items():
        if config[key] not in (None, value):
            raise InputError(f"{key} does not apply to {config.task}. Leave it out.")
    effort = EFFORTS[config.effort]  # a task may do without a network, but not add one
    first = (fixed, {} if effort["model.network"] else effort, _validation_file, _groups)
    return apply((*first, *rules, effort, _shares, _split), config, data)


def _validation_file(config: ConfigDict, data: Description) -> Values:
    """A validation file stands in for any held-out part, so a refit has nothing more to learn."""
    if data.has_validation and config.validation.fraction:
        raise InputError(
            "There is validation data, and validation.fraction is set too. Use one of them."
        )
    return {"validation.fraction": 0.0, "train.refit": False} if data.has_validation else {}


def _groups(config: ConfigDict, data: Description) -> Values:
    """Keeps each group on one side of a split. With only two groups, there is no test part."""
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
    window = config.data.window
    longest = padded(config, data, max(data.longest_observed, data.longest_elsewhere))
    return {
        "model.max_length": window + (config.data.horizon or 0) if window else longest,
        "data.test_fraction": 0.15 if window and not data.has_test else 0.0,
        "validation.fraction": 0.0 if config.train.folds else 0.1 if window else 0.2,
        "train.folds": 0,
    }


def _split(config: ConfigDict, data: Description) -> Values:
    """Splits by time wherever a random split would leak, or would flatter a model of numbers."""
    asked = config.validation.split
    along_time = is_along_time(config, data)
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


def is_along_time(config: ConfigDict, data: Description) -> bool:
    """Returns whether each series is cut in two.

    Many series are held out whole instead if they overlap, or lack room for windows on both sides.
    """
    if config.validation.split in ("ends", "group"):
        return config.validation.split == "ends"
    reach = config.model.max_length
    length = min(data.typical_length, config.data.max_steps or data.typical_length)
    return bool(config.data.window) and not (data.many and (data.overlapping or length < 4 * reach))


def padded(config: ConfigDict, data: Description, length: int) -> int:
    """Returns a round length for uneven samples, at which the next file reuses their programs."""
    if not (data.uneven and config.train.folds):
        return length
    return rounded_up(length)


def rounded_up(size: int) -> int:
    """Returns the next size with three binary digits, so that like inputs share a program."""
    return size + -size % 2 ** max(size.bit_length() - 3, 0)


def window_for_labels(data: Description) -> int:
    """Returns the window of a long series with a label at every step."""
    part, most = (5, 48) if data.many else (20, 24)
    return data.parent_length or min(max(data.typical_length // part, 1), most)


def catching_up(config: ConfigDict, data: Description) -> Values:
    """The latest rows say most about the next, so the model goes on with them once it is scored."""
    wanted = not config.train.refit if config.train.catch_up is None else config.train.catch_up
    return {"train.catch_up": wanted} | ({"train.refit": False} if wanted else {})
