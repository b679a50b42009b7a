"""One worker with many sensor keys on real Kafka and Postgres: its time and memory, and what Postgres is given."""

import argparse
import tempfile
import time
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.performance.throughput import measure
from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices

CHANNELS = [f"c{number}" for number in range(8)]
CONFIG = (
    f'[streams.fleet]\nkind = "sensors"\ntime = "t"\nkey = "device"\nchannels = {CHANNELS}\nwindow = "1m"\nslot = "10s"'
)


def readings(keys, windows):
    """A reading every ten seconds from each device, a hundred to a record."""
    random = np.random.default_rng(0)
    for tick in range(6 * windows):
        values = random.normal(50, 3, (keys, len(CHANNELS))).round(2).tolist()
        head = {"t": 1_700_000_040 + 10 * tick}
        rows = [head | {"device": f"d{key}"} | dict(zip(CHANNELS, row, strict=True)) for key, row in enumerate(values)]
        yield from (msgspec.json.encode(rows[at : at + 100]) for at in range(0, keys, 100))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["10000x4", "100000x4", "1000x400"], help="KEYSxWINDOWS")
    print(
        f"{'keys':>8} {'windows':>8} {'CPU s':>7} {'µs/window':>10} {'peak MB':>8} {'kB/key':>7} {'WAL kB/window':>14}"
    )
    with tempfile.TemporaryDirectory() as folder, LocalServices(Path(folder)) as services:
        for number, case in enumerate(["10x50", *parser.parse_args().cases]):  # the first compiles the kernels
            keys, windows = map(int, case.split("x"))
            live = Pipeline(services.brokers, services.database_url, CONFIG, Path(folder))
            live.produce(readings(keys, windows))
            (before,) = live.query("SELECT pg_current_wal_lsn()::text AS at")
            _, cpu, megabytes = measure(live.start("--drain"), time.perf_counter())
            (row,) = live.query(
                "SELECT sum(windows)::float AS windows, avg(length(state))::float AS state, "
                "(pg_current_wal_lsn() - %s::pg_lsn)::float AS wal FROM checkpoints",
                [before["at"]],
            )
            assert row["windows"] == keys * windows
            if number:
                costs = f"{cpu / row['windows'] * 1e6:10.0f} {megabytes:8.0f} {row['state'] / 1000:7.1f}"
                print(f"{keys:8} {windows:8} {cpu:7.1f} {costs} {row['wal'] / row['windows'] / 1000:14.1f}", flush=True)


if __name__ == "__main__":
    main()
