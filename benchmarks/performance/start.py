"""What a new user waits for: a plain install of this checkout's last commit, and the first scans of 10,000 rows.

python -m benchmarks.performance.start
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.performance.throughput import measure
from benchmarks.tables import show

ROWS = 10_000


def files(folder):
    random = np.random.default_rng(0)
    times = pl.Series("time", np.datetime64("2024-01-01", "ms") + 10_000 * np.arange(ROWS))
    readings = {f"channel_{at}": random.normal(size=ROWS).round(3) for at in range(8)}
    events = {name: random.choice([f"{name}-{at}" for at in range(12)], ROWS) for name in ("page", "region", "status")}
    for name, columns in (("sensors", readings), ("events", events)):
        pl.DataFrame(columns).insert_column(0, times).write_csv(folder / f"{name}.csv")
        yield folder / f"{name}.csv"


def main():
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def run(program, *arguments):
            command = [folder / "venv/bin" / program, *arguments]
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            return measure(subprocess.Popen(command, cwd=folder, env=environment, **quiet), time.perf_counter())

        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
        seconds, _, _ = run("pip", "install", f"git+{Path(__file__).resolve().parents[2].as_uri()}")
        size = sum(path.lstat().st_blocks * 512 for path in (folder / "venv").rglob("*"))
        print(f"The install took {seconds:.0f} s. The environment takes {size / 1e6:.0f} MB of disk.")
        rows = {}
        for file in files(folder):
            first = run("regimewatch", "scan", file)[1]
            run("regimewatch", "init", file, "-c", config := file.with_suffix(".toml"))
            later, configured = (
                np.median([run("regimewatch", "scan", file, *options)[1] for _ in range(5)])
                for options in ((), ("-c", config))
            )
            rows[file.stem] = {
                "First": f"{first:.2f}",
                "Later": f"{later:.2f}",
                "Later, configured": f"{configured:.2f}",
            }
        show("CPU-seconds of a scan", rows)


if __name__ == "__main__":
    main()
