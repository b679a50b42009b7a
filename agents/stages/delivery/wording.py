"""What every kind of receiver says of an alert."""

from collections import Counter
from collections.abc import Sequence

from regimewatch.schemas.messages import Alert
from regimewatch.schemas.resolutions import resolved_as
from regimewatch.schemas.text import printable

SEVERITIES = ("info", "warning", "critical")


def link(page: str | None, alert: Alert) -> str | None:
    return page and f"{page.rstrip('/')}/alerts/{alert.id}"


def source(alert: Alert) -> str:
    return printable(f"{alert.stream}/{alert.key}".removesuffix("/"))


def title(alert: Alert) -> str:
    return f"{_state(alert).capitalize()}: {source(alert)}"


def reasons(alert: Alert) -> list[str]:
    return [printable(reason.text) for reason in alert.reasons]


def footer(alert: Alert, name: str) -> str:
    """`name` is its id, or a link that shows it."""
    text = f"since {alert.started_at:%Y-%m-%d %H:%M:%S} UTC, alert {name}"
    return f"{text}, last seen {alert.last_seen:%Y-%m-%d %H:%M:%S} UTC" if alert.last_seen else text


def tally(alerts: Sequence[Alert]) -> str:
    counts = Counter(map(_state, alerts))
    return f"{len(alerts)} alerts: " + ", ".join(f"{number} {name}" for name, number in counts.most_common())


def worst_first(alerts: Sequence[Alert]) -> list[Alert]:
    return sorted(alerts, key=lambda each: (each.status == "resolved", -SEVERITIES.index(each.severity), -each.score))


def _state(alert: Alert) -> str:
    return resolved_as(alert.resolution) if alert.status == "resolved" else alert.severity
