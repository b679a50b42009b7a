"""`tail`: alerts and shifts as they are published."""

from contextlib import suppress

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
    decoder = msgspec.json.Decoder(RegimeShift | Alert)
    with suppress(KeyboardInterrupt):
        for value in read_topics(
            config, (SHIFTS, ALERTS), last=None if from_start else _RECENT_MESSAGES, follow=follow
        ):
            try:
                message = decoder.decode(value)
            except (msgspec.DecodeError, UnicodeError) as error:
                note(printable(f"Skipped a message that is neither an alert nor a shift: {error}"))
                continue
            if stream in (None, message.stream):
                print(printable_json(value) if jsonl else printable(_line(message)), flush=True)


def _line(message: RegimeShift | Alert) -> str:
    if isinstance(message, Alert):
        moment = message.ended_at or message.started_at
        what = f"{message.severity} alert"
        if message.status == "resolved":
            what = f"alert {resolved_as(message.resolution)}"
        if message.last_seen:
            what += f", last seen {message.last_seen:%Y-%m-%dT%H:%M:%SZ}"
    elif message.merged:
        moment = message.at
        what = f"regime {message.from_regime} merged into regime {message.to_regime}"
    else:
        moment = message.at
        what = f"{'new regime' if message.is_new else 'back in regime'} {message.to_regime}"
    who = f"{message.stream}/{message.key}".removesuffix("/")
    why = "; ".join(reason.text for reason in message.reasons[:2])
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}  {who}  {what}{why and ': '}{why}"
