"""Finds offsets that a shard has read, but that now hold other records."""

from collections.abc import Mapping

from regimewatch.agents.kafka.clients import Cluster, Position
from regimewatch.agents.kafka.lookups import last_shared


class TailCheck:
    """After a change of leader, a shard may seem to have read records that it has not, and close their windows early.

    The log is only searched for a shard whose last record is from a former leader, and an answer is remembered.
    """

    def __init__(self, cluster: Cluster, group: str, topic: str) -> None:
        self._cluster = cluster
        self._group = group
        self._topic = topic
        self._intact: dict[int, tuple[int | None, int | None, int]] = {}  # the leader's epoch, ours, and up to where
        self._searched: dict[int, tuple[Position, Position, Position]] = {}  # the end, our position, and the answer

    def reused_from(self, read: Mapping[int, Position], ends: Mapping[int, Position]) -> dict[int, int]:
        """The first such offset, for the partitions that have one."""
        reused = {}
        for partition, position in read.items():
            end = ends.get(partition)
            if end is None or position.epoch is None or end.epoch is None or end.epoch <= position.epoch:
                continue
            leader, own, until = self._intact.get(partition, (None, None, 0))
            if (leader, own) == (end.epoch, position.epoch) and position.offset <= until:
                continue
            if self._searched.get(partition, ())[:2] != (end, position):
                shared = last_shared(self._cluster, self._group, self._topic, partition, position)
                self._searched[partition] = end, position, shared
            *_, shared = self._searched[partition]
            if shared == position:
                self._intact[partition] = end.epoch, position.epoch, position.offset
            elif shared.epoch != position.epoch:
                reused[partition] = shared.offset
        return reused
