"""A group of alert messages, as each kind of receiver wants it."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from hashlib import blake2b
from html import escape
from typing import Any

import msgspec

from regimewatch.agents.stages.delivery import wording
from regimewatch.schemas.messages import Alert

_SHOWN_ALERTS = 10  # in a chat message. Slack takes 50 blocks, and 3,000 characters in each
_SLACK_TEXT = 500  # escaping can make it five times as long
_TEAMS_LINE_BYTES = 200  # a whole message must stay under 28 kB, also if it is escaped on the way
_TEAMS_COLOURS = {"critical": "Attention", "warning": "Warning", "recovered": "Good"}
_PAGERDUTY_TEXT_BYTES = 1024  # its limit on a summary
_HELD_FIRING = timedelta(minutes=1)  # longer than Alertmanager's default group_wait


def event_id(alert: Alert) -> str:
    return f"{alert.id}-{alert.status}"


def group_id(alerts: Sequence[Alert]) -> str:
    return blake2b(" ".join(map(event_id, alerts)).encode(), digest_size=12).hexdigest()


def webhook(alerts: Sequence[Alert], page: str | None) -> Any:
    entries = [
        msgspec.to_builtins(each) | {"event_id": event_id(each), "url": wording.link(page, each)} for each in alerts
    ]
    return {"version": 1, "id": group_id(alerts), "alerts": entries}


def slack(alerts: Sequence[Alert], page: str | None) -> Any:
    """Whatever comes from a device goes in plain_text, escaped, so that it can neither link nor mention."""

    def section(text: str) -> Any:
        return {
            "type": "section",
            "text": {"type": "plain_text", "emoji": False, "text": escape(text[:_SLACK_TEXT], quote=False)},
        }

    summary, worst = wording.tally(alerts), wording.worst_first(alerts)
    blocks = [section(summary)] if alerts[1:] else []
    for alert in worst[:_SHOWN_ALERTS]:
        blocks.append(section("\n".join([wording.title(alert)[:200], *wording.reasons(alert)[:2]])))
        name = f"<{escape(link, quote=False)}|{alert.id}>" if (link := wording.link(page, alert)) else alert.id
        text = wording.footer(alert, name)
        blocks.append({"type": "context", "elements": [{"type": "mrkdwn", "verbatim": True, "text": text}]})
    if worst[_SHOWN_ALERTS:]:
        blocks.append(section(f"and {len(worst) - _SHOWN_ALERTS} more"))
    notice = summary if alerts[1:] else ": ".join([wording.title(worst[0]), *wording.reasons(worst[0])[:1]])
    return {"text": escape(notice[:_SLACK_TEXT], quote=False), "mrkdwn": False, "blocks": blocks}


def teams(alerts: Sequence[Alert], page: str | None) -> Any:
    """An Adaptive Card. All text goes in a TextRun, which unlike a TextBlock takes no Markdown."""

    def line(text: str, **style: Any) -> Any:
        plain = re.sub(r"\{(?=\{)", "{ ", text)  # two braces would begin one of the card's date functions
        return {
            "type": "RichTextBlock",
            "inlines": [{"type": "TextRun", "text": _cut(plain, _TEAMS_LINE_BYTES), **style}],
        }

    worst = wording.worst_first(alerts)
    body = [line(wording.tally(alerts), weight="Bolder")] if alerts[1:] else []
    for alert in worst[:_SHOWN_ALERTS]:
        colour = _TEAMS_COLOURS.get(alert.resolution or alert.severity, "Default")
        link = wording.link(page, alert)
        action = {"selectAction": {"type": "Action.OpenUrl", "url": link}} if link else {}
        body.append(line(wording.title(alert), weight="Bolder", color=colour, **action) | {"separator": bool(body)})
        body += [line(text) | {"spacing": "None"} for text in wording.reasons(alert)[:2]]
        body.append(line(wording.footer(alert, alert.id), size="Small", isSubtle=True) | {"spacing": "None"})
    if worst[_SHOWN_ALERTS:]:
        body.append(line(f"and {len(worst) - _SHOWN_ALERTS} more"))
    card = {"$schema": "http://adaptivecards.io/schemas/adaptive-card.json", "type": "AdaptiveCard", "version": "1.2"}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None}
    return {"type": "message", "attachments": [attachment | {"content": card | {"body": body}}]}


def pagerduty(alert: Alert, page: str | None, routing_key: str) -> Any:
    """An event of the Events API v2. A trigger that is sent twice makes one alert there, by its `dedup_key`."""
    event: dict[str, Any] = {"routing_key": routing_key, "dedup_key": alert.id}
    if alert.status == "resolved":
        return event | {"event_action": "resolve"}
    reasons = [_cut(text, _PAGERDUTY_TEXT_BYTES) for text in wording.reasons(alert)]
    source = _cut(wording.source(alert), _PAGERDUTY_TEXT_BYTES // 4)
    details = {"reasons": reasons, "score": alert.score, "detectors": alert.detectors, "started_at": alert.started_at}
    if alert.last_seen:
        details |= {"last_seen": alert.last_seen, "previous": alert.previous}
    event["payload"] = {
        "summary": _cut(": ".join([source, *reasons[:1]]), _PAGERDUTY_TEXT_BYTES),
        "source": source,
        "severity": alert.severity,
        "timestamp": alert.raised_at,
        "group": alert.stream,
        "custom_details": details,
    }
    if link := wording.link(page, alert):
        event["links"] = [{"href": link, "text": "See why, in Regimewatch"}]
    return event | {"event_action": "trigger", "client": "Regimewatch"}


def alertmanager(alerts: Sequence[Alert], page: str | None, opened_as: Mapping[str, str], now: datetime) -> Any:
    """Its labels are an alert's identity, so they keep the severity that it opened with."""
    opened, entries = {each.id for each in alerts if each.status == "open"}, []
    for alert in {each.id: each for each in alerts}.values():
        labels = {"alertname": "Regimewatch", "alert_id": alert.id, "stream": alert.stream, "key": alert.key}
        description = "\n".join(wording.reasons(alert))
        history = {"resolution": alert.resolution, "previous": alert.previous, "last_seen": alert.last_seen}
        entry: dict[str, Any] = {
            "labels": {name: text for name, text in labels.items() if text}
            | {"severity": opened_as.get(alert.id, alert.severity)},
            "annotations": {"summary": wording.title(alert), "description": description}
            | {name: value for name, value in history.items() if value},
            "startsAt": min(alert.started_at, now - timedelta(seconds=1)),  # a device's clock may be ahead
        }
        if alert.status == "resolved":
            # One that came and went while Alertmanager was away must still fire, or nobody is told.
            entry["endsAt"] = now + _HELD_FIRING if alert.id in opened else now
        entries.append(entry | ({"generatorURL": link} if (link := wording.link(page, alert)) else {}))
    return entries


def _cut(text: str, most_bytes: int) -> str:
    encoded = text.encode()
    return text if len(encoded) <= most_bytes else encoded[: most_bytes - 3].decode(errors="ignore") + "..."
