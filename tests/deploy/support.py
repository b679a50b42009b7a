"""Small clients and process checks for the tests of local services."""

import time

import psutil
import psycopg
from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition


def produce(brokers, topic, values, timestamp=0, **settings):
    failures = []
    producer = Producer({"bootstrap.servers": brokers, **settings})
    for value in values:
        producer.produce(topic, value, partition=0, timestamp=timestamp, on_delivery=lambda e, _: failures.append(e))
    assert producer.flush(30) == 0
    assert not any(failures)


def consume(brokers, topic):
    """Every committed value in the topic's first partition."""
    consumer = Consumer({"bootstrap.servers": brokers, "group.id": topic, "enable.partition.eof": True})
    consumer.assign([TopicPartition(topic, 0, 0)])
    values = []
    try:
        while (message := consumer.poll(30)) is not None and not message.error():
            values.append(message.value())
    finally:
        consumer.close()
    assert message is not None
    assert message.error().code() == KafkaError._PARTITION_EOF
    return values


def sql(url, statement):
    with psycopg.connect(url) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def fake_program(folder, name, script):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / name
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


def processes_in(directory):
    """The servers and their guards all work inside their folder."""
    return [
        process
        for process in psutil.process_iter(["cwd"])
        if process.info["cwd"] and f"{process.info['cwd']}/".startswith(f"{directory.resolve()}/")
    ]


def eventually(condition):
    deadline = time.monotonic() + 120
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()
