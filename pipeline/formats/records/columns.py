"""Fields as they were read, to a batch. Every format ends here, so all of them agree on what a value means."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.batch import FILTERED, NO_ID, Batch, Labels, Reject
from regimewatch.pipeline.formats import limits
from regimewatch.pipeline.formats.records.envelopes import TIME
from regimewatch.pipeline.formats.values.bins import binned
from regimewatch.pipeline.formats.values.categories import NESTED_VALUE, parse_categories
from regimewatch.pipeline.formats.values.dates import order_shown
from regimewatch.pipeline.formats.values.numbers import LARGEST, ParsedNumbers, parse_numbers
from regimewatch.pipeline.formats.values.spans import NULL, TEXT, Column, Spans
from regimewatch.pipeline.formats.values.times import NO_TIME, parse_times
from regimewatch.pipeline.tensors import MISSING
from regimewatch.schemas.streams import Markers, Stream

_MIDNIGHT = re.compile(r"[T ]0?0:00(:00)?$")


@dataclass(frozen=True, slots=True)
class Decoded:
    """The usable rows of some records, and why the others were rejected."""

    batch: Batch
    rejects: list[Reject]
    """At most one for each record, in the order of the records."""
    seen: set[str]
    """The configured fields that some record had."""


def wanted_fields(stream: Stream) -> list[str]:
    names = (
        *stream.times,
        *stream.keys,
        stream.cycle,
        *(stream.pivot or stream.fields),
        stream.unique,
        stream.peer_field,
    )
    return list(dict.fromkeys(filter(None, (*names, *stream.where))))


def to_batch(
    stream: Stream,
    columns: Mapping[str, Column],
    origin: NDArray[np.int64],
    rejects: list[Reject],
    stamps: NDArray[np.int64] | None = None,
) -> Decoded:
    """`rejects` are the records that could not be read. `stamps` are Kafka's, for a stream that names no time."""
    rows = len(origin)
    parts = [parse_categories(columns[name]) for name in stream.keys]
    key = reduce(_joined, parts) if parts else Labels.blank(rows)
    row_filter = _RowFilter(origin, key, rejects)
    for name, allowed in stream.where.items():
        row_filter.pass_only(parse_categories(columns[name]), allowed if isinstance(allowed, list) else [allowed])

    for name, part in zip(stream.keys, parts, strict=True):
        row_filter.check_key(part, name)
    if parts[1:]:
        row_filter.check_labels(key, "/".join(stream.keys), limits.KEY_LENGTH)
    time = _times(stream, columns, stamps, row_filter)
    texts = [stream.cycle] if stream.cycle else stream.attributes
    labels = [_categories(stream, name, columns[name], row_filter) for name in texts]
    ids = group = None
    if stream.unique:
        row_filter.check_labels(unique := parse_categories(columns[stream.unique]), stream.unique, limits.VALUE_LENGTH)
        ids = np.fromiter(map(_id_of, unique.values), np.int64, len(unique.values))[unique.codes]
    if stream.peer_field:
        group = parse_categories(columns[stream.peer_field])
        row_filter.check_labels(group, stream.peer_field, limits.KEY_LENGTH)

    numbers = _numbers(stream, columns, row_filter)
    batch = Batch(time, origin, np.ones(rows, np.int64), key, labels, numbers, None, stream.channels, ids, group)
    seen = {name for name in wanted_fields(stream) if has_any(columns[name])}
    return Decoded(batch if row_filter.keep.all() else batch.take(row_filter.keep), row_filter.rejects(), seen)


