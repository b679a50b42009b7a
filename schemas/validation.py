"""Turns a TOML table into a typed one, with errors that name the key and the remedy."""

import re
from typing import Any, TypeVar, get_args, get_origin

import msgspec

from regimewatch.schemas.errors import ConfigError, suggest

T = TypeVar("T", bound=msgspec.Struct)


def convert(table: Any, kind: type[T], where: str) -> T:
    """`where` is the table's dotted name, or '' at the top."""
    _check_keys(table, kind, where)
    try:
        return msgspec.convert(table, kind, dec_hook=lambda duration, value: duration.parse(value))
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$")
        place = (where + path.rstrip("`")).lstrip(".")
        if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
            problem = f"`{missing[1]}` is missing. Add it"
        raise ConfigError(f"{place}: {problem}." if place else f"{problem}.") from None


def _check_keys(value: Any, kind: Any, where: str) -> None:
    if get_origin(kind) is list and isinstance(value, list):
        for item in value:
            _check_keys(item, get_args(kind)[0], where)
    elif get_origin(kind) is dict and isinstance(value, dict):
        for name, item in value.items():
            _check_keys(item, get_args(kind)[1], f"{where}.{name}")
    elif isinstance(kind, type) and issubclass(kind, msgspec.Struct) and isinstance(value, dict):
        fields = {field.encode_name: field.type for field in msgspec.structs.fields(kind)}
        for name, item in value.items():
            path = f"{where}.{name}".lstrip(".")
            if name not in fields:
                raise ConfigError(f"{path}: there is no such setting. {suggest(name, fields) or 'Remove it.'}")
            _check_keys(item, fields[name], path)
