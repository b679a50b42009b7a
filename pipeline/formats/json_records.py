"""JSON records to a batch. A record is an object, an array of objects, or several lines of either."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.batch import Batch, Reject
from regimewatch.pipeline.formats.columns import Decoded, to_batch, wanted_fields
from regimewatch.pipeline.formats.json_scanner import Scanner
from regimewatch.pipeline.formats.spans import NULL, Spans
from regimewatch.schemas.streams import Stream

MAX_RECORD_BYTES = 16 * 2**20

Integers = NDArray[np.int64]


class JsonRecords:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._fields = wanted_fields(stream)
        # "a.b" is a field of that name if there is one, and otherwise b inside a.
        self._scanner = Scanner([path for name in self._fields for path in ((name,), tuple(name.split(".")))])

    def decode(self, values: Sequence[bytes | None], origin: Integers, stamps: Integers | None = None) -> Decoded:
        records, found = self._scanner.scan(*_joined(values))
        columns = {name: _either(found[name,], found[tuple(name.split("."))]) for name in self._fields}
        quick = to_batch(self._stream, columns, origin[records], [], None if stamps is None else stamps[records])
        declined = np.flatnonzero(np.bincount(records, minlength=len(values)) == 0)
        if not len(declined):
            return quick
        rest = self.decode_plainly(
            [values[at] for at in declined.tolist()], origin[declined], None if stamps is None else stamps[declined]
        )
        rows = Batch.concat([quick.batch, rest.batch])
        rejects = sorted(quick.rejects + rest.rejects, key=lambda reject: reject.origin)
        return Decoded(rows.take(np.argsort(rows.origin, kind="stable")), rejects)

    def decode_plainly(self, values: Sequence[bytes | None], origin: Integers, stamps: Integers | None) -> Decoded:
        rejects: list[Reject] = []
        records = [_events(value, at, rejects) for value, at in zip(values, origin.tolist(), strict=True)]
        sizes, events = list(map(len, records)), [event for record in records for event in record]
        columns = {name: [_lookup(event, name) for event in events] for name in self._fields}
        return to_batch(
            self._stream, columns, origin.repeat(sizes), rejects, None if stamps is None else stamps.repeat(sizes)
        )


def _joined(values: Sequence[Any]) -> tuple[bytes, Integers]:
    """The records for the scanner, with nothing in place of those that it must not see."""
    try:
        data, lengths = b"\0".join([*values, b""]), np.fromiter(map(len, values), np.int64, len(values))
        if lengths.max(initial=0) <= MAX_RECORD_BYTES and _is_text(data):
            return data, np.cumsum(lengths + 1) - 1
    except TypeError:  # a tombstone
        pass
    return _joined([value if value and len(value) <= MAX_RECORD_BYTES and _is_text(value) else b"" for value in values])


def _is_text(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _either(first: Spans, second: Spans) -> Spans:
    if first is second:
        return first
    given = first.kinds > NULL
    starts, ends = np.where(given, first.starts, second.starts), np.where(given, first.ends, second.ends)
    return Spans(first.data, starts, ends, np.where(given, first.kinds, second.kinds))


def _lookup(event: dict[str, Any], name: str) -> Any:
    if (value := event.get(name)) is None and "." in name:
        value = event
        for step in name.split("."):
            value = value.get(step) if type(value) is dict else None
    return value


def _events(value: bytes | None, origin: int, rejects: list[Reject]) -> list[dict[str, Any]]:
    if value is None:
        rejects.append(Reject(origin, "tombstone", "the record has no value"))
        return []
    if len(value) > MAX_RECORD_BYTES:
        rejects.append(Reject(origin, "too_large", f"the record is larger than {MAX_RECORD_BYTES >> 20} MiB"))
        return []
    documents, problems = _documents(value)
    events = [item for document in documents for item in (document if isinstance(document, list) else [document])]
    if not all(isinstance(event, dict) for event in events):
        problems.append(("not_an_object", "an event must be a JSON object"))
    if not events:
        problems.append(("empty", "the record holds no event"))
    rejects += [Reject(origin, *problem) for problem in problems[:1]]
    return [event for event in events if isinstance(event, dict)]


def _documents(value: bytes) -> tuple[list[Any], list[tuple[str, str]]]:
    """What can be read of a record, and the cause and detail of what cannot."""
    document, problem = _document(value)
    if problem is None:
        return [document], []
    lines = [line for line in value.split(b"\n") if line.strip()]
    if len(lines) < 2:
        return [], [problem] if lines else []
    results = list(map(_document, lines))
    # Only whole objects count: the lines of a broken pretty-printed document are not events.
    whole = [
        document
        for line, (document, _) in zip(lines, results, strict=True)
        if isinstance(document, dict | list) and not line[:1].isspace()
    ]
    return whole, [] if len(whole) == len(lines) else [problem]


def _document(value: bytes) -> tuple[Any, tuple[str, str] | None]:
    with suppress(msgspec.DecodeError, ValueError, RecursionError):
        return msgspec.json.decode(value), None
    try:  # slower, but it takes what devices send although JSON forbids it: NaN, and lone surrogates
        return json.loads(value.decode("utf-8-sig")), None
    except UnicodeDecodeError as error:
        return None, ("bad_encoding", f"byte {error.start} is not UTF-8")
    except RecursionError:
        return None, ("too_deep", "the record is nested too deeply")
    except ValueError as error:
        return None, ("bad_json", f"{error!s:.200}")
