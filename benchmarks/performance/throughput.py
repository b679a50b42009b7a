"""A worker's speed on real Kafka and Postgres, beside a bare consumer on the same topic. Start-up is included."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np

from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices

CONFIG = """
[streams.trips]
kind = "events"
time = "time"
attributes = ["pickup", "dropoff", "fare"]
window = "1m"
slot = "10s"
"""


def records(events, per_window, per_record, keys=0, seed=0):
    """JSON of about 125 bytes an event, with three attributes of 100 values whose mix changes every 40 windows."""
    random = np.random.default_rng(seed)
    mixes = random.dirichlet(np.full(100, 0.3), (3, 3))
    for window in range(events // per_window):
        offsets = np.sort(random.integers(0, 60_000, per_window)) + 60_000 * window
        times = np.datetime_as_string(np.datetime64("2024-01-01", "ms") + offsets, timezone="UTC").tolist()
        columns = [random.choice(100, per_window, p=mix).tolist() for mix in mixes[window // 40 % 3]]
        cabs = random.integers(0, keys or 1000, per_window).tolist()
        rows = [
            {
                "time": at,
                "cab": f"cab-{cab}",
                "pickup": f"zone-{a}",
                "dropoff": f"zone-{b}",
                "fare": f"band-{c}",
                "km": 3.2,
            }
            for at, cab, a, b, c in zip(times, cabs, *columns, strict=True)
        ]
        for at in range(0, per_window, per_record):
            yield msgspec.json.encode(rows[at] if per_record == 1 else rows[at : at + per_record])


def measure(process, began):
    """Wall seconds, CPU seconds and peak megabytes of a process."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{process.args} failed")
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=4_000_000)
    parser.add_argument("--per-window", type=int, default=10_000)
    parser.add_argument("--per-record", type=int, default=1, help="events in each Kafka record")
    parser.add_argument("--keys", type=int, default=0, help="0 for one model for the stream")
    parser.add_argument("--quix", metavar="PYTHON", help="also run Quix Streams, with an interpreter that has it")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    config = CONFIG + ('key = "cab"' if options.keys else "")

    with tempfile.TemporaryDirectory() as folder, LocalServices(Path(folder)) as services:
        warm = Pipeline(services.brokers, services.database_url, config, Path(folder))
        warm.produce(records(100_000, 1000, options.per_record))
        warm.drain()  # so that the kernels are compiled, as they are after any first run

        live = Pipeline(services.brokers, services.database_url, config, Path(folder))
        made = records(options.events, options.per_window, options.per_record, options.keys)
        if options.quix:  # its windows drop records without a Kafka key
            for number, some in enumerate(iter(lambda: list(islice(made, 1000)), [])):
                live.produce(some, key=str(number % 6), partition=number % 6)
        else:
            live.produce(made)
        figures = {}
        for peer, python in {"bare": sys.executable, "quix": options.quix}.items():
            command = [
                python,
                "-m",
                "benchmarks.performance.peers",
                peer,
                services.brokers,
                live.topic(),
                str(options.events),
            ]
            if python:
                figures[peer] = measure(subprocess.Popen(command), time.perf_counter())
        began, workers = time.perf_counter(), [live.start("--drain") for _ in range(options.workers)]
        figures |= {f"worker {number}": measure(worker, began) for number, worker in enumerate(workers, 1)}
        (stored,) = live.query("SELECT sum(records) AS records FROM shards")
        print(f"{stored['records']:,} records, {len(live.shifts())} shifts, {len(live.dead_letters())} dead letters")

    print(f"{'':12} {'events/s':>10} {'events/CPU-s':>13} {'CPU s':>7} {'CPU ratio':>10} {'peak MB':>8}")
    baseline = next(iter(figures.values()))[1]
    for name, (wall, cpu, megabytes) in figures.items():
        rates = f"{options.events / wall:10,.0f} {options.events / cpu:13,.0f}"
        print(f"{name:12} {rates} {cpu:7.1f} {cpu / baseline:10.2f} {megabytes:8.0f}")


if __name__ == "__main__":
    main()
