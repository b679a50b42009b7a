"""Closed windows, kept for training and for showing: readings for sensors, and for events their count and mix."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection, select

from regimewatch.agents.store.database import POSTGRES_EPOCH, Database
from regimewatch.pipeline.core import state
from regimewatch.pipeline.core.batch import Labels
from regimewatch.pipeline.tensors import SensorWindows, Windows
from regimewatch.pipeline.windows.kept import CountedWindows, keep, part_of
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.tables import kept_windows

VERSION = 2
"""Of the stored form of `kept_windows`. Version 1 has no mix of events."""
_ROW_VALUES = 16_384
"""About this many values, slots times channels or cells, go into a row."""
_TYPES = {"stream": "text", "key": "text", "started_at": "int8", "ended_at": "int8", "data": "bytea"}


def write_windows(
    database: Database, connection: Connection, name: str, stream: Stream, runs: Sequence[tuple[str, Windows]]
) -> None:
    channels = list(map(stream.label, stream.measures))

    def rows() -> Iterator[tuple[Any, ...]]:
        for key, run in runs:
            for part in _parts(keep(run, stream.attributes)):
                data = state.pack([channels, part.starts, part.ends, part.bounds, part.values, *_mix(part)], VERSION)
                yield name, key, int(part.starts[0]) - POSTGRES_EPOCH, int(part.ends[-1]) - POSTGRES_EPOCH, data

    database.copy(connection, kept_windows, _TYPES, rows())


def _mix(run: SensorWindows) -> list[Any]:
    if not isinstance(run, CountedWindows):
        return []
    counts = run.counts.astype(np.min_scalar_type(run.counts.max(initial=0)))
    return [run.attributes, run.cells, [column.dump() for column in run.labels], counts]


def _parts(run: SensorWindows) -> Iterator[SensorWindows]:
    """Rows of modest size, since a verdict keeps a whole row and a page reads whole rows."""
    sizes = run.bounds + run.cells if isinstance(run, CountedWindows) else run.bounds * run.values.shape[1]
    if sizes[-1] <= _ROW_VALUES:
        yield run
        return
    firsts = np.flatnonzero(np.diff(sizes[:-1] // _ROW_VALUES, prepend=-1)).tolist()
    for low, high in zip(firsts, [*firsts[1:], len(run)], strict=True):
        yield part_of(run, low, high)


def decode_windows(data: bytes) -> tuple[list[str], SensorWindows]:
    """The channels that it was stored with, and the windows."""
    channels, starts, ends, bounds, values, *mix = state.unpack(data, VERSION, "A kept window")
    if not mix:
        return channels, SensorWindows(starts, ends, bounds, values)
    attributes, cells, labels, counts = mix
    labels, counts = list(map(Labels.load, labels)), counts.astype(np.int64)
    return channels, CountedWindows(starts, ends, bounds, values, attributes, cells, labels, counts)


def overlapping(stream: str, key: str, start: datetime, end: datetime) -> Any:
    """A query for the rows of one key that touch a span, in time order."""
    own = kept_windows.c
    wanted = own.stream == stream, own.key == key, own.ended_at > start, own.started_at < end
    return select(own.data).where(*wanted).order_by(own.ended_at)
