"""What a worker is compared with. Each reads a topic until it has seen the given number of events.

python -m benchmarks.performance.peers NAME BROKERS TOPIC EVENTS
"""

import json
import sys
import tempfile
import uuid
from datetime import datetime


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


def quix(brokers, topic, events):
    """A Quix Streams app that only counts the records of each window."""
    from quixstreams import Application
    from quixstreams.dataframe.windows import Count

    def event_time(value, *_):
        return int(datetime.fromisoformat(value["time"]).timestamp() * 1000)

    def count_down(_):
        nonlocal events
        if (events := events - 1) == 0:
            app.stop()

    with tempfile.TemporaryDirectory() as folder:
        settings = {"auto_offset_reset": "earliest", "state_dir": folder, "use_changelog_topics": False}
        app = Application(brokers, consumer_group=uuid.uuid4().hex, loglevel="ERROR", **settings)
        frame = app.dataframe(app.topic(topic, timestamp_extractor=event_time)).update(count_down)
        frame.tumbling_window(60_000, grace_ms=6000).agg(events=Count()).final()
        app.run()


if __name__ == "__main__":
    name, brokers, topic, events = sys.argv[1:]
    {"bare": bare, "quix": quix}[name](brokers, topic, int(events))
