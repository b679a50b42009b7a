"""What becomes of a key that sends nothing: an alert, and in the end retirement.

A gap is judged the same whether the wall clock finds it, the key's return, or the end of the input.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.alerts.changes import Change
from regimewatch.pipeline.alerts.episodes import Episodes
from regimewatch.pipeline.alerts.mutes import Mutes
from regimewatch.pipeline.alerts.silence import ALERT_GAP_FACTOR, SILENCE, Gap, Silence
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.durations import MINUTE, NEVER
from regimewatch.schemas.streams import Stream

MIN_SILENCE = MINUTE
"""A shorter one is no alert, since a worker waits so long before it asks the wall clock."""
_RETRY_WINDOWS = np.unique(np.geomspace(1, 1e6, 120).astype(np.int64)) - 1
"""A silence that is due during a mute is tried again so many windows later."""


class Absence:
    """Judges one key's gaps, and knows whether it is retired."""

    def __init__(self, stream: Stream, key: str, mutes: Mutes, episodes: Episodes) -> None:
        self._window = int(stream.window)
        self._retirement = stream.retirement
        self._key = key
        self._mutes = mutes
        self._episodes = episodes
        self.silence = Silence()
        self.is_retired = False
        self.is_dismissed = False
        """Whether an operator has closed the alert about the present silence."""
        self._heard_until = -NEVER  # when it was last retired; windows that were open then are no sign of life

    def signs_of_life(self, windows: Windows) -> NDArray[np.bool_]:
        return windows.filled() & (windows.ends > self._heard_until)

    def unwatched(self, windows: Windows, alive: NDArray[np.bool_]) -> tuple[NDArray[np.bool_], dict[int, int]]:
        """The windows of a silence that is not to be judged, since it is closed or the key is retired.

        Also the positions at which the key retires, each with the start of that silence. Call it before `silence`
        observes the run.
        """
        last_end = int(windows.starts[0]) if self.silence.last_end is None else self.silence.last_end
        is_settled = self.is_retired or self.is_dismissed
        if not is_settled and windows.starts[-1] - last_end < self._retirement:
            return np.zeros(len(windows), np.bool_), {}
        since = np.maximum.accumulate(np.append(last_end, np.where(alive, windows.ends, -NEVER)))[:-1]
        is_past = windows.starts - since >= self._retirement
        begins = is_past & ~np.append(False, (is_past & ~alive)[:-1])
        retirements = {position: int(since[position]) for position in np.flatnonzero(begins).tolist()}
        return ~alive & (is_past | (is_settled & (since == last_end))), retirements

    def note_life(self) -> None:
        self.is_retired = self.is_dismissed = False

    @property
    def may_alert(self) -> bool:
        return not (self.is_retired or self.is_dismissed or self._episodes.is_silent)

    def until_retirement(self, since: int, until: int) -> int:
        return min(until, since + self._retirement)

    def judge(self, gap: Gap, due: int) -> list[Change]:
        """Opens an alert as of the time when the gap became too long, or brings the open one up to date."""
        gap = gap._replace(until=self.until_retirement(gap.since, gap.until))
        changes = []
        if self.may_alert and (raised := self._raised(gap)) is not None:
            first = gap._replace(until=raised)
            changes.append(self._episodes.open_silence(gap.since, raised, first.level, SILENCE, [first.reason], due))
        return changes + self._episodes.prolong_silence(gap, due)

    def retire_if_due(self, since: int, until: int, due: int) -> list[Change]:
        return self.retire(since + self._retirement, due) if until - since >= self._retirement else []

    def retire(self, at: int, due: int, heard_until: int = -NEVER) -> list[Change]:
        self._heard_until = max(self._heard_until, heard_until)
        self.is_retired = True
        return self._episodes.retire(at, due)

    def dump(self) -> Any:
        return self.is_retired, self.is_dismissed, self._heard_until

    def load(self, state: Any) -> None:
        self.is_retired, self.is_dismissed, self._heard_until = state

    def _raised(self, gap: Gap) -> int | None:
        windows = -(-max(ALERT_GAP_FACTOR * gap.usual, MIN_SILENCE) // self._window)
        times = gap.since + self._window * (windows + _RETRY_WINDOWS[NEVER // self._window > _RETRY_WINDOWS])
        times = times[times <= gap.until]
        heard = times[~self._mutes.cover(self._key, Windows(times - 1, times))] if len(times) else times
        return int(heard[0]) if len(heard) else None
