"""The configuration file."""

import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta, Struct, field, structs

from regimewatch.schemas.connections import BROKERS_VARIABLE, DATABASE_VARIABLE, Kafka, Postgres, from_environment
from regimewatch.schemas.durations import MINUTE, SECOND, Duration
from regimewatch.schemas.errors import ConfigError, UsageError, suggest
from regimewatch.schemas.receivers import Receiver
from regimewatch.schemas.streams import Stream
from regimewatch.schemas.validation import convert

_SHORTEST_STALL = 5 * SECOND
_NAME = r"[A-Za-z0-9_][A-Za-z0-9._-]{0,62}"
_NAME_RULE = "Use up to 63 letters, digits, '_', '-' and '.'"


class Config(Struct, kw_only=True):
    """One pipeline: its name, its services, its receivers and its streams."""

    name: str = "regimewatch"
    """The prefix of the pipeline's topics and groups, and its schema in Postgres."""
    model_memory_mb: Annotated[int, Meta(ge=0)] = 1000
    """The memory for a worker's models. Those that do not fit wait in Postgres."""
    keep_blocks: Duration = Duration(10 * MINUTE)
    """How long decoded records stay in Kafka. After a failover, Postgres's lost work is done again from them."""
    stall_after: Duration = Duration(30 * SECOND)
    """A stage that has work and makes no progress for so long is restarted."""
    kafka: Kafka = field(default_factory=Kafka)
    postgres: Postgres = field(default_factory=Postgres)
    page_url: Annotated[str, Meta(pattern=r"^https?://[^\s<>|]+$")] | None = None
    """Where `serve` can be reached, for a link in each delivered message."""
    delivery: dict[str, Receiver] = {}
    streams: dict[str, Stream] = {}

    def __post_init__(self) -> None:
        if self.stall_after < _SHORTEST_STALL:
            raise ValueError("`stall_after` is shorter than an ordinary step may take. Set it to 5s or more")

    def topic(self, suffix: str) -> str:
        """One of the pipeline's own topics or groups."""
        return f"{self.name}.{suffix}"

    def source(self, stream: str) -> str:
        return self.streams[stream].topic or stream

    def only(self, stream: str | None) -> "Config":
        """The configuration with just that stream, if one is named."""
        return self if stream is None else structs.replace(self, streams={stream: self.streams[self.pick(stream)]})

    def pick(self, stream: str | None) -> str:
        """The stream that `--stream` means."""
        if stream is None and len(self.streams) == 1:
            return next(iter(self.streams))
        if stream is None:
            raise UsageError(f"There are several streams. Add --stream with one of: {', '.join(self.streams)}.")
        if stream not in self.streams:
            raise UsageError(f"There is no stream {stream!r}. {suggest(stream, self.streams)}")
        return stream


def parse_tables(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"this is not valid TOML: {error}. Correct that line.") from None


def connections(tables: dict[str, Any]) -> Config:
    """A configuration without its streams, with the environment's overrides."""
    config = convert(tables | {"streams": {}}, Config, "")
    config.kafka.brokers = os.environ.get(BROKERS_VARIABLE) or config.kafka.brokers
    config.kafka.schema_registry = from_environment("REGIMEWATCH_SCHEMA_REGISTRY") or config.kafka.schema_registry
    config.postgres.url = from_environment(DATABASE_VARIABLE) or config.postgres.url
    return config


def parse(text: str) -> Config:
    return from_tables(parse_tables(text))


def from_tables(tables: dict[str, Any]) -> Config:
    config = connections(tables)
    streams = tables.get("streams")
    if not streams or not isinstance(streams, dict):
        raise ConfigError("there is no stream. Add a table such as [streams.flights], or run `regimewatch init FILE`.")
    for name in (config.name, *streams, *config.delivery):
        if not re.fullmatch(_NAME, name):
            raise ConfigError(f"{name!r} cannot name a topic or a schema. {_NAME_RULE}.")
    for name, receiver in config.delivery.items():
        for unknown in set(receiver.streams or ()) - set(streams):
            raise ConfigError(f"delivery.{name}.streams: there is no stream {unknown!r}. {suggest(unknown, streams)}")
    config.streams = {name: convert(table, Stream, f"streams.{name}") for name, table in streams.items()}
    return config


def load(path: Path) -> Config:
    return from_tables(read_tables(path))


def read_tables(path: Path) -> dict[str, Any]:
    """A file's tables, checked."""
    try:
        data = path.read_bytes()
        tables = parse_tables(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        from_tables(tables)
    except FileNotFoundError:
        raise ConfigError(
            f"There is no configuration at {path}. Run `regimewatch init FILE`, or name one with -c."
        ) from None
    except OSError as error:
        raise ConfigError(f"{path} cannot be read: {error.strerror}. Name another with -c FILE.") from None
    except UnicodeError:
        raise ConfigError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    # A model file is looked for beside the configuration, and then in the current folder.
    for options in (
        options for stream in tables["streams"].values() for options in stream.get("detectors", {}).values()
    ):
        if isinstance(model := options.get("model"), str) and os.path.exists(beside := path.parent / model):  # noqa: PTH110
            options["model"] = str(beside)
    return tables
