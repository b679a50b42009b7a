"""What a worker is compared with. Each reads a topic until it has seen the given number of events.

python -m benchmarks.peers NAME BROKERS TOPIC EVENTS
"""

import json
import sys
import uuid


def bare(brokers, topic, events):
    """A confluent-kafka consumer that only parses."""
    from confluent_kafka import Consumer

    settings = {"group.id": uuid.uuid4().hex, "auto.offset.reset": "earliest", "fetch.queue.backoff.ms": 10}
    consumer = Consumer({"bootstrap.servers": brokers, **settings})
    consumer.subscribe([topic])
    while events > 0:
        for message in consumer.consume(10_000, 0.1):
            parsed = json.loads(message.value())
            events -= len(parsed) if type(parsed) is list else 1
    consumer.close()


if __name__ == "__main__":
    name, brokers, topic, events = sys.argv[1:]
    {"bare": bare}[name](brokers, topic, int(events))
