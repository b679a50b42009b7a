"""Learns how long a key usually goes without data, and finds the gaps that are longer."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.jit import kernel
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.durations import DAY, HOUR, SECOND, spell
from regimewatch.schemas.messages import Reason

SILENCE = "silence"
"""The name under which such an alert is raised, and its reason's field."""
ALERT_GAP_FACTOR = 3
"""A silence is an alert once it is this many times as long as the usual longest gap."""
OUTAGE_GAP_FACTOR = ALERT_GAP_FACTOR**2
"""A gap so many times as long is an outage. It is not learnt, or it would hide the next one."""
GAP_DECAY_PER_WINDOW = 0.999
"""What each window with data leaves of the longest gap, so that it is forgotten in time."""
MAX_OUTAGES = 16
"""Those that a key remembers: enough nights to reach back over two weekends."""
SCHEDULE_TOLERANCE = HOUR
"""Outages that begin so near to the same time of day are a schedule, from the third on."""
DROPOUT_GAP_FACTOR = 30
"""Outages of less than so many ordinary gaps are a lossy link's nature, also from the third on."""
INTERMITTENT_SHARE = 0.5
"""A key that is out for this share of the time, as a vehicle is, has outages by nature."""


class Gap(NamedTuple):
    """A time without data."""

    since: int
    until: int
    usual: int
    """The longest that would be ordinary."""

    @property
    def level(self) -> float:
        """1 is the alert threshold."""
        return (self.until - self.since) / (ALERT_GAP_FACTOR * self.usual)

    @property
    def reason(self) -> Reason:
        length = self.until - self.since
        text = f"silence: nothing for {spell(length)}, usually at most {spell(self.usual)}"
        return Reason(SILENCE, None, length / SECOND, self.usual / SECOND, text)


@kernel
def learn_gaps(
    starts: NDArray[np.int64], ends: NDArray[np.int64], last: int, longest: float, warm: int
) -> tuple[int, float]:
    """Learns up to the first window, from position `warm` on, that follows a long gap. Gives its position."""
    for window in range(len(ends)):
        if window >= warm and starts[window] - last >= ALERT_GAP_FACTOR * max(longest, SECOND):
            return window, longest
        longest = max(GAP_DECAY_PER_WINDOW * longest, ends[window] - last)
        last = ends[window]
    return len(ends), longest


class Silence:
    """Keeps the longest ordinary gap between a key's windows with data, and its latest outages."""

    def __init__(self) -> None:
        self.last_end: int | None = None
        self._longest = 0.0  # from the end of one window with data to the end of the next
        self._outages: list[tuple[int, int]] = []  # their starts and lengths

    def observe(self, windows: Windows, filled: NDArray[np.bool_], warm: int) -> dict[int, Gap]:
        """The long gaps from position `warm` on, by the position of the window after each."""
        places = np.flatnonzero(filled)
        starts, ends = windows.starts[places], windows.ends[places]
        warm = int(places.searchsorted(warm))
        gaps = {}
        done = 0
        while done < len(places):
            last = int(windows.starts[0]) if self.last_end is None else self.last_end
            learnt, self._longest = learn_gaps(starts[done:], ends[done:], last, float(self._longest), warm - done)
            done += learnt
            self.last_end = int(ends[done - 1]) if learnt else last
            if done < len(places):
                gaps[int(places[done])] = gap = self.gap(self.last_end, int(starts[done]))
                self._learn_long_gap(gap, int(ends[done]))
                done += 1
        return gaps

    def gap(self, since: int, until: int) -> Gap:
        brief = DROPOUT_GAP_FACTOR * self._longest
        alike = [length for start, length in self._outages if length < brief or _is_same_time_of_day(start, since)]
        lengths = [length for _, length in self._outages]
        if lengths and sum(lengths) >= INTERMITTENT_SHARE * (since - self._outages[0][0]):
            alike = lengths
        usual = max(self._longest, sorted([0, 0, *alike])[-2])
        return Gap(since, until, max(round(usual / SECOND), 1) * SECOND)

    def _learn_long_gap(self, gap: Gap, end: int) -> None:
        if gap.until - gap.since < OUTAGE_GAP_FACTOR * self._longest:
            self._longest = float(end - gap.since)
        else:
            self._outages = [*self._outages, (gap.since, gap.until - gap.since)][-MAX_OUTAGES:]
        self.last_end = end

    def dump(self) -> Any:
        return self.last_end, self._longest, *self._outages

    def load(self, state: Any) -> None:
        self.last_end, self._longest, *self._outages = state


def _is_same_time_of_day(earlier: int, later: int) -> bool:
    days, rest = divmod(later - earlier + SCHEDULE_TOLERANCE, DAY)
    return days > 0 and rest <= 2 * SCHEDULE_TOLERANCE
