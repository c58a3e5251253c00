"""Dividing a run's data. The test part is set aside first, and nothing else is decided on it.

A run on a large corpus is planned on a sample of it. Its networks then train on a stream of all
that is not held out.
"""

import dataclasses
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from tst_jax import jobs
from tst_jax.config import settled, sizing
from tst_jax.config.keys import TASKS
from tst_jax.config.sizing import Description
from tst_jax.corpus.remainder import Remainder
from tst_jax.corpus.stream import Stored, Stream
from tst_jax.errors import InputError
from tst_jax.run.sources import Sources
from tst_jax.series import Series, labels, seasons, splits
from tst_jax.series.windows import Spans, Windows, one_in, samples, sliding
from tst_jax.training import devices

log = logging.getLogger(__name__)

OVERLONG = 1.5  # an unlabelled sample, against the longest labelled one; more would blur those
LEAST_VALIDATED = 2000  # of a corpus's held-out examples, where it has so many

Supply = tuple[Stored | Windows, float]  # for a stream, with about how many examples it has


@dataclass(frozen=True)
class Division:
    """A run's examples, by what they are used for."""

    config: ConfigDict  # with at least its windows and splits settled
    data: Description
    splitter: splits.Splitter
    spans: tuple[Spans, Spans, Spans]  # of `fit`, `learnt` and `whole`
    fit: Windows
    validation: Windows | None
    learnt: Windows  # all but the test part
    whole: Windows  # what the saved model learns from: if it catches up, the test part too
    test: Windows | None  # these alone keep their wild readings
    unlabelled: list[Windows]  # all of `fit`'s spans, and then any further file
    supplies: list[Supply]  # for each of those, all that it is a sample of
    without_label: Windows
    unscreened: Series  # that `validation` lies in, with its wild readings
    remainders: tuple[Remainder | None, ...]  # what a large corpus has for `fit` and for `whole`

    def thinned(self, held_out: Any) -> Any:
        """Returns those of some held-out windows, or of their positions, that are validated on."""
        stride = self.config.data.stride
        if self.data.streamed:  # a stride that suits the corpus would leave none of its sample
            most = max(self.config.data.window or 1, len(held_out) // LEAST_VALIDATED)
            stride = min(stride, most)
        return held_out[one_in(stride, len(held_out))]

    def supplies_by_member(
        self, sampled: Windows, split: splits.Split, remainder: Remainder | None, fraction: float
    ) -> list[Supply]:
        """Returns all that each member of a stage may learn from.

        Args:
            sampled: The stage's examples from the training data in memory.
            split: Which of them each member keeps, and which judge it.
            remainder: What a large corpus has for this stage.
            fraction: The share of that which is used.
        """
        supervised = TASKS[self.config.task].labels is not None
        share = remainder.sample.share(supervised) if remainder else 1
        if not remainder or share == 1:
            return [(sampled, len(sampled))] * len(split.kept)
        remainder = remainder.with_labels() if supervised else remainder
        job = jobs.find(self.config.task)

        def supply(kept: np.ndarray, held: np.ndarray) -> Supply:
            left = remainder
            if self.validation is None:  # then `held` is a fold
                fold = sampled.spans[kept], sampled.spans[held]
                left = left.without_fold(self.splitter, *fold, len(split.held))
            stored = Stored(
                left,
                lambda series, spans: job.examples(self.config, series, spans, False),
                self.config.data.window and self.config.model.max_length,
                fraction,
            )
            return stored, min(len(kept), len(sampled)) / share

        return list(map(supply, *split))


def stream(members: list[list[Supply]], as_examples: Callable) -> Stream | None:
    """Returns a stream of each member's supplies, unless all of them are in memory."""
    sources = [[source for source, _ in supplies] for supplies in members]
    if not any(isinstance(source, Stored) for source in sources[0]):
        return None
    size = max(sum(count for _, count in supplies) for supplies in members)
    return Stream(sources, as_examples, round(size))


def divide(asked: ConfigDict, sources: Sources) -> Division:
    """Divides a run's data into what it learns from, is validated on, and is tested on.

    Args:
        asked: The user's config, with its task.
        sources: The data.

    Returns:
        The parts, with the config that has the windows and splits which made them.
    """
    job = jobs.find(asked.task)
    supervised = sources.schema.supervised

    # The layout alone decides the test part. The rest is sized again by what is left.
    layout = _layout(sources)
    config = sizing.cut(asked, layout, job.fixed, job.cutting)
    splitter = _splitter(config, layout)
    whole = Spans.whole(sources.train, asked.data.max_steps)
    learnt, test = splitter.hold_out(sources.train, whole, config.data.test_fraction)
    unscreened = sources.with_codes_of(learnt)
    series = job.screened(config, unscreened, learnt, warn=not test)
    data = _contents(layout, sources, series, learnt, asked.data.max_steps)
    config = sizing.cut(asked, data, job.fixed, job.cutting)
    fit, validation = splitter.hold_out(series, learnt, config.validation.fraction)
    most_steps = None if config.data.window else config.data.max_steps  # of the other files

    def held_out(file: Series | None, spans: Spans, share: float, use: str) -> Windows | None:
        if not (file or share):
            return None
        spans = Spans.whole(file, most_steps) if file else spans
        windows = job.examples(config, file or unscreened, spans, True)
        if not windows:
            warning = "%s is too small to give any %s examples, so the run goes without."
            log.warning(warning, windows.series.name, use)
        return windows or None

    training = job.examples(config, series, fit, False)
    if not training:
        raise InputError(
            f"{series.name} has nothing to train on: no {training.length} steps in a row with a "
            "known answer, once validation and test data are set aside. "
            "Lower data.window or data.horizon, or give more data."
        )
    everything = _require_short(job.examples(config, series, learnt, False))
    judging = held_out(sources.validation, validation, config.validation.fraction, "validation")
    if judging:
        file = sources.validation
        judging = judging.over(job.screened(config, file) if file else series)
    if config.data.label_fraction < 1:
        fewer = partial(
            splits.thinned,
            share=config.data.label_fraction,
            seed=config.seed,
            by_class=splitter.by_class,
        )
        training = everything = fewer(training)
        if judging and not sources.validation:
            judging = fewer(judging)
            everything = training + judging
    folds = 0 if sources.validation else config.train.folds
    if folds > 1 and not all(map(len, splitter.folds(training, folds).kept)):
        if asked.train.folds:
            raise InputError(f"{series.name} is too small for {folds} folds. Set train.folds=0.")
        return divide(settled(asked, {"train.folds": 0}), sources)
    _warn_of_leaks(config, data)

    for_fit = for_whole = None
    sample = sources.samples.get("train")
    if sample:
        if config.data.label_fraction < 1 and sample.share(supervised) < 1:
            raise InputError(
                f"{series.name} has too many labels for data.label_fraction. Pack fewer of them."
            )
        if config.data.max_steps and sample.cuts:
            raise InputError(
                f"The series of {series.name} are too long for data.max_steps. Pack shorter ones."
            )
        corpus = Remainder.whole(sample, series, config.data.max_steps)
        untested = corpus.without_part(splitter, learnt, test, config.data.test_fraction)
        for_fit = untested.without_part(splitter, fit, validation, config.validation.fraction)
        for_whole = corpus if config.train.catch_up else untested

    pools = [_unlabelled(config, series, fit, for_fit)]
    if sources.unlabelled:
        further = job.screened(config, sources.unlabelled)
        sample = sources.samples.get("unlabelled")
        remainder = Remainder.whole(sample, further, most_steps) if sample else None
        pools.append(_unlabelled(config, further, Spans.whole(further, most_steps), remainder))
    unlabelled, supplies = map(list, zip(*pools, strict=True))
    has_label = np.isin(_ends(unlabelled[0]), _ends(training))
    without_label = unlabelled[0][~has_label & supervised]

    in_memory = sources.share("train")
    data = dataclasses.replace(
        data,
        fit_series=round(len(fit) / (1 if config.data.window else in_memory)),
        examples=round(len(training) / sources.share("train", supervised)),
        validation=len(judging or (training if config.train.folds else ())),
        unlabelled=round(sum(count for _, count in supplies[1:])),
        without_label=round(len(without_label) / in_memory),
    )
    # Both of these also warn of the wild readings that the test scores will include.
    updated = job.screened(config, sources.train, whole) if test else series
    if sources.test:
        job.screened(config, sources.test)
    return Division(
        config,
        data,
        splitter,
        (fit, learnt, whole),
        training,
        judging,
        everything,
        job.examples(config, updated, whole, False) if config.train.catch_up else everything,
        held_out(sources.test, test, config.data.test_fraction, "test"),
        unlabelled,
        supplies,
        without_label,
        sources.validation or unscreened,
        (for_fit, for_whole),
    )


def _splitter(config: ConfigDict, data: Description) -> splits.Splitter:
    by_class = TASKS[config.task].labels == "classes"
    least = config.data.horizon
    if least and config.model.closed_form:  # which is scored on a part of a horizon if need be
        least = max(1, min(least, (data.typical_length - 2) // 3))
    along_time = sizing.is_along_time(config, data)
    return splits.Splitter(config.validation.split, config.seed, by_class, along_time, least)


def _layout(sources: Sources) -> Description:
    """Returns what may be known before the test part is set aside."""
    series = sources.outline("train")
    may_overlap = sources.schema.supervised or len(series) >= sizing.MANY_SERIES
    return Description(
        series=len(series),
        channels=series.num_channels,
        typical_length=int(np.median(series.lengths)),
        longest=int(series.lengths.max()),
        labels_steps=series.labels_steps,
        table=sources.table,
        timed=series.times is not None,
        dated=series.dated,
        overlapping=may_overlap and splits.overlap(sources.train) > 0,
        together=splits.share_moments(series),
        groups=_count_groups(series, slice(None)),
        has_validation=bool(sources.validation),
        has_test=bool(sources.test),
        horizon=sources.schema.horizon,
        power=devices.power(),
        devices=jax.device_count(),
        streamed=bool(sources.streamed),
        parent_length=sources.parent.network.length if sources.parent else None,
    )


def _contents(
    layout: Description, sources: Sources, series: Series, spans: Spans, most_steps: int | None
) -> Description:
    """Returns the description with what the `spans` that are learnt from show."""
    lengths = samples(series, spans, 1).spans.stop
    labelled = 0
    limit = np.inf  # on the length of an unlabelled sample
    if series.targets is not None:
        rows = spans.steps if series.labels_steps else spans.sample
        known = labels.is_known(series.targets[rows])
        labelled = int(known.sum())
        if sources.schema.supervised and not series.labels_steps:
            limit = OVERLONG * lengths[known].max(initial=0) or limit
    lengths = lengths[lengths <= limit]

    def longest(lengths: np.ndarray, limit: float = np.inf) -> int:
        lengths = lengths.clip(0, most_steps)
        return int(lengths.max(initial=0, where=lengths <= limit))

    elsewhere = [0]
    if sources.validation:
        elsewhere.append(longest(sources.validation.observed_lengths))
    if sources.unlabelled:
        elsewhere.append(longest(sources.unlabelled.observed_lengths, limit))
    for role in sources.streamed:  # whose sample may lack the longest
        store = sources.samples[role].store
        elsewhere.append(longest(store.outline.lengths, limit))
        if role == "train":
            elsewhere.append(longest(store.outline.lengths[store.labelled]))
    return dataclasses.replace(
        layout,
        longest_observed=int(lengths.max()),
        uneven=bool(np.median(lengths) < lengths.max()),
        longest_elsewhere=max(elsewhere),
        labelled=labelled,
        training_groups=_count_groups(series, spans.sample) or len(spans),
        seasons=seasons.find(series, spans) if sources.schema.needs.continuous else (),
    )


def _count_groups(series: Series, among: np.ndarray | slice) -> int:
    return 0 if series.groups is None else len(np.unique(series.groups[among].astype(str)))


def _ends(windows: Windows) -> np.ndarray:
    """Returns a number for each window's last step, which no other step of its series has."""
    return windows.spans.stop * len(windows.series) + windows.spans.sample


def _unlabelled(
    config: ConfigDict, series: Series, spans: Spans, remainder: Remainder | None
) -> tuple[Windows, Supply]:
    """Returns the examples that need no label: those in memory, and all that there are."""
    length = config.model.max_length
    cut = partial(sliding if config.data.window else samples, length=length)

    def shortened(spans: Spans) -> Spans:
        return dataclasses.replace(spans, stop=np.minimum(spans.stop, spans.start + length))

    windows = cut(series, spans)
    overlong = (windows.spans.sizes > length).sum()
    if overlong and TASKS[config.task].labels:
        log.warning(
            f"{series.name}: {overlong} unlabelled samples are cut to their first {length} steps, "
            "to suit the labelled ones. To use all their steps, split them, or raise "
            "model.max_length."
        )
        windows = cut(series, shortened(windows.spans))
    windows = splits.thinned(_require_short(windows), config.pretrain.fraction, config.seed)
    if not remainder:
        return windows, (windows, len(windows))
    if not config.data.window:
        remainder = remainder.replace(spans=shortened(remainder.spans))
    stored = Stored(remainder, cut, config.data.window and length, config.pretrain.fraction)
    return windows, (stored, len(windows) / remainder.sample.share())


def _require_short(windows: Windows) -> Windows:
    """Refuses a sample that is longer than the model's input, which could not be trained on."""
    lengths = windows.spans.sizes
    if (lengths > windows.length).any():
        raise InputError(
            f"{windows.series.name} has a series of {lengths.max()} steps (sample "
            f"{windows.spans.sample[lengths.argmax()]}), and the model takes at most "
            f"{windows.length}. Shorten it, or set model.max_length={lengths.max()}."
        )
    return windows


def _warn_of_leaks(config: ConfigDict, data: Description) -> None:
    split = config.validation.split
    if data.groups > 1 and split != "group":
        log.warning("validation.split=%s may put a group on both sides. Leave it unset.", split)
    elif data.overlapping and split not in ("time", "group"):
        log.warning("The samples overlap, so validation.split=%s flatters. Leave it unset.", split)
