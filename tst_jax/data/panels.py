"""The `.ts` and `.arff` formats of the public archives: a line of text per sample.

Lines are split and converted by Arrow, a block at a time, so no Python code runs per number.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tst_jax.data import limits
from tst_jax.data.series import Reading, Series, Values, blank
from tst_jax.data.text import Text, read_text, split_lines
from tst_jax.errors import InputError

log = logging.getLogger(__name__)

BLOCK_CHARACTERS = 2**22
_MISSING = ["?", "", "NA", "N/A", "null", "NULL", "None"]  # and NaN, which parses as a number
_QUOTES = "'\""
_NAME = r"""('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\s{]+)"""


@dataclass(frozen=True)
class Header:
    separator: str  # between the channels of a line
    first_line: int  # index of the line after `@data`
    target: str | None = None  # "class", "number" or none
    classes: frozenset[str] = frozenset()
    timestamps: bool = False
    channels: int | None = None
    length: int | None = None


@dataclass(frozen=True)
class PanelOrigin:
    """The text, and for each missing value in it: line, ordinal in the line, sample, step, channel."""

    suffix: str
    text: Text
    header: Header
    gaps: np.ndarray

    def filled(self, values: Values) -> bytes:
        """The same text, with only the missing values replaced."""
        lines = split_lines(self.text.content, keep_ends=True)
        separators = (
            r"\),\s*\(|\)\s*:\s*\(|,"
            if self.header.timestamps
            else rf",|{re.escape(self.header.separator)}"
        )
        starts = np.flatnonzero(np.diff(self.gaps[:, 0], prepend=-1))
        for gaps in np.split(self.gaps, starts)[1:]:
            parts = re.split(f"({separators})", lines[gaps[0, 0]])
            for _, ordinal, *cell in gaps.tolist():
                at = 2 * (2 * ordinal + 1 if self.header.timestamps else ordinal)
                number = f"{values[tuple(cell)]:.7g}"
                parts[at] = re.sub(
                    r"""^(\s*['"]?\s*)[^\s)'"]*""", rf"\g<1>{number}", parts[at], count=1
                )
            lines[gaps[0, 0]] = "".join(parts)
        return self.text.encode("".join(lines))


def read_panel(path: Path, suffix: str, reading: Reading) -> Series:
    text = read_text(path, reading.encoding)
    lines = split_lines(text.content)
    header = _ts_header(path, lines) if suffix == ".ts" else _arff_header(path, lines)
    numbers = [
        i
        for i in range(header.first_line, len(lines))
        if lines[i].lstrip()[:1] not in ("", "#", "%")
    ]
    if not numbers:
        raise InputError(f"{path} has no samples after @data. Check that it was copied completely.")
    split = _split_ts_line if suffix == ".ts" else _split_arff_line
    bodies, labels = zip(*(split(lines[i].strip(), header) for i in numbers), strict=True)
    del lines

    parser = _Parser(path, header, reading, np.array(numbers))
    blocks = [parser.parse(first, bodies[first:stop]) for first, stop in _block_bounds(bodies)]
    lengths = np.concatenate([block.lengths for block in blocks])
    values = blank(str(path), len(lengths), int(lengths.max()), parser.channels)
    stamps = np.full(values.shape[:2], -1) if header.timestamps else None
    for block in blocks:
        rows = slice(block.first, block.first + len(block.values)), slice(block.values.shape[1])
        values[rows] = block.values
        if stamps is not None:
            stamps[rows] = block.stamps
    if any(block.ragged for block in blocks):
        log.warning(
            "%s has channels of unequal length; the steps that one lacks count as missing.", path
        )
    origin = PanelOrigin(suffix, text, header, np.concatenate([block.gaps for block in blocks]))
    declared = {"class": "classification", "number": "regression"}.get(header.target or "")
    reading = replace(reading, task=reading.task or declared)
    times = None if stamps is None else parser.times(stamps)
    series = Series(
        values,
        lengths,
        str(path),
        parser.targets(labels),
        times=times,
        reading=reading,
        origin=origin,
    )
    return series.without_padding() if suffix == ".arff" else series


def _block_bounds(bodies: tuple[str, ...]) -> Iterator[tuple[int, int]]:
    first = size = 0
    for stop, body in enumerate(bodies, 1):
        size += len(body)
        if size >= BLOCK_CHARACTERS or stop == len(bodies):
            yield first, stop
            first, size = stop, 0


def _directives(path: Path, lines: list[str]) -> tuple[list[tuple[str, str]], int]:
    """The header's (lower-case keyword, rest) pairs, and where the data starts."""
    found = []
    for i, line in enumerate(lines):
        keyword, rest = [*line.strip().split(None, 1), "", ""][:2]
        if keyword.lower() == "@data":
            return found, i + 1
        if keyword.startswith("@"):
            found.append((keyword.lower()[1:], rest))
        elif keyword and keyword[0] not in "#%" and re.match(r"[-(\d']", keyword):
            raise InputError(
                f"{path}, line {i + 1}: values come before the @data line. Add that line above them."
            )
    raise InputError(
        f"{path} has no @data line. Check that it is complete, and in the format that its name says."
    )


def _ts_header(path: Path, lines: list[str]) -> Header:
    directives, first_line = _directives(path, lines)
    words = {keyword: rest.split() for keyword, rest in directives}

    def flag(keyword: str) -> bool:
        word = (words.get(keyword) or ["false"])[0].lower()
        if word not in ("true", "false"):
            raise InputError(
                f"{path}: @{keyword} is followed by {word!r}. Write true or false there."
            )
        return word == "true"

    def count(*keywords: str) -> int | None:
        given = [words[k][0] for k in keywords if words.get(k)]
        return int(given[0]) if given and re.fullmatch(r"[1-9]\d{0,11}", given[0]) else None

    target = "class" if flag("classlabel") else "number" if flag("targetlabel") else None
    if "classlabel" not in words and "targetlabel" not in words:
        raise InputError(
            f"{path} does not say whether it has labels. Add @classLabel or @targetLabel, with true or false."
        )
    return Header(
        ":",
        first_line,
        target,
        frozenset(words.get("classlabel", [])[1:]),
        flag("timestamps"),
        count("dimensions", "dimension"),
        count("serieslength") if flag("equallength") else None,
    )


def _split_ts_line(line: str, header: Header) -> tuple[str, str]:
    body, _, label = line.rpartition(":") if header.target else (line.removesuffix(":"), "", "")
    return body.rstrip(), label.strip()


def _unquoted(word: str) -> str:
    word = word.strip()
    quoted = len(word) > 1 and word[0] == word[-1] and word[0] in _QUOTES
    return re.sub(r"\\(.)", r"\1", word[1:-1]) if quoted else word


def _arff_header(path: Path, lines: list[str]) -> Header:
    directives, first_line = _directives(path, lines)
    outer: list[tuple[str, str]] = []  # (name, type) of the attributes outside the relational one
    steps, inside = 0, False
    for keyword, rest in directives:
        match = re.match(_NAME + r"\s*(.*)", rest)
        if keyword == "end":
            inside = False
        elif keyword == "attribute" and match:
            if match[2].lower().startswith("relational"):
                inside = True
            elif inside:
                steps += 1
            else:
                outer.append((_unquoted(match[1]).lower(), match[2].strip()))
    if not steps and not outer or steps and len(outer) > 1:
        raise InputError(
            f"{path} should declare one relational attribute, or one numeric attribute per step, "
            "followed by at most one for the label."
        )
    name, kind = outer[-1] if outer else ("", "")
    classes = (
        re.findall(r"""\s*('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^,]+)\s*,?""", kind.strip("{}"))
        if kind.startswith("{")
        else []
    )
    numeric_target = bool(outer) and (steps > 0 or name in ("target", "class", "label", "y"))
    target = (
        "class" if classes or kind.lower() == "string" else "number" if numeric_target else None
    )
    length = steps or len(outer) - bool(target)
    return Header("\\n", first_line, target, frozenset(map(_unquoted, classes)), length=length)


def _split_arff_line(line: str, header: Header) -> tuple[str, str]:
    if line[0] in _QUOTES:
        body, _, rest = line[1:].partition(line[0])
        return body.removesuffix("\\n"), _unquoted(rest.strip().removeprefix(","))
    if not header.target:
        return line, ""
    at = line.rfind(",", 0, line.find(line[-1]) if line[-1] in _QUOTES else None)
    return line[: max(at, 0)], _unquoted(line[at + 1 :])


@dataclass(frozen=True)
class _Block:
    first: int
    values: Values
    lengths: np.ndarray
    stamps: np.ndarray | None  # (samples, time) numbers of the parser's timestamps
    gaps: np.ndarray
    ragged: bool


class _Parser:
    def __init__(self, path: Path, header: Header, reading: Reading, lines: np.ndarray) -> None:
        self.path, self.header, self.lines = path, header, lines
        self.missing = pa.array([*_MISSING, *(reading.missing_value or ())])
        self.sentinels = reading.sentinels
        self.channels = header.channels or 0
        self.stamp_numbers: dict[str, int] = {}

    def refuse(self, sample: int, problem: str) -> InputError:
        last = sample == len(self.lines) - 1
        remedy = (
            "The file may be cut off: copy it again, or correct that line."
            if last
            else "Correct or remove that line."
        )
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
            raise self.refuse(
                first + wrong, f"it has {counts[wrong]} channels where {self.channels} are expected"
            )

        runs = pc.split_pattern(split.flatten(), ",")
        sizes = pc.list_value_length(runs).to_numpy().reshape(-1, self.channels).astype(int)
        tokens = runs.flatten()
        if header.timestamps:
            for wrong in np.flatnonzero((sizes % 2).any(axis=1))[:1]:
                raise self.refuse(first + wrong, "a (time,value) pair is incomplete")
            sizes //= 2
            stamps = pc.ascii_trim(tokens.take(np.arange(0, len(tokens), 2)), "( \t")
            tokens = tokens.take(np.arange(1, len(tokens), 2))
        if header.length:
            for wrong in np.flatnonzero(sizes.max(axis=1) != header.length)[:1]:
                raise self.refuse(
                    first + wrong,
                    f"it has {sizes[wrong].max()} steps where the header says {header.length}",
                )

        ends = np.cumsum(sizes.ravel())
        run = np.repeat(np.arange(sizes.size), sizes.ravel())
        sample, channel = np.divmod(run, self.channels)
        starts = ends - sizes.ravel()
        step = np.arange(len(run)) - starts[run]
        numbers = self.numbers(
            pc.ascii_trim(tokens, ") \t" if header.timestamps else " \t"), first + sample
        )
        lengths, stamp_table = sizes.max(axis=1), None
        if header.timestamps:
            step, lengths, stamp_table = self.align(stamps, first, sample, step, lengths)

        values = blank(str(self.path), len(bodies), int(lengths.max()), self.channels)
        values[sample, step, channel] = numbers
        at = np.flatnonzero(np.isnan(numbers))
        ordinal = at - starts[sample[at] * self.channels]
        gaps = np.stack(
            [self.lines[first + sample[at]], ordinal, first + sample[at], step[at], channel[at]],
            axis=1,
        )
        return _Block(
            first, values, lengths, stamp_table, gaps, bool((sizes != lengths[:, None]).any())
        )

    def numbers(self, tokens: pa.Array, samples: np.ndarray) -> np.ndarray:
        tokens = pc.if_else(pc.is_in(tokens, self.missing), "nan", tokens)
        try:
            numbers = tokens.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            is_number = pc.match_substring_regex(
                tokens, r"(?i)^[-+]?(nan|inf|infinity|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)$"
            )
            at = max(pc.index(is_number, False).as_py(), 0)
            word = tokens[at].as_py()[:40]
            raise self.refuse(
                samples[at],
                f"{word!r} is not a number (if it means missing, set data.missing_value)",
            ) from None
        for at in np.flatnonzero(np.isinf(numbers))[:1]:
            raise self.refuse(samples[at], "a value is infinite (write ? if it is missing)")
        return (
            np.where(np.isin(numbers, self.sentinels), np.nan, numbers)
            if self.sentinels
            else numbers
        )

    def align(
        self,
        stamps: pa.Array,
        first: int,
        sample: np.ndarray,
        step: np.ndarray,
        lengths: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Steps, lengths and timestamps. Channels sampled at different times share the union of them."""
        coded = stamps.dictionary_encode()
        known = self.stamp_numbers
        renumber = np.array([known.setdefault(s, len(known)) for s in coded.dictionary.to_pylist()])
        codes = renumber[coded.indices.to_numpy()]
        table = np.full((len(lengths), lengths.max()), -1)
        table[sample, step] = codes
        if (table[sample, step] == codes).all():
            return step, lengths, table

        times = self.times(codes)
        if times is None:
            raise self.refuse(
                first + sample[table[sample, step] != codes][0],
                "its channels have different timestamps, which cannot be read as times",
            )
        rank = np.unique(times, return_inverse=True)[1]
        pairs, slot = np.unique(sample * len(codes) + rank, return_inverse=True)
        lengths = np.bincount(pairs // len(codes))
        step = slot - (np.cumsum(lengths) - lengths)[sample]
        limits.check_shape(str(self.path), len(lengths), int(lengths.max()), self.channels)
        table = np.full((len(lengths), lengths.max()), -1)
        table[sample, step] = codes
        return step, lengths, table

    def times(self, codes: np.ndarray) -> np.ndarray | None:
        """The timestamps as numbers or ISO dates; None if they are neither. Code -1 is padding."""
        stamps = pa.array([*self.stamp_numbers, None], pa.string())
        for kind in (pa.float64(), pa.timestamp("us"), pa.timestamp("us", "UTC")):
            try:
                return stamps.cast(kind).to_numpy(zero_copy_only=False)[codes]
            except pa.ArrowInvalid:
                continue
        return None

    def targets(self, labels: tuple[str, ...]) -> np.ndarray | None:
        header = self.header
        if not header.target:
            return None
        for sample, label in enumerate(labels):
            if not label:
                raise self.refuse(sample, "the label is absent (write ? if it is unknown)")
            if (
                header.classes
                and label != "?"
                and label not in header.classes
                and not set(label.split()) <= header.classes
            ):
                raise self.refuse(
                    sample, f"the label {label[:40]!r} is not among those that the header declares"
                )
        if header.target == "class":
            return np.array([None if label == "?" else label for label in labels], object)
        return self.numbers(pa.array(labels), np.arange(len(labels)))
