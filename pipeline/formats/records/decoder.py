"""Records in any format to a batch, through a compiled scanner where one will do."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import Batch, Reject
from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.limits import UnusableError
from regimewatch.pipeline.formats.records.answers import Event, lookup
from regimewatch.pipeline.formats.records.columns import Decoded, has_any, to_batch, wanted_fields
from regimewatch.pipeline.formats.records.documents import read_documents
from regimewatch.pipeline.formats.records.envelopes import DEVICE, TIME, Unwrapper
from regimewatch.pipeline.formats.records.leads import leads_of
from regimewatch.pipeline.formats.records.routes import Found, LineRoute, Route, routes_for
from regimewatch.pipeline.formats.values.spans import NULL, Column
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
CLOUDEVENTS_PREFIX = "ce_"
"""Of the headers that hold a CloudEvent's attributes in binary mode."""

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
        outer: Event = {
            name.removeprefix(CLOUDEVENTS_PREFIX): _text(text)
            for name, text in headers
            if name.startswith(CLOUDEVENTS_PREFIX)
        }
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

    `decode` first runs the compiled scanners, which find the configured fields in plain JSON and in line protocol
    without building objects. Records that they decline, or that may be in an envelope, go through `decode_plainly`,
    which knows every format. All routes end in `to_batch`, so they agree on what a value means.
    """

    def __init__(self, stream: Stream, registry: Registry | None = None) -> None:
        self._stream = stream
        self._fields = wanted_fields(stream)
        self.reader = EventReader(stream.format, stream.pivot or stream.fields, registry)
        self._carried = [name for name in self._fields if name == KAFKA_KEY or name.startswith(HEADER_PREFIX)]
        self._routes = routes_for(stream, self._carried)

    def decode(self, values: Sequence[bytes | None], origin: Integers, carriers: Sequence[Carrier] = ()) -> Decoded:
        decoded = self._decode(values, origin, carriers)
        if not carriers:
            return decoded
        leads = leads_of(decoded.batch, origin, partial(_timestamps, carriers))
        return replace(decoded, batch=replace(decoded.batch, leads=leads))

    def _decode(self, values: Sequence[bytes | None], origin: Integers, carriers: Sequence[Carrier]) -> Decoded:
        parts = []
        data, ends = _joined(values)
        for route in self._routes:
            # A scanner is neither run nor compiled for a topic that has another format.
            if not route.scanner.may_take(data, ends) or not len((found := route.find(data, ends)).records):
                continue
            is_declined = _declined(route, found, len(origin), carriers)
            declined = np.flatnonzero(is_declined).tolist()
            decoded = self._decode_found(
                found.take(~is_declined[found.records]) if declined else found, origin, carriers
            )
            parts.append(decoded)
            if not declined:
                return _merged(parts)
            values, origin = [values[at] for at in declined], origin[declined]
            carriers = carriers and [carriers[at] for at in declined]
            data, ends = _joined(values)
        return _merged([*parts, self.decode_plainly(values, origin, carriers)])

    def _decode_found(self, found: Found, origin: Integers, carriers: Sequence[Carrier]) -> Decoded:
        records, spans = found.records, found.columns
        columns: dict[str, Column] = dict(spans)
        for name in self._carried if carriers else ():
            given = [_carried(carriers[at], name) for at in records.tolist()]
            columns[name] = [own if own is not None else other for own, other in zip(spans[name], given, strict=True)]
        times = None
        if not self._stream.time:
            stamps = np.array([carrier.timestamp()[1] for carrier in carriers] or [-1] * len(origin), np.int64)
            times = np.where((stamps < 0) | (stamps >= _MAX_TIMESTAMP_MS), NO_TIME, stamps * 1000)[records]
            if TIME in spans:
                times[spans[TIME].kinds > NULL] = NO_TIME  # a point's own timestamp comes first
        return self._with_envelope_time(to_batch(self._stream, columns, origin[records], [], times), columns)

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
        return self._with_envelope_time(to_batch(self._stream, columns, origin.repeat(sizes), rejects), columns)

    def _with_envelope_time(self, decoded: Decoded, columns: Mapping[str, Column]) -> Decoded:
        """An envelope's own timestamp counts as a sight of the `time` field."""
        if not has_any(columns.get(TIME, ())):
            return decoded
        return replace(decoded, seen=decoded.seen | {*self._stream.times})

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

    def _complete(self, event: Event, carrier: Carrier | None) -> Event:
        """Adds what Kafka or the envelope can stand in for."""
        stream = self._stream
        for name in self._carried:
            if carrier and event.get(name) is None:
                event[name] = _carried(carrier, name)
        if stream.keys and DEVICE in event and lookup(event, stream.keys[-1]) is None:
            event[stream.keys[-1]] = event[DEVICE]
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
        elif isinstance(name, str) and prefix + name and not name.startswith("\0"):
            yield prefix + name


def _merged(parts: Sequence[Decoded]) -> Decoded:
    if len(parts) == 1:
        return parts[0]
    rows = Batch.concat([part.batch for part in parts])
    rejects = sorted((reject for part in parts for reject in part.rejects), key=lambda reject: reject.origin)
    seen = {name for part in parts for name in part.seen}
    return Decoded(rows.take(np.argsort(rows.origin, kind="stable")), rejects, seen)


def _declined(route: Route, found: Found, count: int, carriers: Sequence[Carrier]) -> NDArray[np.bool_]:
    """Of `count` records, those that the route did not take beyond doubt."""
    is_declined = np.ones(count, np.bool_)
    is_declined[found.records] = False
    is_declined[found.records[found.doubtful]] = True
    if carriers:
        # A schema's id leaves JSON as it is, but what looks like a point may then be Avro or Protobuf.
        telling = (CLOUDEVENTS_PREFIX, SCHEMA_HEADER) if isinstance(route, LineRoute) else CLOUDEVENTS_PREFIX
        for at in np.flatnonzero(np.bincount(found.records[found.open_to_headers])).tolist():
            if (headers := carriers[at].headers()) and any(name.startswith(telling) for name, _ in headers):
                is_declined[at] = True
    return is_declined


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
