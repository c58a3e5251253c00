"""All that sizing knows of the data."""

from dataclasses import dataclass

MANY_SERIES, MANY_SAMPLES = 10, 1000


@dataclass(frozen=True)
class Description:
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
    # Found by `trials`:
    one_shape: bool = False  # all samples share one, and folds do better with it scaled away
    skewed: bool = False  # the targets are, and folds do about as well with their roots
    strangers: int = 0  # unlabelled examples that are unlike every labelled one

    @property
    def many(self) -> bool:
        return self.series >= MANY_SERIES

    @property
    def guessable(self) -> int:
        return self.unlabelled + self.without_label - self.strangers
