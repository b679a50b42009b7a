"""Closed windows, kept for training and for showing: readings for sensors, and the count of events."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import Connection, select

from regimewatch.agents.store.database import POSTGRES_EPOCH, Database
from regimewatch.pipeline.core import state
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.tables import kept_windows

VERSION = 1
"""Of the stored form of `kept_windows`."""
_ROW_VALUES = 16_384
"""About this many values, slots times channels, go into a row."""
_TYPES = {"stream": "text", "key": "text", "started_at": "int8", "ended_at": "int8", "data": "bytea"}


def write_windows(
    database: Database,
    connection: Connection,
    stream: str,
    channels: Sequence[str],
    runs: Sequence[tuple[str, SensorWindows]],
) -> None:
    def rows() -> Iterator[tuple[Any, ...]]:
        for key, run in runs:
            for part in _parts(run):
                data = state.pack([channels, part.starts, part.ends, part.bounds, part.values], VERSION)
                yield stream, key, int(part.starts[0]) - POSTGRES_EPOCH, int(part.ends[-1]) - POSTGRES_EPOCH, data

    database.copy(connection, kept_windows, _TYPES, rows())


def _parts(run: SensorWindows) -> Iterator[SensorWindows]:
    """Rows of modest size, since a verdict keeps a whole row and a page reads whole rows."""
    if run.values.size <= _ROW_VALUES:
        yield run
        return
    firsts = np.flatnonzero(np.diff(run.bounds[:-1] * run.values.shape[1] // _ROW_VALUES, prepend=-1)).tolist()
    for low, high in zip(firsts, [*firsts[1:], len(run)], strict=True):
        bounds = run.bounds[low : high + 1]
        yield SensorWindows(
            run.starts[low:high], run.ends[low:high], bounds - bounds[0], run.values[bounds[0] : bounds[-1]]
        )


def decode_windows(data: bytes) -> tuple[list[str], SensorWindows]:
    """The channels that it was stored with, and the windows."""
    channels, *arrays = state.unpack(data, VERSION, "A kept window")
    return channels, SensorWindows(*arrays)


def overlapping(stream: str, key: str, start: datetime, end: datetime) -> Any:
    """A query for the rows of one key that touch a span, in time order."""
    own = kept_windows.c
    wanted = own.stream == stream, own.key == key, own.ended_at > start, own.started_at < end
    return select(own.data).where(*wanted).order_by(own.ended_at)
