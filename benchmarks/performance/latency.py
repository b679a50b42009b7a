"""From the record that closes a window to its alert at a read_committed subscriber, under a steady load.

The load is one stream of events in real time. Beside it, each of many keys has a fault in a window of its own.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, Producer

from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices

CONFIG = """
[streams.trips]
kind = "events"
time = "time"
key = "cab"
attributes = ["pickup", "dropoff", "fare"]
window = "1s"
grace = "0s"
warmup = "15s"
"""
KEYS, WARMUP = 10, 20


def produce(brokers, topic, start, seconds, rate):
    """Every 20 ms. One key has a fault in each second, and its alert has resolved before its next."""
    producer, random = Producer({"bootstrap.servers": brokers, "linger.ms": 2}), np.random.default_rng(0)
    size = rate // 50
    # Made beforehand, since the producer shares the cores with what is measured.
    bodies = [
        f',"cab":"cab-{row % KEYS}","pickup":"zone-{a}","dropoff":"zone-{b}","fare":"band-{c}"}}'
        for row, (a, b, c) in enumerate(random.integers(0, 20, (200 * size, 3)).tolist())
    ]
    for tick in range(seconds * 50):
        second, now = tick // 50, start + tick / 50
        time.sleep(max(now - time.time(), 0))
        first = int(random.integers((len(bodies) - size) // KEYS)) * KEYS
        head, own = f'{{"time":{now:.2f}', bodies[first : first + size]
        if second >= WARMUP:
            faulty = slice(second % KEYS, None, KEYS)
            own[faulty] = [f'{body.rpartition(":")[0]}:"fault-{second}"}}' for body in own[faulty]]
        for body in own:
            producer.produce(topic, head + body)
        producer.poll(0)
    producer.flush()
    if (late := time.time() - start - seconds) > 0.5:
        raise SystemExit(f"The producer fell {late:.1f} s behind: lower --rate.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=100_000, help="records a second")
    parser.add_argument("--seconds", type=int, default=80)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, LocalServices(Path(folder)) as services:
        live = Pipeline(services.brokers, services.database_url, CONFIG, Path(folder))
        live.start()
        try:
            live.wait_until(lambda: "Watching" in live.log(), "the worker")
            settings = {"group.id": "latency", "auto.offset.reset": "earliest", "isolation.level": "read_committed"}
            consumer = Consumer({"bootstrap.servers": services.brokers, **settings})
            consumer.subscribe([live.config.topic("alerts")])
            start, delays = int(time.time()) + 5, []
            arguments = services.brokers, live.topic(), start, options.seconds, options.rate
            (load := multiprocessing.get_context("spawn").Process(target=produce, args=arguments)).start()
            while time.time() < start + options.seconds + 2:
                if (message := consumer.poll(0.1)) and (alert := json.loads(message.value()))["status"] == "open":
                    # With no grace, the closing record is the one that is due at the window's end.
                    delays.append(time.time() - np.datetime64(alert["raised_at"][:-1], "s").astype(int))
            load.join()
            consumer.close()
            late = len(live.dead_letters())
        finally:
            live.stop()
    p50, p99, worst = np.percentile(delays, [50, 99, 100]) * 1000
    print(f"{options.rate:,} records/s: {len(delays)} alerts, {late} late records")
    print(f"p50 {p50:.0f} ms, p99 {p99:.0f} ms, worst {worst:.0f} ms")


if __name__ == "__main__":
    main()
