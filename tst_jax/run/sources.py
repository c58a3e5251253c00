"""Reading a run's data, and any other run whose encoder it starts from."""

import dataclasses
import functools
import itertools
import logging
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from tst_jax import jobs
from tst_jax.config import settled
from tst_jax.config.keys import EFFORTS, TASKS
from tst_jax.config.sizing import Values
from tst_jax.core.model import Fitted
from tst_jax.corpus.reader import read
from tst_jax.errors import InputError, listing
from tst_jax.io import archives, codes, mismatch
from tst_jax.io.read import tell_roles
from tst_jax.io.schema import Schema
from tst_jax.run.checkpoint import load_model
from tst_jax.series import Series, chunks, folded
from tst_jax.series.scaling import Statistics
from tst_jax.series.store import Sample
from tst_jax.series.windows import Spans

log = logging.getLogger(__name__)

# The `model.*` keys that an encoder's weights are tied to.
ENCODER_KEYS = (
    "d_model", "num_heads", "num_blocks", "d_ff", "activation", "norm", "positions",
    "input", "kernel", "stride", "dilation", "fill", "shared_channels",
)  # fmt: skip


@dataclass(frozen=True)
class Sources:
    """A run's files, once they are read."""

    schema: Schema  # for more data like these
    train: Series
    test: Series | None = None
    unlabelled: Series | None = None
    validation: Series | None = None
    parent: Fitted | None = None  # of `pretrain.init_from`
    table: bool = False  # whether the training data was one
    samples: Mapping[str, Sample] = field(default_factory=dict)  # of large corpora, by role
    as_written: Series | None = None  # `train`, with any codes for missing still in it

    @property
    def streamed(self) -> set[str]:
        """The roles that are learnt from, and of which only a sample is in memory."""
        return self.samples.keys() & {"train", "unlabelled"}

    def outline(self, role: str) -> Series:
        """Returns the lengths, groups and first times of all its series, in memory or not."""
        return self.samples[role].store.outline if role in self.samples else getattr(self, role)

    def share(self, role: str, labelled: bool = False) -> float:
        """Returns how much of it is in memory."""
        return self.samples[role].share(labelled) if role in self.samples else 1.0

    def with_codes_of(self, spans: Spans) -> Series:
        """Returns the training series, in whose `spans` only the codes that they show are missing.

        The reader went by the whole file, so test rows could have made or unmade a code.
        """
        series = self.train
        if not self.as_written or spans.sizes.sum() == series.lengths.sum():
            return series
        schema = self.schema.replace(codes=None)
        shown = codes.taken(codes.find(self.as_written, schema, spans), schema)
        if shown == (self.schema.codes or {}):
            return series
        reread = codes.without(self.as_written, schema, shown)
        inside = spans.covers(series, slice(None), slice(None))
        targets = series.targets
        if schema.needs.labels == "numbers" and targets is not None and reread.targets is not None:
            rows = inside if series.labels_steps else spans.sample
            targets = targets.astype(float)
            targets[rows] = reread.targets[rows]
        values = np.where(inside[..., None], reread.values, series.values)
        return series.replace(values=values, targets=targets)

    @functools.cached_property
    def fingerprints(self) -> dict[str, str | None]:
        """A checksum for each role, by which another attempt knows its data to be the same."""
        sums = {
            "train": _fingerprint(self.as_written or self.train),
            "test": _fingerprint(self.test),
            "unlabelled": _fingerprint(self.unlabelled),
        }
        if self.validation:
            sums["validation"] = _fingerprint(self.validation)
        for role, sample in self.samples.items():
            rows, channels = sample.store.shape
            corpus = sample.store.fingerprint[:16]
            sums[role] = f"{rows} × {channels}, corpus {corpus}, {sums[role]}"
        if self.train.groups is not None:
            sums["group"] = _checksum([self.train.groups.astype(str)])
        if self.parent:
            sums["parent"] = _checksum(jax.tree.leaves(self.parent.state.variables["params"]))
        return sums


