"""Reading a run's data, and dividing it into training, validation and test parts."""

import functools
import logging
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config.keys import TASKS
from tst_jax.data import archives, labels, splits
from tst_jax.data.read import read, reading_like
from tst_jax.data.series import Reading, Series, chunks
from tst_jax.data.windows import Spans
from tst_jax.errors import InputError, listing

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    train: Series
    test: Series | None = None
    unlabelled: Series | None = None

    @functools.cached_property
    def fingerprints(self) -> dict[str, str | None]:
        roles = {"train": self.train, "test": self.test, "unlabelled": self.unlabelled}
        return {name: _fingerprint(series) if series else None for name, series in roles.items()}


@dataclass(frozen=True)
class Parts:
    """Spans of the training file. `refit` is `fit` and `validation` together."""

    fit: Spans
    validation: Spans
    refit: Spans
    test: Spans


def read_sources(
    config: ConfigDict,
    train: Any = None,
    targets: Any = None,
    test: Any = None,
    unlabelled: Any = None,
) -> Sources:
    """Reads the objects given, or else what the config names.

    Settles `config.task` if it is unset.
    """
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

    series = read(train, Reading.of({**data, "task": config.task}), targets)
    config.task = series.reading.task
    if config.task is None:
        raise InputError(
            f"Say what to learn from {series.name}: pass --task with one of {listing(TASKS)}."
        )
    labels.require(series)
    for key in ("window", "horizon"):
        needs_steps = series.reading.supervised and not series.labels_steps
        if data[key] and (needs_steps if key == "window" else config.task != "forecasting"):
            raise InputError(
                f"data.{key} does not apply to {config.task} on {series.name}. Leave it unset."
            )
    if series.ignored:
        log.info("Not used: %s", listing(series.ignored))
    others = (
        None if source is None else read(source, reading_like(series))
        for source in (test, unlabelled)
    )
    return Sources(series, *others)


def divide(config: ConfigDict, sources: Sources) -> Parts:
    """Settles the split's keys, and applies them."""
    series, data, validation = sources.train, config.data, config.validation
    spans = Spans.whole(series)
    if data.max_steps:
        spans = Spans(spans.sample, spans.start, np.minimum(spans.stop, data.max_steps))
    # Many short series are held out whole: each has no room for windows on both sides of a cut.
    reach = (data.window or 0) + (data.horizon or 0)
    many_short = len(series) >= 10 and np.median(spans.stop) < 4 * reach
    along_time = bool(data.window) and not many_short

    if data.test_fraction is None:
        data.test_fraction = 0.15 if data.window and sources.test is None else 0.0
    elif data.test_fraction and sources.test is not None:
        raise InputError(
            "There is a test file, and data.test_fraction is set too. Use one of them."
        )
    if validation.fraction is None:
        validation.fraction = 0.1 if data.window else 0.2
    if along_time and validation.split not in (None, "time"):
        raise InputError(
            f"Windows of a long series overlap, so validation.split={validation.split} would leak. "
            "Use time."
        )
    by_class = config.task == "classification" and not series.labels_steps
    if validation.split == "stratified" and not by_class:
        raise InputError(
            "validation.split=stratified needs one class per sample. Use random or time."
        )
    if validation.split is None:
        timed = along_time or series.times is not None
        validation.split = "stratified" if by_class else "time" if timed else "random"

    def hold_out(spans: Spans, fraction: float) -> tuple[Spans, Spans]:
        if along_time:
            return splits.hold_out_end(series, spans, fraction)
        return splits.hold_out_samples(series, spans, fraction, validation.split, config.seed)

    refit, test = hold_out(spans, data.test_fraction)
    return Parts(*hold_out(refit, validation.fraction), refit, test)


def _fingerprint(series: Series) -> str:
    targets = None if series.targets is None else series.targets.tolist()
    crc = zlib.crc32(repr((series.channels, targets)).encode())
    for part in (series.lengths, series.times):
        crc = crc if part is None else zlib.crc32(part.tobytes(), crc)
    for piece in chunks(series.values):
        crc = zlib.crc32(series.values[piece].tobytes(), crc)
    return f"{' × '.join(map(str, series.values.shape))}, checksum {crc:08x}"
