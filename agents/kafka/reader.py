"""A place in a consumer group, and the fetching of its partitions, on separate clients.

In librdkafka, pause and resume race with the start of a fetch, which can leave a partition stalled or at another
offset, and every rebalance pauses a member's partitions. So the member fetches nothing, and the client that fetches is
only ever told to start and to stop.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from confluent_kafka import Consumer, KafkaException, Message, TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT, Cluster
from regimewatch.agents.kafka.lookups import member_trouble

_MIN_IDLE_SECONDS = 0.3
"""A client that has been busy with other partitions for all but this long is not taken for stalled."""

Place = tuple[str, int]
"""A topic and a partition."""

OnRevoke = Callable[[Sequence[Place], bool], None]
"""Is told which partitions are going, and whether they are still ours for the moment. It must not raise."""


def await_messages(consumer: Consumer, count: int, seconds: float, linger: float = 0.0) -> list[Message]:
    """Waits `seconds` for a first message, and from then `linger` for more."""
    first = consumer.poll(seconds)
    return [] if first is None else [first, *consumer.consume(count - 1, linger)]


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
        self._cluster = cluster
        self._group = group
        self._topics = topics
        self._fetching: dict[Place, int] = {}  # where each stood at its start, or at the last probe
        self._idle_seconds = 0.0
        self._has_new = False
        self._on_revoke = on_revoke
        self._member = cluster.consumer(group)
        self._fetcher = cluster.consumer(group, settings)
        self._member.subscribe(
            topics,
            lambda _, partitions: self._take(partitions),
            lambda _, partitions: self._give_up(partitions, True),
            lambda _, partitions: self._give_up(partitions, False),
        )

    def consume(self, count: int, seconds: float, linger: float = 0.0) -> list[Message]:
        """Records and notices, after any rebalance that is due."""
        notices = self.stay_in_group()
        started = time.monotonic()
        # A partition that has just been assigned must first be started.
        messages = await_messages(self._fetcher, count, 0 if self._has_new else seconds, linger)
        self._has_new = False
        if len(messages) < count:
            self._idle_seconds += time.monotonic() - started
        return messages + notices

    def stay_in_group(self) -> list[Message]:
        """Takes any rebalance that is due, and no records. Gives the group's notice, if it has one."""
        notice = self._member.poll(0)
        return [] if notice is None else [notice]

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

    def probe(self) -> str | None:
        """Says so if the member is out of its group, or if records were left unfetched since the last probe."""
        was_idle = self._idle_seconds >= _MIN_IDLE_SECONDS
        self._idle_seconds = 0.0
        if trouble := member_trouble(self._member, self._group, self._topics[0]):
            return trouble
        for topic in {topic for topic, _ in self._fetching}:
            ends = self._cluster.ends(topic)
            for each in self._fetcher.position([TopicPartition(*at) for at in self._fetching if at[0] == topic]):
                before = self._fetching[topic, each.partition]
                self._fetching[topic, each.partition] = max(each.offset, before)
                if was_idle and each.offset <= before < ends.get(each.partition, 0):
                    trouble = f"Records are waiting in {topic}[{each.partition}], but none is fetched"
        return trouble

    def close(self) -> None:
        self._member.close()  # revokes
        self._fetcher.close()

    def _take(self, partitions: list[TopicPartition]) -> None:
        self._member.incremental_assign([])
        self._has_new = True
        self.owned.update((each.topic, each.partition) for each in partitions)

    def _give_up(self, partitions: list[TopicPartition], still_ours: bool) -> None:
        places = [(each.topic, each.partition) for each in partitions]
        self._on_revoke(places, still_ours)
        for place in places:
            self.owned.discard(place)
            self.stop(place)
        self._member.incremental_unassign([])
