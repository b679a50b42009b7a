"""The pipeline's own topics: their names after `<name>.`, and their settings."""

from regimewatch.agents.kafka.clients import MAX_MESSAGE_BYTES, Cluster
from regimewatch.agents.kafka.lookups import topic_settings
from regimewatch.schemas.config import Config
from regimewatch.schemas.errors import ConfigError

SHIFTS = "regime-shifts"
ALERTS = "alerts"
INCIDENTS = "incidents"
DEAD_LETTERS = "dead-letters"
LABELS = "labels"
OUTPUTS = (SHIFTS, ALERTS, INCIDENTS, DEAD_LETTERS)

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
    topic_id = cluster.ensure_topic(topic, shards, _BLOCKS)
    check_not_compacted(cluster, topic)
    return topic_id


def check_not_compacted(cluster: Cluster, topic: str) -> None:
    if "compact" in topic_settings(cluster, topic).get("cleanup.policy", ""):
        raise ConfigError(
            f"The topic {topic} is compacted, which would delete unread blocks. Set cleanup.policy=delete."
        )
