"""The `.ts` and `.arff` formats of the public archives: a line of text per sample.

Lines are split and converted by Arrow, a block at a time, so no Python code runs per number.
"""

import contextlib
import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from tst_jax.config.keys import task_for
from tst_jax.errors import InputError
from tst_jax.io import codes, limits, panel_syntax
from tst_jax.io.panel_syntax import Document, Header
from tst_jax.io.schema import Schema
from tst_jax.io.source import Bands, Content, Origin, Source, text_content
from tst_jax.io.tables import building, inference, opening, rows
from tst_jax.io.text import named_suffix, read_text, split_lines
from tst_jax.series import Series, Values, composed

log = logging.getLogger(__name__)

BLOCK_CHARACTERS = 2**22
_MISSING = ["?", "", "NA", "N/A", "null", "NULL", "None"]  # and NaN, which parses as a number
_NUMBER = r"(?i)^[-+]?(nan|inf|infinity|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)$"
_VALUE = re.compile(r"""^([ \t'"]*)[^\s)'"]*""")  # in a cell, without what surrounds it

# A line has a run of values for each channel. These arrays keep that order, with padding.
Written = Bool[np.ndarray, "samples channels run"]
Steps = Int[np.ndarray, "#samples #channels run"]  # an axis of 1 holds for all


@dataclass(frozen=True)
class PanelOrigin(Origin):
    """The text, and the step that each of its values went to."""

    suffix: str
    document: Document
    header: Header
    written: Written
    steps: Steps
    formats: str
    declares_classes: bool

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        return True

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool, insert: bool, bands: Bands
    ) -> Content:
        """Returns the same text, with only the missing values replaced."""
        if named_suffix(path) != self.suffix or mark or insert or bands:
            return super().filled_file(series, values, path, mark, insert, bands)
        if series.rejected is not None:
            raise InputError(f"--repair cannot write a {self.suffix} file. Use .npy or .npz.")
        text = self.document.text
        lines = split_lines(text.content, keep_ends=True)
        separator = re.escape(self.header.separator)
        filled = series.marks(values)["filled"]
        for sample in np.flatnonzero(filled.any(axis=(1, 2))):
            place, written = self.document.places[sample], self.written[sample]
            cells = sample, self.steps[sample][written], written.nonzero()[0]
            parts = re.split(f"(,|{separator})", lines[place])
            own = values[cells]
            for count in np.flatnonzero(filled[cells]):
                at = 4 * count + 2 if self.header.timestamps else 2 * count  # past any times
                parts[at] = _VALUE.sub(rf"\g<1>{own[count]:.7g}", parts[at])
            lines[place] = "".join(parts)
        return text_content(path, text.encoded(lines))


def read_panel(path: Path, suffix: str, schema: Schema) -> Source:
    """Returns the samples of a `.ts` or `.arff` file."""
    document = Document.of(path, read_text(path, schema.encoding))
    if suffix == ".ts":
        header, split = panel_syntax.ts_header(document), panel_syntax.split_ts_line
    else:
        header, split = panel_syntax.arff_header(document, schema), panel_syntax.split_arff_line
        document = panel_syntax.dense(document, header)
    if header.target and not (schema.task or (header.names and schema.target_column)):
        schema = schema.replace(task=task_for(header.target))
    has_keys = not all(re.match("(?i)numeric|real|integer", kind) for kind in header.kinds[:-1])
    if header.names and (has_keys or schema.layout == "long" or schema.target_column):
        if header.target and schema.target_column is None and not schema.needs.continuous:
            schema = schema.replace(target_column=(header.names[-1],))
        table = opening.open_arff(path, document.text, header, schema)
        return building.to_series(table, inference.infer_schema(table, schema))
    if header.names and not schema.expected:
        target = f", and {header.names[-1]!r} as the target" if header.target else ""
        remedy = "For a step per row, pass --config.data.layout=long."
        log.info("%s is read with a sample per row%s. %s", path, target, remedy)

    bodies, labels = zip(*(split(line, header) for line in document.lines), strict=True)
    document = replace(document, lines=bodies)
    series, written, steps = parse(document, header, schema)
    if header.target == "classes":
        series = series.replace(targets=_classes(document, header, labels))
    elif header.target:
        samples = np.arange(len(labels))
        series = series.replace(targets=_numbers(document, pa.array(labels), samples, schema))
    series = codes.without_listed(series, schema)
    if header.timestamps:
        series, moved = rows.in_real_time(series, schema)
        steps = np.take_along_axis(moved[:, None], steps, axis=2)
    if suffix == ".arff" and not schema.needs.fills:
        series = series.without_padding()
    document = replace(document, lines=())  # to spare memory
    steps = np.broadcast_to(steps, written.shape)
    declares = bool(header.classes)
    origin = PanelOrigin(suffix, document, header, written, steps, f"{suffix}, ", declares)
    return Source(series, schema, origin)


