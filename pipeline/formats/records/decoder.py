"""Records in any format to a batch. Plain JSON takes the compiled scanner, and all else the plain route."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch, Reject
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.limits import UnusableError
from regimewatch.pipeline.formats.records.columns import Decoded, to_batch, wanted_fields
from regimewatch.pipeline.formats.records.documents import read_documents
from regimewatch.pipeline.formats.records.envelopes import DEVICE, MARKS, TIME, Event, Unwrapper, lookup
from regimewatch.pipeline.formats.records.json_scanner import Scanner
from regimewatch.pipeline.formats.records.leads import leads_of
from regimewatch.pipeline.formats.values.spans import NULL, Column, Spans
from regimewatch.pipeline.formats.values.times import NO_TIME
from regimewatch.schemas.durations import MILLISECOND
from regimewatch.schemas.errors import suggest
from regimewatch.schemas.streams import Stream

KAFKA_KEY = "@key"
"""The field name that stands for a record's Kafka key."""
HEADER_PREFIX = "@header."
"""Before a header's name, it makes a field name that stands for that header."""
SCHEMA_HEADER = "__value_schema_id"
"""The header that may carry a Schema Registry id in place of the value's frame."""

Integers = NDArray[np.int64]
Headers = list[tuple[str, bytes | None]]
Registry = Callable[[bytes, Headers], Any]
"""Gives the document in a record that has a Schema Registry frame, or raises UnusableError."""
_MAX_TIMESTAMP_MS = 2**47
"""A Kafka timestamp from here on is taken for none."""


class Carrier(Protocol):
    """What Kafka says of a record, as confluent-kafka's Message gives it."""

    def key(self) -> Any: ...
    def headers(self) -> Any: ...
    def timestamp(self) -> tuple[int, int]: ...


class EventReader:
    """The plain route: one record's events, as dictionaries."""

    def __init__(self, form: str = "auto", fields: Sequence[str] = (), registry: Registry | None = None) -> None:
        self._form = form
        self._registry = registry
        self._unwrapper = Unwrapper("auto" if form == "registry" else form, fields)

    def read(self, value: bytes | None, carrier: Carrier | None = None) -> tuple[list[Event], UnusableError | None]:
        """The events that can be had, and the first problem."""
        found = list(self._events(value, carrier)) or [UnusableError("empty", "the record holds no event")]
        events = [each for each in found if isinstance(each, dict)]
        return events, next((each for each in found if isinstance(each, UnusableError)), None)

    def _events(self, value: bytes | None, carrier: Carrier | None) -> Iterator[Event | UnusableError]:
        if value is None:
            yield UnusableError("tombstone", "the record has no value")
            return
        if len(value) > limits.RECORD_BYTES:
            yield UnusableError("too_large", f"the record is larger than {limits.RECORD_BYTES >> 20} MiB")
            return
        headers: Headers = (carrier and carrier.headers()) or []
        stamp = _timestamp_ms(carrier) if carrier else -1
        # CloudEvents in binary mode.
        outer: Event = {name[3:]: _text(text) for name, text in headers if name.startswith("ce_")}
        if "time" in outer:
            outer[TIME] = outer["time"]
        framed = value[:1] in (b"\0", b"\1") or any(name == SCHEMA_HEADER for name, _ in headers)
        framed &= self._form in ("auto", "registry")
        for document in [self._unframe(value, headers)] if framed else read_documents(value, self._form):
            yield from self._unwrapper.events(document, stamp / 1000 if stamp >= 0 else None, outer)

    def _unframe(self, value: bytes, headers: Headers) -> Any:
        if self._registry is None:
            return UnusableError("no_registry", "it has a Schema Registry frame; set `schema_registry` under [kafka]")
        try:
            return self._registry(value, headers)
        except UnusableError as error:
            return error


