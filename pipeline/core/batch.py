"""Events or readings as columns. Times are microseconds since the epoch."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Rows = NDArray[np.bool_] | NDArray[np.int64] | slice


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

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def concat(cls, parts: Sequence["Batch"]) -> "Batch":
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.origin for part in parts]),
            np.concatenate([part.count for part in parts]),
            Labels.concat([part.key for part in parts]),
            [Labels.concat(column) for column in zip(*(part.labels for part in parts), strict=True)],
            np.concatenate([part.numbers for part in parts]),
        )

    def take(self, rows: Rows) -> "Batch":
        if isinstance(rows, np.ndarray) and rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        labels = [column.take(rows) for column in self.labels]
        time, origin, count = (_take(column, rows) for column in (self.time, self.origin, self.count))
        return Batch(time, origin, count, self.key.take(rows), labels, _take(self.numbers, rows))

    def reject(self, cause: str, detail: str) -> list[Reject]:
        """One reject for each record among these rows."""
        origins, rows = np.unique(self.origin, return_index=True)
        keys = self.key.codes[rows].tolist()
        return [Reject(at, cause, detail, self.key.values[key]) for at, key in zip(origins.tolist(), keys, strict=True)]

    def dump(self) -> list[Any]:
        texts = []
        for column in (self.key, *self.labels):
            used = column.compact()
            texts.append([used.codes.astype(np.min_scalar_type(len(used.values))), used.values])
        count = self.count if (self.count != 1).any() else None
        return [self.time, self.origin, count, texts, self.numbers]

    @classmethod
    def load(cls, state: list[Any]) -> "Batch":
        time, origin, count, texts, numbers = state
        key, *labels = (Labels(codes.astype(np.int32), values) for codes, values in texts)
        return cls(time, origin, np.ones(len(time), np.int64) if count is None else count, key, labels, numbers)
