"""Closed windows, kept for training and for showing: readings for sensors, and for events their count and mix."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from sqlalchemy import Connection, func

from regimewatch.agents.store.database import Database
from regimewatch.agents.store.places import Relation, member, share_rows
from regimewatch.agents.store.wire import POSTGRES_EPOCH
from regimewatch.pipeline.core import ragged, state
from regimewatch.pipeline.core.batch import Labels
from regimewatch.pipeline.core.ragged import Integers
from regimewatch.pipeline.engine.log import PAGE_KEYS, member_bits
from regimewatch.pipeline.engine.results import Results
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.pipeline.windows.kept import CountedWindows, keep, part_of
from regimewatch.pipeline.windows.runs import take_windows
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.tables import bulk_windows, kept_windows

VERSION = 3
"""Of the stored form. Version 1 has the windows of one key, and no mix of events."""
_ROW_VALUES = 16_384
"""About this many values of one key, slots times channels or cells, go into a row."""
_SHARED_VALUES = 4096
"""Keys share a row up to about this many, since to read one key's windows is to read those of all."""
_TYPES = dict.fromkeys(("page", "members", "started_at", "ended_at"), "int8") | {"size": "int4", "data": "bytea"}

_SHARED = "started_at", "ended_at", "data"
WINDOWS = Relation(
    kept_windows,
    [*kept_windows.c[(*_SHARED, "member")], func.octet_length(kept_windows.c.data).label("size")],
    bulk_windows,
    [*bulk_windows.c[_SHARED], member(bulk_windows).label("member"), bulk_windows.c.size],
)

_Runs = tuple[Integers, Integers, SensorWindows]
"""Each run's key by its number, the bounds of its windows, and the windows of all."""


def write_windows(
    database: Database,
    connection: Connection,
    stream: Stream,
    results: Results,
    first_page: int,
    numbers: Mapping[str, int],
) -> None:
    """`numbers` are the keys' in their shard."""
    channels = list(map(stream.label, stream.measures))

    def rows() -> Iterator[tuple[Any, ...]]:
        for own, firsts, part in _rows(stream, results, numbers):
            data = state.pack(
                [channels, part.starts, part.ends, part.bounds, part.values, *_mix(part), firsts], VERSION
            )
            place = first_page + int(own[0]) // PAGE_KEYS, int(np.bitwise_or.reduce(member_bits(own)))
            span = int(part.starts[0]) - POSTGRES_EPOCH, int(part.ends[-1]) - POSTGRES_EPOCH
            yield *place, *span, len(data), state.compress(data)

    database.copy(connection, bulk_windows, _TYPES, rows())


def _rows(stream: Stream, results: Results, numbers: Mapping[str, int]) -> Iterator[_Runs]:
    shared: list[_Runs] = [
        (np.fromiter(map(numbers.__getitem__, runs.keys), np.int64), runs.firsts, runs.windows)
        for runs in results.scored
    ]
    for key, run in results.windows:
        for part in _parts(keep(run, stream.attributes)):
            alone = np.array([numbers[key]]), np.array([0, len(part)]), part
            if isinstance(part, CountedWindows) or part.values.size > _SHARED_VALUES:
                yield alone
            else:
                shared.append(alone)
    if shared:
        yield from _together(*_concat(shared))


def _concat(parts: Sequence[_Runs]) -> _Runs:
    if len(parts) == 1:
        return parts[0]
    numbers, firsts, runs = zip(*parts, strict=True)
    starts, ends, values = (
        np.concatenate([getattr(run, name) for run in runs]) for name in ("starts", "ends", "values")
    )
    windows = SensorWindows(starts, ends, ragged.join([run.bounds for run in runs]), values)
    return np.concatenate(numbers), ragged.join(list(firsts)), windows


def _together(numbers: Integers, firsts: Integers, windows: SensorWindows) -> Iterator[_Runs]:
    """Those of one page that have the same span, so that a row's times are those of each of its keys."""
    order, groups = share_rows(numbers, windows.starts[firsts[:-1]], windows.ends[firsts[1:] - 1])
    if (order[1:] < order[:-1]).any():
        firsts, chosen = ragged.select(firsts, order)
        numbers, windows = numbers[order], take_windows(windows, chosen)
    before = windows.bounds[firsts[:-1]] * windows.values.shape[1]
    group = groups[:-1].repeat(np.diff(groups))
    for low, high in pairwise(ragged.group_bounds(group, (before - before[group]) // _SHARED_VALUES).tolist()):
        own = firsts[low : high + 1]
        yield numbers[low:high], own - own[0], part_of(windows, own[0], own[-1])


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


def decode_windows(data: bytes, member: int | None) -> tuple[list[str], SensorWindows]:
    """The channels that a row was stored with, and the windows of one of its keys."""
    channels, firsts, windows = decode_row(data)
    return channels, windows if len(firsts) == 2 else part_of(windows, *firsts[member:][:2])


def decode_row(data: bytes) -> tuple[list[str], list[int], SensorWindows]:
    """The channels, the bounds of each member's windows, and the windows of all."""
    channels, starts, ends, bounds, values, *mix = state.unpack(data, VERSION, "A kept window")
    firsts = mix.pop().tolist() if len(mix) % 2 else [0, len(starts)]
    if not mix:
        return channels, firsts, SensorWindows(starts, ends, bounds, values)
    attributes, cells, labels, counts = mix
    labels, counts = list(map(Labels.load, labels)), counts.astype(np.int64)
    return channels, firsts, CountedWindows(starts, ends, bounds, values, attributes, cells, labels, counts)