class Records:
    """Decodes a stream's records into a batch of columns, and a reject for each record that cannot be used.

    `decode` first runs the compiled scanner, which finds the configured fields in plain JSON without building objects.
    Records that it declines, or that may be in an envelope, go through `decode_plainly`, which knows every format.
    Both routes end in `to_batch`, so they agree on what a value means.
    """

    def __init__(self, stream: Stream, registry: Registry | None = None) -> None:
        self._stream = stream
        self._fields = wanted_fields(stream)
        self._values = stream.pivot or stream.fields
        self.reader = EventReader(stream.format, self._values, registry)
        self._carried = [name for name in self._fields if name == KAFKA_KEY or name.startswith(HEADER_PREFIX)]
        self._marks = [] if stream.format == "json" else [mark for mark in MARKS if mark not in self._fields]
        self._scanner = Scanner([path for name in (*self._fields, *self._marks) for path in _paths(name)])

    def decode(self, values: Sequence[bytes | None], origin: Integers, carriers: Sequence[Carrier] = ()) -> Decoded:
        decoded = self._decode(values, origin, carriers)
        if not carriers:
            return decoded
        leads = leads_of(decoded.batch, origin, partial(_timestamps, carriers))
        return replace(decoded, batch=replace(decoded.batch, leads=leads))

    def _decode(self, values: Sequence[bytes | None], origin: Integers, carriers: Sequence[Carrier]) -> Decoded:
        records, found = self._scanner.scan(*_joined(values))
        spans = {name: _either(*map(found.__getitem__, _paths(name))) for name in (*self._fields, *self._marks)}
        declined = np.bincount(records, minlength=len(values)) == 0
        declined[self._doubtful(records, spans, carriers)] = True
        if declined.any():
            kept = ~declined[records]
            records = records[kept]
            spans = {name: spans[name].take(kept) for name in self._fields}
        columns: dict[str, Column] = dict(spans)
        for name in self._carried if carriers else ():
            given = [_carried(carriers[at], name) for at in records.tolist()]
            columns[name] = [own if own is not None else other for own, other in zip(spans[name], given, strict=True)]
        times = None
        if not self._stream.time:
            stamps = np.array([carrier.timestamp()[1] for carrier in carriers] or [-1] * len(values), np.int64)
            times = np.where((stamps < 0) | (stamps >= _MAX_TIMESTAMP_MS), NO_TIME, stamps * 1000)[records]
        quick = to_batch(self._stream, columns, origin[records], [], times)
        if not declined.any():
            return quick
        others = np.flatnonzero(declined).tolist()
        rest = self.decode_plainly(
            [values[at] for at in others], origin[others], carriers and [carriers[at] for at in others]
        )
        rows = Batch.concat([quick.batch, rest.batch])
        rejects = sorted(quick.rejects + rest.rejects, key=lambda reject: reject.origin)
        return Decoded(rows.take(np.argsort(rows.origin, kind="stable")), rejects, quick.seen | rest.seen)

    def decode_plainly(
        self, values: Sequence[bytes | None], origin: Integers, carriers: Sequence[Carrier] = ()
    ) -> Decoded:
        events = list[Event]()
        sizes = []
        rejects = []
        for at, value in enumerate(values):
            own, problem = self.reader.read(value, carrier := carriers[at] if carriers else None)
            events += [self._complete(event, carrier) for event in own]
            sizes.append(len(own))
            if problem:
                rejects.append(Reject(int(origin[at]), problem.cause, problem.detail))
        columns = {name: [lookup(event, name) for event in events] for name in (*self._fields, TIME)}
        decoded = to_batch(self._stream, columns, origin.repeat(sizes), rejects)
        return replace(decoded, seen=decoded.seen | {*self._stream.times}) if any(columns[TIME]) else decoded

    def presence(
        self, decoded: Decoded, values: Sequence[bytes | None], carriers: Sequence[Carrier]
    ) -> dict[str, str | None]:
        """None for each configured field that these records had, and for each other the nearest name."""
        names: list[str] = []
        if set(self._fields) - decoded.seen:
            events = (
                event for pair in zip(values[:5], carriers, strict=False) for event in self.reader.read(*pair)[0][:5]
            )
            names = [name[:80] for event in events for name in field_names(event)][:200]
        return {name: None if name in decoded.seen else suggest(name, names) for name in self._fields}

    def _doubtful(self, records: Integers, spans: dict[str, Spans], carriers: Sequence[Carrier]) -> Integers:
        """Records that are valid JSON, but may be more than plain events."""
        absent = {name: spans[name].kinds <= NULL for name in self._fields if name not in self._carried}
        doubt = np.zeros(len(records), np.bool_)
        if self._stream.format != "json":
            doubt |= np.logical_and.reduce([absent.get(name, doubt) for name in self._values])
        for mark in self._marks:
            # SenML's short names are common in plain events, so they only count in an array with fields amiss.
            marked = spans[mark].kinds > 0
            doubt |= marked if len(mark) > 2 else marked & np.logical_or.reduce([doubt, *absent.values()])
        if carriers:  # CloudEvents' headers may hold what the value lacks
            lacking = np.logical_or.reduce([doubt | (not self._stream.time), *absent.values()]) & ~doubt
            for row in np.flatnonzero(lacking).tolist():
                headers = carriers[records[row]].headers()
                doubt[row] = bool(headers) and any(name.startswith("ce_") for name, _ in headers)
        return records[doubt]

    def _complete(self, event: Event, carrier: Carrier | None) -> Event:
        """Adds what Kafka or the envelope can stand in for."""
        stream = self._stream
        for name in self._carried:
            if carrier and event.get(name) is None:
                event[name] = _carried(carrier, name)
        if stream.key and DEVICE in event and lookup(event, stream.key) is None:
            event[stream.key] = event[DEVICE]
        lacks_time = not stream.time and event.get(TIME) is None
        if lacks_time and carrier and 0 <= (stamp := _timestamp_ms(carrier)) < _MAX_TIMESTAMP_MS:
            event[TIME] = to_datetime(stamp * 1000)
        # One reading a record, such as {"sensor": "pressure", "value": 3}.
        if stream.channels and not stream.pivot and "value" in event and "value" not in stream.channels:
            for name in [each for each in event.values() if isinstance(each, str) and each in stream.channels][:1]:
                if all(lookup(event, channel) is None for channel in stream.channels):
                    event[name] = event["value"]
        return event


