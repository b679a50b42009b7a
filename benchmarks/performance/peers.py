"""What a worker is compared with. Each reads a topic until it has seen so many events, or until it is ended.

python -m benchmarks.performance.peers NAME BROKERS TOPIC [EVENTS]
"""

import json
import math
import os
import sys
import tempfile
import uuid
from datetime import datetime
from functools import partial


def bare(brokers, topic, events=math.inf, start="earliest"):
    """A confluent-kafka consumer that only parses."""
    from confluent_kafka import Consumer

    settings = {"group.id": uuid.uuid4().hex, "auto.offset.reset": start, "fetch.queue.backoff.ms": 10}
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


def quix_river(brokers, topic):
    """A Quix Streams app that takes each key's means in each window, and has River's half-space trees judge them."""
    from quixstreams import Application
    from quixstreams.dataframe.windows import Mean
    from river.anomaly import HalfSpaceTrees

    channels, models = [f"c{number}" for number in range(8)], {}

    def judge(window, key, *_):
        if key not in models:
            models[key] = HalfSpaceTrees(n_trees=5, height=4, window_size=30, limits=dict.fromkeys(channels, (30, 70)))
        means = {name: window[name] for name in channels}
        score = models[key].score_one(means)
        models[key].learn_one(means)
        return {"start": window["start"], "score": score}

    with tempfile.TemporaryDirectory() as folder:
        app = Application(brokers, consumer_group=uuid.uuid4().hex, loglevel="ERROR", state_dir=folder)
        frame = app.dataframe(app.topic(topic, timestamp_extractor=lambda value, *_: value["t"]))
        frame = frame.tumbling_window(int(os.environ["WINDOW_MS"])).agg(**{name: Mean(name) for name in channels})
        frame = frame.final().apply(judge, metadata=True).filter(lambda each: each["score"] > 0.99)
        frame.to_topic(app.topic(f"{topic}-alerts"))
        app.run()


if __name__ == "__main__":
    name, brokers, topic, *events = sys.argv[1:]
    peers = {"bare": bare, "bare_live": partial(bare, start="latest"), "quix": quix, "quix_river": quix_river}
    peers[name](brokers, topic, *map(int, events))
