"""From a file's bytes to text: compression and encodings, and the way back."""

import codecs
import contextlib
import functools
import gzip
import itertools
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, BinaryIO

from tst_jax.errors import InputError, listing
from tst_jax.io import limits

log = logging.getLogger(__name__)

_BLOCK = 2**22
_HELD_BYTES = 2**28  # a larger stream is measured before it is held in memory
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Signs that sensor files are full of, and that would pass for letters in other code pages.
_WESTERN_SIGNS = set("°µ²³±×·§€£–—‘’“”…‰\xa0")


@dataclass(frozen=True)
class Text:
    content: str
    encoding: str
    mark: bytes = b""  # the byte-order mark that the file began with

    def encode(self, content: str) -> bytes:
        return b"".join(self.encoded([content]))

    def encoded(self, pieces: Iterable[str]) -> Iterator[bytes]:
        yield self.mark
        yield from codecs.iterencode(pieces, self.encoding)


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    decimal: str = "."
    encode: Callable[[str], bytes] = str.encode


def inner_suffix(path: Path) -> str:
    """The extension of the content: `.csv` for `x.csv.gz`, or for a zip that holds `x.csv`."""
    if path.suffix.lower() == ".zip":
        with _damage_explained(path), zipfile.ZipFile(path) as archive:
            return Path(_only_member(path, archive).filename).suffix.lower()
    return named_suffix(path)


def named_suffix(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in (".gz", ".zip") else path).suffix.lower()


def split_lines(content: str, keep_ends: bool = False) -> list[str]:
    """At LF, CRLF and CR only; `str.splitlines` also splits at characters that cells may hold."""
    if keep_ends:
        return re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", content)
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    return content.split("\n")


def read_text(path: Path, encoding: str | None = None) -> Text:
    held: list[bytes] = []
    size = 0
    for block in _blocks(path):
        size += len(block)
        if size <= _HELD_BYTES:
            held.append(block)
    data = b"".join(held if size <= _HELD_BYTES else _blocks(path))
    del held
    return _text(path, data, encoding)


def in_pieces(path: Path, size: int) -> Iterator[tuple[int, Callable[[str | None], Text]]]:
    """A file of any length, in pieces of about `size` bytes that end with a record.

    Each is the number of lines before it, and a function from the code page to its text.
    """
    blocks, lines, held = _blocks(path, limited=False), 0, bytearray()
    first = next(blocks, b"")
    mark, encoding = _by_its_bytes(first)
    blocks = itertools.chain([first[len(mark) :]], blocks)
    if encoding and encoding != "utf-8":  # in which a byte of any letter may look like a line end
        blocks = map(str.encode, codecs.iterdecode(blocks, encoding))
    for block in blocks:
        held += block
        while len(held) > 1.5 * size and (end := _record_end(held, size)):
            piece, held = bytes(held[:end]), held[end:]
            yield lines, functools.partial(_text, path, piece)
            lines += piece.count(b"\n") or piece.count(b"\r")
    if not lines or held.strip():
        yield lines, functools.partial(_text, path, bytes(held))


def _record_end(data: bytearray, size: int) -> int:
    """After a line that is not blank, and outside any quotes unless a stray one seems open."""
    ending = b"\n" if b"\n" in data else b"\r"
    end = latest = data.rfind(ending, 0, size) + 1 or data.find(ending) + 1
    quotes = data.count(b'"', 0, end)
    while end > latest // 2:
        start = data.rfind(ending, 0, end - 1) + 1
        if not quotes % 2 and re.search(rb"\w", data[start:end]):
            return end
        end, quotes = start, quotes - data.count(b'"', start, end)
    return latest


def _text(path: Path, data: bytes, encoding: str | None) -> Text:
    text = _decode(path, data, encoding)
    if "\0" in text.content:
        raise InputError(f"{path} is not a text file. Save it as CSV, .xlsx, Parquet or .npz.")
    if not text.content or text.content.isspace():
        raise InputError(f"{path} is empty. Check that it was saved or copied completely.")
    return text


def check_archive(path: Path) -> None:
    """For formats that are zips inside. Python never unpacks more than an archive declares."""
    with _damage_explained(path), zipfile.ZipFile(path) as archive:
        limits.check_unpacked(str(path), sum(member.file_size for member in archive.infolist()))


