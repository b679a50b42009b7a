"""Holds each key's rows until its windows close. When they close may vary; what they hold does not."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.channels.converter import Converter
from regimewatch.pipeline.core.batch import MIN_LEAD, Batch, Dictionary, Reject
from regimewatch.pipeline.tensors import Windows
from regimewatch.pipeline.windows.arrivals import Arrivals
from regimewatch.pipeline.windows.buffer import Buffer
from regimewatch.pipeline.windows.clocks import BLANK, FOREVER, NEVER, STAMP_ERROR, advance
from regimewatch.pipeline.windows.duplicates import drop_duplicates
from regimewatch.pipeline.windows.ending import common_end
from regimewatch.pipeline.windows.events import EventCutter
from regimewatch.pipeline.windows.runs import EventRuns, Runs
from regimewatch.pipeline.windows.sensors import CycleCutter, SensorCutter
from regimewatch.pipeline.windows.strays import real_span
from regimewatch.schemas.durations import DAY, MILLISECOND, MINUTE, SECOND, spell
from regimewatch.schemas.streams import Stream

IDLE_TIMEOUT = MINUTE
"""How long a key must be quiet, by the wall clock, before its clock runs on without it."""

Clocks = NDArray[np.int64]
"""How far each key may close, by the key's number."""
_TRUSTED_STEP_WINDOWS = 10
"""A key's clock follows a step of up to this many windows, plus `grace`, at once."""
_STRAY_GAP = 731 * DAY
"""Rows further than this from the rest of their key may come from a wrong clock."""
_STRAY_GAP_WINDOWS = 100
"""The same in windows, where that is longer."""
_SILENCE_BACKOFF = 8
"""A silence is reported again when it has grown by its length over this."""


@dataclass(slots=True)
class Closed:
    """What one close gave: runs of windows, rows that were dropped, and silences."""

    keys: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    """The numbers of the keys whose marks moved."""
    runs: Runs | None = None
    rejects: list[Reject] = field(default_factory=list)
    silences: list[tuple[str, int, int]] = field(default_factory=list)
    """Keys that have sent nothing from the one time to the other, by the wall clock or at the input's end."""
    arrivals: Arrivals = field(default_factory=Arrivals)
    is_end: bool = False
    """Whether it is the last of an input."""

    def windows(self, at: int, converter: Converter) -> Iterator[Windows]:
        """The runs of the key at this position. If the input has ended, the last is cut short."""
        assert self.runs is not None
        for run, following in pairwise(chain(self.runs.windows(at, converter), [None])):
            assert run is not None
            yield replace(run, cut_short=True) if following is None and self.arrivals.has_ended else run


