"""Dividing a run's data. The test part is set aside first, and nothing else is decided on it."""

import dataclasses
import logging
from dataclasses import dataclass

import jax
import numpy as np
from ml_collections import ConfigDict

from tst_jax import jobs
from tst_jax.config import settled, sizing
from tst_jax.config.keys import TASKS
from tst_jax.config.sizing import MANY_SERIES, Description
from tst_jax.corpus.remainder import Remainder
from tst_jax.errors import InputError
from tst_jax.run.sources import Sources
from tst_jax.series import Series, labels, seasons, splits
from tst_jax.series.store import Sample
from tst_jax.series.windows import Spans, Windows, samples, sliding
from tst_jax.training import devices

log = logging.getLogger(__name__)

OVERLONG = 1.5  # an unlabelled sample, against the longest labelled one; more would blur those


@dataclass(frozen=True)
class Division:
    """A run's examples, by what they are used for."""

    config: ConfigDict  # with its windows and splits settled
    data: Description
    splitter: splits.Splitter
    spans: tuple[Spans, Spans, Spans]  # of `fit`, `learnt` and `whole`
    fit: Windows
    validation: Windows | None
    learnt: Windows  # all but the test part
    whole: Windows  # what the saved model learns from: if it catches up, the test part too
    test: Windows | None  # these alone keep their wild readings
    unlabelled: list[Windows]  # all of `fit`'s spans, and then any further file
    without_label: Windows
    unscreened: Series  # that `validation` lies in, with its wild readings
    # If those are a sample: what the corpus has for `fit` and for `whole`; and a further corpus.
    remainders: tuple[Remainder, ...] | None = None
    further: Remainder | None = None


def divide(given: ConfigDict, sources: Sources) -> Division:
    """Returns the parts of a run's data, and the config with the windows and splits that made them."""
    job = jobs.find(given.task)
    layout = _layout(sources)
    whole = Spans.whole(sources.train, given.data.max_steps)
    first = sizing.cut(given, layout, job.fixed, job.cutting)
    splitter = _splitter(first, layout)
    learnt, test = splitter.hold_out(sources.train, whole, first.data.test_fraction)
    unscreened = sources.with_codes_of(learnt)
    series = job.screened(first, unscreened, learnt, warn=not test)
    data = _contents(layout, sources, series, learnt, given.data.max_steps)
    config = sizing.cut(given, data, job.fixed, job.cutting)
    fit, validation = splitter.hold_out(series, learnt, config.validation.fraction)

    def held_out(file: Series | None, spans: Spans, share: float, use: str) -> Windows | None:
        if file is None and not share:
            return None
        source, spans = (unscreened, spans) if file is None else (file, _readable(config, file))
        if windows := job.examples(config, source, spans, True):
            return windows
        warning = "%s is too small to give any %s examples, so the run goes without."
        log.warning(warning, source.name, use)
        return None

    training, everything = (job.examples(config, series, x, False) for x in (fit, learnt))
    if not training:
        raise InputError(
            f"{series.name} has nothing to train on: no {training.length} steps in a row with a "
            "known answer, once validation and test data are set aside. "
            "Lower data.window or data.horizon, or give more data."
        )
    _require_short(everything)
    judging = held_out(sources.validation, validation, config.validation.fraction, "validation")
    if judging:
        file = sources.validation
        judging = judging.over(job.screened(config, file) if file else series)
    if (share := config.data.label_fraction) < 1:
        training = everything = splits.thinned(training, share, config.seed, splitter.by_class)
        if judging and sources.validation is None:
            judging = splits.thinned(judging, share, config.seed, splitter.by_class)
            everything = training + judging
    folds = 0 if sources.validation else config.train.folds
    if folds > 1 and not all(map(len, splitter.folds(training, folds).kept)):
        if given.train.folds:
            raise InputError(f"{series.name} is too small for {folds} folds. Set train.folds=0.")
        return divide(settled(given, {"train.folds": 0}), sources)
    _warn_of_leaks(config, data)

    unlabelled = [_unlabelled(config, series, fit)]
    if more := sources.unlabelled:
        more = job.screened(config, more)
        unlabelled.append(_unlabelled(config, more, _readable(config, more)))
    steps = series.values.shape[1] + 1
    ends = [x.spans.sample * steps + x.spans.stop for x in (unlabelled[0], training)]
    without_label = unlabelled[0][~np.isin(*ends) & sources.reading.supervised]
    known_share, share = sources.share("train", sources.reading.supervised), sources.share("train")
    data = dataclasses.replace(
        data,
        fit_series=round(len(fit) / (1 if config.data.window else share)),
        examples=round(len(training) / known_share),
        validation=len(judging or (training if config.train.folds else ())),
        unlabelled=round(sum(map(len, unlabelled[1:])) / sources.share("unlabelled")),
        without_label=round(len(without_label) / share),
    )
    catches_up = config.train.catch_up
    updated = job.screened(config, sources.train, whole) if len(test) else series
    latest = job.examples(config, updated, whole, False) if catches_up else everything
    if sources.test:
        job.screened(config, sources.test)  # for its warning
    testing = held_out(sources.test, test, config.data.test_fraction, "test")
    windows = training, judging, everything, latest, testing, unlabelled, without_label
    truth = sources.validation or unscreened
    remainders = further = None
    if sample := sources.samples.get("train"):
        _require_streamable(config, sample, sources.reading.supervised)
        full = Remainder.whole(sample, series, config.data.max_steps)
        tested = full.without_part(splitter, learnt, test, config.data.test_fraction)
        validated = tested.without_part(splitter, fit, validation, config.validation.fraction)
        remainders = validated, full if catches_up else tested
    if more and (sample := sources.samples.get("unlabelled")):
        further = Remainder.whole(
            sample, more, None if config.data.window else config.data.max_steps
        )
    return Division(
        config, data, splitter, (fit, learnt, whole), *windows, truth, remainders, further
    )


