"""Feeds a run's source topic, and keeps the books on what it holds."""

import json
import time
from contextlib import contextmanager, suppress
from itertools import count, cycle

from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    OffsetSpec,
)

CODECS = ("none", "gzip", "snappy", "lz4", "zstd")
_BAD = b'{"time": '


class Source:
    def __init__(self, live, steps, partitions, phases, random):
        self._live, self._topic, self._random = live, live.topic(), random
        self._client = {"bootstrap.servers": live.brokers, "log_level": 0, "reconnect.backoff.max.ms": 500}
        self.admin = AdminClient(self._client | {"topic.metadata.refresh.interval.ms": 3000})
        self._steps, self._phase = list(steps), len(steps) // phases
        self._codecs, self._keys = cycle(random.sample(CODECS, len(CODECS))), count()
        self._unread = steps[0][0] | {"time": steps[-1][-1]["time"]}  # would close every window, if it were read
        self.partitions = partitions
        self.good, self.bad, self.expired = {}, set(), 0
        """The records that a reader can get, by partition and offset, and the number that retention took."""
        self.lost_bad = []
        """The places of bad records that were read, and then lost with their partition's tail."""

    def feed(self, *, rest=False, padding=0, decoys=0.0, producer=None):
        """Produces the next phase, with one bad record. The first partition's records may be padded."""
        size = len(self._steps) if rest else self._phase
        steps, self._steps = self._steps[:size], self._steps[size:]
        producers = [producer] if producer else [self._producer() for _ in range(2)]
        for number, step in enumerate(steps):
            writer = producers[number % len(producers)]
            for record in self._random.sample(step, len(step)):
                partition, key = self._random.randrange(self.partitions), str(next(self._keys))
                if self._random.random() < decoys:
                    self._send(writer, self._unread, partition, key)
                self._send(writer, record | {"padding": "x" * padding * (partition == 0)}, partition, key)
            assert writer.flush(60) == 0
        self._send(producers[0], _BAD, self._random.randrange(self.partitions))
        assert producers[0].flush(60) == 0

    def feed_compacted(self):
        """Leaves holes among the offsets. No worker may be reading."""
        self._configure({"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0", "segment.ms": "500"})
        self.feed(decoys=0.3)
        time.sleep(0.6)
        producer = self._producer()
        for partition in range(self.partitions):  # a new segment, since the newest is never compacted
            self._send(producer, _BAD, partition)
        assert producer.flush(60) == 0
        self._live.wait_until(lambda: self._count() == len(self.good) + len(self.bad), "compaction")
        self._configure({"cleanup.policy": "compact,delete", "segment.ms": str(2**31)})  # lets records expire

    @contextmanager
    def open_transaction(self):
        """Commits a phase. Then holds up the first partition with a transaction, which it aborts in the end."""
        producer = self._producer({"transactional.id": self._topic, "transaction.timeout.ms": 300_000})
        producer.init_transactions(60)
        producer.begin_transaction()
        self.feed(producer=producer)
        producer.commit_transaction(60)
        producer.begin_transaction()
        self._send(producer, self._unread, 0)
        assert producer.flush(60) == 0
        yield
        producer.abort_transaction(60)

    def feed_and_expire(self):
        """The start of the phase is deleted. No worker may be reading, or have anything left to read."""
        before = self.ends()
        self.feed()
        cuts = {n: self._random.randint(before[n], (before[n] + end) // 2) for n, end in self.ends().items()}
        places = [TopicPartition(self._topic, partition, offset) for partition, offset in cuts.items()]
        for answer in self.admin.delete_records(places).values():
            answer.result(60)
        lost = {(n, offset) for n, cut in cuts.items() for offset in range(before[n], cut)}
        self.good = {place: record for place, record in self.good.items() if place not in lost}
        self.bad -= lost
        self.expired += len(lost)

    def forget_from(self, partition, offset):
        """Kafka has lost those records after they were read, and will use their offsets again."""

        def is_lost(place):
            return len(place) == 2 and place[0] == partition and place[1] >= offset

        self.good = {("lost", *place) if is_lost(place) else place: record for place, record in self.good.items()}
        self.lost_bad += filter(is_lost, self.bad)
        self.bad = {place for place in self.bad if not is_lost(place)}

    def add_partitions(self):
        self.partitions += self._random.randint(1, 3)
        self.admin.create_partitions([NewPartitions(self._topic, self.partitions)])[self._topic].result(60)
        self._live.wait_until(
            lambda: len(self.admin.list_topics(self._topic, 30).topics[self._topic].partitions) == self.partitions,
            "the new partitions",
        )

    def ends(self):
        asked = {TopicPartition(self._topic, partition): OffsetSpec.latest() for partition in range(self.partitions)}

        def ask():
            admin = AdminClient(self._client)  # an old one may have cached that there is no leader
            answers = admin.list_offsets(asked, request_timeout=5)
            with suppress(KafkaException):  # the broker may be only just back
                return {place.partition: answer.result().offset for place, answer in answers.items()}

        return self._live.wait_until(ask, "the topic's ends")

    def _producer(self, settings=None):
        own = {"enable.idempotence": True, "compression.type": next(self._codecs), "linger.ms": 20}
        producer = Producer(self._client | own | (settings or {}))
        producer.list_topics(self._topic, 30)
        return producer

    def _send(self, producer, record, partition, key=None):
        def note(error, message):
            assert error is None
            if record is _BAD:
                self.bad.add((partition, message.offset()))
            elif record is not self._unread:
                self.good[partition, message.offset()] = record

        value = record if record is _BAD else json.dumps(record)
        producer.produce(self._topic, value, key or str(next(self._keys)), partition, on_delivery=note)

    def _configure(self, settings):
        entries = [ConfigEntry(*each, incremental_operation=AlterConfigOpType.SET) for each in settings.items()]
        topic = ConfigResource("topic", self._topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([topic])[topic].result(60)

    def _count(self):
        consumer = Consumer(self._client | {"group.id": "books", "enable.partition.eof": True, "fetch.wait.max.ms": 5})
        consumer.assign([TopicPartition(self._topic, partition, 0) for partition in range(self.partitions)])
        records, left = 0, self.partitions
        while left:
            ended = consumer.poll(30).error() is not None
            records, left = records + (not ended), left - ended
        consumer.close()
        time.sleep(0.4)
        return records
