"""From a file's bytes to text, and back: compression and encodings."""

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

from charset_normalizer import from_bytes

from tst_jax.errors import InputError, listing
from tst_jax.io import limits

log = logging.getLogger(__name__)

PIECE_BYTES = 2**23
_BLOCK = 2**22
UNICODE = ("utf_8", "utf_32_le", "utf_32_be", "utf_16_le", "utf_16_be")


class NoRows(InputError):
    """A file is empty, or has only a header. Among many, it is passed over."""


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
    """Returns some bytes of a file as text: Unicode, or else in the named or likeliest code page."""
    try:
        named = code_page and codecs.lookup(code_page).name
    except LookupError:
        raise InputError(f"data.encoding={code_page} is no known encoding. Try cp1252.") from None
    allowed = [*UNICODE, "ascii", "utf_16", "utf_32", named] if named else None
    # Numbers look like chaos to a detector of prose, and a few accents like any code page. So no
    # reading is ruled out for its chaos, and the usual ones are preferred.
    readings = from_bytes(data, threshold=10, cp_isolation=allowed, preemptive_behaviour=False)
    credit = {"ascii": 1, "utf_8": 1, "cp1252": 0.1, "utf_16_le": -0.01, "utf_16_be": -0.01}
    best = min(
        readings,
        key=lambda x: x.chaos - max(credit.get(name, 0) for name in x.could_be_from_charset),
        default=None,
    )
    content = str(best or "")
    if data and (not best or "\0" in content):
        raise InputError(
            f"{path} is not {code_page or 'a'} text file. Save it as CSV in UTF-8, .xlsx, Parquet "
            "or .npz, or set data.encoding."
        )
    if not best or not content or content.isspace():
        raise NoRows(f"{path} is empty. Check that it was saved or copied completely.")
    for name in UNICODE:
        if data.startswith(mark := "\ufeff".encode(name)):
            return Text(content.removeprefix("\ufeff"), name, mark)
    encoding = best.encoding.replace("ascii", "utf_8")
    if not (code_page or encoding.startswith("utf")):
        shown = next((line for line in split_lines(content) if not line.isascii()), "")[:80]
        warning = "%s is not Unicode. Read as %s, it has %r; if that is wrong, set data.encoding."
        log.warning(warning, path, encoding, shown)
    return Text(content, encoding)


def in_pieces(path: Path) -> Iterator[tuple[int, bytes]]:
    """Yields a file of any length in pieces that end with a record, after the lines before each."""
    blocks = _blocks(path)
    start = list(itertools.islice(blocks, 2))
    blocks = itertools.chain(start, blocks)
    # In UTF-16 and UTF-32, a byte of any letter may look like a line end.
    if start[1:] and b"\0" in start[0]:
        first = decoded(path, start[0][:4096], None)
        rest = itertools.chain([next(blocks).removeprefix(first.mark)], blocks)
        blocks = map(str.encode, codecs.iterdecode(rest, first.encoding))
    lines = 0
    held = b""
    for block in blocks:
        held += block
        while len(held) > 1.5 * PIECE_BYTES and b"\0" not in held and (end := _record_end(held)):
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
    sizes = itertools.accumulate(map(len, _blocks(path)))
    for size in itertools.chain([path.stat().st_size], sizes if is_packed(path) else ()):
        limits.check_unpacked(str(path), size)


def is_packed(path: Path) -> bool:
    return path.suffix.lower() in (".gz", ".zip")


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


def _blocks(path: Path) -> Iterator[bytes]:
    """Yields the unpacked bytes, and refuses a line that is too long."""
    with _damage_explained(path), contextlib.ExitStack() as stack:
        stream: IO[bytes] | gzip.GzipFile = stack.enter_context(path.open("rb"))
        magic = stream.read(4)
        stream.seek(0)
        if magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif magic == b"PK\x03\x04":
            archive = zipfile.ZipFile(stream)
            stream = archive.open(_only_member(path, archive))
        line = 0
        for block in iter(functools.partial(stream.read, min(_BLOCK, limits.LINE_BYTES)), b""):
            end = max(block.rfind(b"\n"), block.rfind(b"\r"))
            line = len(block) - 1 - end + line * (end < 0)
            if line > limits.LINE_BYTES:
                raise InputError(
                    f"{path} has a line over the limit of {limits.LINE_BYTES:,} bytes. "
                    "Give it a row per time step, or save it as a .npy file."
                )
            yield block
