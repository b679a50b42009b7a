"""A file of any kind, or a frame, as batches, in the order of its lines."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import to_datetime
from regimewatch.pipeline.formats.files.headers import missing_field, plain_name, positions_of
from regimewatch.pipeline.formats.files.inputs import File, Input, label_of
from regimewatch.pipeline.formats.files.parts import Part, Progress, read_parts
from regimewatch.pipeline.formats.files.tables import Table
from regimewatch.pipeline.formats.records.answers import lookup
from regimewatch.pipeline.formats.records.columns import Decoded, to_batch, wanted_fields
from regimewatch.pipeline.formats.records.decoder import KAFKA_KEY, EventReader, Records, field_names
from regimewatch.pipeline.formats.values import conventions
from regimewatch.pipeline.formats.values.spans import Spans
from regimewatch.schemas.errors import InputError
from regimewatch.schemas.streams import Stream

log = logging.getLogger("regimewatch")


@dataclass(frozen=True, slots=True)
class Chunk:
    """A part of a file, decoded."""

    decoded: Decoded
    lines: NDArray[np.int64]
    """The line on which each record starts."""
    records: Callable[[], list[bytes]]
    """The same records as a producer would send them."""


class _FileCarrier(NamedTuple):
    """What a file says of its records, in Kafka's place."""

    file: File

    def key(self) -> bytes:
        return self.file.key.encode(errors="replace")

    def headers(self) -> None:
        """It has none."""

    def timestamp(self) -> tuple[int, int]:
        return 0, -1


def read_file(data: Input, stream: Stream, progress: Progress = lambda _: None) -> Iterator[Chunk]:
    reading, seen = _Reading(data, stream), set[str]()
    for part, file in reading.parts(progress):
        chunk = reading.of_table(part, file) if isinstance(part, Table) else reading.of_records(*part, file)
        seen |= chunk.decoded.seen
        yield chunk
    if reading.names and (unseen := [name for name in wanted_fields(stream) if name not in seen | reading.names]):
        raise missing_field(label_of(data), unseen[0], sorted(reading.names))


