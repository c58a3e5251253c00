"""The headers of `.ts` and `.arff` files, and where the label is on their lines."""

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

from tst_jax.errors import InputError
from tst_jax.io.schema import Schema
from tst_jax.io.text import split_lines

log = logging.getLogger(__name__)

_QUOTES = "'\""
_QUOTED = "|".join(rf"{quote}(?:[^{quote}\\]|\\.)*{quote}" for quote in _QUOTES)
WEIGHT = re.compile(r"\s*,\s*\{\s*[\d.eE+-]+\s*\}\s*$")  # with which an ARFF row may end


@dataclass(frozen=True)
class Header:
    separator: str  # between the channels of a line
    first_line: int  # index of the line after `@data`
    target: str | None = None  # "classes", "numbers" or none
    classes: frozenset[str] = frozenset()
    timestamps: bool = False
    channels: int | None = None
    length: int | None = None
    names: tuple[str, ...] = ()  # of a flat ARFF's attributes
    has_keys: bool = False  # whether one of them, before the last, is not numeric
    omitted: tuple[str, ...] = ()  # what each is where a sparse row leaves it out


def _directives(path: Path, lines: list[str]) -> tuple[list[tuple[str, str]], int]:
    """The header's (lower-case keyword, rest) pairs, and where the data starts."""
    found: list[tuple[str, str]] = []
    for i, line in enumerate(lines):
        keyword, rest = [*line.strip().split(None, 1), "", ""][:2]
        if keyword.lower() == "@data":
            return found, i + 1
        if keyword.startswith("@"):
            found.append((keyword.lower()[1:], rest))
        elif keyword and keyword[0] not in "#%" and re.match(r"[-(\d']", keyword):
            raise InputError(
                f"{path}, line {i + 1}: values come before the @data line. "
                "Add that line above them."
            )
    raise InputError(
        f"{path} has no @data line. Check that it is complete, "
        "and in the format that its name says."
    )


def ts_header(path: Path, lines: list[str]) -> Header:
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

    target = "classes" if flag("classlabel") else "numbers" if flag("targetlabel") else None
    if "classlabel" not in words and "targetlabel" not in words:
        raise InputError(
            f"{path} does not say whether it has labels. Add @classLabel or @targetLabel, "
            "with true or false."
        )
    classes, timestamps = frozenset(words.get("classlabel", [])[1:]), flag("timestamps")
    channels = count("dimensions", "dimension")
    length = count("serieslength") if flag("equallength") else None
    return Header(":", first_line, target, classes, timestamps, channels, length)


def split_ts_line(line: str, header: Header) -> tuple[str, str]:
    body, _, label = line.rpartition(":") if header.target else (line.removesuffix(":"), "", "")
    return body.rstrip(), label.strip()


def _unquoted(word: str) -> str:
    word = word.strip()
    quoted = len(word) > 1 and word[0] == word[-1] and word[0] in _QUOTES
    return re.sub(r"\\(.)", r"\1", word[1:-1]) if quoted else word


def arff_header(path: Path, lines: list[str], schema: Schema) -> Header:
    directives, first_line = _directives(path, lines)
    outer: list[tuple[str, str]] = []  # (name, type) of the attributes outside the relational one
    steps, inside = 0, False
    for keyword, rest in directives:
        match = re.match(rf"({_QUOTED}|[^\s{{]+)\s*(.*)", rest)
        if keyword == "end":
            inside = False
        elif keyword == "attribute" and match:
            if match[2].lower().startswith("relational"):
                inside = True
            elif inside:
                steps += 1
            else:
                outer.append((_unquoted(match[1]), match[2].strip()))
    if (not steps and not outer) or (steps and len(outer) > 1):
        raise InputError(
            f"{path} should declare one relational attribute, or one numeric attribute per step, "
            "followed by at most one for the label."
        )
    name, kind = outer[-1] if outer else ("", "")
    declared = kind.strip("{}") if kind.startswith("{") else ""
    classes = re.findall(rf"\s*({_QUOTED}|[^,]+)\s*,?", declared)
    # A model knows its length, and so whether there is an attribute to spare.
    spare = len(outer) == schema.expected[0] + 1 if schema.expected else True
    wanted = schema.supervised and spare and not schema.labels and not _continues(outer)
    numeric = outer and (steps or wanted or name.lower() in ("target", "class", "label", "y"))
    target = "classes" if classes or kind.lower() == "string" else "numbers" if numeric else None
    length = steps or len(outer) - bool(target)
    header = Header("\\n", first_line, target, frozenset(map(_unquoted, classes)), length=length)
    if steps:
        return header
    has_keys = any(not re.match("(?i)numeric|real|integer", kind) for _, kind in outer[:-1])
    firsts = (re.match(rf"\{{\s*({_QUOTED}|[^,}}]+)", kind) for _, kind in outer)
    omitted = tuple(first[1].strip() if first else "0" for first in firsts)
    names = tuple(name for name, _ in outer)
    return replace(header, names=names, has_keys=has_keys, omitted=omitted)


def dense(path: Path, content: str, header: Header) -> str:
    """Returns an ARFF file with its sparse rows, such as {0 1.5, 3 yes}, written out."""
    lines, weighted = split_lines(content, keep_ends=True), False
    for number, line in enumerate(lines[header.first_line :], header.first_line):
        row = WEIGHT.sub("", line).strip()
        weighted |= row != line.strip() and not row.startswith("%")
        if not (row.startswith("{") and row.endswith("}")):
            continue
        cells = list(header.omitted)
        for entry in re.findall(rf"(?:{_QUOTED}|[^,])+", row[1:-1].strip()):
            place, *value = entry.split(None, 1) or [""]
            if not (value and place.isdecimal() and int(place) < len(cells)):
                raise InputError(
                    f"{path}, line {number + 1}: {entry.strip()[:40]!r} should be the number of an "
                    f"attribute, below {len(cells)}, and then its value."
                )
            cells[int(place)] = value[0].strip()
        lines[number] = line.replace(row, ",".join(cells), 1)
    if weighted:
        log.warning("%s gives its rows weights, which are not used: all rows count alike.", path)
    return "".join(lines)


def _continues(attributes: list[tuple[str, str]]) -> bool:
    """Whether the last is named like the one before, as att12 is after att11."""
    return len({name.rstrip("0123456789") for name, _ in attributes[-2:]}) == 1


def split_arff_line(line: str, header: Header) -> tuple[str, str]:
    line = WEIGHT.sub("", line) if line.endswith("}") else line
    if line[0] in _QUOTES:
        body, _, rest = line[1:].partition(line[0])
        return body.removesuffix("\\n"), _unquoted(rest.strip().removeprefix(","))
    if not header.target:
        return line, ""
    at = line.rfind(",", 0, line.find(line[-1]) if line[-1] in _QUOTES else None)
    return line[: max(at, 0)], _unquoted(line[at + 1 :])
