"""What the views need to know of one key, whether it comes from Postgres or from a scan."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from regimewatch.console.web.answers import Episode, Part, Regime, Segment, Series
from regimewatch.pipeline.core.time import from_datetime
from regimewatch.pipeline.tensors import SensorWindows
from regimewatch.schemas.streams import Stream

EARLIEST, LATEST = (from_datetime(datetime(year, 1, 1)) for year in (2, 9999))
"""In microseconds. In any time zone, Python can still represent a time between these."""

Run = tuple[list[str], SensorWindows]
"""Windows, with the channels that they were kept with."""


@dataclass(frozen=True, slots=True)
class Span:
    """From `start` up to, but not including, `end`."""

    start: datetime
    end: datetime


def start_of(runs: Sequence[Run]) -> int:
    """The start of the first window, in microseconds."""
    _channels, windows = runs[0]
    return int(windows.starts[0])


class KeyHistory(Protocol):
    """One key's regimes, alerts, scores and windows.

    Lists are newest first, and series and windows oldest first. A flag says that older rows were left unread.
    """

    name: str
    stream: Stream
    key: str

    def extent(self) -> Span | None: ...

    def regimes(self) -> list[Regime]: ...

    def parts(self, regime: int) -> list[Part]: ...

    def segments(self, span: Span, limit: int) -> list[Segment]: ...

    def segments_in(self, numbers: Collection[int], offset: int, limit: int) -> list[Segment]: ...

    def alerts(self, span: Span, limit: int) -> list[Episode]: ...

    def alerts_before(self, moment: datetime) -> list[Episode]:
        """The latest of this key, and of its whole stream."""

    def scores(self, span: Span, points: int) -> tuple[list[Series], bool]: ...

    def windows(self, span: Span) -> tuple[list[Run], bool]: ...

    def why_missing(self, what: str) -> str:
        """Why there may be no "scores" or "windows" for a time."""
