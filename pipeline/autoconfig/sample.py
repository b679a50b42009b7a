"""The first rows of a file or a topic, as named columns of plain values."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from regimewatch.pipeline.formats.files.headers import positions_of
from regimewatch.pipeline.formats.files.inputs import Files, Input, files_of, label_of
from regimewatch.pipeline.formats.files.json_files import Numbered
from regimewatch.pipeline.formats.files.parts import read_parts
from regimewatch.pipeline.formats.files.tables import Table
from regimewatch.pipeline.formats.records.answers import Event, lookup
from regimewatch.pipeline.formats.records.decoder import KAFKA_KEY, EventReader, field_names
from regimewatch.pipeline.formats.records.envelopes import DEVICE, TIME
from regimewatch.schemas.errors import InputError

MAX_CELLS = 2_000_000
MAX_ROWS = 400_000
_MOST_FIELDS = 1100
_MAX_FILES = 200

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
    units: dict[str, str] = field(default_factory=dict)
    is_of_files: bool = False
    """Whether it has the name of each row's file, in place of a Kafka key."""
    doubled: set[str] = field(default_factory=set)
    """Names that several columns have, and that it therefore lacks."""
    rejected: int = 0
    """Records that gave no row."""
    problem: str = ""
    """The first of those, with its line."""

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
                if value is None:
                    continue
                if name in self.columns:
                    self.columns[name].append(value)
                elif len(self.columns) < _MOST_FIELDS:
                    self.columns[name] = [None] * rows + [value]
            for column in self.columns.values():
                if len(column) == rows:
                    column.append(None)


def _is_wrapping(name: str, event: Event) -> bool:
    root = name.split(".")[0]
    opened = TIME in event or "payload" in event
    return opened and root in _WRAPPING and (root != "source" or "specversion" not in event)


def stream_name(source: Path | str) -> str:
    """For the stream of a file, or of a topic."""
    text = re.split(r"\.| and \d", source.name)[0] if isinstance(source, Path) else source
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text).strip("_-")[:60] or "data"


def sample_file(data: Input, encoding: str | None) -> Sample:
    """Of several files, each has its share of the rows, so that the sample shows them all."""
    sample, files = Sample(), files_of(data)
    sample.is_of_files = len(files) > 1
    chosen = files[:: len(files) // _MAX_FILES + 1]
    sample.whole = len(chosen) == len(files)
    for number, each in enumerate(
        [Files([file], file.label, is_part=True) for file in chosen] if files[1:] else [data], 1
    ):
        _add_file(sample, each, encoding, number / max(len(chosen), 1))
    if sample.rejected == 1 and not len(sample):  # such as one JSON document
        raise InputError(f"{label_of(data)} cannot be read: {sample.problem}. Correct that.")
    if sample.rejected > len(sample):
        share = f"{sample.rejected:,} of its first {sample.rejected + len(sample):,} records"
        raise InputError(
            f"{label_of(data)} cannot be read as a table, JSON, line protocol or an access log: that fails for "
            f"{share}, such as {sample.problem}. Correct them, or save it in one of those formats."
        )
    if not len(sample):
        raise InputError(f"{label_of(data)} has no record. Name a file with some.")
    return sample


def _add_file(sample: Sample, data: Input, encoding: str | None, share: float) -> None:
    """Until the sample has this share of the rows that it has room for."""
    for part, file in read_parts(data, encoding=encoding):
        before = len(sample)
        problems = _add_table(sample, part, label_of(data)) if isinstance(part, Table) else _add_records(sample, part)
        if problems and not sample.problem:
            where = f" of {label_of(data)}" if sample.is_of_files else ""
            sample.problem = f"line {problems[0][0]}{where}: {problems[0][1]}"
        sample.rejected += len(problems)
        rows = len(sample)
        if file and sample.is_of_files:
            names = sample.columns.setdefault(KAFKA_KEY, [None] * rows)
            names[before:] = [file.key if each is None else each for each in names[before:]]
        if rows > (room := max(round(share * sample.room), before + 1)):
            # Cut at the limit and not where a chunk ends, so that a frame gives the sample that its file gives.
            sample.columns = {name: column[:room] for name, column in sample.columns.items()}
            sample.whole = False
            return


def _add_table(sample: Sample, table: Table, label: Path) -> list[tuple[int, str]]:
    """Gives the line and the problem of each row that could not be read."""
    before = len(sample)
    sample.separator = table.separator
    sample.units |= table.units
    counts = Counter(table.names)
    names = [name for name, count in counts.items() if name and count == 1][:_MOST_FIELDS]
    for name, position in positions_of(label, table.names, names).items():
        codes, values = table.column(position).distinct()
        values = [value.strip() or None for value in values]
        sample.columns.setdefault(name, [None] * before).extend(map(values.__getitem__, codes.tolist()))
    sample.doubled |= {name for name, count in counts.items() if name and count > 1}
    rows = len(sample)
    for column in sample.columns.values():
        column += [None] * (rows - len(column))
    return [(reject.origin, reject.detail) for reject in table.rejects]


def _add_records(sample: Sample, records: Numbered) -> list[tuple[int, str]]:
    reader, problems = EventReader(), []

    def events() -> Iterator[Event]:
        for record, line in zip(records[0], records[1].tolist(), strict=True):
            own, problem = reader.read(record)
            if problem and not own:
                problems.append((line, problem.detail))
            yield from own

    sample.add_events(events())
    return problems