class _RowFilter:
    """Decides which rows are kept, and gives each rejected record its first cause."""

    def __init__(self, origin: NDArray[np.int64], key: Labels, rejects: list[Reject]) -> None:
        self.keep = np.ones(len(origin), np.bool_)
        self._origin = origin
        self._key = key
        self._rejects = {reject.origin: reject for reject in reversed(rejects)}
        self._is_filtered = np.zeros(len(origin), np.bool_)

    def pass_only(self, column: Labels, allowed: Sequence[Any]) -> None:
        wanted = set(parse_categories(allowed).values)
        self._is_filtered |= np.array([value not in wanted for value in column.values], np.bool_)[column.codes]
        self.keep &= ~self._is_filtered

    def drop(self, rows: NDArray[np.bool_], cause: str, detail: Callable[[int], str]) -> None:
        self.report(np.flatnonzero(rows & self.keep).tolist(), cause, detail)
        self.keep &= ~rows

    def report(self, rows: list[int], cause: str, detail: Callable[[int], str]) -> None:
        for row in rows:
            origin = int(self._origin[row])
            key = self._key.values[self._key.codes[row]]
            if origin not in self._rejects and not self._is_filtered[row]:
                usable = NESTED_VALUE not in key and len(key) <= limits.KEY_LENGTH
                self._rejects[origin] = Reject(origin, cause, detail(row), key if usable else "")

    def check_key(self, column: Labels, name: str) -> None:
        self.check_labels(column, name, limits.KEY_LENGTH)
        if MISSING in column.values:
            self.drop(column.codes == column.values.index(MISSING), "missing_key", lambda _: f"{name!r} has no value")

    def check_labels(self, column: Labels, name: str, limit: int) -> None:
        if NESTED_VALUE in column.values:
            nested = column.codes == column.values.index(NESTED_VALUE)
            self.drop(nested, "bad_value", lambda _: f"{name!r} holds a list or an object, not one value")
        if max(map(len, column.values), default=0) > limit:
            long = np.array([len(value) > limit for value in column.values])
            self.drop(long[column.codes], "too_long", lambda _: f"{name!r} is longer than {limit:,} characters")

    def rejects(self) -> list[Reject]:
        if self._is_filtered.any():  # a record counts as filtered only if that is all there is to say of it
            for origin in np.setdiff1d(self._origin[self._is_filtered], self._origin[self.keep]).tolist():
                self._rejects.setdefault(origin, Reject(origin, FILTERED, ""))
        origins = sorted(self._rejects)
        for origin in np.intersect1d(origins, self._origin[self.keep]).tolist() if origins else ():
            self._rejects[origin].used_in_part = True
        return [self._rejects[origin] for origin in origins]


def _joined(first: Labels, second: Labels) -> Labels:
    size = len(second.values)
    pairs, codes = np.unique(first.codes.astype(np.int64) * size + second.codes, return_inverse=True)
    joined = Labels.of([f"{first.values[pair // size]}/{second.values[pair % size]}" for pair in pairs.tolist()])
    return Labels(joined.codes[codes], joined.values)


def _categories(stream: Stream, name: str, column: Column, row_filter: _RowFilter) -> Labels:
    if name not in stream.bins:
        labels = parse_categories(column, stream.markers(name))
        row_filter.check_labels(labels, name, limits.VALUE_LENGTH)
        return labels
    values, unread, _ = parse_numbers(column, stream.decimal, stream.markers(name))
    row_filter.report(unread, "bad_number", partial(_complaint, name, column, "a number; see `missing`"))
    return binned(values, stream.bins[name])


def _id_of(text: str) -> int:
    return NO_ID if text == MISSING else int.from_bytes(blake2b(text.encode(), digest_size=8).digest(), signed=True)


def has_any(column: Column) -> bool:
    if not isinstance(column, Spans):
        return any(each is not None for each in column)
    return len(column) > 0 and bool(column.kinds[0] > NULL or column.kinds.max() > NULL)


def _is_blank(column: Column) -> NDArray[np.bool_]:
    if not isinstance(column, Spans):
        return np.array([value in (None, "") for value in column], np.bool_)
    return np.asarray((column.kinds <= NULL) | ((column.kinds == TEXT) & (column.starts == column.ends)))


def _take(column: Column, rows: NDArray[np.int64]) -> Column:
    """`rows` are distinct and in order."""
    if len(rows) == len(column):
        return column
    return column.take(rows) if isinstance(column, Spans) else [column[row] for row in rows.tolist()]