def write(file: BinaryIO, path: Path, pieces: Iterable[bytes]) -> None:
    """Compresses them if the name in `path` asks for it."""
    with contextlib.ExitStack() as stack:
        stream: IO[bytes] | gzip.GzipFile = file
        if path.suffix.lower() == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", 4, file, mtime=0))
        elif path.suffix.lower() == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED))
            stream = stack.enter_context(archive.open(path.stem, "w", force_zip64=True))
        stream.writelines(pieces)


@contextlib.contextmanager
def _damage_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(
            f"{path} is cut off or damaged ({error}). Copy or download it again."
        ) from None


def _only_member(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = (member for member in archive.infolist() if not member.is_dir())
    members = [file for file in files if not Path(file.filename).name.startswith(".")]
    if len(members) != 1:
        found = listing(member.filename for member in members) or "nothing"
        raise InputError(f"{path} should hold one file, but holds {found}. Unpack it first.")
    return members[0]


def _blocks(path: Path, limited: bool = True) -> Iterator[bytes]:
    """The unpacked bytes, refused as soon as they pass a limit."""
    check = functools.partial(limits.check_unpacked, str(path)) if limited else lambda _: None
    with _damage_explained(path), contextlib.ExitStack() as stack:
        stream: IO[bytes] | gzip.GzipFile = stack.enter_context(path.open("rb"))
        magic = stream.read(4)
        stream.seek(0)
        if magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif magic == b"PK\x03\x04":
            archive = zipfile.ZipFile(stream)
            member = _only_member(path, archive)
            check(member.file_size)
            stream = archive.open(member)
        else:
            check(path.stat().st_size)
        size = line = 0
        while block := stream.read(min(_BLOCK, limits.LINE_BYTES)):
            size += len(block)
            check(size)
            ends = [at for at in (block.find(b"\n"), block.find(b"\r")) if at >= 0]
            line += min(ends, default=len(block))
            if line > limits.LINE_BYTES:
                raise InputError(
                    f"{path} has a line over the limit of {limits.LINE_BYTES:,} bytes. "
                    "Give it a row per time step, or save it as a .npy file."
                )
            if ends:
                line = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
            yield block


def _by_its_bytes(data: bytes) -> tuple[bytes, str | None]:
    mark, encoding = next(((m, e) for m, e in _MARKS if data.startswith(m)), (b"", None))
    head = data[:2000]
    if not encoding and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return mark, encoding


def _decode(path: Path, data: bytes, fallback: str | None) -> Text:
    """A byte-order mark decides, then UTF-16's zero bytes, then valid UTF-8, then the code page."""
    mark, encoding = _by_its_bytes(data)
    if not encoding:
        with contextlib.suppress(UnicodeDecodeError):
            return Text(data.decode(), "utf-8")
        encoding = fallback or ("utf-8" if _mostly_utf8(data) else _guess_code_page(path, data))
    try:
        return Text(data[len(mark) :].decode(encoding), encoding, mark)
    except LookupError:
        raise InputError(f"data.encoding={encoding} is no known encoding. Try cp1252.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not {encoding} text. Set data.encoding, "
            "or save it as UTF-8."
        ) from None


def _mostly_utf8(data: bytes) -> bool:
    """A stray byte in UTF-8 text is damage to report, and no sign of another code page."""
    foreign = re.findall("[^\0-\x7f]", data[: 2**24].decode(errors="replace"))
    return 2 * foreign.count("\ufffd") < len(foreign)


def _guess_code_page(path: Path, data: bytes) -> str:
    from charset_normalizer import from_bytes

    lines = [line[:2000] for line in data[: 2**24].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:200])
    # Detectors need prose. A few accents among ASCII letters nearly always mean cp1252.
    western = sample.decode("cp1252", "replace")
    foreign = "".join("?" if not c.isascii() and c not in _WESTERN_SIGNS else " " for c in western)
    plausible = all(c.isascii() or c.isalpha() or c in _WESTERN_SIGNS for c in western)
    best = None if plausible and "???" not in foreign else from_bytes(sample).best()
    encoding = best.encoding if best else "cp1252"
    shown = sample.split(b"\n")[0].decode(encoding, "replace")[:80]
    warning = "%s is not Unicode. Read as %s, it has %r; if that is wrong, set data.encoding."
    log.warning(warning, path, encoding, shown)
    return encoding
