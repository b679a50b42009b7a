"""Reads the pipeline's output topics as a subscriber does."""

from collections.abc import Callable, Iterator, Sequence

from confluent_kafka import OFFSET_BEGINNING, KafkaException, TopicPartition

from regimewatch.agents.kafka.clients import Cluster, is_lasting, refusal
from regimewatch.agents.kafka.topics import ensure_output_topic
from regimewatch.schemas.config import Config


def read_topics(
    config: Config,
    suffixes: Sequence[str],
    *,
    last: int | None,
    follow: bool,
    on_caught_up: Callable[[], None] = lambda: None,
) -> Iterator[bytes]:
    """Committed messages, from about `last` before the end, or all. Without `follow`, it ends with those there now."""
    cluster = Cluster(config.kafka).connect()
    consumer = cluster.consumer(config.topic("tail"), {"enable.partition.eof": True, "auto.offset.reset": "earliest"})
    try:
        ends: dict[tuple[str, int], int] = {}
        for topic in map(config.topic, suffixes):
            ensure_output_topic(cluster, topic)
            ends |= {(topic, partition): end for partition, end in cluster.ends(topic).items()}
        starts = {place: OFFSET_BEGINNING if last is None else max(end - last, 0) for place, end in ends.items()}
        consumer.assign([TopicPartition(topic, number, start) for (topic, number), start in starts.items()])
        while ends or follow:
            if (message := consumer.poll(0.2)) is None:
                continue
            if (error := message.error()) is None:
                yield message.value() or b""
            elif is_lasting(KafkaException(error)):
                raise KafkaException(error)
            place = message.topic() or "", message.partition() or 0
            if place in ends and (message.offset() or 0) + (error is None) >= ends[place]:
                del ends[place]
                if not ends:
                    on_caught_up()
    except KafkaException as error:
        raise refusal(error) from None
    finally:
        consumer.close()