def _times(
    stream: Stream, columns: Mapping[str, Column], stamps: NDArray[np.int64] | None, row_filter: _RowFilter
) -> NDArray[np.int64]:
    parts = [columns[name] for name in stream.times] or [Spans.absent(len(row_filter.keep))]
    column = join_times(*parts) if parts[1:] else parts[0]
    if stamps is not None:
        time = stamps
    elif has_any(column):
        time = parse_times(column, stream.timezone, stream.time_format)
    else:
        time = np.full(len(column), NO_TIME)
    if not (unread := time == NO_TIME).any():
        return time
    absent = unread & _is_blank(column)
    if TIME in columns:  # the envelope's own timestamp stands in
        time[absent] = parse_times(_take(columns[TIME], np.flatnonzero(absent)), stream.timezone)
        if not (unread := time == NO_TIME).any():
            return time
    ambiguous = unread & ~absent
    ambiguous[ambiguous] = [
        not stream.time_format and isinstance(value, str) and order_shown(value) == "either"
        for value in _take(column, np.flatnonzero(ambiguous))
    ]
    name = " and ".join(stream.times)
    lack = f"{name!r} has no value" if name else "the record has no timestamp; set `time` to a field"
    row_filter.drop(absent & unread, "missing_time", lambda _: lack)
    remedy = 'set time_format = "day-first" or "month-first"'
    row_filter.drop(ambiguous, "ambiguous_time", lambda row: f"{column[row]!r:.80} may be read two ways; {remedy}")
    row_filter.drop(unread, "bad_time", partial(_complaint, name, column, "a time; see `time_format`"))
    return time


def join_times(days: Column, clocks: Column) -> list[Any]:
    """A date and a time of day as one text. A spreadsheet may give the date a time of midnight."""
    pairs = zip(days, clocks, strict=True)
    return [day and clock and f"{_MIDNIGHT.sub('', str(day).strip())} {str(clock).strip()}" for day, clock in pairs]


def _numbers(stream: Stream, columns: Mapping[str, Column], row_filter: _RowFilter) -> NDArray[np.float64]:
    """A bad value costs only itself: the row's other channels are kept."""
    names = stream.pivot[1:] or stream.channels  # a pivot is the field with the channel's name, then the value's
    sensor = parse_categories(columns[stream.pivot[0]]) if stream.pivot else None
    numbers = np.empty((len(row_filter.keep), len(names)))
    for position, name in enumerate(names):
        if sensor is not None and isinstance(stream.missing, dict):
            parsed = _parse_by_channel(columns[name], sensor, stream.decimal, stream.missing)
        else:
            parsed = parse_numbers(columns[name], stream.decimal, stream.markers(name))
        numbers[:, position], unread, not_finite = parsed
        if unread or not_finite:
            complaint = partial(_complaint, name, columns[name])
            row_filter.report(unread, "bad_number", partial(complaint, "a number; see `missing`"))
            row_filter.report(not_finite, "not_finite", partial(complaint, f"a number within ±{LARGEST:g}"))
    if sensor is not None:
        chosen = np.array([[value == name for name in stream.channels] for value in sensor.values], np.bool_)
        numbers = np.where(chosen.reshape(-1, len(stream.channels))[sensor.codes], numbers, np.nan)
    if names and (absent := np.isnan(numbers)).any():
        row_filter.drop(np.asarray(absent.all(axis=1)), "no_reading", lambda _: "none of the channels has a value")
    return numbers


def _parse_by_channel(
    column: Column, sensor: Labels, decimal: str | None, missing: Mapping[str, Markers]
) -> ParsedNumbers:
    """As `parse_numbers`, where each row names its channel and so has its own markers."""
    values = np.empty(len(column))
    unread = []
    not_finite = []
    groups = np.array([code if name in missing else -1 for code, name in enumerate(sensor.values)])[sensor.codes]
    for group in np.unique(groups).tolist():
        rows = np.flatnonzero(groups == group)
        own = _take(column, rows)
        values[rows], own_unread, own_not_finite = parse_numbers(
            own, decimal, missing[sensor.values[group]] if group >= 0 else ()
        )
        unread += rows[own_unread].tolist()
        not_finite += rows[own_not_finite].tolist()
    return ParsedNumbers(values, sorted(unread), sorted(not_finite))


def _complaint(name: str, column: Column, wanted: str, row: int) -> str:
    return f"{name!r} is {column[row]!r:.80}, which is not {wanted}"
