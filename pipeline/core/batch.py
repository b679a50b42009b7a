"""Events or readings as columns. Times are microseconds since the epoch."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from regimewatch.pipeline.core.channel_set import carry, sources_of
from regimewatch.schemas.durations import MINUTE

Rows = NDArray[np.bool_] | NDArray[np.int64] | slice

MIN_LEAD = MINUTE
"""Clocks differ a little, so a row that is dated less far ahead of Kafka's timestamp has a lead of 0."""
NO_LEAD = -1
"""The lead of a row that has no Kafka timestamp to be compared with."""
NO_ID = 0
"""The id of a row that lacks the `unique` field. It is never a duplicate."""


DUPLICATE, FILTERED = "duplicate", "filtered"
BY_CHOICE = (DUPLICATE, FILTERED)
"""The causes that `unique` and `where` give. Such records are counted, and are no dead letters."""


class Reject(Struct, array_like=True):
    """Why a record, or part of one, was not used."""

    origin: int
    cause: str
    detail: str
    key: str = ""
    value: bytes | None = None
    used_in_part: bool = False
    record_key: bytes | None = None
    headers: list[tuple[str, bytes | None]] = []
    timestamp: int | None = None
    needed_grace: int | None = None
    """For a `late` record, the `grace` that would have kept it, in microseconds. None if that cannot be told."""


