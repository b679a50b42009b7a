"""The fixture files: compressed JSON, with bytes in base64."""

import lzma
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

FIXTURES = Path(__file__).parent / "fixtures"


class Partition(msgspec.Struct):
    first: int
    """The offset of the first message. Kafka has deleted those before it."""
    messages: list[tuple[bytes | None, bytes]]


class Topic(msgspec.Struct):
    id: str
    settings: dict[str, str]
    partitions: list[Partition]


class Services(msgspec.Struct):
    """All that a pipeline has in Postgres and Kafka."""

    name: str
    """The pipeline's name, which is its schema and the start of its topics' and groups' names."""
    database: str
    """From pg_dump."""
    topics: dict[str, Topic]
    groups: dict[str, list[tuple[str, int, int, str | None]]]
    """Each committed offset's topic, partition, offset and metadata."""


class Stored(msgspec.Struct):
    """What an engine starts from: a stream's rows in the tables `checkpoints` and `open_rows`."""

    states: dict[str, bytes]
    marks: dict[str, tuple[int, int]]
    open_rows: list[bytes]
    open_alerts: dict[str, str]
    """The id of each key's open alert."""


KINDS = {
    "services": Services,
    "checkpoints": dict[str, Stored],
    "scans": dict[str, list[dict[str, Any]]],
    "mfad": dict[int, tuple[bytes, float]],
}


def save(name, value):
    (FIXTURES / f"{name}.json.xz").write_bytes(lzma.compress(msgspec.json.encode(value)))


@cache
def load(name):
    return msgspec.json.decode(lzma.decompress((FIXTURES / f"{name}.json.xz").read_bytes()), type=KINDS[name])
