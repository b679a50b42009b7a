"""The first rows of a file or a topic, as named columns of plain values."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from regimewatch.pipeline.formats.files.headers import positions_of
from regimewatch.pipeline.formats.files.reader import Input, label_of, read_parts
from regimewatch.pipeline.formats.files.tables import Table
from regimewatch.pipeline.formats.records.decoder import EventReader, field_names
from regimewatch.pipeline.formats.records.envelopes import DEVICE, TIME, Event, lookup

MAX_CELLS = 2_000_000
MAX_ROWS = 400_000
_MOST_FIELDS = 1100

# Once an envelope is opened, these only repeat or describe what it held.
_WRAPPING: tuple[str, ...] = ("fields", "tags", "data", "payload", "after", "before", "source", "transaction")
_WRAPPING += ("specversion", "datacontenttype", "data_base64", "op", "ts_ms", "ts_us", "ts_ns", "measurement", "bn")


@dataclass(slots=True)
class Sample:
    """What `init` looks at."""

    columns: dict[str, list[Any]] = field(default_factory=dict)
    separator: str = ""
    stamps: list[int] = field(default_factory=list)
    """Kafka's timestamps, which serve if no field does."""
    whole: bool = True
    """Whether it is all of the file."""

    def __len__(self) -> int:
        return max(map(len, self.columns.values()), default=0)

    @property
    def room(self) -> int:
        """How many rows it may hold."""
        return min(MAX_ROWS, MAX_CELLS // max(len(self.columns), 1))

    @property
    def full(self) -> bool:
        return len(self) >= self.room

    def add_events(self, events: Iterable[Event]) -> None:
        for rows, event in enumerate(events, len(self)):
            own = {name: lookup(event, name) for name in field_names(event) if not _is_wrapping(name, event)}
            if DEVICE in event:  # SenML: the short names will do
                prefix = event["bn"]
                own = {name: value for name, value in own.items() if not (prefix and name.startswith(prefix))}
                own = {"device": event[DEVICE]} | own
            for name, value in (own | {TIME: event.get(TIME)}).items():
                if value is not None and (name in self.columns or len(self.columns) < _MOST_FIELDS):
                    self.columns.setdefault(name, [None] * rows).append(value)
            for column in self.columns.values():
                if len(column) == rows:
                    column.append(None)


def _is_wrapping(name: str, event: Event) -> bool:
    root = name.split(".")[0]
    opened = TIME in event or "payload" in event
    return opened and root in _WRAPPING and (root != "source" or "specversion" not in event)


def stream_name(source: Path | str) -> str:
    """For the stream of a file, or of a topic."""
    text = source.name.split(".")[0] if isinstance(source, Path) else source
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:60] or "data"


def sample_file(data: Input, encoding: str | None) -> Sample:
    sample, reader = Sample(), EventReader()
    for part in read_parts(data, encoding=encoding):
        if isinstance(part, Table):
            sample.separator = part.separator
            names = [name for name in part.names if name and part.names.count(name) == 1][:_MOST_FIELDS]
            for name, position in positions_of(label_of(data), part.names, names).items():
                codes, values = part.column(position).distinct()
                values = [value.strip() or None for value in values]
                sample.columns.setdefault(name, []).extend(map(values.__getitem__, codes.tolist()))
        else:
            records, _ = part
            sample.add_events(event for record in records for event in reader.read(record)[0])
        if len(sample) > sample.room:
            # Cut at the limit and not where a chunk ends, so that a frame gives the sample that its file gives.
            return Sample(
                {name: column[: sample.room] for name, column in sample.columns.items()}, sample.separator, whole=False
            )
    return sample
