"""A CSV or JSON Lines file as batches, in the order of its lines."""

import gzip
import io
import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.formats.columns import Decoded, to_batch, wanted_fields
from regimewatch.pipeline.formats.csv_rows import CHUNK, Table, read_header, read_tables
from regimewatch.pipeline.formats.json_records import JsonRecords
from regimewatch.schemas.errors import InputError, suggest
from regimewatch.schemas.streams import Stream

_BOM = b"\xef\xbb\xbf"


@dataclass(frozen=True, slots=True)
class Chunk:
    decoded: Decoded
    lines: NDArray[np.int64]
    """The line on which each record starts."""
    records: Callable[[], list[bytes]]
    """The same records as a producer would send them."""


def read_file(path: Path, stream: Stream, progress: Callable[[int], None] = lambda _: None) -> Iterator[Chunk]:
    """`progress` is told how many bytes have been read."""
    if stream.time is None:
        raise InputError("A file has no Kafka timestamps. Set `time` to the field that holds the event time.")
    with _opened(path) as (raw, file):
        start = file.peek(4096).removeprefix(_BOM).lstrip()
        if not start:
            raise InputError(f"{path} is empty. Name a CSV or JSON Lines file with records in it.")
        is_json = start[:1] in b"{[" or {".jsonl", ".ndjson"} & set(path.suffixes)
        for chunk in _read_json(path, file, stream) if is_json else _read_csv(path, file, stream):
            progress(raw.tell() if raw.seekable() else 0)
            yield chunk


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, Any]]:
    try:
        with path.open("rb") as raw:
            yield raw, gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check the path.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a broken or truncated gzip file. Copy or compress it again.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV or JSON Lines in UTF-8.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Name a file that you can read.") from None


def _require(path: Path, wanted: Sequence[str], present: Sequence[str]) -> None:
    for name in wanted:
        if name not in present:
            raise InputError(f"{path} has no field {name!r}, which the configuration names. {suggest(name, present)}")


def _read_json(path: Path, file: Any, stream: Stream) -> Iterator[Chunk]:
    decoder, line = JsonRecords(stream), 1
    unseen, names = wanted_fields(stream), set[str]()
    while lines := file.readlines(CHUNK):
        filled = np.fromiter(map(bool, map(bytes.strip, lines)), np.bool_, len(lines))
        records, origin = list(compress(lines, filled.tolist())), line + np.flatnonzero(filled)
        line += len(lines)
        for record in records:
            if not unseen:
                break
            if len(names) < 1000 or any(name.rpartition(".")[2].encode() in record for name in unseen):
                names.update(_names(record))
                unseen = [name for name in unseen if name not in names]
        yield Chunk(decoder.decode(records, origin), origin, _stripper(records))
    if names:
        _require(path, unseen, sorted(names))


def _stripper(lines: list[bytes]) -> Callable[[], list[bytes]]:
    return lambda: list(map(bytes.strip, lines))


def _names(record: bytes) -> list[str]:
    """The dotted names of a record's fields."""

    def walk(value: Any, prefix: str) -> Iterator[str]:
        for name, inner in value.items() if isinstance(value, dict) else ():
            yield prefix + name
            yield from walk(inner, f"{prefix}{name}.")

    try:
        document = json.loads(record)
        return [name for event in (document if isinstance(document, list) else [document]) for name in walk(event, "")]
    except (ValueError, RecursionError):
        return []


def _read_csv(path: Path, file: Any, stream: Stream) -> Iterator[Chunk]:
    encoding = "utf-16" if file.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    text = io.TextIOWrapper(file, encoding)
    line = 1
    while (header := text.readline()).isspace():
        line += 1
    names, separator = read_header(header)
    wanted = wanted_fields(stream)
    _require(path, wanted, names)
    for table in read_tables(text, separator, len(names), line + 1):
        columns = {name: table.column(names.index(name)) for name in wanted}
        lines = np.concatenate((table.lines, np.array([reject.origin for reject in table.rejects], np.int64)))
        yield Chunk(to_batch(stream, columns, table.lines, table.rejects), lines, _encoder(names, table))
    text.detach()


def _encoder(names: list[str], table: Table) -> Callable[[], list[bytes]]:
    def encode() -> list[bytes]:
        distinct = list(dict.fromkeys(names))
        rows = zip(*(table.column(names.index(name)) for name in distinct), strict=True)
        records = [msgspec.json.encode(dict(zip(distinct, row, strict=True))) for row in rows]
        return records + [reject.value or b"" for reject in table.rejects]

    return encode