def parse(document: Document, header: Header, schema: Schema) -> tuple[Series, Written, Steps]:
    """Reads lines that hold nothing but values, and any times of those.

    Returns:
        The series, which values the lines have, and the step of each.
    """
    name, lines = str(document.path), document.lines
    sizes = _run_sizes(document, header)
    values = limits.blank(name, len(sizes), sizes.max(), sizes.shape[1])
    steps = np.arange(sizes.max()).reshape(1, 1, -1)
    written = steps < sizes[..., None]
    stamps = []
    per_block = 1 + BLOCK_CHARACTERS // (1 + max(map(len, lines)))
    for first in range(0, len(lines), per_block):
        block = slice(first, first + per_block)
        runs = pc.split_pattern(pa.array(lines[block]), header.separator).flatten()
        cells = pc.split_pattern(runs, ",").flatten()
        if header.timestamps:
            stamps.append(pc.ascii_trim(cells[::2], "( \t").dictionary_encode())
            cells = pc.ascii_rtrim(cells[1::2], ") \t")
        samples = np.repeat(np.arange(len(lines))[block], sizes[block].sum(axis=1))
        values[block].swapaxes(1, 2)[written[block]] = _numbers(document, cells, samples, schema)

    series = Series(values, sizes.max(axis=1), name)
    if stamps:
        series, steps = _with_times(document, series, written, steps, pa.concat_arrays(stamps))
    if (sizes < series.lengths[:, None]).any():
        log.warning(
            "%s has channels of unequal length; the steps that one lacks count as missing.", name
        )
    return series, written, steps


def _run_sizes(document: Document, header: Header) -> Int[np.ndarray, "samples channels"]:
    """Returns how many values each channel has on each line, which must be as the header says."""
    channels = header.channels or document.lines[0].count(header.separator) + 1
    cells_per_value = 1 + header.timestamps
    sizes = []
    for sample, line in enumerate(document.lines):
        cells = [run.count(",") + 1 for run in line.split(header.separator)]
        length = max(cells) // cells_per_value
        if len(cells) != channels:
            problem = f"it has {len(cells)} channels where {channels} are expected"
        elif header.timestamps and any(count % 2 for count in cells):
            problem = "a (time,value) pair is incomplete"
        elif header.length and length != header.length:
            problem = f"it has {length} steps where the header says {header.length}"
        else:
            sizes.append(cells)
            continue
        raise document.refuse(sample, problem)
    return np.array(sizes) // cells_per_value


def _numbers(
    document: Document, cells: pa.Array, samples: Int[np.ndarray, " n"], schema: Schema
) -> Float[np.ndarray, " n"]:
    """Returns cells as numbers. `samples` says whose each is, for messages."""
    try:
        numbers = cells.cast(pa.float64())  # most files need no tidying
    except pa.ArrowInvalid:
        cells = pc.ascii_trim_whitespace(cells)
        missing = pc.is_in(cells, pa.array(_MISSING + schema.missing_words()))
        cells = pc.if_else(missing, "nan", cells)
        try:
            numbers = cells.cast(pa.float64())
        except pa.ArrowInvalid:
            at = np.argmin(pc.match_substring_regex(cells, _NUMBER))
            word = cells[at].as_py()[:40]
            problem = f"{word!r} is not a number (if it means missing, set data.missing_value)"
            raise document.refuse(samples[at], problem) from None
    for sample in samples[np.isinf(numbers)]:
        raise document.refuse(sample, "a value is infinite (write ? if it is missing)")
    return np.array(numbers)


def _with_times(
    document: Document, series: Series, written: Written, steps: Steps, stamps: pa.DictionaryArray
) -> tuple[Series, Steps]:
    """Returns the series with its times. Channels that each have their own share their union."""
    times = _as_times(stamps.dictionary)
    numbers = np.full(written.shape, -1, np.int32)  # of each value's stamp
    numbers[written] = stamps.indices
    shared = numbers.max(axis=1)
    differs = (written & (numbers != shared[:, None])).any(axis=(1, 2))
    if not differs.any():
        return series.replace(times=None if times is None else times[shared]), steps
    if times is None:
        problem = "its channels have different timestamps, which cannot be read as times"
        raise document.refuse(differs.argmax(), problem)

    sample, channel, place = written.nonzero()
    step = pd.Series(times[stamps.indices]).groupby(sample).rank("dense").to_numpy(int) - 1
    for late in sample[(place > 0) & (np.diff(step, prepend=0) <= 0)]:
        raise document.refuse(late, "the timestamps of a channel repeat or go back")
    values = limits.blank(series.name, len(series), step.max() + 1, series.num_channels)
    values[sample, step, channel] = series.values[sample, place, channel]
    shared = np.full(values.shape[:2], -1)
    shared[sample, step] = stamps.indices
    steps = np.zeros(written.shape, int)
    steps[written] = step
    return Series(values, (shared >= 0).sum(axis=1), series.name, times=times[shared]), steps


def _as_times(stamps: pa.Array) -> np.ndarray | None:
    """Returns stamps as numbers or ISO dates, and then a blank for padding; or None if neither."""
    stamps = pa.array([*stamps.to_pylist(), None])
    for kind in (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with contextlib.suppress(pa.ArrowInvalid):
            times = np.array(stamps.cast(kind))
            return times if np.isfinite(times[:-1]).all() else None
    return None


def _classes(document: Document, header: Header, labels: tuple[str, ...]) -> np.ndarray:
    """Returns each sample's class, which must be among any that the header declares."""
    declared = set(map(composed, header.classes))
    caseless = {name.casefold(): name for name in declared}  # as sktime reads them
    classes = np.array(labels, object)
    for sample, label in enumerate(map(composed, labels)):
        if not label:
            raise document.refuse(sample, "the label is absent (write ? if it is unknown)")
        if label == "?":
            classes[sample] = None
        elif declared and label not in declared and not set(label.split()) <= declared:
            if label.casefold() not in caseless:
                problem = f"the label {label[:40]!r} is not among those that the header declares"
                raise document.refuse(sample, problem)
            classes[sample] = caseless[label.casefold()]
    return classes
