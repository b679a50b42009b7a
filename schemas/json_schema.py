"""JSON Schema for the messages, from their types. `python -m regimewatch.schemas.json_schema` rewrites the file."""

import json
from pathlib import Path
from typing import Any

import msgspec

from regimewatch.schemas.messages import Alert, DeadLetter, Incident, Label, RegimeShift, Score

FILE = Path(__file__).with_name("messages.schema.json")
_ADDED = ("resolution", "previous", "last_seen", "merged")
"""Fields that messages from an earlier release lack. A topic may still hold those."""


def message_schema() -> dict[str, Any]:
    schema = msgspec.json.schema(RegimeShift | Alert | Incident | Score | DeadLetter | Label)
    for definition in (each for name, each in schema["$defs"].items() if name != "Label"):
        # A default is always written out.
        definition["required"] = [name for name in definition["properties"] if name not in _ADDED]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "Regimewatch messages", **schema}


if __name__ == "__main__":
    FILE.write_text(json.dumps(message_schema(), indent=2) + "\n")
