"""From the record that closes a window to its alert at a read_committed subscriber, under a steady load.

The load is one stream of events from ten keys, in real time. They take turns to have a fault for one window.
"""

import argparse
import json
import multiprocessing
import tempfile
import time
import tomllib
from itertools import cycle
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, Producer

import regimewatch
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
"""
KEYS, WARMUP = 10, 40


def ticks(start, seconds, rate):
    """The time and the records of every 20 ms. After the warm-up, one key has a fault in each second."""
    random, size = np.random.default_rng(0), rate // 50
    # Made beforehand, since the producer shares the cores with what is measured.
    bodies = [f',"pickup":"zone-{a}","dropoff":"zone-{b}","fare":' for a in range(20) for b in range(20)]
    fares = [f'"band-{c}"}}' for c in range(20)]
    for tick in range(seconds * 50):
        second, now = tick // 50, start + tick / 50
        heads = [f'{{"time":{now:.2f},"cab":"cab-{cab}"' for cab in range(KEYS)]
        fares_of = [fares] * KEYS
        if second >= WARMUP:
            fares_of[second % KEYS] = [f'"fault-{second}"}}'] * 2 + fares[2:]
        rows = zip(cycle(heads), cycle(fares_of), *random.integers(0, [[400], [20]], (2, size)).tolist())
        yield now, [head + bodies[trip] + own[fare] for head, own, trip, fare in rows]


def compile_kernels():
    """Those of a first alert too, as they are after any first run."""
    with tempfile.NamedTemporaryFile("w", suffix=".jsonl") as file:
        file.writelines(f"{record}\n" for _, records in ticks(1_700_000_000, 60, 10_000) for record in records)
        file.flush()
        regimewatch.scan(file.name, tomllib.loads(CONFIG))


def produce(brokers, topic, start, seconds, rate):
    producer = Producer({"bootstrap.servers": brokers, "linger.ms": 2})
    for due, records in ticks(start, seconds, rate):
        time.sleep(max(due - time.time(), 0))
        for record in records:
            producer.produce(topic, record)
        producer.poll(0)
    producer.flush()
    if (late := time.time() - start - seconds) > 0.5:
        raise SystemExit(f"The producer fell {late:.1f} s behind: lower --rate.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=100_000, help="records a second")
    parser.add_argument("--seconds", type=int, default=150)
    options = parser.parse_args()
    compile_kernels()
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
