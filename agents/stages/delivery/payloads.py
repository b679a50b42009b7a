"""A group of alert messages, as each kind of receiver wants it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from hashlib import blake2b
from html import escape
from typing import Any

import msgspec

from regimewatch.schemas.messages import Alert
from regimewatch.schemas.resolutions import resolved_as
from regimewatch.schemas.text import printable

SEVERITIES = ("info", "warning", "critical")

_SLACK_ALERTS = 10  # Slack takes 50 blocks, and 3,000 characters in each
_SLACK_TEXT = 500  # escaping can make it five times as long
_HELD_FIRING = timedelta(minutes=1)  # longer than Alertmanager's default group_wait


def event_id(alert: Alert) -> str:
    return f"{alert.id}-{alert.status}"


def group_id(alerts: Sequence[Alert]) -> str:
    return blake2b(" ".join(map(event_id, alerts)).encode(), digest_size=12).hexdigest()


def _link(page: str | None, alert: Alert) -> str | None:
    return page and f"{page.rstrip('/')}/alerts/{alert.id}"


def _title(alert: Alert) -> str:
    who = f"{alert.stream}/{alert.key}".removesuffix("/")
    return f"{_state(alert).capitalize()}: {printable(who)}"


def _reasons(alert: Alert) -> list[str]:
    return [printable(reason.text) for reason in alert.reasons]


def _state(alert: Alert) -> str:
    return resolved_as(alert.resolution) if alert.status == "resolved" else alert.severity


def webhook(alerts: Sequence[Alert], page: str | None) -> Any:
    entries = [msgspec.to_builtins(each) | {"event_id": event_id(each), "url": _link(page, each)} for each in alerts]
    return {"version": 1, "id": group_id(alerts), "alerts": entries}


def slack(alerts: Sequence[Alert], page: str | None) -> Any:
    """Whatever comes from a device goes in plain_text, escaped, so that it can neither link nor mention."""

    def section(text: str) -> Any:
        return {
            "type": "section",
            "text": {"type": "plain_text", "emoji": False, "text": escape(text[:_SLACK_TEXT], quote=False)},
        }

    counts = Counter(map(_state, alerts))
    summary = f"{len(alerts)} alerts: " + ", ".join(f"{number} {name}" for name, number in counts.most_common())
    blocks = [section(summary)] if alerts[1:] else []
    worst = sorted(alerts, key=lambda each: (each.status == "resolved", -SEVERITIES.index(each.severity), -each.score))
    for alert in worst[:_SLACK_ALERTS]:
        blocks.append(section("\n".join([_title(alert)[:200], *_reasons(alert)[:2]])))
        name = f"<{escape(link, quote=False)}|{alert.id}>" if (link := _link(page, alert)) else alert.id
        text = f"since {alert.started_at:%Y-%m-%d %H:%M:%S} UTC, alert {name}"
        if alert.last_seen:
            text += f", last seen {alert.last_seen:%Y-%m-%d %H:%M:%S} UTC"
        blocks.append({"type": "context", "elements": [{"type": "mrkdwn", "verbatim": True, "text": text}]})
    if worst[_SLACK_ALERTS:]:
        blocks.append(section(f"and {len(worst) - _SLACK_ALERTS} more"))
    notice = summary if alerts[1:] else ": ".join([_title(worst[0]), *_reasons(worst[0])[:1]])
    return {"text": escape(notice[:_SLACK_TEXT], quote=False), "mrkdwn": False, "blocks": blocks}


def alertmanager(alerts: Sequence[Alert], page: str | None, opened_as: Mapping[str, str], now: datetime) -> Any:
    """Its labels are an alert's identity, so they keep the severity that it opened with."""
    opened, entries = {each.id for each in alerts if each.status == "open"}, []
    for alert in {each.id: each for each in alerts}.values():
        labels = {"alertname": "Regimewatch", "alert_id": alert.id, "stream": alert.stream, "key": alert.key}
        description = "\n".join(_reasons(alert))
        history = {"resolution": alert.resolution, "previous": alert.previous, "last_seen": alert.last_seen}
        entry: dict[str, Any] = {
            "labels": {name: text for name, text in labels.items() if text}
            | {"severity": opened_as.get(alert.id, alert.severity)},
            "annotations": {"summary": _title(alert), "description": description}
            | {name: value for name, value in history.items() if value},
            "startsAt": min(alert.started_at, now - timedelta(seconds=1)),  # a device's clock may be ahead
        }
        if alert.status == "resolved":
            # One that came and went while Alertmanager was away must still fire, or nobody is told.
            entry["endsAt"] = now + _HELD_FIRING if alert.id in opened else now
        entries.append(entry | ({"generatorURL": link} if (link := _link(page, alert)) else {}))
    return entries
