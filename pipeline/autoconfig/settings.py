"""A proposal's lines, as TOML."""

import json
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple


class Setting(NamedTuple):
    """A line of the proposal, with the comment above it. With no value, only the comment is written."""

    name: str
    value: Any
    why: str = ""


def as_toml(heading: str, name: str, settings: Iterable[Setting], left_out: Iterable[str]) -> str:
    lines = [*_comment(heading), "", f"[streams.{_value(name) if '.' in name else name}]"]
    for setting, value, why in settings:
        lines += [*_comment(why), *([] if value is None else [f"{setting} = {_value(value)}"])]
    if reasons := [line for each in left_out for line in _comment(f"- {each}.")]:
        lines += ["", "# Left out:", *reasons]
    return "\n".join(lines) + "\n"


def _value(value: Any) -> str:
    """JSON's strings, numbers and arrays are TOML's too, but for DEL."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_value(name)} = {_value(each)}" for name, each in value.items()) + " }"
    text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f").encode(errors="replace").decode()
    return (
        text
        if len(text) < 100 or not isinstance(value, list)
        else "[\n" + "".join(f"    {_value(each)},\n" for each in value) + "]"
    )


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        "".join(each if each.isprintable() else "?" for each in text), 110, initial_indent="# ", subsequent_indent="# "
    )
