"""The fast routes: what a scanner's columns mean, and which of its events only the plain route can settle."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.formats.records.columns import wanted_fields
from regimewatch.pipeline.formats.records.envelopes import MARKS, TIME
from regimewatch.pipeline.formats.records.json_scanner import Scanner
from regimewatch.pipeline.formats.records.line_scanner import MEASUREMENT, TIMESTAMP, LineScanner
from regimewatch.pipeline.formats.records.scanning import Path, Scanned
from regimewatch.pipeline.formats.values.spans import ABSENT, NULL, Spans
from regimewatch.schemas.streams import Stream

_POINT_PARTS = {"name": MEASUREMENT, "measurement": MEASUREMENT, "timestamp": TIMESTAMP, TIME: TIMESTAMP}
"""What a point of line protocol has besides its tags and fields."""
_POINT_MARKS = ("tags", "fields", "specversion", "payload", "after")
"""A tag or field with one of these names hides a part of its point, or may make an envelope of it."""

Flags = NDArray[np.bool_]


class Found(NamedTuple):
    """The events that a route found."""

    records: Integers
    """Each event's record."""
    columns: dict[str, Spans]
    doubtful: Flags
    """The events that may mean more than their columns show."""
    open_to_headers: Flags
    """The events whose meaning a Kafka header could change."""

    def take(self, rows: Flags) -> "Found":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Found(self.records[rows], columns, self.doubtful[rows], self.open_to_headers[rows])


class JsonRoute:
    """For JSON events that are in no envelope."""

    def __init__(self, stream: Stream, carried: Sequence[str]) -> None:
        """`carried` are the fields that stand for a Kafka key or header."""
        self._fields = wanted_fields(stream)
        self._own = [name for name in self._fields if name not in carried]
        self._has_time = bool(stream.time)
        self._values: list[str] = []
        self._marks: list[str] = []
        if stream.format != "json":
            self._values = [name for name in stream.pivot or stream.fields if name not in carried]
            self._marks = [mark for mark in MARKS if mark not in self._fields]
        self.scanner = Scanner([path for name in (*self._fields, *self._marks) for path in _json_paths(name)])

    def find(self, data: bytes, ends: Integers) -> Found:
        scanned = self.scanner.scan(data, ends)
        rows = len(scanned.records)
        columns = _columns(scanned, self._fields, _json_paths)
        lacking = np.asarray(_absent(columns, self._own, rows).any(axis=0))
        doubtful = np.zeros(rows, np.bool_)
        if self._values and lacking.any():
            doubtful |= _absent(columns, self._values, rows).all(axis=0)  # it may be a batch, or name its channel
        for mark in self._marks:
            if column := scanned.columns.get((mark,)):
                # SenML's short names are common in plain events, so they only count in an array with fields amiss.
                doubtful |= (column.kinds > ABSENT) & (lacking | (len(mark) > 2))
        return Found(scanned.records, columns, doubtful, lacking | (not self._has_time))


class LineRoute:
    """For points of line protocol. Its columns include TIME, the point's own timestamp."""

    def __init__(self, stream: Stream) -> None:
        self._fields = [*wanted_fields(stream), TIME]
        self._channels = [] if stream.pivot else stream.channels
        names = *self._fields, *_POINT_MARKS, "value"
        self.scanner = LineScanner([path for name in names for path in _point_paths(name)])

    def find(self, data: bytes, ends: Integers) -> Found:
        scanned = self.scanner.scan(data, ends)
        rows = len(scanned.records)
        columns = _columns(scanned, self._fields, _point_paths)
        others = _columns(scanned, (*_POINT_MARKS, "value"), _point_paths)
        doubtful = ~np.asarray(_absent(others, _POINT_MARKS, rows).all(axis=0))
        if self._channels:  # another field may name the channel that "value" is of
            doubtful |= (others["value"].kinds > NULL) & _absent(columns, self._channels, rows).all(axis=0)
        return Found(scanned.records, columns, doubtful, np.ones(rows, np.bool_))


Route = JsonRoute | LineRoute


def routes_for(stream: Stream, carried: Sequence[str]) -> list[Route]:
    takes_lines = stream.format in ("auto", "line-protocol") and {"tags", "fields"}.isdisjoint(wanted_fields(stream))
    return [JsonRoute(stream, carried), LineRoute(stream)] if takes_lines else [JsonRoute(stream, carried)]


def _json_paths(name: str) -> list[Path]:
    return [(name,), tuple(name.split("."))] if "." in name else [(name,)]


def _point_paths(name: str) -> list[Path]:
    paths: list[Path] = [("fields", name), ("tags", name)]
    if name in _POINT_PARTS:
        paths.append(_POINT_PARTS[name])
    elif name.startswith(("tags.", "fields.")) and name.count(".") == 1:
        paths.append(tuple(name.split(".")))
    return paths


def _columns(scanned: Scanned, names: Iterable[str], paths_of: Callable[[str], list[Path]]) -> dict[str, Spans]:
    """For each name, each event's value at the first of the name's paths that has one."""
    nothing = Spans.absent(len(scanned.records))
    columns = {}
    for name in names:
        found = [scanned.columns[path] for path in paths_of(name) if path in scanned.columns]
        columns[name] = reduce(_either, found) if found else nothing
    return columns


def _either(first: Spans, second: Spans) -> Spans:
    given = first.kinds > NULL
    starts, ends = np.where(given, first.starts, second.starts), np.where(given, first.ends, second.ends)
    return Spans(first.data, starts, ends, np.where(given, first.kinds, second.kinds))


def _absent(columns: Mapping[str, Spans], names: Sequence[str], rows: int) -> Flags:
    """Name by event."""
    return np.array([columns[name].kinds for name in names], np.uint8).reshape(len(names), rows) <= NULL
