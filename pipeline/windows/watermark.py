"""When a shard's windows may close, given that its rows come through several source partitions."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from regimewatch.pipeline.windows.clocks import FOREVER, NEVER
from regimewatch.pipeline.windows.windower import Clocks, Closed, Windower
from regimewatch.schemas.durations import MILLISECOND, SECOND

LIVE_SETTLE = 40 * MILLISECOND
"""While event time keeps pace with the wall clock, `grace` covers records in flight."""
SETTLE = 150 * MILLISECOND
"""How long to wait for records in flight before asking where the partitions end."""
REPLAY_SETTLE = 2 * SECOND
"""A producer that replays history at full speed has more in flight, and nobody is waiting on the result."""
HOLD_ROWS = 500_000
"""With more rows than this waiting behind a backlog, windows close as far as every backlogged partition has come."""
MAX_ROWS = 16_000_000
"""With more than this, they close by their keys' clocks alone."""

_MAX_PENDING = 64
"""Closes that may wait at once. Past this, a later one covers what was not queued."""
_IDLE_CHECK_INTERVAL = SECOND
"""How often to look for keys that have gone quiet."""
_LOOK_INTERVAL_PER_KEY = 4
"""Microseconds. A look at the clocks takes time for every key, so a large shard takes fewer."""

Ends = Mapping[int, int]
"""An offset for each source partition."""


@dataclass(slots=True)
class PendingClose:
    """A snapshot of the keys' clocks. Windows close up to it once the shard has read as far as `ends`."""

    clocks: Clocks
    taken: int
    """When, by the wall clock."""
    read: Ends
    """How far the shard had read by then."""
    replay: bool = False
    """Whether event time had leapt by several windows, as it does when history is replayed."""
    live: bool = False
    """Whether event time was keeping pace with the wall clock."""
    idle: bool = False
    """Whether these are the clocks of quiet keys, run on by the wall clock."""
    ends: Ends | None = None
    """None until records in flight have had time to arrive."""


class Watermark:
    """Holds a shard's windows open until no older record can be waiting in Kafka.

    One key's records may be spread over partitions that are read at different speeds, so its clock can pass the end of
    a window whose records are still unread. The watermark takes a snapshot of the clocks, gives records in flight a
    moment to arrive, and fetches the partitions' end offsets. When the shard has read up to those, it closes the
    windows that the snapshot had passed. A large backlog closes them sooner: see HOLD_ROWS and MAX_ROWS.
    """

    def __init__(self, windower: Windower, window: int, shards: int, keys_at_once: int = 2**31) -> None:
        self._keys_at_once = keys_at_once
        self._windower = windower
        self._window = window
        self._hold_rows = max(HOLD_ROWS // shards, HOLD_ROWS // 5)
        self._pending: deque[PendingClose] = deque()
        self._earliest: dict[int, int] = {}
        self._heard = NEVER  # the wall clock at the last fetch
        self._idle_checked = self._looked_at = NEVER
        self._front = NEVER  # the furthest clock in the last snapshot
        self._front_at = NEVER  # the wall clock when that last moved
        self._has_new_rows = True
        self._live = False
        self.settled: Ends = {}
        """Every window that the records before these offsets allow to close has closed."""

    def heard(self, partition: int, earliest: int, now: int) -> None:
        """A fetch from this partition held events from `earliest` on."""
        self._earliest[partition] = earliest
        self._heard = now
        self._has_new_rows = True

    def release(self, read: Ends, ends: Callable[[], Ends], now: int) -> Iterator[Closed]:
        """Closes what may close. `read` is how far the shard has read; `ends` asks Kafka."""
        self._queue_closes(read, now)
        for close in self._pending:
            if close.ends is None and self._settled(close, now):
                close.ends = ends()
        passed = []
        while self._pending and self._pending[0].ends is not None and not _behind(read, self._pending[0].ends):
            passed.append(self._pending.popleft())
        # Clocks only move forward, so the last close of each kind stands for those before it.
        for close in {close.idle: close for close in passed}.values():
            if close.idle:  # unless the key has spoken since
                clocks = np.minimum(close.clocks, self._windower.idle_clocks(now)[: len(close.clocks)])
                is_due = self._windower.due(clocks, empties=False) | self._windower.silent(clocks)
                yield from map(self._windower.time_out, self._windower.shares(clocks, is_due, self._keys_at_once))
            else:
                yield from self._close(close.clocks, caught_up=True)
                self.settled = close.read
        if not self._has_new_rows and all(close.idle for close in self._pending):
            self.settled = dict(read)

        if self._pending and self._windower.buffer.size > self._hold_rows and self._heard == now:
            limit = min((self._earliest.get(partition, NEVER) for partition in _behind(read, ends())), default=None)
            if self._windower.buffer.size > MAX_ROWS:
                limit = FOREVER
            if limit is not None:
                yield from self._close(self._windower.clocks(limit), caught_up=False)

    @property
    def is_waiting(self) -> bool:
        """Whether windows may soon close although no more rows come."""
        return bool(self._pending) or self._has_new_rows

    def _close(self, clocks: Clocks, *, caught_up: bool) -> Iterator[Closed]:
        for some in self._windower.shares(clocks, self._windower.due(clocks), self._keys_at_once):
            yield self._windower.close(some, caught_up=caught_up)

    def _queue_closes(self, read: Ends, now: int) -> None:
        if len(self._pending) >= _MAX_PENDING:
            return
        pause = _LOOK_INTERVAL_PER_KEY * len(self._windower.keys)
        if self._has_new_rows and now - self._looked_at >= pause:
            self._has_new_rows = False
            self._looked_at = now
            clocks = self._windower.clocks()
            if self._windower.due(clocks).any() and not (
                self._pending and np.array_equal(clocks, self._pending[-1].clocks)
            ):
                front = int(clocks.max())
                step = front - self._front
                if step:
                    self._live = step <= 2 * (now - self._front_at) and self._front != NEVER
                replay = step > 2 * self._window + SECOND
                self._pending.append(PendingClose(clocks, now, dict(read), replay, self._live and not replay))
                self._front = front
                self._front_at = now if step else self._front_at
        if now - self._idle_checked >= max(_IDLE_CHECK_INTERVAL, 48 * pause):
            self._idle_checked = now
            clocks = self._windower.idle_clocks(now)
            if self._windower.due(clocks, empties=False).any() or self._windower.silent(clocks).any():
                self._pending.append(PendingClose(clocks, now, dict(read), idle=True))

    def _settled(self, close: PendingClose, now: int) -> bool:
        if close.replay and now - self._heard < SETTLE:
            return now - close.taken >= REPLAY_SETTLE
        return now - close.taken >= (LIVE_SETTLE if close.live else SETTLE)


def _behind(read: Ends, ends: Ends) -> list[int]:
    return [partition for partition, end in ends.items() if read.get(partition, 0) < end]
