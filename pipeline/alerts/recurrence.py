"""Remembers what a key's alerts were about, so that a fault which returns can say when it was last seen."""

from collections.abc import Iterable
from typing import Any

from regimewatch.schemas.messages import Reason

MAX_SUBJECTS = 64
"""The most that a key remembers. The oldest is forgotten first."""

Subject = tuple[str, str | None, bool]
"""A reason's field, its value, and whether it rose."""


class Recurrence:
    """The latest resolved alert about each subject."""

    def __init__(self) -> None:
        self._last: dict[Subject, tuple[str, int]] = {}  # oldest first

    def remember(self, alert: str, ended: int, reasons: Iterable[Reason | None]) -> None:
        for subject in map(_subject, filter(None, reasons)):
            self._last.pop(subject, None)
            self._last[subject] = alert, ended
        for subject in list(self._last)[:-MAX_SUBJECTS]:
            del self._last[subject]

    def last(self, reason: Reason | None) -> tuple[str, int] | None:
        """The id and the end of the latest alert about the same thing."""
        return self._last.get(_subject(reason)) if reason else None

    def ids(self) -> set[str]:
        return {alert for alert, _ in self._last.values()}

    def dump(self) -> Any:
        return [[*subject, *alert] for subject, alert in self._last.items()]

    def load(self, state: Any) -> None:
        self._last = {(field, value, rose): (alert, ended) for field, value, rose, alert, ended in state}


def _subject(reason: Reason) -> Subject:
    return reason.field, reason.value, reason.observed > reason.expected
