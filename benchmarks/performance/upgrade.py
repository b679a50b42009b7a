"""The time that a worker takes to upgrade a database of the release, with many warm keys.

The release warms a thousand keys, and their rows are copied under other names.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.performance.fleet import READINGS, Fleet, config, peak_megabytes, start_worker
from regimewatch.deploy.harness import Pipeline
from regimewatch.deploy.local import LocalServices

WARMED_KEYS, WARM_WINDOWS = 1000, 35
TABLES = "checkpoints", "regimes", "regime_history", "window_scores", "kept_windows"


def multiply(live, times):
    for table in TABLES:
        columns = [name for name in live.query(f"SELECT * FROM {table} LIMIT 1")[0] if name != "key"]
        names = ", ".join(f'"{name}"' for name in columns)
        live.query(
            f"INSERT INTO {table} (key, {names}) "
            f"SELECT key || '-' || n, {names} FROM {table}, generate_series(2, {times}) n"
        )


def contents(live):
    """The number of rows of each table, and of different models."""
    counts = {table: live.query(f"SELECT count(*) FROM {table}")[0]["count"] for table in TABLES}
    (row,) = live.query("SELECT count(DISTINCT md5(state)) AS models, avg(length(state)) AS size FROM checkpoints")
    return counts | {"models": row["models"]}, row["size"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="an interpreter that has the release")
    parser.add_argument("--keys", type=int, default=100_000)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalServices(Path(folder)) as services,
        Pipeline(services.brokers, services.database_url, config(60, None), Path(folder)) as live,
    ):
        fleet, worker = Fleet(live, WARMED_KEYS, 60), start_worker(live, options.python)
        live.wait_until_set_up()
        fleet.send_backlog(WARM_WINDOWS * READINGS + 1)
        fleet.wait_until_stored()
        live.kill(worker)
        multiply(live, options.keys // WARMED_KEYS)
        before, size_before = contents(live)

        began, worker = time.time(), start_worker(live, sys.executable)
        left = "SELECT 1 FROM streams s WHERE to_jsonb(s) -> 'convert_from' IS DISTINCT FROM 'null'"
        live.wait_until(lambda: not live.query(left), "the upgrade", 3600)
        print(f"Upgraded in {time.time() - began:.0f} s, in {peak_megabytes(worker):,.0f} MB")
        live.kill(worker)
        after, size_after = contents(live)
        print(f"Before: {before}, {size_before:,.0f} bytes a checkpoint\nAfter: {after}, {size_after:,.0f} bytes")
        if after != before:
            raise SystemExit("Rows were lost.")


if __name__ == "__main__":
    main()
