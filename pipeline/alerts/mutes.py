"""Which windows fall in a maintenance period."""

from datetime import date, datetime, time

import numpy as np
from numpy.typing import NDArray

from regimewatch.pipeline.core.time import from_datetime, to_local
from regimewatch.pipeline.tensors import Windows
from regimewatch.schemas.errors import ConfigError
from regimewatch.schemas.streams import Stream


class Mutes:
    """A stream's maintenance periods.

    They are kept on the stream's local clock, so one that repeats keeps its hour all year.
    """

    def __init__(self, name: str, stream: Stream) -> None:
        self._timezone = stream.timezone
        self._periods = [
            (self._local_time(mute.start), self._local_time(mute.until), mute.every, mute.keys) for mute in stream.mute
        ]
        if any(until <= start for start, until, _, _ in self._periods):
            raise ConfigError(f"streams.{name}.mute: `until` is not after `from`. Correct one of them.")

    def cover(self, key: str, windows: Windows) -> NDArray[np.bool_]:
        """Which of a key's windows overlap a period."""
        muted = np.zeros(len(windows), np.bool_)
        for start, until, every, keys in self._periods:
            if keys is None or key in keys:
                first = to_local(windows.starts, self._timezone) - start
                last = to_local(windows.ends - 1, self._timezone) - start
                began = last // every * every if every else 0  # the last repeat to begin before the window ends
                muted |= (last >= 0) & (first < began + until - start)
        return muted

    def _local_time(self, moment: str | date) -> int:
        if isinstance(moment, str):
            moment = datetime.fromisoformat(moment)
        elif not isinstance(moment, datetime):
            moment = datetime.combine(moment, time())
        return int(to_local(np.array([from_datetime(moment, self._timezone)]), self._timezone)[0])
