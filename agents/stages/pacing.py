"""How long to wait for work, and to gather it. A fetch or a commit has a cost of its own, however small it is."""

import time
from collections.abc import Hashable, Iterable, Sequence
from typing import Generic, TypeVar

from regimewatch.schemas.durations import MILLISECOND, SECOND

SHORTEST_SECONDS = 0.02
_LONGEST_SECONDS = 0.25
_SHARE_OF_WINDOW = 0.05
_WORTHWHILE_RECORDS = 4000

IDLE_AFTER = 400 * MILLISECOND
"""With no block for so long, all that has changed is committed. It is longer than any linger."""
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = SECOND, 4 * SECOND
_LONGEST_GIVING_WAY = 300 * MILLISECOND

_WAIT_SECONDS = 0.5
_QUIET_SECONDS = 4.0
_IDLE_STRETCH = 2
"""Two probes must still fit well within `stall_after`."""

T = TypeVar("T", bound=Hashable)


class Linger:
    """How long ingest waits for more records after the first.

    Only traffic in real time is gathered for long: a shard takes a gap in a replay for its end, and closes windows.
    """

    def __init__(self, window: int) -> None:
        self.seconds = SHORTEST_SECONDS
        self._longest = max(min(_SHARE_OF_WINDOW * window / SECOND, _LONGEST_SECONDS), SHORTEST_SECONDS)
        self._front: int | None = None
        self._moved_at = 0.0

    def fetched(self, records: int, times: Iterable[int | None], now: float) -> None:
        """`times` has an event time for each partition in the fetch."""
        front = max((each for each in times if each is not None), default=None)
        if front is not None and (self._front is None or front > self._front):
            is_live = self._front is not None and (front - self._front) / SECOND <= 2 * (now - self._moved_at) + 1
            wanted = min(self.seconds * _WORTHWHILE_RECORDS / records, 2 * self.seconds, self._longest)
            self.seconds = max(wanted * is_live, SHORTEST_SECONDS)
            self._front, self._moved_at = front, now


class CommitSchedule(Generic[T]):
    """Which shards to commit. Those that nobody waits for go one at a time, so that an alert waits for one at most."""

    def __init__(self) -> None:
        self._committed_at: dict[T, int] = {}
        self._usual_took = 0
        self._urgent_at = 0
        self._giving_way_since: int | None = None

    def committed(self, shard: T, started: int, ended: int, *, was_urgent: bool) -> None:
        self._committed_at[shard] = ended
        self._usual_took += (ended - started - self._usual_took) // 8
        if was_urgent:  # these take at most half of the time
            self._urgent_at = max(self._urgent_at, ended) + ended - started

    def allows_urgent(self, now: int) -> bool:
        return now >= self._urgent_at

    def gives_way(self, now: int, *, to_windows: bool) -> bool:
        """Whether commits that open no alert should wait, for windows that are about to close and may open one."""
        if self._giving_way_since is None:
            self._giving_way_since = now
        if not to_windows or now - self._giving_way_since >= _LONGEST_GIVING_WAY:
            self._giving_way_since = None
        return self._giving_way_since is not None

    def due(self, changed: Sequence[T], shards: int, now: int, *, is_idle: bool) -> list[T]:
        """They take a fiftieth of the time, or up to a tenth if they would otherwise be too far apart."""
        round_took = shards * self._usual_took
        interval = max(min(max(50 * round_took, _SHORTEST_INTERVAL), _LONGEST_INTERVAL), 9 * round_took)
        ages = {shard: now - self._committed_at.setdefault(shard, now) for shard in changed}
        oldest = sorted(changed, key=ages.__getitem__, reverse=True)
        return [shard for at, shard in enumerate(oldest) if is_idle or ages[shard] >= interval * (2 if at else 1)]


class Idleness:
    """Thins out the looks at timers and services while no block comes, since they are all that an idle worker costs.

    Work itself ends any wait at once.
    """

    def __init__(self) -> None:
        self._worked_at = time.monotonic()

    def note_work(self) -> None:
        self._worked_at = time.monotonic()

    def stretched(self, seconds: float) -> float:
        """The time until the next look, for one that a busy worker takes every so many seconds."""
        return seconds * (_IDLE_STRETCH if time.monotonic() - self._worked_at > _QUIET_SECONDS else 1)

    @property
    def seconds(self) -> float:
        """How long a stage waits for work before it looks whether it is to stop."""
        return self.stretched(_WAIT_SECONDS)
