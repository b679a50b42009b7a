"""The `config` argument of the API's functions."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import msgspec

from regimewatch.schemas import config as configuration
from regimewatch.schemas.errors import ConfigError, suggest

ConfigLike = str | os.PathLike[str] | Mapping[str, Any]
"""The path of a TOML file, or its tables as a dict. The dict may also be one stream's table by itself."""

DEFAULT_STREAM = "data"


def tables_of(config: ConfigLike, stream: str | None = None) -> dict[str, Any]:
    """A copy of the tables, with `streams`."""
    if isinstance(config, str | os.PathLike):
        return configuration.read_tables(Path(config))
    if not isinstance(config, Mapping):
        raise ConfigError(f"The configuration is a {type(config).__name__}. Give the path of a TOML file, or a dict.")
    try:
        tables: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(dict(config), enc_hook=_plain))
    except TypeError as error:
        raise ConfigError(f"The configuration cannot be used: {error}. Use the values that TOML has.") from None
    is_whole = not tables.keys().isdisjoint(configuration.Config.__struct_fields__)
    return tables if is_whole else {"streams": {stream or DEFAULT_STREAM: tables}}


def one_stream(config: ConfigLike, stream: str | None) -> tuple[str, dict[str, Any]]:
    """The stream's name, and tables with that stream alone, and so with no secret."""
    tables = tables_of(config, stream)
    names = list(configuration.from_tables(tables).streams)
    if stream is None and len(names) > 1:
        raise ConfigError(f"There are several streams. Pass `stream` as one of: {', '.join(names)}.")
    if stream is not None and stream not in names:
        raise ConfigError(f"There is no stream {stream!r}. {suggest(stream, names)}")
    name = stream or names[0]
    return name, {"streams": {name: tables["streams"][name]}}


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):  # such as a frame's columns, or a numpy number
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")
