"""The pipeline's own topics: their names after `<name>.`, and their settings."""

from regimewatch.agents.kafka.clients import MAX_MESSAGE_BYTES, Cluster
from regimewatch.schemas.config import Config

SHIFTS = "regime-shifts"
ALERTS = "alerts"
DEAD_LETTERS = "dead-letters"
LABELS = "labels"

_LARGE_MESSAGES = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
# A block is deleted once it is stored, and never because of its age.
_BLOCKS = _LARGE_MESSAGES | {
    "retention.ms": "-1",
    "retention.bytes": "-1",
    "cleanup.policy": "delete",
    "segment.bytes": str(2**27),
}


def blocks_topic(config: Config, stream: str) -> str:
    return config.topic(f"blocks.{stream}")


def ensure_output_topic(cluster: Cluster, topic: str) -> str:
    """Gives its id. One partition keeps all of its messages in order."""
    return cluster.ensure_topic(topic, 1, _LARGE_MESSAGES)


def ensure_blocks_topic(cluster: Cluster, topic: str, shards: int) -> str:
    """Gives its id."""
    return cluster.ensure_topic(topic, shards, _BLOCKS)
