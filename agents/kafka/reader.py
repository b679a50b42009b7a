"""A place in a consumer group, and the fetching of its partitions, on separate clients.

In librdkafka, pause and resume race with the start of a fetch, which can leave a partition stalled or at another
offset, and every rebalance pauses a member's partitions. So the member fetches nothing, and the client that fetches is
only ever told to start and to stop.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from confluent_kafka import KafkaException, Message, TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT, Cluster, timed_out

_STALL_SECONDS = 4.0

Place = tuple[str, int]
"""A topic and a partition."""

OnRevoke = Callable[[Sequence[Place], bool], None]
"""Is told which partitions are going, and whether they are still ours for the moment. It must not raise."""


class Reader:
    """A consumer whose caller keeps the offsets: the group says which partitions, and `start` says from where."""

    def __init__(
        self,
        cluster: Cluster,
        group: str,
        topics: list[str],
        on_revoke: OnRevoke,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.owned: set[Place] = set()
        """Nothing is fetched from one until `start` is called."""
        self.stalled = False
        self._cluster = cluster
        self._fetching: dict[Place, int] = {}  # where each was started
        self._waited = 0.0
        self._suspect = False
        self._on_revoke = on_revoke
        self._member, self._fetcher = cluster.consumer(group), cluster.consumer(group, settings)
        self._member.subscribe(
            topics,
            lambda _, partitions: self._take(partitions),
            lambda _, partitions: self._give_up(partitions, True),
            lambda _, partitions: self._give_up(partitions, False),
        )

    def consume(self, count: int, seconds: float) -> list[Message]:
        """Records and notices, after any rebalance that is due."""
        notice = self._member.poll(0)
        messages = self._fetcher.consume(count, seconds)
        self._waited, self._suspect = (0.0, False) if messages else (self._waited + seconds, self._suspect)
        if self._waited > _STALL_SECONDS:
            self._check_for_stall()
        return messages if notice is None else [*messages, notice]

    def start(self, place: Place, offset: int) -> None:
        self.stop(place)
        self._fetcher.incremental_assign([TopicPartition(*place, offset)])
        self._fetching[place] = offset

    def stop(self, place: Place) -> None:
        if place in self._fetching:
            del self._fetching[place]
            self._fetcher.incremental_unassign([TopicPartition(*place)])

    def committed(self, places: Sequence[Place]) -> list[TopicPartition]:
        return self._member.committed([TopicPartition(*place) for place in places], timeout=2 * TIMEOUT)

    def commit(self, offsets: list[TopicPartition], *, wait: bool) -> None:
        with suppress(KafkaException):  # a later commit makes up for it
            self._member.commit(offsets=offsets, asynchronous=not wait)  # type: ignore[call-overload]

    def close(self) -> None:
        self._member.close()  # revokes
        self._fetcher.close()

    def _check_for_stall(self) -> None:
        """After a broker's restart a client may never fetch again, and not say so. Only a new one cures that."""
        self._waited, behind = 0.0, False
        for topic in {topic for topic, _ in self._fetching}:
            beginnings, ends = self._cluster.beginnings(topic), self._cluster.ends(topic)
            for each in self._fetcher.position(
                [TopicPartition(*place) for place in self._fetching if place[0] == topic]
            ):
                position = max(each.offset, self._fetching[topic, each.partition], beginnings.get(each.partition, 0))
                behind |= position < ends.get(each.partition, 0)
        self.stalled, self._suspect = behind and self._suspect, behind
        if self.stalled:
            raise timed_out("Records are waiting, but none is fetched")

    def _take(self, partitions: list[TopicPartition]) -> None:
        self._member.incremental_assign([])
        self.owned.update((each.topic, each.partition) for each in partitions)

    def _give_up(self, partitions: list[TopicPartition], still_ours: bool) -> None:
        places = [(each.topic, each.partition) for each in partitions]
        self._on_revoke(places, still_ours)
        for place in places:
            self.owned.discard(place)
            self.stop(place)
        self._member.incremental_unassign([])
