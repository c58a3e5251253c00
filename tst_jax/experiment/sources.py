"""Reading a run's data, and dividing it into training, validation and test parts."""

import functools
import logging
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config.tasks import TASKS
from tst_jax.data import labels, seasons, splits
from tst_jax.data.series import Series, chunks
from tst_jax.data.windows import Spans
from tst_jax.errors import InputError, listing
from tst_jax.formats import archives
from tst_jax.formats.read import read
from tst_jax.formats.reading import Reading
from tst_jax.tasks.sizing import Description

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    reading: Reading  # for more data like these
    train: Series
    test: Series | None = None
    unlabelled: Series | None = None
    validation: Series | None = None

    @functools.cached_property
    def fingerprints(self) -> dict[str, str | None]:
        roles = {"train": self.train, "test": self.test, "unlabelled": self.unlabelled}
        roles |= {"validation": self.validation} if self.validation else {}
        return {name: _fingerprint(series) if series else None for name, series in roles.items()}

    def describe(self, parent_length: int | None) -> Description:
        series, others = self.train, filter(None, (self.test, self.unlabelled, self.validation))
        return Description(
            series=len(series),
            channels=series.num_channels,
            typical_length=int(np.median(series.lengths)),
            longest=int(series.lengths.max()),
            longest_observed=int(series.observed_lengths.max()),
            longest_elsewhere=max((int(own.observed_lengths.max()) for own in others), default=0),
            labels_steps=series.labels_steps,
            labelled=_count_labels(series),
            timed=series.times is not None,
            overlapping=self.reading.supervised and splits.overlap(series) > 0,
            together=splits.share_moments(series),
            dated=series.times is not None and series.times.dtype.kind == "M",
            groups=0 if series.groups is None else len(np.unique(series.groups.astype(str))),
            has_validation=self.validation is not None,
            has_test=self.test is not None,
            seasons=seasons.find(series) if self.reading.needs.continuous else (),
            horizon=self.reading.horizon,
            parent_length=parent_length,
        )


@dataclass(frozen=True)
class Parts:
    """Spans of the training file. `refit` is `fit` and `validation` together."""

    fit: Spans
    validation: Spans
    refit: Spans
    test: Spans
    whole: Spans


def read_sources(
    config: ConfigDict,
    train: Any = None,
    targets: Any = None,
    test: Any = None,
    unlabelled: Any = None,
    validation: Any = None,
    groups: Any = None,
) -> Sources:
    """Reads the objects given, or else what the config names."""
    data = config.data
    train, test, unlabelled = (
        named if given is None else given
        for given, named in ((train, data.train), (test, data.test), (unlabelled, data.unlabelled))
    )
    if train is None and data.name:
        train, named_test = archives.locate(data.name, data.root)
        test = named_test if test is None else test
    if train is None:
        raise InputError(
            "There is no data to train on. Pass --data=FILE, or a config that names a data set."
        )

    source = read(train, Reading.of({**data, "task": config.task}), targets)
    if groups is not None:
        source = source.grouped(np.asarray(groups))
    if source.reading.task is None:
        raise InputError(
            f"Say what to learn from {source.series.name}: "
            f"pass --task with one of {listing(TASKS)}."
        )
    for role in ("id", "time", "variable", "label", "static", "group"):
        if columns := source.having(role):
            log.info("%s: %s", role.capitalize(), listing(columns))
    if source.left_out:
        log.info("Not used: %s", source.left_out)
    reading = source.reading_for_more()
    if source.series.labels_steps:  # so has the test file, though the window is not yet sized
        reading = reading.replace(window=reading.window or 1)
    if test is None and data.test_labels is not None:
        raise InputError("data.test_labels is set, and there is no test file. Pass --test=FILE.")

    def more(given: Any, labels: Any = None) -> Series | None:
        if isinstance(given, tuple) and len(given) == 2 and reading.supervised:
            given, labels = given
        return None if given is None else read(given, reading, labels).series

    return Sources(
        reading,
        source.series,
        more(test, data.test_labels),
        None if unlabelled is None else read(unlabelled, reading).series,
        more(data.validation if validation is None else validation),
    )


def divide(config: ConfigDict, series: Series, along_time: bool) -> Parts:
    data, validation = config.data, config.validation
    spans = Spans.whole(series)
    if data.max_steps:
        spans = Spans(spans.sample, spans.start, np.minimum(spans.stop, data.max_steps))

    def hold_out(spans: Spans, fraction: float) -> tuple[Spans, Spans]:
        if validation.split == "ends":
            return splits.hold_out_own_ends(spans, fraction, data.horizon)
        if along_time:
            return splits.hold_out_end(series, spans, fraction)
        return splits.hold_out_samples(series, spans, fraction, validation.split, config.seed)

    refit, test = hold_out(spans, data.test_fraction)
    return Parts(*hold_out(refit, validation.fraction), refit, test, spans)


def _fingerprint(series: Series) -> str:
    targets = None if series.targets is None else series.targets.tolist()
    crc = zlib.crc32(repr((series.channels, targets)).encode())
    for part in (series.lengths, series.times):
        crc = crc if part is None else zlib.crc32(part.tobytes(), crc)
    for piece in chunks(series.values):
        crc = zlib.crc32(series.values[piece].tobytes(), crc)
    return f"{' × '.join(map(str, series.values.shape))}, checksum {crc:08x}"


def _count_labels(series: Series) -> int:
    if (targets := series.targets) is None:
        return 0
    flat = targets.reshape(-1, *targets.shape[2:]) if series.labels_steps else targets
    return int(labels.is_known(flat).sum())
