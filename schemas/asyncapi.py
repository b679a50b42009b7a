"""AsyncAPI for the topics, from the message types. `python -m regimewatch.schemas.asyncapi` rewrites the file."""

import json
from pathlib import Path
from typing import Any

import msgspec

from regimewatch.schemas.messages import VERSION, Alert, DeadLetter, Incident, Label, RegimeShift

FILE = Path(__file__).with_name("asyncapi.json")

_SENT = {"regime-shifts": RegimeShift, "alerts": Alert, "incidents": Incident, "dead-letters": DeadLetter}
_RECEIVED = {"labels": Label}
_KEY = {"type": "string", "description": "The stream and the key, or an incident's id, joined by '/'."}


def document() -> dict[str, Any]:
    topics = _SENT | _RECEIVED
    payloads, schemas = msgspec.json.schema_components(topics.values(), ref_template="#/components/schemas/{name}")
    for sent in _SENT.values():  # a default is always written out
        schemas[sent.__name__]["required"] = list(schemas[sent.__name__]["properties"])
    channels = {}
    operations = {}
    for (topic, kind), payload in zip(topics.items(), payloads, strict=True):
        message: dict[str, Any] = {"summary": (kind.__doc__ or "").partition("\n")[0], "payload": payload}
        if topic in _SENT:
            message["bindings"] = {"kafka": {"key": _KEY}}
        channels[topic] = {
            "address": f"{{name}}.{topic}",
            "parameters": {"name": {"description": "`name` in the configuration.", "default": "regimewatch"}},
            "messages": {kind.__name__: message},
        }
        action = "send" if topic in _SENT else "receive"
        operations[f"{action}-{topic}"] = {"action": action, "channel": {"$ref": f"#/channels/{topic}"}}
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "Regimewatch",
            "version": str(VERSION),
            "description": "Subscribe with isolation.level=read_committed to get each message exactly once.",
        },
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": schemas},
    }


if __name__ == "__main__":
    FILE.write_text(json.dumps(document(), indent=2) + "\n")
