"""`tail`: alerts and shifts as they are published."""

from contextlib import suppress
from datetime import datetime

import msgspec

from regimewatch.agents.commands.tail import read_topics
from regimewatch.agents.kafka.topics import ALERTS, SHIFTS
from regimewatch.console.terminal import note, printable
from regimewatch.schemas.config import Config
from regimewatch.schemas.messages import Alert, RegimeShift
from regimewatch.schemas.resolutions import resolved_as
from regimewatch.schemas.text import printable_json

_RECENT_MESSAGES = 20
"""How far back `tail` starts, without --from-start."""


def run_tail(config: Config, stream: str | None, *, jsonl: bool, from_start: bool, follow: bool) -> None:
    """Lines for people are sorted until it has caught up. JSON stays as it was published, which programs rely on."""
    decoder = msgspec.json.Decoder(RegimeShift | Alert)
    past: list[tuple[datetime, str]] | None = None if jsonl else []
    last = None if from_start else _RECENT_MESSAGES

    def show_past() -> None:
        nonlocal past
        for _, line in sorted(past or (), key=lambda each: each[0]):
            print(line, flush=True)
        past = None

    with suppress(KeyboardInterrupt):
        for value in read_topics(config, (SHIFTS, ALERTS), last=last, follow=follow, on_caught_up=show_past):
            try:
                message = decoder.decode(value)
            except (msgspec.DecodeError, UnicodeError) as error:
                note(printable(f"Skipped a message that is neither an alert nor a shift: {error}"))
                continue
            if stream not in (None, message.stream):
                continue
            if past is None:
                print(printable_json(value) if jsonl else printable(_line(message)), flush=True)
            else:
                past.append((_moment(message), printable(_line(message))))
    show_past()


def _moment(message: RegimeShift | Alert) -> datetime:
    return message.ended_at or message.started_at if isinstance(message, Alert) else message.at


def _line(message: RegimeShift | Alert) -> str:
    if isinstance(message, Alert):
        what = f"{message.severity} alert"
        if message.status == "resolved":
            what = f"alert {resolved_as(message.resolution)}"
        if message.last_seen:
            what += f", last seen {message.last_seen:%Y-%m-%dT%H:%M:%SZ}"
    elif message.merged:
        what = f"regime {message.from_regime} merged into regime {message.to_regime}"
    else:
        what = f"{'new regime' if message.is_new else 'back in regime'} {message.to_regime}"
    who = f"{message.stream}/{message.key}".removesuffix("/")
    why = "; ".join(reason.text for reason in message.reasons[:2])
    own_id = f"  [{message.id}]" if isinstance(message, Alert) else ""
    return f"{_moment(message):%Y-%m-%dT%H:%M:%SZ}  {who}  {what}{why and ': '}{why}{own_id}"
