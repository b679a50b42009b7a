"""Puts what the release left into a test's Postgres and Kafka, under the test's own pipeline name."""

from functools import partial

import psycopg
from confluent_kafka import ConsumerGroupTopicPartitions, KafkaException, TopicPartition

from regimewatch.agents.kafka.clients import Cluster
from regimewatch.schemas.connections import Kafka
from tests.upgrade import snapshot


def restore(live):
    saved, cluster = snapshot.load("services"), Cluster(Kafka(brokers=live.brokers)).connect()

    def renamed(text):
        return text.replace(saved.name, live.name)

    dump = renamed(saved.database)
    for name, topic in saved.topics.items():
        # A worker takes a topic with another id for a new one, and Kafka lets nobody choose an id.
        dump = dump.replace(topic.id, _restore_topic(cluster, renamed(name), topic))
    for group, offsets in saved.groups.items():
        places = [TopicPartition(renamed(topic), *rest) for topic, *rest in offsets]
        live.wait_until(partial(_commit, cluster, renamed(group), places), "Kafka to take the offsets")
    with psycopg.connect(live.database_url) as connection:
        connection.execute(dump)
    for table in ("window_scores", "kept_windows"):  # Or they would expire as the fixture ages.
        live.query(f"UPDATE {table} SET stored_at = now()")


def _restore_topic(cluster, name, topic):
    """With every message at its old offset. Gives the new topic's id."""
    new_id = cluster.ensure_topic(name, len(topic.partitions), topic.settings)
    producer = cluster.producer({"queue.buffering.max.messages": 0})
    for number, partition in enumerate(topic.partitions):
        for key, value in [(None, b"")] * partition.first + partition.messages:
            producer.produce(name, value, key, number)
    assert producer.flush(60) == 0
    firsts = [TopicPartition(name, number, each.first) for number, each in enumerate(topic.partitions)]
    for answer in cluster.admin.delete_records(firsts).values():
        answer.result()
    return new_id


def _commit(cluster, group, places):
    """Says whether Kafka took them. A broker that has just started has no coordinator for the group yet."""
    (answer,) = cluster.admin.alter_consumer_group_offsets([ConsumerGroupTopicPartitions(group, places)]).values()
    try:
        return not any(place.error for place in answer.result().topic_partitions)
    except KafkaException:
        return False
