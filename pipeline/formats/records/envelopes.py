"""Takes events out of the envelopes that they come in. Each is recognised by its own marks."""

import binascii
import re
from base64 import b64decode
from collections.abc import Collection, Iterator
from typing import Any

from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.limits import UnusableError
from regimewatch.pipeline.formats.records import connect, senml
from regimewatch.pipeline.formats.records.answers import (
    MAX_INHERITED_FIELDS,
    Event,
    lookup,
    nested_readings,
    prometheus_samples,
)
from regimewatch.pipeline.formats.records.documents import read_documents

TIME, DEVICE = "\0time", "\0device"
"""Where an event holds its envelope's own timestamp, and SenML's name of the device."""

MARKS = ("specversion", "payload", "fields", "metrics", "after", "bn", "n", "bt")
"""A record with none of these at its top is in no envelope that is recognised by name."""

_MAX_ENVELOPE_DEPTH = 8
"""Envelopes within envelopes that are opened."""


class Unwrapper:
    """Finds the events in a document: in SenML, CloudEvents, Connect, Debezium or Telegraf, or in a plain batch."""

    def __init__(self, form: str, fields: Collection[str]) -> None:
        """`form` is the stream's `format`, and `fields` are its attributes or channels, if they are known."""
        self._form = form
        self._fields = fields

    def events(self, document: Any, now: float | None, outer: Event, depth: int = 0) -> Iterator[Event | UnusableError]:
        """An event inherits the fields in `outer`. `now` is the record's Kafka time, in seconds."""
        if isinstance(document, UnusableError):
            yield document
        elif self._takes("senml") and senml.is_pack(document) and self._is_for_us(document):
            yield from _readings(document, now, outer)
        else:
            for item in document if isinstance(document, list) else [document]:
                if not isinstance(item, dict):
                    yield UnusableError("not_an_object", "an event must be a JSON object")
                elif len(item) > limits.FIELDS:
                    yield UnusableError("too_many_fields", f"an event has more than {limits.FIELDS:,} fields")
                elif depth < _MAX_ENVELOPE_DEPTH and (opened := self._open(item)):
                    inner, own = opened
                    shared = self._needed(outer | own)
                    for each in inner:
                        yield from self.events(each, now, shared, depth + 1)
                else:
                    yield outer | item if outer else item

    def _takes(self, form: str) -> bool:
        return self._form in ("auto", form)

    def _is_for_us(self, pack: list[Any]) -> bool:
        """Plain events may have fields named like SenML's."""
        return self._form == "senml" or not any(name in pack[0] for name in self._fields)

    def _needed(self, event: Event) -> Event:
        """Inherited fields are copied to every event, so a wide envelope must not multiply."""
        if len(event) <= MAX_INHERITED_FIELDS:
            return event
        configured = {name: event[name] for name in (TIME, *self._fields) if name in event}
        return dict(list(event.items())[:MAX_INHERITED_FIELDS]) | configured

    def _open(self, item: Event) -> tuple[list[Any], Event] | None:
        """What an envelope holds, and the fields that it lends."""
        if self._takes("cloudevents") and "specversion" in item and ("data" in item or "data_base64" in item):
            return _cloud_data(item), item | {TIME: item.get("time")}
        if self._takes("connect"):
            if item.keys() == {"schema", "payload"}:
                payload = connect.plain(item["payload"], item["schema"])
                return [UnusableError("tombstone", "the payload is null") if payload is None else payload], {
                    "payload": payload
                }
            if "op" in item and "after" in item and isinstance(source := item.get("source", {}), dict):
                row = item["after"] or UnusableError("deleted", "a change event with no row after it")
                return [row], item | {TIME: source.get("ts_ms") or item.get("ts_ms")}
        if self._form in ("auto", "telegraf", "line-protocol") and isinstance(fields := item.get("fields"), dict):
            tags = item["tags"] if isinstance(item.get("tags"), dict) else {}
            if "name" in item or "timestamp" in item:
                return [tags | fields], item | {TIME: item.get("timestamp"), "measurement": item.get("name")}
        if self._form != "json" and not any(lookup(item, name) is not None for name in self._fields):
            # A batch, such as Telegraf's {"metrics": [...]} or {"device": "a", "readings": [...]}.
            lists = [
                name for name, value in item.items() if isinstance(value, list) and value and isinstance(value[0], dict)
            ]
            if (samples := prometheus_samples(item)) is not None:
                return samples, {}
            if len(lists) == 1 and not _is_beside_readings(item, lists[0], self._fields):
                return [item[lists[0]]], {name: value for name, value in item.items() if name != lists[0]}
            if rows := nested_readings(item, self._fields):
                return rows, {}
        return None


def _is_beside_readings(answer: Event, name: str, fields: Collection[str]) -> bool:
    """Whether this list is only, say, an answer's links, and the readings lie deeper."""
    if not any(isinstance(value, dict) for value in answer.values()):
        return False
    rest = {other: value for other, value in answer.items() if other != name}
    return not nested_readings({name: answer[name]}, fields) and bool(nested_readings(rest, fields))


def _cloud_data(event: Event) -> list[Any]:
    data = event.get("data")
    try:
        if isinstance(encoded := event.get("data_base64"), str):
            return list(read_documents(b64decode(encoded, validate=True), "auto"))
    except (binascii.Error, ValueError):
        return [UnusableError("bad_encoding", "data_base64 is not base64")]
    if isinstance(data, str) and data.lstrip()[:1] in ("{", "["):
        return list(read_documents(data.encode(errors="replace"), "auto"))
    return [data if isinstance(data, dict | list) else {}]


def _readings(pack: list[Any], now: float | None, outer: Event) -> Iterator[Event | UnusableError]:
    """One event for each device and time. A value stands under its whole name, and under the name's last part."""
    events: dict[tuple[str, Any], Event] = {}
    for record in senml.resolve(pack, now):
        if isinstance(record, UnusableError):
            yield record
            continue
        name, base = record["n"], record["bn"]
        if len(name) > limits.VALUE_LENGTH:
            yield UnusableError("too_long", f"a SenML name is longer than {limits.VALUE_LENGTH:,} characters")
            continue
        if not base or base == name:
            base = name.removesuffix(re.split("[:/]", name)[-1])
        short = name.removeprefix(base).lstrip(":/") or name
        place = (base, record["t"])
        if name in events.get(place, ()):
            yield events.pop(place)
        event = events.setdefault(place, outer | {TIME: record["t"], DEVICE: base.rstrip(":/"), "bn": base})
        event[name] = event[short] = next(record[label] for label in senml.VALUES if label in record)
    yield from events.values()
