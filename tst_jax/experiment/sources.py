"""Reading a run's data."""

import functools
import logging
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.config.keys import EFFORTS
from tst_jax.config.tasks import TASKS
from tst_jax.corpus import reader as corpus
from tst_jax.corpus.reader import read
from tst_jax.errors import InputError, listing
from tst_jax.experiment.workdir import Earlier
from tst_jax.io import archives, codes
from tst_jax.io.reading import Reading
from tst_jax.model import mismatch, saved
from tst_jax.series.scaling import Statistics
from tst_jax.series.series import Series, chunks
from tst_jax.series.store import Sample
from tst_jax.series.targets import require_filled_plans
from tst_jax.series.windows import Spans
from tst_jax.trained import Trained

log = logging.getLogger(__name__)

NOTHING_UNASKED = {"missing_value": (), "group_column": ""}


@dataclass(frozen=True)
class Sources:
    reading: Reading  # for more data like these
    train: Series
    test: Series | None = None
    unlabelled: Series | None = None
    validation: Series | None = None
    parent: Trained | None = None  # of `pretrain.init_from`
    table: bool = False  # whether the training data was one
    samples: Mapping[str, Sample] = field(default_factory=dict)  # of large corpora, by role
    as_written: Series | None = None  # `train`, with any codes for missing still in it

    def outline(self, role: str) -> Series:
        """The lengths, groups and first times of all its series, also where few are in memory."""
        return self.samples[role].store.outline if role in self.samples else getattr(self, role)

    def share(self, role: str, labelled: bool = False) -> float:
        """How much of it is in memory."""
        return self.samples[role].share(labelled) if role in self.samples else 1.0

    def with_codes_of(self, spans: Spans) -> Series:
        """Returns the training series, in whose `spans` only the codes that they show are missing.

        The reader went by the whole file, so test rows could have made or unmade a code.
        """
        series, written = self.train, self.as_written
        if written is None or spans.sizes.sum() == series.lengths.sum():
            return series
        reading = self.reading.replace(codes=None)
        found = codes.taken(codes.find(written, reading, spans), reading)
        if found == (self.reading.codes or {}):
            return series
        own = codes.without(written, reading, found)
        inside, targets = spans.covers(series, slice(None), slice(None)), series.targets
        if targets is not None and own.targets is not None and reading.needs.labels == "numbers":
            targets, rows = targets.astype(float), inside if series.labels_steps else spans.sample
            targets[rows] = own.targets[rows]
        values = np.where(inside[..., None], own.values, series.values)
        return series.replace(values=values, targets=targets)

    @functools.cached_property
    def fingerprints(self) -> dict[str, str | None]:
        train = self.as_written or self.train
        roles = {"train": train, "test": self.test, "unlabelled": self.unlabelled}
        roles |= {"validation": self.validation} if self.validation else {}
        sums = {name: _fingerprint(series) if series else None for name, series in roles.items()}
        for role, sample in self.samples.items():
            rows, channels = sample.store.shape
            sums[role] = (
                f"{rows} × {channels}, corpus {sample.store.fingerprint[:16]}, {sums[role]}"
            )
        if self.train.groups is not None:
            sums["group"] = _checksum([self.train.groups.astype(str)])
        if self.parent:
            sums["parent"] = _checksum(jax.tree.leaves(self.parent.variables))
        return sums


def read_sources(
    config: ConfigDict,
    train: Any = None,
    targets: Any = None,
    test: Any = None,
    unlabelled: Any = None,
    validation: Any = None,
    groups: Any = None,
    *,
    earlier: Earlier = Earlier(),
) -> Sources:
    """Reads the objects given, or else what the config names."""
    data = config.data
    train = data.train if train is None else train
    test = data.test if test is None else test
    unlabelled = data.unlabelled if unlabelled is None else unlabelled
    if train is None and data.name:
        train, named_test = archives.locate(data.name, data.root)
        test = named_test if test is None else test
    if train is None:
        raise InputError(
            "There is no data to train on. Pass --data=FILE, or a config that names a data set."
        )

    settings = {**data, "task": config.task, "timetable": None if earlier.released else ()}
    if not (earlier.finds_unasked or corpus.is_corpus(train)):
        settings |= {key: x for key, x in NOTHING_UNASKED.items() if settings[key] is None}
    asked = Reading.of(settings)
    source = read(train, asked, targets, bounded=True)
    samples = {"train": source.sample} if source.sample else {}
    if groups is not None:
        if source.sample:
            raise InputError(f"{train} holds its own groups. Pack it with data.group_column.")
        source = source.grouped(np.asarray(groups))
    if source.reading.task is None:
        raise InputError(
            f"Say what to learn from {source.series.name}: "
            f"pass --task with one of {listing(TASKS)}."
        )
    for role in ("id", "time", "variable", "label", "static", "group", "quality"):
        if columns := source.having(role):
            log.info("%s: %s", role.capitalize(), listing(columns))
    if source.left_out:
        log.info("Not used: %s", source.left_out)
    forecasts = source.reading.needs.forecasts and not earlier.released
    if forecasts and earlier.finds_unasked:
        require_filled_plans(config, source.series)
    reading = mismatch.profiled(source.reading_for_more(), source.series)
    reading = reading if forecasts else reading.replace(timetable=None)
    if source.series.labels_steps:  # so has the test file, though the window is not yet sized
        reading = reading.replace(window=reading.window or 1)
    if test is None and data.test_labels is not None:
        raise InputError("data.test_labels is set, and there is no test file. Pass --test=FILE.")

    calendar = reading.needs.continuous if config.model.calendar is None else config.model.calendar

    def further(role: str, given: Any, labels: Any = None) -> Series | None:
        if given is None:
            return None
        if (
            isinstance(given, tuple)
            and len(given) == 2
            and reading.supervised
            and role != "unlabelled"
        ):
            given, labels = given
        training = Statistics.of(source.series, Spans.whole(source.series))
        other = read(given, reading.knowing(training), labels, bounded=True)
        samples.update({role: other.sample} if other.sample else {})
        mismatch.warn(reading, other, calendar, source.series.channel_names)
        return other.series

    parent = settled(config, EFFORTS[config.effort]).model.network and config.pretrain.init_from
    return Sources(
        reading,
        source.series,
        further("test", test, data.test_labels),
        further("unlabelled", unlabelled),
        further("validation", data.validation if validation is None else validation),
        saved.load(parent) if parent else None,
        bool(source.columns),
        samples,
        source.as_written,
    )


def _fingerprint(series: Series) -> str:
    targets = None if series.targets is None else series.targets.tolist()
    crc = zlib.crc32(repr((series.channels, targets)).encode())
    for part in (series.lengths, series.times):
        crc = crc if part is None else zlib.crc32(part.tobytes(), crc)
    for piece in chunks(series.values):
        crc = zlib.crc32(series.values[piece].tobytes(), crc)
    return f"{' × '.join(map(str, series.values.shape))}, checksum {crc:08x}"


def _checksum(arrays: Iterable[np.ndarray]) -> str:
    crc = functools.reduce(lambda crc, x: zlib.crc32(x.tobytes(), crc), arrays, 0)
    return f"checksum {crc:08x}"
