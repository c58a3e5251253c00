"""The `.ts` and `.arff` formats of the public archives: a line of text per sample.

Lines are split and converted by Arrow, a block at a time, so no Python code runs per number.
"""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.config.keys import task_for
from tst_jax.errors import InputError
from tst_jax.io import limits, panel_syntax
from tst_jax.io.codes import is_usual
from tst_jax.io.limits import blank
from tst_jax.io.panel_syntax import Header
from tst_jax.io.schema import Schema
from tst_jax.io.source import Bands, Content, Origin, Source, text_content
from tst_jax.io.tables import opening, rows
from tst_jax.io.tables.building import to_series
from tst_jax.io.tables.inference import infer_schema
from tst_jax.io.text import Text, named_suffix, read_text, split_lines
from tst_jax.series import Series, Values, composed

log = logging.getLogger(__name__)

BLOCK_CHARACTERS = 2**22
_MISSING = ["?", "", "NA", "N/A", "null", "NULL", "None"]  # and NaN, which parses as a number
_NUMBER = r"(?i)^[-+]?(nan|inf|infinity|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)$"
_BETWEEN_PAIRS = r"\),\s*\(|\)\s*:\s*\(|,"
_FIRST_WORD = re.compile(r"""^(\s*['"]?\s*)[^\s)'"]*""")


@dataclass(frozen=True)
class PanelOrigin(Origin):
    """The text, and each possible gap's (line, ordinal in the line, sample, step, channel)."""

    suffix: str
    text: Text
    header: Header
    gaps: np.ndarray
    formats: str
    declares_classes: bool

    def keeps_all(self, bands: bool, insert: bool) -> bool:
        return True

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool, insert: bool, bands: Bands
    ) -> Content:
        """The same text, with only the missing values replaced."""
        if named_suffix(path) != self.suffix or mark or insert or bands:
            return super().filled_file(series, values, path, mark, insert, bands)
        if series.rejected is not None:
            raise InputError(f"--repair cannot write a {self.suffix} file. Use .npy or .npz.")
        lines = split_lines(self.text.content, keep_ends=True)
        plain = rf",|{re.escape(self.header.separator)}"
        separators = _BETWEEN_PAIRS if self.header.timestamps else plain
        cells = tuple(self.gaps[:, 2:].T)
        filled = self.gaps[np.isnan(series.values[cells]) & ~np.isnan(values[cells])]
        starts = np.flatnonzero(np.diff(filled[:, 0], prepend=-1))
        for gaps in np.split(filled, starts)[1:]:
            parts = re.split(f"({separators})", lines[gaps[0, 0]])
            for _, ordinal, *cell in gaps.tolist():
                at = 2 * (2 * ordinal + 1 if self.header.timestamps else ordinal)
                parts[at] = _FIRST_WORD.sub(rf"\g<1>{values[tuple(cell)]:.7g}", parts[at], count=1)
            lines[gaps[0, 0]] = "".join(parts)
        return text_content(path, self.text.encoded(lines))


def read_panel(path: Path, suffix: str, schema: Schema) -> Source:
    text = read_text(path, schema.encoding)
    lines = split_lines(text.content)
    if suffix == ".ts":
        header, split = panel_syntax.ts_header(path, lines), panel_syntax.split_ts_line
    else:
        header, split = panel_syntax.arff_header(path, lines, schema), panel_syntax.split_arff_line
        if any("{" in line for line in lines[header.first_line :]):
            text = replace(text, content=panel_syntax.dense(path, text.content, header))
            lines = split_lines(text.content)
    if header.names and (header.has_keys or schema.layout == "long" or schema.target_column):
        if header.target and schema.target_column is None and not schema.needs.continuous:
            task = schema.task or task_for(header.target)
            schema = schema.replace(task=task, target_column=header.names[-1:])
        table = opening.open_arff(path, text, header, schema)
        return to_series(table, infer_schema(table, schema))
    if header.names and not schema.expected:
        log.info(
            "%s is read with a sample per row%s. For a step per row, pass "
            "--config.data.layout=long.",
            path, f", and {header.names[-1]!r} as the target" if header.target else "",
        )  # fmt: skip
    below = range(header.first_line, len(lines))
    numbers = [i for i in below if lines[i].lstrip()[:1] not in ("", "#", "%")]
    if not numbers:
        raise InputError(f"{path} has no samples after @data. Check that it was copied completely.")
    bodies, labels = zip(*(split(lines[i].strip(), header) for i in numbers), strict=True)
    del lines

    parser = _Parser(path, header, schema, np.array(numbers))
    blocks = [parser.parse(first, bodies[first:stop]) for first, stop in _block_bounds(bodies)]
    lengths = np.concatenate([block.lengths for block in blocks])
    values = blank(str(path), len(lengths), int(lengths.max()), parser.channels)
    stamps = np.full(values.shape[:2], -1) if header.timestamps else None
    for block in blocks:
        at = slice(block.first, block.first + len(block.values)), slice(block.values.shape[1])
        values[at] = block.values
        if stamps is not None:
            stamps[at] = block.stamps
    if any(block.ragged for block in blocks):
        log.warning(
            "%s has channels of unequal length; the steps that one lacks count as missing.", path
        )
    gaps = np.concatenate([block.gaps for block in blocks])
    origin = PanelOrigin(suffix, text, header, gaps, f"{suffix}, ", bool(header.classes))
    if header.target and not schema.task:
        schema = schema.replace(task=task_for(header.target))
    times = None if stamps is None else parser.times(stamps)
    series = Series(values, lengths, str(path), parser.targets(labels), times=times)
    series, steps = rows.in_real_time(series, schema)
    gaps[:, 3] = steps[gaps[:, 2], gaps[:, 3]]
    padded = suffix == ".arff" and not schema.needs.fills
    return Source(series.without_padding() if padded else series, schema, origin)


