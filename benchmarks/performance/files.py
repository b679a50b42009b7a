"""`scan` on files of a usual size and of ten times that, and `init`: CPU time and peak memory, start-up included."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.performance.throughput import CONFIG, measure

ROWS = 500_000
WRITERS = {
    "csv": ("time,pickup,dropoff,fare\n", "{},zone-{},zone-{},band-{}\n"),
    "json lines": ("", '{{"time":{},"pickup":"zone-{}","dropoff":"zone-{}","fare":"band-{}"}}\n'),
    "line protocol": ("", 'trip,pickup=zone-{1},dropoff=zone-{2} fare="band-{3}" {0}\n'),
}


def write(path, header, line, rows):
    """In no order of time, which is the hard case for memory."""
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write(header)
        for _ in range(rows // 10_000):
            times = 1_700_000_000 + random.integers(0, rows // 100, 10_000)
            file.writelines(map(line.format, times.tolist(), *random.integers(0, 50, (3, 10_000)).tolist()))


def cost(folder, *arguments):
    command = [sys.executable, "-m", "regimewatch.console", *arguments]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, cpu, megabytes = measure(process, time.perf_counter())
    return f"{arguments[0]} {cpu:6.1f} CPU s {megabytes:6.0f} MB"


def main():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "regimewatch.toml").write_text(CONFIG)
        for name, (header, line) in WRITERS.items():
            for rows in (10_000, ROWS, 10 * ROWS):  # the first compiles the kernels
                write(Path(folder, "data"), header, line, rows)
                costs = [cost(folder, "scan", "data")]
                if rows == ROWS:  # more than its sample holds, so a larger file costs no more
                    costs.append(cost(folder, "init", "data", "--force", "--config", "proposed.toml"))
                if rows > 10_000:
                    print(f"{name:14} {rows:10,} rows", *costs, sep="   ", flush=True)


if __name__ == "__main__":
    main()
