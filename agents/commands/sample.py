"""A sample of a topic's latest records, for `init`."""

import time

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from regimewatch.agents.kafka.clients import TIMEOUT, Cluster, describe
from regimewatch.agents.kafka.registry import open_registry
from regimewatch.pipeline.autoconfig.sample import Sample
from regimewatch.pipeline.formats.records.decoder import KAFKA_KEY, EventReader
from regimewatch.pipeline.formats.records.envelopes import TIME
from regimewatch.schemas.connections import Kafka
from regimewatch.schemas.errors import InputError, ServiceError, suggest

_RECORDS = 50_000


def sample_topic(settings: Kafka, topic: str) -> Sample:
    cluster, reader = Cluster(settings).connect(), EventReader(registry=open_registry(settings))
    consumer = cluster.consumer("regimewatch-init", {"enable.partition.eof": True, "auto.offset.reset": "earliest"})
    sample, problem = Sample(whole=False), "it holds no record"
    try:
        if topic not in (topics := cluster.admin.list_topics(timeout=TIMEOUT).topics):
            raise InputError(
                f"There is no topic {topic!r}. {suggest(topic, [each for each in topics if each[0] != '_'])}"
            )
        ends = cluster.ends(topic)
        share = min(_RECORDS / max(sum(ends.values()), 1), 1)  # so that the partitions cover about the same time
        consumer.assign([TopicPartition(topic, partition, int(end * (1 - share))) for partition, end in ends.items()])
        deadline = time.monotonic() + 4 * TIMEOUT
        while ends and not sample.full and time.monotonic() < deadline:
            for message in consumer.consume(200, 0.2):
                partition, error = message.partition() or 0, message.error()
                if (error and error.code() == KafkaError._PARTITION_EOF) or (message.offset() or 0) >= ends.get(
                    partition, 0
                ):
                    ends.pop(partition, None)
                elif error is None:
                    events, trouble = reader.read(message.value(), message)
                    key, problem = message.key(), trouble.detail if trouble else problem
                    carried = {KAFKA_KEY: key and key.decode(errors="replace")}
                    sample.add_events(event | carried for event in events)
                    if events and all(event.get(TIME) is None for event in events):
                        sample.stamps += [message.timestamp()[1]] * len(events)
    except KafkaException as error:
        raise ServiceError(f"Cannot read {topic}: {describe(error)}. Check the broker, and its ACLs.") from None
    finally:
        consumer.close()
    if not len(sample):
        raise InputError(f"The topic {topic} gives no event: {problem}. Produce some records first, or name a file.")
    return sample
