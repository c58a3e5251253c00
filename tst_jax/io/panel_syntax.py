"""The text formats of the public archives: their headers, and where the label is on a line."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tst_jax.errors import InputError
from tst_jax.io.schema import Schema
from tst_jax.io.text import Text, split_lines

log = logging.getLogger(__name__)

_QUOTES = "'\""
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"({_QUOTED}|[^\s{{]+)\s*(\{{.*|\w*)")  # its name and type
WEIGHT = re.compile(r"(?<=.)\s*,\s*\{\s*[\d.eE+-]+\s*\}\s*$")  # with which an ARFF row may end


@dataclass(frozen=True)
class Document:
    """A `.ts`, `.arff` or `.tsf` file: directives, `@data`, and then a line for each sample."""

    path: Path
    text: Text
    directives: list[tuple[str, str]]  # each keyword in lower case, and the rest of its line
    lines: Sequence[str]  # of the samples
    places: list[int]  # of those among all the lines

    @classmethod
    def of(cls, path: Path, text: Text, comments: str = "#%") -> "Document":
        """Splits a file, less its blank lines and those that start with one of `comments`."""
        lines = [line.strip() for line in split_lines(text.content)]
        kept = [place for place, line in enumerate(lines) if line[:1] not in comments]
        directives: list[tuple[str, str]] = []
        for count, place in enumerate(kept, 1):
            keyword, rest = re.findall(r"(\S+)\s*(.*)", lines[place])[0]
            if keyword.lower() == "@data":
                if places := kept[count:]:
                    return cls(path, text, directives, [lines[i] for i in places], places)
                raise InputError(f"{path} has no samples after @data. Check that it is complete.")
            if re.match(r"[-(\d']", keyword):  # values
                break
            directives.append((keyword.lower(), rest))
        raise InputError(
            f"{path} has no @data line above its values. Check that it is complete, and in the "
            "format that its name says."
        )

    def refuse(self, sample: int, problem: str) -> InputError:
        """Returns the error for a sample's line."""
        remedy = "Correct or remove that line."
        if sample == len(self.lines) - 1:
            remedy = "The file may be cut off: copy it again, or correct that line."
        return InputError(f"{self.path}, line {self.places[sample] + 1}: {problem}. {remedy}")


@dataclass(frozen=True)
class Header:
    """What the directives say."""

    separator: str = ":"  # between the channels of a line
    target: str | None = None  # "classes", "numbers" or none
    classes: tuple[str, ...] = ()
    length: int | None = None
    # Of a `.ts`.
    channels: int | None = None
    timestamps: bool = False
    # Of an `.arff`.
    first_line: int = 0  # the place of the first sample's
    names: Sequence[str] = ()  # of the attributes, if it is flat
    kinds: Sequence[str] = ()  # their types


def ts_header(document: Document) -> Header:
    """Returns the header of a `.ts` file."""
    words = {keyword: rest.split() for keyword, rest in document.directives if rest}

    def flag(keyword: str) -> bool:
        word = words.get(keyword, ["false"])[0].lower()
        if word not in ("true", "false"):
            raise InputError(f"{document.path} has {keyword} {word}. Write true or false there.")
        return word == "true"

    def count(keyword: str) -> int | None:
        word = words.get(keyword, [""])[0]
        return int(word) if word.isdecimal() else None

    if not words.keys() & {"@classlabel", "@targetlabel"}:
        raise InputError(
            f"{document.path} does not say whether it has labels. Add @classLabel or "
            "@targetLabel, with true or false."
        )
    after_pair = ") :" if ") :" in document.lines[0] else "):"  # times have colons too
    return Header(
        separator=after_pair if flag("@timestamps") else ":",
        target="classes" if flag("@classlabel") else "numbers" if flag("@targetlabel") else None,
        classes=tuple(words.get("@classlabel", ())[1:]),
        length=count("@serieslength") if flag("@equallength") else None,
        channels=count("@dimensions") or count("@dimension"),
        timestamps=flag("@timestamps"),
    )


def split_ts_line(line: str, header: Header) -> tuple[str, str]:
    """Returns a line's values, and its label."""
    body, _, label = line.rpartition(":") if header.target else (line.removesuffix(":"), "", "")
    return body.rstrip(), label.strip()


