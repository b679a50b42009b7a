"""A group of alerts or of incidents, as each kind of receiver wants it."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from hashlib import blake2b
from html import escape
from typing import Any

import msgspec

from regimewatch.agents.stages.delivery import wording
from regimewatch.agents.stages.delivery.wording import Notice
from regimewatch.schemas.messages import Alert, Incident

_SHOWN_ALERTS = 10  # in a chat message. Slack takes 50 blocks, and 3,000 characters in each
_SLACK_TEXT = 500  # escaping can make it five times as long
_TEAMS_LINE_BYTES = 200  # a whole message must stay under 28 kB, also if it is escaped on the way
_TEAMS_COLOURS = {"critical": "Attention", "warning": "Warning", "recovered": "Good"}
_PAGERDUTY_TEXT_BYTES = 1024  # its limit on a summary
_HELD_FIRING = timedelta(minutes=1)  # longer than Alertmanager's default group_wait


def event_id(notice: Notice) -> str:
    own = f"{notice.id}-{notice.status}"
    if last_sent := wording.last_sent(notice):
        return f"{own}-after-{last_sent.timestamp():.3f}"
    if isinstance(notice, Incident) and notice.status == "updated":
        return f"{own}-{notice.severity}-{notice.key_count}"
    return own


def group_id(notices: Sequence[Notice]) -> str:
    return blake2b(" ".join(map(event_id, notices)).encode(), digest_size=12).hexdigest()


def webhook(notices: Sequence[Notice], page: str | None) -> Any:
    entries = [
        msgspec.to_builtins(each) | {"event_id": event_id(each), "url": wording.link(page, each)} for each in notices
    ]
    return {"version": 1, "id": group_id(notices), f"{wording.noun(notices[0])}s": entries}


def slack(notices: Sequence[Notice], page: str | None) -> Any:
    """Whatever comes from a device goes in plain_text, escaped, so that it can neither link nor mention."""

    def section(text: str) -> Any:
        return {
            "type": "section",
            "text": {"type": "plain_text", "emoji": False, "text": escape(text[:_SLACK_TEXT], quote=False)},
        }

    worst = wording.worst_first(notices)
    summary = wording.tally(worst)
    blocks = [section(summary)] if worst[1:] else []
    for notice in worst[:_SHOWN_ALERTS]:
        blocks.append(section("\n".join([wording.title(notice)[:200], *wording.reasons(notice)[:2]])))
        name = f"<{escape(link, quote=False)}|{notice.id}>" if (link := wording.link(page, notice)) else notice.id
        text = wording.footer(notice, name)
        blocks.append({"type": "context", "elements": [{"type": "mrkdwn", "verbatim": True, "text": text}]})
    if worst[_SHOWN_ALERTS:]:
        blocks.append(section(f"and {len(worst) - _SHOWN_ALERTS} more"))
    preview = summary if worst[1:] else ": ".join([wording.title(worst[0]), *wording.reasons(worst[0])[:1]])
    return {"text": escape(preview[:_SLACK_TEXT], quote=False), "mrkdwn": False, "blocks": blocks}


def teams(notices: Sequence[Notice], page: str | None) -> Any:
    """An Adaptive Card. All text goes in a TextRun, which unlike a TextBlock takes no Markdown."""

    def line(text: str, **style: Any) -> Any:
        plain = re.sub(r"\{(?=\{)", "{ ", text)  # two braces would begin one of the card's date functions
        return {
            "type": "RichTextBlock",
            "inlines": [{"type": "TextRun", "text": _cut(plain, _TEAMS_LINE_BYTES), **style}],
        }

    worst = wording.worst_first(notices)
    body = [line(wording.tally(worst), weight="Bolder")] if worst[1:] else []
    for notice in worst[:_SHOWN_ALERTS]:
        colour = _TEAMS_COLOURS.get(notice.resolution or notice.severity, "Default")
        link = wording.link(page, notice)
        action = {"selectAction": {"type": "Action.OpenUrl", "url": link}} if link else {}
        body.append(line(wording.title(notice), weight="Bolder", color=colour, **action) | {"separator": bool(body)})
        body += [line(text) | {"spacing": "None"} for text in wording.reasons(notice)[:2]]
        body.append(line(wording.footer(notice, notice.id), size="Small", isSubtle=True) | {"spacing": "None"})
    if worst[_SHOWN_ALERTS:]:
        body.append(line(f"and {len(worst) - _SHOWN_ALERTS} more"))
    card = {"$schema": "http://adaptivecards.io/schemas/adaptive-card.json", "type": "AdaptiveCard", "version": "1.2"}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "contentUrl": None}
    return {"type": "message", "attachments": [attachment | {"content": card | {"body": body}}]}


def pagerduty(notice: Notice, page: str | None, routing_key: str) -> Any:
    """An event of the Events API v2. A trigger that is sent twice makes one alert there, by its `dedup_key`."""
    event: dict[str, Any] = {"routing_key": routing_key, "dedup_key": notice.id}
    if notice.status == "resolved":
        return event | {"event_action": "resolve"}
    reasons = [_cut(text, _PAGERDUTY_TEXT_BYTES) for text in wording.reasons(notice)]
    source = _cut(wording.source(notice), _PAGERDUTY_TEXT_BYTES // 4)
    details = {"reasons": reasons, "score": notice.score, "started_at": notice.started_at}
    if isinstance(notice, Incident):
        details |= {"key_count": notice.key_count, "worst_keys": notice.keys[:_SHOWN_ALERTS]}
    else:
        details["detectors"] = notice.detectors
        if notice.last_seen:
            details |= {"last_seen": notice.last_seen, "previous": notice.previous}
    event["payload"] = {
        "summary": _cut(": ".join([source, *reasons[:1]]), _PAGERDUTY_TEXT_BYTES),
        "source": source,
        "severity": notice.severity,
        "timestamp": notice.raised_at,
        "group": notice.stream,
        "custom_details": details,
    }
    if link := wording.link(page, notice):
        event["links"] = [{"href": link, "text": "See why, in Regimewatch"}]
    return event | {"event_action": "trigger", "client": "Regimewatch"}


def alertmanager(notices: Sequence[Notice], page: str | None, opened_as: Mapping[str, str], now: datetime) -> Any:
    """Its labels are an identity. So an alert keeps the severity that it opened with, and an incident that turns more
    severe is ended there and fires anew.
    """
    opened, entries = {each.id for each in notices if each.status != "resolved"}, []
    for notice in {each.id: each for each in notices}.values():
        labels = {"alertname": "Regimewatch", f"{wording.noun(notice)}_id": notice.id, "stream": notice.stream}
        history: dict[str, Any] = {"resolution": notice.resolution}
        if isinstance(notice, Alert):
            labels |= {"key": notice.key} if notice.key else {}
            history |= {"previous": notice.previous, "last_seen": notice.last_seen}
        entry: dict[str, Any] = {
            "labels": labels | {"severity": opened_as.get(notice.id, notice.severity)},
            "annotations": {"summary": wording.title(notice), "description": "\n".join(wording.reasons(notice))}
            | {name: value for name, value in history.items() if value},
            "startsAt": min(notice.started_at, now - timedelta(seconds=1)),  # a device's clock may be ahead
        }
        entry |= {"generatorURL": link} if (link := wording.link(page, notice)) else {}
        if isinstance(notice, Incident) and entry["labels"]["severity"] != notice.severity:
            entries.append(entry | {"endsAt": now})
            entry["labels"] = labels | {"severity": notice.severity}
        if notice.status == "resolved":
            # One that came and went while Alertmanager was away must still fire, or nobody is told.
            entry["endsAt"] = now + _HELD_FIRING if notice.id in opened else now
        entries.append(entry)
    return entries


def _cut(text: str, most_bytes: int) -> str:
    encoded = text.encode()
    return text if len(encoded) <= most_bytes else encoded[: most_bytes - 3].decode(errors="ignore") + "..."
