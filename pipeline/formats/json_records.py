"""JSON records to a batch. A record is an object, an array of objects, or several lines of either."""

import json
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from types import GenericAlias
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.batch import Reject
from regimewatch.pipeline.formats.columns import Decoded, to_batch, wanted_fields
from regimewatch.schemas.streams import Stream

MAX_RECORD_BYTES = 16 * 2**20

_FAILURES = (msgspec.DecodeError, ValueError, TypeError, RecursionError)


class JsonRecords:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._fields = wanted_fields(stream)
        # "a.b" is a field of that name if there is one, and otherwise b inside a.
        names = dict.fromkeys(chain(self._fields, (name.split(".")[0] for name in self._fields)))
        self._members = {name: f"f{position}" for position, name in enumerate(names)}
        # msgspec cannot look for a name that needs escaping; the plain route then reads every record.
        self._plain_only = any(json.dumps(name, ensure_ascii=False)[1:-1] != name for name in names)
        self._row: Any = msgspec.defstruct(
            "Row",
            [(member, Any, None) for member in self._members.values()],
            rename=None if self._plain_only else {member: name for name, member in self._members.items()},
            gc=False,
        )
        self._decode = msgspec.json.Decoder(self._row | GenericAlias(list, self._row)).decode

    def decode(
        self, values: Sequence[bytes | None], origin: NDArray[np.int64], stamps: NDArray[np.int64] | None = None
    ) -> Decoded:
        rejects: list[Reject] = []
        rows = self._read_all(values, origin, rejects)
        if list in set(map(type, rows)):
            records = [row if type(row) is list else [row] for row in rows]
            sizes = np.fromiter(map(len, records), np.int64, len(records))
            rejects += [Reject(at, "empty", "the record holds no event") for at in origin[sizes == 0].tolist()]
            origin, stamps = origin.repeat(sizes), None if stamps is None else stamps.repeat(sizes)
            rows = list(chain.from_iterable(records))
        columns = {name: self._column(rows, name) for name in self._fields}
        return to_batch(self._stream, columns, origin, rejects, stamps)

    def _read_all(self, values: Sequence[Any], origin: NDArray[np.int64], rejects: list[Reject]) -> list[Any]:
        rows: list[Any] = []
        if self._plain_only or max(map(len, filter(None, values)), default=0) > MAX_RECORD_BYTES:
            return [self._read_plainly(value, at, rejects) for value, at in zip(values, origin.tolist(), strict=True)]
        decoded = map(self._decode, values)
        while len(rows) < len(values):
            try:
                rows.extend(decoded)  # keeps what came before a failure, and resumes after it
            except _FAILURES:
                rows.append(self._read_plainly(values[len(rows)], int(origin[len(rows)]), rejects))
        return rows

    def _read_plainly(self, value: bytes | None, origin: int, rejects: list[Reject]) -> list[Any]:
        """The slow route. It also takes what devices send although JSON forbids it: NaN, and lone surrogates."""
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
        rejects += [Reject(origin, *problem) for problem in problems[:1]]
        return [self._row(*map(event.get, self._members)) for event in events if isinstance(event, dict)]

    def _column(self, rows: list[Any], name: str) -> list[Any]:
        column = list(map(attrgetter(self._members[name]), rows))
        root, *path = name.split(".")
        if not path:
            return column
        nested = list(map(attrgetter(self._members[root]), rows))
        for step in path:
            nested = [value.get(step) if type(value) is dict else None for value in nested]
        return [inner if value is None else value for value, inner in zip(column, nested, strict=True)]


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
    try:
        return json.loads(value.decode("utf-8-sig")), None
    except UnicodeDecodeError as error:
        return None, ("bad_encoding", f"byte {error.start} is not UTF-8")
    except RecursionError:
        return None, ("too_deep", "the record is nested too deeply")
    except ValueError as error:
        return None, ("bad_json", f"{error!s:.200}")