def _block_bounds(bodies: tuple[str, ...]) -> Iterator[tuple[int, int]]:
    first = size = 0
    for stop, body in enumerate(bodies, 1):
        size += len(body)
        if size >= BLOCK_CHARACTERS or stop == len(bodies):
            yield first, stop
            first, size = stop, 0


@dataclass(frozen=True)
class _Block:
    first: int
    values: Values
    lengths: np.ndarray
    stamps: np.ndarray | None  # (samples, time) numbers of the parser's timestamps
    gaps: np.ndarray
    ragged: bool


class _Parser:
    def __init__(self, path: Path, header: Header, schema: Schema, lines: np.ndarray) -> None:
        self.path, self.header, self.lines = path, header, lines
        self.missing = pa.array([*_MISSING, *schema.missing_words()])
        self.schema = schema
        self.channels = header.channels or 0
        self.stamp_numbers: dict[str, int] = {}

    def refuse(self, sample: int, problem: str) -> InputError:
        remedy = "Correct or remove that line."
        if sample == len(self.lines) - 1:
            remedy = "The file may be cut off: copy it again, or correct that line."
        return InputError(f"{self.path}, line {self.lines[sample] + 1}: {problem}. {remedy}")

    def parse(self, first: int, bodies: tuple[str, ...]) -> _Block:
        header, text = self.header, pa.array(bodies)
        if header.timestamps:  # their colons do not separate channels
            split = pc.split_pattern(pc.replace_substring(text, ") :", "):"), "):")
        else:
            split = pc.split_pattern(text, header.separator)
        counts = pc.list_value_length(split).to_numpy()
        self.channels = self.channels or int(counts[0])
        limits.check_shape(str(self.path), 1, 1, self.channels)
        for wrong in np.flatnonzero(counts != self.channels)[:1]:
            problem = f"it has {counts[wrong]} channels where {self.channels} are expected"
            raise self.refuse(first + wrong, problem)

        runs = pc.split_pattern(split.flatten(), ",")
        sizes = pc.list_value_length(runs).to_numpy().reshape(-1, self.channels).astype(int)
        tokens = runs.flatten()
        if header.timestamps:
            for wrong in np.flatnonzero((sizes % 2).any(axis=1))[:1]:
                raise self.refuse(first + wrong, "a (time,value) pair is incomplete")
            sizes //= 2
            stamps = pc.ascii_trim(tokens.take(np.arange(0, len(tokens), 2)), "( \t")
            tokens = pc.ascii_rtrim(tokens.take(np.arange(1, len(tokens), 2)), ") \t")
        if header.length:
            for wrong in np.flatnonzero(sizes.max(axis=1) != header.length)[:1]:
                problem = f"it has {sizes[wrong].max()} steps where the header says {header.length}"
                raise self.refuse(first + wrong, problem)

        limits.check_shape(str(self.path), len(sizes), int(sizes.max()), self.channels)
        counts = sizes.ravel()
        starts = np.cumsum(counts) - counts
        sample, channel = (np.repeat(index.ravel(), counts) for index in np.indices(sizes.shape))
        step = np.arange(len(sample)) - np.repeat(starts, counts)
        numbers = self.numbers(tokens, first, sample)
        for own in range(self.channels if self.schema.columns_with_codes else 0):
            blanked = self.schema.without_codes(numbers, str(own))
            numbers = np.where(channel == own, blanked, numbers)
        lengths, stamp_table = sizes.max(axis=1), None
        if header.timestamps:
            step, stamp_table = self.align(stamps, first, sample, step)
            lengths = (stamp_table >= 0).sum(axis=1)

        values = blank(str(self.path), len(bodies), int(lengths.max()), self.channels)
        values[sample, step, channel] = numbers
        at = np.flatnonzero(np.isnan(numbers) | is_usual(numbers))
        ordinal, owner = at - starts[sample[at] * self.channels], first + sample[at]
        gaps = np.stack([self.lines[owner], ordinal, owner, step[at], channel[at]], axis=1)
        ragged = bool((sizes != lengths[:, None]).any())
        return _Block(first, values, lengths, stamp_table, gaps, ragged)

    def numbers(self, tokens: pa.Array, first: int, samples: np.ndarray) -> np.ndarray:
        try:
            numbers = tokens.cast(pa.float64()).to_numpy()  # most files need no tidying
        except pa.ArrowInvalid:
            numbers = self.untidy_numbers(tokens, first, samples)
        for at in np.flatnonzero(np.isinf(numbers))[:1]:
            raise self.refuse(first + samples[at], "a value is infinite (write ? if it is missing)")
        return self.schema.without_codes(numbers)

    def untidy_numbers(self, tokens: pa.Array, first: int, samples: np.ndarray) -> np.ndarray:
        tokens = pc.ascii_trim_whitespace(tokens)
        tokens = pc.if_else(pc.is_in(tokens, self.missing), "nan", tokens)
        try:
            return tokens.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            at = max(pc.index(pc.match_substring_regex(tokens, _NUMBER), False).as_py(), 0)
            word = tokens[at].as_py()[:40]
            problem = f"{word!r} is not a number (if it means missing, set data.missing_value)"
            raise self.refuse(first + samples[at], problem) from None

    def align(
        self, stamps: pa.Array, first: int, sample: np.ndarray, step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Steps and timestamps. Channels sampled at different times share the union of them."""
        coded = stamps.dictionary_encode()
        known = self.stamp_numbers
        renumber = np.array([known.setdefault(s, len(known)) for s in coded.dictionary.to_pylist()])
        codes = renumber[coded.indices.to_numpy()]
        table = np.full((sample.max() + 1, step.max() + 1), -1)
        table[sample, step] = codes
        if (table[sample, step] == codes).all():
            return step, table

        times = self.times(codes)
        if times is None:
            problem = "its channels have different timestamps, which cannot be read as times"
            raise self.refuse(first + sample[table[sample, step] != codes][0], problem)
        rank = np.unique(times, return_inverse=True)[1]
        pairs, slot = np.unique(sample * len(codes) + rank, return_inverse=True)
        lengths = np.bincount(pairs // len(codes))
        step = slot - (np.cumsum(lengths) - lengths)[sample]
        limits.check_shape(str(self.path), len(lengths), int(lengths.max()), self.channels)
        table = np.full((len(lengths), lengths.max()), -1)
        table[sample, step] = codes
        return step, table

    def times(self, codes: np.ndarray) -> np.ndarray | None:
        """The timestamps as numbers or ISO dates; None if they are neither. Code -1 is padding."""
        stamps = pa.array([*self.stamp_numbers, None], pa.string())
        for kind in (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
            with contextlib.suppress(pa.ArrowInvalid):
                return stamps.cast(kind).to_numpy(zero_copy_only=False)[codes]
        return None

    def targets(self, labels: tuple[str, ...]) -> np.ndarray | None:
        header = self.header
        if not header.target:
            return None
        classes = set(map(composed, header.classes))
        declared = {name.casefold(): name for name in classes}  # sktime ignores their case
        labels = tuple(
            x if composed(x) in classes else declared.get(composed(x).casefold(), x) for x in labels
        )
        for sample, label in enumerate(map(composed, labels)):
            if not label:
                raise self.refuse(sample, "the label is absent (write ? if it is unknown)")
            if classes and label != "?" and not (label in classes or set(label.split()) <= classes):
                problem = f"the label {label[:40]!r} is not among those that the header declares"
                raise self.refuse(sample, problem)
        if header.target == "classes":
            return np.array([None if label == "?" else label for label in labels], object)
        return self.numbers(pa.array(labels), 0, np.arange(len(labels)))
