"""Where one stream's data stands in Kafka."""

import secrets
from dataclasses import dataclass

from regimewatch.pipeline.engine.plan import Plan
from regimewatch.schemas.config import Config


@dataclass(frozen=True, slots=True)
class Layout:
    """A stream as a worker runs it: its plan, its source and blocks topics, and its number of shards."""

    plan: Plan
    source: str
    blocks: str
    shards: int
    token: str
    """Blocks and Kafka offsets with another token belong to state that is gone, and are ignored."""
    source_id: str
    blocks_id: str
    starts: dict[int, int]
    """Where a source partition is read from if the shards have had none of it. One that was added later starts at 0."""

    @property
    def stream(self) -> str:
        return self.plan.name

    @property
    def identity(self) -> str:
        """The part of the token that a reset keeps, as it keeps the outbox."""
        return self.token.partition("-")[0]


def next_token(token: str | None) -> str:
    return f"{token.partition('-')[0] if token else secrets.token_hex(4)}-{secrets.token_hex(4)}"


def shard_count(config: Config, stream: str) -> int:
    return config.kafka.shards if config.streams[stream].key else 1