def _require_streamable(config: ConfigDict, sample: Sample, supervised: bool) -> None:
    name = sample.store.outline.name
    if config.data.label_fraction < 1 and sample.share(supervised) < 1:
        raise InputError(f"{name} has too many labels for data.label_fraction. Pack fewer of them.")
    if config.data.max_steps and sample.cuts:
        raise InputError(
            f"The series of {name} are too long for data.max_steps. Pack shorter ones."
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
    reading = sources.reading
    may_overlap = reading.supervised or len(series) >= MANY_SERIES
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
        groups=_count_groups(series, Spans.whole(series)),
        has_validation=sources.validation is not None,
        has_test=sources.test is not None,
        horizon=reading.horizon,
        power=devices.power(),
        devices=jax.device_count(),
        streamed=not sources.samples.keys().isdisjoint(("train", "unlabelled")),
        parent_length=sources.parent.network.length if sources.parent else None,
    )


def _contents(
    layout: Description, sources: Sources, series: Series, spans: Spans, most: int | None
) -> Description:
    """Returns the description with what the `spans` that are learnt from show."""
    targets = series.targets
    if targets is not None:
        targets = targets[spans.steps if series.labels_steps else spans.sample]
    lengths, limit = samples(series, spans, 1).spans.stop, np.inf
    if targets is not None and sources.reading.supervised and not series.labels_steps:
        limit = OVERLONG * lengths[labels.is_known(targets)].max(initial=0) or limit
    more, judging = (
        file.observed_lengths.clip(0, most) if file else lengths[:0]
        for file in (sources.unlabelled, sources.validation)
    )
    if "unlabelled" in sources.samples:
        more = sources.outline("unlabelled").lengths.clip(0, most)
    if sample := sources.samples.get("train"):  # which may lack the longest
        stored = sample.store.outline.lengths.clip(0, most)
        more, judging = np.append(more, stored), np.append(judging, stored[sample.store.labelled])
    lengths, others = lengths[lengths <= limit], np.append(more[more <= limit], judging)
    return dataclasses.replace(
        layout,
        longest_observed=int(lengths.max()),
        uneven=bool(np.median(lengths) < lengths.max()),
        longest_elsewhere=int(others.max(initial=0)),
        labelled=0 if targets is None else int(labels.is_known(targets).sum()),
        training_groups=_count_groups(series, spans) or len(spans),
        seasons=seasons.find(series, spans) if sources.reading.needs.continuous else (),
    )


def _count_groups(series: Series, spans: Spans) -> int:
    return 0 if series.groups is None else len(np.unique(series.groups[spans.sample].astype(str)))


def _readable(config: ConfigDict, series: Series) -> Spans:
    return Spans.whole(series, None if config.data.window else config.data.max_steps)


def _unlabelled(config: ConfigDict, series: Series, spans: Spans) -> Windows:
    cut, length = sliding if config.data.window else samples, config.model.max_length
    windows = cut(series, spans, length)
    start, stop = windows.spans.start, windows.spans.stop
    if TASKS[config.task].labels and (count := (stop - start > length).sum()):
        log.warning(
            "%s: %d unlabelled samples are cut to their first %d steps, to suit the labelled ones. "
            "To use all their steps, split them, or raise model.max_length.",
            series.name, count, length,
        )  # fmt: skip
        windows = cut(series, Spans(spans.sample, start, np.minimum(stop, start + length)), length)
    return splits.thinned(_require_short(windows), config.pretrain.fraction, config.seed)


def _require_short(windows: Windows) -> Windows:
    """A longer sample can be answered in pieces, but not trained on."""
    if (lengths := windows.spans.stop - windows.spans.start).max(initial=0) > windows.length:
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
