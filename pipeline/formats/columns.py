"""Fields as they were read, to a batch. Every format ends here, so all of them agree on what a value means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.batch import Batch, Labels, Reject
from regimewatch.pipeline.formats.numbers import LARGEST, parse_numbers
from regimewatch.pipeline.formats.spans import Column, Spans
from regimewatch.pipeline.formats.times import NO_TIME, parse_times
from regimewatch.pipeline.tensors import MISSING
from regimewatch.schemas.streams import Stream

MAX_KEY_LENGTH = 512  # Postgres indexes up to about 2,700 bytes
MAX_VALUE_LENGTH = 4096

# Postgres takes neither a NUL nor a lone surrogate.
_UNSTORABLE = {0: "\u2400", **dict.fromkeys(range(0xD800, 0xE000), "\ufffd")}
_NESTED = "\x00nested"


@dataclass(frozen=True, slots=True)
class Decoded:
    batch: Batch
    rejects: list[Reject]
    """At most one for each record, in the order of the records."""


def wanted_fields(stream: Stream) -> list[str]:
    return list(dict.fromkeys(name for name in (stream.time, stream.key, stream.cycle, *stream.fields) if name))


def to_batch(
    stream: Stream,
    columns: Mapping[str, Column],
    origin: NDArray[np.int64],
    rejects: list[Reject],
    stamps: NDArray[np.int64] | None = None,
) -> Decoded:
    """`rejects` are the records that could not be read at all. `stamps` serve when the stream names no time."""
    rows = len(origin)
    key = _labels(columns[stream.key]) if stream.key else Labels(np.zeros(rows, np.int32), [""])
    texts = [stream.cycle] if stream.cycle else stream.attributes
    labels = [_labels(columns[name]) for name in texts]
    sieve = _Sieve(origin, key, rejects)

    if stream.key:
        sieve.values(key, stream.key, MAX_KEY_LENGTH)
        if MISSING in key.values:
            sieve.drop(key.codes == key.values.index(MISSING), "missing_key", lambda _: f"{stream.key!r} has no value")
    time = _times(stream, columns, stamps, sieve)
    for name, column in zip(texts, labels, strict=True):
        sieve.values(column, name, MAX_VALUE_LENGTH)

    batch = Batch(time, origin, np.ones(rows, np.int64), key, labels, _numbers(stream, columns, sieve))
    return Decoded(batch if sieve.keep.all() else batch.take(sieve.keep), sieve.rejects())


class _Sieve:
    """Sets rows aside, and keeps the first cause for each record."""

    def __init__(self, origin: NDArray[np.int64], key: Labels, rejects: list[Reject]) -> None:
        self.keep = np.ones(len(origin), np.bool_)
        self._origin, self._key = origin, key
        self._rejects = {reject.origin: reject for reject in reversed(rejects)}

    def drop(self, rows: NDArray[np.bool_], cause: str, detail: Callable[[int], str]) -> None:
        self.report(np.flatnonzero(rows & self.keep).tolist(), cause, detail)
        self.keep &= ~rows

    def report(self, rows: list[int], cause: str, detail: Callable[[int], str]) -> None:
        for row in rows:
            origin, key = int(self._origin[row]), self._key.values[self._key.codes[row]]
            if origin not in self._rejects:
                usable = key != _NESTED and len(key) <= MAX_KEY_LENGTH
                self._rejects[origin] = Reject(origin, cause, detail(row), key if usable else "")

    def values(self, column: Labels, name: str, limit: int) -> None:
        if _NESTED in column.values:
            nested = column.codes == column.values.index(_NESTED)
            self.drop(nested, "bad_value", lambda _: f"{name!r} holds a list or an object, not one value")
        if max(map(len, column.values), default=0) > limit:
            long = np.array([len(value) > limit for value in column.values])
            self.drop(long[column.codes], "too_long", lambda _: f"{name!r} is longer than {limit:,} characters")

    def rejects(self) -> list[Reject]:
        return [self._rejects[origin] for origin in sorted(self._rejects)]


def _times(
    stream: Stream, columns: Mapping[str, Column], stamps: NDArray[np.int64] | None, sieve: _Sieve
) -> NDArray[np.int64]:
    if stream.time is None:
        assert stamps is not None
        sieve.drop(stamps < 0, "missing_time", lambda _: "the record has no timestamp; set `time` to a field")
        return stamps
    column = columns[stream.time]
    time = parse_times(column, stream.timezone)
    if (unread := time == NO_TIME).any():
        absent = unread.copy()
        absent[unread] = [column[row] in (None, "") for row in np.flatnonzero(unread).tolist()]
        sieve.drop(absent, "missing_time", lambda _: f"{stream.time!r} has no value")
        sieve.drop(unread, "bad_time", partial(_complaint, stream.time, column, "a time"))
    return time


def _numbers(stream: Stream, columns: Mapping[str, Column], sieve: _Sieve) -> NDArray[np.float64]:
    """A bad value costs only itself: the row's other channels are kept."""
    numbers = np.empty((len(sieve.keep), len(stream.channels)))
    for position, name in enumerate(stream.channels):
        numbers[:, position], unread, wild = parse_numbers(columns[name])
        sieve.report(unread, "bad_number", partial(_complaint, name, columns[name], "a number"))
        sieve.report(wild, "not_finite", partial(_complaint, name, columns[name], f"a number within ±{LARGEST:g}"))
    if stream.channels and (absent := np.isnan(numbers)).any():
        sieve.drop(np.asarray(absent.all(axis=1)), "no_reading", lambda _: "none of the channels has a value")
    return numbers


def _complaint(name: str, column: Column, wanted: str, row: int) -> str:
    return f"{name!r} is {column[row]!r:.80}, which is not {wanted}"


def _labels(column: Column) -> Labels:
    if isinstance(column, Spans):
        codes, distinct = column.distinct()
    elif set(map(type, column)) <= {str, type(None)}:
        codes, distinct = (raw := Labels.of(column)).codes, raw.values
    else:  # 1, 1.0 and true would be one dictionary key
        return Labels.of(list(map(_spell, column)))
    spelt = Labels.of(list(map(_spell, distinct)))
    return Labels(spelt.codes[codes], spelt.values)


def _spell(value: object) -> str:
    """A value as a category: the text that a CSV file would hold."""
    if isinstance(value, str):
        return value.strip() if value.isascii() and "\0" not in value else value.strip().translate(_UNSTORABLE)
    if value is None:
        return MISSING
    if isinstance(value, bool):
        return "true" if value else "false"
    return repr(value + 0) if isinstance(value, int | float) else _NESTED