class _Reading:
    """Settles a file's conventions when the first value comes that needs them, by looking through the file."""

    def __init__(self, data: Input, stream: Stream) -> None:
        self._data = data
        self._path = label_of(data)
        self._stream = stream
        self._records = Records(stream)
        self._reader = EventReader(stream.format, stream.fields)
        self._started = False
        self.names = set[str]()

    def parts(self, progress: Progress = lambda _: None) -> Iterator[Part]:
        return read_parts(self._data, wanted_fields(self._stream), self._stream.encoding, progress)

    def of_records(self, records: list[bytes], lines: NDArray[np.int64], file: File | None) -> Chunk:
        carriers = [_FileCarrier(file)] * len(records) if file and KAFKA_KEY in wanted_fields(self._stream) else []
        decoded = self._records.decode(records, lines, carriers)
        if self._settle_dates(decoded):
            decoded = self._records.decode(records, lines, carriers)
        if len(self.names) < 1000:
            self.names.update(
                name
                for record in records[:20]
                for event in self._reader.read(record)[0][:20]
                for name in field_names(event)
            )
        return Chunk(decoded, lines, lambda: records)

    def of_table(self, table: Table, file: File | None) -> Chunk:
        self._path = file.label if file else self._path
        if not self._stream.time:
            raise InputError("A table has no timestamps of its own. Set `time` to the column with the event time.")
        positions = self._positions(table)
        columns = dict.fromkeys(wanted_fields(self._stream), Spans.absent(len(table.lines)))
        if file and KAFKA_KEY in columns:
            columns[KAFKA_KEY] = Spans.of([file.key]).take(np.zeros(len(table.lines), np.intp))
        columns |= {name: table.column(position) for name, position in positions.items()}
        if table.is_section:
            self.names.update(filter(None, table.names))
        if not self._stream.time_format and not self._started and len(self._stream.times) == 1:
            name = self._stream.times[0]
            if form := conventions.number_form(name, list(columns[name].take(slice(1000)))):
                log.warning("%s: %r is read as time_format = %r. If that is wrong, set it", self._path, name, form)
                self._change(time_format=form)
        self._started = True
        numbers = self._stream.pivot[1:] or self._stream.channels or list(self._stream.bins)
        if self._stream.decimal is None and any(conventions.has_commas(columns[name]) for name in numbers):
            self._change(decimal=conventions.decimal_mark(self._path, self._values(numbers), table.separator))
        decoded = to_batch(self._stream, columns, table.lines, table.rejects)
        if self._settle_dates(decoded):
            decoded = to_batch(self._stream, columns, table.lines, table.rejects)
        lines = np.concatenate((table.lines, np.array([reject.origin for reject in table.rejects], np.int64)))
        return Chunk(decoded, lines, partial(_as_json, self._stream, table, positions, decoded))

    def _positions(self, table: Table) -> dict[str, int]:
        stream = self._stream
        positions = positions_of(self._path, table.names, wanted_fields(stream))
        values = [name for name in table.names if plain_name(name) == "value"]
        if stream.channels and values and not stream.pivot and not positions.keys() & set(stream.channels):
            for at, name in enumerate(table.names):  # one reading a row
                if set(stream.channels) & set(table.column(at).distinct()[1]):
                    if not name:
                        raise InputError(
                            f"Column {at + 1} of {self._path} tells the channels apart, but has no name. Give it one."
                        )
                    self._change(pivot=[name, values[0]])
                    return self._positions(table)
        absent = [name for name in wanted_fields(stream) if name not in positions and name != KAFKA_KEY]
        if absent and not table.is_section:
            raise missing_field(self._path, absent[0], table.names)
        return positions

    def _settle_dates(self, decoded: Decoded) -> bool:
        if self._stream.time_format or not any(reject.cause == "ambiguous_time" for reject in decoded.rejects):
            return False
        self._change(time_format=conventions.date_order(self._path, self._values(self._stream.times[:1])))
        return True

    def _values(self, names: Sequence[str]) -> Iterator[Any]:
        for part, _ in self.parts():
            if isinstance(part, Table):
                for position in positions_of(self._path, part.names, names).values():
                    yield from part.column(position).distinct()[1]
            else:
                yield from (
                    lookup(event, name)
                    for record in part[0]
                    for event in self._reader.read(record)[0]
                    for name in names
                )

    def _change(self, **settings: Any) -> None:
        self._stream = self._stream.replace(**settings)
        self._records = Records(self._stream)


def _as_json(stream: Stream, table: Table, positions: dict[str, int], decoded: Decoded) -> list[bytes]:
    """Rows with their configured names, and with plain times and numbers, since a worker sees no file to judge by."""
    names = {at: name for at, name in enumerate(table.names) if name} | {at: name for name, at in positions.items()}
    events = [dict(zip(names.values(), row, strict=True)) for row in zip(*map(table.column, names), strict=True)]
    dated = stream.time_format not in (None, "s", "ms", "us", "ns")
    rows, flawed = decoded.batch, {reject.origin for reject in decoded.rejects}
    if dated or stream.channels:
        for at, time, numbers in zip(
            np.searchsorted(table.lines, rows.origin).tolist(), rows.time.tolist(), rows.numbers.tolist(), strict=True
        ):
            event, whole = events[at], table.lines[at] not in flawed
            if dated:
                event |= dict(
                    zip(stream.times, to_datetime(time).isoformat().split("T", len(stream.times) - 1), strict=True)
                )
            event |= {
                name: value
                for name, value in zip(stream.channels, numbers, strict=True)
                if value == value or (whole and not stream.pivot)
            }
            if stream.pivot and whole:
                event[stream.pivot[1]] = max(numbers, key=lambda value: value == value)
    return [*map(msgspec.json.encode, events), *(reject.value or b"" for reject in table.rejects)]
