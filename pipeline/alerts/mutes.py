"""Which windows fall in a maintenance period."""

from collections.abc import Sequence
from datetime import date, datetime, time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import from_datetime, to_local
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.streams import Stream


class _Period(NamedTuple):
    start: int
    until: int
    every: int | None
    keys: frozenset[str] | None


class Mutes:
    """A stream's maintenance periods.

    They are kept on the stream's local clock, so one that repeats keeps its hour all year.
    """

    def __init__(self, name: str, stream: Stream) -> None:
        self._timezone = stream.timezone
        self._periods = [
            _Period(
                self._local_time(mute.start),
                self._local_time(mute.until),
                mute.every,
                None if mute.keys is None else frozenset(mute.keys),
            )
            for mute in stream.mute
        ]
        if any(until <= start for start, until, _, _ in self._periods):
            raise ConfigError(f"streams.{name}.mute: `until` is not after `from`. Correct one of them.")

    def cover(self, key: str, windows: Windows) -> NDArray[np.bool_]:
        """Which of a key's windows overlap a period."""
        muted = np.zeros(len(windows), np.bool_)
        for period in self._periods:
            if period.keys is None or key in period.keys:
                muted |= self._overlap(period, windows)
        return muted

    def cover_many(self, keys: Sequence[str], lengths: NDArray[np.int64], windows: Windows) -> NDArray[np.bool_]:
        """The same for several keys' windows end to end, so many of each."""
        muted = np.zeros(len(windows), np.bool_)
        for period in self._periods:
            own = self._overlap(period, windows)
            if period.keys is not None and own.any():
                own &= np.repeat([key in period.keys for key in keys], lengths)
            muted |= own
        return muted

    def _overlap(self, period: _Period, windows: Windows) -> NDArray[np.bool_]:
        start, until, every, _ = period
        first = to_local(windows.starts, self._timezone) - start
        last = to_local(windows.ends - 1, self._timezone) - start
        began = last // every * every if every else 0  # the last repeat to begin before the window ends
        return (last >= 0) & (first < began + until - start)

    def _local_time(self, moment: str | date) -> int:
        if isinstance(moment, str):
            moment = datetime.fromisoformat(moment)
        elif not isinstance(moment, datetime):
            moment = datetime.combine(moment, time())
        return int(to_local(np.array([from_datetime(moment, self._timezone)]), self._timezone)[0])