class Windower:
    """Groups rows into event-time windows, for each key of a stream.

    `add` buffers rows, moves each key's clock, and rejects rows whose window has closed. The caller decides when
    windows close, by passing `clocks()` to `close`: a Watermark does for Kafka, and `closings` for a file. A Cutter
    then turns the rows into tensors, which do not depend on the order in which the rows came.
    """

    def __init__(self, stream: Stream, unnamed_channels: Sequence[str] | None = None) -> None:
        """Rows that do not name their channels have `unnamed_channels`, or else the stream's."""
        self._stream = stream
        self._unnamed_channels = unnamed_channels or stream.channels
        self._converters = cache(lambda _: Converter(stream))
        self._cutter: EventCutter | SensorCutter = (
            EventCutter if stream.kind == "events" else CycleCutter if stream.cycle else SensorCutter
        )(stream)
        self._timeout = max(IDLE_TIMEOUT, stream.window) if stream.cycle else IDLE_TIMEOUT
        self._tolerance = max(MIN_LEAD, stream.window) + stream.grace
        self._near = _TRUSTED_STEP_WINDOWS * stream.window + stream.grace
        self._far = max(_STRAY_GAP, _STRAY_GAP_WINDOWS * stream.window)
        self._keys = Dictionary()
        self._marks = np.full(16, BLANK)
        can_squash = not stream.unique  # a merged row has no id
        self.buffer = Buffer(self._cutter.squash if isinstance(self._cutter, EventCutter) and can_squash else None)

    @property
    def keys(self) -> list[str]:
        return self._keys.values

    @property
    def numbers(self) -> Mapping[str, int]:
        """Each key's position in `keys`."""
        return self._keys.positions

    def marks(self, keys: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """As `mark`, by the keys' numbers."""
        return self._marks["closed"][keys], self._marks["latest"][keys]

    def tensors(self, closed: Closed) -> Iterator[tuple[str, Windows]]:
        """For a caller that has no engine. Each close must be read once, and in turn."""
        for at, number in enumerate(closed.runs.keys.tolist() if closed.runs else ()):
            for windows in closed.windows(at, self._converters(number)):
                yield self.keys[number], windows

    def mark(self, key: str) -> tuple[int, int]:
        """What a checkpoint keeps of a key: the time before which all is closed, and its last time in there."""
        mark = self._marks[self._keys.positions[key]]
        return int(mark["closed"]), int(mark["latest"])

    def heard_until(self, key: str) -> int:
        """The end of the key's last window that has rows, or is closed."""
        mark = self._marks[self._keys.positions[key]]
        return int(mark["closed"] if mark["last"] == NEVER else self._cutter.end_of(np.array([mark["last"]]))[0])

    def restore(self, marks: Mapping[str, tuple[int, int]], journal: Iterable[Batch], now: int) -> None:
        self._keys = Dictionary(marks)
        self._marks = np.full(len(marks) + 16, BLANK)
        known = self._marks[: len(marks)]
        known["closed"], known["latest"] = np.array(list(marks.values()), np.int64).reshape(-1, 2).T
        known["clock"] = known["closed"]
        known["heard"] = now
        for rows in journal:
            self._buffer_in_time(self._admit(self._match_channels(rows)[0])[0], now)  # the others have been used

    def add(self, rows: Batch, now: int) -> list[Reject]:
        """`now` is the wall clock, in microseconds from any start."""
        rows, rejects = self._match_channels(rows)
        rows, refused = self._admit(rows)
        late, reached = self._buffer_in_time(rows, now)
        return rejects + refused + (self._reject_late(rows.take(late), reached) if len(reached) else [])

    def _buffer_in_time(self, rows: Batch, now: int) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
        """Says which rows are late, and for each of those how far its key's clock had come."""
        leads = np.zeros(0, np.int32) if rows.leads is None else rows.leads
        late, reached = advance(
            self._marks, rows.key.codes, rows.time, leads, self._tolerance, self._near, self._far, self._timeout, now
        )
        if len(reached) < len(rows):
            self.buffer.add(rows.take(~late) if len(reached) else rows)
        return late, reached

    def clocks(self, limit: int = FOREVER) -> Clocks:
        """Where the keys stand now. Rows from `limit` on may still be on their way."""
        return self._boundaries(np.minimum(self._marks["clock"][: len(self.keys)], limit))

    def idle_clocks(self, now: int) -> Clocks:
        """Where quiet keys would stand, had their clocks run on; NEVER for the others."""
        marks = self._marks[: len(self.keys)]
        quiet = now - marks["heard"]
        clock = np.where(marks["clock"] == NEVER, marks["previous"], marks["clock"])
        return self._boundaries(np.where((quiet >= self._timeout) & (clock != NEVER), clock + quiet, NEVER))

    def due(self, clocks: Clocks, *, empties: bool = True) -> NDArray[np.bool_]:
        """Which keys have a window to close."""
        marks = self._marks[: len(clocks)]
        passed = (clocks > marks["closed"]) & (marks["closed"] != NEVER)
        due: NDArray[np.bool_] = (clocks > marks["first"]) | (passed & empties)
        return due

    def close(self, clocks: Clocks, *, caught_up: bool, empties: bool = True) -> Closed:
        """Closes the windows before `clocks`.

        `caught_up` says that no older rows are on their way. Without `empties`, a key closes no further than its
        last window with rows, so that a device which was cut off can still deliver.
        """
        keys = np.flatnonzero(self.due(clocks, empties=empties))
        if not len(keys):
            return Closed()
        strays = self._drop_strays(keys, trailing=caught_up) + self._drop_refuted(STAMP_ERROR)
        limits = np.full(len(self.keys), NEVER)
        limits[keys] = clocks[keys]
        waiting = self.buffer.view(keys)
        if empties and (whole := self._cutter.whole_until(waiting, limits)) is not limits:
            keys = np.flatnonzero(self.due(whole))
            limits = np.full(len(self.keys), NEVER)
            limits[keys] = whole[keys]
        stream, marks = self._stream, self._marks
        arrivals = Arrivals(waiting, self.numbers, stream.grace, self._cutter.boundary, count=self.buffer.size)
        before = marks[keys]
        marks["first"][keys] = FOREVER
        marks["last"][keys] = NEVER
        rows = self.buffer.close(limits, marks)
        if stream.unique:
            rows, duplicates = drop_duplicates(rows, self._cutter.end_of(rows.time), stream.unique)
            strays += duplicates
            marks["latest"][keys] = before["latest"]
            np.maximum.at(marks["latest"], rows.key.codes, rows.time)

        used = marks["latest"][keys] != NEVER
        keys = keys[used]
        before = before[used]
        until = limits[keys]
        if not empties:
            until = np.minimum(until, self._cutter.end_of(marks["latest"][keys]))
        marks["closed"][keys] = until = np.maximum(until, before["closed"])
        marks["probe"][keys] = NEVER
        marks["clock"][keys] = np.maximum(marks["clock"][keys], until)
        runs: Runs | None = None
        if isinstance(self._cutter, SensorCutter):
            runs = self._cutter.cut(rows) if len(rows) else None
        elif len(keys):
            runs = EventRuns.of(self._cutter.cut(rows, keys, before, until))
        return Closed(keys, runs, strays, arrivals=arrivals)

    def shares(self, clocks: Clocks, is_chosen: NDArray[np.bool_], most: int) -> Iterator[Clocks]:
        """The clocks of the chosen keys, so many at a time, with NEVER for all others."""
        keys = np.flatnonzero(is_chosen)
        for start in range(0, len(keys), most):
            some = keys[start : start + most]
            own = np.full(some[-1] + 1, NEVER)
            own[some] = clocks[some]
            yield own

    def flush(self) -> Closed:
        """Closes every open window, as the end of a file does."""
        return next(self.flushes(len(self.keys) + 1))

    def flushes(self, most: int) -> Iterator[Closed]:
        """The same, for so many keys at a time."""
        strays = self._drop_strays(np.arange(len(self.keys)), trailing=True)
        strays += self._drop_refuted(0)  # no better proof will come
        clocks = np.full(len(self.keys), FOREVER)
        is_due = self.due(clocks, empties=False)
        for some in self.shares(clocks, is_due, most) if is_due.any() else [clocks]:
            closed = self.close(some, caught_up=False, empties=False)
            closed.rejects += strays
            closed.arrivals.has_ended = True
            strays = []
            yield closed

    def common_end(self) -> int | None:
        """After a flush."""
        return common_end(self._marks["closed"][: len(self.keys)], self._stream.window)

    def end(self, until: int | None) -> Closed:
        """After a flush, reports the keys that stopped before the input's `common_end`."""
        closed = self._marks["closed"][: len(self.keys)]
        until = NEVER if until is None else until
        stopped = np.flatnonzero((closed != NEVER) & (closed <= until - self._timeout)).tolist()
        silences = [(self.keys[key], int(closed[key]), until) for key in stopped]
        return Closed(silences=silences, arrivals=Arrivals(has_ended=True), is_end=True)

    def silent(self, clocks: Clocks) -> NDArray[np.bool_]:
        """Which keys' silence is due to be judged, given `idle_clocks`."""
        marks = self._marks[: len(clocks)]
        due: NDArray[np.bool_] = (clocks > np.maximum(marks["closed"], marks["probe"])) & (marks["closed"] != NEVER)
        return due

    def time_out(self, clocks: Clocks) -> Closed:
        """Closes quiet keys' last windows, given `idle_clocks`, and reports their silence ever more rarely."""
        closed = self.close(clocks, caught_up=True, empties=False)
        for key in np.flatnonzero(self.silent(clocks)).tolist():
            since, until = int(self._marks["closed"][key]), int(clocks[key])
            self._marks["probe"][key] = until + (until - since) // _SILENCE_BACKOFF
            closed.silences.append((self.keys[key], since, until))
        return closed

    def rest(self, keys: NDArray[np.int64], length: int) -> None:
        """Their silence is not reported again until it has lasted so long."""
        self._marks["probe"][keys] = np.maximum(self._marks["probe"][keys], self._marks["closed"][keys] + length - 1)

    def _boundaries(self, clocks: NDArray[np.int64]) -> Clocks:
        known = clocks > NEVER
        clocks[known] = self._cutter.boundary(clocks[known] - self._stream.grace)
        return clocks

    def _match_channels(self, rows: Batch) -> tuple[Batch, list[Reject]]:
        """Rows in the journal and in blocks may be from before a change to the list of channels."""
        channels, former = self._stream.channels, rows.channels or self._unnamed_channels
        if list(former) == channels:
            return rows if rows.channels == channels else replace(rows, channels=channels), []
        rows = rows.with_channels(channels, former)
        is_empty = np.asarray(np.isnan(rows.numbers).all(axis=1))
        rejects = rows.take(is_empty).reject("no_reading", "its channels have been removed from `channels`")
        rows = rows.take(~is_empty)
        for reject, is_used in zip(rejects, np.isin([each.origin for each in rejects], rows.origin), strict=True):
            reject.used_in_part = bool(is_used)
        return rows, rejects

    def _admit(self, rows: Batch) -> tuple[Batch, list[Reject]]:
        """Numbers the rows' keys, and refuses new ones past the limit."""
        key = rows.key.compact()
        rejects = []
        room = self._stream.max_keys - len(self.keys)
        if len(key.values) > room:
            new = np.array([value not in self._keys.positions for value in key.values])
            refused = (new & (np.cumsum(new) > room))[key.codes]
            detail = f"there are already {self._stream.max_keys:,} keys; check `key`, or raise `max_keys`"
            rejects = rows.take(refused).reject("too_many_keys", detail)
            rows = rows.take(~refused)
            key = rows.key.compact()
        rows = replace(rows, key=self._keys.adopt(key))
        if len(self.keys) > len(self._marks):
            self._marks = np.concatenate((self._marks, np.full(len(self.keys), BLANK)))
        return rows, rejects

    def _reject_late(self, rows: Batch, reached: NDArray[np.int64]) -> list[Reject]:
        """`reached` is how far each row's clock had come when the row arrived."""
        overdue = reached - self._cutter.end_of(rows.time)
        worst_first = np.argsort(-overdue, kind="stable")
        rows, overdue = rows.take(worst_first), overdue[worst_first]
        _, worst_of_record = np.unique(rows.origin, return_index=True)
        unit = SECOND if self._stream.window >= SECOND else MILLISECOND
        rejects = rows.reject("late", "its window had been closed early: by a drain, or before a restart")
        advice = cache(lambda grace: f"its window had closed; a `grace` of {spell(grace)} would have kept it")
        for reject, by in zip(rejects, overdue[worst_of_record].tolist(), strict=True):
            if by >= self._stream.grace:
                reject.needed_grace = (by // unit + 1) * unit
                reject.detail = advice(reject.needed_grace)
        return rejects

    def _drop_strays(self, keys: NDArray[np.int64], trailing: bool) -> list[Reject]:
        marks = self._marks[keys]
        start = np.where(marks["latest"] == NEVER, marks["first"], marks["latest"])
        suspects = keys[marks["last"] > start + self._far]
        if not len(suspects):
            return []
        rows = self.buffer.rows()
        stray = np.zeros(len(rows), np.bool_)
        order = np.argsort(rows.key.codes, kind="stable")
        edges = np.searchsorted(rows.key.codes[order], [suspects, suspects + 1])
        for key, low, high in zip(suspects, *edges, strict=True):
            times = rows.time[order[low:high]]
            first, last = real_span(times, int(self._marks["latest"][key]), self._far, trailing)
            stray[order[low:high]] = (times < first) | (times > last)
            self._marks["clock"][key] = max(self._marks["clock"][key], first)
        if not stray.any():
            return []
        rows = self.buffer.drop(stray)
        self._find_ends()
        return rows.reject("stray_time", "its time is years from the rest of its key's; check the device's clock")

    def _drop_refuted(self, margin: int) -> list[Reject]:
        """Drops doubted rows after which, by more than `margin`, their key has sent a row that is dated earlier."""
        marks = self._marks
        if marks["doubt_from"].min() == FOREVER or (rows := self.buffer.rows()).leads is None:
            return []
        key, leads = rows.key.codes, rows.leads.astype(np.int64) * SECOND
        is_unusual = leads > np.maximum(marks["lead"], 0)[key] + self._tolerance
        is_doubted = is_unusual & (rows.time >= marks["doubt_from"][key])
        is_refuted = is_doubted & (rows.time - leads + margin < marks["returned_at"][key])
        is_waiting = is_doubted & ~is_refuted
        marks["doubt_from"] = FOREVER
        np.minimum.at(marks["doubt_from"], key[is_waiting], rows.time[is_waiting])
        if not is_refuted.any():
            return []
        rows = self.buffer.drop(is_refuted)
        self._find_ends()
        detail = "it is dated ahead of Kafka's timestamp, and of its key's later records; check the device's clock"
        return rows.reject("future_time", detail)

    def _find_ends(self) -> None:
        rows = self.buffer.rows()
        first, last = np.full(len(self._marks), FOREVER), np.full(len(self._marks), NEVER)
        np.minimum.at(first, rows.key.codes, rows.time)
        np.maximum.at(last, rows.key.codes, rows.time)
        self._marks["first"] = first
        self._marks["last"] = last
