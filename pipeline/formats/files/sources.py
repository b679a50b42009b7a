"""A file's content as UTF-8, whatever it was compressed with or encoded in, in bounded memory."""

import bz2
import codecs
import gzip
import logging
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.files.inputs import File
from regimewatch.schemas.errors import InputError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

log = logging.getLogger("regimewatch")

CHUNK_BYTES = 2**21
"""Read from a file at once."""

_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": zstd.open,
    **{b"BZh%d1AY&" % level: bz2.open for level in range(1, 10)},
}
"""By the first bytes of a compressed file."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVE_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zstd.ZstdError)


@dataclass(frozen=True, slots=True)
class Source:
    """An open file. `raw` is as it is on disk, and `content` is unpacked."""

    path: Path
    kind: str
    """'parquet', 'workbook' or 'text'."""
    raw: IO[bytes]
    content: Any

    @property
    def position(self) -> int:
        return self.raw.tell() if self.raw.seekable() else 0

    def blocks(self, encoding: str | None) -> Iterator[bytes]:
        """UTF-8 with plain newlines and no byte-order mark. Without an `encoding`, stray bytes stay as they are."""
        data = self.content.read(max(CHUNK_BYTES, 4096))
        total = 0
        held = b""
        if encoding := _marked_encoding(data) or encoding:
            decoder = codecs.getincrementaldecoder(encoding)()
        while data or held:
            total += len(data)
            self._check_growth(total, data)
            text = held + (decoder.decode(data, final=not data).encode(errors="replace") if encoding else data)
            text = text.removeprefix(codecs.BOM_UTF8) if total == len(data) else text
            held = b"\r" if data and text.endswith(b"\r") else b""
            yield text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
            data = self.content.read(CHUNK_BYTES)

    def _check_growth(self, total: int, block: bytes) -> None:
        def exceeds(factor: int) -> bool:
            return total > limits.FREE_BYTES + factor * (self.position or total)

        if exceeds(limits.EXPANSION):
            problem = f"grows more than {limits.EXPANSION} times when unpacked, which is the limit"
        elif exceeds(limits.REPEATED_EXPANSION) and len(set(lines := block.split(b"\n"))) * 1000 < len(lines):
            problem = "unpacks to the same few lines over and over"
        else:
            return
        raise InputError(f"{self.path} {problem}. If it is real data, unpack it first.")


@contextmanager
def open_source(file: File) -> Iterator[Source]:
    path = file.label
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(file.path.open("rb"))
            start = raw.peek(8)[:8]
            if start.startswith(b"PK\x03\x04"):
                yield _from_zip(path, raw, stack)
            elif start.startswith((b"PAR1", b"\xd0\xcf\x11\xe0")):
                yield Source(path, "parquet" if start.startswith(b"PAR1") else "workbook", raw, raw)
            else:
                opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
                yield Source(path, "text", raw, stack.enter_context(opener(raw)) if opener else raw)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except _ARCHIVE_ERRORS:
        raise InputError(f"{path} is a broken or truncated archive. Copy or compress it again.") from None
    except UnicodeError as error:
        raise InputError(f"{path} cannot be decoded: {error}. Set `encoding`, or save it as UTF-8.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Name a file that you can read.") from None


def whole_lines(blocks: Iterator[bytes], path: Path) -> Iterator[bytes]:
    """The same text, cut only after newlines."""
    held = b""
    for block in blocks:
        cut = block.rfind(b"\n") + 1
        if len(held) + (block.find(b"\n") if cut else len(block)) > limits.RECORD_BYTES:
            raise InputError(
                f"{path} has a line of more than {limits.RECORD_BYTES >> 20} MiB, which is the limit. Split it."
            )
        if cut:
            yield held + block[:cut]
        held = block[cut:] if cut else held + block
    if held:
        yield held + b"\n"


def as_text(blocks: Iterator[bytes], path: Path) -> Iterator[str]:
    """Bytes that are not UTF-8 are taken for Windows-1252, as spreadsheets write, with a warning."""
    warned = False
    for block in blocks:
        try:
            yield block.decode()
        except UnicodeDecodeError:
            if not warned:
                log.warning("%s is not UTF-8, and is read as Windows-1252. If that is wrong, set `encoding`", path)
            warned = True
            yield block.decode(errors="regimewatch.cp1252")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("regimewatch.cp1252", _as_windows)


def is_legacy(start: bytes) -> bool:
    """Whether a file's first block is in a code page, as opposed to UTF-8 with a damaged record or two."""
    text = start.decode(errors="replace")
    return text.replace("\ufffd", "").isascii() and sum("\ufffd" in line for line in text.split("\n")) > 5


def _marked_encoding(start: bytes) -> str | None:
    if name := next((name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark)), None):
        return name
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 > 4 * min(even, odd):  # UTF-16 without its mark
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _from_zip(path: Path, raw: IO[bytes], stack: ExitStack) -> Source:
    archive = stack.enter_context(zipfile.ZipFile(raw))
    members = [
        each for each in archive.infolist() if not each.is_dir() and not Path(each.filename).name.startswith(".")
    ]
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
        size = sum(each.file_size for each in members)
        if size > min(limits.WORKBOOK_BYTES, limits.FREE_BYTES + limits.EXPANSION * os.fstat(raw.fileno()).st_size):
            raise InputError(
                f"{path} unpacks to {size >> 20:,} MiB, which is past the limit for a workbook. Save it as CSV."
            )
        return Source(path, "workbook", raw, raw)
    if len(members) != 1:
        names = ", ".join(each.filename for each in members[:5])
        raise InputError(f"{path} holds {len(members)} files ({names}). Unpack it, and name its folder.")
    try:
        return Source(path, "text", raw, stack.enter_context(archive.open(members[0])))
    except (RuntimeError, NotImplementedError):
        raise InputError(f"{path} is encrypted, or packed in a way that is not supported. Unpack it first.") from None
