"""Regimes and alerts in words."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from regimewatch.console.terminal import printable
from regimewatch.schemas.durations import DAY, MINUTE, SECOND
from regimewatch.schemas.messages import SEVERITIES, Alert, Incident, RegimeShift
from regimewatch.schemas.resolutions import OUTCOMES
from regimewatch.schemas.streams import Stream

_MAX_ROWS = 40
"""Regimes or alerts that are listed. The rest are counted."""
_DATE_LENGTH = len("2025-03-01")
"""Characters of an ISO 8601 time, up to the day."""
_LENGTHS = {DAY: _DATE_LENGTH, MINUTE: 16, SECOND: 19, 1: 23}
"""The characters that are shown, by the largest unit that divides the window."""


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def table(rows: Sequence[Sequence[object]]) -> Iterator[str]:
    """Aligned columns. One that is empty below its heading is left out."""
    columns = [[printable(str(cell)) for cell in column] for column in zip(*rows, strict=True)]
    columns = [column for column in columns if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()


class Calendar:
    """Shows times in the stream's zone, and no finer than its windows."""

    def __init__(self, stream: Stream) -> None:
        self._zone = ZoneInfo(stream.timezone) if stream.timezone else UTC
        self._length = next(length for unit, length in _LENGTHS.items() if stream.window % unit == 0)

    def at(self, moment: datetime) -> str:
        return moment.astimezone(self._zone).isoformat(" ", "milliseconds")[: self._length]

    def until(self, end: datetime) -> str:
        """A span of whole days is said to end on its last day, not at the midnight after it."""
        return self.at(end - timedelta(hours=1) if self._length == _DATE_LENGTH else end)

    def span(self, start: datetime, end: datetime | None) -> str:
        if end is None:
            return f"{self.at(start)}, still open"
        first, last = self.at(start), self.until(end)
        return first if first == last else f"{first} to {last.removeprefix(first[:_DATE_LENGTH] + ' ')}"


class Summary:
    """Gathers a scan's messages, and prints them as tables of regimes, alerts and incidents."""

    def __init__(self, stream: Stream) -> None:
        self.calendar = Calendar(stream)
        self.alerts: dict[str, Alert] = {}
        self.incidents: list[Incident] = []
        self.windows = Counter[tuple[str, int]]()
        """By key and regime."""
        self._segments = Counter[tuple[str, int]]()
        self._entries: dict[tuple[str, int], RegimeShift] = {}
        self._merged_into: dict[tuple[str, int], int] = {}

    def add(self, messages: Iterable[RegimeShift | Alert]) -> None:
        for message in messages:
            if isinstance(message, Alert):
                self.alerts[message.id] = message
            elif message.merged and message.from_regime is not None:
                self._merged_into[message.key, message.from_regime] = message.to_regime
            else:
                self._segments[message.key, message.to_regime] += 1
                self._entries.setdefault((message.key, message.to_regime), message)

    def lines(self) -> Iterator[str]:
        if self._entries:
            yield from ("", *self._regimes())
        yield from ("", *self._alerts())
        if self.incidents:
            yield from ("", *self._incidents())

    def _regimes(self) -> Iterator[str]:
        shifts = self._segments.total() - len({key for key, _ in self._segments})
        yield f"{count(len(self._entries) - len(self._merged_into), 'regime')}, {count(shifts, 'shift')}"
        rows: list[Sequence[object]] = [("key", "regime", "first seen", "stays", "windows", "what set it apart")]
        for regime in sorted(self._entries)[:_MAX_ROWS]:
            entry = self._entries[regime]
            reason = entry.reasons[0].text if entry.reasons and entry.from_regime is not None else "(the first)"
            if regime in self._merged_into:
                reason = f"(merged into {self._merged_into[regime]})"
            rows.append((*regime, self.calendar.at(entry.at), self._segments[regime], self.windows[regime], reason))
        yield from table(rows)
        if len(self._entries) > _MAX_ROWS:
            yield f"  and {len(self._entries) - _MAX_ROWS:,} more; --jsonl prints all"

    def _alerts(self) -> Iterator[str]:
        yield count(len(self.alerts), "alert")
        worst = sorted(self.alerts.values(), key=lambda alert: -alert.score)[:_MAX_ROWS]
        rows: list[Sequence[object]] = [("when", "key", "severity", "outcome", "last seen", "why")]
        for alert in sorted(worst, key=lambda alert: (alert.started_at, alert.key)):
            first, *others = [reason.text for reason in alert.reasons[:2]] or [""]
            when = self.calendar.span(alert.started_at, alert.ended_at)
            outcome = OUTCOMES[alert.resolution] if alert.resolution else ""
            last_seen = self.calendar.until(alert.last_seen) if alert.last_seen else ""
            rows.append((when, alert.key, alert.severity, outcome, last_seen, first))
            rows += [("", "", "", "", "", text) for text in others]
        yield from table(rows)
        if len(self.alerts) > _MAX_ROWS:
            yield f"  and {len(self.alerts) - _MAX_ROWS:,} milder ones; --jsonl prints all"

    def _incidents(self) -> Iterator[str]:
        """One of a single alert is not listed again."""
        shared = [each for each in self.incidents if each.alert_count > 1]
        critical = sum(each.severity == "critical" for each in self.incidents)
        listed = ". Those of several alerts:" if shared else ""
        yield f"They make {count(len(self.incidents), 'incident')}, {critical:,} of them critical{listed}"
        worst = sorted(shared, key=lambda each: (-SEVERITIES.index(each.severity), -each.key_count))[:_MAX_ROWS]
        rows: list[Sequence[object]] = [("when", "keys", "severity", "outcome", "why")]
        for each in sorted(worst, key=lambda each: (each.started_at, each.id)):
            keys = each.keys[0] if each.key_count == 1 else f"{each.key_count:,}"
            outcome = OUTCOMES[each.resolution] if each.resolution else ""
            why = each.reasons[0].text if each.reasons else ""
            rows.append((self.calendar.span(each.started_at, each.ended_at), keys, each.severity, outcome, why))
        yield from table(rows)
        if len(shared) > _MAX_ROWS:
            yield f"  and {len(shared) - _MAX_ROWS:,} milder ones; --incidents prints all"
