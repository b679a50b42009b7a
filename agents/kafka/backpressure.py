"""Back-pressure among source partitions.

Windows cannot close past the partition that is furthest behind in event time, so whatever is read beyond that point
waits in memory. Partitions that have run too far ahead are therefore left in Kafka for a while.
"""

from collections import deque
from collections.abc import Iterable

AHEAD_ROWS = 300_000
"""How many rows all partitions together may read ahead of the slowest."""


class Backpressure:
    """Is told of each fetch, and says which partitions to pause and to resume."""

    def __init__(self) -> None:
        self._behind: dict[int, int | None] = {}  # partitions with a backlog, and the event time that they are at
        self._ahead: dict[int, deque[tuple[int, int]]] = {}  # the earliest time and the rows of each recent fetch
        self.paused: set[int] = set()

    def assigned(self, partition: int) -> None:
        self._behind[partition], self._ahead[partition] = None, deque()

    def revoked(self, partition: int) -> None:
        self._behind.pop(partition, None)
        self._ahead.pop(partition, None)
        self.paused.discard(partition)

    def fetched(self, partition: int, earliest: int, rows: int) -> None:
        if partition in self._ahead:
            self._behind[partition] = earliest
            self._ahead[partition].append((earliest, rows))

    def reached_end(self, partition: int) -> None:
        self._behind.pop(partition, None)

    def review(self) -> tuple[Iterable[int], Iterable[int]]:
        """The partitions to pause, and those to resume. The one that is furthest behind is never paused."""
        # A partition that has given nothing yet holds nothing back here: it may be one that cannot be read.
        floor = min((time for time in self._behind.values() if time is not None), default=None)
        rows = {}
        for partition, fetches in self._ahead.items():
            at = self._behind.get(partition)
            while fetches and (floor is None or fetches[0][0] <= floor or at == floor):
                fetches.popleft()
            rows[partition] = sum(count for _, count in fetches)
        limit = AHEAD_ROWS // max(len(rows), 1)
        pause = {partition for partition, count in rows.items() if count > limit} - self.paused
        resume = {partition for partition in self.paused if rows[partition] <= limit // 2}
        self.paused = (self.paused | pause) - resume
        return pause, resume