def arff_header(document: Document, schema: Schema) -> Header:
    """Returns the header of an `.arff` file, with a relational attribute or one for each step."""
    names, kinds = [], []
    steps = 0
    for keyword, rest in document.directives:
        if keyword == "@attribute" and (match := _ATTRIBUTE.match(rest)):
            names.append(_unquoted(match[1]))
            kinds.append(match[2].lower() if match[2].isalpha() else match[2])
        elif keyword == "@end" and kinds[:1] == ["relational"]:
            steps = len(names) - 1
            names, kinds = [], []
    if "relational" in kinds or (len(names) > 1 if steps else not names):
        raise InputError(
            f"{document.path} should declare one relational attribute, or one numeric attribute "
            "per step, followed by at most one for the label."
        )
    header = Header("\\n", length=steps, first_line=document.places[0])
    if not names:
        return header

    classes = tuple(map(_unquoted, _nominal(kinds[-1])))
    target = None
    if classes or kinds[-1] == "string":
        target = "classes"
    elif steps or _ends_with_target(names, schema):
        target = "numbers"
    header = replace(header, target=target, classes=classes)
    if steps:
        return header
    return replace(header, length=len(names) - bool(target), names=names, kinds=kinds)


def _ends_with_target(names: list[str], schema: Schema) -> bool:
    """Returns whether the last of a flat ARFF's numeric attributes is a target, and not a step."""
    if names[-1].lower() in ("target", "class", "label", "y"):
        return True
    # A model knows its length, and so whether there is an attribute to spare.
    spare = not schema.expected or len(names) == schema.expected[0] + 1
    stems = {name.rstrip("0123456789") for name in names[-2:]}  # att12 goes on from att11
    return schema.supervised and spare and not schema.labels and len(stems) > 1


def _nominal(kind: str) -> list[str]:
    """Returns the words that a type such as {yes, no} allows."""
    words = kind.strip("{}") if kind.startswith("{") else ""
    return re.findall(rf"\s*({_QUOTED}|[^,]+)\s*,?", words)


def _unquoted(word: str) -> str:
    word = word.strip()
    return re.sub(r"\\(.)", r"\1", word[1:-1]) if re.fullmatch(_QUOTED, word) else word


def dense(document: Document, header: Header) -> Document:
    """Returns an ARFF file with its sparse rows, such as {0 1.5, 3 yes}, written out."""
    if not any("{" in line for line in document.lines):
        return document
    if any(map(WEIGHT.search, document.lines)):
        log.warning(
            "%s gives its rows weights, which are not used: all rows count alike.", document.path
        )
    omitted = [(_nominal(kind) or ["0"])[0].strip() for kind in header.kinds]
    lines = split_lines(document.text.content, keep_ends=True)
    for sample, place in enumerate(document.places):
        row = WEIGHT.sub("", lines[place]).strip()
        if not re.fullmatch(r"\{.*\}", row):
            continue
        cells = omitted.copy()
        for entry in re.findall(rf"(?:{_QUOTED}|[^,])+", row[1:-1].strip()):
            try:
                number, value = re.findall(r"^\s*(\d+)\s+(.*\S)", entry)[0]
                cells[int(number)] = value
            except IndexError:
                problem = f"{entry[:40]!r} should be the number of an attribute, and then its value"
                raise document.refuse(sample, problem) from None
        lines[place] = lines[place].replace(row, ",".join(cells), 1)
    return Document.of(document.path, replace(document.text, content="".join(lines)))


def split_arff_line(line: str, header: Header) -> tuple[str, str]:
    """Returns a line's values, and its label."""
    line = WEIGHT.sub("", line) if line.endswith("}") else line
    if line[0] in _QUOTES:
        body, _, rest = line[1:].partition(line[0])
        return body.removesuffix("\\n"), _unquoted(rest.strip().removeprefix(","))
    if not header.target:
        return line, ""
    at = line.rfind(",", 0, line.find(line[-1]) if line[-1] in _QUOTES else None)
    return line[: max(at, 0)], _unquoted(line[at + 1 :])