def field_names(event: Event, prefix: str = "") -> Iterator[str]:
    """Dotted, and without those of envelopes' own making."""
    for name, value in event.items():
        if isinstance(value, dict) and prefix.count(".") < 8:
            yield from field_names(value, f"{prefix}{name}.")
        elif isinstance(name, str) and not name.startswith("\0"):
            yield prefix + name


def _paths(name: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return (name,), tuple(name.split("."))


def _text(value: bytes | None) -> str | None:
    """Bytes that are not text are spelt in hex, so that distinct ones stay distinct."""
    if value is None:
        return None
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()


def _timestamp_ms(carrier: Carrier) -> int:
    _kind, milliseconds = carrier.timestamp()
    return milliseconds


def _timestamps(carriers: Sequence[Carrier], positions: Integers) -> Integers:
    """In microseconds, and negative for none."""
    stamps = np.array([carriers[at].timestamp()[1] for at in positions.tolist()], np.int64)
    return np.where(stamps < _MAX_TIMESTAMP_MS, stamps, -1) * MILLISECOND


def _carried(carrier: Carrier, name: str) -> str | None:
    return _text(
        carrier.key() if name == KAFKA_KEY else dict(carrier.headers() or ()).get(name.removeprefix(HEADER_PREFIX))
    )


def _joined(values: Sequence[Any]) -> tuple[bytes, Integers]:
    """The records for the scanner, with nothing in place of those that it must not see."""
    try:
        data = b"\0".join([*values, b""])
        lengths = np.fromiter(map(len, values), np.int64, len(values))
        if lengths.max(initial=0) <= limits.RECORD_BYTES and _is_text(data):
            return data, np.cumsum(lengths + 1) - 1
    except TypeError:  # a tombstone
        pass
    return _joined([each if each and len(each) <= limits.RECORD_BYTES and _is_text(each) else b"" for each in values])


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
