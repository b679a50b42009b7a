"""One worker on warm sensor keys in real time, beside a bare consumer of the same records, on real Kafka and Postgres.

The keys are first warmed on a backlog. Then each sends five readings of eight channels in every window, one to a
record, spread evenly over time and over the keys. A few keys have a spike in each window, which gives the latency.
Last, the worker is killed, and a new one is timed until it has stored one more window of every key.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil
from confluent_kafka import Consumer, Producer

from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices

CHANNELS = [f"c{number}" for number in range(8)]
READINGS = 5
"""Of a key in one window. Each is a round of the whole fleet."""
SPIKES = 5
"""Keys with a fault in each window."""
START_MS = 1_700_006_400_000
TICK_SECONDS = 0.01


def config(window, memory):
    return (f"model_memory_mb = {memory}\n" if memory else "") + (
        f'[streams.fleet]\nkind = "sensors"\ntime = "t"\nkey = "device"\nchannels = {CHANNELS}\n'
        f'window = "{window * 1000:.0f}ms"\nslot = "{window * 1000 / READINGS:.0f}ms"\ngrace = "0s"'
    )


class Fleet:
    """Sends the readings. Reading `n` is from key `n % keys`, and is dated as evenly as milliseconds allow."""

    def __init__(self, live, keys, window):
        self.keys, self.window, self.sent = keys, window, 0
        self._live = live
        self._random = np.random.default_rng(0)
        self._producer = Producer({"bootstrap.servers": live.brokers, "compression.type": "lz4"})
        rows = self._random.normal(50, 3, (2**16, len(CHANNELS))).round(2).tolist()
        self._bodies = [json.dumps(dict(zip(CHANNELS, row, strict=True)), separators=",:")[1:] for row in rows]
        self._closed_at = {}  # for each key with a spike, when the record that closed its window was sent

    def _records(self, count, spikes=False):
        numbers = np.arange(self.sent, self.sent + count)
        self.sent += count
        times = START_MS + numbers * round(self.window * 1000 / READINGS) // self.keys
        bodies = map(self._bodies.__getitem__, self._random.integers(0, 2**16, count).tolist())
        rounds, keys = np.divmod(numbers, self.keys)
        records = [
            f'{{"t":{at},"device":"d{key}",{body}'
            for at, key, body in zip(times.tolist(), keys.tolist(), bodies, strict=True)
        ]
        if spikes:
            windows, place = np.divmod(rounds, READINGS)
            own = keys % (self.keys // SPIKES)
            for at in np.flatnonzero((own == windows * 37 % (self.keys // SPIKES)) & (place == 2)).tolist():
                records[at] = records[at].replace('"c0":', '"c0":10')
            for key in keys[(own == (windows - 1) * 37 % (self.keys // SPIKES)) & (place == 0)].tolist():
                self._closed_at[f"d{key}"] = time.time()
        return keys.tolist(), records

    def _send(self, value, key=None):
        while len(self._producer) > 20_000:
            self._producer.poll(0.02)
        self._producer.produce(self._live.topic(), value, key)

    def send_backlog(self, rounds):
        """At full speed, a hundred to a record."""
        end = self.sent + rounds * self.keys
        while self.sent < end:
            _, records = self._records(min(20_000, end - self.sent))
            for at in range(0, len(records), 100):
                self._send(f"[{','.join(records[at : at + 100])}]")
            self._producer.poll(0)
        self._producer.flush()

    def send_in_real_time(self, windows, alerts=None):
        """Gives the seconds from each spike's closing record to its alert."""
        began, first, delays = time.time(), self.sent, []
        end = first + windows * READINGS * self.keys
        while self.sent < end:
            due = min(first + int((time.time() - began) / self.window * READINGS * self.keys), end)
            if due - self.sent > READINGS * self.keys:
                raise SystemExit("The producer fell a window behind: lengthen --window.")
            for key, record in zip(*self._records(due - self.sent, spikes=bool(alerts)), strict=True):
                self._send(record, str(key))
            self._producer.poll(0)
            for message in alerts.consume(100, TICK_SECONDS) if alerts else time.sleep(TICK_SECONDS) or ():
                alert = json.loads(message.value())
                if alert["status"] == "open" and alert["key"] in self._closed_at:
                    delays.append(time.time() - self._closed_at.pop(alert["key"]))
        self._producer.flush()
        return delays

    def unstored(self):
        """Windows that the readings so far have closed, less those stored. Quiet keys' last windows take it below 0."""
        (row,) = self._live.query("SELECT coalesce(sum(windows), 0) AS windows FROM checkpoints")
        return (self.sent // self.keys - 1) // READINGS * self.keys - row["windows"]

    def wait_until_stored(self):
        while self.unstored() > 0:
            self._live.wait_until(lambda: True, "the windows")
            time.sleep(0.2 + self.keys / 200_000)


def cpu_seconds(pids):
    total = 0.0
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            total += sum(psutil.Process(pid).cpu_times()[:2])
    return total


def peak_megabytes(process):
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1000


def start_worker(live, python):
    """Outside the checkout, which would hide another version's packages."""
    services = {"REGIMEWATCH_BROKERS": live.brokers, "REGIMEWATCH_DATABASE_URL": live.database_url}
    command = [python, "-m", "regimewatch.console", "-c", live.config_file, "run"]
    live.workers.append(subprocess.Popen(command, env=os.environ | services, cwd=live.config_file.parent))
    return live.workers[-1]


def start_peer(live, name, python):
    peer = subprocess.Popen([python, "-m", "benchmarks.performance.peers", name, live.brokers, live.topic()])
    live.workers.append(peer)
    return peer


def costs(fleet, live, processes, windows, alerts=None):
    """For each key's window: the CPU microseconds of these processes and of Postgres, and the bytes of its log."""

    def read():
        servers = [row["pid"] for row in live.query("SELECT pid FROM pg_stat_activity")]
        (row,) = live.query("SELECT (pg_current_wal_lsn() - '0/0')::float AS wal")
        return np.array(
            [*(cpu_seconds([each.pid]) * 1e6 for each in processes), cpu_seconds(servers) * 1e6, row["wal"]]
        )

    before = read()
    delays = fleet.send_in_real_time(windows, alerts)
    ended = time.time()
    if alerts:
        fleet.wait_until_stored()
    return (read() - before) / (windows * fleet.keys), delays, time.time() - ended


def measure_worker(live, options):
    fleet = Fleet(live, options.keys, options.window)
    worker = start_worker(live, options.python)
    live.wait_until_set_up()
    began = time.time()
    # Every phase ends with a whole window, so that a pause which lets it time out makes no reading late.
    fleet.send_backlog((options.warm + 1) * READINGS)
    fleet.wait_until_stored()
    print(f"{datetime.now():%X} {options.keys:,} keys have had {options.warm} windows in {time.time() - began:.0f} s")

    bare = start_peer(live, "bare_live", sys.executable)
    settings = {"group.id": "fleet", "isolation.level": "read_committed", "max.poll.interval.ms": 3_600_000}
    alerts = Consumer({"bootstrap.servers": live.brokers, **settings})
    alerts.subscribe([live.config.topic("alerts")])
    fleet.send_in_real_time(max(round(8 / options.window), 1), alerts)  # until both consumers have joined
    fleet.wait_until_stored()
    (own, plain, postgres, wal), delays, lag = costs(fleet, live, [worker, bare], options.windows, alerts)
    alerts.close()
    live.kill(bare)
    print(f"CPU for a key's window: {own:.1f} µs, or {own / plain:.2f} times the bare consumer's {plain:.1f} µs")
    print(f"Postgres for a key's window: {postgres:.1f} µs of CPU, and {wal / 1000:.2f} kB of log")
    print(f"Peak memory: {peak_megabytes(worker):,.0f} MB. The last window was stored {lag:.1f} s after its end")
    if delays:
        median, p99 = np.percentile(delays, [50, 99]) * 1000
        print(f"From the closing record to the alert: p50 {median:.0f} ms, p99 {p99:.0f} ms, over {len(delays)} alerts")

    live.kill(worker)
    killed = time.time()
    worker = start_worker(live, options.python)
    fleet.send_backlog(READINGS)
    fleet.wait_until_stored()
    print(f"Back at work {time.time() - killed:.1f} s after a kill, in {peak_megabytes(worker):,.0f} MB")
    if rejected := live.query("SELECT rejected FROM shards WHERE rejected <> '{}'"):
        raise SystemExit(f"The figures are void, since readings were rejected: {rejected}")
    time.sleep(5)
    before = cpu_seconds([worker.pid])
    time.sleep(20)
    share = (cpu_seconds([worker.pid]) - before) / 20
    if closed := -fleet.unstored():
        print(f"Not idle: {share:.1%} of a core went on closing the last windows of {closed:,} keys that fell quiet")
    else:
        print(f"Idle: {share:.1%} of a core")


def measure_quix(live, options):
    """Its models stay in memory and are never stored, which flatters it."""
    fleet = Fleet(live, options.keys, options.window)
    os.environ["WINDOW_MS"] = f"{options.window * 1000:.0f}"
    peers = [start_peer(live, "quix_river", options.quix), start_peer(live, "bare_live", sys.executable)]
    time.sleep(15)
    fleet.send_in_real_time(4)
    (own, plain, *_), _, _ = costs(fleet, live, peers, options.windows)
    print(f"Quix Streams with River: {own:.0f} µs, or {own / plain:.1f} times the bare consumer's {plain:.1f} µs")
    print(
        f"It kept {own * options.keys / options.window / 1e6:.0%} of a core busy, in {peak_megabytes(peers[0]):,.0f} MB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=6000)
    parser.add_argument("--window", type=float, default=5, help="seconds")
    parser.add_argument("--warm", type=int, default=35, help="windows in the backlog")
    parser.add_argument("--windows", type=int, default=40, help="windows in real time")
    parser.add_argument("--memory", type=int, help="model_memory_mb")
    parser.add_argument("--python", default=sys.executable, help="the interpreter of the version to measure")
    parser.add_argument("--quix", metavar="PYTHON", help="measure Quix Streams with River instead")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, LocalServices(Path(folder)) as services:
        settings = config(options.window, options.memory)
        with Pipeline(services.brokers, services.database_url, settings, Path(folder)) as live:
            (measure_quix if options.quix else measure_worker)(live, options)


if __name__ == "__main__":
    main()