def read_sources(
    config: ConfigDict,
    train: Any = None,
    targets: Any = None,
    test: Any = None,
    unlabelled: Any = None,
    validation: Any = None,
    groups: Any = None,
) -> Sources:
    """Reads a run's data. Any that is None here is what the config names.

    Args:
        config: The user's settings.
        train: The training data: a path, an array or a frame.
        targets: Its labels, if it does not hold them.
        test: The test data, or a pair of that and its labels.
        unlabelled: Further data without labels.
        validation: As `test`.
        groups: The group of each training sample.

    Returns:
        The series, with the channels in the order of any `pretrain.init_from`.
    """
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

    asked = Schema.of({**data, "task": config.task})
    source = read(train, asked, targets, bounded=True)
    samples = {"train": source.sample} if source.sample else {}
    if groups is not None:
        if source.sample:
            raise InputError(f"{train} holds its own groups. Pack it with data.group_column.")
        source = source.grouped(np.asarray(groups))
    if source.schema.task is None:
        raise InputError(
            f"Say what to learn from {source.series.name}: "
            f"pass --task with one of {listing(TASKS)}."
        )
    tell_roles(source.schema)
    schema = source.schema_for_more()
    if source.series.labels_steps:  # so has the test file, though the window is not yet sized
        schema = schema.replace(window=schema.window or 1)
    if test is None and data.test_labels is not None:
        raise InputError("data.test_labels is set, and there is no test file. Pass --test=FILE.")

    calendar = schema.needs.continuous if config.model.calendar is None else config.model.calendar
    training = functools.cache(lambda: Statistics.of(source.series, Spans.whole(source.series)))

    def further(role: str, file: Any, labels: Any = None) -> Series | None:
        """Reads another file in the way that the training data was read."""
        if file is None:
            return None
        is_pair = isinstance(file, tuple) and len(file) == 2
        if is_pair and schema.supervised and role != "unlabelled":
            file, labels = file
        known = schema.replace(statistics=training())
        other = read(file, known, labels, bounded=True)
        if other.sample:
            samples[role] = other.sample
        mismatch.warn(known, other.series, calendar)
        return other.series

    parent = settled(config, EFFORTS[config.effort]).model.network and config.pretrain.init_from
    sources = Sources(
        schema,
        source.series,
        further("test", test, data.test_labels),
        further("unlabelled", unlabelled),
        further("validation", data.validation if validation is None else validation),
        load_model(parent) if parent else None,
        bool(source.schema.columns),
        samples,
        source.as_written,
    )
    return _in_parents_order(sources)


def inherited(config: ConfigDict, sources: Sources) -> Values:
    """Returns the values that a run takes from `pretrain.init_from`, or refuses that run."""
    parent = sources.parent
    if not parent:
        return {}
    series = sources.train
    source = config.pretrain.init_from
    if not parent.network.encoder:
        raise InputError(f"{source} has no encoder to start from. Train it with --effort=normal.")
    fixed = {f"model.{key}": parent.config.model[key] for key in ENCODER_KEYS}
    fixed["data.scaling"] = parent.config.data.scaling
    if fixed["data.scaling"] == "step" and (series.labels_steps or not TASKS[config.task].labels):
        fixed["data.scaling"] = "standard"  # the steps of a window have no scale of their own
    for name, value in jobs.find(config.task).fixed.items():
        if fixed.get(name, value) != value:
            raise InputError(
                f"{source} has {name}={fixed[name]}, which {config.task} cannot use. "
                f"Start from a run with {name}={value}."
            )
    for name, value in fixed.items():
        if config[name] not in (None, value):
            raise InputError(
                f"{source} has {name}={value}, and this run {config[name]}. Use the same value."
            )
    both_named = series.channels and parent.schema.names
    other_names = both_named and series.channels != parent.schema.names
    if other_names or series.num_channels != parent.network.channels:
        raise InputError(
            f"{source} was trained on the channels {listing(parent.names)}, "
            f"and {series.name} has {listing(series.channel_names)}. "
            "Choose the same with data.channels."
        )
    # Centring hides each sample's level. That suits the parent's task, and may ruin another.
    if parent.schema.supervised or not TASKS[config.task].labels:
        fixed["model.instance_norm"] = parent.network.instance_norm
    taken = (f"{name}={value}" for name, value in fixed.items() if config[name] is None)
    log.info("From %s: %s", source, listing(taken, len(fixed)))
    return fixed


def _in_parents_order(sources: Sources) -> Sources:
    """Returns the data with its channels in the parent's order, if they have the same names."""
    names = sources.parent and sources.parent.schema.names
    if not names or sources.train.channels == names:
        return sources
    present = list(map(folded, sources.train.channels or ()))
    wanted = list(map(folded, names))
    if sorted(present) != sorted(wanted):
        return sources
    order = list(map(present.index, wanted))
    changes: dict[str, Any] = {
        role: series.replace(values=series.values[..., order], channels=names)
        for role, series in vars(sources).items()
        if isinstance(series, Series)
    }
    samples = {
        role: Sample(sample.store.with_channels(order, names), sample.spans)
        for role, sample in sources.samples.items()
    }
    schema = sources.schema.replace(channels=names, names=names)
    return dataclasses.replace(sources, schema=schema, samples=samples, **changes)


def _fingerprint(series: Series | None) -> str | None:
    if not series:
        return None
    targets = None if series.targets is None else series.targets.tolist()
    times = series.times if series.axis.by_clock else series.instants
    layout = [part for part in (series.lengths, times) if part is not None]
    values = (series.values[piece] for piece in chunks(series.values))
    checksum = _checksum(itertools.chain(layout, values), repr((series.channels, targets)))
    return f"{' × '.join(map(str, series.values.shape))}, {checksum}"


def _checksum(arrays: Iterable[np.ndarray], text: str = "") -> str:
    crc = zlib.crc32(text.encode())
    for array in arrays:
        crc = zlib.crc32(array.tobytes(), crc)
    return f"checksum {crc:08x}"