def _take(column: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """As `column[rows]`. For positions, numpy's `take` is up to twice as fast."""
    return column[rows] if isinstance(rows, slice) or rows.dtype == np.bool_ else column.take(rows, axis=0)


@dataclass(frozen=True, slots=True)
class Labels:
    """A column of text, as positions in a list of distinct values."""

    codes: NDArray[np.int32]
    values: list[str]

    @classmethod
    def of(cls, column: Sequence[Any]) -> "Labels":
        distinct = dict.fromkeys(column)
        positions = dict(zip(distinct, range(len(distinct)), strict=True))
        return cls(np.fromiter(map(positions.__getitem__, column), np.int32, len(column)), list(positions))

    @classmethod
    def blank(cls, rows: int) -> "Labels":
        return cls(np.zeros(rows, np.int32), [""])

    @classmethod
    def concat(cls, parts: Sequence["Labels"]) -> "Labels":
        if all(part.values is parts[0].values for part in parts):
            return cls(np.concatenate([part.codes for part in parts]), parts[0].values)
        shared = Dictionary()
        return cls(np.concatenate([shared.adopt(part).codes for part in parts]), shared.values)

    def take(self, rows: Rows) -> "Labels":
        return Labels(_take(self.codes, rows), self.values)

    def compact(self, *, sort: bool = False) -> "Labels":
        """The same column without unused values; with `sort`, codes compare as the text does."""
        used: list[int] = np.flatnonzero(np.bincount(self.codes, minlength=1)).tolist()
        if sort:
            used.sort(key=self.values.__getitem__)
        positions = np.zeros(len(self.values), np.int32)
        positions[used] = np.arange(len(used))
        return Labels(positions.take(self.codes), list(map(self.values.__getitem__, used)))

    def dump(self) -> list[Any]:
        used = self.compact()
        return [used.codes.astype(np.min_scalar_type(len(used.values))), used.values]

    @classmethod
    def load(cls, state: list[Any]) -> "Labels":
        codes, values = state
        return cls(codes.astype(np.int32), values)


class Dictionary:
    """A growing list of distinct values that many columns share."""

    def __init__(self, values: Iterable[str] = ()) -> None:
        self.values = list(values)
        self.positions = {value: position for position, value in enumerate(self.values)}

    def adopt(self, column: Labels) -> Labels:
        for value in column.values:
            if value not in self.positions:
                self.positions[value] = len(self.values)
                self.values.append(value)
        positions = np.fromiter(map(self.positions.__getitem__, column.values), np.int32, len(column.values))
        return Labels(positions.take(column.codes), self.values)


@dataclass(frozen=True, slots=True)
class Batch:
    """Rows of one stream, of any keys and in any order. Every format is decoded to this."""

    time: NDArray[np.int64]
    origin: NDArray[np.int64]
    """Which record each row came from: a line number, or a partition and offset."""
    count: NDArray[np.int64]
    """How many identical events a row stands for."""
    key: Labels
    labels: list[Labels]
    """The attributes of events, or the cycle of readings."""
    numbers: NDArray[np.float64]
    """Row by channel."""
    leads: NDArray[np.int32] | None = None
    """Whole seconds by which each row is dated ahead of Kafka's timestamp. None stands for NO_LEAD in every row."""
    channels: Sequence[str] | None = None
    """The names of the columns of `numbers`. Rows that were stored in version 1 have none."""
    ids: NDArray[np.int64] | None = None
    """A hash of each row's `unique` field, or NO_ID."""
    group: Labels | None = None
    """The field that `peers` names."""

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def concat(cls, parts: Sequence["Batch"]) -> "Batch":
        if len(parts) == 1:
            return parts[0]
        leads = None
        if any(part.leads is not None for part in parts):
            leads = np.concatenate(
                [np.full(len(part), NO_LEAD, np.int32) if part.leads is None else part.leads for part in parts]
            )
        ids = group = None
        if any(part.ids is not None for part in parts):
            ids = np.concatenate([np.full(len(part), NO_ID) if part.ids is None else part.ids for part in parts])
        if any(part.group is not None for part in parts):
            group = Labels.concat([(part.group or Labels.blank(len(part))).compact() for part in parts])
        return cls(
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.origin for part in parts]),
            np.concatenate([part.count for part in parts]),
            Labels.concat([part.key for part in parts]),
            [Labels.concat(column) for column in zip(*(part.labels for part in parts), strict=True)],
            np.concatenate([part.numbers for part in parts]),
            leads,
            parts[0].channels,
            ids,
            group,
        )

    def take(self, rows: Rows) -> "Batch":
        if isinstance(rows, np.ndarray) and rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        labels = [column.take(rows) for column in self.labels]
        time, origin, count = (_take(column, rows) for column in (self.time, self.origin, self.count))
        leads, ids = (None if column is None else _take(column, rows) for column in (self.leads, self.ids))
        key, numbers, group = self.key.take(rows), _take(self.numbers, rows), self.group and self.group.take(rows)
        return Batch(time, origin, count, key, labels, numbers, leads, self.channels, ids, group)

    def with_channels(self, channels: Sequence[str], former: Sequence[str]) -> "Batch":
        """Under another list of channels than `former`. One that is new has no readings."""
        numbers = np.full((len(self), len(channels)), np.nan)
        carry(numbers.T, self.numbers.T, sources_of(channels, former))
        return replace(self, numbers=numbers, channels=channels)

    def reject(self, cause: str, detail: str) -> list[Reject]:
        """One reject for each record among these rows."""
        origins, rows = np.unique(self.origin, return_index=True)
        keys = self.key.codes[rows].tolist()
        return [Reject(at, cause, detail, self.key.values[key]) for at, key in zip(origins.tolist(), keys, strict=True)]

    def dump(self) -> list[Any]:
        texts = [column.dump() for column in (self.key, *self.labels)]
        count = self.count if (self.count != 1).any() else None
        leads = self.leads if self.leads is None or self.leads.any() else self.leads[:1]  # one 0 stands for all
        return [
            self.time,
            self.origin,
            count,
            texts,
            self.numbers,
            leads,
            self.channels,
            self.ids,
            self.group and self.group.dump(),
        ]

    @classmethod
    def load(cls, state: list[Any]) -> "Batch":
        time, origin, count, texts, numbers, *since_version_2 = state
        leads, channels, ids, group = since_version_2 or [None] * 4
        key, *labels = map(Labels.load, texts)
        if count is None:
            count = np.ones(len(time), np.int64)
        if leads is not None and len(leads) < len(time):
            leads = np.zeros(len(time), np.int32)
        return cls(time, origin, count, key, labels, numbers, leads, channels, ids, group and Labels.load(group))
