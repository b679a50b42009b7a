"""What every kind of receiver says of an alert or an incident."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime

from regimewatch.schemas.messages import SEVERITIES, Alert, Incident
from regimewatch.schemas.resolutions import resolved_as
from regimewatch.schemas.text import printable

Notice = Alert | Incident
"""What a receiver is sent."""


class Dispatch(Incident, frozen=True, kw_only=True):
    """An incident, with what is only known when it is delivered."""

    note: str | None = None
    """The latest that an operator has left on it."""
    last_sent_at: datetime | None = None
    """Only in a reminder."""


def last_sent(notice: Notice) -> datetime | None:
    return notice.last_sent_at if isinstance(notice, Dispatch) else None


def noun(notice: Notice) -> str:
    return "alert" if isinstance(notice, Alert) else "incident"


def link(page: str | None, notice: Notice) -> str | None:
    return page and f"{page.rstrip('/')}/{noun(notice)}s/{notice.id}"


def source(notice: Notice) -> str:
    if isinstance(notice, Alert) or notice.key_count == 1:
        key = notice.key if isinstance(notice, Alert) else notice.keys[0]
        return printable(f"{notice.stream}/{key}".removesuffix("/"))
    shared = (
        f" in {notice.peer_group}" if notice.peer_group else f" under {notice.key_prefix}" if notice.key_prefix else ""
    )
    return printable(f"{notice.key_count:,} keys of {notice.stream}{shared}")


def title(notice: Notice) -> str:
    again = ", still open" if last_sent(notice) else ", worse" if notice.status == "updated" else ""
    return f"{_state(notice).capitalize()}{again}: {source(notice)}"


def reasons(notice: Notice) -> list[str]:
    """An operator's note comes second, so that the shortest messages show it."""
    texts = [reason.text for reason in notice.reasons]
    if isinstance(notice, Dispatch) and notice.note:
        texts.insert(1, f"Note: {notice.note}")
    return list(map(printable, texts))


def footer(notice: Notice, name: str) -> str:
    """`name` is its id, or a link that shows it."""
    text = f"since {notice.started_at:%Y-%m-%d %H:%M:%S} UTC, {noun(notice)} {name}"
    last_seen = notice.last_seen if isinstance(notice, Alert) else None
    return f"{text}, last seen {last_seen:%Y-%m-%d %H:%M:%S} UTC" if last_seen else text


def tally(notices: Sequence[Notice]) -> str:
    counts = ", ".join(f"{number} {name}" for name, number in Counter(map(_state, notices)).most_common())
    return f"{len(notices)} {noun(notices[0])}s: {counts}"


def worst_first(notices: Sequence[Notice]) -> list[Notice]:
    """For people, who need only the latest word on an incident."""
    latest = {(each.id, isinstance(each, Alert) and each.status): each for each in notices}.values()
    return sorted(latest, key=lambda each: (each.status == "resolved", -SEVERITIES.index(each.severity), -each.score))


def _state(notice: Notice) -> str:
    return resolved_as(notice.resolution) if notice.status == "resolved" else notice.severity
