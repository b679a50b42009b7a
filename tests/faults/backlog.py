"""`python -m tests.faults.backlog`: the rows that wait in a worker while one partition of a backlog is far behind."""

import re
import tempfile
from contextlib import closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import psutil

from regimewatch.agents.kafka.backpressure import AHEAD_ROWS
from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices
from regimewatch.deploy.ports import HOST, free_port
from regimewatch.pipeline.windows.watermark import HOLD_ROWS

CONFIG = """
[streams.main]
kind = "events"
time = "t"
attributes = ["a", "b"]
window = "10s"
slot = "10ms"
[streams.main.detectors.rate]
"""
SECONDS, PARTITIONS, EVENTS = 3000, 4, 500


def records(partition):
    """One for each second, with few events alike, so that waiting rows cannot be merged. The first's are padded."""
    random, padding = np.random.default_rng(partition), "x" * 400 * (partition == 0)
    for second in range(1_700_000_000, 1_700_000_000 + SECONDS):
        draws = random.integers(0, 100, (EVENTS, 3)).tolist()
        yield [{"t": second + t / 100, "a": f"a{a}", "b": f"b{b}", "padding": padding} for t, a, b in draws]


def waiting_rows(port):
    with suppress(OSError), closing(HTTPConnection(HOST, port, timeout=10)) as connection:
        connection.request("GET", "/metrics")
        return float(re.search(rb"\nregimewatch_waiting_rows (\S+)", connection.getresponse().read())[1])
    return 0


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalServices(Path(folder)) as services,
        Pipeline(services.brokers, services.database_url, CONFIG, Path(folder), PARTITIONS) as live,
    ):
        for partition in range(PARTITIONS):
            live.produce(records(partition), partition=partition)
        port, rows, memory = free_port(), [], []
        worker = live.start("--drain", "--listen", f"{HOST}:{port}")
        process = psutil.Process(worker.pid)

        def sample():
            rows.append(waiting_rows(port))
            memory.append(process.memory_info().rss)
            return worker.poll() == 0

        live.wait_until(sample, "the backlog to be drained", 900)
        letters = len(live.dead_letters())
    print(f"{SECONDS * PARTITIONS * EVENTS:,} events: at most {max(rows):,.0f} rows waited", end="")
    print(f", in a worker of {max(memory) / 2**20:.0f} MiB; {letters} dead letters")
    assert letters == 0
    assert 0 < max(rows) <= 1.5 * (HOLD_ROWS + AHEAD_ROWS)


if __name__ == "__main__":
    main()
