"""Decides when a shard's windows may close, given that its rows come through several source partitions.

A key's clock alone is not enough: an older record may still sit in another partition. So the gate notes the clocks,
waits a moment for records in flight, asks Kafka where the partitions end, and opens once the shard has read that far.
"""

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
REPLAY_SETTLE = 2 * SECOND
"""A producer that replays history at full speed has more in flight, and nobody is waiting on the result."""
HOLD_ROWS = 500_000
"""With more rows than this waiting behind a backlog, windows close as far as every backlogged partition has come."""
MAX_ROWS = 16_000_000
"""With more than this, they close by their keys' clocks alone."""

_MAX_NOTES = 64
_IDLE_CHECK = SECOND

Ends = Mapping[int, int]


@dataclass(slots=True)
class PendingClose:
    clocks: Clocks
    taken: int
    replay: bool = False
    live: bool = False
    idle: bool = False
    ends: Ends | None = None


class Watermark:
    def __init__(self, windower: Windower, window: int, shards: int) -> None:
        self._windower, self._window = windower, window
        self._hold_rows = max(HOLD_ROWS // shards, HOLD_ROWS // 5)
        self._notes: deque[PendingClose] = deque()
        self._earliest: dict[int, int] = {}
        self._heard = self._idle_checked = self._front = self._front_at = NEVER
        self._unnoted, self._live = True, False

    def heard(self, partition: int, earliest: int, now: int) -> None:
        """A fetch from this partition held events from `earliest` on."""
        self._earliest[partition], self._heard, self._unnoted = earliest, now, True

    def release(self, read: Ends, ends: Callable[[], Ends], now: int) -> Iterator[Closed]:
        """Closes what may close. `read` is how far the shard has read; `ends` asks Kafka."""
        self._note(now)
        for note in self._notes:
            if note.ends is None and self._settled(note, now):
                note.ends = ends()
        passed = []
        while self._notes and self._notes[0].ends is not None and not _behind(read, self._notes[0].ends):
            passed.append(self._notes.popleft())
        # Clocks only move forward, so the last note of each kind stands for those before it.
        for note in {note.idle: note for note in passed}.values():
            if note.idle:  # unless the key has spoken since
                clocks = np.minimum(note.clocks, self._windower.idle_clocks(now)[: len(note.clocks)])
                yield self._windower.time_out(clocks)
            else:
                yield self._windower.close(note.clocks, caught_up=True)

        if self._notes and self._windower.buffer.size > self._hold_rows and self._heard == now:
            limit = min((self._earliest.get(partition, NEVER) for partition in _behind(read, ends())), default=None)
            if self._windower.buffer.size > MAX_ROWS:
                limit = FOREVER
            if limit is not None:
                yield self._windower.close(self._windower.clocks(limit), caught_up=False)

    def _note(self, now: int) -> None:
        if len(self._notes) >= _MAX_NOTES:
            return
        if self._unnoted:
            self._unnoted, clocks = False, self._windower.clocks()
            if self._windower.due(clocks).any() and not (
                self._notes and np.array_equal(clocks, self._notes[-1].clocks)
            ):
                front = int(clocks.max())
                step = front - self._front
                if step:
                    self._live = step <= 2 * (now - self._front_at) and self._front != NEVER
                replay = step > 2 * self._window + SECOND
                self._notes.append(PendingClose(clocks, now, replay, self._live and not replay))
                self._front, self._front_at = front, now if step else self._front_at
        if now - self._idle_checked >= _IDLE_CHECK:
            self._idle_checked, clocks = now, self._windower.idle_clocks(now)
            if self._windower.due(clocks, empties=False).any() or self._windower.silent(clocks).any():
                self._notes.append(PendingClose(clocks, now, idle=True))

    def _settled(self, note: PendingClose, now: int) -> bool:
        if note.replay and now - self._heard < SETTLE:
            return now - note.taken >= REPLAY_SETTLE
        return now - note.taken >= (LIVE_SETTLE if note.live else SETTLE)


def _behind(read: Ends, ends: Ends) -> list[int]:
    return [partition for partition, end in ends.items() if read.get(partition, 0) < end]
