"""From a file's bytes to text, and back: compression and encodings."""

import codecs
import contextlib
import gzip
import itertools
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from charset_normalizer import from_bytes

from tst_jax.errors import InputError, listing
from tst_jax.io import limits

log = logging.getLogger(__name__)

PIECE_BYTES = 2**23
_BLOCK = 2**22
_UNICODE = ("utf_8", "utf_32_le", "utf_32_be", "utf_16_le", "utf_16_be")
_WESTERN = ("cp1252", "latin_1")  # the second has a letter for every byte


class NoRows(InputError):
    """A file is empty, or has only a header. Among many, it is passed over."""


@dataclass(frozen=True)
class Text:
    content: str
    encoding: str
    mark: bytes = b""  # the byte-order mark that the file began with

    @property
    def code_page(self) -> str | None:
        return None if self.encoding.startswith("utf") else self.encoding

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
            return Path(_only_member(path, archive)).suffix.lower()
    return named_suffix(path)


def named_suffix(path: Path) -> str:
    return (path.with_suffix("") if is_packed(path) else path).suffix.lower()


def split_lines(content: str, keep_ends: bool = False) -> list[str]:
    """At LF, CRLF and CR only; `str.splitlines` also splits at characters that cells may hold."""
    if keep_ends:
        return re.findall(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+", content)
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    return content.split("\n")


def read_text(path: Path, encoding: str | None = None) -> Text:
    """Returns all of a file, which is refused if it is too large."""
    require_small(path)
    return decoded(path, b"".join(_blocks(path)), encoding)


def decoded(path: Path, data: bytes, code_page: str | None) -> Text:
    """Returns a file's bytes as text: Unicode, or else in the named or a Western code page."""
    try:
        code_pages = [codecs.lookup(code_page).name] if code_page else _WESTERN
    except LookupError:
        raise InputError(f"data.encoding={code_page} is no known encoding. Try cp1252.") from None
    # Among numbers, a few accents fit almost any code page, so the choice is narrowed. Numbers
    # also look like chaos to a judge of prose, so the threshold rules nothing out.
    allowed = ["ascii", "utf_16", "utf_32", *_UNICODE, *code_pages]
    best = from_bytes(data, threshold=10, cp_isolation=allowed, preemptive_behaviour=False).best()
    content = str(best)
    if best is None or "\0" in content:
        raise InputError(
            f"{path} is not {code_page or 'a'} text file. Save it as CSV in UTF-8, .xlsx, Parquet "
            "or .npz, or set data.encoding."
        )
    if not content.strip():
        raise NoRows(f"{path} is empty. Check that it was saved or copied completely.")
    for name in _UNICODE:  # the library does not tell the order of bytes, which writing needs
        if data.startswith(mark := "\ufeff".encode(name)):
            return Text(content.removeprefix("\ufeff"), name, mark)
    if best.encoding in _WESTERN and not code_page:
        shown = next(itertools.filterfalse(str.isascii, split_lines(content)), "")[:80]
        warning = "%s is not Unicode. Read as %s, it has %r; if that is wrong, set data.encoding."
        log.warning(warning, path, best.encoding, shown)
    return Text(content, best.encoding.replace("ascii", "utf_8"))


def in_pieces(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yields a file of any length in pieces that end with a record, after the lines before each."""
    blocks = _blocks(path)
    held = next(blocks, b"")
    # In UTF-16 and UTF-32, a byte of any letter may look like a line end. So they are cut as UTF-8.
    if len(held) == _BLOCK and b"\0" in held:
        start = decoded(path, held[:4096], None)
        blocks = itertools.chain([held.removeprefix(start.mark)], blocks)
        blocks = map(str.encode, codecs.iterdecode(blocks, start.encoding))
        held = b""
    lines = 0
    for block in blocks:
        held += block
        while len(held) > 1.5 * PIECE_BYTES and (end := _record_end(held)):
            yield lines, held[:end]
            lines += held.count(b"\n", 0, end) or held.count(b"\r", 0, end)
            held = held[end:]
    if not lines or held.strip():
        yield lines, held


def _record_end(data: bytes) -> int:
    """Returns a place after a line that is not blank, and outside quotes unless one is stray."""
    ending = b"\n" if b"\n" in data else b"\r"
    end = latest = data.rfind(ending, 0, PIECE_BYTES) + 1 or data.find(ending) + 1
    quotes = data.count(b'"', 0, end)
    while end > latest // 2:
        start = data.rfind(ending, 0, end - 1) + 1
        if not quotes % 2 and re.search(rb"\w", data[start:end]):
            return end
        quotes -= data.count(b'"', start, end)
        end = start
    return latest


def require_small(path: Path) -> None:
    """Refuses a file that is too large to be read whole, before any of it is held."""
    unpacked = itertools.accumulate(map(len, _blocks(path)))
    for size in unpacked if is_packed(path) else [path.stat().st_size]:
        limits.check_unpacked(str(path), size)


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".zip")


def check_archive(path: Path) -> None:
    """For formats that are zips inside. Python never unpacks more than an archive declares."""
    with _damage_explained(path), zipfile.ZipFile(path) as archive:
        limits.check_unpacked(str(path), sum(member.file_size for member in archive.infolist()))


def write(file: BinaryIO, path: Path, pieces: Iterable[bytes]) -> None:
    """Compresses them if the name in `path` asks for it."""
    suffix = path.suffix.lower()
    if suffix == ".gz":
        with gzip.GzipFile("", "wb", 4, file, mtime=0) as packed:
            packed.writelines(pieces)
    elif suffix == ".zip":
        archive = zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED)
        with archive, archive.open(path.stem, "w", force_zip64=True) as member:
            member.writelines(pieces)
    else:
        file.writelines(pieces)


@contextlib.contextmanager
def _damage_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(
            f"{path} is cut off or damaged ({error}). Copy or download it again."
        ) from None


def _only_member(path: Path, archive: zipfile.ZipFile) -> str:
    """Returns the name of an archive's file. Folders and hidden files do not count."""
    members = [x for x in archive.namelist() if not re.search(r"/$|(^|/)\.[^/]*$", x)]
    if len(members) != 1:
        found = listing(members) or "nothing"
        raise InputError(f"{path} should hold one file, but holds {found}. Unpack it first.")
    return members[0]


def _blocks(path: Path) -> Iterator[bytes]:
    """Yields the unpacked bytes, and refuses a line that is too long."""
    with _damage_explained(path), path.open("rb") as file:
        stream: Any = file
        if file.peek().startswith(b"\x1f\x8b"):
            stream = gzip.open(file)  # noqa: SIM115
        elif file.peek().startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(file)
            stream = archive.open(_only_member(path, archive))
        line = 0  # the length of the one that is not yet ended
        while block := stream.read(min(_BLOCK, limits.LINE_BYTES)):
            end = max(block.rfind(b"\n"), block.rfind(b"\r"))
            line = len(block) - 1 - end + line * (end < 0)
            if line > limits.LINE_BYTES:
                raise InputError(
                    f"{path} has a line over the limit of {limits.LINE_BYTES:,} bytes. "
                    "Give it a row per time step, or save it as a .npy file."
                )
            yield block
